"""Sums of outer products of sparse vectors, of which the barrier's dense matrix is made."""

import numpy as np

from pyomo_splt.core.arrays import INDEX, Flags, Floats, Ints, Sparse
from pyomo_splt.core.jit import kernel, leaf


@leaf
def _gather(vectors: Sparse, k: int, place: Ints, where: Ints, value: Floats) -> int:
    """Copy those entries of vector k that have a place, in the order of their places. Return their number."""
    count = 0
    for entry in range(vectors.ptr[k], vectors.ptr[k + 1]):
        own_place = place[vectors.idx[entry]]
        if own_place < 0:
            continue
        i = count
        while i > 0 and where[i - 1] > own_place:
            where[i] = where[i - 1]
            value[i] = value[i - 1]
            i -= 1
        where[i] = own_place
        value[i] = vectors.value[entry]
        count += 1
    return count


@kernel
def add_products(matrix: Floats, left: Sparse, right: Sparse, weight: Floats, place: Ints) -> None:
    """Add Σ weight·left·rightᵀ to the lower triangle of a matrix.

    `place` has the matrix's row for each of the vectors' indices, or −1 if the matrix leaves that index out.
    """
    size = len(matrix)
    rows = np.empty(size, INDEX)
    columns = np.empty(size, INDEX)
    row_value = np.empty(size)
    column_value = np.empty(size)
    for k in range(len(weight)):
        if weight[k] == 0.0:
            continue
        row_count = _gather(left, k, place, rows, row_value)
        column_count = _gather(right, k, place, columns, column_value)
        reach = 0  # The columns up to the diagonal.
        for i in range(row_count):
            while reach < column_count and columns[reach] <= rows[i]:
                reach += 1
            factor = weight[k] * row_value[i]
            row = matrix[rows[i]]
            for j in range(reach):
                row[np.uint32(columns[j])] += factor * column_value[j]


@kernel
def diagonal_of_products(left: Sparse, right: Sparse, weight: Floats, size: int) -> Floats:
    """Return the diagonal of Σ weight·left·rightᵀ."""
    diagonal = np.zeros(size)
    dense_right = np.zeros(size)
    for k in range(len(weight)):
        if weight[k] == 0.0:
            continue
        for entry in range(right.ptr[k], right.ptr[k + 1]):
            dense_right[right.idx[entry]] = right.value[entry]
        for entry in range(left.ptr[k], left.ptr[k + 1]):
            i = left.idx[entry]
            diagonal[i] += weight[k] * left.value[entry] * dense_right[i]
        for entry in range(right.ptr[k], right.ptr[k + 1]):
            dense_right[right.idx[entry]] = 0.0
    return diagonal


@kernel
def heaviest(group: Ints, weight: Floats, groups: int) -> Flags:
    """Flag one item of the greatest weight in each group. An item of group −1 is in none."""
    leader = np.full(groups, -1)
    for item in range(len(group)):
        own = group[item]
        if own >= 0 and (leader[own] < 0 or weight[item] > weight[leader[own]]):
            leader[own] = item
    is_leader = np.zeros(len(group), np.bool_)
    for item in leader:
        if item >= 0:
            is_leader[item] = True
    return is_leader
