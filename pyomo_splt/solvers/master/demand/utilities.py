"""Each variable's own convex function φ, and its best response to a linear cost.

φ is the sum of a demand model's term, as `core.problem.Utility` gives it, and of the problem's terms that no
other variable is in.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import EPSILON, Floats, Ints, Sparse
from pyomo_splt.core.evaluate import continued, slopes
from pyomo_splt.core.jit import inline, kernel, leaf
from pyomo_splt.core.problem import ENTROPY, LOGIT, POWER
from pyomo_splt.core.terms import Terms

# Bits of `Variables.steep`, which say that φ's slope is infinite at the lower or the upper bound.
STEEP_LOW = 1
STEEP_HIGH = 2
_NEAREST = 1e-100  # How near a variable may come to a steep bound at zero.
_ENDLESS = 1e100
_ITERATIONS = 200
_SETTLED = 1e-8  # After a Newton step of this relative size, the error is rounding.


class Variables(NamedTuple):
    """The bounds and the function φ of each of the demand side's variables."""

    lower: Floats
    upper: Floats
    steep: Ints
    family: Ints  # The family, size, weight and power are as in `Utility`.
    size: Floats
    weight: Floats
    power: Floats
    private: Sparse  # The terms that each is alone in.
    terms: Terms


class Pull(NamedTuple):
    """The term ½·stiffness·(q − centre)², which gives a variable with no curvature one best response."""

    stiffness: Floats
    centre: Floats


@inline
def _inside(v: Variables, k: int, q: float) -> float:
    """Clip q to variable k's bounds, stopping just short of a steep bound."""
    low = v.lower[k]
    high = v.upper[k]
    if v.steep[k] & STEEP_LOW:
        low += max(_NEAREST, EPSILON * abs(low))
    if v.steep[k] & STEEP_HIGH:
        high -= max(_NEAREST, EPSILON * abs(high))
    return min(max(q, low), high)


@leaf
def _slope(v: Variables, k: int, q: float) -> tuple[float, float]:
    """Return the slope g and the curvature h of variable k's φ at q."""
    g = 0.0
    h = 0.0
    if v.family[k]:
        w = v.weight[k]
        s = max(q, _NEAREST)
        if v.family[k] == ENTROPY:
            g = w * math.log(s / v.size[k])
            h = w / s
        elif v.family[k] == LOGIT:
            rest = max(v.size[k] - q, _NEAREST)
            g = w * math.log(s / rest)
            h = w / s + w / rest
        else:
            g = -w * min((s / v.size[k]) ** v.power[k], _ENDLESS)
            h = g * v.power[k] / s
    for e in range(v.private.ptr[k], v.private.ptr[k + 1]):
        c = v.private.value[e]
        term_g, term_h = slopes(v.terms, v.private.idx[e], c * q)
        g = g + c * term_g
        h = h + c * c * term_h
    return g, h


@inline
def _x_log(x: float, size: float) -> float:
    return x * math.log(x / size) if x > 0.0 else 0.0


@leaf
def _value(v: Variables, k: int, q: float) -> float:
    """Return variable k's φ at q."""
    f = 0.0
    size = v.size[k]
    if v.family[k] == ENTROPY:
        f = v.weight[k] * (_x_log(q, size) - q)
    elif v.family[k] == LOGIT:
        f = v.weight[k] * (_x_log(q, size) + _x_log(size - q, size))
    elif v.family[k] == POWER:
        p = v.power[k] + 1.0
        logarithm = np.log(q / size)
        f = -v.weight[k] * size * (math.expm1(p * logarithm) / p if p else logarithm)
    for e in range(v.private.ptr[k], v.private.ptr[k + 1]):
        f += continued(v.terms, np.int64(v.private.idx[e]), v.private.value[e] * q, np.int64(1))[0]
    return f


@inline
def respond(
    v: Variables, k: int, cost: float, stiffness: float, centre: float, start: float
) -> tuple[float, float]:
    """Return the q that minimises φ(q) + cost·q plus the pull, and its give, −dq/d(cost).

    If there is no minimum, q is infinite.
    """
    if stiffness or not v.family[k] or v.private.ptr[k] != v.private.ptr[k + 1]:
        return _search(v, k, cost, stiffness, centre, start)
    w = v.weight[k]
    size = v.size[k]
    if v.family[k] == ENTROPY:
        q = size * math.exp(min(-cost / w, 200.0))
        give = q / w
    elif v.family[k] == LOGIT:
        q = size / (1.0 + math.exp(cost / w))
        give = q * (size - q) / (size * w)
    else:
        q = size * (cost / w) ** (1.0 / v.power[k]) if cost > 0.0 else np.inf
        give = -q / (v.power[k] * cost)
    inside = _inside(v, k, q)
    return inside, give if inside == q else 0.0


