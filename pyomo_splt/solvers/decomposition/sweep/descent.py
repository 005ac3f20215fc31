"""Descent on the true objective along the effects of the moves, each within its own room.

Column k of E is effect k, the change of the totals t for one unit of z_k. The problem is

    minimise  linear·z + Σ_j f_j(t_j + (Ez)_j)    subject to  low ≤ z ≤ high.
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
_ANSWER_REACH = 10.0  # No part of an answer exceeds the change that it answers by this factor.
_ANSWER_ACCURACY = 1e-5  # The share of the change's quadratic cost that an answer may leave.
_ANSWER_ITERATIONS = 200  # The most conjugate gradients for one answer.
_TWO_WAYS = 1e-9  # An effect goes both ways if each way has this share of its room.
_SMOOTH = 0.01  # The trapezium rule serves for a term whose slope changed by less than this share.


class Descent:
    """Minimises the objective over z, on its own copy of the terms that some effect touches.

    `term` lists those terms' places in the problem, and `rows` says which of them are coupling rows.
    `at` holds their totals, slopes and curvatures at the present z.
    """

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
        """Begin again from z = 0, given all terms' totals, and each effect's room back and forth."""
        self.origin = t[self.term]
        self.low = -room[0]
        self.high = room[1]
        self.at = totals_at(self.terms, self.origin)
        self.z = np.zeros(len(self.linear))

    def coordinate_pass(self) -> None:
        """Take a Newton step along each effect in turn, which settles those that end at a bound."""
        _coordinate_pass(self.effect, self.linear, self.terms, self.at, self.low, self.high, self.z)

    def left(self) -> float:
        """Return Σ |slope| × room, the part of the gap that these effects could still close."""
        self.slope = _slopes(self.effect, self.linear, self.at)
        room = np.where(self.slope > 0, self.z - self.low, self.high - self.z)
        return dot(np.abs(self.slope), room)

    def newton_step(self, left: float, wanted: float, iterations: int) -> int:
        """Take one projected Newton step over all effects, and return the iterations used.

        The method `left` must just have been called, as the step uses the slopes that it found.
        `wanted` is the part of the gap that may stay open.
        """
        low = self.low - self.z
        high = self.high - self.z
        d = np.zeros(len(self.z))
        quadratic = self._folded.quadratic(self.slope, self.at.h, low, high)
        goal = max(0.5 * wanted, _NEWTON_SHARE * left)
        used = box_qp.minimise(quadratic, d, goal, iterations)
        shift = combine(self.effect, d, len(self.at.t))
        term = nonzero(shift)
        step = line_search(self.terms, self.at, term, shift[term], dot(self.linear, d), 1.0, 1.0)
        self.z = np.clip(self.z + step * d, self.low, self.high)
        return used

    def answer(self, change: Floats, curvature: Floats, linear: bool) -> Floats:
        """Return the z that best offsets a change of the totals, by the quadratic model with this curvature.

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
        """Return how much the terms have risen since they had the totals t and these prices."""
        d = self.at.t - t
        g = self.at.g
        # Only the terms whose slopes changed much are evaluated. The others get the trapezium rule.
        rough = np.where(np.abs(g - prices) > _SMOOTH * np.abs(prices), d, 0.0)
        return 0.5 * dot(g + prices, d - rough) + rise(self.terms, t, rough, 1.0, 0)

    def residuals(self) -> Floats:
        """Return how far each coupling row is from holding, or from a multiplier of zero."""
        table = self.terms.table
        return self.at.g[self.rows] / table[self.rows, T.COEF] - table[self.rows, T.SHIFT]

    def update_multipliers(self) -> None:
        """Set each coupling row's multiplier to the present slope of its penalty."""
        self.terms.table[self.rows, T.SHIFT] += self.residuals()
        self.at = totals_at(self.terms, self.at.t)


@kernel
def _renumber(idx: Ints, size: int) -> tuple[Ints, Ints]:
    """Return the distinct values of `idx` in order, and each entry's place among them."""
    place = np.zeros(size, INDEX)
    distinct = np.empty(size, INDEX)
    count = 0
    for j in idx:
        place[j] = 1
    for j in range(size):
        occurrences = place[j]  # One or zero, which saves a branch.
        distinct[count] = j
        place[j] = count
        count += occurrences
    renumbered = np.empty_like(idx)
    for e in range(len(idx)):
        renumbered[e] = place[idx[e]]
    return distinct[:count], renumbered


@inline
def _slope(effect: Sparse, linear: Floats, k: int, at: Totals) -> float:
    """Return the slope along effect k, or zero if the slope is within rounding of zero."""
    slope = linear[k]
    size = abs(linear[k])
    for e in range(effect.ptr[k], effect.ptr[k + 1]):
        slope += effect.value[e] * at.g[effect.idx[e]]
        size += abs(effect.value[e] * at.g[effect.idx[e]])
    return slope if abs(slope) > 1e-16 * size else 0.0


@kernel
def _slopes(effect: Sparse, linear: Floats, at: Totals) -> Floats:
    """Return the slope along each effect."""
    slope = np.empty(len(linear))
    for k in range(len(slope)):
        slope[k] = _slope(effect, linear, k, at)
    return slope


@in_place
def _coordinate_pass(
    effect: Sparse, linear: Floats, terms: Terms, at: Totals, low: Floats, high: Floats, z: Floats
) -> None:
    """Move downhill along each effect in turn, and update z and `at`."""
    for k in range(len(z)):
        slope = _slope(effect, linear, k, at)
        sign = -1.0 if slope > 0.0 else 1.0
        end = low[k] if slope > 0.0 else high[k]
        if slope != 0.0 and z[k] != end:
            start = effect.ptr[k]
            stop = effect.ptr[k + 1]
            room = abs(end - z[k])
            term = effect.idx[start:stop]
            weight = effect.value[start:stop]
            step = descend(terms, at, term, weight, linear[k], sign, room, 0.1)
            z[k] = end if step == room else z[k] + sign * step
