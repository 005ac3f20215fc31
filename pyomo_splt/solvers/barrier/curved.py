"""The barrier method for a program with convex rows.

    minimise  cost·v + c₀(v)    subject to  matrix·v + c(v) = rhs  and  lower ≤ v ≤ upper

Each curved row has a convex c and a slack of its own, which has only an upper bound. A step is that of
`steps.py`, with the rows' tangents as A, and with each row's Hessian times its multiplier added to H.
"""

from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Floats, Ints, Sparse, dot
from pyomo_splt.core.problem import LinearBlock, Problem
from pyomo_splt.core.scaling import scaled
from pyomo_splt.core.terms import power_terms
from pyomo_splt.solvers.barrier.curved_patterns import FixedProduct, Pattern
from pyomo_splt.solvers.barrier.steps import Barrier
from pyomo_splt.solvers.whole.evidence import implied_bounds
from pyomo_splt.solvers.whole.system import Whole

_NEGLIGIBLE = 1e-6  # A size that is this share of another is taken for rounding.
_ROUNDING = 1e-14  # Of a row or a curve's value, as a share of its size.
_STRAYING = 0.25  # The share of a row's size by which its tangent may miss it after a step.
_CORRECTIONS = 3  # Of the rows, by the last factor.


class Curves(Protocol):
    """The convex functions of a program: first the objective's, and then one for each curved row."""

    pattern: (
        Pattern  # The places of the Jacobian's stored entries, which are the same at every point.
    )

    def tangents(self, v: Floats) -> tuple[Floats, sp.csr_array]:
        """Return the values and the Jacobian."""

    def weighted_hessian(self, v: Floats, weights: Floats) -> tuple[sp.csr_array, Floats]:
        """Return rows d and numbers w such that the weighted sum has the Hessian Σ w·dᵀd."""

    def widths(self, v: Floats) -> Floats:
        """Return for each variable a distance over which the functions keep their character, or zero."""


def _first_row(matrix: sp.csr_array) -> Floats:
    """Return a matrix's first row as a dense vector."""
    end = matrix.indptr[1]
    return np.bincount(matrix.indices[:end], matrix.data[:end], matrix.shape[1])


class _Unshifted(Whole):
    """A system whose variables keep their origin, since the curves are functions of them."""

    def _slacks_as_activities(self) -> Floats:
        return np.zeros(self.n)


def _linear_problem(
    matrix: sp.sparray, rhs: Floats, lower: Floats, upper: Floats, cost: Floats, constant: float
) -> Problem:
    """Return a linear program with equality rows, as a problem of one block."""
    no_totals = Sparse.of(np.zeros(len(cost) + 1, int), np.zeros(0, int), np.zeros(0))
    block = LinearBlock("all", Sparse.of_columns(matrix), rhs, lower, upper, cost, no_totals)
    return Problem(power_terms(np.zeros(0)), [block], constant)


def box_of_better_points(linear: Whole, v: Floats) -> tuple[Floats, Floats]:
    """Return bounds that hold at each feasible point of a linear program that costs no more than v.

    Only such points matter to a bound below the cost of v. The rows alone may imply far wider bounds,
    since those can multiply along a chain of rows, as from one time step to the next.
    """
    # The further row is cost·w + saving = cost·v, in a further variable saving ≥ 0.
    matrix = sp.block_array([[linear.matrix, None], [linear.cost[None], np.ones((1, 1))]])
    problem = _linear_problem(
        matrix,
        rhs=np.append(linear.rhs, dot(linear.cost, v)),
        lower=np.append(linear.lower, 0.0),
        upper=np.append(linear.upper, np.inf),
        cost=np.append(linear.cost, 0.0),
        constant=0.0,
    )
    lower, upper = implied_bounds(_Unshifted(problem))
    return lower[:-1], upper[:-1]


