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
    """The members that step together, and the factor on σ that shortens their steps."""

    def __init__(self, size: int) -> None:
        self.sigma = max(1.0, _SCALE_BY_MEMBER * size)
        self.news = threading.Condition()
        self.members = [Member(self) for _ in range(size)]


class Member:
    """One thread's place in a team. A *change* is a change of the totals."""

    def __init__(self, team: Team) -> None:
        self.team = team
        self.has_left = False
        # The member's whole change at each exchange that another member may yet ask for.
        self._posts: dict[int, Floats | float] = {0: 0.0}
        self._count = 0  # The number of exchanges so far.
        self._earlier: Floats | float = 0.0  # The change of this member's finished batches.
        self._others: Floats | float = 0.0  # The other members' change, as last learnt.

    @property
    def elsewhere(self) -> Floats | float:
        """The known change from outside the member's present batch."""
        return self._earlier + self._others

    def exchange(self, change: Floats) -> Floats:
        """Post the present batch's change so far, and return the team's whole known change."""
        posted = self._earlier + change
        team = self.team
        others = [member for member in team.members if member is not self]
        with team.news:
            self._count += 1
            self._posts[self._count] = posted
            self._posts.pop(self._count - 4, None)
            team.news.notify_all()
            wanted = self._count - 1
            while not all(m.has_left or m._count >= wanted for m in others):
                team.news.wait(_WAKE_EVERY)
            posts = [member._posts[min(wanted, member._count)] for member in others]
        self._others = sum(posts)
        return posted + self._others

    def end_batch(self) -> None:
        """Count the last posted change as that of finished batches."""
        self._earlier = self._posts[self._count]

    def leave(self) -> None:
        """Tell the others not to wait for this member, which has finished or failed."""
        with self.team.news:
            self.has_left = True
            self.team.news.notify_all()
