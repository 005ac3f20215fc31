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
    tangled: (
        bool  # The moves block one another, even with little left. A network's cycles seldom do.
    )


KERNEL = SweepSettings(budget=10.0, nearly_free=0.05, depth=1.0, follows_rate=True, tangled=False)
NETWORKS_ON_HIGHS = SweepSettings(
    budget=10.0, nearly_free=0.15, depth=0.003, follows_rate=False, tangled=False
)
GENERAL = SweepSettings(budget=10.0, nearly_free=0.0, depth=0.03, follows_rate=False, tangled=True)


class Effort:
    """When a sweep has done enough."""

    LEAST_PASS = 1e5  # The work that Python spends on any pass.
    MOST_GROWTH = 16.0  # Of the budget.
    # The share of the gap to leave is at most LOOSEST, and falls as this power of the relative gap:
    # the nearer the optimum, the likelier these moves are the last needed.
    LOOSEST, TIGHTENING = 0.1, 0.35
    COUPLED_DEPTH = 0.1  # Multipliers need a deep sweep.
    STUCK = 0.8  # Three rounds that leave this share of what was left before them end the sweep.
    SHORT = 0.3  # A sweep that leaves this share of the gap, or a gap that keeps it, is in trouble.
    # The work for each entry of an effect in a round, for each move in an exchange, and for each call.
    ROUND, MOVE, CALL = 10, 30, 25_000
    TASK = 3_000_000  # A dask task costs about as much, some 10 ms.
    ITERATIONS = (100, 1000)  # Of conjugate gradients in one Newton step.

    def __init__(self, pass_work: float, settings: SweepSettings, coupled: bool) -> None:
        self.settings, self._nearly_free = settings, settings.nearly_free * pass_work
        self._budget = self._first_budget = settings.budget * (pass_work + self.LEAST_PASS)
        self.interior = InteriorCredit(self._first_budget, eager=settings.tangled and not coupled)
        self._gap = self.rate = math.inf
        self._depth = min(settings.depth, self.COUPLED_DEPTH if coupled else 1.0)

    def begin(self, gap: float, magnitude: float, floor: float, entries: int, moves: int) -> None:
        self.rate, self._gap = gap / self._gap if gap < self._gap else 1.0, gap
        share = min((gap / (magnitude or 1.0)) ** self.TIGHTENING, self.LOOSEST)
        if self.settings.follows_rate:
            share = min(max(share, 0.5 * self.rate**1.5), self.LOOSEST)
        self.goal, self._floor = max(self._depth * share * gap, floor), floor
        self._entries, self._moves, self._spent = entries + 200, moves, 0.0

    @property
    def wanted(self) -> float:
        """How much of the gap the sweep may leave."""
        return self._floor if self._spent < self._nearly_free else self.goal

    @property
    def iterations(self) -> int:
        return int(
            min(
                max((self._budget - self._spent) / self._entries, self.ITERATIONS[0]),
                self.ITERATIONS[1],
            )
        )

    def spend_on_round(self) -> None:
        self._spent += self.ROUND * self._entries + 2 * self.CALL

    def spend_on_iterations(self, count: int) -> None:
        self._spent += count * self._entries

    def spend_on_exchange(self, tasks: int) -> None:
        self._spent += self.MOVE * self._moves + 2 * self.CALL + self.TASK * tasks

    def is_enough(self, lefts: list[float]) -> bool:
        stuck = len(lefts) > 4 and min(lefts[-3:]) > self.STUCK * min(lefts[:-3])
        return lefts[-1] <= self.wanted or self._spent >= self._budget or stuck

    def is_troubled(self, left: float, cramped: bool) -> bool:
        """Note how the sweep ended."""
        short = left > max(self.goal, self.SHORT * self._gap)
        if short:
            self._budget = min(2 * self._budget, self.MOST_GROWTH * self._first_budget)
        return short or (self.settings.tangled and (cramped or self.rate > self.SHORT))


class InteriorCredit:
    """When troubled sweeps have earned an interior step."""

    # The troubled sweeps that come first. With coupling rows the multipliers set the pace, and a better
    # sweep saves no iteration, so only uncoupled general blocks are eager.
    PATIENCE, EAGER_PATIENCE = 30, 2
    CHEAP = 2e9  # A step of about a second is always allowed.
    EARNED = 20.0  # The sweep's budgets that a troubled iteration earns.

    def __init__(self, budget: float, eager: bool) -> None:
        self._earned, self._credit, self._refused = self.EARNED * budget, 0.0, 0
        self._patience = self.EAGER_PATIENCE if eager else self.PATIENCE

    def allowance(self) -> float:
        """After a troubled sweep: the work that a step may take now, or zero."""
        self._patience -= 1
        if self._patience >= 0:
            return 0.0
        self._credit += self._earned
        return max(self._credit, self.CHEAP)

    def note(self, taken: bool) -> None:
        self._credit *= not taken
        if not taken:  # Even finding that a step is too dear takes time.
            self._patience, self._refused = 2**self._refused, self._refused + 1
