"""Descent along the effects, each within its own room, on the true objective.

minimise  linear·z + Σ_j f_j(t_j + (Ez)_j)    subject to  low ≤ z ≤ high
"""

import numpy as np

from pyomo_splt.core.arrays import Floats, Sparse, dot, nonzero
from pyomo_splt.core.evaluate import Totals, descend, line_search
from pyomo_splt.core.jit import inline, kernel
from pyomo_splt.core.products import combine
from pyomo_splt.core.terms import Terms
from pyomo_splt.sweep import box_qp


class Descent:
    def __init__(
        self, effect: Sparse, linear: Floats, terms: Terms, at: Totals, room: Floats
    ) -> None:
        self.effect, self.linear, self.terms = effect, linear, terms
        self._folded: box_qp.Folded | None = None
        self.restart(at, room)

    def restart(self, at: Totals, room: Floats) -> None:
        """Begin again from z = 0. The steps update `at`."""
        self.at, self.low, self.high, self.z = at, -room[0], room[1], np.zeros(len(self.linear))

    def coordinate_pass(self) -> None:
        """A Newton step along each effect in turn, which settles those that end at a bound."""
        _coordinate_pass(self.effect, self.linear, self.terms, self.at, self.low, self.high, self.z)

    def left(self) -> float:
        """Σ |slope| × room: the part of the gap that these effects could still close."""
        self.slope = _slopes(self.effect, self.linear, self.at)
        return dot(self.slope, self.z - np.where(self.slope > 0, self.low, self.high))

    def newton_step(self, goal: float, iterations: int) -> int:
        """One projected step over all effects, from the slopes of `left`. Returns the iterations used."""
        self._folded = self._folded or box_qp.Folded.of(self.effect, len(self.at.t))
        low, high, d = self.low - self.z, self.high - self.z, np.zeros(len(self.z))
        used = box_qp.minimise(
            self._folded.quadratic(self.slope, self.at.h, low, high), d, goal, iterations
        )
        shift = combine(self.effect, d, len(self.at.t))
        term = nonzero(shift)
        step = line_search(self.terms, self.at, term, shift[term], dot(self.linear, d), 1.0, 1.0)
        self.z = np.clip(self.z + step * d, self.low, self.high)
        return used


@inline
def _slope(effect: Sparse, linear: Floats, k: int, at: Totals) -> float:
    """The slope along effect k, which is zero if within rounding of it."""
    slope, size = linear[k], abs(linear[k])
    for e in range(effect.ptr[k], effect.ptr[k + 1]):
        slope += effect.value[e] * at.g[effect.idx[e]]
        size += abs(effect.value[e] * at.g[effect.idx[e]])
    return slope if abs(slope) > 1e-16 * size else 0.0


@kernel
def _slopes(effect: Sparse, linear: Floats, at: Totals) -> Floats:
    slope = np.empty(len(linear))
    for k in range(len(slope)):
        slope[k] = _slope(effect, linear, k, at)
    return slope


@kernel
def _coordinate_pass(
    effect: Sparse, linear: Floats, terms: Terms, at: Totals, low: Floats, high: Floats, z: Floats
) -> None:
    for k in range(len(z)):
        slope = _slope(effect, linear, k, at)
        sign, end = (-1.0, low[k]) if slope > 0.0 else (1.0, high[k])
        if slope != 0.0 and z[k] != end:
            start, stop, room = effect.ptr[k], effect.ptr[k + 1], abs(end - z[k])
            term, weight = effect.idx[start:stop], effect.value[start:stop]
            step = descend(terms, at, term, weight, linear[k], sign, room, 0.1)
            z[k] = end if step == room else z[k] + sign * step
