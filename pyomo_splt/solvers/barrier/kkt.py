"""The linear system of a barrier step:

    ⎡ H + diag(d)   Aᵀ ⎤ ⎡ dx ⎤   ⎡ dual   ⎤
    ⎣ A             0  ⎦ ⎣ dy ⎦ = ⎣ primal ⎦

Small shifts of its diagonal make it quasi-definite, so that LDLᵀ needs no pivoting and one ordering serves every
iteration. Iterative refinement then takes the shifts out again.
"""

import numpy as np
import qdldl
import scipy.sparse as sp

from pyomo_splt.core.arrays import Floats, Ints, dot

# Shares of each column's curvature, and of each row's diagonal in the normal equations.
_PRIMAL_SHIFT = 1e-8
_DUAL_SHIFT = 1e-7
_REFINEMENTS = 5
# Rounding can still cancel a pivot. The shifts are then tried at these multiples of their size.
_SHIFT_MULTIPLES = (1.0, 1e2, 1e4)


class KktSystem:
    """Factors and solves the barrier's linear systems for one matrix A, keeping the ordering between them."""

    def __init__(self, rows: sp.csr_array) -> None:
        self._rows = sp.coo_array(rows)
        self._squares = rows.power(2)
        self._columns = rows.shape[1]
        self._size = sum(rows.shape)
        # The key of each entry of the upper triangle, in the stored order.
        self._keys = np.zeros(0, np.int64)
        self._ldl: qdldl.Solver | None = None

    def replace_rows(self, rows: sp.csr_array) -> None:
        """Take another A of the same shape. The ordering is kept unless A has an entry in a new place."""
        self._rows = sp.coo_array(rows)
        self._squares = rows.power(2)
        if self._ldl is None:
            return
        keys = self._key(self._rows.col, self._columns + self._rows.row)
        place = np.searchsorted(self._keys, keys)
        if (self._keys[place] == keys).all():
            self._constant = np.bincount(place, self._rows.data, len(self._keys)) * 1.0
        else:
            self._ldl = None

    def _key(self, row: Ints, column: Ints) -> Ints:
        """Number the places of the matrix column by column, so that sorted keys are in the stored order."""
        return column.astype(np.int64) * self._size + row

    def _make_room(self, hessian: Ints) -> None:
        """Lay the matrix out with the Hessian's entries at these keys too. It must then be ordered anew."""
        each = np.arange(self._size)
        rows = self._rows
        diagonal = self._key(each, each)
        of_rows = self._key(rows.col, self._columns + rows.row)
        keys = np.unique(np.concatenate([self._keys, hessian, diagonal, of_rows]))
        self._keys = keys
        self._diagonal = np.searchsorted(keys, diagonal)
        self._constant = np.bincount(np.searchsorted(keys, of_rows), rows.data, len(keys)) * 1.0
        starts = np.searchsorted(keys, np.arange(self._size + 1) * self._size)
        self._upper = sp.csc_matrix((self._constant, keys % self._size, starts), (self._size,) * 2)
        self._lower = self._upper.T
        self._ldl = None

    def factor(self, diagonal: Floats, hessian: sp.coo_array | None, usual: float) -> bool:
        """Factor the matrix, and return whether that succeeded.

        `hessian` is an upper triangle. Each column is shifted as if it had at least the `usual` curvature.
        """
        keys = np.zeros(0, int) if hessian is None else self._key(hessian.row, hessian.col)
        place = np.searchsorted(self._keys, keys)
        if self._ldl is None or (self._keys[place] != keys).any():
            self._make_room(keys)
            place = np.searchsorted(self._keys, keys)
        values = self._constant.copy()
        first = self._diagonal[: self._columns]
        if hessian is not None:
            values[place] += hessian.data
        values[first] += diagonal
        curvature = np.maximum(values[first], usual)
        self._weight = np.append(curvature, np.maximum(self._squares @ (1 / curvature), 1e-300))
        row_count = self._size - self._columns
        shift = self._weight * np.repeat([_PRIMAL_SHIFT, -_DUAL_SHIFT], [self._columns, row_count])
        unshifted = values[self._diagonal]
        for multiple in _SHIFT_MULTIPLES:
            values[self._diagonal] = unshifted + multiple * shift
            # Each triangle has the diagonal, so a product with both counts it twice.
            self._surplus = unshifted + 2 * multiple * shift
            self._upper.data = values
            self._lower.data = values
            if self._factor_stored_matrix():
                return True
        return False

    def _factor_stored_matrix(self) -> bool:
        """Run QDLDL. On a zero pivot its constructor raises, but `update` stops without a word."""
        if self._ldl is None:
            try:
                self._ldl = qdldl.Solver(self._upper, upper=True)
            except RuntimeError:
                return False
            return True
        self._ldl.update(self._upper, upper=True)
        _, pivots, _ = self._ldl.factors()
        if not pivots.all():
            self._ldl = None
        return self._ldl is not None

    def _refine(self, step: Floats, side: Floats, accuracy: float) -> None:
        """Correct the step in place for the unshifted matrix, as long as each correction halves the residual."""
        assert self._ldl is not None
        goal = accuracy**2 * dot(side, side / self._weight)
        last_error = np.inf
        for _ in range(_REFINEMENTS):
            residual = side - self._upper @ step - self._lower @ step + self._surplus * step
            error = dot(residual, residual / self._weight)
            if not goal < error < 0.25 * last_error:
                break
            step += self._ldl.solve(residual)
            last_error = error

    def solve(self, dual: Floats, primal: Floats, accuracy: float) -> tuple[Floats, Floats]:
        """Return dx and dy, refined until the residual is this share of the right-hand side or stops falling.

        After a factorisation that failed, they are zero.
        """
        if self._ldl is None:
            return np.zeros_like(dual), np.zeros_like(primal)
        side = np.append(dual, primal)
        step = self._ldl.solve(side)
        if accuracy < 1:
            self._refine(step, side, accuracy)
        return step[: self._columns], step[self._columns :]
