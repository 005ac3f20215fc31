"""One Newton step of the barrier over routes, with Mehrotra's and Gondzio's correctors."""

from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats, dot
from pyomo_splt.solvers.columns.interior.detours import Detours
from pyomo_splt.solvers.columns.interior.iterate import Iterate, Residuals

_TO_BOUND = 0.98  # The share of the way to a bound that a step may go.
_CORRECTORS = 4  # The most of Gondzio's correctors in a step.
_STRETCH = 0.3  # A corrector aims at a step that is so much longer.
_SPREAD = 10.0  # A corrector pulls the products back to within this factor of the target.
_LONG_ENOUGH = 0.9  # A step of this length needs no corrector.
_WORTHWHILE = 0.02  # The least by which a corrector must lengthen the step.
# A free variable bends at least by this share of what a bound at its own size would give.
_LEAST_CURVATURE = 1e-4
_INEXACT = 0.03  # A direction may miss a tie by this share of the slack behind that tie.
_NEGLIGIBLE = 1e-9  # A direction may also miss by this share of the tie's usual size.
_REFINEMENTS = 5  # The most rounds in which an exact step is corrected.
_EXACT = 1e-12  # A share of a tie's size that needs no refinement.
# A step is halved while the slope along it grows so many times faster than expected.
_BENDING = 3.0
_HALVINGS = 40


class _Direction(NamedTuple):
    """The changes in a full step, and the longest primal and dual steps that keep every sign."""

    v: Floats
    w: Floats
    y: Floats
    slack: Floats
    price: Floats
    primal: float
    dual: float

    @property
    def reach(self) -> float:
        return self.primal + self.dual


def _longest(value: Floats, change: Floats) -> float:
    """Return the longest step, up to one, that keeps clear of zero."""
    return -_TO_BOUND / float((change / value).min(initial=-_TO_BOUND))


