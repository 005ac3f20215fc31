"""The compiled sums of sparse vectors."""

import numpy as np

from pyomo_splt.core.arrays import Floats, Sparse
from pyomo_splt.core.jit import kernel


@kernel
def add_combination(vectors: Sparse, z: Floats, out: Floats) -> None:
    """Add Σ_k z_k × vector k to `out`."""
    for k in range(len(z)):
        if z[k] != 0.0:
            for e in range(vectors.ptr[k], vectors.ptr[k + 1]):
                out[vectors.idx[e]] += z[k] * vectors.value[e]


def combine(vectors: Sparse, z: Floats, length: int) -> Floats:
    """Return Σ_k z_k × vector k, as a dense array of this length."""
    out = np.zeros(length)
    add_combination(vectors, z, out)
    return out


@kernel
def add_to(total: Floats, vectors: Sparse) -> None:
    """Add every vector to `total`."""
    for e in range(len(vectors.idx)):
        total[vectors.idx[e]] += vectors.value[e]


@kernel
def products(vectors: Sparse, x: Floats) -> Floats:
    """Return the inner product of each vector with x."""
    out = np.zeros(len(vectors.ptr) - 1)
    for k in range(len(out)):
        for e in range(vectors.ptr[k], vectors.ptr[k + 1]):
            out[k] += vectors.value[e] * x[vectors.idx[e]]
    return out
