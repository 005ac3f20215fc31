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


def sweep(
    moves: Moves, terms: Terms, at: Totals, goal: float, budget: float, reach: float
) -> tuple[float, float]:
    """Update `moves.box` and `at` until `goal` is left or `budget` entries have been visited.

    No move goes further than `reach` at once. Returns the change of the linear cost, and what
    is left.
    """
    counts = np.bincount(moves.effect_of, minlength=len(moves.linear))
    order = indices(np.argsort(moves.effect_of, kind="stable"))
    members = move_kernel.Members(offsets(counts), order)
    linear, lefts, entries = 0.0, [], len(moves.effect.idx) + 200
    for _ in range(_ROUNDS):
        linear += move_kernel.coordinate_pass(moves, members, terms, at, reach)
        slope, own, room = move_kernel.survey(moves, at, reach)
        lefts.append(dot(np.abs(slope), np.where(slope > 0, room[0], room[1])))
        budget -= 3 * len(moves.direction.idx) + 10 * entries + 50_000
        stuck = len(lefts) > 4 and min(lefts[-3:]) > 0.8 * min(lefts[:-3])
        if lefts[-1] <= goal or budget <= 0 or stuck:
            break
        aim, iterations = max(0.5 * goal, 0.05 * lefts[-1]), int(np.clip(budget / entries, 100, 1000))
        change, used = _newton(moves, terms, at, slope, own, room, aim, iterations)
        linear, budget = linear + change, budget - used * entries
    return linear, lefts[-1]


def _newton(
    moves: Moves, terms: Terms, at: Totals, slope: Floats, own: Floats, room: Floats, goal: float, iterations: int
) -> tuple[float, int]:
    """One projected Newton step. Returns the change of the linear cost, and the iterations."""
    ptr, idx, value, rows, diagonal = box_qp.scaled_effects(moves.effect, at.h)
    z, used = np.zeros(len(slope)), 0
    for _ in range(3):
        qp = box_qp.Quadratic(Sparse(ptr, idx, value), rows, slope, diagonal, -room[0], room[1])
        used += box_qp.minimise(qp, z, goal, iterations)
        change, achieved, limit = move_kernel.share_out(moves, own, z)
        # Each effect's room assumed that the others stood still. Where that mattered, try again.
        if dot(diagonal, (z - achieved) ** 2) <= -0.1 * dot(slope, z):
            break
        room = np.array([np.bincount(moves.effect_of, side, len(z)) for side in own])
        z = achieved.copy()
    shift = combine(moves.effect, achieved, len(at.t))
    term, linear = indices(np.flatnonzero(shift)), dot(moves.linear, achieved)
    step = line_search(terms, at, term, shift[term], linear, 1.0, limit)
    move_kernel.advance(moves.box, change, step)
    return step * linear, used
