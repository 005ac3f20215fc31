"""Interval arithmetic on a formula's tape, to find where a delay falls as the flow rises."""

from collections.abc import Sequence

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.traffic.data.formulas import Row

Interval = tuple[Floats, Floats]
_HALVINGS = 24
_CELLS = 8  # For each link, on average. Where more are in doubt, the worst are kept.
_LEAST_CELLS = 4096
_ROUNDING = 1e-11  # A smaller relative fall is none.


def _product(u: Interval, v: Interval) -> Interval:
    corners = np.array([np.where((a == 0) | (b == 0), 0.0, a * b) for a in u for b in v])
    return corners.min(axis=0), corners.max(axis=0)


def _scaled(u: Interval, a: Floats, b: Floats | float = 0.0) -> Interval:
    low, high = (np.where(a == 0, 0.0, a * end) + b for end in u)
    return np.minimum(low, high), np.maximum(low, high)


def _power(u: Interval, p: Floats) -> Interval:
    ends = (u[0] ** p, u[1] ** p)
    across = (u[0] < 0) & (u[1] >= 0)
    low = np.minimum(*ends)
    high = np.maximum(*ends)
    low = np.where(across & (p > 0), np.minimum(low, 0.0), np.where(across & (p < 0), -np.inf, low))
    return low, np.where(across & (p < 0), np.inf, high)


def _binary(operation: int, u: Interval, du: Interval, v: Interval, dv: Interval) -> list[Interval]:
    if operation == T.MULTIPLY:
        first = _product(du, v)
        second = _product(u, dv)
        return [_product(u, v), (first[0] + second[0], first[1] + second[1])]
    if operation == T.ADD:
        return [(u[0] + v[0], u[1] + v[1]), (du[0] + dv[0], du[1] + dv[1])]
    alone = [u[0] >= v[1], v[0] >= u[1]]
    low, high = (
        np.select(alone, [a, b], either(a, b))
        for a, b, either in zip(du, dv, (np.minimum, np.maximum), strict=True)
    )
    return [(np.maximum(u[0], v[0]), np.maximum(u[1], v[1])), (low, high)]


def enclose(rows: Sequence[Row], link: Ints, flow: Interval) -> list[Interval]:
    """Intervals that hold the time and its derivative, for these of the tape's links."""
    stack: list[list[Interval]] = []
    with np.errstate(all="ignore"):
        for operation, *operands in rows:
            a, b = (operand[link] for operand in operands)
            if operation == T.AFFINE:
                stack.append([_scaled(flow, a, a * b), (a, a)])
                continue
            u, du = stack.pop()
            if operation == T.TIMES:
                stack.append([_scaled(u, a, b), _scaled(du, a)])
            elif operation == T.RAISE:
                stack.append([_power(u, a), _product(_scaled(_power(u, a - 1), a), du)])
            elif operation == T.EXP:
                grown = np.exp(u[0]), np.exp(u[1])
                stack.append([grown, _product(grown, du)])
            elif operation == T.LOG:
                stack.append([(np.log(u[0]), np.log(u[1])), _product((1 / u[1], 1 / u[0]), du)])
            else:
                v, dv = stack.pop()
                stack.append(_binary(operation, u, du, v, dv))
    return stack[0]


def time_at(rows: Sequence[Row], link: Ints, flow: Floats) -> Floats:
    return enclose(rows, link, (flow, flow))[0][0]


def find_fall(rows: Sequence[Row], most: float) -> tuple[int, float, float] | None:
    """A link and two flows up to `most`, at the larger of which its time is less, or has no value.

    Ranges of flow are halved, on a logarithmic scale, until the derivative's interval clears them.
    """
    link: Ints = np.arange(len(rows[0].a))
    low: Floats = np.zeros(len(link))
    high = low + most
    kept = _CELLS * len(link)
    for _ in range(_HALVINGS):
        value, slope = enclose(rows, link, (low, high))
        doubted = ~((slope[0] >= 0) & (value[0] > -np.inf))
        link, low, high, steepest = (part[doubted] for part in (link, low, high, slope[0]))
        if not len(link):
            break
        before = time_at(rows, link, low)
        after = time_at(rows, link, high)
        with np.errstate(all="ignore"):
            fallen = ~(after >= before * (1 - _ROUNDING * np.sign(before)))
            drop = np.nan_to_num(-steepest * (high - low) / np.abs(before), nan=np.inf)
        if fallen.any():
            i = int(fallen.argmax())
            return int(link[i]), float(low[i]), float(high[i])
        worst = np.argsort(-drop)[: min(kept + _LEAST_CELLS, int((drop > _ROUNDING).sum()))]
        link = link[worst]
        low = low[worst]
        high = high[worst]
        middle = np.sqrt(np.maximum(low, 1e-4 * high) * high)
        link = np.tile(link, 2)
        low = np.append(low, middle)
        high = np.append(middle, high)
    return None
