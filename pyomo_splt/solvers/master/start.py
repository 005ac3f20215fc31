"""The starting point (§7.2, remark 2), and the proofs that a problem has no optimum."""

from collections.abc import Sequence

import numpy as np

from pyomo_splt.blocks.resident import Call, Resident, Start
from pyomo_splt.core.arrays import Floats, Sparse
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.evaluate import totals_at
from pyomo_splt.core.problem import Problem
from pyomo_splt.core.products import add_combination, add_to
from pyomo_splt.solvers.master.batching import prices_at_zero
from pyomo_splt.solvers.master.state import State
from pyomo_splt.solvers.verdicts import empty_block


def mend(state: State) -> Stop | None:
    """Clear the error in the blocks' rows that rounding leaves after steps far larger than x."""
    stop = find_points(state, state.batches, state.points())
    state.recount()
    return stop


def find_points(
    state: State,
    batches: Sequence[int],
    guess: list[Sparse] | None = None,
    prices: Floats | None = None,
    in_turn: bool = False,
) -> Stop | None:
    """Each block repairs its guess; or, given none, takes its cheapest point at `prices` or f′(0).

    With `in_turn`, each network starts at the totals that those before it have left.
    Returns a stop if some block has no point.
    """
    if prices is None and guess:
        prices = totals_at(state.terms, _totals_of(state.problem, guess)).g
    if prices is None:
        prices = prices_at_zero(state.terms)
    state.budget.check()
    work = {}
    of_blocks = len(state.problem.blocks) if in_turn else 0
    for batch in batches:
        part = state.dispatch.of_batch(batch, guess) if guess else None
        given = Start(prices, part, state.budget.deadline, state.trips.of_batch(batch), of_blocks)
        work[batch] = Call(Resident.start, given)
    for batch, conflict in zip(batches, state.dispatch.exchange(work), strict=True):
        if conflict:
            place, rows = conflict
            q = int(state.dispatch.places[batch][place])
            return empty_block(state.problem.blocks[q].name, (q, rows))
    state.budget.check()
    return None


def _totals_of(problem: Problem, point: list[Sparse]) -> Floats:
    """Compute the totals of a point. The flows of blocks that share a graph are summed first."""
    sums: dict[int, tuple[Sparse, Floats]] = {}
    for block, x_block in zip(problem.blocks, point, strict=True):
        if id(block.totals) not in sums:
            sums[id(block.totals)] = block.totals, np.zeros(len(block.cost))
        add_to(sums[id(block.totals)][1], x_block)
    t = np.zeros(problem.terms.size)
    for totals, x in sums.values():
        add_combination(totals, x, t)
    return t


def check_bounded(state: State, feasible: bool) -> Stop | None:
    """Return a stop if the objective falls for ever along a feasible ray."""
    if not state.trips.whole.suits_newton:
        return None
    from pyomo_splt.solvers.whole import rays, system  # These load SciPy and highspy.

    try:
        rays.check_for_ray(system.Whole(state.trips.whole), state.budget)
    except Stop as ray:  # A ray proves nothing without a point to start from.
        if feasible:
            return ray
        return check_feasible(state) or ray
    return None


def check_feasible(state: State) -> Stop | None:
    """Return a stop if a linear program over the whole problem proves that it has no point."""
    if not state.trips.whole.suits_newton:
        return None
    from pyomo_splt.solvers.whole import start, system

    whole = system.Whole(state.trips.whole)
    try:
        start.refute(whole, state.budget)
        start.pole_margins(whole, state.budget)
    except Stop as proof:
        return proof
    return None
