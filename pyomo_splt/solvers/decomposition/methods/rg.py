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
from pyomo_splt.solvers.decomposition.methods import trust

_MINOR_ITERATIONS = 200
_LOOSE = 1e-3  # The reduced problem is solved until its gradient has fallen by this factor.


class ReducedGradient(trust.Method):
    moves = MoveRequest()

    def iterate(self) -> None:
        state = self.state
        self.alpha = self.state.reach
        # Steps 3-6: price the nonbasic variables; a short step makes the attractive ones superbasic.
        self.steps.accept_best(self.steps.ask_all(StepRequest(self.alpha, self.sigma)))
        for batch in sorted(state.moves):
            work = Call(Mover.refine, partial(_reduced_problem, self.alpha), state.t)
            ((state.t, linear),) = state.dispatch.from_each([batch], work)
            state.linear += linear


def _reduced_problem(alpha: float, moves: Moves, terms: Terms, at: Totals) -> float:
    """Steps 1, 2 and 7-11, over one batch. Returns the change of the linear cost."""
    box = moves.box
    effect = moves.effect
    direction = moves.direction
    effect_owner = effect.owners()
    move_owner = direction.owners()

    def per_move(values: Floats, constant: Floats | float) -> Floats:
        return (constant + np.bincount(effect_owner, values, effect.size))[moves.effect_of]

    curvature = per_move(effect.value**2 * at.h[effect.idx], 0.0)
    curvature = np.maximum(curvature, 1e-9 * curvature.max(initial=0.0) or 1.0)
    p = np.zeros(direction.size)
    previous = np.inf
    first = None
    linear = 0.0
    for _ in range(_MINOR_ITERATIONS):
        bound = (box[:, VALUE] <= box[:, LOWER]) | (box[:, VALUE] >= box[:, UPPER])
        superbasic = np.bincount(move_owner, bound[direction.idx], direction.size) == 0
        gradient = superbasic * moves.sign * per_move(effect.value * at.g[effect.idx], moves.linear)
        norm = dot(gradient, gradient / curvature)
        first = first or norm
        if norm <= _LOOSE**2 * first:
            break
        # Step 7.
        p = -gradient / curvature + norm / previous * p
        previous = norm
        d = combine(direction, p, len(box))  # Step 8.
        moving = d != 0
        to_bound = np.where(d > 0, box[:, UPPER], box[:, LOWER]) - box[:, VALUE]
        room = np.clip(to_bound[moving], -alpha, alpha) / d[moving]
        limit = float(room.min(initial=1e300))
        z = np.bincount(moves.effect_of, moves.sign * p, effect.size)
        change = combine(effect, z, len(at.t))
        cost = dot(moves.linear, z)
        term = nonzero(change)
        length = line_search(terms, at, term, change[term], cost, 1.0, limit)  # Step 9.
        advance(box, d, length)  # Step 10.
        linear += length * cost
        if length == 0:
            break
        if length == limit:  # Step 11: a variable leaves, and the directions start afresh.
            previous = np.inf
    return linear
