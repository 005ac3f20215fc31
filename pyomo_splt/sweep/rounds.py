"""The move sweep: minimise the true objective over all blocks' moves at once.

Each round takes a Newton step along every effect in turn, which settles those that end at a
bound, and then one projected Newton step over all of them, which settles those that interact.
Both end in a line search on the true objective, so no round raises it. What is left is measured
as Σ |slope| × room, the part of the gap that these moves could close.
"""

from functools import cached_property

import numpy as np

from pyomo_splt.core.arrays import Floats, dot, nonzero
from pyomo_splt.core.evaluate import Totals, line_search
from pyomo_splt.core.moves import Moves
from pyomo_splt.core.products import combine
from pyomo_splt.core.spread import Spread, in_turn
from pyomo_splt.core.terms import Terms
from pyomo_splt.sweep import box_qp, move_kernel

_ROUNDS = 30
_CHEAP = 2e9  # An interior step of about a second is always allowed.
_TRIFLE = 0.05  # Rounds that cost this share of a pass may well save a whole one.
_TRIFLE_ON_HIGHS = 0.15  # The same, for networks that HiGHS solves.
_PIECE = 10_000  # Moves that one thread surveys at a time.


class Descent:
    """The steps along one set of moves. Each updates `moves.box` and `at`, and goes at most `reach`."""

    def __init__(
        self, moves: Moves, terms: Terms, at: Totals, reach: float, spread: Spread = in_turn
    ) -> None:
        self.moves, self.terms, self.at, self.reach, self.spread = moves, terms, at, reach, spread
        self.members = move_kernel.Members(*move_kernel.members_of(moves))
        self.linear = 0.0  # The change of the linear cost so far.
        self.own = np.empty((2, len(moves.sign)))  # Each move's room, as last surveyed;
        self.room = self.slope = np.zeros(0)  # and each effect's room and slope.

    def coordinate_pass(self) -> None:
        self.linear += move_kernel.coordinate_pass(
            self.moves, self.members, self.terms, self.at, self.reach
        )

    def survey(self) -> float:
        """Measure the slopes and the room. Returns what is left."""
        moves, count = self.moves, len(self.moves.sign)
        pieces = 2 * (count // _PIECE) + 1
        cuts = [count * i // pieces for i in range(pieces + 1)]
        self.spread(
            lambda i: move_kernel.find_room(moves, cuts[i], cuts[i + 1], self.reach, self.own),
            range(pieces),
        )
        self.room = move_kernel.sum_room(moves, self.own)
        self.slope = move_kernel.effect_slopes(moves, self.at)
        return dot(np.abs(self.slope), np.where(self.slope > 0, self.room[0], self.room[1]))

    @cached_property
    def _folded(self) -> box_qp.Folded:
        return box_qp.Folded.of(self.moves.effect, len(self.at.t))

    def newton_step(self, goal: float, iterations: int) -> tuple[int, bool]:
        """A projected step from the last survey: the iterations used, and whether it fitted."""
        qp = self._folded.quadratic(self.slope, self.at.h, -self.room[0], self.room[1])
        z, used = np.zeros(len(qp.slope)), 0
        for attempt in range(3):
            used += box_qp.minimise(qp, z, goal, iterations)
            change, achieved, limit = move_kernel.share_out(self.moves, self.own, z)
            # Each effect's room assumed that the others stood still. Where that mattered, try again.
            fitted = attempt == 0
            if dot(qp.diagonal, (z - achieved) ** 2) <= -0.1 * dot(qp.slope, z):
                break
            back, forth = move_kernel.sum_room(self.moves, self.own)
            qp, z, fitted = qp._replace(low=-back, high=forth), achieved.copy(), False
        self._search(achieved, change, limit)
        return used, fitted

    def interior_step(self, goal: float, allowance: float) -> bool:
        """Returns whether the allowance was enough to take it."""
        from pyomo_splt.sweep.interior import newton_step  # It loads SciPy's solvers.

        moves, slope = self.moves, move_kernel.effect_slopes(self.moves, self.at)
        with np.errstate(all="ignore"):  # A breakdown ends the method at its last finite point.
            amount = newton_step(moves, slope, self.at.h, self.reach, goal, allowance)
        if amount is not None:
            z = np.bincount(moves.effect_of, moves.sign * amount, len(moves.linear))
            self._search(z, combine(moves.direction, amount, len(moves.box)), 1.0)
        return amount is not None

    def _search(self, z: Floats, change: Floats, limit: float) -> None:
        """Go as far as is best along the effects z, which change the variables by `change`."""
        shift = combine(self.moves.effect, z, len(self.at.t))
        term, linear = nonzero(shift), dot(self.moves.linear, z)
        step = line_search(self.terms, self.at, term, shift[term], linear, 1.0, limit)
        move_kernel.advance(self.moves.box, change, step)
        self.linear += step * linear


class Sweep:
    """Chooses the steps, and remembers how hard the problem has proved in earlier iterations."""

    def __init__(self, pass_work: float, networks: bool, quick: bool) -> None:
        self.budget = self._first_budget = 10 * (pass_work + 1e5)  # In entries visited.
        self.networks, self.quick = networks, quick  # Quick: a pass costs little more than a sweep.
        self.patience = 30 if networks else 2  # Troubled sweeps before interior steps begin.
        self._trifle = pass_work * (_TRIFLE if quick else _TRIFLE_ON_HIGHS if networks else 0.0)
        self._gap, self._credit = np.inf, 0.0

    def goal(self, gap: float, magnitude: float) -> float:
        """How much of the gap that the blocks found the sweep may leave.

        The nearer the optimum, the likelier these moves are the last needed, so the less it leaves.
        But while the gap falls slowly, moves are missing, and a quick pass is the way to find them.
        """
        share = (gap / (magnitude or 1.0)) ** 0.35
        if not self.quick:
            return (0.003 if self.networks else 0.03) * min(share, 0.1) * gap
        rate = gap / self._gap if gap < self._gap else 1.0
        return min(max(share, 0.5 * rate**1.5), 0.1) * gap

    def run(self, descent: Descent, gap: float, goal: float, floor: float) -> float:
        """Descend until `goal` is left, or on to `floor` while that costs little. Returns what is left."""
        moves = descent.moves
        lefts, entries = [], len(moves.effect.idx) + 200
        budget, cramped = self.budget, False
        for _ in range(_ROUNDS):
            descent.coordinate_pass()
            lefts.append(descent.survey())
            budget -= 3 * len(moves.direction.idx) + 10 * entries + 50_000
            stuck = len(lefts) > 4 and min(lefts[-3:]) > 0.8 * min(lefts[:-3])
            wanted = floor if self.budget - budget < self._trifle else goal
            if lefts[-1] <= wanted or budget <= 0 or stuck:
                break
            aim = max(0.5 * wanted, 0.05 * lefts[-1])
            used, fitted = descent.newton_step(aim, int(np.clip(budget / entries, 100, 1000)))
            budget, cramped = budget - used * entries, cramped or not fitted
        short = lefts[-1] > max(goal, 0.3 * gap)  # It left about as much as the blocks found.
        if short:
            self.budget = min(2 * self.budget, 16 * self._first_budget)
        # A network's cycles seldom block one another. Other moves do, even with little left.
        troubled = short or (not self.networks and (cramped or gap > 0.3 * self._gap))
        self.patience, self._gap = self.patience - troubled, gap
        if self.patience < 0 and troubled and len(moves.sign):
            # This costly step waits until the troubled iterations have cost about as much.
            self._credit += 20 * self._first_budget
            if descent.interior_step(goal, max(self._credit, _CHEAP)):
                self._credit = 0.0
            descent.coordinate_pass()
        return lefts[-1]