class CurvedProgram(NamedTuple):
    """The program with which this module opens."""

    matrix: sp.csr_array
    rhs: Floats
    lower: Floats
    upper: Floats
    cost: Floats
    curves: Curves
    curved_rows: Ints
    slacks: Ints  # The column of each curved row's slack.
    has_objective: (
        bool  # False if the objective is a constant, so that any feasible point is optimal.
    )

    def placing(self) -> sp.csr_array:
        """Return the matrix that takes each of the curves to its row, and the objective's to none."""
        count = len(self.curved_rows)
        entries = np.ones(count), (self.curved_rows, 1 + np.arange(count))
        return sp.csr_array(entries, (len(self.rhs), 1 + count))

    def linear_problem(self, constant: float = 0.0) -> Problem:
        """Return the program without its curves, and with a constant added to its objective."""
        return _linear_problem(self.matrix, self.rhs, self.lower, self.upper, self.cost, constant)

    def tangent_at(self, v: Floats, values: Floats, jacobian: sp.csr_array) -> Whole | None:
        """Return the linear program of the curves' tangents at v, which is a relaxation, if they are finite."""
        intercepts = values - jacobian @ v
        if not np.isfinite(intercepts).all():
            return None
        placing = self.placing()
        tangent = self._replace(
            matrix=self.matrix + placing @ jacobian,
            rhs=self.rhs - placing @ intercepts,
            cost=self.cost + _first_row(jacobian),
        )
        return _Unshifted(tangent.linear_problem(float(intercepts[0])))


