"""Sparse products whose entries keep their places, so that they are laid out only once.

On a small model, SciPy takes far longer to build a product's matrix than to compute its entries.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Floats, Ints


class Pattern(NamedTuple):
    """Holds the places of a sparse matrix's entries, row by row."""

    row: Ints
    column: Ints
    starts: Ints  # Of each row's entries, and then their count.
    width: int

    @staticmethod
    def of(row: Ints, column: Ints, shape: tuple[int, int]) -> "Pattern":
        """Return the pattern of entries that are sorted by row."""
        height, width = shape
        return Pattern(row, column, np.searchsorted(row, np.arange(height + 1)), width)

    @property
    def height(self) -> int:
        return len(self.starts) - 1

    def above(self, lower: "Pattern") -> "Pattern":
        """Return the pattern with another's rows appended."""
        row = np.append(self.row, self.height + lower.row)
        column = np.append(self.column, lower.column)
        return Pattern.of(row, column, (self.height + lower.height, self.width))

    def matrix(self, entries: Floats) -> sp.csr_array:
        """Return a new matrix with these entries."""
        parts = entries, self.column, self.starts
        return sp.csr_array(parts, (self.height, self.width), copy=True)


class FixedProduct:
    """Multiplies a constant matrix by any matrix of a given pattern. The result has `pattern`."""

    def __init__(self, left: sp.sparray, right: Pattern) -> None:
        factors = sp.coo_array(left)
        # Each entry (i, k) on the left meets every entry of row k on the right.
        counts = np.diff(right.starts)[factors.col]
        first_pair = np.cumsum(counts) - counts
        shift = np.repeat(right.starts[factors.col] - first_pair, counts)
        self._source = np.arange(counts.sum()) + shift
        self._factor = np.repeat(factors.data, counts)
        row = np.repeat(factors.row.astype(np.int64), counts)
        places = row * right.width + right.column[self._source]
        distinct, self._target = np.unique(places, return_inverse=True)
        shape = left.shape[0], right.width
        self.pattern = Pattern.of(distinct // right.width, distinct % right.width, shape)

    def entries(self, of_right: Floats) -> Floats:
        """Return the entries of the product, given those of the matrix on the right."""
        return np.bincount(self._target, self._factor * of_right[self._source]).astype(float)
