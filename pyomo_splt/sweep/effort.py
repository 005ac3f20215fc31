"""How much work a sweep deserves. It is the serial part of a solve, so it does only what pays.

Work is counted in entries visited, which keeps the iterates independent of the clock.
"""

import math

_BUDGET = 10.0  # A sweep's work, in passes, until sweeps prove to need more,
_MOST_BUDGET = 16.0  # and how far that may grow.
_LEAST_PASS = 1e5  # The work that Python spends on any pass.
# Rounds that cost this share of a pass may well save a whole one.
_NEARLY_FREE = {"kernel": 0.05, "networks on HiGHS": 0.15, "general": 0.0}
# The share of the gap to leave is at most _LOOSEST, and falls as this power of the relative gap:
# the nearer the optimum, the likelier these moves are the last needed.
_LOOSEST, _TIGHTENING = 0.1, 0.35
# A slow pass makes a deeper sweep worthwhile, and multipliers need one.
_DEPTH, _COUPLED_DEPTH = {"kernel": 1.0, "networks on HiGHS": 0.003, "general": 0.03}, 0.1
_STUCK = 0.8  # Three rounds that leave this share of what was left before them end the sweep.
_SHORT = 0.3  # A sweep that leaves this share of the gap, or a gap that keeps it, is in trouble.
# The troubled sweeps that come before any interior step. Fewer for general blocks, unless they are
# coupled: the multipliers then set the pace, and a better sweep saves no iteration.
_PATIENCE, _GENERAL_PATIENCE = 30, 2
_CHEAP_INTERIOR = 2e9  # An interior step of about a second is always allowed.
_INTERIOR_CREDIT = 20.0  # First budgets that a troubled iteration earns for that step.
# The work for each entry of an effect in a round, for each move in an exchange, and for each call.
_ROUND_ENTRIES, _MOVE_ENTRIES, _CALL_ENTRIES = 10, 30, 25_000
_TASK_ENTRIES = 3_000_000  # A dask task costs about as much, some 10 ms.
_ITERATIONS = (100, 1000)  # Of conjugate gradients in one Newton step.


class Effort:
    def __init__(self, pass_work: float, kind: str, coupled: bool) -> None:
        """`kind` is "kernel", "networks on HiGHS" or "general"."""
        self.kind, self._nearly_free = kind, _NEARLY_FREE[kind] * pass_work
        self._budget = self._first_budget = _BUDGET * (pass_work + _LEAST_PASS)
        self._patience = _GENERAL_PATIENCE if kind == "general" and not coupled else _PATIENCE
        self._credit, self._refused = 0.0, 0
        self._gap = self.rate = math.inf
        self._depth = min(_DEPTH[kind], _COUPLED_DEPTH if coupled else 1.0)

    def begin(self, gap: float, magnitude: float, floor: float, entries: int, moves: int) -> None:
        self.rate, self._gap = gap / self._gap if gap < self._gap else 1.0, gap
        share = min((gap / (magnitude or 1.0)) ** _TIGHTENING, _LOOSEST)
        # While the gap falls slowly, moves are missing, and only a pass finds them.
        if self.kind == "kernel":
            share = min(max(share, 0.5 * self.rate**1.5), _LOOSEST)
        self.goal, self._floor = max(self._depth * share * gap, floor), floor
        self._entries, self._moves, self._spent = entries + 200, moves, 0.0

    @property
    def wanted(self) -> float:
        """How much of the gap the sweep may leave."""
        return self._floor if self._spent < self._nearly_free else self.goal

    @property
    def iterations(self) -> int:
        return int(
            min(max((self._budget - self._spent) / self._entries, _ITERATIONS[0]), _ITERATIONS[1])
        )

    def spend_on_round(self) -> None:
        self._spent += _ROUND_ENTRIES * self._entries + 2 * _CALL_ENTRIES

    def spend_on_iterations(self, count: int) -> None:
        self._spent += count * self._entries

    def spend_on_exchange(self, tasks: int) -> None:
        self._spent += _MOVE_ENTRIES * self._moves + 2 * _CALL_ENTRIES + _TASK_ENTRIES * tasks

    def is_enough(self, lefts: list[float]) -> bool:
        stuck = len(lefts) > 4 and min(lefts[-3:]) > _STUCK * min(lefts[:-3])
        return lefts[-1] <= self.wanted or self._spent >= self._budget or stuck

    def interior_allowance(self, left: float, cramped: bool) -> float:
        """Note how the sweep ended. Returns the work that an interior step may take now, or zero."""
        short = left > max(self.goal, _SHORT * self._gap)
        if short:
            self._budget = min(2 * self._budget, _MOST_BUDGET * self._first_budget)
        # A network's cycles seldom block one another. Other moves do, even with little left.
        troubled = short or (self.kind == "general" and (cramped or self.rate > _SHORT))
        self._patience -= troubled
        if self._patience >= 0 or not troubled:
            return 0.0
        self._credit += _INTERIOR_CREDIT * self._first_budget
        return max(self._credit, _CHEAP_INTERIOR)

    def interior_taken(self, taken: bool) -> None:
        self._credit *= not taken
        if not taken:  # Even finding that a step is too dear takes time.
            self._patience, self._refused = 2**self._refused, self._refused + 1