class CurvedBarrier(Barrier):
    """The barrier's iterate, whose rows A·x = b are renewed as the tangents at each new point."""

    def __init__(self, program: CurvedProgram) -> None:
        is_curved = np.isin(np.arange(len(program.rhs)), program.curved_rows)
        super().__init__(_Unshifted(program.linear_problem()), is_curved)
        self._program = program
        self._linear_b = self._b
        placing = program.placing()[self._used]
        self._placing = scaled(placing, self._row_scale, np.ones(placing.shape[1]))
        self._to_scaled = sp.csr_array(
            sp.eye_array(len(program.cost), format="csc")[:, self.moving]
        )
        self._to_scaled.data *= self._unit[self._to_scaled.indices]
        self._cost = program.cost[self.moving] * self._unit
        self._slacks = np.searchsorted(self.moving, program.slacks)
        self._slack_bounds = np.flatnonzero(np.isin(self._bounded, self._slacks))
        self._lay_out_tangents()

    def _lay_out_tangents(self) -> None:
        """Find the places of the scaled Jacobian's entries, and of those of A, which adds it to the linear rows."""
        full = self._program.curves.pattern
        self._moving_entries = np.flatnonzero(np.isin(full.column, self.moving))
        row = full.row[self._moving_entries]
        column = np.searchsorted(self.moving, full.column[self._moving_entries])
        self._pattern = Pattern.of(row, column, (full.height, len(self.moving)))
        linear = self._a.tocoo()
        self._linear_entries = linear.data
        stacked = Pattern.of(linear.row, linear.col, linear.shape).above(self._pattern)
        adding = sp.hstack([sp.eye_array(linear.shape[0], format="csr"), self._placing])
        self._with_tangents = FixedProduct(adding, stacked)

    def point(self, x: Floats) -> Floats:
        """Turn scaled values of the moving variables into a point within the program's bounds."""
        return np.clip(super().point(x), self._program.lower, self._program.upper)

    def begin(self, inside: Floats | None) -> None:
        """Start as for linear rows, but give each curved row a slack of the row's own size."""
        super().begin(inside)
        slacks = self._slacks
        rows = np.searchsorted(self._used, self._program.curved_rows)
        activity = self.x[slacks] + self._primal[rows] / self._a[rows, slacks]
        extent = np.maximum(np.abs(self.x), self._size)
        extent[slacks] = 0.0
        row_size = (abs(self._a) @ extent)[rows] / np.abs(self._a[rows, slacks])
        room = np.fmax(np.abs(self._high[slacks] - activity), row_size)
        bounds = self._slack_bounds
        room = np.where(np.isfinite(room) & (room > 0), room, self.s[bounds])
        self.x[slacks] = self._high[slacks] - room
        self.z[bounds] *= self.s[bounds] / room
        self.s[bounds] = room
        self._measure()

    def _usual_size(self, shortest: Floats) -> float:
        """Guess the size of the variables. The curves tell it where the linear rows do not."""
        widths = self._program.curves.widths(self.point(shortest))[self.moving] / self._unit
        widths = widths[np.isfinite(widths) & (widths > 0)]
        others = np.delete(np.abs(shortest), self._slacks)
        of_rows = float(others.sum()) / max(len(others), 1)
        of_curves = float(np.median(widths)) if len(widths) else 1.0
        self._size = of_rows if of_rows > _NEGLIGIBLE * of_curves else of_curves
        return self._size

    def on_rows(self) -> Floats:
        """Return the point, moved so that even a row whose variables all tend to zero holds at its own size."""
        x = self.x
        for _ in range(_CORRECTIONS):
            residual = self._b - self._a @ x
            # To correct the rounding of large rows would disturb the small ones.
            residual[np.abs(residual) <= _ROUNDING * (abs(self._a) @ np.abs(x))] = 0.0
            dx, _ = self._kkt.solve(np.zeros(len(x)), residual, 1.0)
            x = np.clip(x + dx, self._low, self._high)
        return self.point(x)

    @property
    def objective(self) -> float:
        """The objective at the iterate."""
        return dot(self._program.cost, self.point(self.x)) + float(self._present_values[0])

    def multipliers_with(self, v: Floats, jacobian: sp.csr_array) -> Floats:
        """Return the multipliers of all rows of the program, for its point v and the curves' Jacobian there."""
        y = np.zeros(len(self.whole.rhs))
        if not self._program.has_objective:
            return y
        y[self._used] = self.y * self._row_scale
        weights = np.append(1.0, -y[self._program.curved_rows])
        return self._forcing.multipliers(y, v, weights @ jacobian)

    def _weights(self) -> Floats:
        """Return each curve's weight in the Lagrangian. A row's is its slack's price, which is positive."""
        return np.append(1.0, self.z[self._slack_bounds] / self._unit[self._slacks])

    def _slopes(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the objective's gradient, which is NaN outside a domain, and keep the curves' tangents."""
        self._values, jacobian = self._program.curves.tangents(self.point(x))
        entries = jacobian.data[self._moving_entries] * self._unit[self._pattern.column]
        self._trial_jacobian = self._pattern.matrix(entries)
        gradient = self._cost + _first_row(self._trial_jacobian)
        if not np.isfinite(self._values.sum() + self._trial_jacobian.data.sum()):
            gradient[:] = np.nan
        return gradient, np.zeros(len(x))

    def _joint_hessian(self) -> sp.csr_array:
        """Return the Hessian of the Lagrangian at the iterate."""
        v = self.point(self.x)
        rows, weights = self._program.curves.weighted_hessian(v, self._weights())
        rows = rows @ self._to_scaled
        weighted = rows.T.tocsr()
        weighted.data *= weights[weighted.indices]
        return weighted @ rows

    def _rise(self, x: Floats, g: Floats, dx: Floats) -> float:
        """Return how much the Lagrangian's slope along dx has grown at the trial point x.

        It counts as infinite if the tangents miss the curves there by more than the whole gap, or by much of a
        row's size. A nearly flat curve, such as a log-sum-exp, would otherwise allow a step far beyond its turn.
        """
        missed = self._values - self._present_values - self._jacobian @ (x - self.x)
        if dot(self._weights(), missed) > self.complementarity + self.infeasibility + self._noise:
            return np.inf
        if (missed[1:] > _STRAYING * self._row_sizes).any():
            return np.inf
        of_curves = self._trial_jacobian @ dx - self._jacobian @ dx
        return dot(g - self.g, dx) + dot(self._weights()[1:], of_curves[1:])

    def _jacobian_sizes(self) -> Floats:
        """Return for each curve the sum of the magnitudes of its tangent's parts at the iterate."""
        pattern = self._pattern
        parts = np.abs(self._jacobian.data * self.x[pattern.column])
        return np.bincount(pattern.row, parts, pattern.height)

    def _measure(self) -> None:
        """Make the last trial point's tangents the rows, and compute the residuals."""
        self._jacobian = self._trial_jacobian
        self._present_values = self._values
        sizes = np.abs(self._values) + self._jacobian_sizes()
        slacks = np.abs(self.x - self._high)[self._slacks] * self._unit[self._slacks]
        self._row_sizes = sizes[1:] + slacks
        self._noise = _ROUNDING * dot(self._weights(), sizes)
        entries = self._with_tangents.entries(np.append(self._linear_entries, self._jacobian.data))
        self._a = self._with_tangents.pattern.matrix(entries)
        self._transposed = self._a.T
        self._b = self._linear_b - self._placing @ (self._values - self._jacobian @ self.x)
        super()._measure()
        # A free variable may be at zero and still have far to go.
        is_free = np.isinf(self._low) & np.isinf(self._high)
        self.infeasibility += self._size * float(np.abs(self._dual[is_free]).sum())

    def step(self) -> float:
        """Take one step. Return its length, which is zero if the numbers have broken down."""
        if not np.isfinite(self.g).all():
            return 0.0
        self._kkt.replace_rows(self._a)
        return super().step()
