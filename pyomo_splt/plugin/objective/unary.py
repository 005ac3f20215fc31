"""The functions of one argument that a tree may hold, with all that the reductions need to know of each."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats
from pyomo_splt.plugin.reading.nodes import Child, Exp, Log, Power, Unary


class Curvature(NamedTuple):
    """Holds what is proved of a function's curvature, and its range. A linear one is convex and concave."""

    convex: bool
    concave: bool
    low: float
    high: float

    def times(self, c: float) -> "Curvature":
        """Return what is proved of c times the function."""
        if c > 0:
            return Curvature(self.convex, self.concave, c * self.low, c * self.high)
        return Curvature(self.concave, self.convex, c * self.high, c * self.low)

    def inside(self, convex: bool, rising: bool | None, low: float, high: float) -> "Curvature":
        """Return what is proved of g(this function), whose range is [low, high].

        g is convex or else concave, and `rising` is None if g is not monotone.
        """
        if self.convex and self.concave:
            keeps_curvature = True
        elif rising is None:
            keeps_curvature = False
        elif rising == convex:
            keeps_curvature = self.convex
        else:
            keeps_curvature = self.concave
        return Curvature(keeps_curvature and convex, keeps_curvature and not convex, low, high)


UNKNOWN = Curvature(False, False, -math.inf, math.inf)


def linear(low: float, high: float) -> Curvature:
    """Return the curvature of a linear function that has this range."""
    return Curvature(True, True, low, high)


def power(u: Curvature, p: float) -> Curvature:
    """Return what is proved of u^p, on the part of u's range where the power is defined."""
    is_even = p % 2 == 0
    if p.is_integer() and u.high <= 0 and u.low < 0:
        return power(u.times(-1), p).times(1 if is_even else -1)
    least_base = max(u.low, 0.0) + 0.0  # Adding zero turns −0 into 0.
    greatest_base = max(u.high, -u.low if is_even else 0.0)
    with np.errstate(all="ignore"):
        low, high = sorted(np.array((least_base, greatest_base)) ** p)
    if p.is_integer() and u.low < 0:  # u takes both signs.
        if p > 0 and is_even:
            return u.inside(convex=True, rising=None, low=0.0, high=high)
        return UNKNOWN
    return u.inside(convex=not 0 < p < 1, rising=p > 0, low=low, high=high)


def _exponential(u: Curvature) -> Curvature:
    low, high = np.exp([u.low, u.high])
    return u.inside(convex=True, rising=True, low=low, high=high)


def _logarithm(u: Curvature) -> Curvature:
    low, high = np.log(np.maximum([u.low, u.high], 0.0))
    return u.inside(convex=False, rising=True, low=low, high=high)


class Function(NamedTuple):
    """Describes a function f(u). Each callable takes the node's `constants`, such as an exponent, last."""

    operation: int  # The code of f on the engine's tape.
    # Gives f and f′ from a library and u: `math` is quick on one number, and NumPy knows arrays and limits.
    tangent: Callable[..., tuple]
    bend: Callable[..., Floats]  # Gives f″ at u.
    compose: Callable[..., Curvature]  # Gives the curvature of f(u) from that of u.
    is_limited: Callable[..., bool]  # Tells whether f is undefined for some u ≤ 0.


# By the `name` of the node's class.
FUNCTIONS = {
    Power.name: Function(
        operation=T.RAISE,
        tangent=lambda library, u, p: (library.pow(u, p), p * library.pow(u, p - 1)),
        bend=lambda u, p: p * (p - 1) * u ** (p - 2),
        compose=power,
        is_limited=lambda p: p < 0 or not p.is_integer(),
    ),
    Exp.name: Function(
        operation=T.EXP,
        tangent=lambda library, u: (library.exp(u),) * 2,
        bend=np.exp,
        compose=_exponential,
        is_limited=lambda: False,
    ),
    Log.name: Function(
        operation=T.LOG,
        tangent=lambda library, u: (library.log(u), 1 / u),
        bend=lambda u: -(u**-2.0),
        compose=_logarithm,
        is_limited=lambda: True,
    ),
}


def tangent(node: Unary[Child], u: float) -> tuple[float, float]:
    """Return the value and the slope of the node's function at u. Outside its domain they are limits, or NaN."""
    function = FUNCTIONS[node.name].tangent
    try:
        return function(math, u, *node.constants)
    except (ArithmeticError, ValueError):
        with np.errstate(all="ignore"):
            value, slope = function(np, np.float64(u), *node.constants)
        return float(value), float(slope)


def composed(node: Unary[Child], u: Curvature) -> Curvature:
    """Return what is proved of the node's function, given what is proved of its argument."""
    with np.errstate(all="ignore"):
        return FUNCTIONS[node.name].compose(u, *node.constants)
