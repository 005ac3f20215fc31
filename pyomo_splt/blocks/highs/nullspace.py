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
    """Return the moves of these columns, as the parts of a `Sparse`, by a left-looking sparse LU.

    Each basic column is one *step* of the elimination, with a pivot, a column of L and a column
    of U. The search stops early, with fewer moves, if `capacity` entries run out.
    """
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
    # The column in hand, and the rows that it has reached.
    dense = np.zeros(rows)
    seen = np.zeros(rows, np.bool_)
    reached = np.empty(rows, np.int64)
    # The steps that wait to be applied. Numba learns the list's type from the item.
    heap = [0]
    heap.pop()
    steps = 0
    found = 0
    for column in columns:
        if max(l_ptr[steps], u_ptr[steps], np.int64(ptr[found])) > capacity:
            break
        touched = 0
        largest_met = 0.0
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
                largest_met = max(largest_met, abs(dense[row]))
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
            if abs(factor) > 1e-15 * largest_met:
                u_step[end] = k
                u_value[end] = factor
                end += 1
            else:
                stop = start
        # The pivot is the largest entry in a row that has no pivot yet.
        best_row = -1
        pivot_size = _ZERO * largest_met
        for row in reached[:touched]:
            if step_of[row] < 0 and abs(dense[row]) > pivot_size:
                best_row = int(row)
                pivot_size = abs(dense[row])
        # The column is independent, so it becomes basic.
        if best_row >= 0:
            step_of[best_row] = steps
            pivot_row[steps] = best_row
            pivot[steps] = dense[best_row]
            basic[steps] = column
            u_ptr[steps + 1] = end
            l_ptr[steps + 1] = l_ptr[steps]
            steps += 1
            for row in reached[:touched]:
                if step_of[row] < 0 and abs(dense[row]) > 1e-15 * largest_met:
                    l_row[l_ptr[steps]] = row
                    l_value[l_ptr[steps]] = dense[row] / dense[best_row]
                    l_ptr[steps] += 1
        for row in reached[:touched]:
            dense[row] = 0.0
            seen[row] = False
        if best_row >= 0:
            continue
        # The column depends on the basic ones, so it yields a move.
        entry = np.int64(ptr[found])
        largest_met = 0.0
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
                largest_met = max(largest_met, abs(dense[k]))
                if not seen[k]:
                    seen[k] = True
                    heapq.heappush(heap, -k)
            if len(heap) == 0:
                break
            k = -heapq.heappop(heap)
            factor = dense[k] / pivot[k]
            start = u_ptr[k]
            stop = u_ptr[k + 1]
            if abs(dense[k]) > 1e-14 * largest_met:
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
    """Return directions over these columns that keep matrix·x unchanged.

    `looseness` has each variable's distance from its bounds. The loosest variables become
    basic.
    """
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
    """Return the parts of a `Sparse` of the directions' effects, and their linear costs."""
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
                if place[j] <= ptr[m]:  # The term is new to this direction. Places count from one.
                    idx[count] = j
                    value[count] = 0.0
                    count += 1
                    place[j] = count
                value[place[j] - 1] += rate * totals.value[i]
        ptr[m + 1] = count
    return ptr, idx[:count], value[:count], linear


def effects(direction: Sparse, totals: Sparse, cost: Floats, terms: int) -> tuple[Sparse, Floats]:
    """Return what each direction does to the totals and to the linear cost."""
    ptr, idx, value, linear = _effects(direction, totals, cost, terms)
    return Sparse(ptr, idx, value), linear
