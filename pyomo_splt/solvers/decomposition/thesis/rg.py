"""The reduced-gradient method (§2.2), with conjugate gradients.

The blocks' moves are the superbasic directions e_j − B⁻¹a_j, so the slopes along them are the
reduced gradient.
"""

from functools import partial

import numpy as np

from pyomo_splt.blocks.messages import MoveRequest, StepRequest
from pyomo_splt.blocks.move_kernel import advance
from pyomo_splt.blocks.mover import Mover
from pyomo_splt.blocks.resident import Call
from pyomo_splt.core.arrays import Floats, dot, nonzero
from pyomo_splt.core.evaluate import Totals, line_search
from pyomo_splt.core.moves import LOWER, UPPER, VALUE, Moves
from pyomo_splt.core.products import combine
from pyomo_splt.core.terms import Terms
from pyomo_splt.solvers.decomposition.method import Method

_MINOR_ITERATIONS = 200
_LOOSE = 1e-3  # The reduced problem is solved until its gradient has fallen by this factor.


class ReducedGradient(Method):
    """Prices the nonbasic variables, and then minimises over each batch's superbasic ones."""

    moves = MoveRequest()

    def iterate(self) -> None:
        state = self.state
        self.alpha = state.reach
        # Steps 3-6: price the nonbasic variables; a short step makes the attractive ones superbasic.
        step = self.steps.ask_all(StepRequest(self.alpha, self.sigma))
        self.steps.accept_best(step)
        for batch in sorted(state.moves):
            work = Call(Mover.refine, partial(_solve_reduced_problem, self.alpha), state.t)
            totals, linear = state.dispatch.from_each([batch], work)[0]
            state.t = totals
            state.linear += linear


def _solve_reduced_problem(alpha: float, moves: Moves, terms: Terms, at: Totals) -> float:
    """Do steps 1, 2 and 7-11 over one batch's moves, and return the change of the linear cost."""
    box = moves.box
    effect = moves.effect
    direction = moves.direction
    effect_owner = effect.owners()
    move_owner = direction.owners()

    def sum_for_each_move(entries: Floats, constant: Floats | float) -> Floats:
        """Add up the entries of each move's effect, and that effect's constant."""
        return (constant + np.bincount(effect_owner, entries, effect.size))[moves.effect_of]

    curvature = sum_for_each_move(effect.value**2 * at.h[effect.idx], 0.0)
    least_curvature = 1e-9 * curvature.max(initial=0.0)
    curvature = np.maximum(curvature, least_curvature if least_curvature else 1.0)

    p = np.zeros(direction.size)  # The search direction, as an amount of each move.
    first_norm = 0.0
    previous_norm = np.inf  # Infinity starts the conjugate directions afresh.
    linear = 0.0
    for _ in range(_MINOR_ITERATIONS):
        # Steps 1 and 2: find the reduced gradient. A move with a variable at a bound has none.
        at_bound = (box[:, VALUE] <= box[:, LOWER]) | (box[:, VALUE] >= box[:, UPPER])
        superbasic = np.bincount(move_owner, at_bound[direction.idx], direction.size) == 0
        slope = moves.sign * sum_for_each_move(effect.value * at.g[effect.idx], moves.linear)
        gradient = np.where(superbasic, slope, 0.0)
        norm = dot(gradient, gradient / curvature)
        if first_norm == 0:
            first_norm = norm
        if norm <= _LOOSE**2 * first_norm:
            break

        # Steps 7 and 8: find the conjugate direction, and its change d of the variables.
        p = -gradient / curvature + norm / previous_norm * p
        previous_norm = norm
        d = combine(direction, p, len(box))

        # Steps 9 and 10: search the line, and move.
        limit = _longest_step(box, d, alpha)
        z = np.bincount(moves.effect_of, moves.sign * p, effect.size)
        change = combine(effect, z, len(at.t))
        cost = dot(moves.linear, z)
        term = nonzero(change)
        length = line_search(terms, at, term, change[term], cost, 1.0, limit)
        advance(box, d, length)
        linear += length * cost
        if length == 0:
            break
        if length == limit:  # Step 11: a variable leaves the basis.
            previous_norm = np.inf
    return linear


def _longest_step(box: Floats, d: Floats, alpha: float) -> float:
    """Return the multiple of d at which a variable first reaches a bound, or has moved by α."""
    moving = d != 0
    to_bound = np.where(d > 0, box[:, UPPER], box[:, LOWER]) - box[:, VALUE]
    room = np.clip(to_bound[moving], -alpha, alpha) / d[moving]
    return float(room.min(initial=1e300))
