"""Mehrotra's predictor and corrector, with the objective's true slopes g and curvature H.

    minimise  f(x)    subject to  A·x = b  and  s = sign·(x − bound) ≥ 0

x is the variables that can move, each in a unit that evens out A. y prices the rows, and z the bounds. A step is
Newton's for g = Aᵀy + sign·z, A·x = b and s·z = μ, where μ falls as fast as the step's length allows.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Flags, Floats, dot
from pyomo_splt.core.budget import Budget
from pyomo_splt.core.scaling import equilibrate, scaled
from pyomo_splt.solvers.barrier.forcing import Forcing
from pyomo_splt.solvers.barrier.kkt import KktSystem
from pyomo_splt.solvers.whole import first_factor
from pyomo_splt.solvers.whole.system import Whole

_TO_BOUND = 0.995  # The share of the way to a bound that a step may go.
# μ keeps this share of the infeasibility. Otherwise the slacks vanish before the slopes have settled.
_CENTRING = 0.1
_BENDING = 3.0  # A step is halved while the slope along it grows so many times faster than H says,
_HALVINGS = 40  # at most so often.
_ACCURACY = 1e-8  # Of a step's linear system.
# The first slacks and prices are so many times their usual size, since a start that is too small takes many
# short steps, and one that is too large only a few long ones.
_FIRST_SLACK = 3.0
_FIRST_PRICE = 30.0
_SNAPS = 6  # Corrections of the rows, after variables have been put on their bounds.
_DUST = 1e-14  # A value that is this share of the largest is taken for zero.


class _Direction(NamedTuple):
    """The changes of the variables, the rows' prices, the slacks and the bounds' prices in a full step."""

    x: Floats
    y: Floats
    s: Floats
    z: Floats


def _longest(value: Floats, change: Floats) -> float:
    """Return the longest step, up to one, that keeps a positive value from turning negative."""
    return -1 / float((change / value).min(initial=-1.0))


class Barrier:
    """The primal-dual iterate (x, y, s, z) in scaled units, with the slopes g and curvatures h at x."""

    def __init__(self, whole: Whole, is_curved: Flags | None = None) -> None:
        forcing = Forcing(whole, is_curved)
        self._forcing = forcing
        self.whole = whole
        self.moving = np.flatnonzero(forcing.lower < forcing.upper)
        self._fixed = np.where(forcing.lower < forcing.upper, 0.0, forcing.lower)

        # The scaled rows, without those that have no moving variable.
        matrix = whole.matrix[:, self.moving]
        self._used = np.flatnonzero(np.diff(matrix.indptr))
        self._row_scale, self._unit = equilibrate(matrix[self._used])
        self._a = scaled(matrix[self._used], self._row_scale, self._unit)
        self._transposed = sp.csr_array(self._a.T)
        self._b = (whole.rhs - whole.matrix @ self._fixed)[self._used] * self._row_scale
        self._low = whole.lower[self.moving] / self._unit
        self._high = whole.upper[self.moving] / self._unit

        # A slack for each finite bound.
        below = np.flatnonzero(np.isfinite(self._low))
        above = np.flatnonzero(np.isfinite(self._high))
        self._bounded = np.append(below, above)  # For each bound, its variable.
        self._sign = np.repeat([1.0, -1.0], [len(below), len(above)])
        self._bound = np.append(self._low[below], self._high[above])
        at_pole = np.zeros(len(whole.cost), bool)
        at_pole[whole.carrier[whole.pole_term]] = True
        self._may_hold = ~at_pole[self.moving][self._bounded]  # No variable may be put on a pole.
        self._kkt = KktSystem(self._a)
        self._held = np.zeros(len(self._bound), bool)  # The bounds that the iterate tends to.

    def check_time_to_factor(self, budget: Budget, with_hessian: bool = False) -> None:
        """Raise a `Stop` if the factor of `begin`, or `with_hessian` that of the first step, would end too late."""
        if budget.left < np.inf:
            first_factor.check(self._a, budget, self._joint_hessian() if with_hessian else None)

    def point(self, x: Floats) -> Floats:
        """Turn scaled values of the moving variables into a point of the whole system."""
        v = self._fixed.copy()
        v[self.moving] = x * self._unit
        return v

    def multipliers(self, v: Floats) -> Floats:
        """Return the multipliers of all rows of the whole system, for its point v."""
        y = np.zeros(len(self.whole.rhs))
        y[self._used] = self.y * self._row_scale
        return self._forcing.multipliers(y, v)

    def _by_variable(self, by_bound: Floats) -> Floats:
        """Sum values that belong to the bounds for each variable."""
        return np.bincount(self._bounded, by_bound, len(self.moving))

    def _slopes(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the gradient g and the terms' part of H at x, in scaled units."""
        gradient, curvature, _ = self.whole.slopes(self.point(x))
        return gradient[self.moving] * self._unit, curvature[self.moving] * self._unit**2

    def _joint_hessian(self) -> sp.csr_array | None:
        """Return the joint function's part of H at the iterate, or None if there is no such function."""
        if self.whole.joint is None:
            return None
        rows, weights = self.whole.joint_hessian(self.point(self.x))
        rows = rows[:, self.moving] @ sp.diags_array(self._unit)
        return sp.csr_array(rows.T @ sp.diags_array(weights) @ rows)

    def begin(self, inside: Floats | None) -> None:
        """Start near the shortest x on the rows, or else near a point that is `inside` a joint function's domain."""
        low = self._low
        high = self._high
        self._kkt.factor(np.ones(len(low)), None, 1.0)
        x = self._kkt.solve(np.clip(0.0, low, high), self._b, _ACCURACY)[0]
        margin = np.minimum(_FIRST_SLACK * self._usual_size(x), 0.5 * (high - low))
        self.x = np.clip(x, low + margin, high - margin)
        for _ in range(_HALVINGS):
            self.g, self.h = self._slopes(self.x)
            if inside is None or np.isfinite(self.g).all():
                break
            self.x = 0.5 * (self.x + inside[self.moving] / self._unit)
        self.s = self._sign * (self.x[self._bounded] - self._bound)
        self.y = np.zeros(len(self._b))
        # A free variable may be at zero.
        extent = np.maximum(np.abs(self.x), margin / _FIRST_SLACK)
        usual = dot(np.abs(self.g), extent) / max(len(self.s), 1) or 1.0
        self.z = _FIRST_PRICE * usual / self.s
        self._usual_x = self.x
        self._usual_products = self.s * self.z
        self._measure()

    def residual_share(self, v: Floats) -> float:
        """Return by how much the point v misses the rows, as a share of their size at the usual start."""
        residual = self._b - self._a @ (v[self.moving] / self._unit)
        size = abs(self._a) @ np.abs(self._usual_x) + np.abs(self._b)
        return float(np.abs(residual).sum() / (size.sum() or 1.0))

    def move_near(self, v: Floats, blend: float) -> bool:
        """Move to the point v, with a share `blend` of the usual start. Return False if the slopes there forbid it.

        The slacks' products with their prices are that share of the usual ones. The rows' prices are those that best
        explain the slopes of the variables that are far from their bounds.
        """
        x = blend * self._usual_x + (1 - blend) * v[self.moving] / self._unit
        g, h = self._slopes(x)
        s = self._sign * (x[self._bounded] - self._bound)
        if not (np.isfinite(g).all() and np.isfinite(h).all() and (s > 0).all()):
            return False
        z = blend * self._usual_products / s
        usual = float(np.abs(g).sum() / np.abs(x).sum()) or 1.0
        if not self._kkt.factor(h + self._by_variable(z / s), None, usual):
            return False
        slopes_at_v, _ = self._slopes(v[self.moving] / self._unit)
        _, y = self._kkt.solve(slopes_at_v, np.zeros(len(self._b)), _ACCURACY)
        if not np.isfinite(y).all():
            return False
        self.x = x
        self.g = g
        self.h = h
        self.s = s
        self.y = y
        self.z = z
        self._measure()
        return True

    def _usual_size(self, shortest: Floats) -> float:
        """Guess the size of the variables, from the shortest x on the rows or else from the bounds."""
        ends = np.abs(self._bound[self._bound != 0])
        return float(np.abs(shortest).mean()) or (
            0.1 * float(np.median(ends)) if len(ends) else 1.0
        )

    def _measure(self) -> None:
        """Compute the residuals, and what they and the complementarity may add to the objective."""
        self._dual = self.g - self._transposed @ self.y - self._by_variable(self._sign * self.z)
        self._primal = self._b - self._a @ self.x
        self.infeasibility = dot(np.abs(self._dual), np.abs(self.x))
        self.infeasibility += dot(np.abs(self._primal), np.abs(self.y))
        self.complementarity = dot(self.s, self.z)

    @property
    def violation(self) -> float:
        """The largest residual of a row, relative to the largest variable."""
        return float(np.abs(self._primal).max(initial=0.0) / (np.abs(self.x).max() or 1.0))

    def _direction(self, target: Floats | float, accuracy: float) -> _Direction:
        """Return Newton's direction towards s·z = target, from the last factorisation."""
        pull = target / self.s - self.z
        side = self._by_variable(self._sign * pull) - self._dual
        dx, dy = self._kkt.solve(side, self._primal, accuracy)
        ds = self._sign * dx[self._bounded]
        return _Direction(dx, -dy, ds, pull - self.z * ds / self.s)

    def step(self) -> float:
        """Take one step. Return its length, which is zero if the numbers have broken down."""
        joint = self._joint_hessian()
        if len(self.s) and not self.complementarity > 0:
            return 0.0
        diagonal = self.h + self._by_variable(self.z / self.s)
        usual = float(np.abs(self.g).sum() / np.abs(self.x).sum()) or 1.0
        hessian = None if joint is None else sp.triu(joint, format="coo")
        if not self._kkt.factor(diagonal, hessian, usual):
            return 0.0

        predictor = self._direction(0.0, accuracy=1.0)
        # A bound tends to hold if its slack falls faster than its price.
        self._held = self._may_hold & (predictor.s * self.z < predictor.z * self.s)
        d = self._direction(self._target(predictor), _ACCURACY)

        bend = dot(diagonal * d.x, d.x)
        if joint is not None:
            bend += dot(joint @ d.x, d.x)
        return self._advance(d, bend)

    def _target(self, predictor: _Direction) -> Floats | float:
        """Return the corrector's target for s·z: Mehrotra's μ, less the predictor's second-order error."""
        s = self.s
        z = self.z
        if not len(s):
            return 0.0
        primal = _longest(s, predictor.s)
        dual = _longest(z, predictor.z)
        gap = self.complementarity
        ratio = dot(s + primal * predictor.s, z + dual * predictor.z) / gap
        centring = min(1.0, max(ratio**3, _CENTRING * self.infeasibility / gap))
        return centring * gap / len(s) - predictor.s * predictor.z * primal * dual

    def _advance(self, d: _Direction, bend: float) -> float:
        """Move along d as far as the bounds allow and the curvature stays near `bend`. Return the step's length."""
        length = min(_longest(_TO_BOUND * self.s, d.s), _longest(_TO_BOUND * self.z, d.z))
        noise = 1e-14 * dot(np.abs(self.g), np.abs(d.x))
        for _ in range(_HALVINGS):
            x = np.clip(self.x + length * d.x, self._low, self._high)
            g, h = self._slopes(x)
            if self._rise(x, g, d.x) <= _BENDING * length * bend + noise and np.isfinite(h).all():
                self.x = x
                self.g = g
                self.h = h
                self.s = self.s + length * d.s
                self.y = self.y + length * d.y
                self.z = self.z + length * d.z
                self._measure()
                return length
            length /= 2
        return 0.0

    def _rise(self, x: Floats, g: Floats, dx: Floats) -> float:
        """Return how much the slope along dx has grown at the trial point x, whose gradient is g."""
        return dot(g - self.g, dx)

    def on_bounds(self) -> Floats:
        """Return the point with each variable that tends to a bound put there, and the others moved to keep the rows.

        The last factor serves, since it barely moves a variable that is near its bound.
        """
        x = self.x.copy()
        held = self._held.copy()
        no_force = np.zeros(len(self.x))
        for _ in range(_SNAPS):
            x[self._bounded[held]] = self._bound[held]
            dx = self._kkt.solve(no_force, self._b - self._a @ x, 1.0)[0]
            room = self._sign * (x[self._bounded] - self._bound)
            held |= self._may_hold & (self._sign * dx[self._bounded] < -0.9 * room)
            x = np.clip(x + dx, self._low, self._high)
        x[self._bounded[held]] = self._bound[held]
        dust = np.abs(x) <= _DUST * np.abs(x).max()
        x[dust & ((self._low < 0) & (self._high > 0))] = 0.0  # Such as a total of held variables.
        return np.clip(self.point(x), self.whole.lower, self.whole.upper)
