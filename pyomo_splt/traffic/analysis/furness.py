"""Scaling the rows and columns of a matrix to their totals, which is Furness's method.

The fit is X = diag(u)·seed·diag(v), with row sums p and column sums a. Scaling rows and columns in
turn finds it quickly if the seed is well connected, but crawls near a bottleneck. There Newton's
method serves: with the columns kept at their totals, a change d of log u minimises the convex

    f(d) = Σⱼ aⱼ·log(Σᵢ Xᵢⱼ·exp(dᵢ) / aⱼ) − p·d,

whose gradient at 0 is r − p, for row sums r, and whose Hessian is diag(r) − X·diag(1/a)·Xᵀ.

Every total here is above zero, and every row and column has a cell.
"""

import numpy as np
from scipy.sparse import csr_array

from pyomo_splt.core import conjugate_gradients
from pyomo_splt.core.arrays import Floats

_AIM = 1e-11  # The largest miss of a total, as a share of that total.
_SWEEPS = 100
_NEWTON_STEPS = 300
_LONGEST_STEP = 10.0  # In the logarithm of a row's factor.
_HALVINGS = 30


def by_sweeps(seed: csr_array, productions: Floats, attractions: Floats) -> csr_array | None:
    """Return the fit, or None if scaling rows and columns in turn does not find it soon."""
    row_factors = np.ones(len(productions))
    with np.errstate(all="ignore"):  # Where no fit exists, the factors may overflow.
        for _ in range(_SWEEPS):
            column_factors = attractions / (seed.T @ row_factors)
            sums = seed @ column_factors
            if np.abs(row_factors * sums / productions - 1).max() <= _AIM:
                return _scaled(seed, row_factors, column_factors)
            row_factors = productions / sums
    return None


def by_newton(seed: csr_array, productions: Floats, attractions: Floats) -> csr_array:
    """Return the closest fit that was found. Its columns have their totals; its rows may not."""
    fit = seed
    change = np.zeros(len(productions))
    for _ in range(_NEWTON_STEPS):
        fit = _with_column_totals(fit, np.exp(change), attractions)
        fit = _with_column_totals(fit, productions / fit.sum(axis=1), attractions)
        if np.abs(fit.sum(axis=1) / productions - 1).max() <= _AIM:
            break
        change = _newton_step(fit, productions, attractions)
    return fit


def _newton_step(fit: csr_array, productions: Floats, attractions: Floats) -> Floats:
    """Return a change of the rows' log factors that lowers f, or zeros if none is found."""
    sums = fit.sum(axis=1)
    lacking = productions - sums
    # The Hessian is singular, since all the rows' factors can rise as the columns' fall.
    damping = 1e-13 + 1e-4 * np.abs(lacking).sum() / productions.sum()
    diagonal = (1 + damping) * sums
    steps = conjugate_gradients.iterates(
        lambda d: diagonal * d - fit @ (fit.T @ d / attractions),
        lacking,
        lambda residual: (residual, residual / diagonal),
    )
    change = conjugate_gradients.solve(
        steps, lambda now, first: now.norm <= 1e-3 * first.norm, 2 * len(sums) + 10
    )
    change = change * _LONGEST_STEP / max(np.abs(change).max(), _LONGEST_STEP)
    for _ in range(_HALVINGS):
        growth = fit.T @ np.expm1(change) / attractions
        rise = attractions @ np.log1p(growth) - productions @ change
        if rise <= -0.1 * (lacking @ change):
            return change
        change = change / 2
    return np.zeros(len(sums))


def _with_column_totals(matrix: csr_array, row_factors: Floats, totals: Floats) -> csr_array:
    """Scale the rows by these factors, and then the columns to these totals."""
    return _scaled(matrix, row_factors, totals / (matrix.T @ row_factors))


def _scaled(matrix: csr_array, row_factors: Floats, column_factors: Floats) -> csr_array:
    cells = matrix.data * np.repeat(row_factors, np.diff(matrix.indptr))
    cells *= column_factors[matrix.indices]
    return csr_array((cells, matrix.indices, matrix.indptr), shape=matrix.shape)
