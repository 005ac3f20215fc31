"""The sweep's Newton system: a convex quadratic over a box, by projected conjugate gradients.

    minimise  slope·z + ½ Σ_j (Ez)_j²    subject to  low ≤ z ≤ high

Column k of E is effect k with each weight scaled by √f″. The Hessian is never formed.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse
from pyomo_splt.core.jit import inline, kernel, leaf
from pyomo_splt.core.moves import scramble

_RELEASE_EVERY = 25  # Iterations between looks at the variables held at a bound.
_AFRESH = 100.0  # If those released raise the residual so much, the old direction would drown them.


class BoxQuadratic(NamedTuple):
    effect: Sparse
    rows: int
    slope: Floats
    diagonal: Floats
    low: Floats
    high: Floats


class Folded(NamedTuple):
    """The effects, with one row for all the terms that they weigh alike, such as links in series."""

    effect: Sparse
    row: Ints  # Of each term; -1 if no effect touches it.
    rows: int

    @staticmethod
    def of(effect: Sparse, terms: int) -> "Folded":
        ptr, idx, value, row, rows = _fold(effect, terms)
        return Folded(Sparse(ptr, idx, value), row, rows)

    def quadratic(
        self, slope: Floats, curvature: Floats, low: Floats, high: Floats
    ) -> BoxQuadratic:
        root = np.sqrt(np.bincount(self.row + 1, curvature, self.rows + 1)[1:])
        ptr, idx, value, diagonal = _scale(self.effect, root)
        return BoxQuadratic(Sparse(ptr, idx, value), self.rows, slope, diagonal, low, high)


@kernel
def _fold(effect: Sparse, terms: int) -> tuple[Ints, Ints, Floats, Ints, int]:
    """Terms are compared by one random sum of their weights. A false match only blunts the step."""
    key = np.zeros(terms)
    for k in range(len(effect.ptr) - 1):
        _add(effect, k, math.sqrt(scramble(k) + 1.0), key)
    mask = 1
    while mask < 2 * terms:
        mask = 2 * mask + 1
    table = np.full(mask + 1, -1, np.int32)
    row = np.full(terms, -1, np.int32)
    leader = np.empty(terms, INDEX)
    leads = np.zeros(terms, INDEX)
    rows = 0
    for j in range(terms):
        size = abs(key[j])
        if 0.0 < size < np.inf:
            place = scramble(int(math.frexp(size)[0] * 2.0**53)) & mask
            while table[place] >= 0 and abs(key[leader[table[place]]]) != size:
                place = (place + 1) & mask
            if table[place] < 0:
                table[place] = rows
                leader[rows] = j
                leads[j] = 1
                rows += 1
            row[j] = table[place]
    ptr = np.zeros_like(effect.ptr)
    count = np.uint64(0)
    idx = np.empty(len(effect.idx) + 1, INDEX)
    value = np.empty(len(effect.idx) + 1)
    for k in range(len(ptr) - 1):
        for e in range(effect.ptr[k], effect.ptr[k + 1]):
            idx[count], value[count] = row[effect.idx[e]], effect.value[e]
            count += leads[effect.idx[e]]
        ptr[k + 1] = count
    return ptr, idx[:count], value[:count], row, rows


@kernel
def _scale(folded: Sparse, root: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """E without the rows that are straight, and the Hessian's diagonal."""
    ptr = np.zeros_like(folded.ptr)
    idx = np.empty_like(folded.idx)
    value = folded.value.copy()
    diagonal = np.zeros(len(ptr) - 1)
    count = np.uint64(0)
    for k in range(len(diagonal)):
        total = 0.0
        for e in range(folded.ptr[k], folded.ptr[k + 1]):
            weight = folded.value[e] * root[folded.idx[e]]
            idx[count] = folded.idx[e]
            value[count] = weight
            total += weight * weight
            count += np.uint64(weight != 0.0)
        ptr[k + 1] = count
        diagonal[k] = total
    return ptr, idx[:count], value[:count], diagonal


@inline
def _dot(effect: Sparse, k: int, u: Floats) -> float:
    total = 0.0
    for e in range(effect.ptr[k], effect.ptr[k + 1]):
        total += effect.value[e] * u[effect.idx[e]]
    return total


@inline
def _square(v: Floats) -> float:
    """v·v, in four sums that do not wait for one another."""
    a = b = c = d = 0.0
    for j in range(np.uint64(len(v) // 4)):
        a = a + v[4 * j] ** 2
        b = b + v[4 * j + 1] ** 2
        c = c + v[4 * j + 2] ** 2
        d = d + v[4 * j + 3] ** 2
    for j in range(len(v) - len(v) % 4, len(v)):
        a += v[j] ** 2
    return (a + b) + (c + d)


@inline
def _add(effect: Sparse, k: int, amount: float, u: Floats) -> None:
    for e in range(effect.ptr[k], effect.ptr[k + 1]):
        u[effect.idx[e]] += amount * effect.value[e]


@leaf
def _release(qp: BoxQuadratic, z: Floats, u: Floats, free: Ints) -> tuple[int, float]:
    """List the variables that can move downhill or are inside; also sum slope × room."""
    count = 0
    left = 0.0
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
    qp: BoxQuadratic, free: Ints, z: Floats, p: Floats, r: Floats, v: Floats, w: Floats, step: float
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
    return gain > 0.5 * _square(w)


@kernel
def minimise(qp: BoxQuadratic, z: Floats, goal: float, iterations: int) -> int:
    """Improve z until Σ |slope| × room ≤ goal. Returns the iterations used."""
    u = np.zeros(qp.rows)
    v = np.zeros(qp.rows)
    w = np.zeros(qp.rows)
    p = np.zeros(len(z))
    r = np.zeros(len(z))
    free = np.empty(len(z), INDEX)
    for k in range(len(z)):
        if z[k] != 0.0:
            _add(qp.effect, k, z[k], u)
    count = 0
    previous = np.inf
    left = np.inf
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
            room = qp.high[k] - z[k] if fresh > 0.0 else z[k] - qp.low[k]
            left += abs(fresh) * room
            r[k] = fresh
        if released and norm > _AFRESH * previous:
            previous = np.inf
        # Polak-Ribière.
        beta = max(0.0, (norm - overlap) / previous)
        previous = norm
        v[:] = 0.0
        gain = 0.0
        reach = np.inf
        bend = 0.0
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
            previous = np.inf
            left = -np.inf
            continue
        step = gain / (bend + _square(v))
        while step > reach and not _project(qp, free[:count], z, p, r, v, w, step):
            step = max(0.3 * step, reach)
        image, share = (w, 1.0) if step > reach else (v, step)
        for j in range(len(u)):
            u[j] += share * image[j]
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
