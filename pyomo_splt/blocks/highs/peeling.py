"""Peeling: a column that is alone in a row cannot move while Ad = 0, and leaves with that row.

Done over and over it strips the branches from a network's tree and leaves the cycles: the core.
The peeled part is triangular, so its multipliers follow from the core's by substitution.
"""

import numpy as np

from pyomo_splt.core.arrays import INDEX, Flags, Floats, Ints, Sparse
from pyomo_splt.core.jit import kernel


@kernel
def peel(matrix: Sparse, chosen: Flags, spared: Flags) -> tuple[Ints, Ints]:
    """Peel the columns flagged `chosen`. Rows flagged `spared` peel nothing.

    Return the core's columns, and the (column, row) pairs in the order in which they left.
    """
    rows = len(spared)
    # Each list here grows without a branch: the item is always written, and the length advances
    # only if the item belongs.
    columns = np.empty(len(chosen) + 1, INDEX)
    size = 0
    for v in range(len(chosen)):
        columns[size] = v
        size += chosen[v]
    # A row's `owner` is the exclusive or of its columns, which is the column itself once only one
    # is left.
    columns_in_row = np.zeros(rows, np.int32)
    owner = np.zeros(rows, INDEX)
    for v in columns[:size]:
        for e in range(matrix.ptr[v], matrix.ptr[v + 1]):
            columns_in_row[matrix.idx[e]] += 1
            owner[matrix.idx[e]] ^= v
    core = chosen.copy()
    pairs = np.empty((rows, 2), INDEX)
    peeled = 0
    lone_rows = np.empty(rows + 1, INDEX)
    depth = 0
    for row in range(rows):
        lone_rows[depth] = row
        depth += columns_in_row[row] == 1
    while depth > 0:
        depth -= 1
        row = lone_rows[depth]
        if columns_in_row[row] == 1 and not spared[row]:
            v = owner[row]
            core[v] = False
            pairs[peeled, 0] = v
            pairs[peeled, 1] = row
            peeled += 1
            for e in range(matrix.ptr[v], matrix.ptr[v + 1]):
                columns_in_row[matrix.idx[e]] -= 1
                owner[matrix.idx[e]] ^= v
                lone_rows[depth] = matrix.idx[e]
                depth += columns_in_row[matrix.idx[e]] == 1
    left = 0
    for v in columns[:size]:
        columns[left] = v
        left += core[v]
    return columns[:left], pairs[:peeled]


@kernel
def substitute(matrix: Sparse, pairs: Ints, side: Ints, slope: Floats, y: Floats) -> None:
    """Set y on the peeled rows so that each peeled column's segment on `side` is priced at par."""
    for i in range(len(pairs) - 1, -1, -1):
        v = pairs[i, 0]
        row = pairs[i, 1]
        rest = -slope[len(side) + v] if side[v] < 0 else slope[v]
        pivot = 1.0
        for e in range(matrix.ptr[v], matrix.ptr[v + 1]):
            if matrix.idx[e] == row:
                pivot = matrix.value[e]
            else:
                rest -= matrix.value[e] * y[matrix.idx[e]]
        y[row] = rest / pivot
