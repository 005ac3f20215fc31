"""The move sweep: minimise the true objective over all blocks' moves at once.

Each round takes a Newton step along every effect in turn, which settles those that end at a
bound, and then one projected Newton step over all of them, which settles those that interact.
Both end in a line search on the true objective, so no round raises it. What is left is measured
as Σ |slope| × room, the part of the gap that these moves could close.
"""

import numpy as np

from pyomo_splt.algorithms import box_qp, move_kernel
from pyomo_splt.core.arrays import Floats, Sparse, dot, indices, offsets
from pyomo_splt.core.evaluate import Totals, line_search
from pyomo_splt.core.moves import Moves
from pyomo_splt.core.products import combine
from pyomo_splt.core.terms import Terms

_ROUNDS = 30
_CHEAP = 2e9  # An interior step of about a second is always allowed.


class Sweep:
    """Remembers how hard the problem has proved, from one iteration to the next."""

    def __init__(self, pass_work: float, networks: bool) -> None:
        self.budget = self._first_budget = 10 * (pass_work + 1e5)  # In entries visited.
        self.networks = networks
        self.patience = 30 if networks else 2  # Troubled sweeps before interior steps begin.
        self._gap, self._credit = np.inf, 0.0

    def run(
        self, moves: Moves, terms: Terms, at: Totals, gap: float, goal: float, reach: float
    ) -> tuple[float, float]:
        """Update `moves.box` and `at` until `goal` is left, moving at most `reach` at once.

        Returns the change of the linear cost, and what is left.
        """
        counts = np.bincount(moves.effect_of, minlength=len(moves.linear))
        order = indices(np.argsort(moves.effect_of, kind="stable"))
        members = move_kernel.Members(offsets(counts), order)
        linear, lefts, entries = 0.0, [], len(moves.effect.idx) + 200
        budget, cramped = self.budget, 0
        for _ in range(_ROUNDS):
            linear += move_kernel.coordinate_pass(moves, members, terms, at, reach)
            slope, own, room = move_kernel.survey(moves, at, reach)
            lefts.append(dot(np.abs(slope), np.where(slope > 0, room[0], room[1])))
            budget -= 3 * len(moves.direction.idx) + 10 * entries + 50_000
            stuck = len(lefts) > 4 and min(lefts[-3:]) > 0.8 * min(lefts[:-3])
            if lefts[-1] <= goal or budget <= 0 or stuck:
                break
            aim, iterations = (
                max(0.5 * goal, 0.05 * lefts[-1]),
                int(np.clip(budget / entries, 100, 1000)),
            )
            change, used, fitted = _newton(moves, terms, at, slope, own, room, aim, iterations)
            linear, budget, cramped = (
                linear + change,
                budget - used * entries,
                cramped + (not fitted),
            )
        short = lefts[-1] > max(goal, 0.3 * gap)  # It left about as much as the blocks found.
        if short:
            self.budget = min(2 * self.budget, 16 * self._first_budget)
        # A network's cycles seldom block one another. Other moves do, even with little left.
        troubled = short or (not self.networks and (cramped > 0 or gap > 0.3 * self._gap))
        self.patience, self._gap = self.patience - troubled, gap
        if self.patience < 0 and troubled and len(moves.sign):
            linear += self._interior(moves, terms, at, reach, goal)
            linear += move_kernel.coordinate_pass(moves, members, terms, at, reach)
        return linear, lefts[-1]

    def _interior(self, moves: Moves, terms: Terms, at: Totals, reach: float, goal: float) -> float:
        """A costly step waits until the troubled iterations have cost about as much."""
        from pyomo_splt.algorithms.interior import newton_step  # It loads SciPy's solvers.

        self._credit += 20 * self._first_budget
        slope = move_kernel.survey(moves, at, reach)[0]
        with np.errstate(all="ignore"):  # A breakdown ends the method at its last finite point.
            amount = newton_step(moves, slope, at.h, reach, goal, max(self._credit, _CHEAP))
        if amount is None:
            return 0.0
        self._credit = 0.0
        z = np.bincount(moves.effect_of, moves.sign * amount, len(moves.linear))
        return _search(moves, terms, at, z, combine(moves.direction, amount, len(moves.box)), 1.0)


def _search(
    moves: Moves, terms: Terms, at: Totals, z: Floats, change: Floats, limit: float
) -> float:
    """Go as far as is best along the effects z, which change the variables by `change`."""
    shift = combine(moves.effect, z, len(at.t))
    term, linear = indices(np.flatnonzero(shift)), dot(moves.linear, z)
    step = line_search(terms, at, term, shift[term], linear, 1.0, limit)
    move_kernel.advance(moves.box, change, step)
    return step * linear


def _newton(
    moves: Moves,
    terms: Terms,
    at: Totals,
    slope: Floats,
    own: Floats,
    room: Floats,
    goal: float,
    iterations: int,
) -> tuple[float, int, bool]:
    """One projected Newton step: the change of the linear cost, the iterations, and if it fitted."""
    ptr, idx, value, rows, diagonal = box_qp.scaled_effects(moves.effect, at.h)
    z, used = np.zeros(len(slope)), 0
    for attempt in range(3):
        qp = box_qp.Quadratic(Sparse(ptr, idx, value), rows, slope, diagonal, -room[0], room[1])
        used += box_qp.minimise(qp, z, goal, iterations)
        change, achieved, limit = move_kernel.share_out(moves, own, z)
        # Each effect's room assumed that the others stood still. Where that mattered, try again.
        fitted = attempt == 0
        if dot(diagonal, (z - achieved) ** 2) <= -0.1 * dot(slope, z):
            break
        fitted = False
        room = np.array([np.bincount(moves.effect_of, side, len(z)) for side in own])
        z = achieved.copy()
    return _search(moves, terms, at, achieved, change, limit), used, fitted