@leaf
def _search(
    v: Variables, k: int, cost: float, stiffness: float, centre: float, start: float
) -> tuple[float, float]:
    """Find a best response that has no closed form, by Newton's method in a bracket.

    Near a steep bound the step is taken in the logarithm of the distance, which is exact for entropy.
    """
    q = _inside(v, k, start)
    below = -np.inf
    above = np.inf
    for _ in range(_ITERATIONS):
        derivative, h = _slope(v, k, q)
        g = derivative + cost + stiffness * (q - centre)
        h = h + stiffness
        if abs(g) <= 4 * EPSILON * (abs(derivative) + abs(cost)):
            break
        if g > 0.0:
            above = q
        else:
            below = q
        up = v.upper[k] - q
        down = q - v.lower[k]
        # The signed distance from the nearest steep bound, if there is one.
        reach = down if v.steep[k] & STEEP_LOW else np.inf
        if v.steep[k] & STEEP_HIGH and up < reach:
            reach = -up
        step = -g / h
        if reach < np.inf:
            pole = v.lower[k] if reach > 0.0 else v.upper[k]
            trial = pole + reach * math.exp(min(step / reach, 20.0))
        else:
            reach = abs(q)
            far = math.copysign(max(1e3 * reach, 1.0), step)
            trial = q + (step if abs(step) < _ENDLESS else far)
        inside = _inside(v, k, trial)
        if inside == q:
            return q, 1.0 / h if trial == q else 0.0
        if abs(inside) > _ENDLESS:
            return math.copysign(np.inf, inside), 0.0
        if abs(step) <= _SETTLED * abs(reach) and inside == trial:
            return trial, 1.0 / h
        q = inside if below < inside < above else 0.5 * (below + above)
        if not below < q < above:
            break
    return q, 1.0 / h


@kernel
def inside(v: Variables, q: Floats) -> Floats:
    """Clip each variable to its bounds, stopping just short of a steep bound."""
    out = np.empty(len(q))
    for k in range(len(q)):
        out[k] = _inside(v, k, q[k])
    return out


@kernel
def derivatives(v: Variables, q: Floats) -> tuple[Floats, Floats]:
    """Return the slope and the curvature of each variable's φ."""
    g = np.empty(len(q))
    h = np.empty(len(q))
    for k in range(len(q)):
        g[k], h[k] = _slope(v, k, q[k])
    return g, h


@kernel
def values(v: Variables, q: Floats) -> Floats:
    """Return each variable's φ."""
    f = np.empty(len(q))
    for k in range(len(q)):
        f[k] = _value(v, k, q[k])
    return f


@kernel
def along(v: Variables, q: Floats, d: Floats, step: float) -> tuple[float, float]:
    """Return the slope and the curvature of Σ φ(q + step·d) as a function of the step."""
    slope = 0.0
    curvature = 0.0
    for k in range(len(q)):
        if d[k]:
            g, h = _slope(v, k, _inside(v, k, q[k] + step * d[k]))
            slope = slope + g * d[k]
            curvature = curvature + h * d[k] * d[k]
    return slope, curvature


@kernel
def gains(
    v: Variables, q: Floats, now: Floats, cost: Floats, ceiling: Floats, far: float
) -> tuple[float, float, bool]:
    """Return what the best responses to these costs would gain over q, Σ |their change|, and whether all exist.

    `now` has φ at q. No variable can pass its `ceiling`. One that has no best response is taken to go `far`.
    """
    gain = 0.0
    change = 0.0
    bounded = True
    for k in range(len(q)):
        best = min(respond(v, k, cost[k], 0.0, 0.0, q[k])[0], max(ceiling[k], q[k]))
        if abs(best) == np.inf:
            best = q[k] + math.copysign(far, best)
            bounded = False
        if best != q[k]:
            gain += max(now[k] - _value(v, k, best) + cost[k] * (q[k] - best), 0.0)
            change += abs(best - q[k])
    return gain, change, bounded
