"""The compiled sums of sparse vectors."""

import numpy as np

from pyomo_splt.core.arrays import Floats, Sparse
from pyomo_splt.core.jit import kernel


@kernel
def add_combination(vectors: Sparse, z: Floats, out: Floats) -> None:
    for k in range(len(z)):
        if z[k] != 0.0:
            for e in range(vectors.ptr[k], vectors.ptr[k + 1]):
                out[vectors.idx[e]] += z[k] * vectors.value[e]


def combine(vectors: Sparse, z: Floats, length: int) -> Floats:
    """Σ_k z_k × vector k."""
    add_combination(vectors, z, out := np.zeros(length))
    return out


@kernel
def add_to(total: Floats, vectors: Sparse) -> None:
    for e in range(len(vectors.idx)):
        total[vectors.idx[e]] += vectors.value[e]


@kernel
def products(vectors: Sparse, x: Floats) -> Floats:
    """Each vector's with x."""
    out = np.zeros(len(vectors.ptr) - 1)
    for k in range(len(out)):
        for e in range(vectors.ptr[k], vectors.ptr[k + 1]):
            out[k] += vectors.value[e] * x[vectors.idx[e]]
    return out
