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
    """Powers of two for the rows and for the columns."""
    entries = sp.coo_array(matrix)
    return equilibrate_entries(entries.row, entries.col, entries.data, matrix.shape)


def equilibrate_entries(
    row: Ints, column: Ints, value: Floats, shape: tuple[int, int], trust: Floats | None = None
) -> tuple[Floats, Floats]:
    """`trust` weighs each entry."""
    kept = (value != 0) & np.isfinite(value)
    size = np.log2(np.abs(value[kept]))
    trust = np.ones(kept.sum()) if trust is None else trust[kept]
    ends = indices(row[kept]), indices(shape[0] + column[kept])
    scale = np.exp2(np.round(np.clip(_fit(*ends, floats(size), trust, sum(shape)), -300, 300)))
    return scale[: shape[0]], scale[shape[0] :]


@kernel
def _fit(i: Ints, j: Ints, size: Floats, trust: Floats, nodes: int) -> Floats:
    """Reweighted least squares, each by conjugate gradients from the one before."""
    exponent = np.zeros(nodes)
    for attempt in range(_REWEIGHINGS):
        weight = np.empty(len(i))
        degree = np.full(nodes, 1e-300)
        r = np.zeros(nodes)
        p = np.zeros(nodes)
        outliers = attempt == 0
        for e in range(len(i)):
            shortfall = -(size[e] + exponent[i[e]] + exponent[j[e]])
            outlier = attempt > 0 and shortfall > _SPREAD
            weight[e] = trust[e] * ((_SPREAD / shortfall) ** 2 if outlier else 1.0)
            outliers |= outlier
            for v in (i[e], j[e]):
                degree[v] += weight[e]
                r[v] += weight[e] * shortfall
        previous = np.inf
        for _ in range(_ITERATIONS if outliers else 0):
            norm = 0.0
            bend = 0.0
            image = np.zeros(nodes)
            for v in range(nodes):
                norm += r[v] * r[v] / degree[v]
            if norm < 1e-6:
                break
            for v in range(nodes):
                p[v] = r[v] / degree[v] + norm / previous * p[v]
            for e in range(len(i)):
                along = p[i[e]] + p[j[e]]
                bend += weight[e] * along * along
                image[i[e]] += weight[e] * along
                image[j[e]] += weight[e] * along
            for v in range(nodes):
                exponent[v] += norm / bend * p[v]
                r[v] -= norm / bend * image[v]
            previous = norm
    return exponent


def scaled(matrix: sp.sparray, row: Floats, column: Floats) -> sp.csr_array:
    result = sp.csr_array(matrix, copy=True)
    result.data = result.data * np.repeat(row, np.diff(result.indptr)) * column[result.indices]
    return result
