"""A quadratic program solved to rounding, from a good guess at the bounds that hold.

With the held variables on their bounds, the others and the multipliers solve

    (curvature + ρ)·d − matrixᵀ·dy = −reduced costs,    matrix·d + δ·dy = residual.

That minimises a strictly convex function within the bounds, so the usual rule cannot cycle: follow the
step until a variable meets a bound, and hold it; where nothing blocks, release those that pull away. Once
none does, the multipliers move, and repeating the step is iterative refinement. It ends when every row
and every reduced cost is within the rounding of its own sum, a test in which units cancel.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_splt.core.arrays import EPSILON, Flags, Floats, largest
from pyomo_splt.core.budget import Budget
from pyomo_splt.solvers.whole.quadratic import Quadratic

# (ρ, δ) of the scaled system. The first pair needs no pivoting; the others serve if it stalls.
_REGULARISATIONS = ((1e-8, 1e-8), (1e-14, 1e-13), (1e-22, 1e-16), (1e-32, 1e-16))
_TOGETHER = 2.0  # Variables that block within this factor of the first are held with it.
_REFINEMENTS = 12  # With one factorisation.
_DEPENDENT = 1e5  # Times their rounding, to which rows hold where refinement stalls.
_BORDER = 20_000_000  # The most entries that dense rows may take as a dense array.
_DUST = 1e-7  # A value that ends this far below its correction is taken for zero.
# The `_pivoting_work` that is done in a second. This is cautious, since that estimate leaves out most of the fill.
_WORK_A_SECOND = 1e8
_CHEAP_PIVOTING = 0.1 * _WORK_A_SECOND
_ACCURATE = 1e-8  # A sound factor leaves a residual of at most this share of the side.
_SAFE_SHIFT = 1e-6  # As both ρ and δ, its square is well clear of rounding.


class _TooSlow(Exception):
    """A factorisation is not expected to end within the time limit."""


def _pivoting_work(matrix: sp.csc_array) -> float:
    """Estimate the multiplications of an LU with pivoting, for a symmetric matrix with a full diagonal.

    Any of a column's rows may become its pivot, so the column's front is as wide as the longest of them.
    """
    lengths = np.diff(matrix.indptr).astype(float)
    fronts = np.zeros(len(lengths))
    np.maximum.at(fronts, matrix.indices, np.repeat(lengths, np.diff(matrix.indptr)))
    return float((fronts**2).sum())


def _factor(matrix: sp.csc_array, definite: bool, budget: Budget) -> Callable[[Floats], Floats]:
    """Factor a symmetric matrix, and return a function that solves with it.

    A quasi-definite matrix needs no pivoting. A dense row would cost quadratic time, so such rows go into a Schur
    complement. Pivoting can cost a hundred times more, so the last factorisation's time says nothing of it, and
    `_TooSlow` is raised if an estimate of its work does not fit into the budget.
    """
    dense = np.diff(matrix.indptr) > 10 * np.sqrt(matrix.shape[0]) + 100
    if dense.sum() * len(dense) > _BORDER:
        dense[:] = False
    inner = matrix[~dense][:, ~dense] if dense.any() else matrix
    if definite:
        lu = splu(inner, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    elif budget.has_time_for(_pivoting_work(inner) / _WORK_A_SECOND):
        lu = splu(inner)
    else:
        raise _TooSlow
    if not dense.any():
        return lu.solve
    border = matrix[:, dense].toarray()
    image = lu.solve(border[~dense])
    inverse = np.linalg.inv(border[dense] - border[~dense].T @ image)

    def solve(side: Floats) -> Floats:
        step = np.empty(len(side))
        step[dense] = inverse @ (side[dense] - side[~dense] @ image)
        step[~dense] = lu.solve(side[~dense]) - image @ step[dense]
        return step

    return solve


def _is_accurate(matrix: sp.csc_array, solve: Callable[[Floats], Floats]) -> bool:
    """Test a factorisation on a side whose solution has no pattern, with one refinement."""
    side = matrix @ np.random.default_rng(0).normal(size=matrix.shape[0])
    step = solve(side)
    step += solve(side - matrix @ step)
    return largest(side - matrix @ step) <= _ACCURATE * largest(side)


def _factor_definite(matrix: sp.csc_array, budget: Budget) -> Callable[[Floats], Floats]:
    """Factor a quasi-definite matrix with no pivoting, unless rounding spoils that factor.

    Where the free variables form a circuit with no curvature, a pivot is as small as ρ and may cancel. Pivoting
    mends that. If pivoting is costly, a matrix with larger ρ and δ is factored, and refinement makes up the difference.
    """
    with suppress(RuntimeError, np.linalg.LinAlgError):
        solve = _factor(matrix, True, budget)
        if _is_accurate(matrix, solve):
            return solve
    if _pivoting_work(matrix) <= _CHEAP_PIVOTING:
        return _factor(matrix, False, budget)
    shift = sp.diags_array(_SAFE_SHIFT * np.sign(matrix.diagonal()))
    return _factor(sp.csc_array(matrix + shift), True, budget)


class _System:
    """The factored system of one choice of free variables."""

    def __init__(self, qp: Quadratic, free: Flags, level: int, budget: Budget) -> None:
        row, unit = qp.scales
        rho, delta = _REGULARISATIONS[level]

        # Scale the objective by its usual `force`, and shrink the unit of any variable that is stiffer than that.
        curvature = qp.curvature * unit**2
        typical = np.abs(curvature if curvature.any() else qp.gradient * unit)
        self.force = float(np.median(typical[typical > 0])) if typical.any() else 1.0
        unit = unit / np.sqrt(np.maximum(np.abs(curvature) / self.force, 1.0))

        # Scale each row by its largest entry among the free variables.
        i, j, value = qp.rows.part(free, row, unit)
        top = np.zeros(len(row))
        np.maximum.at(top, i, np.abs(value))
        top[top == 0] = 1.0
        self.free = free
        self.row = row / top
        self.unit = unit[free]
        n = len(self.unit)
        value = value / top[i]

        # Assemble the symmetric matrix: the free variables first, then the rows.
        shift = np.repeat([rho, -delta], [n, len(row)])
        diagonal = shift.copy()
        each = np.arange(len(shift))
        diagonal[:n] += qp.curvature[free] * self.unit**2 / self.force
        places = np.concatenate([n + i, j, each]), np.concatenate([j, n + i, each])
        self.matrix = sp.csc_array(
            (np.concatenate([value, value, diagonal]), places), (len(each),) * 2
        )
        if level == 0 and (curvature >= 0).all():
            self._solve = _factor_definite(self.matrix, budget)
        else:
            self._solve = _factor(self.matrix, False, budget)

    def solve(self, reduced: Floats, residual: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the steps d and dy, and the size below which an entry of each is only rounding dust."""
        side = np.concatenate([-reduced[self.free] * self.unit / self.force, residual * self.row])
        step = self._solve(side)
        step += self._solve(side - self.matrix @ step)
        primal, dual = np.split(step, [len(self.unit)])
        d = np.zeros(len(reduced))
        d[self.free] = primal * self.unit
        dust = np.zeros(len(reduced))
        dust[self.free] = _DUST * largest(step) * self.unit
        price = self.row * self.force
        return d, -dual * price, dust, _DUST * largest(step) * price


