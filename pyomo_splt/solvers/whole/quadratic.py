"""The quadratic program of one Newton step, and its approximate solution by PIQP.

    minimise  gradient·(z − at) + ½ Σ curvature·(z − at)²
    subject to  matrix·z = rhs  and  lower ≤ z ≤ upper

PIQP's tolerances are absolute, so it is given the step, in units of the step's expected size, with the
last multipliers taken off the gradient. Each call then gains digits on the one before.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import piqp
import scipy.sparse as sp

from pyomo_splt.core.arrays import EPSILON, Flags, Floats, Ints, largest
from pyomo_splt.core.budget import Budget
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.scaling import equilibrate_entries

_TOLERANCE = 1e-10
_ITERATIONS = 100
_FAR = 1e5  # A bound so many expected steps away is left out, until the step proves longer.
_LONG = 0.01 * _FAR  # A step of this length may have come near such a bound.
_RESIZINGS = 3  # How often the program is posed at most, each time for a longer step.
_REFINED = 1e-5  # The expected size of a correction, beside that of the step that it corrects.
_STEEPEST = 1e8  # A reduced cost so far above those in breach only needs to keep its sign.
_PROXIMAL = 1e-10  # Keeps the step short along directions that cost nothing.
_DAMPING = 1e-6  # The curvature that those directions get if PIQP fails with so little.
_HINT = 0.05  # The weight, in the scaling, of figures that depend on where `at` lies.
_TIMED = 5_000  # With more entries, one iteration is timed first, since PIQP has no time limit.


class Rows:
    """matrix·z = rhs, with the rounding that its sums can carry."""

    def __init__(self, matrix: sp.csr_array, rhs: Floats) -> None:
        self.matrix = matrix
        self.rhs = rhs
        self.transposed = sp.csr_array(matrix.T)
        self.entries = sp.coo_array(matrix)
        self._absolute = abs(matrix)
        self._absolute_transposed = abs(self.transposed)
        # The relative rounding of a sum grows as the root of its length.
        self.row_rounding = EPSILON * (4 + np.sqrt(np.diff(self._absolute.indptr)))
        self.column_rounding = EPSILON * (4 + np.sqrt(np.diff(self._absolute_transposed.indptr)))

    def residual(self, z: Floats) -> tuple[Floats, Floats]:
        """Return rhs − matrix·z, and the sum of the magnitudes of each row's parts."""
        return self.rhs - self.matrix @ z, self._absolute @ np.abs(z) + np.abs(self.rhs)

    def part(self, chosen: Flags, row: Floats, unit: Floats) -> tuple[Ints, Ints, Floats]:
        """Return the row, column and scaled value of each entry in the chosen columns, which are numbered anew."""
        kept = chosen[self.entries.col]
        i = self.entries.row[kept]
        j = self.entries.col[kept]
        return i, np.cumsum(chosen)[j] - 1, self.entries.data[kept] * row[i] * unit[j]

    def violation(self, z: Floats) -> float:
        """Return the largest residual, relative to the size of its own row."""
        residual, size = self.residual(z)
        return float((np.abs(residual) / np.where(size > 0, size, 1.0)).max(initial=0.0))

    def reduced(self, gradient: Floats, size: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return the reduced costs and their rounding errors. `size` is the size of the gradient's parts."""
        noise = self.column_rounding * (size + self._absolute_transposed @ np.abs(y))
        return gradient - self.transposed @ y, noise


@dataclass(eq=False)
class Quadratic:
    """A quadratic program with a diagonal Hessian, expanded about the point `at`."""

    rows: Rows
    lower: Floats
    upper: Floats
    at: Floats
    gradient: Floats
    curvature: Floats  # Only a joint function's parts can be negative, and never their sum.
    size: Floats  # The sum of the magnitudes of the gradient's parts.
    # Leave the scaling to PIQP. The modeller's units may be the better guide.
    as_typed: bool = False

    def reduced(self, z: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return the reduced costs at z with multipliers y, and their rounding errors."""
        gradient = self.gradient + self.curvature * (z - self.at)
        size = self.size + np.abs(self.curvature) * (np.abs(z) + np.abs(z - self.at))
        return self.rows.reduced(gradient, size, y)

    def sides(self, z: Floats) -> Floats:
        """Return −1 for each variable on its lower bound, 1 for each on its upper, and otherwise 0."""
        return 1.0 * (z >= self.upper) - (z <= self.lower)

    @cached_property
    def scales(self) -> tuple[Floats, Floats]:
        """A factor for each row and a unit for each variable, from the matrix, the curvature and the slopes."""
        entries = self.rows.entries
        m, n = self.rows.matrix.shape
        if self.as_typed:
            return np.ones(m), np.ones(n)
        residual = self.rows.residual(self.at)[0]
        each = np.arange(n)
        # The residuals join the matrix as a further column, and the curvatures and slopes as two further rows.
        row, unit = equilibrate_entries(
            np.concatenate([entries.row, np.arange(m), np.repeat([m, m + 1], n)]),
            np.concatenate([entries.col, np.full(m, n), each, each]),
            np.concatenate(
                [entries.data, residual, np.sqrt(np.abs(self.curvature)), self.gradient]
            ),
            (m + 2, n + 1),
            np.repeat([1.0, _HINT, 0.5, _HINT], [entries.nnz, m, n, n]),
        )
        return row[:m], unit[:n]


class Guess(NamedTuple):
    """An approximate solution, with the bounds that seem to hold there."""

    z: Floats
    y: Floats
    held: Floats  # -1 or 1 for a variable that its lower or upper bound holds.
    stride: float = np.inf  # The size of the step that led here, in the variables' units.


class _Posed(NamedTuple):
    """A program as PIQP takes it: minimise ½·dᵀ·hessian·d + cost·d, with matrix·d = rhs, within bounds."""

    hessian: sp.csc_matrix
    cost: Floats
    matrix: sp.csc_matrix
    rhs: Floats
    lower: Floats
    upper: Floats


def approximate(qp: Quadratic, start: Guess, budget: Budget) -> Guess | None:
    """Improve a guess by solving for the step from it with PIQP. Return None if PIQP fails."""
    row, unit = qp.scales
    at = start.z
    y = start.y

    # The program of the step, in the variables' units, and the step's expected length.
    reduced, noise = qp.reduced(at, y)
    reduced = np.where(np.abs(reduced) > noise, reduced, 0.0) * unit
    curvature = np.maximum(qp.curvature, 0.0) * unit**2
    low = (qp.lower - at) / unit
    high = (qp.upper - at) / unit
    residual = qp.rows.residual(at)[0] * row
    room = np.select([reduced > 0, reduced < 0], [-low, high])
    stride = _stride(residual, reduced, curvature, room, largest(at / unit))
    stride = min(stride, max(_REFINED * start.stride, largest(residual)))
    typical = float(np.median(curvature[curvature > 0])) if curvature.any() else 0.0
    free = qp.lower < qp.upper
    if not free.any():
        return None
    count = int(free.sum())
    i, j, value = qp.rows.part(free, row, unit)
    matrix = sp.csc_matrix((value, (i, j)), (len(row), count))

    answer = None
    for _ in range(_RESIZINGS):
        # Measure the step in strides, and the objective in the force that acts over one stride.
        force = max(largest(reduced * np.minimum(room / stride, 1.0)), typical * stride)
        force = force or largest(reduced) or 1.0
        stiffness = curvature[free] * stride / force + _PROXIMAL
        hessian = sp.csc_matrix((stiffness, np.arange(count), np.arange(count + 1)), (count, count))
        cost = np.clip(reduced[free] / force, -_STEEPEST, _STEEPEST)
        ends = np.array([low, high]) / stride
        far = np.isfinite(ends) & (np.abs(ends) > _FAR)
        near_low, near_high = np.where(far, np.copysign(np.inf, ends), ends)[:, free]
        posed = _Posed(hessian, cost, matrix, residual / stride, near_low, near_high)
        found = _solve_posed(posed, budget)
        if found is None and not far.any():
            break

        length = np.inf
        if found is not None:
            length = largest(found.x)
            d = np.zeros(len(unit))
            d[free] = found.x
            bound_force = np.zeros(len(unit))
            bound_force[free] = found.z_bl - found.z_bu
            held = _held(bound_force, np.where(bound_force > 0, d - ends[0], ends[1] - d))
            z = np.clip(at + d * unit * stride, qp.lower, qp.upper)
            answer = Guess(z, y - found.y * row * force, held, stride)
        if length < _LONG:
            break
        # The step came near the bounds that were left out, so pose it again with a longer stride.
        stride *= min(length, np.abs(ends[far]).min(initial=np.inf))
    return answer


def _held(force: Floats, distance: Floats) -> Floats:
    """Guess which bounds hold: those whose multiplier exceeds their distance, each beside its usual size."""
    pull = np.abs(force)
    some = (force != 0) & np.isfinite(distance)
    pressed = pull[some & (pull > distance)]
    loose = distance[some & (pull <= distance)]
    rate = np.median(pressed) / np.median(loose) if len(pressed) and len(loose) else 1.0
    return np.where(pull > np.clip(rate, 1e-6, 1e6) * distance, -np.sign(force), 0.0)


def _stride(
    residual: Floats, reduced: Floats, curvature: Floats, room: Floats, size: float
) -> float:
    """Estimate how long the step will be, in the variables' units."""
    curved = curvature > 0
    alone = np.minimum(np.abs(reduced[curved]) / curvature[curved], room[curved])
    known = max(largest(residual), largest(alone))
    limited = room[~curved & (room > 0) & np.isfinite(room)]
    usual = min(float(np.median(limited)) if len(limited) else np.inf, size or np.inf)
    if (
        usual < np.inf and room[~curved].any()
    ):  # A variable with no curvature goes as far as it can.
        known = max(known, usual)
    return known or 1.0


def _solve_posed(problem: _Posed, budget: Budget) -> "piqp.Result | None":
    """Return PIQP's result, if that is usable. Where PIQP fails, try once more with the endless directions damped.

    Along a ray that costs nothing, such as a free circuit, the dual has no interior. PIQP may then never converge, or
    take the rows for infeasible. A little curvature gives such a ray a least point.
    """
    found = _piqp(problem, budget)
    is_endless = np.isinf(problem.lower) | np.isinf(problem.upper)
    may_run_away = is_endless & (problem.hessian.diagonal() < _DAMPING)
    has_failed = found.info.status not in (piqp.PIQP_SOLVED, piqp.PIQP_DUAL_INFEASIBLE)
    if has_failed and may_run_away.any():
        hessian = sp.csc_matrix(problem.hessian + sp.diags_array(_DAMPING * may_run_away))
        with suppress(OutOfTime):
            damped = _piqp(problem._replace(hessian=hessian), budget)
            has_run_away = not largest(found.x) < _FAR
            is_better = damped.info.status == piqp.PIQP_SOLVED or has_run_away
            # A long step is held back by the damping alone, and so says nothing of the true one.
            if is_better and _is_usable(damped) and largest(damped.x) < _LONG:
                return damped
    return found if _is_usable(found) else None


def _is_usable(found: "piqp.Result") -> bool:
    usable = (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED, piqp.PIQP_NUMERICS)
    return found.info.status in usable and bool(np.isfinite(found.x.sum() + found.y.sum()))


def _piqp(problem: _Posed, budget: Budget) -> "piqp.Result":
    """Run PIQP for as many iterations as the time allows."""
    solver = piqp.SparseSolver()
    iterations = _ITERATIONS
    settings = solver.settings
    settings.eps_abs = _TOLERANCE
    settings.eps_duality_gap_abs = _TOLERANCE
    settings.eps_rel = 0.01 * _TOLERANCE
    settings.eps_duality_gap_rel = 0.01 * _TOLERANCE
    budget.check()
    no_inequalities = (None, None, None)
    solver.setup(
        problem.hessian,
        problem.cost,
        problem.matrix,
        problem.rhs,
        *no_inequalities,
        problem.lower,
        problem.upper,
    )
    if budget.left < np.inf and problem.matrix.nnz > _TIMED:
        with budget.factoring():
            settings.max_iter = 1
            solver.solve()  # It factors twice: for its start, and for the iteration.
        iterations = min(int(2 * budget.left / budget.factorisation) - 2, _ITERATIONS)
        if iterations < 1:
            raise OutOfTime
    settings.max_iter = iterations
    solver.solve()
    return solver.result
