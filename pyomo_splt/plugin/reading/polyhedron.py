"""The linear constraints, and the arithmetic that the reductions share."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_splt.blocks.highs import proofs
from pyomo_splt.core.arrays import Flags, Floats, Ints


class Infeasible(Exception):
    """Reducing the model has shown that these rows, or this variable's bounds, cannot hold."""

    def __init__(self, rows: list[int], variable: int | None = None, text: str = "") -> None:
        super().__init__(text)
        self.rows = rows
        self.variable = variable
        self.text = text


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """Holds the constraints row_lower ≤ matrix·x ≤ row_upper and lower ≤ x ≤ upper.

    Reductions keep the numbering: a row that is gone is empty, and so is a column.
    """

    matrix: sp.csr_array
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats

    def __post_init__(self) -> None:
        # SciPy sorts the entries in place when it sees fit, which would upset masks over them.
        self.matrix.sum_duplicates()

    def entries(self, row: int) -> dict[int, float]:
        """Return a row's coefficients, by column."""
        matrix = self.matrix
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        return dict(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))

    @cached_property
    def _by_column(self) -> sp.csc_array:
        return sp.csc_array(self.matrix)

    def rows_of(self, column: int) -> list[int]:
        """Return the rows in which a variable occurs."""
        matrix = self._by_column
        return matrix.indices[matrix.indptr[column] : matrix.indptr[column + 1]].tolist()

    def with_rows(self, matrix: sp.csr_array, lower: Floats, upper: Floats) -> "Polyhedron":
        """Return the polyhedron with these rows appended."""
        return replace(
            self,
            matrix=sp.vstack([self.matrix, matrix], format="csr"),
            row_lower=np.concatenate([self.row_lower, lower]),
            row_upper=np.concatenate([self.row_upper, upper]),
        )

    def activity(self, matrix: sp.csr_array) -> tuple[Floats, Floats]:
        """Return the least and the greatest value of each row of `matrix` within the bounds."""
        a = matrix.data
        low = self.lower[matrix.indices]
        high = self.upper[matrix.indices]
        row = entry_rows(matrix)
        count = matrix.shape[0]
        least = a * np.where(a > 0, low, high)
        most = a * np.where(a > 0, high, low)
        return np.bincount(row, least, count), np.bincount(row, most, count)

    def only_rows(self, kept: Flags) -> "Polyhedron":
        """Return the polyhedron with every row but the flagged ones made empty and unbounded."""
        low = np.where(kept, self.row_lower, -np.inf)
        high = np.where(kept, self.row_upper, np.inf)
        return replace(self, matrix=keep_rows(self.matrix, kept), row_lower=low, row_upper=high)

    def breach(self, x: Floats, floor: Floats) -> tuple[float, int]:
        """Return the largest violation of a row or a bound, relative to its own size with |x| + floor.

        The second result says where that is: the row, or −1 − the variable's column.
        """
        value = self.matrix @ x
        size = np.abs(x) + floor
        rows = np.maximum(self.row_lower - value, value - self.row_upper)
        over = np.concatenate([rows, np.maximum(self.lower - x, x - self.upper), [0.0]])
        over = np.where(over > 0, over, 0.0)
        over /= np.maximum(np.concatenate([abs(self.matrix) @ size, size, [1.0]]) + over, 1e-300)
        worst = int(over.argmax())
        where = worst if worst < len(rows) else len(rows) - 1 - worst
        return float(over[worst]), where

    @property
    def system(self) -> proofs.System:
        """The polyhedron in the form that the linear programs take."""
        return proofs.System(self.matrix, self.row_lower, self.row_upper, self.lower, self.upper)


def entry_rows(matrix: sp.csr_array) -> Ints:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def keep_entries(matrix: sp.csr_array, keep: Flags) -> sp.csr_array:
    """Return the matrix with only the flagged stored entries."""
    ptr = np.concatenate([[0], np.cumsum(keep, dtype=matrix.indptr.dtype)])[matrix.indptr]
    return sp.csr_array((matrix.data[keep], matrix.indices[keep], ptr), shape=matrix.shape)


def keep_rows(matrix: sp.csr_array, keep: Flags) -> sp.csr_array:
    """Return the matrix with every row but the flagged ones made empty."""
    return matrix if keep.all() else keep_entries(matrix, np.repeat(keep, np.diff(matrix.indptr)))


def components(matrix: sp.csr_array) -> tuple[Ints, Ints]:
    """Return labels for the rows and for the columns, equal where entries connect them."""
    rows, columns = matrix.shape
    ptr = np.concatenate([matrix.indptr, np.full(columns, matrix.nnz, matrix.indptr.dtype)])
    graph = sp.csr_array((matrix.data, matrix.indices + rows, ptr), shape=(rows + columns,) * 2)
    label = connected_components(graph, directed=False)[1]
    return label[:rows], label[rows:]


def spans(matrix: sp.csr_array, label: Ints) -> Flags:
    """Flag the rows whose columns have more than one label."""
    row = entry_rows(matrix)
    labels = label[matrix.indices]
    return np.bincount(row, labels != labels[matrix.indptr[row]], matrix.shape[0]) > 0
