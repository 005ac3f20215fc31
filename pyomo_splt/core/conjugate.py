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
def _derivatives(terms: Terms, term: Ints, weight: Floats, x: float) -> tuple[float, float, float]:
    """The slope of Σ f(weight·x), its curvature, and the size of the slope's parts."""
    slope = curvature = size = 0.0
    for i in range(len(term)):
        g, h = slopes(terms, term[i], weight[i] * x)
        slope, size = slope + weight[i] * g, size + abs(weight[i] * g)
        curvature += weight[i] * weight[i] * h
    return slope, curvature, size


@leaf
def _minimise_alone(
    terms: Terms, term: Ints, weight: Floats, linear: float, x: float, low: float, high: float
) -> tuple[float, float]:
    """Minimise linear·s + Σ f(weight·s) within the bounds, from x.

    Returns s, and an upper bound on the gain, which is infinite if no minimum was found.
    """
    s, below, above, stride, doubt = x, -math.inf, math.inf, 0.0, 0.0
    for iteration in range(_ITERATIONS):
        slope, curvature, size = _derivatives(terms, term, weight, s)
        slope += linear
        end = low if slope > 0.0 else high
        if s == end or abs(slope) <= 8 * EPSILON * (size + abs(linear) + curvature * abs(s)):
            doubt = 0.0
            break
        below, above = (below, s) if slope > 0.0 else (s, above)
        doubt = abs(slope) * (min(above, high) - max(below, low))
        step = abs(slope) / curvature
        if above - below == math.inf:
            if step > _ENDLESS and abs(end) > _ENDLESS:
                step = max(4.0 * stride, abs(s), 1.0)
            stride = max(step, 2.0 * stride) if iteration >= _TRUSTED else step
            trial = min(max(s - math.copysign(stride, slope), low), high)
        else:
            trial = s - math.copysign(step, slope)
            if not below < trial < above or iteration % _TRUSTED == _TRUSTED - 1:
                trial = 0.5 * (below + above)
        if trial == s or abs(trial) > _ENDLESS or iteration == _ITERATIONS - 1:
            break
        s = trial
    gain = -linear * (s - x)
    for i in range(len(term) if s != x else 0):
        gain -= increment(terms, np.int64(term[i]), weight[i] * x, weight[i] * (s - x))
    return s, max(gain, 0.0) + doubt


@kernel
def fenchel_gap(terms: Terms, term: Ints, t: Floats, prices: Floats) -> float:
    """Σ f(t) + f*(price) − price·t over these terms: what a bound loses by prices other than f′(t)."""
    gap, one = 0.0, np.ones(1)
    for i in range(len(term)):
        gap += _minimise_alone(terms, term[i : i + 1], one, -prices[i], t[i], -math.inf, math.inf)[
            1
        ]
    return gap
