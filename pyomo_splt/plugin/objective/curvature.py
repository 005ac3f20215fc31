"""Proofs of convexity by the composition rules, with interval arithmetic for the signs."""

import math
from collections.abc import Callable

from pyomo_splt.plugin.objective.shapes import as_powers, entropy_argument
from pyomo_splt.plugin.objective.unary import UNKNOWN, Curvature, composed
from pyomo_splt.plugin.reading.expressions import Node, leaves

Reach = Callable[[int], tuple[float, float]]  # A form's interval.


def positive_sum_of(node: Node, kind: str) -> list[Node] | None:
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
            return UNKNOWN
        (((a, b, p), c),) = powers.items()
        factors.append((p, c, curvature(("t", forms.pop(), a, b), reach).low))
    (q, c, least), (p, k, low) = sorted(factors)
    holds = q < 0 and p + q >= 1 and least > 0 and (low >= 0 or p % 2 == 0)
    return Curvature(True, False, 0.0, math.inf).times(c * k) if holds else UNKNOWN


def curvature(node: Node, reach: Reach) -> Curvature:
    if node[0] == "t":
        low, high = reach(node[1])
        return Curvature(True, True, low + node[3], high + node[3]).times(node[2])
    if node[0] == "sum":
        parts = [curvature(child, reach).times(c) for c, child in node[2]]
        convex, concave, lows, highs = zip(*parts, strict=True)
        return Curvature(all(convex), all(concave), node[1] + sum(lows), node[1] + sum(highs))
    if node[0] == "mul":
        if entropy := entropy_argument(node):
            return Curvature(True, False, -1 / math.e, math.inf).times(entropy[0])
        return _perspective(node, reach)
    found = composed(node, curvature(node[1], reach))
    if node[0] == "log" and (terms := positive_sum_of(node[1], "exp")):  # log-sum-exp.
        return found._replace(convex=all(curvature(term[1], reach).convex for term in terms))
    if is_power_of_abs(node) and node[1][1][0] == "t":
        return found._replace(convex=True, concave=False)
    squares = node[0] == "pow" and positive_sum_of(node[1], "pow")  # A power of the Euclidean norm.
    if squares and 0.5 <= node[2] < 1 and all(s[2] == 2 and s[1][0] == "t" for s in squares):
        return found._replace(convex=True)
    return found
