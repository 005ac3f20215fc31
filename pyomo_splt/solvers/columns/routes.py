"""Lists of routes, which both masters generate and which one hands to the other."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Floats, Ints


class Routes(NamedTuple):
    """Routes with their flows. A circuit is a route of no pair."""

    pair: Ints  # -1 for a circuit.
    block: Ints
    amount: Floats
    arcs: sp.csr_array  # A row for each route.

    def take(self, which: Ints) -> "Routes":
        """Return the routes at these places."""
        return Routes(self.pair[which], self.block[which], self.amount[which], self.arcs[which])

    def followed_by(self, more: "Routes") -> "Routes":
        """Return these routes, and then the others."""
        return Routes(
            np.append(self.pair, more.pair),
            np.append(self.block, more.block),
            np.append(self.amount, more.amount),
            sp.csr_array(sp.vstack([self.arcs, more.arcs], format="csr")),
        )

    def carried(self, pairs: int) -> Floats:
        """Return what the routes of each pair carry."""
        return np.bincount(self.pair + 1, self.amount, pairs + 1)[1:]

    def carrying(self, amounts: Floats) -> "Routes":
        """Return the routes with each pair's flows scaled to its amount. The circuits' flows stay."""
        carried = self.carried(len(amounts))
        factor = np.divide(amounts, carried, out=np.zeros(len(amounts)), where=carried > 0)
        return self._replace(amount=self.amount * np.append(factor, 1.0)[self.pair])


def rows_of(row: Ints, value: Floats, rows: int) -> sp.csr_array:
    """Build a matrix with a column for each value, which stands in the given row."""
    return sp.csr_array((value, (row, np.arange(len(row)))), (rows, len(row)))


def marks(row: Ints, column: Ints, shape: tuple[int, int]) -> sp.csr_array:
    """Build a matrix with a one at each of these places."""
    return sp.csr_array((np.ones(len(row)), (row, column)), shape)


def distinct_rows(matrix: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array]:
    """Find the rows that are multiples of one another.

    Returns one row of each kind, whose largest entry is ±1, and the matrix that multiplies those into the given ones.
    """
    matrix = sp.csr_array(matrix, copy=True)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    filled = np.flatnonzero(np.diff(matrix.indptr))
    rows = matrix[filled]
    factor = np.sign(rows.data[rows.indptr[:-1]])
    if len(filled):
        factor *= abs(rows).max(axis=1).toarray()
    rows.data /= np.repeat(factor, np.diff(rows.indptr))

    # Equal rows have equal random sums. Rows that only seem equal by that test are then told apart.
    name = np.round(rows @ np.random.default_rng(0).random(rows.shape[1]), 13)
    _, first, group = np.unique(name, return_index=True, return_inverse=True)
    is_alike = abs(rows - rows[first[group]]).sum(axis=1) < 1e-15
    leader = np.where(is_alike, first[group], np.arange(len(filled)))
    leaders, kind = np.unique(leader, return_inverse=True)
    return rows[leaders], sp.csr_array((factor, (filled, kind)), (matrix.shape[0], len(leaders)))
