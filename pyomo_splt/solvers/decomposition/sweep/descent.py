"""Descent along the effects, each within its own room, on the true objective.

minimise  linear·z + Σ_j f_j(t_j + (Ez)_j)    subject to  low ≤ z ≤ high
"""

from functools import cached_property

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse, dot, largest, nonzero
from pyomo_splt.core.evaluate import Totals, descend, line_search, rise, totals_at
from pyomo_splt.core.jit import in_place, inline, kernel
from pyomo_splt.core.products import combine, products
from pyomo_splt.core.terms import Terms
from pyomo_splt.solvers.decomposition.sweep import box_qp

_NEWTON_SHARE = 0.05  # A Newton step need not leave less than this share of what it finds.
_ANSWER_REACH = 10.0
_ANSWER_ACCURACY = 1e-5
_ANSWER_ITERATIONS = 200
_TWO_WAYS = 1e-9
_SMOOTH = 0.01


class Descent:
    """It works on its own copy of the terms that some effect touches."""

    def __init__(self, effect: Sparse, linear: Floats, terms: Terms) -> None:
        self.term, idx = _renumber(effect.idx, terms.size)
        self.effect = effect._replace(idx=idx)
        self.linear = linear
        self.terms = Terms(terms.table[self.term], terms.program)
        self.rows = np.flatnonzero(self.terms.table[:, T.KIND] == T.PENALTY)

    @cached_property
    def _folded(self) -> box_qp.Folded:
        return box_qp.Folded.of(self.effect, len(self.term))

    def restart(self, t: Floats, room: Floats) -> None:
        """Begin again from z = 0, at these totals of all terms. The steps update `at`."""
        self.origin = t[self.term]
        self.low = -room[0]
        self.high = room[1]
        self.at = totals_at(self.terms, self.origin)
        self.z = np.zeros(len(self.linear))

    def coordinate_pass(self) -> None:
        """A Newton step along each effect in turn, which settles those that end at a bound."""
        _coordinate_pass(self.effect, self.linear, self.terms, self.at, self.low, self.high, self.z)

    def left(self) -> float:
        """Σ |slope| × room: the part of the gap that these effects could still close."""
        self.slope = slope = _slopes(self.effect, self.linear, self.at)
        room = np.where(slope > 0, self.z - self.low, self.high - self.z)
        return dot(np.abs(slope), room)

    def newton_step(self, left: float, wanted: float, iterations: int) -> int:
        """One projected step over all effects, from the slopes of `left`. Returns the iterations used."""
        low = self.low - self.z
        high = self.high - self.z
        d = np.zeros(len(self.z))
        quadratic = self._folded.quadratic(self.slope, self.at.h, low, high)
        used = box_qp.minimise(quadratic, d, max(0.5 * wanted, _NEWTON_SHARE * left), iterations)
        shift = combine(self.effect, d, len(self.at.t))
        term = nonzero(shift)
        step = line_search(self.terms, self.at, term, shift[term], dot(self.linear, d), 1.0, 1.0)
        self.z = np.clip(self.z + step * d, self.low, self.high)
        return used

    def answer(self, change: Floats, curvature: Floats, linear: bool) -> Floats:
        """The z that best offsets a change of the totals, by the quadratic model with this curvature.

        A `linear` answer uses only the effects that have room both ways, and as much of it as it likes.
        """
        slope = products(self.effect, curvature * change)
        z = np.zeros(len(self.linear))
        reach = _ANSWER_REACH * largest(change)
        low = np.maximum(self.low, -reach)
        high = np.minimum(self.high, reach)
        if linear:
            goes_both_ways = np.minimum(-self.low, self.high) > _TWO_WAYS * (self.high - self.low)
            high = np.where(goes_both_ways, reach, 0.0)
            low = -high
        goal = _ANSWER_ACCURACY * dot(curvature * change, change)
        quadratic = self._folded.quadratic(slope, curvature, low, high)
        box_qp.minimise(quadratic, z, goal, _ANSWER_ITERATIONS)
        return z

    def rise_from(self, t: Floats, prices: Floats) -> float:
        """The terms' change since they stood at t. The trapezium rule will do where no slope has changed much."""
        d = self.at.t - t
        g = self.at.g
        rough = np.where(np.abs(g - prices) > _SMOOTH * np.abs(prices), d, 0.0)
        return 0.5 * dot(g + prices, d - rough) + rise(self.terms, t, rough, 1.0, 0)

    def residuals(self) -> Floats:
        """How far each coupling row is from holding, or from a multiplier of zero."""
        table = self.terms.table
        return self.at.g[self.rows] / table[self.rows, T.COEF] - table[self.rows, T.SHIFT]

    def update_multipliers(self) -> None:
        """λ ← y for the coupling rows."""
        self.terms.table[self.rows, T.SHIFT] += self.residuals()
        self.at = totals_at(self.terms, self.at.t)


@kernel
def _renumber(idx: Ints, size: int) -> tuple[Ints, Ints]:
    """The distinct values of `idx` in order, and each entry's place among them."""
    place = np.zeros(size, INDEX)
    distinct = np.empty(size, INDEX)
    count = 0
    for j in idx:
        place[j] = 1
    for j in range(size):
        distinct[count], place[j], count = j, count, count + place[j]
    renumbered = np.empty_like(idx)
    for e in range(len(idx)):
        renumbered[e] = place[idx[e]]
    return distinct[:count], renumbered


@inline
def _slope(effect: Sparse, linear: Floats, k: int, at: Totals) -> float:
    """The slope along effect k, which is zero if within rounding of it."""
    slope = linear[k]
    size = abs(linear[k])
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


@in_place
def _coordinate_pass(
    effect: Sparse, linear: Floats, terms: Terms, at: Totals, low: Floats, high: Floats, z: Floats
) -> None:
    for k in range(len(z)):
        slope = _slope(effect, linear, k, at)
        sign, end = (-1.0, low[k]) if slope > 0.0 else (1.0, high[k])
        if slope != 0.0 and z[k] != end:
            start = effect.ptr[k]
            stop = effect.ptr[k + 1]
            room = abs(end - z[k])
            term = effect.idx[start:stop]
            weight = effect.value[start:stop]
            step = descend(terms, at, term, weight, linear[k], sign, room, 0.1)
            z[k] = end if step == room else z[k] + sign * step
