"""The starting point (§7.2, remark 2), and the proofs that a problem has no optimum."""

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Sparse, largest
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
            sides = max(sides, largest(block.demand))
        else:
            sides = max(sides, largest(block.rhs))
            bounds = max(bounds, largest(block.lower), largest(block.upper))
    return sides or bounds or 1.0


def begin(state: State, guess: Sparse | None) -> None:
    """Give the state a point of every block, unless a checkpoint has."""
    if not state.points:
        _ask_blocks(state, guess)
    state.recount()
    state.scale = max(largest(point.value) for point in state.points) or 1.0
    state.reach = 10 * state.scale


def mend(state: State) -> None:
    """Clear the error in the blocks' rows that rounding leaves after steps far larger than x."""
    _ask_blocks(state, Sparse.join(state.points))
    state.recount()


def _ask_blocks(state: State, guess: Sparse | None) -> None:
    """Each block repairs the guess; or, given none, takes its cheapest point at f′(0)."""
    table = state.terms.table
    t = np.clip(0.0, table[:, T.LOW], table[:, T.HIGH])
    guesses = state.by_batch(guess) if guess else None
    if guesses:
        t = sum(
            batch.totals(own)[0] for batch, own in zip(state.pool.batches, guesses, strict=True)
        )
    state.begin_pass(prices=evaluate(state.terms, t, True)[1])
    for batch in state.batches:
        state.ask(batch, point=None, guess=guesses[batch] if guesses else None)
    points, first = [], 0
    for batch in state.batches:
        reply = state.receive(batch)[1]
        if reply.infeasible is not None:
            q, rows = first + reply.infeasible[0], reply.infeasible[1]
            message = f"block {state.problem.blocks[q].name} has no feasible point"
            raise Stop(Status.INFEASIBLE, message, (q, rows))
        assert reply.point is not None
        points.append(reply.point)
        first += reply.point.size
    state.points = points


def check_bounded(state: State, feasible: bool) -> None:
    """Stop if the objective falls for ever along a feasible ray."""
    from pyomo_splt.newton import rays, start, whole  # These load SciPy and highspy.

    stacked = whole.Whole(state.problem)
    try:
        rays.check_for_ray(stacked, state.budget)
    except Stop:
        if not feasible:  # A ray proves nothing without a point to start from.
            start.refute(stacked, state.budget)
            start.pole_margins(stacked, state.budget)
        raise
