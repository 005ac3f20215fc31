"""The functions of one argument that a tree may hold, with all that the reductions need to know of each."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats
from pyomo_splt.plugin.reading.expressions import Node


class Curvature(NamedTuple):
    """What is proved of a function, and its range."""

    convex: bool
    concave: bool
    low: float
    high: float

    def times(self, c: float) -> "Curvature":
        if c > 0:
            return Curvature(self.convex, self.concave, c * self.low, c * self.high)
        return Curvature(self.concave, self.convex, c * self.high, c * self.low)

    def inside(self, convex: bool, rising: bool | None, low: float, high: float) -> "Curvature":
        """An outer function that is convex or else concave; `rising` is None if it is not monotone."""
        holds = self.convex if rising == convex else self.concave
        holds = (self.convex and self.concave) or (rising is not None and holds)
        return Curvature(holds and convex, holds and not convex, low, high)


UNKNOWN = Curvature(False, False, -math.inf, math.inf)


class Function(NamedTuple):
    """A node is (name, u), or (name, u, p) with a constant p. The callables take p last."""

    operation: int  # On the engine's tape.
    # f and f′ at u, by a library: `math` is quick on one number, and NumPy knows arrays and limits.
    tangent: Callable[..., tuple[Any, Any]]
    bend: Callable[..., Floats]  # f″.
    compose: Callable[..., Curvature]  # From that of u.
    is_limited: Callable[..., bool]  # Whether it is undefined for some u ≤ 0.


def power(u: Curvature, p: float) -> Curvature:
    """u^p, on the part of u's range where it is defined."""
    if p.is_integer() and u.high <= 0 and u.low < 0:
        return power(u.times(-1), p).times(-1 if p % 2 else 1)
    ends = max(u.low, 0.0) + 0.0, max(u.high, -u.low if p % 2 == 0 else 0.0)
    with np.errstate(all="ignore"):
        low, high = sorted(np.array(ends) ** p)
    if p.is_integer() and u.low < 0:
        return u.inside(True, None, 0.0, high) if p > 0 and p % 2 == 0 else UNKNOWN
    return u.inside(not 0 < p < 1, p > 0, low, high)


FUNCTIONS = {
    "pow": Function(
        T.RAISE,
        lambda library, u, p: (library.pow(u, p), p * library.pow(u, p - 1)),
        lambda u, p: p * (p - 1) * u ** (p - 2),
        power,
        lambda p: p < 0 or not p.is_integer(),
    ),
    "exp": Function(
        T.EXP,
        lambda library, u: (library.exp(u),) * 2,
        np.exp,
        lambda u: u.inside(True, True, *np.exp([u.low, u.high])),
        lambda: False,
    ),
    "log": Function(
        T.LOG,
        lambda library, u: (library.log(u), 1 / u),
        lambda u: -(u**-2.0),
        lambda u: u.inside(False, True, *np.log(np.maximum([u.low, u.high], 0.0))),
        lambda: True,
    ),
}


def tangent(node: Node, u: float) -> tuple[float, float]:
    """The value and the slope of the node's function. Outside its domain they are limits, or NaN."""
    function = FUNCTIONS[node[0]].tangent
    try:
        return function(math, u, *node[2:])
    except (ArithmeticError, ValueError):
        with np.errstate(all="ignore"):
            value, slope = function(np, np.float64(u), *node[2:])
        return float(value), float(slope)


def composed(node: Node, u: Curvature) -> Curvature:
    with np.errstate(all="ignore"):
        return FUNCTIONS[node[0]].compose(u, *node[2:])
