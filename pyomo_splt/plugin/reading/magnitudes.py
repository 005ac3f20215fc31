"""Recognising a product that is a power of one magnitude, as q²·|q| is |q|³."""

from typing import NamedTuple

from pyomo.common.numeric_types import value
from pyomo.core import is_fixed
from pyomo.core.expr import numeric_expr as E
from pyomo.core.expr.compare import compare_expressions

from pyomo_splt.plugin.reading.nodes import PyomoExpression

_PRODUCTS = (E.ProductExpression, E.MonomialTermExpression)


class PowerOfMagnitude(NamedTuple):
    """Stands for |argument|^exponent, times some factors that hold no free variable."""

    constants: list[PyomoExpression]
    argument: PyomoExpression
    exponent: float


def as_power_of_magnitude(product: PyomoExpression) -> PowerOfMagnitude | None:
    """Return the product as c·|u|^p with p > 1, which has no kink; or None if it is not of that form.

    Its factors must be constants, powers of abs(u), and whole powers of u whose sum is even.
    """
    factors = _factors(product)
    if not any(isinstance(base, E.AbsExpression) for base, _ in factors):
        return None
    constants = []
    arguments = []
    exponent = 0.0
    signed_exponent = 0.0  # The part of `exponent` that comes from u itself, and so has its sign.
    for base, power in factors:
        if is_fixed(base):
            constants.append(base if power == 1 else E.PowExpression((base, power)))
            continue
        number = value(power, exception=False) if is_fixed(power) else None
        if number is None or not number > 0:
            return None
        exponent += number
        if isinstance(base, E.AbsExpression):
            arguments.append(base.args[0])
        elif float(number).is_integer():
            arguments.append(base)
            signed_exponent += number
        else:
            return None
    if exponent <= 1 or signed_exponent % 2:
        return None
    if not all(compare_expressions(arguments[0], other) for other in arguments[1:]):
        return None
    return PowerOfMagnitude(constants, arguments[0], exponent)


def _factors(product: PyomoExpression) -> list[tuple[PyomoExpression, PyomoExpression]]:
    """Return the factors of a nested product, each as a base and an exponent."""
    factors = []
    waiting = [product]
    while waiting:
        factor = waiting.pop()
        kind = factor.__class__
        if kind in _PRODUCTS:
            waiting += factor.args
        elif kind is E.DivisionExpression:
            numerator, denominator = factor.args
            waiting.append(numerator)
            factors.append((denominator, -1))
        elif kind is E.NegationExpression:
            waiting += [-1, factor.args[0]]
        elif kind is E.PowExpression:
            factors.append(factor.args)
        else:
            factors.append((factor, 1))
    return factors
