"""Compiled passes over a HiGHS block's variables. Results by segment list the up ones first."""

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats, Ints, Sparse
from pyomo_splt.core.jit import kernel


@kernel
def room_of(x: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return how far each variable can go up, and then how far each can go down."""
    room = np.empty(2 * len(x))
    for v in range(len(x)):
        room[v] = max(upper[v] - x[v], 0.0)
        room[len(x) + v] = max(x[v] - lower[v], 0.0)
    return room


@kernel
def tangent_of(totals: Sparse, cost: Floats, prices: Floats, with_cost: bool) -> Floats:
    """Return each segment's slope at these prices of the terms."""
    slope = np.empty(2 * len(cost))
    for v in range(len(cost)):
        total = cost[v] if with_cost else 0.0
        for e in range(totals.ptr[v], totals.ptr[v + 1]):
            total += totals.value[e] * prices[totals.idx[e]]
        slope[v] = total
        slope[len(cost) + v] = -total
    return slope


@kernel
def moved(x: Floats, d: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return x + d. A variable that ends within rounding of a bound goes to the bound."""
    new = x.copy()
    for v in range(len(x)):
        if d[v] != 0.0:
            bound = upper[v] if d[v] > 0.0 else lower[v]
            new[v] = x[v] + d[v]
            if (bound - new[v]) / d[v] <= 1e-13:
                new[v] = bound
    return new


@kernel
def closable(
    reduced: Floats, noise: Floats, room: Floats, x: Floats, far: Floats
) -> tuple[float, bool]:
    """Return the gap Σ (downhill slope × room), and whether that gap is a true bound.

    The gap is no bound if a downhill segment has endless room. `far` then stands in for the
    room. A slope within rounding of zero is charged only for the size of its variable.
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
                gap -= reduced[s] * far[s % n]
                bounded = False
    return gap, bounded


@kernel
def survey_step(
    x: Floats, d: Floats, lower: Floats, upper: Floats, unit: Floats, basic: Ints
) -> tuple[Floats, Flags]:
    """Return each variable's looseness, and whether it is off its bounds or has just moved.

    Looseness is the distance from the nearer bound. At a bound, a basic variable counts as the
    looser.
    """
    looseness = np.empty(len(x))
    free = np.empty(len(x), np.bool_)
    for v in range(len(x)):
        distance = min(x[v] - lower[v], upper[v] - x[v])
        free[v] = distance > 0.0 or d[v] != 0.0
        looseness[v] = max(distance / unit[v], 1e-300 if basic[v] else 0.0)
    return looseness, free
