"""How much work a sweep deserves. It is the serial part of a solve, so it does only what pays.

Work is counted in entries visited, which keeps the iterates independent of the clock.
"""

import math
from typing import NamedTuple


class SweepSettings(NamedTuple):
    """What depends on the kind of blocks."""

    budget: float  # A sweep's work, in passes, until sweeps prove to need more.
    nearly_free: float  # Rounds that cost this share of a pass may well save a whole one.
    depth: float  # A slow pass makes a deeper sweep worthwhile.
    follows_rate: bool  # While the gap falls slowly, moves are missing, and only a pass finds them.


KERNEL = SweepSettings(budget=10.0, nearly_free=0.05, depth=1.0, follows_rate=True)
NETWORKS_ON_HIGHS = SweepSettings(budget=10.0, nearly_free=0.15, depth=0.003, follows_rate=False)
GENERAL = SweepSettings(budget=10.0, nearly_free=0.0, depth=0.03, follows_rate=False)


class Effort:
    """When a sweep has done enough."""

    LEAST_PASS = 1e5  # The work that Python spends on any pass.
    MOST_GROWTH = 16.0  # Of the budget.
    # The share of the gap to leave is at most LOOSEST, and falls as this power of the relative gap:
    # the nearer the optimum, the likelier these moves are the last needed.
    LOOSEST = 0.1
    TIGHTENING = 0.35
    COUPLED_DEPTH = 0.1  # Multipliers need a deep sweep.
    STUCK = 0.8  # Three rounds that leave this share of what was left before them end the sweep.
    SHORT = 0.3  # A sweep that leaves this share of the gap had too small a budget.
    # The work for each entry of an effect in a round, for each move in an exchange, and for each call.
    ROUND = 10
    MOVE = 30
    CALL = 25_000
    TASK = 3_000_000  # A dask task costs about as much, some 10 ms.
    ITERATIONS = (100, 1000)  # Of conjugate gradients in one Newton step.

    def __init__(self, pass_work: float, settings: SweepSettings, coupled: bool) -> None:
        self.settings = settings
        self._nearly_free = settings.nearly_free * pass_work
        self._budget = self._first_budget = settings.budget * (pass_work + self.LEAST_PASS)
        self._gap = self.rate = math.inf
        self._depth = min(settings.depth, self.COUPLED_DEPTH if coupled else 1.0)

    def begin(self, gap: float, magnitude: float, floor: float, entries: int, moves: int) -> None:
        self.rate = gap / self._gap if gap < self._gap else 1.0
        self._gap = gap
        share = min((gap / (magnitude or 1.0)) ** self.TIGHTENING, self.LOOSEST)
        if self.settings.follows_rate:
            share = min(max(share, 0.5 * self.rate**1.5), self.LOOSEST)
        self.goal = max(self._depth * share * gap, floor)
        self._floor = floor
        self._entries = entries + 200
        self._moves = moves
        self._spent = 0.0

    @property
    def wanted(self) -> float:
        """How much of the gap the sweep may leave."""
        return self._floor if self._spent < self._nearly_free else self.goal

    @property
    def iterations(self) -> int:
        fewest, most = self.ITERATIONS
        return int(min(max((self._budget - self._spent) / self._entries, fewest), most))

    def spend_on_round(self) -> None:
        self._spent += self.ROUND * self._entries + 2 * self.CALL

    def spend_on_iterations(self, count: int) -> None:
        self._spent += count * self._entries

    def spend_on_exchange(self, tasks: int) -> None:
        self._spent += self.MOVE * self._moves + 2 * self.CALL + self.TASK * tasks

    def is_enough(self, lefts: list[float]) -> bool:
        stuck = len(lefts) > 4 and min(lefts[-3:]) > self.STUCK * min(lefts[:-3])
        return lefts[-1] <= self.wanted or self._spent >= self._budget or stuck

    def note_end(self, left: float) -> None:
        """After a sweep that left much of the gap, the next may do more work."""
        if left > max(self.goal, self.SHORT * self._gap):
            self._budget = min(2 * self._budget, self.MOST_GROWTH * self._first_budget)
