"""Newton's method under linear constraints: a quadratic program, then a line search.

A term that is no quadratic is trusted only within a multiple of its total's distance from the term's
centre, and a total goes only part of the way to a pole. Both limits are in the term's own units.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Floats, dot, largest
from pyomo_splt.core.budget import Budget
from pyomo_splt.solvers.whole import start
from pyomo_splt.solvers.whole.active_set import settle
from pyomo_splt.solvers.whole.quadratic import Guess, Quadratic, Rows, approximate
from pyomo_splt.solvers.whole.system import Whole

_TRUST = 10.0  # The multiple of a total's distance from its term's centre that a step may go.
_TO_POLE = 0.99  # The share of the way to a pole that a step may go.
_MANY_POLES = 200  # With more poles, a small margin is tried before a linear program finds one.
_SMALL_MARGIN = 1e-6  # That margin, in widths of a term.
_WARM_CHANGES = 4  # Factorisations spent on the last step's bounds before PIQP is asked.
_CHANGES = (10, 20, 40)  # Factorisations spent on the bounds that each round of PIQP suggests.
_INFLATED = 1e3  # Multipliers whose terms are so much larger than the objective's are found anew.
_FLAT_ENOUGH = 0.1  # A line search ends where the slope is this share of its first value.
_LONGEST = 1e3  # In Newton steps. A longer one would magnify the rounding in the rows.
_VANISHED = 1e-14  # A variable that has shrunk to this share of its peak is tried at zero.


class _Solved(NamedTuple):
    """A solution z of a quadratic program, with its multipliers y."""

    z: Floats
    y: Floats
    is_exact: bool  # Whether it is accurate to rounding, and not only PIQP's guess.


class Newton:
    """The iterate v with its multipliers y, and the steps that move them."""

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
        """Whether v keeps the rows, and is clear of every pole at which it is not pinned."""
        inside = (self.whole.clearance(self.v) > 0) | self.whole.pinned[self.whole.pole_term]
        return bool(inside.all()) and self.rows.violation(self.v) <= self.tolerance

    def begin(self, x: Floats | None) -> None:
        """Start from x if it is given. A quadratic program needs no feasible start."""
        whole = self.whole
        if x is not None:
            self.v = whole.lift(x)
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
        """Move to the point nearest v that keeps the rows, and this margin from each pole."""
        qp = start.projection(self.whole, self.rows, v, margin)
        found = self._solve(qp, np.zeros(len(self.y)), warm=False)
        self.v = qp.at if found is None else found.z

    def step(self) -> bool:
        """Solve the quadratic model and search along its step. Return whether the model had a solution."""
        whole = self.whole
        v = self.v
        qp = self._model()
        row_count = len(self.y)  # The model of a joint function has further rows and variables.
        y = np.zeros(len(qp.rows.rhs))
        if self._warm:
            y[:row_count] = self.y
        found = self._solve(qp, y, self._warm)
        self.decrement = np.inf
        if found is None:
            self._warm = False
            return False

        self._warm = found.is_exact
        self.y = found.y[:row_count]
        target = found.z[: len(v)]
        on_model_bound = ((found.z <= qp.lower) | (found.z >= qp.upper))[: len(v)]
        is_hindered = (on_model_bound & (target > whole.lower) & (target < whole.upper)).any()
        if found.is_exact and not is_hindered:
            d = found.z - qp.at
            slope, _ = qp.rows.reduced(qp.gradient, qp.size, found.y)
            self.decrement = abs(dot(slope + 0.5 * qp.curvature * d, d))

        if not whole.is_quadratic and self.feasible:
            length = self._line_search(target - v)
            if length != 1:
                target = v + length * (target - v)
        self.v = self._without_remnants(np.clip(target, whole.lower, whole.upper))
        return True

    def _solve(self, qp: Quadratic, y: Floats, warm: bool) -> _Solved | None:
        """Solve the program to rounding if possible, and else return PIQP's first guess, if it has one.

        The active-set method starts from the present bounds if `warm`, then from PIQP's guesses in our scaling and in
        the modeller's, and at last from the present bounds with more patience.
        """
        first = Guess(qp.at, y, qp.sides(qp.at))
        if warm:
            exact = self._settle(qp, first, _WARM_CHANGES)
            if exact:
                return exact

        rough = None
        for posed in (qp, replace(qp, as_typed=True)):
            guess = first
            for changes in _CHANGES:
                better = approximate(posed, guess, self.budget)
                if better is None:
                    break
                guess = better
                exact = self._settle(posed, guess, changes)
                if exact:
                    return self._with_small_multipliers(posed, exact)
                if rough is None:
                    rough = _Solved(guess.z, guess.y, is_exact=False)
        return self._settle(qp, first, _CHANGES[-1]) or rough

    def _settle(self, qp: Quadratic, guess: Guess, changes: int) -> _Solved | None:
        """Run the active-set method from a guess, with at most so many changes of the bounds that hold."""
        found = settle(qp, guess.z, guess.y, guess.held, changes, self.budget)
        if found is None:
            return None
        z, y = found
        return _Solved(z, y, is_exact=True)

    def _with_small_multipliers(self, qp: Quadratic, found: _Solved) -> _Solved:
        """Find the multipliers anew from zero, if they are so large that their rounding would drown the gap.

        PIQP's can be that large where rows force variables onto their bounds.
        """
        z = found.z
        slope = np.abs(qp.gradient) + np.abs(qp.curvature * (z - qp.at))
        _, row_size = qp.rows.residual(z)
        if dot(np.abs(found.y), row_size) <= _INFLATED * dot(slope, np.abs(z)):
            return found
        afresh = Guess(z, np.zeros(len(found.y)), qp.sides(z))
        return self._settle(qp, afresh, _CHANGES[-1]) or found

    def _model(self) -> Quadratic:
        """Build the quadratic model of the objective at v, within the region where it is trusted."""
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
        return Quadratic(
            Rows(matrix, np.concatenate([whole.rhs, zeros])),
            lower=np.append(lower, zeros - np.inf),
            upper=np.append(upper, zeros + np.inf),
            at=np.append(v, directions @ v),
            gradient=np.append(gradient, zeros),
            curvature=np.append(curvature, weights),
            size=np.append(size, zeros),
        )

    def _line_search(self, d: Floats) -> float:
        """Return a length at which the Lagrangian's slope along d is nearly zero."""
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
            if here < 0:
                low = length
            else:
                high = length
                bracketed = True
            if not bracketed:
                length = min(2 * length, high)
            elif low > 0:
                length = 0.5 * (low + high)
            else:
                length = 0.25 * high
        return low

    def _without_remnants(self, v: Floats) -> Floats:
        """Set to zero the variables that have all but vanished, unless that harms the rows or the objective.

        At a minimum like that of t⁴, each step takes t only part of the way to zero.
        """
        whole = self.whole
        self._peak = np.maximum(self._peak, np.abs(v))
        gone = (np.abs(v) < _VANISHED * self._peak) & (whole.lower <= 0) & (whole.upper >= 0)
        gone[whole.carrier[whole.pole_term]] = False
        clean = np.where(gone, 0.0, v)
        if not largest(v[gone]) or self.rows.violation(clean) > max(self.rows.violation(v), 1e-15):
            return v
        return clean if whole.objective(clean)[0] <= whole.objective(v)[0] else v
