"""What `slopes.py` finds for one tree, found on arrays for a family's template as it was typed."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats


class MemberFigures(NamedTuple):
    """The first four are those of `Figures`."""

    value: Any
    size: Any
    spread: Any
    bend: Any
    slope: Any  # In x.


def _times(a: Any, b: Any) -> Any:
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _sum(a: MemberFigures, b: MemberFigures) -> MemberFigures:
    return MemberFigures(*(left + right for left, right in zip(a, b, strict=True)))


def _product(a: MemberFigures, b: MemberFigures) -> MemberFigures:
    size, spread, bend = (
        _times(np.abs(a.value), b[i]) + _times(np.abs(b.value), a[i]) for i in (1, 2, 3)
    )
    slope = _times(a.value, b.slope) + _times(b.value, a.slope)
    return MemberFigures(
        _times(a.value, b.value), size, spread, bend + 2 * _times(a.spread, b.spread), slope
    )


def _outer(inner: MemberFigures, p: float | None) -> MemberFigures:
    """A power, or with no exponent the logarithm."""
    u, size, spread, bend, slope = inner
    if p is None:
        f = np.log(u)
        g = 1 / u
        h = -1 / u / u
    else:
        f = u**p
        g = p * u ** (p - 1)
        h = p * (p - 1) * u ** (p - 2)
    if p is None or p < 2:  # Steep near zero.
        size = np.minimum(size, 1e16 * np.abs(u))
        spread = np.minimum(spread, np.abs(u))
    bend = _times(np.abs(g), bend) + _times(np.abs(h), spread * spread)
    size = np.abs(f) + _times(np.abs(g), size)
    spread = _times(np.abs(g), spread)
    return MemberFigures(f, size, spread, bend, _times(g, slope))


def _forward(template: tuple[Any, ...], x: MemberFigures) -> MemberFigures:
    kind = template[0]
    if kind in ("x", "number"):
        return x if kind == "x" else MemberFigures(template[1], np.abs(template[1]), 0.0, 0.0, 0.0)
    first, *others = (_forward(part, x) for part in template[1:] if isinstance(part, tuple))
    if kind == "neg":
        return first._replace(value=-first.value, slope=-first.slope)
    if kind in ("pow", "log"):
        return _outer(first, template[2] if kind == "pow" else None)
    if kind == "div":
        return _product(first, _outer(others[0], -1.0))
    return reduce(_sum if kind == "sum" else _product, others, first)


def members(template: tuple[Any, ...], weights: Floats, x: Floats, scale: Floats) -> MemberFigures:
    with np.errstate(all="ignore"):
        typed = _forward(template, MemberFigures(x, np.abs(x), scale, 0.0, 1.0))
        sizes = (np.abs(weights) * figure for figure in typed[1:4])
        return MemberFigures(weights * typed.value, *sizes, weights * typed.slope)  # type: ignore[call-arg]
