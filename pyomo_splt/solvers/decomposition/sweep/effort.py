"""How much work a sweep deserves. The sweep is the serial part of a solve, so it does only what pays.

Work is counted in entries visited, which keeps the iterates independent of the clock.
"""

import math
from typing import NamedTuple


class SweepSettings(NamedTuple):
    """The limits of a sweep that depend on the kind of blocks."""

    budget: float  # The work that a sweep may do, in passes, until sweeps prove to need more.
    # Until it has cost this share of a pass, a sweep goes on beyond its goal, which may save a pass.
    nearly_free: float
    depth: float  # A factor on the gap that a sweep may leave. It is small where passes are slow.
    # Whether to sweep less while the gap falls slowly. Moves are then missing, and only a pass finds them.
    follows_rate: bool


KERNEL = SweepSettings(budget=10.0, nearly_free=0.05, depth=1.0, follows_rate=True)
NETWORKS_ON_HIGHS = SweepSettings(budget=10.0, nearly_free=0.15, depth=0.003, follows_rate=False)
GENERAL = SweepSettings(budget=10.0, nearly_free=0.0, depth=0.03, follows_rate=False)


class Effort:
    """Sets each sweep's goal, counts its work, and says when it has done enough."""

    LEAST_PASS = 1e5  # The work that Python spends on any pass.
    MOST_GROWTH = 16.0  # The budget may grow by this factor over a solve.
    # The share of the gap to leave is at most LOOSEST, and falls as the power TIGHTENING of the
    # relative gap: the nearer the optimum, the likelier these moves are the last needed.
    LOOSEST = 0.1
    TIGHTENING = 0.35
    COUPLED_DEPTH = 0.1  # The multipliers of coupling rows need at least this depth.
    STUCK = 0.8  # Three rounds that leave this share of what was left before them end the sweep.
    SHORT = 0.3  # A sweep that leaves this share of the gap had too small a budget.
    ROUND = 10  # The work of a round, for each entry of an effect.
    MOVE = 30  # The work of an exchange, for each move.
    CALL = 25_000  # The work of one call from Python.
    TASK = 3_000_000  # The work that equals a dask task, which takes some 10 ms.
    ITERATIONS = (100, 1000)  # The range of the limit on conjugate gradients in one Newton step.

    def __init__(self, pass_work: float, settings: SweepSettings, coupled: bool) -> None:
        self.settings = settings
        self._nearly_free = settings.nearly_free * pass_work
        self._first_budget = settings.budget * (pass_work + self.LEAST_PASS)
        self._budget = self._first_budget
        self._gap = math.inf  # The gap with which the latest sweep began.
        self._depth = min(settings.depth, self.COUPLED_DEPTH if coupled else 1.0)

    def begin(self, gap: float, magnitude: float, floor: float, entries: int, moves: int) -> None:
        """Set the goal of a new sweep, which is the part of `gap` that it may leave.

        `magnitude` is the objective's size, and no goal is below `floor`. The sweep has this many
        `moves`, and their effects have this many `entries`.
        """
        rate = gap / self._gap if gap < self._gap else 1.0
        self._gap = gap
        relative_gap = gap / magnitude if magnitude else gap
        share = min(relative_gap**self.TIGHTENING, self.LOOSEST)
        if self.settings.follows_rate:
            share = min(max(share, 0.5 * rate**1.5), self.LOOSEST)
        self.goal = max(self._depth * share * gap, floor)
        self._floor = floor
        self._entries = entries + 200  # Even an iteration over no entries costs something.
        self._moves = moves
        self._spent = 0.0

    @property
    def wanted(self) -> float:
        """How much of the gap the sweep may leave."""
        return self._floor if self._spent < self._nearly_free else self.goal

    @property
    def iterations(self) -> int:
        """How many conjugate gradients the next Newton step may use."""
        fewest, most = self.ITERATIONS
        affordable = (self._budget - self._spent) / self._entries
        return int(min(max(affordable, fewest), most))

    def spend_on_round(self) -> None:
        self._spent += self.ROUND * self._entries + 2 * self.CALL

    def spend_on_iterations(self, count: int) -> None:
        self._spent += count * self._entries

    def spend_on_exchange(self, tasks: int) -> None:
        self._spent += self.MOVE * self._moves + 2 * self.CALL + self.TASK * tasks

    def is_enough(self, lefts: list[float]) -> bool:
        """Return whether to stop, given the part of the gap that was left after each round."""
        stuck = len(lefts) > 4 and min(lefts[-3:]) > self.STUCK * min(lefts[:-3])
        return lefts[-1] <= self.wanted or self._spent >= self._budget or stuck

    def note_end(self, left: float) -> None:
        """Double the budget of later sweeps if this one left much of the gap."""
        if left > max(self.goal, self.SHORT * self._gap):
            self._budget = min(2 * self._budget, self.MOST_GROWTH * self._first_budget)
