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
    def __init__(self, p: Polyhedron, inner: Ints, outer: Ints, factor: Floats) -> None:
        rows = p.matrix.shape[0]
        self._taken = sp.csr_array((factor, (outer, inner)), (rows, rows))
        rest = sp.csr_array(p.matrix - p.matrix.multiply((self._taken @ p.matrix).astype(bool)))
        shift = np.bincount(outer, factor * p.row_lower[inner], rows)
        low, high = (
            np.where(np.abs(side - shift) < 4 * EPSILON * np.abs(shift), 0.0, side - shift)
            for side in (p.row_lower, p.row_upper)
        )
        self.reduced = replace(p, matrix=rest, row_lower=low, row_upper=high)

    @staticmethod
    def find(p: Polyhedron) -> "Nesting | None":
        a = keep_rows(p.matrix, p.row_lower == p.row_upper)
        count = np.diff(a.indptr)
        per_column = np.bincount(a.indices, minlength=a.shape[1])
        crowded = (per_column > 2) & (per_column <= _MOST_ROWS)
        inner = np.flatnonzero(
            (np.bincount(entry_rows(a), ~crowded[a.indices], len(count)) == 0) & (count > 1)
        )
        if not len(inner):
            return None
        columns = sp.csr_array(keep_entries(a, crowded[a.indices]).T)
        overlap = sp.coo_array(a[inner].astype(bool).astype(float) @ columns.astype(bool))
        inner = inner[overlap.row]
        outer = overlap.col
        nested = (overlap.data == count[inner]) & (count[outer] > count[inner])
        order = np.argsort(-count[inner[nested]], kind="stable")
        inner = inner[nested][order]
        outer = outer[nested][order]
        first = np.unique(outer, return_index=True)[1]
        inner = inner[first]
        outer = outer[first]
        first = np.unique(inner, return_index=True)[1]
        first = first[~np.isin(inner[first], outer)]
        inner = inner[first]
        outer = outer[first]
        if not len(inner):
            return None
        contained = a[inner]
        ratio = a[outer[entry_rows(contained)], contained.indices] / contained.data
        factor = ratio[contained.indptr[:-1]]
        uneven = np.abs(ratio / factor[entry_rows(contained)] - 1) > 4 * EPSILON
        even = np.bincount(entry_rows(contained), uneven) == 0
        return Nesting(p, inner[even], outer[even], factor[even]) if even.any() else None

    def duals(self, y: Floats, gradient: Floats, x: Floats) -> Floats:
        return y - self._taken.T @ y
