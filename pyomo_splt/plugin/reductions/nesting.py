"""The reduction that subtracts an equality from a longer one that contains it.

An origin's total, Σ q = O, is part of the origin's balance, outflow − Σ q = 0. Once that reads outflow = O,
each q is in two rows, and the block is a network.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import EPSILON, Floats, Ints
from pyomo_splt.plugin.chain import Unchanged
from pyomo_splt.plugin.reading.polyhedron import Polyhedron, entry_rows, keep_entries, keep_rows

_MOST_ROWS = 8  # A variable in more equalities than this is no arc, whatever is subtracted.


class Nesting(Unchanged):
    """Subtracts `factor` times each `inner` row from the `outer` row that contains it."""

    def __init__(self, p: Polyhedron, inner: Ints, outer: Ints, factor: Floats) -> None:
        rows = p.matrix.shape[0]
        self._subtracted = sp.csr_array((factor, (outer, inner)), (rows, rows))
        # The cancelled entries are removed by their places, so that no rounding is left in them.
        cancelled = (self._subtracted @ p.matrix).astype(bool)
        shift = np.bincount(outer, factor * p.row_lower[inner], rows)
        self.reduced = replace(
            p,
            matrix=sp.csr_array(p.matrix - p.matrix.multiply(cancelled)),
            row_lower=_shifted(p.row_lower, shift),
            row_upper=_shifted(p.row_upper, shift),
        )

    @staticmethod
    def find(p: Polyhedron) -> "Nesting | None":
        """Return the reduction, or None if no equality contains a multiple of another."""
        a = keep_rows(p.matrix, p.row_lower == p.row_upper)
        inner, outer = _nested_pairs(a)
        if not len(inner):
            return None
        inner, outer = _disjoint_pairs(inner, outer)
        if not len(inner):
            return None

        contained = a[inner]
        pair = entry_rows(contained)
        ratio = a[outer[pair], contained.indices] / contained.data
        factor = ratio[contained.indptr[:-1]]
        differs = np.abs(ratio / factor[pair] - 1) > 4 * EPSILON
        is_multiple = np.bincount(pair, differs) == 0
        if not is_multiple.any():
            return None
        return Nesting(p, inner[is_multiple], outer[is_multiple], factor[is_multiple])

    def duals(self, y: Floats, gradient: Floats, x: Floats) -> Floats:
        return y - self._subtracted.T @ y


def _shifted(side: Floats, shift: Floats) -> Floats:
    """Return side − shift, with zero where only rounding is left."""
    rest = side - shift
    return np.where(np.abs(rest) < 4 * EPSILON * np.abs(shift), 0.0, rest)


def _nested_pairs(a: sp.csr_array) -> tuple[Ints, Ints]:
    """Pair inner rows with the longer rows that have all their variables, longest inner row first.

    An inner row counts only if each of its variables is in too many rows to be an arc.
    """
    length = np.diff(a.indptr)
    per_column = np.bincount(a.indices, minlength=a.shape[1])
    crowded = (per_column > 2) & (per_column <= _MOST_ROWS)
    all_crowded = np.bincount(entry_rows(a), ~crowded[a.indices], len(length)) == 0
    candidates = np.flatnonzero(all_crowded & (length > 1))
    if not len(candidates):
        return candidates, candidates

    columns = sp.csr_array(keep_entries(a, crowded[a.indices]).T)
    overlap = sp.coo_array(a[candidates].astype(bool).astype(float) @ columns.astype(bool))
    inner = candidates[overlap.row]
    outer = overlap.col
    nested = (overlap.data == length[inner]) & (length[outer] > length[inner])
    order = np.argsort(-length[inner[nested]], kind="stable")
    return inner[nested][order], outer[nested][order]


def _disjoint_pairs(inner: Ints, outer: Ints) -> tuple[Ints, Ints]:
    """Keep pairs of which no two share a row, preferring the earlier ones."""
    first = np.unique(outer, return_index=True)[1]
    inner = inner[first]
    outer = outer[first]
    first = np.unique(inner, return_index=True)[1]
    first = first[~np.isin(inner[first], outer)]
    return inner[first], outer[first]
