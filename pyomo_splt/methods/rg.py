"""The reduced-gradient method (§2.2), with conjugate gradients.

The blocks' moves are the superbasic directions e_j − B⁻¹a_j, so the slopes along them are the
reduced gradient.
"""

import numpy as np

from pyomo_splt.core.arrays import Floats, dot, nonzero
from pyomo_splt.core.evaluate import Totals, line_search, totals_at
from pyomo_splt.core.moves import LOWER, UPPER, VALUE, Moves
from pyomo_splt.core.products import combine
from pyomo_splt.methods import trust
from pyomo_splt.sweep.move_kernel import advance

_MINOR_ITERATIONS = 200
_LOOSE = 1e-3  # The reduced problem is solved until its gradient has fallen by this factor.


class ReducedGradient(trust.Method):
    def iterate(self) -> None:
        state = self.state
        # Steps 3-6: price the nonbasic variables; a short step makes the attractive ones superbasic.
        step = state.ask_all(sigma=self.sigma, radius=state.reach, moves=True)
        state.accept(step, state.best_fraction(step))
        self.alpha = state.reach
        pooled = state.pooled_moves()
        at = totals_at(state.terms, state.t)
        state.store(pooled, at.t, self._reduced_problem(pooled, at))

    def _reduced_problem(self, pooled: Moves, at: Totals) -> float:
        """Steps 1, 2 and 7-11. Returns the change of the linear cost."""
        box, effect, direction = pooled.box, pooled.effect, pooled.direction
        effect_owner, move_owner = effect.owners(), direction.owners()

        def per_move(values: Floats, constant: Floats | float) -> Floats:
            return (constant + np.bincount(effect_owner, values, effect.size))[pooled.effect_of]

        curvature = per_move(effect.value**2 * at.h[effect.idx], 0.0)
        curvature = np.maximum(curvature, 1e-9 * curvature.max(initial=0.0) or 1.0)
        p, previous, first, linear = np.zeros(direction.size), np.inf, None, 0.0
        for _ in range(_MINOR_ITERATIONS):
            bound = (box[:, VALUE] <= box[:, LOWER]) | (box[:, VALUE] >= box[:, UPPER])
            superbasic = np.bincount(move_owner, bound[direction.idx], direction.size) == 0
            gradient = (
                superbasic * pooled.sign * per_move(effect.value * at.g[effect.idx], pooled.linear)
            )
            norm = dot(gradient, gradient / curvature)
            first = first or norm
            if norm <= _LOOSE**2 * first:
                break
            p, previous = -gradient / curvature + norm / previous * p, norm  # Step 7.
            d = combine(direction, p, len(box))  # Step 8.
            moving = d != 0
            to_bound = np.where(d > 0, box[:, UPPER], box[:, LOWER]) - box[:, VALUE]
            room = np.clip(to_bound[moving], -self.alpha, self.alpha) / d[moving]
            limit = float(room.min(initial=1e300))
            z = np.bincount(pooled.effect_of, pooled.sign * p, effect.size)
            change, cost = combine(effect, z, len(at.t)), dot(pooled.linear, z)
            term = nonzero(change)
            length = line_search(
                self.state.terms, at, term, change[term], cost, 1.0, limit
            )  # Step 9.
            advance(box, d, length)  # Step 10.
            linear += length * cost
            if length == 0:
                break
            if length == limit:  # Step 11: a variable leaves, and the directions start afresh.
                previous = np.inf
        return linear
