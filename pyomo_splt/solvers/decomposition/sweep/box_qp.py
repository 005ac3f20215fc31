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
# The conjugate directions start afresh if released variables raise the residual by this factor.
_AFRESH = 100.0


class BoxQuadratic(NamedTuple):
    """The data of the problem at the top of this module."""

    effect: Sparse  # The columns of E.
    rows: int  # The number of rows of E.
    slope: Floats
    diagonal: Floats  # The diagonal of the Hessian EᵀE.
    low: Floats
    high: Floats


class Folded(NamedTuple):
    """The effects, with one row for each set of terms that all effects weigh alike.

    Links in series are such a set. Folding them makes each product with E cheaper.
    """

    effect: Sparse
    row: Ints  # The row of each term, or -1 for a term that no effect touches.
    rows: int

    @staticmethod
    def of(effect: Sparse, terms: int) -> "Folded":
        """Fold these effects, which are vectors over the given number of terms."""
        ptr, idx, value, row, rows = _fold(effect, terms)
        return Folded(Sparse(ptr, idx, value), row, rows)

    def quadratic(
        self, slope: Floats, curvature: Floats, low: Floats, high: Floats
    ) -> BoxQuadratic:
        """Build the problem with this slope for each effect and this curvature for each term."""
        root = np.sqrt(np.bincount(self.row + 1, curvature, self.rows + 1)[1:])
        ptr, idx, value, diagonal = _scale(self.effect, root)
        return BoxQuadratic(Sparse(ptr, idx, value), self.rows, slope, diagonal, low, high)


@kernel
def _fold(effect: Sparse, terms: int) -> tuple[Ints, Ints, Floats, Ints, int]:
    """Give terms that all effects weigh alike one row, and return the fields of a `Folded`.

    A term's key is a random sum of its weights, and terms whose keys have the same size share a row.
    A false match only makes the Newton step less accurate.
    """
    key = np.zeros(terms)
    for k in range(len(effect.ptr) - 1):
        _add(effect, k, math.sqrt(scramble(k) + 1.0), key)

    # Number the distinct keys with a hash table. The first term with a key leads its row.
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

    # Copy the entries of the leading terms. Any other entry is overwritten, which saves a branch.
    ptr = np.zeros_like(effect.ptr)
    count = np.uint64(0)
    idx = np.empty(len(effect.idx) + 1, INDEX)
    value = np.empty(len(effect.idx) + 1)
    for k in range(len(ptr) - 1):
        for e in range(effect.ptr[k], effect.ptr[k + 1]):
            idx[count] = row[effect.idx[e]]
            value[count] = effect.value[e]
            count += leads[effect.idx[e]]
        ptr[k + 1] = count
    return ptr, idx[:count], value[:count], row, rows