class Step:
    """A step from one iterate. `dense` is what is left of its linear system, or None if that is singular."""

    def __init__(self, at: Iterate, residuals: Residuals) -> None:
        """Eliminate all that is sparse. The caller must then factor `dense`, and `take` the step."""
        self._at = at
        self._residuals = residuals
        mu = at.mu
        at.lift_prices(residuals)
        routes = at.routes
        weight = routes.amount / at.route_prices
        detours = Detours(routes.pair, at.route_sums, weight, at.pair_count)
        self._detours = detours

        # The Lagrangian's slopes. A further trip takes its pair's key route.
        self._detour_slope = detours.beyond_keys(at.route_cost) + detours.matrix @ at.y
        self._slope = residuals.slopes.copy()
        self._slope[at.trips] += detours.of_keys(residuals.route_costs)[at.varying]

        bend = at.curvature + at.by_variable(at.price / at.slack) + self._damping()
        extent = np.maximum(np.abs(at.v), at.size)
        self._bend = np.maximum(bend, _LEAST_CURVATURE * mu / extent**2)
        curvature = self._bend.copy()
        curvature[at.trips] += detours.stiffness[at.varying]
        self._joint = at.joint_hessian()
        mean_routes = detours.mean_routes(at.varying)
        self.dense = at.system.prepare(curvature, self._joint, detours.covariance(), mean_routes)
        if self.dense is not None:
            self._allowed = _INEXACT * np.sqrt(mu * np.abs(self.dense.own))
            self._allowed[: len(at.y)] += _NEGLIGIBLE * at.tie_size

    def _damping(self) -> Floats:
        """Return the further curvature that keeps a curved variable's own Newton step within its bounds.

        A term such as −log q steepens towards its bound, so Newton's step would overshoot. This is Coleman and Li's
        remedy, and it vanishes at the optimum.
        """
        at = self._at
        bounds = len(at.bounded)
        push = np.maximum(at.sign * self._residuals.of_variables[at.bounded], 0.0)
        return at.is_curved * at.by_variable(push / at.slack[:bounds])

    def _direction(self, aim: Floats) -> _Direction:
        """Return Newton's direction towards slack × price = aim."""
        at = self._at
        detours = self._detours
        bounds = len(at.bounded)
        wanted = aim / at.slack
        pull = detours.beyond_keys(wanted[bounds:]) - self._detour_slope
        side = at.by_variable(at.sign * wanted[:bounds]) - self._slope
        side[at.trips] += (detours.of_keys(wanted[bounds:]) + detours.mean(pull))[at.varying]
        of_ties = self._residuals.ties - detours.on_sums(detours.shifts(pull))
        dv, dw, dy = at.system.solve(side, self._residuals.rows, of_ties, self._allowed)
        return self._completed(aim, dv, dw, dy, self._slack_changes(pull, dv, dy))

    def _slack_changes(self, pull: Floats | float, dv: Floats, dy: Floats) -> Floats:
        """Return the changes of the bounds' slacks and of the routes' flows."""
        at = self._at
        detours = self._detours
        growth = np.zeros(len(detours.stiffness))
        growth[at.varying] = dv[at.trips]
        on_routes = detours.route_changes(pull - detours.matrix @ dy, growth)
        return np.append(at.sign * dv[at.bounded], on_routes)

    def _completed(
        self, aim: Floats, dv: Floats, dw: Floats, dy: Floats, slack: Floats
    ) -> _Direction:
        """Add the prices' changes to a direction, and the lengths of its steps."""
        at = self._at
        price = (aim - at.price * slack) / at.slack - at.price
        primal = _longest(at.slack, slack)
        dual = _longest(at.price, price)
        return _Direction(dv, dw, dy, slack, price, primal, dual)

    def _refined(self, d: _Direction, aim: Floats) -> _Direction:
        """Correct a direction for what it misses of the rows and the ties. Return the best of a few rounds."""
        at = self._at
        no_force = np.zeros(len(at.v))
        best = d
        least_miss = np.inf
        for _ in range(_REFINEMENTS):
            on_ties = d.slack[len(at.bounded) :] @ at.route_sums + d.v @ at.on_ties
            of_ties = self._residuals.ties - on_ties
            miss = float(np.abs(of_ties / at.tie_size).max(initial=0.0))
            if miss < least_miss:
                best = d
                least_miss = miss
            if miss <= _EXACT:
                break
            of_rows = self._residuals.rows - at.rows @ d.v
            dv, dw, dy = at.system.solve(no_force, of_rows, of_ties, None)
            slack = d.slack + self._slack_changes(0.0, dv, dy)
            d = self._completed(aim, d.v + dv, d.w + dw, d.y + dy, slack)
        return best

    def take(self, target: float, exactly: bool) -> float:
        """Step towards μ = target, with the system that has been factored. Return the primal step's length.

        A step that is taken `exactly` leaves no error of its own in the rows and the ties.
        """
        at = self._at
        aim = np.full(len(at.slack), target)
        best = self._direction(aim)

        # Mehrotra's correction can jam the method for good, so it is kept only if it lengthens the step.
        corrected = aim - best.primal * best.dual * best.slack * best.price
        trial = self._direction(corrected)
        if trial.reach >= best.reach:
            best = trial
            aim = corrected

        for _ in range(_CORRECTORS):
            if min(best.primal, best.dual) > _LONG_ENOUGH:
                break
            corrected = aim + self._pull_to_centre(best, target)
            trial = self._direction(corrected)
            if not trial.reach >= best.reach + _WORTHWHILE:
                break
            best = trial
            aim = corrected
        if exactly:
            best = self._refined(best, aim)
        return self._advance(best)

    def _pull_to_centre(self, d: _Direction, target: float) -> Floats:
        """Return Gondzio's correction, which pulls back the products that a longer step would leave outlying."""
        at = self._at
        slack = at.slack + min(1.0, d.primal + _STRETCH) * d.slack
        price = at.price + min(1.0, d.dual + _STRETCH) * d.price
        product = slack * price
        inside = np.clip(product, target / _SPREAD, target * _SPREAD)
        return np.maximum(inside - product, -target * _SPREAD)

    def _advance(self, d: _Direction) -> float:
        """Move along d, as far as the objective bends no more than the step expects. Return the primal length."""
        at = self._at
        if not (np.isfinite(d.slack).all() and np.isfinite(d.price).all()):
            return 0.0
        bend = dot(self._bend, d.v**2)
        if self._joint is not None:
            directions, weights = self._joint
            bend += dot(weights, (directions @ d.v) ** 2)
        noise = 1e-14 * dot(np.abs(at.gradient), np.abs(d.v))
        primal = d.primal
        dual = d.dual
        for _ in range(_HALVINGS):
            v = at.v + primal * d.v
            gradient, curvature = at.slopes_at(v)
            rise = dot(gradient - at.gradient, d.v)
            if rise <= _BENDING * primal * bend + noise and np.isfinite(curvature).all():
                break
            primal /= 2
            dual /= 2
        else:
            return 0.0
        at.v = v
        at.gradient = gradient
        at.curvature = curvature
        at.slack = at.slack + primal * d.slack
        at.w = at.w + dual * d.w
        at.y = at.y + dual * d.y
        at.price = at.price + dual * d.price
        return primal
