"""Compiled products of a list of sparse vectors with a dense one."""

import numpy as np

from pyomo_splt.core.arrays import Floats, Sparse
from pyomo_splt.core.jit import kernel


@kernel
def combine(vectors: Sparse, z: Floats, length: int) -> Floats:
    """Σ_k z_k × vector k."""
    out = np.zeros(length)
    for k in range(len(z)):
        if z[k] != 0.0:
            for e in range(vectors.ptr[k], vectors.ptr[k + 1]):
                out[vectors.idx[e]] += z[k] * vectors.value[e]
    return out


@kernel
def dots(vectors: Sparse, y: Floats) -> Floats:
    """Each vector's dot product with y."""
    out = np.zeros(len(vectors.ptr) - 1)
    for k in range(len(out)):
        for e in range(vectors.ptr[k], vectors.ptr[k + 1]):
            out[k] += vectors.value[e] * y[vectors.idx[e]]
    return out
