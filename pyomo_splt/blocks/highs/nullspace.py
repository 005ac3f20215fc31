"""The moves of a general block: a sparse basis of the null space of its free columns.

Columns are taken in the order given, loosest first. One that is independent of those before it
becomes basic; any other is superbasic and yields the move e_j − B⁻¹a_j of §2.2. The simplex basis
would not do: it may hold variables that sit at a bound, which block every move through them.
"""

import heapq

import numpy as np

from pyomo_splt.blocks.highs.chains import contract
from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse, indices
from pyomo_splt.core.jit import kernel

_ZERO = 1e-11  # An entry this far below the largest met in its elimination is rounding.


@kernel
def _eliminate(
    matrix: Sparse, rows: int, columns: Ints, capacity: int
) -> tuple[Ints, Ints, Floats]:
    """Left-looking sparse LU. Stops early, with fewer moves, if `capacity` entries run out."""
    size = capacity + rows + 1
    l_ptr = np.zeros(rows + 1, np.int64)
    l_row = np.empty(size, INDEX)
    l_value = np.empty(size)
    u_ptr = np.zeros(rows + 2, np.int64)
    u_step = np.empty(size, INDEX)
    u_value = np.empty(size)
    ptr = np.zeros(len(columns) + 1, INDEX)
    idx = np.empty(size, INDEX)
    value = np.empty(size)
    step_of = np.full(rows, -1)
    pivot_row = np.empty(rows, np.int64)
    basic = np.empty(rows, INDEX)
    pivot = np.empty(rows)
    dense = np.zeros(rows)
    seen = np.zeros(rows, np.bool_)
    reached = np.empty(rows, np.int64)
    heap = [0]
    heap.pop()
    steps = found = 0
    for column in columns:
        if max(l_ptr[steps], u_ptr[steps], np.int64(ptr[found])) > capacity:
            break
        touched = 0
        top = 0.0
        end = u_ptr[steps]
        start = np.int64(matrix.ptr[column])
        stop = np.int64(matrix.ptr[column + 1])
        source_row = matrix.idx
        source_value = matrix.value
        factor = -1.0
        while True:  # Forward: add the column, then eliminate its pivot rows in order.
            for e in range(start, stop):
                row = source_row[e]
                dense[row] -= factor * source_value[e]
                top = max(top, abs(dense[row]))
                if not seen[row]:
                    seen[row] = True
                    reached[touched] = row
                    touched += 1
                    if step_of[row] >= 0:
                        heapq.heappush(heap, step_of[row])
            if len(heap) == 0:
                break
            k = heapq.heappop(heap)
            factor = dense[pivot_row[k]]
            start = l_ptr[k]
            stop = l_ptr[k + 1]
            source_row = l_row
            source_value = l_value
            if abs(factor) > 1e-15 * top:
                u_step[end] = k
                u_value[end] = factor
                end += 1
            else:
                stop = start
        best = -1
        largest = _ZERO * top
        for row in reached[:touched]:
            if step_of[row] < 0 and abs(dense[row]) > largest:
                best = int(row)
                largest = abs(dense[row])
        if best >= 0:
            step_of[best], pivot_row[steps], pivot[steps] = steps, best, dense[best]
            basic[steps], u_ptr[steps + 1], l_ptr[steps + 1] = column, end, l_ptr[steps]
            steps += 1
            for row in reached[:touched]:
                if step_of[row] < 0 and abs(dense[row]) > 1e-15 * top:
                    l_row[l_ptr[steps]], l_value[l_ptr[steps]] = row, dense[row] / dense[best]
                    l_ptr[steps] += 1
        for row in reached[:touched]:
            dense[row] = 0.0
            seen[row] = False
        if best >= 0:
            continue
        entry = np.int64(ptr[found])
        top = 0.0
        idx[entry] = column
        value[entry] = 1.0
        entry += 1
        start = u_ptr[steps]
        stop = end
        factor = 1.0
        while True:  # Backward: solve U z = −(the column's multipliers), last step first.
            for e in range(start, stop):
                k = np.int64(u_step[e])  # type: ignore[assignment]
                dense[k] -= factor * u_value[e]
                top = max(top, abs(dense[k]))
                if not seen[k]:
                    seen[k] = True
                    heapq.heappush(heap, -k)
            if len(heap) == 0:
                break
            k = -heapq.heappop(heap)
            factor = dense[k] / pivot[k]
            start = u_ptr[k]
            stop = u_ptr[k + 1]
            if abs(dense[k]) > 1e-14 * top:
                idx[entry] = basic[k]
                value[entry] = factor
                entry += 1
            else:
                stop = start
            dense[k] = 0.0
            seen[k] = False
        found += 1
        ptr[found] = entry
    return ptr[: found + 1], idx[: ptr[found]], value[: ptr[found]]


def null_basis(matrix: Sparse, rows: int, columns: Ints, looseness: Floats) -> Sparse:
    """Directions over these columns that keep matrix·x unchanged."""
    chains = contract(matrix, columns, np.zeros(rows, bool))
    members = chains.members
    rows = len(chains.row)
    tightest = np.minimum.reduceat(looseness[members.idx], members.ptr[:-1])
    order = indices(np.argsort(-tightest, kind="stable"))
    capacity = min(len(order) * (rows + 1), 20_000_000 + 4 * len(order))
    over_chains = Sparse(*_eliminate(chains.matrix, rows, order, capacity))
    # A chain's members are to it what a variable's totals are to the variable.
    return effects(over_chains, members, np.zeros(members.size), matrix.size)[0]


@kernel
def _effects(
    direction: Sparse, totals: Sparse, cost: Floats, terms: int
) -> tuple[Ints, Ints, Floats, Floats]:
    size = 0
    for v in direction.idx:
        size += totals.ptr[v + 1] - totals.ptr[v]
    size = min(size, (len(direction.ptr) - 1) * terms)
    ptr = np.zeros_like(direction.ptr)
    idx = np.empty(size, INDEX)
    value = np.empty(size)
    linear = np.zeros(len(ptr) - 1)
    place = np.zeros(terms, INDEX)
    count = 0
    for m in range(len(linear)):
        for e in range(direction.ptr[m], direction.ptr[m + 1]):
            v = direction.idx[e]
            rate = direction.value[e]
            linear[m] += rate * cost[v]
            for i in range(totals.ptr[v], totals.ptr[v + 1]):
                j = totals.idx[i]
                if place[j] <= ptr[m]:  # Places count from one.
                    idx[count] = j
                    value[count] = 0.0
                    count += 1
                    place[j] = count
                value[place[j] - 1] += rate * totals.value[i]
        ptr[m + 1] = count
    return ptr, idx[:count], value[:count], linear


def effects(direction: Sparse, totals: Sparse, cost: Floats, terms: int) -> tuple[Sparse, Floats]:
    """What each direction does to the totals and to the linear cost."""
    ptr, idx, value, linear = _effects(direction, totals, cost, terms)
    return Sparse(ptr, idx, value), linear
