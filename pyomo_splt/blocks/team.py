"""Threads that step together, each through its own batches, and share their changes as they go.

At its exchange i a member learns what the others had changed by their exchange i − 1. So it seldom has to wait,
and what it learns does not depend on timing.
"""

import threading

from pyomo_splt.core.arrays import Floats

# Each step is cut by this share of the members, since they all may be easing the same links.
_SCALE_BY_MEMBER = 0.4
_WAKE_EVERY = 0.5  # Seconds. On Windows, Ctrl-C cannot end a wait that has no timeout.


class Team:
    def __init__(self, size: int) -> None:
        self.sigma = max(1.0, _SCALE_BY_MEMBER * size)
        self._news = threading.Condition()
        self.members = [Member(self) for _ in range(size)]


class Member:
    def __init__(self, team: Team) -> None:
        self.team = team
        self.has_left = False
        # Its change in all, by the number of exchanges. It keeps those that another member may yet ask for.
        self._posts: dict[int, Floats | float] = {0: 0.0}
        self._count = 0
        self._earlier: Floats | float = 0.0  # That of its batches before the present one.
        self._others: Floats | float = 0.0

    @property
    def elsewhere(self) -> Floats | float:
        """The change that it knows of, outside its present batch."""
        return self._earlier + self._others

    def exchange(self, change: Floats) -> Floats:
        """Post the present batch's change so far. Returns the whole change that it now knows of."""
        posted = self._earlier + change
        team = self.team
        others = [member for member in team.members if member is not self]
        with team._news:
            self._count += 1
            self._posts[self._count] = posted
            self._posts.pop(self._count - 4, None)
            team._news.notify_all()
            wanted = self._count - 1
            while not all(m.has_left or m._count >= wanted for m in others):
                team._news.wait(_WAKE_EVERY)
            posts = [member._posts[min(wanted, member._count)] for member in others]
        self._others = sum(posts)
        return posted + self._others

    def end_batch(self) -> None:
        self._earlier = self._posts[self._count]

    def leave(self) -> None:
        """It has finished or failed, and nobody must wait for it."""
        with self.team._news:
            self.has_left = True
            self.team._news.notify_all()