def settle(
    qp: Quadratic, z: Floats, y: Floats, held: Floats, changes: int, budget: Budget
) -> tuple[Floats, Floats] | None:
    """Return the solution and its multipliers, or None if so many changes of the held bounds do not reach it in time.

    `held` is -1 or 1 for a variable on its lower or upper bound.
    """
    movable = qp.lower < qp.upper
    held = np.where(movable, held, -1.0)
    level = 0  # Which regularisation is in use.
    slack = 1.0  # The rows may miss by this multiple of their rounding.
    system = None  # The factorisation for the bounds that are now held.
    last_length = np.inf  # The length of the last refinement with that factorisation.
    refinements = 0
    while changes > 0 and level < len(_REGULARISATIONS):
        budget.check()
        z = np.where(held < 0, qp.lower, np.where(held > 0, qp.upper, z))
        reduced, noise = qp.reduced(z, y)
        residual, size = qp.rows.residual(z)
        rounding = slack * qp.rows.row_rounding * size
        wrong = movable & (np.where(held == 0, np.abs(reduced), held * reduced) > noise)
        if not wrong.any() and (np.abs(residual) <= rounding).all():
            return z, y
        if system is None:
            try:
                with budget.factoring():
                    system = _System(qp, held == 0, level, budget)
                    last_length = np.inf
                    refinements = 0
            except (RuntimeError, np.linalg.LinAlgError):  # Singular to the last digit.
                return None
            except _TooSlow:
                return None
        d, dy, dust, dual_dust = system.solve(
            np.where(np.abs(reduced) > 0.5 * noise, reduced, 0.0),
            np.where(np.abs(residual) > 0.5 * rounding, residual, 0.0),
        )
        if not np.isfinite(d.sum() + dy.sum()):
            return None

        # Follow the step, and hold the variables that block it.
        z, blocked = _advance(qp, z, d, dust)
        if blocked.any():
            held = np.where(blocked, np.sign(d), held)
            system = None
            changes -= 1
            continue

        # Nothing blocks, so release the variables that pull away from their bounds.
        moved = np.where(np.abs(y + dy) < dual_dust, 0.0, y + dy)
        reduced, noise = qp.reduced(z, moved)
        pulling = movable & (held * reduced > noise)
        if pulling.any():
            held = np.where(pulling, 0.0, held)
            system = None
            changes -= 1
            continue

        # The held bounds are right, so the step was a refinement. Each should halve the one before.
        length = max(largest(dust / qp.scales[1]), largest(dual_dust / system.row / system.force))
        stalled = not length <= 0.5 * last_length or refinements >= _REFINEMENTS
        y = moved
        last_length = length
        refinements += 1
        if stalled and slack == 1.0:  # Dependent rows may disagree by more than any one's rounding.
            slack = _DEPENDENT
            last_length = np.inf
        elif stalled:
            system = None
            level += 1
    return None


def _advance(qp: Quadratic, z: Floats, d: Floats, dust: Floats) -> tuple[Floats, Flags]:
    """Take the step as far as the bounds allow. Return the new point, and flags for the variables that block."""
    room = np.where(d > 0, qp.upper - z, z - qp.lower)
    over = np.abs(d) - room > 4 * EPSILON * (np.abs(z) + np.abs(d))
    if not over.any():
        return np.clip(np.where(np.abs(z + d) < dust, 0.0, z + d), qp.lower, qp.upper), over
    ratio = room[over] / np.abs(d[over])
    over[over] = ratio <= max(_TOGETHER * ratio.min(), 1e-12)
    return np.clip(z + ratio.min() * d, qp.lower, qp.upper), over
