"""The reduction that substitutes totals: variables that one equality defines, like t = Σ_q x_q.

Left in, such a row would merge the blocks. Once its variable is replaced by the definition, the
row holds only that variable's bounds, and is dropped if the other bounds imply them.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Flags, Floats, Ints
from pyomo_splt.plugin.reading.polyhedron import (
    Polyhedron,
    components,
    entry_rows,
    keep_entries,
    keep_rows,
    spans,
)


class Substitution:
    """Replaces totals by their definitions: x = `forward`·x′ + `offset`.

    x′ is x with the totals at zero. `entry` has the place in the matrix of each total's entry in its
    defining row, and `nonlinear` flags the variables in which the objective is curved.
    """

    def __init__(self, p: Polyhedron, entry: Ints, nonlinear: Flags) -> None:
        a = p.matrix
        n = a.shape[1]
        self._matrix = a
        self.rows = entry_rows(a)[entry]
        self.columns = a.indices[entry]
        self._pivot = a.data[entry]
        defined = np.zeros(n, bool)
        defined[self.columns] = True

        definitions, constant = _definitions(p, entry)
        count = len(entry)
        place = sp.csr_array((np.ones(count), (self.columns, np.arange(count))), (n, count))
        identity_of_others = sp.diags_array((~defined).astype(float))
        self.forward = sp.csr_array(place @ definitions + identity_of_others)
        self.forward.eliminate_zeros()
        self.forward.sum_duplicates()
        self.offset = place @ constant
        self.nonlinear = self.forward.T.astype(bool) @ nonlinear

        bounded = self._with_bounds_as_rows(p, *_needed_bounds(p, entry, definitions, constant))
        matrix = bounded.matrix
        shift = matrix @ self.offset
        if defined[matrix.indices].any():
            matrix = sp.csr_array(matrix @ self.forward)
        self.reduced = replace(
            p,
            matrix=matrix,
            row_lower=bounded.row_lower - shift,
            row_upper=bounded.row_upper - shift,
            lower=np.where(defined, 0.0, p.lower),
            upper=np.where(defined, 0.0, p.upper),
        )

    def _with_bounds_as_rows(self, p: Polyhedron, low: Floats, high: Floats) -> Polyhedron:
        """Replace each defining row by low ≤ total ≤ high, or by nothing if both are infinite."""
        a = p.matrix
        is_defining = np.zeros(a.shape[0], bool)
        is_defining[self.rows] = True
        needed = np.isfinite(low) | np.isfinite(high)
        places = self.rows[needed], self.columns[needed]
        on_totals = sp.csr_array((np.ones(needed.sum()), places), shape=a.shape)
        row_lower = p.row_lower.copy()
        row_upper = p.row_upper.copy()
        row_lower[self.rows] = low
        row_upper[self.rows] = high
        matrix = sp.csr_array(keep_rows(a, ~is_defining) + on_totals)
        return replace(p, matrix=matrix, row_lower=row_lower, row_upper=row_upper)

    @staticmethod
    def find(p: Polyhedron, nonlinear: Flags, kept: Flags) -> "Substitution | None":
        """Substitute where that frees blocks from one another, or at least adds no row.

        The `kept` variables stay. Returns None if there is nothing to substitute.
        """
        entry = _candidates(p, nonlinear, kept)
        if not len(entry):
            return None
        definitions, constant = _definitions(p, entry)
        low, high = _needed_bounds(p, entry, definitions, constant)
        needs_no_row = np.isinf(low) & np.isinf(high)
        is_alias = np.diff(definitions.indptr) == 1
        worthwhile = needs_no_row | is_alias
        if not worthwhile.all():
            worthwhile |= _frees_blocks(p, entry, definitions, nonlinear)
        if not worthwhile.any():
            return None
        return Substitution(p, entry[worthwhile], nonlinear)

    def gradient(self, gradient: Floats, x: Floats) -> Floats:
        return self.forward.T @ gradient

    def point(self, x: Floats) -> Floats:
        return self.forward @ x + self.offset

    def duals(self, y: Floats, gradient: Floats, x: Floats) -> Floats:
        """A defining row balances its variable's gradient, less what the variable's bounds bear."""
        of_bounds = y[self.rows]
        y = y.copy()
        y[self.rows] = 0.0
        reduced = gradient - self._matrix.T @ y
        y[self.rows] = (reduced[self.columns] - of_bounds) / self._pivot
        return y


def _candidates(p: Polyhedron, nonlinear: Flags, kept: Flags) -> Ints:
    """Find the entries whose variable is in no other equality, and stands out in its row."""
    a = p.matrix
    row = entry_rows(a)
    length = np.diff(a.indptr)
    in_equality = (p.row_lower == p.row_upper)[row]
    equalities = np.bincount(a.indices, in_equality, a.shape[1])
    entry = np.flatnonzero(
        in_equality & (equalities[a.indices] == 1) & (length[row] > 1) & ~kept[a.indices]
    )

    # A total is likely to be alone on its side of the row, to be curved, and to be in few rows.
    entry_row = row[entry]
    column = a.indices[entry]
    positive = np.bincount(row, a.data > 0, len(length))[entry_row]
    of_same_sign = np.where(a.data[entry] > 0, positive, length[entry_row] - positive)
    appearances = np.minimum(np.bincount(a.indices, minlength=a.shape[1])[column], 9)
    merit = np.where(of_same_sign == 1, 40, 0) + np.where(nonlinear[column], 20, 0) - appearances

    best_merit = np.full(len(length), -100)
    np.maximum.at(best_merit, entry_row, merit)
    best = entry[merit == best_merit[entry_row]]
    ties = np.bincount(row[best], minlength=len(length))
    return best[ties[row[best]] == 1]


def _frees_blocks(p: Polyhedron, entry: Ints, definitions: sp.csr_array, nonlinear: Flags) -> Flags:
    """Flag the definitions that look like totals over several blocks."""
    a = p.matrix
    other_rows = np.ones(a.shape[0], bool)
    other_rows[entry_rows(a)[entry]] = False
    equalities = keep_rows(a, other_rows & (p.row_lower == p.row_upper))
    spans_blocks = spans(definitions, components(equalities)[1])

    definition = entry_rows(definitions)
    is_sum = np.bincount(definition, definitions.data < 0, len(entry)) == 0
    in_no_block = np.bincount(keep_rows(a, other_rows).indices, minlength=a.shape[1]) == 0
    all_in_blocks = np.bincount(definition, in_no_block[definitions.indices], len(entry)) == 0
    is_curved = nonlinear[a.indices[entry]]
    return spans_blocks & (is_sum | (all_in_blocks & is_curved))


def _definitions(p: Polyhedron, entry: Ints) -> tuple[sp.csr_array, Floats]:
    """Write each entry's variable as a row over the other variables, plus a constant."""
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
    """Return each total's bounds, made infinite where its definition implies them."""
    least, most = p.activity(definitions)
    low = p.lower[p.matrix.indices[entry]]
    high = p.upper[p.matrix.indices[entry]]
    needed_low = np.where(least + constant >= low, -np.inf, low)
    needed_high = np.where(most + constant <= high, np.inf, high)
    return needed_low, needed_high
