"""The sweep's Newton system: a convex quadratic over a box, by projected conjugate gradients.

    minimise  slope·z + ½ Σ_j (Ez)_j²    subject to  low ≤ z ≤ high

Column k of E is effect k with each weight scaled by √f″. The Hessian is never formed.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse
from pyomo_splt.core.jit import inline, kernel, leaf

_RELEASE_EVERY = 25  # Iterations between looks at the variables held at a bound.


class Quadratic(NamedTuple):
    effect: Sparse
    rows: int
    slope: Floats
    diagonal: Floats
    low: Floats
    high: Floats


@kernel
def scaled_effects(effect: Sparse, curvature: Floats) -> tuple[Ints, Ints, Floats, int, Floats]:
    """E without the terms that are straight, its number of rows, and the Hessian's diagonal."""
    row, root = np.full(len(curvature), -1, np.int32), np.sqrt(curvature)
    ptr, idx, value = np.zeros_like(effect.ptr), np.empty_like(effect.idx), effect.value.copy()
    diagonal = np.zeros(len(ptr) - 1)
    rows = count = 0
    for k in range(len(diagonal)):
        for e in range(effect.ptr[k], effect.ptr[k + 1]):
            j = effect.idx[e]
            if curvature[j] > 0.0:
                if row[j] < 0:
                    row[j] = rows
                    rows += 1
                idx[count], value[count] = row[j], effect.value[e] * root[j]
                diagonal[k] += value[count] * value[count]
                count += 1
        ptr[k + 1] = count
    return ptr, idx[:count], value[:count], rows, diagonal


@inline
def _dot(effect: Sparse, k: int, u: Floats) -> float:
    total = 0.0
    for e in range(effect.ptr[k], effect.ptr[k + 1]):
        total += effect.value[e] * u[effect.idx[e]]
    return total


@inline
def _add(effect: Sparse, k: int, amount: float, u: Floats) -> None:
    for e in range(effect.ptr[k], effect.ptr[k + 1]):
        u[effect.idx[e]] += amount * effect.value[e]


@leaf
def _release(qp: Quadratic, z: Floats, u: Floats, free: Ints) -> tuple[int, float]:
    """List the variables that can move downhill or are inside; also sum slope × room."""
    count, left = 0, 0.0
    for k in range(len(z)):
        if qp.low[k] < qp.high[k] and qp.diagonal[k] > 0.0:
            slope = qp.slope[k] + _dot(qp.effect, k, u)
            room = z[k] - qp.low[k] if slope > 0.0 else qp.high[k] - z[k]
            left += abs(slope) * room
            if room > 0.0:
                free[count] = k
                count += 1
    return count, left


@leaf
def _project(
    qp: Quadratic, free: Ints, z: Floats, p: Floats, r: Floats, v: Floats, w: Floats, step: float
) -> bool:
    """Whether the step, clipped to the box, lowers the quadratic. Leaves its image in w."""
    for j in range(len(v)):
        w[j] = step * v[j]
    gain = 0.0
    for k in free:
        full = step * p[k]
        clipped = min(max(full, qp.low[k] - z[k]), qp.high[k] - z[k])
        gain += r[k] * clipped
        if clipped != full:
            _add(qp.effect, k, clipped - full, w)
    bend = 0.0
    for j in range(len(w)):
        bend += w[j] * w[j]
    return gain > 0.5 * bend


@kernel
def minimise(qp: Quadratic, z: Floats, goal: float, iterations: int) -> int:
    """Improve z until Σ |slope| × room ≤ goal. Returns the iterations used."""
    u, v, w = np.zeros(qp.rows), np.zeros(qp.rows), np.zeros(qp.rows)
    p, r = np.zeros(len(z)), np.zeros(len(z))
    free = np.empty(len(z), INDEX)
    for k in range(len(z)):
        if z[k] != 0.0:
            _add(qp.effect, k, z[k], u)
    count, previous, left = 0, np.inf, np.inf
    for iteration in range(iterations):
        released = iteration % _RELEASE_EVERY == 0 or left <= goal
        if released:
            count, left = _release(qp, z, u, free)
            if left <= goal:
                return iteration
        norm = overlap = left = 0.0
        for k in free[:count]:
            fresh = -qp.slope[k] - _dot(qp.effect, k, u)
            norm += fresh * fresh / qp.diagonal[k]
            overlap += fresh * r[k] / qp.diagonal[k]
            left += fresh * (qp.high[k] - z[k] if fresh > 0.0 else qp.low[k] - z[k])
            r[k] = fresh
        beta, previous = max(0.0, (norm - overlap) / previous), norm  # Polak-Ribière.
        v[:] = 0.0
        gain, reach, bend = 0.0, np.inf, 0.0
        for k in free[:count]:
            p[k] = r[k] / qp.diagonal[k] + beta * p[k]
            room = qp.high[k] - z[k] if p[k] > 0.0 else z[k] - qp.low[k]
            if room <= 0.0:
                p[k] = 0.0
            if p[k] != 0.0:
                reach = min(reach, room / abs(p[k]))
                gain += r[k] * p[k]
                bend += 1e-14 * qp.diagonal[k] * p[k] * p[k]
                _add(qp.effect, k, p[k], v)
        if not gain > 0.0:
            if beta == 0.0 and released:
                return iteration + 1
            previous, left = np.inf, -np.inf
            continue
        for j in range(len(v)):
            bend += v[j] * v[j]
        step = gain / bend
        while not _project(qp, free[:count], z, p, r, v, w, step) and step > reach:
            step = max(0.3 * step, reach)
        for j in range(len(u)):
            u[j] += w[j]
        kept = 0
        for i in range(count):
            k = free[i]
            z[k] = min(max(z[k] + step * p[k], qp.low[k]), qp.high[k])
            if qp.low[k] < z[k] < qp.high[k]:
                free[kept] = k
                kept += 1
            else:
                p[k] = r[k] = 0.0
        count = kept
    return iterations
