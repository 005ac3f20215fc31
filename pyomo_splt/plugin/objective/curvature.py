"""Proofs of convexity by the composition rules, with interval arithmetic for the signs."""

import math
from collections.abc import Callable

from pyomo_splt.plugin.objective.shapes import as_powers, entropy_argument, is_square_of_leaf
from pyomo_splt.plugin.objective.unary import UNKNOWN, Curvature, composed, linear
from pyomo_splt.plugin.reading.nodes import (
    Exp,
    Leaf,
    Log,
    Power,
    Product,
    Resolved,
    Sum,
    form_numbers,
)

Reach = Callable[[int], tuple[float, float]]  # Gives a form's interval, from the form's number.


def curvature(node: Resolved, reach: Reach) -> Curvature:
    """Return what the rules prove of a tree, while each form stays within its reach."""
    if isinstance(node, Leaf):
        low, high = reach(node.form)
        return linear(low + node.shift, high + node.shift).times(node.scale)
    if isinstance(node, Sum):
        parts = [curvature(child, reach).times(c) for c, child in node.parts]
        convex, concave, lows, highs = zip(*parts, strict=True)
        low = node.constant + sum(lows)
        high = node.constant + sum(highs)
        return Curvature(all(convex), all(concave), low, high)
    if isinstance(node, Product):
        if entropy := entropy_argument(node):
            return Curvature(True, False, -1 / math.e, math.inf).times(entropy.factor)
        return _perspective(node, reach)

    found = composed(node, curvature(node.argument, reach))
    # The composition rules miss three convex functions: log-sum-exp, |u|^p and the Euclidean norm.
    if exponents := log_sum_exp_parts(node):
        return found._replace(convex=all(curvature(u, reach).convex for _, u in exponents))
    if isinstance(node, Power):
        if is_power_of_abs(node) and is_square_of_leaf(node.argument):
            return found._replace(convex=True, concave=False)
        if _is_power_of_norm(node):
            return found._replace(convex=True)
    return found


def _positive_parts(node: Resolved) -> list[tuple[float, Resolved]]:
    """Return the parts of a sum with positive weights and no negative constant, and none for other nodes."""
    if isinstance(node, Sum) and node.constant >= 0 and all(c > 0 for c, _ in node.parts):
        return list(node.parts)
    return []


def log_sum_exp_parts(node: Resolved) -> list[tuple[float, Resolved]]:
    """Return the pairs (c, u) of log(k + Σ c·exp(u)) with c > 0 and k ≥ 0, and none for other nodes."""
    if not isinstance(node, Log):
        return []
    parts = _positive_parts(node.argument)
    exponents = [(c, part.argument) for c, part in parts if isinstance(part, Exp)]
    return exponents if len(exponents) == len(parts) else []


def is_power_of_abs(node: Power[Resolved]) -> bool:
    """Tell whether the power is (u²)^q with q > ½."""
    base = node.argument
    return bool(isinstance(base, Power) and base.exponent == 2 and node.exponent > 0.5)


def _is_power_of_norm(node: Power[Resolved]) -> bool:
    """Tell whether the power is (k + Σ c·leaf²)^q with ½ ≤ q < 1."""
    parts = _positive_parts(node.argument)
    if not parts or not 0.5 <= node.exponent < 1:
        return False
    return all(is_square_of_leaf(part) for _, part in parts)


def _perspective(node: Product[Resolved], reach: Reach) -> Curvature:
    """Recognise u^p·v^q with q < 0 and p + q ≥ 1, which is convex where u ≥ 0 and v > 0.

    The delay of a link whose capacity varies has this form.
    """
    factors = []  # Each factor's exponent, its coefficient, and the least value of its base.
    for side in (node.left, node.right):
        forms = form_numbers(side)
        if len(forms) > 1:
            return UNKNOWN
        powers = as_powers(side)
        if powers is None or len(powers) != 1:
            return UNKNOWN
        (scale, shift, exponent), coefficient = next(iter(powers.items()))
        base = Leaf(forms.pop(), scale, shift)
        factors.append((exponent, coefficient, curvature(base, reach).low))
    denominator, numerator = sorted(factors)
    q, v_coefficient, least_v = denominator
    p, u_coefficient, least_u = numerator
    if q < 0 and p + q >= 1 and least_v > 0 and (least_u >= 0 or p % 2 == 0):
        return Curvature(True, False, 0.0, math.inf).times(v_coefficient * u_coefficient)
    return UNKNOWN
