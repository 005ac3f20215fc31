"""The system that is left in the prices of the ties, and of the few rows that reach many of them:

    (diag(own) + shared + border·corner⁻¹·borderᵀ)·y = side

`own` comes from what belongs to one tie alone, such as a capacity's slack, and `shared` from the routes. The border
has a column for each variable that reaches many ties, such as a peak load.

A link that is far from full has a large `own`, and its price hardly moves. Such *loose* rows keep only their
diagonal, and the others are factored by Cholesky's method. Conjugate gradients make up the difference.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from pyomo_splt.core import conjugate_gradients
from pyomo_splt.core.arrays import EPSILON, Floats, Sparse, places_of
from pyomo_splt.solvers.columns.interior.products import add_products, diagonal_of_products

_LOOSE = 1e-3  # A row is loose if its shared diagonal is at most this share of its own.
# The diagonal grows by about the factor's rounding, since some rows depend on others, as links in series do.
# If a pivot is spoilt all the same, it grows by these multiples of that.
_SHIFT_MULTIPLES = (1.0, 1e2, 1e5, 1e8)
_USUAL_PRODUCTS = 10  # That conjugate gradients need for all the directions of one step.
# A multiplication in a sparse product takes about as long as so many in a dense factor.
SPARSE_SLOWNESS = 30.0
_MOST_STEPS = 20  # Of conjugate gradients.


class Products(NamedTuple):
    """The symmetric matrix Σ weight·left·rightᵀ, whose vectors are the rows of two sparse matrices."""

    left: sp.csr_array
    right: sp.csr_array
    weight: Floats

    def for_kernel(self) -> tuple[Sparse, Sparse, Floats]:
        left, right = (Sparse.of(m.indptr, m.indices, m.data) for m in (self.left, self.right))
        return left, right, self.weight

    def multiplier(self) -> Callable[[Floats], Floats]:
        """Return the function that multiplies a vector by the matrix."""
        transposed = self.left.T
        return lambda y: transposed @ (self.weight * (self.right @ y))


class DenseSystem:
    """The system at one iterate. A part of `shared` may cover only the first rows."""

    def __init__(self, own: Floats, shared: list[Products], border: Floats, corner: Floats) -> None:
        self.own = own
        self._shared = [part for part in shared if part.weight.any()]
        self._multipliers = [(part.left.shape[1], part.multiplier()) for part in self._shared]
        self._border = border
        self._corner = corner
        of_shared = np.zeros(len(own))
        for part in self._shared:
            of_shared += diagonal_of_products(*part.for_kernel(), len(own))
        self._diagonal = own + of_shared
        # Conjugate gradients pay only if a whole factor takes longer than their products would.
        entries = sum(part.left.nnz + part.right.nnz for part in self._shared)
        is_dear = np.count_nonzero(of_shared) ** 3 / 6 > SPARSE_SLOWNESS * _USUAL_PRODUCTS * entries
        is_loose = (of_shared <= is_dear * _LOOSE * own) & (own > 0)
        self._is_exact = not of_shared[is_loose].any()
        self._kept = np.flatnonzero(~is_loose)
        self._loose_inverse = np.where(is_loose, 1 / self._diagonal, 0.0)

    @property
    def size(self) -> int:
        """The number of rows in the dense factor."""
        return len(self._kept)

    def factor(self) -> bool:
        """Form the dense matrix and factor it. Return whether that succeeded."""
        border = self._border
        self._corner_inverse = _inverse(self._corner)
        # The loose rows are eliminated first, which stiffens the border's variables.
        self._stiffened_inverse = _inverse(self._corner + (border.T * self._loose_inverse) @ border)
        self._kept_border = border[self._kept]
        for multiple in _SHIFT_MULTIPLES:
            shift = multiple * _rounding(self.size)
            matrix = self._formed()
            # The shift stays in the system. Conjugate gradients would only find noise in undoing it.
            self._shifted_own = self.own.copy()
            self._shifted_own[self._kept] += shift * matrix.diagonal()
            matrix[np.diag_indices(self.size)] *= 1 + shift
            try:
                # The transpose is in Fortran's order, so that LAPACK needs no copy.
                self._factor, _ = la.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
            except la.LinAlgError:
                continue
            return bool(np.isfinite(self._factor.diagonal()).all())
        return False

    def _formed(self) -> Floats:
        """Return the matrix of the rows that are kept. Only its lower triangle is whole."""
        if self._border.shape[1]:
            matrix = self._kept_border @ self._stiffened_inverse @ self._kept_border.T
        else:
            matrix = np.zeros((self.size, self.size))
        matrix[np.diag_indices(self.size)] += self.own[self._kept]
        place = places_of(self._kept, len(self.own))
        for part in self._shared:
            add_products(matrix, *part.for_kernel(), place)
        return matrix

    def border_values(self, side: Floats) -> Floats:
        """Solve the corner's own system."""
        return self._corner_inverse @ side

    def _multiply(self, y: Floats) -> Floats:
        image = self._shifted_own * y + self._border @ self.border_values(y @ self._border)
        for width, multiply in self._multipliers:
            image[:width] += multiply(y[:width])
        return image

    def approximate(self, side: Floats) -> Floats:
        """Solve the system as if the loose rows had only their diagonal."""
        of_loose = (self._loose_inverse * side) @ self._border
        y = side[self._kept] - self._kept_border @ (self._stiffened_inverse @ of_loose)
        if self.size:
            y = la.blas.dtrsv(self._factor, la.blas.dtrsv(self._factor, y, trans=1))
        on_border = self._stiffened_inverse @ (of_loose + y @ self._kept_border)
        solution = self._loose_inverse * (side - self._border @ on_border)
        solution[self._kept] = y
        return solution

    def solve(self, side: Floats, allowed: Floats | None) -> Floats:
        """Return a solution that misses no row by more than is `allowed`, or the best that a few steps find.

        With no such limit, the factor alone gives the solution.
        """
        first = self.approximate(side)
        if allowed is None or self._is_exact:
            return first
        residual = side - self._multiply(first)
        if (np.abs(residual) <= allowed).all():
            return first
        steps = conjugate_gradients.iterates(
            self._multiply, residual, lambda left: (left, self.approximate(left))
        )
        return first + conjugate_gradients.solve(
            steps, lambda now, _: bool((np.abs(now.residual) <= allowed).all()), _MOST_STEPS
        )


def _rounding(size: int) -> float:
    """Return about the share by which rounding may change a pivot of a matrix of this size."""
    return EPSILON * (4 + size / 4)


def _inverse(matrix: Floats) -> Floats:
    """Invert a small symmetric matrix whose diagonal is positive, whatever the units of its rows."""
    if not len(matrix):
        return matrix
    scale = 1 / np.sqrt(np.abs(matrix.diagonal()))
    scales = np.outer(scale, scale)
    return scales * np.linalg.inv(scales * matrix + _rounding(len(matrix)) * np.eye(len(matrix)))
