"""The reduction that substitutes totals: variables that one equality defines, like t = Σ_q x_q.

Left in, such a row would merge the blocks. Once its variable is replaced by the definition, the
row holds only that variable's bounds, and is dropped if the other bounds imply them.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.plugin.reading.polyhedron import (
    Polyhedron,
    components,
    entry_rows,
    keep_entries,
    keep_rows,
    spans,
)


def _candidates(p: Polyhedron, nonlinear: Ints, kept: Ints) -> Ints:
    """Entries whose variable is in no other equality and stands out in its row."""
    a = p.matrix
    row = entry_rows(p.matrix)
    count = np.diff(a.indptr)
    in_equality = (p.row_lower == p.row_upper)[row]
    equalities = np.bincount(a.indices, in_equality, a.shape[1])
    entry = np.flatnonzero(
        in_equality & (equalities[a.indices] == 1) & (count[row] > 1) & ~kept[a.indices]
    )
    entry_row = row[entry]
    column = a.indices[entry]
    positive = np.bincount(row, a.data > 0, len(count))[entry_row]
    alone_on_its_side = np.where(a.data[entry] > 0, positive, count[entry_row] - positive) == 1
    elsewhere = np.minimum(np.bincount(a.indices, minlength=a.shape[1])[column], 9)
    merit = 20 * nonlinear[column] + 40 * alone_on_its_side - elsewhere
    best = np.full(len(count), -100)
    np.maximum.at(best, entry_row, merit)
    entry = entry[merit == best[entry_row]]
    return entry[np.bincount(row[entry], minlength=len(count))[row[entry]] == 1]


class Substitution:
    """x = `forward`·x′ + `offset`, where x′ is x with the defined variables at zero."""

    def __init__(self, p: Polyhedron, entry: Ints, nonlinear: Ints) -> None:
        a = p.matrix
        n = p.matrix.shape[1]
        self._matrix = a
        self.rows = entry_rows(a)[entry]
        self.columns = a.indices[entry]
        self._pivot = a.data[entry]
        definitions, constant = _definitions(p, entry)
        defined = np.zeros(n, bool)
        defined[self.columns] = True
        place = sp.csr_array(
            (np.ones(len(entry)), (self.columns, np.arange(len(entry)))), (n, len(entry))
        )
        self.forward = sp.csr_array(place @ definitions + sp.diags_array(1.0 * ~defined))
        self.forward.eliminate_zeros()
        self.forward.sum_duplicates()
        self.offset = place @ constant
        # A defining row becomes a row on the variable alone, and then follows the others.
        is_defining = np.zeros(a.shape[0], bool)
        is_defining[self.rows] = True
        low, high = _needed_bounds(p, entry, definitions, constant)
        needed = np.isfinite(low) | np.isfinite(high)
        ones = np.ones(needed.sum()), (self.rows[needed], self.columns[needed])
        rows = sp.csr_array(keep_rows(a, ~is_defining) + sp.csr_array(ones, shape=a.shape))
        row_lower = p.row_lower.copy()
        row_upper = p.row_upper.copy()
        row_lower[self.rows] = low
        row_upper[self.rows] = high
        shift = rows @ self.offset
        matrix = sp.csr_array(rows @ self.forward) if defined[rows.indices].any() else rows
        lower = np.where(defined, 0.0, p.lower)
        upper = np.where(defined, 0.0, p.upper)
        self.reduced = replace(
            p,
            matrix=matrix,
            row_lower=row_lower - shift,
            row_upper=row_upper - shift,
            lower=lower,
            upper=upper,
        )
        self.nonlinear = self.forward.T.astype(bool) @ nonlinear

    @staticmethod
    def find(p: Polyhedron, nonlinear: Ints, kept: Ints) -> "Substitution | None":
        """Substitute where that frees blocks from one another, or at least adds no row. `kept` variables stay."""
        a = p.matrix
        entry = _candidates(p, nonlinear, kept)
        if not len(entry):
            return None
        definitions, constant = _definitions(p, entry)
        low, high = _needed_bounds(p, entry, definitions, constant)
        worthwhile = (np.isinf(low) & np.isinf(high)) | (np.diff(definitions.indptr) == 1)
        if not worthwhile.all():
            others = np.ones(a.shape[0], bool)
            others[entry_rows(a)[entry]] = False
            equalities = keep_rows(a, others & (p.row_lower == p.row_upper))
            apart = spans(definitions, components(equalities)[1])
            row = entry_rows(definitions)
            is_sum = np.bincount(row, definitions.data < 0, len(entry)) == 0
            alone = np.bincount(keep_rows(a, others).indices, minlength=a.shape[1]) == 0
            of_blocks = np.bincount(row, alone[definitions.indices], len(entry)) == 0
            worthwhile |= apart & (is_sum | (of_blocks & nonlinear[a.indices[entry]]))
        return Substitution(p, entry[worthwhile], nonlinear) if worthwhile.any() else None

    def gradient(self, gradient: Floats, x: Floats) -> Floats:
        return self.forward.T @ gradient

    def point(self, x: Floats) -> Floats:
        return self.forward @ x + self.offset

    def duals(self, y: Floats, gradient: Floats, x: Floats) -> Floats:
        """A defining row balances its variable's gradient, less what the variable's bounds bear."""
        y, bound = y.copy(), y[self.rows]
        y[self.rows] = 0.0
        y[self.rows] = ((gradient - self._matrix.T @ y)[self.columns] - bound) / self._pivot
        return y


def _definitions(p: Polyhedron, entry: Ints) -> tuple[sp.csr_array, Floats]:
    """Each entry's variable as a row over the others, plus a constant."""
    a = p.matrix
    others = np.ones(p.matrix.nnz, bool)
    others[entry] = False
    rows = entry_rows(a)[entry]
    definitions = keep_entries(a, others)[rows]
    definitions.data /= -np.repeat(a.data[entry], np.diff(definitions.indptr))
    return definitions, p.row_lower[rows] / a.data[entry]


def _needed_bounds(
    p: Polyhedron, entry: Ints, definitions: sp.csr_array, constant: Floats
) -> tuple[Floats, Floats]:
    least, most = p.activity(definitions)
    low = p.lower[p.matrix.indices[entry]]
    high = p.upper[p.matrix.indices[entry]]
    return np.where(least + constant >= low, -np.inf, low), np.where(
        most + constant <= high, np.inf, high
    )
