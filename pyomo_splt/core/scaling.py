"""Scales for a matrix's rows and columns that do not depend on the units it was typed in.

They minimise Σ weight·(log|a_ij| + row_i + column_j)², after Curtis and Reid. A change of units only
shifts that solution. Entries that stay far below the others then lose weight, so that one
coefficient of 1e-60 does not drag its row and column with it.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Floats, Ints, floats, indices
from pyomo_splt.core.jit import kernel

_REWEIGHINGS = 12
_ITERATIONS = 40  # Of conjugate gradients. An unfinished solve leaves only a slow drift of scale.
_SPREAD = 2.0  # Binary digits below one, beyond which a scaled entry counts as an outlier.


def equilibrate(matrix: sp.sparray) -> tuple[Floats, Floats]:
    """Return scales for a matrix's rows and for its columns. Each is a power of two."""
    entries = sp.coo_array(matrix)
    return equilibrate_entries(entries.row, entries.col, entries.data, matrix.shape)


def equilibrate_entries(
    row: Ints, column: Ints, value: Floats, shape: tuple[int, int], trust: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return the scales of a matrix that is given by its entries. `trust` weighs each entry."""
    kept = (value != 0) & np.isfinite(value)
    size = floats(np.log2(np.abs(value[kept])))
    trust = np.ones(kept.sum()) if trust is None else trust[kept]
    # Rows and columns are the nodes of one graph, whose edges are the entries.
    row_count, column_count = shape
    row_node = indices(row[kept])
    column_node = indices(row_count + column[kept])
    exponent = _fit(row_node, column_node, size, trust, row_count + column_count)
    scale = np.exp2(np.round(np.clip(exponent, -300, 300)))
    return scale[:row_count], scale[row_count:]


@kernel
def _fit(i: Ints, j: Ints, size: Floats, trust: Floats, nodes: int) -> Floats:
    """Return an exponent for each node, so that size + exponent[i] + exponent[j] is small on each edge.

    Each round of reweighted least squares starts from the exponents of the round before.
    """
    exponent = np.zeros(nodes)
    for attempt in range(_REWEIGHINGS):
        # Weigh the entries, and find the residual of the normal equations.
        weight = np.empty(len(i))
        degree = np.full(nodes, 1e-300)
        residual = np.zeros(nodes)
        needs_fitting = attempt == 0
        for e in range(len(i)):
            shortfall = -(size[e] + exponent[i[e]] + exponent[j[e]])
            is_outlier = attempt > 0 and shortfall > _SPREAD
            weight[e] = trust[e] * ((_SPREAD / shortfall) ** 2 if is_outlier else 1.0)
            needs_fitting |= is_outlier
            for v in (i[e], j[e]):
                degree[v] += weight[e]
                residual[v] += weight[e] * shortfall
        if not needs_fitting:
            continue

        # Solve them by conjugate gradients, preconditioned by the nodes' degrees.
        direction = np.zeros(nodes)
        last_norm = np.inf
        for _ in range(_ITERATIONS):
            norm = 0.0
            for v in range(nodes):
                norm += residual[v] * residual[v] / degree[v]
            if norm < 1e-6:
                break
            for v in range(nodes):
                direction[v] = residual[v] / degree[v] + norm / last_norm * direction[v]
            curvature = 0.0
            image = np.zeros(nodes)
            for e in range(len(i)):
                along = direction[i[e]] + direction[j[e]]
                curvature += weight[e] * along * along
                image[i[e]] += weight[e] * along
                image[j[e]] += weight[e] * along
            for v in range(nodes):
                exponent[v] += norm / curvature * direction[v]
                residual[v] -= norm / curvature * image[v]
            last_norm = norm
    return exponent


def scaled(matrix: sp.sparray, row: Floats, column: Floats) -> sp.csr_array:
    """Return a copy of the matrix, with its rows and columns multiplied by these scales."""
    result = sp.csr_array(matrix, copy=True)
    result.data = result.data * np.repeat(row, np.diff(result.indptr)) * column[result.indices]
    return result


def usual_size(values: Floats) -> float:
    """Return a power of two near the median size of the finite, nonzero values, or zero if there are none."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.exp2(np.round(np.log2(np.median(sizes))))) if len(sizes) else 0.0