@kernel
def _scale(folded: Sparse, root: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Scale each row by its `root`, √f″, and return the arrays of E and the diagonal of EᵀE.

    Entries that become zero are left out.
    """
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
    """Return the product of column k with u."""
    total = 0.0
    for e in range(effect.ptr[k], effect.ptr[k + 1]):
        total += effect.value[e] * u[effect.idx[e]]
    return total


@inline
def _square(v: Floats) -> float:
    """Return v·v, computed in four sums that do not wait for one another."""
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
    """Add `amount` times column k to u."""
    for e in range(effect.ptr[k], effect.ptr[k + 1]):
        u[effect.idx[e]] += amount * effect.value[e]


@leaf
def _release(qp: BoxQuadratic, z: Floats, u: Floats, free: Ints) -> tuple[int, float]:
    """List in `free` the variables that have room to move downhill, given u = Ez.

    Return their number, and Σ |slope| × room.
    """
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
    """Return whether step·p, once clipped to the box, lowers the quadratic.

    The arrays are those of `minimise`. E times the clipped step is written to w.
    """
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


@inline
def _update_residual(
    qp: BoxQuadratic, free: Ints, z: Floats, u: Floats, r: Floats
) -> tuple[float, float, float]:
    """Write the free variables' residual to r.

    Return its preconditioned products with itself and with the old residual, and Σ |slope| × room.
    """
    norm = 0.0
    overlap = 0.0
    left = 0.0
    for k in free:
        fresh = -qp.slope[k] - _dot(qp.effect, k, u)
        norm += fresh * fresh / qp.diagonal[k]
        overlap += fresh * r[k] / qp.diagonal[k]
        room = qp.high[k] - z[k] if fresh > 0.0 else z[k] - qp.low[k]
        left += abs(fresh) * room
        r[k] = fresh
    return norm, overlap, left


@inline
def _update_direction(
    qp: BoxQuadratic, free: Ints, z: Floats, r: Floats, beta: float, p: Floats, v: Floats
) -> tuple[float, float, float]:
    """Write the next conjugate direction to p, and Ep to v.

    Return r·p, the step to the first bound, and a trace of curvature that keeps the step finite.
    """
    v[:] = 0.0
    gain = 0.0
    reach = np.inf
    bend = 0.0
    for k in free:
        p[k] = r[k] / qp.diagonal[k] + beta * p[k]
        room = qp.high[k] - z[k] if p[k] > 0.0 else z[k] - qp.low[k]
        if room <= 0.0:
            p[k] = 0.0
        if p[k] != 0.0:
            reach = min(reach, room / abs(p[k]))
            gain += r[k] * p[k]
            bend += 1e-14 * qp.diagonal[k] * p[k] * p[k]
            _add(qp.effect, k, p[k], v)
    return gain, reach, bend


@inline
def _advance(qp: BoxQuadratic, free: Ints, z: Floats, p: Floats, r: Floats, step: float) -> int:
    """Move z by step·p within the box, and return how many variables stay at the front of `free`."""
    kept = 0
    for i in range(len(free)):
        k = free[i]
        z[k] = min(max(z[k] + step * p[k], qp.low[k]), qp.high[k])
        if qp.low[k] < z[k] < qp.high[k]:
            free[kept] = k
            kept += 1
        else:
            p[k] = 0.0
            r[k] = 0.0
    return kept


@kernel
def minimise(qp: BoxQuadratic, z: Floats, goal: float, iterations: int) -> int:
    """Improve z in place until Σ |slope| × room ≤ goal, and return the iterations used.

    Conjugate gradients run over the free variables, preconditioned by the diagonal. A variable that
    reaches a bound is held there until the next release.
    """
    u = np.zeros(qp.rows)  # Ez.
    p = np.zeros(len(z))  # The search direction.
    v = np.zeros(qp.rows)  # Ep.
    w = np.zeros(qp.rows)  # E times a step that was clipped to the box.
    r = np.zeros(len(z))  # The residual, which is minus the gradient.
    free = np.empty(len(z), INDEX)  # The first `count` entries are the free variables.
    for k in range(len(z)):
        if z[k] != 0.0:
            _add(qp.effect, k, z[k], u)
    count = 0
    previous_norm = np.inf  # Infinity starts the conjugate directions afresh.
    left = np.inf
    for iteration in range(iterations):
        released = iteration % _RELEASE_EVERY == 0 or left <= goal
        if released:
            count, left = _release(qp, z, u, free)
            if left <= goal:
                return iteration

        norm, overlap, left = _update_residual(qp, free[:count], z, u, r)
        if released and norm > _AFRESH * previous_norm:
            previous_norm = np.inf
        beta = max(0.0, (norm - overlap) / previous_norm)  # The formula of Polak and Ribière.
        previous_norm = norm

        gain, reach, bend = _update_direction(qp, free[:count], z, r, beta, p, v)
        if not gain > 0.0:
            if beta == 0.0 and released:
                return iteration + 1
            # The direction leads nowhere, so release the variables and start afresh.
            previous_norm = np.inf
            left = -np.inf
            continue

        # A step beyond the first bound is clipped, and shortened until it lowers the quadratic.
        step = gain / (bend + _square(v))
        while step > reach and not _project(qp, free[:count], z, p, r, v, w, step):
            step = max(0.3 * step, reach)
        if step > reach:
            for j in range(len(u)):
                u[j] += w[j]
        else:
            for j in range(len(u)):
                u[j] += step * v[j]
        count = _advance(qp, free[:count], z, p, r, step)
    return iterations
