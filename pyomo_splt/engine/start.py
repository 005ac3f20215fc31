"""The starting point (§7.2, remark 2), and the proofs that a problem has no optimum."""

from collections.abc import Sequence

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Sparse, largest
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.problem import NetworkBlock, Problem
from pyomo_splt.core.solution import Status
from pyomo_splt.methods.state import State


def data_scale(problem: Problem) -> float:
    """A guess at the size of x, from the right-hand sides or else from the bounds."""
    sides = bounds = 0.0
    for block in problem.blocks if problem.poles else ():
        if isinstance(block, NetworkBlock):
            sides = max(
                sides, largest(block.demand), abs(block.trips.total) if block.trips else 0.0
            )
        else:
            sides = max(sides, largest(block.rhs))
            bounds = max(bounds, largest(block.lower), largest(block.upper))
    return sides or bounds or 1.0


def mend(state: State) -> None:
    """Clear the error in the blocks' rows that rounding leaves after steps far larger than x."""
    find_points(state, state.batches, state.points())
    state.recount()


def find_points(
    state: State,
    batches: Sequence[int],
    guesses: list[Sparse] | None = None,
    prices: Floats | None = None,
) -> None:
    """Each block repairs its guess; or, given none, takes its cheapest point at `prices` or f′(0)."""
    if prices is None:
        t = np.clip(0.0, state.terms.table[:, T.LOW], state.terms.table[:, T.HIGH])
        if guesses:
            t = sum(state.pool.batches[b].totals(guesses[b])[0] for b in batches)
        prices = evaluate(state.terms, t, True)[1]
    for batch in batches:
        state.budget.check()
        guess = guesses[batch] if guesses else None
        state.order(batch, "start", prices, guess, state.budget.deadline)
    for batch in batches:
        if conflict := state.reply(batch)[1]:
            q = sum(len(before.blocks) for before in state.pool.batches[:batch]) + conflict[0]
            message = f"block {state.problem.blocks[q].name} has no feasible point"
            raise Stop(Status.INFEASIBLE, message, (q, conflict[1]))
        state.budget.check()


def check_bounded(state: State, feasible: bool) -> None:
    """Stop if the objective falls for ever along a feasible ray."""
    from pyomo_splt.newton import rays, whole  # These load SciPy and highspy.

    try:
        rays.check_for_ray(whole.Whole(state.problem), state.budget)
    except Stop:
        if not feasible:  # A ray proves nothing without a point to start from.
            check_feasible(state)
        raise


def check_feasible(state: State) -> None:
    """Stop if a linear program over the whole problem proves that it has no point."""
    from pyomo_splt.newton import start, whole

    stacked = whole.Whole(state.problem)
    start.refute(stacked, state.budget)
    start.pole_margins(stacked, state.budget)
