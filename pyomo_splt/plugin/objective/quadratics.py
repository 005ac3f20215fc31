"""A convex quadratic with cross terms, rewritten as a sum of squares of linear forms."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pyomo_splt.core.arrays import Floats, Ints, offsets

_SPARSE = (
    10  # Up to this many entries per variable, a square for each pair is shorter than a factor.
)
_DENSE = 2000  # Larger groups of connected variables need a sparse factorisation.


class Indefinite(Exception):
    """The quadratic is not convex in the variables `members`."""

    def __init__(self, members: Ints) -> None:
        self.members = members


def squares(q: sp.csr_array, check: Callable[[], None]) -> list[tuple[Ints, Floats]]:
    """Return sparse vectors v with Q = Σ v vᵀ, for a symmetric Q. `check` may raise to stop the work."""
    # Each group of connected variables becomes a diagonal block, which is factored alone.
    _, label = connected_components(q, directed=False)
    order = np.argsort(label, kind="stable")
    q = q[order][:, order]
    label = label[order]
    ptr = offsets(np.bincount(label)).astype(int)
    entry_counts = np.diff(q.indptr[ptr])  # By group.

    diagonal = q.diagonal()
    spare = 2 * diagonal - abs(q).sum(
        axis=1
    )  # The diagonal, less the sizes of the row's other entries.
    weak_rows = (spare < -1e-14 * diagonal) | (diagonal <= 0)
    is_dominant = np.bincount(label, weak_rows) == 0
    by_pairs = is_dominant & (entry_counts <= _SPARSE * np.diff(ptr))
    parts = []  # Variables, and a matrix whose rows are vectors v in those variables.
    members = np.flatnonzero(by_pairs[label])
    if len(members):
        parts.append((members, _by_pairs(q[members][:, members], spare[members])))
    for group in np.flatnonzero(~by_pairs & (entry_counts > 0)):
        check()
        span = slice(ptr[group], ptr[group + 1])
        factor = _factor(q[span, span])
        if factor is None:
            raise Indefinite(order[span])
        parts.append((np.arange(span.start, span.stop), factor))
    found = [
        (members[factor.indices[a:b]], factor.data[a:b])
        for members, factor in parts
        for a, b in pairwise(factor.indptr)
    ]
    found.sort(key=lambda vector: label[vector[0][0]])
    return [(order[members], weights) for members, weights in found]


def _factor(q: sp.csr_array) -> sp.csr_array | None:
    """Return R with Q = RᵀR, or None if Q is not positive semidefinite."""
    diagonal = q.diagonal()
    if (diagonal <= 0).any():
        return None
    root = np.sqrt(diagonal)
    unit = sp.diags_array(1 / root) @ q @ sp.diags_array(1 / root)
    r = _dense_cholesky(unit.toarray()) if len(root) <= _DENSE else _sparse_cholesky(unit)
    if r is None or not abs(r.T @ r - unit).max() <= 1e-10:
        return None
    return sp.csr_array(sp.csr_array(r) @ sp.diags_array(root))


def _by_pairs(q: sp.csr_array, spare: Floats) -> sp.csr_array:
    """Factor a diagonally dominant Q, as Σ |q_ij|·(x_i ± x_j)² plus what is left of its diagonal."""
    upper = sp.triu(q, 1, format="coo")
    n = q.shape[0]
    root = np.sqrt(np.abs(upper.data))
    row = np.arange(upper.nnz)
    entries = np.concatenate([root, root * np.sign(upper.data)])
    pairs = sp.csr_array((entries, (np.tile(row, 2), np.concatenate(upper.coords))), (upper.nnz, n))
    has_spare = np.flatnonzero(spare > 1e-14 * q.diagonal())
    rest = sp.csr_array(sp.diags_array(np.sqrt(np.abs(spare))))[has_spare]
    return sp.vstack([pairs, rest], format="csr")


def _dense_cholesky(q: Floats) -> Floats:
    """Return a pivoted Cholesky factor, with as many rows as Q has rank."""
    packed, pivots, rank, _ = lapack.dpstrf(q, tol=1e-13)
    r = np.zeros((rank, len(q)))
    r[:, pivots - 1] = np.triu(packed)[:rank]
    return np.where(np.abs(r) > 1e-15, r, 0.0)


def _sparse_cholesky(q: sp.sparray) -> sp.csr_array | None:
    """Return a Cholesky factor from a symmetric LU factorisation, or None if a pivot is not positive."""
    nudged = sp.csc_array(q + 1e-14 * sp.eye_array(q.shape[0]))
    try:
        lu = splu(nudged, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    pivots = lu.U.diagonal()
    if (pivots <= 0).any():
        return None
    return sp.csr_array(sp.diags_array(pivots**-0.5) @ lu.U)[:, lu.perm_c]
