"""Proofs of convexity by the composition rules, with interval arithmetic for the signs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_splt.plugin.objective.shapes import as_powers, entropy_argument
from pyomo_splt.plugin.reading.expressions import Node, leaves

Reach = Callable[[int], tuple[float, float]]  # A form's interval.


class Curvature(NamedTuple):
    convex: bool
    concave: bool
    low: float
    high: float

    def times(self, c: float) -> "Curvature":
        if c > 0:
            return Curvature(self.convex, self.concave, c * self.low, c * self.high)
        return Curvature(self.concave, self.convex, c * self.high, c * self.low)


_UNKNOWN = Curvature(False, False, -math.inf, math.inf)


def _compose(u: Curvature, convex: bool, rising: bool | None, low: float, high: float) -> Curvature:
    """An outer function that is convex or else concave; `rising` is None if it is not monotone."""
    holds = (u.convex and u.concave) or (
        rising is not None and (u.convex if rising == convex else u.concave)
    )
    return Curvature(holds and convex, holds and not convex, low, high)


def power(u: Curvature, p: float) -> Curvature:
    """u^p, on the part of u's range where it is defined."""
    if p.is_integer() and u.high <= 0 and u.low < 0:
        return power(u.times(-1), p).times(-1 if p % 2 else 1)
    with np.errstate(all="ignore"):
        low, high = sorted(
            np.array([max(u.low, 0.0) + 0.0, max(u.high, -u.low if p % 2 == 0 else 0.0)]) ** p
        )
    if p.is_integer() and u.low < 0:
        return _compose(u, True, None, 0.0, high) if p > 0 and p % 2 == 0 else _UNKNOWN
    return _compose(u, not 0 < p < 1, p > 0, low, high)


def _positive_sum_of(node: Node, kind: str) -> list[Node] | None:
    if node[0] == "sum" and node[1] >= 0 and all(c > 0 and part[0] == kind for c, part in node[2]):
        return [part for _, part in node[2]]
    return None


def is_power_of_abs(node: Node) -> bool:
    """Whether it is (u²)^q with q > ½."""
    return bool(node[0] == node[1][0] == "pow" and node[1][2] == 2 and node[2] > 0.5)


def _perspective(node: Node, reach: Reach) -> Curvature:
    """u^p / v^q is convex where u ≥ 0 and v > 0, if p ≥ q + 1: the delay of a link whose capacity varies."""
    factors = []
    for side in node[1:]:
        forms = {leaf[1] for leaf in leaves(side)}
        if len(forms) > 1 or len(powers := as_powers(side) or {}) != 1:
            return _UNKNOWN
        (((a, b, p), c),) = powers.items()
        factors.append((p, c, curvature(("t", forms.pop(), a, b), reach).low))
    (q, c, least), (p, k, low) = sorted(factors)
    holds = q < 0 and p + q >= 1 and least > 0 and (low >= 0 or p % 2 == 0)
    return Curvature(True, False, 0.0, math.inf).times(c * k) if holds else _UNKNOWN


def curvature(node: Node, reach: Reach) -> Curvature:
    if node[0] == "t":
        low, high = reach(node[1])
        return Curvature(True, True, low + node[3], high + node[3]).times(node[2])
    if node[0] == "sum":
        parts = [curvature(child, reach).times(c) for c, child in node[2]]
        convex, concave, lows, highs = zip(*parts, strict=True)
        return Curvature(all(convex), all(concave), node[1] + sum(lows), node[1] + sum(highs))
    if node[0] == "mul":
        entropy = entropy_argument(node)
        return (
            Curvature(True, False, -1 / math.e, math.inf).times(entropy[0])
            if entropy
            else _perspective(node, reach)
        )
    u = curvature(node[1], reach)
    with np.errstate(all="ignore"):
        if node[0] == "exp":
            return _compose(u, True, True, np.exp(u.low), np.exp(u.high))
        if node[0] == "log":
            result = _compose(u, False, True, np.log(max(u.low, 0.0)), np.log(max(u.high, 0.0)))
            terms = _positive_sum_of(node[1], "exp")  # log-sum-exp.
            holds = terms is not None and all(curvature(term[1], reach).convex for term in terms)
            return result._replace(convex=holds)
    if is_power_of_abs(node) and node[1][1][0] == "t":
        return power(u, node[2])._replace(convex=True, concave=False)
    squares = _positive_sum_of(node[1], "pow")  # A power of the Euclidean norm.
    if squares and 0.5 <= node[2] < 1 and all(s[2] == 2 and s[1][0] == "t" for s in squares):
        return power(u, node[2])._replace(convex=True)
    return power(u, node[2])
