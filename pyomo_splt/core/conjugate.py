"""Exact minimisation in one variable, which keeps a term's curvature in the bound."""

import math

import numpy as np

from pyomo_splt.core.arrays import EPSILON, Floats, Ints
from pyomo_splt.core.evaluate import increment, slopes
from pyomo_splt.core.jit import kernel, leaf
from pyomo_splt.core.terms import Terms

_ITERATIONS = 200
_TRUSTED = 6  # Newton steps, after which the stride at least doubles until the slope turns.
_ENDLESS = 1e100


@leaf
def _gain(terms: Terms, j: int, t: float, price: float) -> float:
    """Return an upper bound on how far f_j(s) − price·s can fall below its value at s = t.

    Newton's method looks for the minimum. Its strides grow until the slope changes sign, and
    bisection then guards it. The bound is infinite if no minimum was bracketed.
    """
    s = t
    below = -math.inf  # The minimum lies between these two.
    above = math.inf
    stride = 0.0
    doubt = 0.0  # The most that the function can still fall between them.
    for iteration in range(_ITERATIONS):
        derivative, curvature = slopes(terms, j, s)
        slope = derivative - price
        rounding = 8 * EPSILON * (abs(derivative) + abs(price) + curvature * abs(s))
        if abs(slope) <= rounding:
            doubt = 0.0
            break
        if slope > 0.0:
            above = s
        else:
            below = s
        doubt = abs(slope) * (above - below)
        step = abs(slope) / curvature
        is_bracketed = above - below != math.inf
        if is_bracketed:
            trial = s - math.copysign(step, slope)
            is_due_to_bisect = iteration % _TRUSTED == _TRUSTED - 1
            if is_due_to_bisect or not below < trial < above:
                trial = 0.5 * (below + above)
        else:
            if step > _ENDLESS:  # The term is straight here.
                step = max(4.0 * stride, abs(s), 1.0)
            stride = max(step, 2.0 * stride) if iteration >= _TRUSTED else step
            trial = s - math.copysign(stride, slope)
        if trial == s or abs(trial) > _ENDLESS or iteration == _ITERATIONS - 1:
            break
        s = trial
    if s == t:
        return doubt
    gain = price * (s - t) - increment(terms, np.int64(j), t, s - t)
    return max(gain, 0.0) + doubt


@kernel
def fenchel_gap(terms: Terms, term: Ints, t: Floats, prices: Floats) -> float:
    """Return Σ f(t) + f*(price) − price·t over the listed terms.

    That is what a bound loses where its prices differ from the slopes f′(t).
    """
    gap = 0.0
    for i in range(len(term)):
        gap += _gain(terms, term[i], t[i], prices[i])
    return gap
