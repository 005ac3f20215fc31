"""Newton's method under linear constraints: a quadratic program, then a line search.

A term that is no quadratic is trusted only within a multiple of its total's distance from the term's
centre, and a total goes only part of the way to a pole. Both limits are in the term's own units.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Floats, dot, largest
from pyomo_splt.core.budget import Budget
from pyomo_splt.solvers.whole import start
from pyomo_splt.solvers.whole.active_set import settle
from pyomo_splt.solvers.whole.quadratic import Guess, Quadratic, Rows, approximate
from pyomo_splt.solvers.whole.system import Whole

_TRUST = 10.0
_TO_POLE = 0.99
_MANY_POLES = 200
_SMALL_MARGIN = 1e-6
_WARM_CHANGES = 4  # Factorisations spent on the last step's bounds before PIQP is asked,
_CHANGES = (10, 20, 40)  # and on those of each round of PIQP.
_INFLATED = 1e3  # Multipliers whose terms are so much larger than the objective's are found anew.
_FLAT_ENOUGH = 0.1  # A line search ends where the slope is this share of its first value.
_LONGEST = 1e3  # In Newton steps. A longer one would magnify the rounding in the rows.
_VANISHED = 1e-14  # A variable that has shrunk to this share of its peak is tried at zero.


class Newton:
    """The iterate v with multipliers y."""

    def __init__(self, whole: Whole, rows: Rows, budget: Budget, tolerance: float) -> None:
        self.whole = whole
        self.rows = rows
        self.budget = budget
        self.tolerance = tolerance
        self.v = start.natural_point(whole)
        self.y = np.zeros(len(whole.rhs))
        self.decrement = np.inf  # What the last exact, unhindered step promised to gain.
        self._peak = np.zeros(len(self.v))
        self._warm = False

    @property
    def feasible(self) -> bool:
        inside = (self.whole.clearance(self.v) > 0) | self.whole.pinned[self.whole.pole_term]
        return bool(inside.all()) and self.rows.violation(self.v) <= self.tolerance

    def begin(self, x: Floats | None) -> None:
        """Start from x if it is given. A quadratic program needs no feasible start."""
        whole = self.whole
        self.v = self.v if x is None else whole.lift(x)
        if not whole.is_quadratic:
            self.project()

    def project(self) -> None:
        """Move onto the rows and into the terms' domains, if some point is there."""
        if self.feasible:
            return
        whole = self.whole
        start_from = self.v
        if len(whole.pole) > _MANY_POLES:  # The linear program is slow, and seldom needed.
            self._nearest(start_from, _SMALL_MARGIN * whole.width[whole.pole_term])
            if self.feasible and self.rows.violation(self.v) < 1e-13:
                return
        margin = start.pole_margins(whole, self.budget)
        self._nearest(start_from, margin)
        if not self.feasible:
            self._nearest(self.v, margin)

    def _nearest(self, v: Floats, margin: Floats) -> None:
        qp = start.projection(self.whole, self.rows, v, margin)
        found = self._solve(qp, np.zeros(len(self.y)), warm=False)
        self.v = qp.at if found is None else found[0]

    def step(self) -> bool:
        """Returns whether the quadratic program had a solution."""
        qp = self._model()
        v = self.v
        count = len(self.y)
        y = np.zeros(len(qp.rows.rhs))
        y[:count] = self.y if self._warm else 0.0
        found = self._solve(qp, y, self._warm)
        self.decrement = np.inf
        if found is None:
            self._warm = False
            return False
        z, y, self._warm = found
        d = z - qp.at
        self.y = y[:count]
        hindered = ((z <= qp.lower) | (z >= qp.upper))[: len(v)]
        z = z[: len(v)]
        if self._warm and not (hindered & (z > self.whole.lower) & (z < self.whole.upper)).any():
            slope = qp.rows.reduced(qp.gradient, qp.size, y)[0]
            self.decrement = abs(dot(slope + 0.5 * qp.curvature * d, d))
        if not self.whole.is_quadratic and self.feasible:
            length = self._line_search(z - v)
            z = z if length == 1 else v + length * (z - v)
        self.v = self._without_remnants(np.clip(z, self.whole.lower, self.whole.upper))
        return True

    def _solve(self, qp: Quadratic, y: Floats, warm: bool) -> tuple[Floats, Floats, bool] | None:
        """z, its multipliers, and whether they are exact."""
        budget = self.budget
        first = Guess(qp.at, y, qp.sides(qp.at))
        if warm and (exact := settle(qp, *first[:3], _WARM_CHANGES, budget)):
            return *exact, True
        best = None
        for posed in (qp, replace(qp, as_typed=True)):
            guess: Guess | None = first
            for changes in _CHANGES:
                guess = guess and approximate(posed, guess, budget)
                if guess and (exact := settle(posed, *guess[:3], changes, budget)):
                    return *self._with_small_multipliers(posed, *exact), True
                best = best or guess
        exact = settle(qp, *first[:3], _CHANGES[-1], budget)
        return (*exact, True) if exact else best and (best.z, best.y, False)

    def _with_small_multipliers(self, qp: Quadratic, z: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Where rows force variables onto their bounds, PIQP's can be so large that they drown the gap."""
        slope = np.abs(qp.gradient) + np.abs(qp.curvature * (z - qp.at))
        if dot(np.abs(y), qp.rows.residual(z)[1]) <= _INFLATED * dot(slope, np.abs(z)):
            return z, y
        afresh = settle(qp, z, np.zeros(len(y)), qp.sides(z), _CHANGES[-1], self.budget)
        return afresh or (z, y)

    def _model(self) -> Quadratic:
        whole = self.whole
        v = self.v
        gradient, curvature, size = whole.slopes(v)
        radius = np.full(len(v), np.inf)
        reach = np.maximum(np.abs(v[whole.carrier] - whole.centre), whole.width)
        radius[whole.carrier] = np.where(whole.quadratic, np.inf, _TRUST * reach)
        lower, upper = whole.short_of_poles((1 - _TO_POLE) * whole.clearance(v))
        if whole.joint is not None:
            at = whole.joint_columns
            radius[at] = _TRUST * np.maximum(np.abs(v[at]), whole.joint.widths(v[at]))
        lower = np.maximum(lower, v - radius)
        upper = np.minimum(upper, v + radius)
        if whole.joint is None:
            return Quadratic(self.rows, lower, upper, v, gradient, curvature, size)
        # The Hessian is Σ weight·(direction·d)², so each direction becomes a variable as well.
        directions, weights = whole.joint_hessian(v)
        zeros = np.zeros(len(weights))
        ties = [directions, -sp.eye_array(len(weights))]
        matrix = sp.csr_array(sp.block_array([[whole.matrix, None], ties]))
        fields = lower, upper, v, gradient, curvature, size
        extra = zeros - np.inf, zeros + np.inf, directions @ v, zeros, weights, zeros
        rows = Rows(matrix, np.concatenate([whole.rhs, zeros]))
        lower, upper, v, gradient, curvature, size = map(np.hstack, zip(fields, extra, strict=True))
        return Quadratic(rows, lower, upper, v, gradient, curvature, size)

    def _line_search(self, d: Floats) -> float:
        """The length at which the Lagrangian's slope along d is nearly zero."""
        whole = self.whole
        v = self.v
        pull = self.rows.transposed @ self.y

        def slope(length: float) -> float:
            with np.errstate(all="ignore"):
                found = dot(whole.slopes(v + length * d)[0] - pull, d)
            return np.inf if np.isnan(found) else found

        first = slope(0.0)
        if not first < 0:
            return 1.0 if slope(1.0) < np.inf else 0.0
        lower, upper = whole.short_of_poles((1 - _TO_POLE) * whole.clearance(v))
        with np.errstate(over="ignore"):
            room = np.where(d > 0, upper - v, lower - v)[d != 0] / d[d != 0]
        low = 0.0
        high = max(room.min(initial=_LONGEST), 1.0)
        length = 1.0
        bracketed = False
        for _ in range(100):
            here = slope(length)
            if abs(here) <= -_FLAT_ENOUGH * first or (here < 0 and length == high):
                return length
            low, high, bracketed = (length, high, bracketed) if here < 0 else (low, length, True)
            between = 0.5 * (low + high) if low > 0 else 0.25 * high
            length = between if bracketed else min(2 * length, high)
        return low

    def _without_remnants(self, v: Floats) -> Floats:
        """At a minimum like that of t⁴, each step takes t only part of the way to zero."""
        whole = self.whole
        self._peak = np.maximum(self._peak, np.abs(v))
        gone = (np.abs(v) < _VANISHED * self._peak) & (whole.lower <= 0) & (whole.upper >= 0)
        gone[whole.carrier[whole.pole_term]] = False
        clean = np.where(gone, 0.0, v)
        if not largest(v[gone]) or self.rows.violation(clean) > max(self.rows.violation(v), 1e-15):
            return v
        return clean if whole.objective(clean)[0] <= whole.objective(v)[0] else v
