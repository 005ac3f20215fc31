"""The figures that slopes.py finds for one tree, found as arrays for a family's template as it was typed."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.plugin.reading.templates import Numbers, Raised, Template, Variable

# A figure that all members share is an array without dimensions.
_ZERO = np.array(0.0)
_ONE = np.array(1.0)


class MemberFigures(NamedTuple):
    """Holds, for each member, the figures that `slopes.Figures` describes, and the slope in x."""

    value: Floats
    size: Floats
    spread: Floats
    bend: Floats
    slope: Floats


def members(template: Template, weights: Floats, x: Floats, scale: Floats) -> MemberFigures:
    """Return the figures of weight × template, where each member's variable has this value and scale."""
    with np.errstate(all="ignore"):
        typed = _figures(template, MemberFigures(x, np.abs(x), scale, _ZERO, _ONE))
        magnitude = np.abs(weights)
        return MemberFigures(
            value=weights * typed.value,
            size=magnitude * typed.size,
            spread=magnitude * typed.spread,
            bend=magnitude * typed.bend,
            slope=weights * typed.slope,
        )


def _figures(template: Template, x: MemberFigures) -> MemberFigures:
    """Return the figures of a template, given those of its variable."""
    if isinstance(template, Variable):
        return x
    if isinstance(template, Numbers):
        return MemberFigures(template.values, np.abs(template.values), _ZERO, _ZERO, _ZERO)
    if isinstance(template, Raised):
        return _power(_figures(template.base, x), template.exponent)
    first, *others = (_figures(operand, x) for operand in template.operands)
    if template.operator == "neg":
        return first._replace(value=-first.value, slope=-first.slope)
    if template.operator == "log":
        return _logarithm(first)
    if template.operator == "div":
        return _product(first, _power(others[0], -1.0))
    if template.operator == "sum":
        return reduce(_sum, others, first)
    return reduce(_product, others, first)


def _times(a: Floats, b: Floats) -> Floats:
    """Multiply, with 0·∞ taken as 0."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _sum(a: MemberFigures, b: MemberFigures) -> MemberFigures:
    return MemberFigures(*(left + right for left, right in zip(a, b, strict=True)))


def _product(a: MemberFigures, b: MemberFigures) -> MemberFigures:
    left = np.abs(a.value)
    right = np.abs(b.value)
    return MemberFigures(
        value=_times(a.value, b.value),
        size=_times(left, b.size) + _times(right, a.size),
        spread=_times(left, b.spread) + _times(right, a.spread),
        bend=_times(left, b.bend) + _times(right, a.bend) + 2 * _times(a.spread, b.spread),
        slope=_times(a.value, b.slope) + _times(b.value, a.slope),
    )


def _power(inner: MemberFigures, p: float) -> MemberFigures:
    u = inner.value
    return _composed(inner, u**p, p * u ** (p - 1), p * (p - 1) * u ** (p - 2), steep=p < 2)


def _logarithm(inner: MemberFigures) -> MemberFigures:
    u = inner.value
    return _composed(inner, np.log(u), 1 / u, -1 / u / u, steep=True)


def _composed(
    inner: MemberFigures, value: Floats, slope: Floats, curvature: Floats, steep: bool
) -> MemberFigures:
    """Apply the chain rule for an outer function that has this value, slope and curvature at `inner`.

    The derivatives of a function that is `steep` near zero hold only for moves smaller than its argument.
    """
    size = inner.size
    spread = inner.spread
    if steep:
        size = np.minimum(size, 1e16 * np.abs(inner.value))
        spread = np.minimum(spread, np.abs(inner.value))
    return MemberFigures(
        value=value,
        size=np.abs(value) + _times(np.abs(slope), size),
        spread=_times(np.abs(slope), spread),
        bend=_times(np.abs(slope), inner.bend) + _times(np.abs(curvature), spread * spread),
        slope=_times(slope, inner.slope),
    )
