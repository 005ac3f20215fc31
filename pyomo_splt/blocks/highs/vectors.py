"""Compiled passes over a HiGHS block's variables. Results by segment list the up ones first."""

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, Sparse
from pyomo_splt.core.jit import kernel


@kernel
def room_of(x: Floats, lower: Floats, upper: Floats) -> Floats:
    room = np.empty(2 * len(x))
    for v in range(len(x)):
        room[v], room[len(x) + v] = max(upper[v] - x[v], 0.0), max(x[v] - lower[v], 0.0)
    return room


@kernel
def tangent_of(totals: Sparse, cost: Floats, prices: Floats, with_cost: bool) -> Floats:
    slope = np.empty(2 * len(cost))
    for v in range(len(cost)):
        total = cost[v] if with_cost else 0.0
        for e in range(totals.ptr[v], totals.ptr[v + 1]):
            total += totals.value[e] * prices[totals.idx[e]]
        slope[v], slope[len(cost) + v] = total, -total
    return slope


@kernel
def moved(x: Floats, d: Floats, lower: Floats, upper: Floats) -> Floats:
    """x + d, with what rounding leaves beside a bound put on it."""
    new = x.copy()
    for v in range(len(x)):
        if d[v] != 0.0:
            bound = upper[v] if d[v] > 0.0 else lower[v]
            new[v] = bound if (bound - (x[v] + d[v])) / d[v] <= 1e-13 else x[v] + d[v]
    return new


@kernel
def closable(
    reduced: Floats, noise: Floats, room: Floats, x: Floats, far: Floats
) -> tuple[float, bool]:
    """Σ (downhill slope × room), with `far` in place of endless room; and whether none was.

    A slope within rounding of zero is charged only for the size of its variable.
    """
    n = len(x)
    gap = 0.0
    bounded = True
    for s in range(2 * n):
        if reduced[s] < 0.0 and room[s] > 0.0:
            if -reduced[s] <= noise[s]:
                gap -= reduced[s] * min(room[s], abs(x[s % n]))
            elif room[s] < np.inf:
                gap -= reduced[s] * room[s]
            else:
                gap = gap - reduced[s] * far[s % n]
                bounded = False
    return gap, bounded


@kernel
def survey_step(
    x: Floats, d: Floats, lower: Floats, upper: Floats, unit: Floats, basic: Ints
) -> tuple[Floats, Ints]:
    """Each variable's distance from its bounds, and whether it is off them or has just moved.

    Among those at a bound, the basic ones count as the looser.
    """
    looseness = np.empty(len(x))
    free = np.empty(len(x), np.bool_)
    for v in range(len(x)):
        distance = min(x[v] - lower[v], upper[v] - x[v])
        free[v] = distance > 0.0 or d[v] != 0.0
        looseness[v] = max(distance / unit[v], 1e-300 if basic[v] else 0.0)
    return looseness, free
