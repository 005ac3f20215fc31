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
    """At least the most that f(s) − price·s falls from s = t. It is infinite if no minimum was found."""
    s = t
    below = -math.inf
    above = math.inf
    stride = 0.0
    doubt = 0.0
    for iteration in range(_ITERATIONS):
        derivative, curvature = slopes(terms, j, s)
        slope = derivative - price
        if abs(slope) <= 8 * EPSILON * (abs(derivative) + abs(price) + curvature * abs(s)):
            doubt = 0.0
            break
        below, above = (below, s) if slope > 0.0 else (s, above)
        doubt = abs(slope) * (above - below)
        step = abs(slope) / curvature
        if above - below == math.inf:
            if step > _ENDLESS:
                step = max(4.0 * stride, abs(s), 1.0)
            stride = max(step, 2.0 * stride) if iteration >= _TRUSTED else step
            trial = s - math.copysign(stride, slope)
        else:
            trial = s - math.copysign(step, slope)
            if not below < trial < above or iteration % _TRUSTED == _TRUSTED - 1:
                trial = 0.5 * (below + above)
        if trial == s or abs(trial) > _ENDLESS or iteration == _ITERATIONS - 1:
            break
        s = trial
    gain = price * (s - t) - increment(terms, np.int64(j), t, s - t) if s != t else 0.0
    return max(gain, 0.0) + doubt


@kernel
def fenchel_gap(terms: Terms, term: Ints, t: Floats, prices: Floats) -> float:
    """Σ f(t) + f*(price) − price·t over these terms: what a bound loses by prices other than f′(t)."""
    gap = 0.0
    for i in range(len(term)):
        gap += _gain(terms, term[i], t[i], prices[i])
    return gap
