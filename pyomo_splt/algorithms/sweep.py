"""The move sweep: minimise the true objective over all blocks' moves at once.

Each round takes a Newton step along every effect in turn, which settles those that end at a
bound, and then one projected Newton step over all of them, which settles those that interact.
Both end in a line search on the true objective, so no round raises it. What is left is measured
as Σ |slope| × room, the part of the gap that these moves could close.
"""

import os

import numpy as np

from pyomo_splt.algorithms import box_qp, move_kernel
from pyomo_splt.core.arrays import Floats, Sparse, dot, indices, offsets
from pyomo_splt.core.evaluate import Totals, line_search
from pyomo_splt.core.moves import Moves
from pyomo_splt.core.products import combine
from pyomo_splt.core.terms import Terms

P = eval(os.environ.get("P", "{}"))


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
    linear, left = 0.0, 0.0
    its = 0
    for rnd in range(P.get("rounds", 30)):
        linear += move_kernel.coordinate_pass(moves, members, terms, at, reach)
        slope, own, room = move_kernel.survey(moves, at, reach)
        left = dot(np.abs(slope), np.where(slope > 0, room[0], room[1]))
        if rnd == 0: first = left
        budget -= 3 * len(moves.direction.idx) + 10 * len(moves.effect.idx) + 20000
        if left <= goal or budget <= 0:
            break
        change, used = _newton(moves, terms, at, slope, own, room, max(0.5 * goal, P.get("red", 0.03) * left))
        linear += change
        its += used
        budget -= used * len(moves.effect.idx)
    if P.get("v"): print(f"      effects {len(moves.linear)} nnz {len(moves.effect.idx)} dir {len(moves.direction.idx)} rounds {rnd} cg {its} goal {goal:.1e} first {first:.1e} left {left:.1e}")
    return linear, left


def _newton(
    moves: Moves, terms: Terms, at: Totals, slope: Floats, own: Floats, room: Floats, goal: float
) -> tuple[float, int]:
    """One projected Newton step. Returns the change of the linear cost, and the iterations."""
    ptr, idx, value, rows, diagonal = box_qp.scaled_effects(moves.effect, at.h)
    z, used = np.zeros(len(slope)), 0
    for _ in range(P.get("tries", 3)):
        qp = box_qp.Quadratic(Sparse(ptr, idx, value), rows, slope, diagonal, -room[0], room[1])
        used += box_qp.minimise(qp, z, goal, P.get("cg", 100))
        change, achieved, limit = move_kernel.share_out(moves, own, z)
        # Each effect's room assumed that the others stood still. Where that mattered, try again.
        if dot(diagonal, (z - achieved) ** 2) <= -0.1 * dot(slope, z):
            break
        room = np.array([np.bincount(moves.effect_of, side, len(z)) for side in own])
        z = achieved.copy()
    shift = combine(moves.effect, achieved, len(at.t))
    term, linear = indices(np.flatnonzero(shift)), dot(moves.linear, achieved)
    step = line_search(terms, at, term, shift[term], linear, 1.0, limit)
    if P.get("v", 0) > 1: print("          ", _, used, limit, step, goal)
    move_kernel.advance(moves.box, change, step)
    return step * linear, used
