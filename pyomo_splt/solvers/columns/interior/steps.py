"""A primal-dual barrier method over a list of routes that may change between its steps.

    minimise  f(v) + cost·z + dear·Σ e    subject to    A·v = b,    v within its bounds,    z, e ≥ 0,
    each pair's routes z carry its amount,    and for each tie  (the routes' sum) − u − e₊ + e₋ = 0

The *excesses* e let the method go on while the known routes do not fit. w prices the rows, and y the ties. Each
inequality has a slack and a price, and a step is Newton's towards slack × price = μ. The bounds and the pairs' amounts
hold at every iterate, while the rows and the ties are only approached.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Flags, Floats, dot, places_of
from pyomo_splt.solvers.columns.interior.dense import DenseSystem
from pyomo_splt.solvers.columns.interior.detours import Detours
from pyomo_splt.solvers.columns.interior.newton import NewtonSystem
from pyomo_splt.solvers.columns.interior.outer import Outer
from pyomo_splt.solvers.columns.routes import Routes, marks

_TO_BOUND = 0.98  # The share of the way to a bound that a step may go.
_FIRST_MU = 30.0  # In shares of the objective. Too small a start costs many short steps, and too large few long ones.
_LEAST_PRODUCT = 0.1  # No slack × price stays below this share of μ.
_CORRECTORS = 4  # The most of Gondzio's correctors in a step.
_STRETCH = 0.3  # Each aims at a step that is so much longer.
_SPREAD = 10.0  # It pulls the products back to within this factor of the target.
_DEAR = 1e3  # The first price of an excess, in units of a usual trip's cost.
_LEAST_CURVATURE = (
    1e-4  # A free variable bends at least by this share of what a bound at its own size gives.
)
_INEXACT = 0.03  # A direction may miss a tie by this share of the slack behind it.
_NEGLIGIBLE = 1e-9  # It may also miss by this share of the tie's usual size.
_REFINEMENTS = 5
_EXACT = 1e-12  # A share of a tie's size that needs no refinement.
_BENDING = (
    3.0  # A step is halved while the slope along it grows so many times faster than expected,
)
_HALVINGS = 40  # at most so often.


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


class RouteBarrier:
    """The iterate. Its `v` has the outer variables that can move, and then the excesses.

    `slack` and `price` have an entry for each finite bound, and then one for each route, whose slack is its flow.
    """

    def __init__(self, outer: Outer, routes: Routes, start: Floats, size: Floats) -> None:
        """Begin at a point `start` of the outer problem, which is inside its bounds and agrees with the routes."""
        whole = outer.whole
        self.outer = outer
        self._fixed = start.copy()
        self._moving = np.flatnonzero(whole.lower < whole.upper)
        self._fixed[self._moving] = 0.0
        self._lay_out_rows()
        self._lay_out_bounds()
        self._routes = routes
        self._pair_count = len(outer.amounts(start))
        self._sums = _sums_of(routes, outer)
        self._route_cost = routes.arcs @ outer.arc_cost

        # Every product starts at one μ, which shares out the objective's size.
        slopes, _, _ = whole.slopes(start)
        worth = dot(np.abs(slopes), size * (whole.lower < whole.upper))
        worth += dot(np.abs(self._route_cost), routes.amount)
        worth = worth or 1.0
        mu = _FIRST_MU * worth / (len(self._bounded) + len(routes.amount))
        self.dear = _DEAR * worth / (routes.amount.sum() or 1.0)
        excess = np.full(2 * len(outer.sums), mu / self.dear)
        self.v = np.append(start[self._moving], excess)
        self.w = np.zeros(len(self._rhs))
        self.y = np.zeros(len(outer.sums))
        self.slack = np.append(self._sign * (self.v[self._bounded] - self._bound), routes.amount)
        self.price = mu / self.slack
        self._size = np.concatenate([size[self._moving], size[outer.sums], size[outer.sums]])
        self._tie_size = size[outer.sums]
        self._system = NewtonSystem(self._rows, self._on_ties, self._trips, self._size / mu**0.5)
        self._gradient, self._curvature = self._slopes(self.v)

    def _lay_out_rows(self) -> None:
        """Find the rows and the ties in terms of the variables that move."""
        outer = self.outer
        whole = outer.whole
        ties = len(outer.sums)
        rows = whole.matrix[:, self._moving]
        self._used_rows = np.flatnonzero(np.diff(rows.indptr))
        self._rows = rows[self._used_rows]
        self._rows.resize(len(self._used_rows), len(self._moving) + 2 * ties)
        self._rows_transposed = self._rows.T
        self._rhs = (whole.rhs - whole.matrix @ self._fixed)[self._used_rows]

        place = places_of(self._moving, len(whole.cost))
        # A sum has no bounds but its term's poles, so it always moves.
        own_sums = marks(place[outer.sums], np.arange(ties), (len(self._moving), ties))
        each = sp.eye_array(ties)
        self._on_ties = sp.vstack([-own_sums, -each, each], "csr")
        moves = place[outer.trips] >= 0
        self._trips = place[outer.trips][moves]
        self._varying = outer.varying[moves]
        self._is_curved = np.isin(np.arange(self._rows.shape[1]), place[whole.carrier])

    def _lay_out_bounds(self) -> None:
        """List the finite bounds, each with its variable and the sign of the way inside."""
        whole = self.outer.whole
        excesses = 2 * len(self.outer.sums)
        lower = np.append(whole.lower[self._moving], np.zeros(excesses))
        upper = np.append(whole.upper[self._moving], np.full(excesses, np.inf))
        below = np.flatnonzero(np.isfinite(lower))
        above = np.flatnonzero(np.isfinite(upper))
        self._bounded = np.append(below, above)
        self._sign = np.repeat([1.0, -1.0], [len(below), len(above)])
        self._bound = np.append(lower[below], upper[above])

    # What the iterate says.

    @property
    def routes(self) -> Routes:
        """The routes, with their present flows."""
        return self._routes._replace(amount=self.slack[len(self._bounded) :])

    @property
    def route_prices(self) -> Floats:
        """By how much each route is taken to be dearer than its pair's cheapest."""
        return self.price[len(self._bounded) :]

    @property
    def sums(self) -> Floats:
        """The sums of flows that the routes give."""
        return self.routes.amount @ self._sums

    @property
    def flow_cost(self) -> float:
        """The linear cost of the routes' flows."""
        return dot(self._route_cost, self.routes.amount)

    @property
    def mu(self) -> float:
        """The mean product of a slack and its price."""
        return dot(self.slack, self.price) / len(self.slack)

    @property
    def excess_cost(self) -> float:
        """What the ties' excesses add to the objective."""
        return self.dear * float(self.v[len(self._moving) :].sum())

    @property
    def row_prices(self) -> Floats:
        """The multipliers of all the outer problem's rows, with the signs that `Whole` has."""
        prices = np.zeros(len(self.outer.whole.rhs))
        prices[self._used_rows] = -self.w
        return prices

    def outer_point(self, v: Floats | None = None) -> Floats:
        """Return the iterate, or other values of the moving variables, as a point of the outer problem."""
        point = self._fixed.copy()
        point[self._moving] = (self.v if v is None else v)[: len(self._moving)]
        return point

    def route_costs(self, tie_prices: Floats) -> Floats:
        """Return each route's cost at these prices."""
        return self._route_cost + self._sums @ tie_prices

    def measure(self) -> tuple[float, float]:
        """Find the residuals. Return what the primal ones and the dual ones are worth in the objective."""
        routes = self.routes
        self._row_residual = self._rhs - self._rows @ self.v
        self._tie_residual = -self.sums - self.v @ self._on_ties
        primal = dot(np.abs(self.w), np.abs(self._row_residual))
        primal += dot(np.abs(self.y), np.abs(self._tie_residual))

        # A route's cost less its price should be the same throughout its pair, and zero for a circuit.
        self._costs = self.route_costs(self.y)
        level = self._costs - self.route_prices
        carried = routes.carried(self._pair_count)
        pair_level = (
            routes._replace(amount=routes.amount * level).carried(self._pair_count) / carried
        )
        self._underpricing = level - np.append(pair_level, 0.0)[routes.pair]
        dual = dot(routes.amount, np.abs(self._underpricing))

        # The Lagrangian's slopes, first without the prices of the routes and the bounds.
        self._slope = self._gradient + self._rows_transposed @ self.w + self._on_ties @ self.y
        self._dual_residual = self._slope - self._by_variable(
            self._sign * self.price[: len(self._bounded)]
        )
        self._dual_residual[self._trips] += pair_level[self._varying]
        dual += dot(np.abs(self._dual_residual), np.abs(self.v))
        return primal, dual

    def _slopes(self, v: Floats) -> tuple[Floats, Floats]:
        """Return the gradient at v, and the terms' curvature."""
        gradient, curvature, _ = self.outer.whole.slopes(self.outer_point(v))
        excesses = len(v) - len(self._moving)
        return (
            np.append(gradient[self._moving], np.full(excesses, self.dear)),
            np.append(curvature[self._moving], np.zeros(excesses)),
        )

    def _by_variable(self, by_slack: Floats) -> Floats:
        """Add up the bounds' values for each variable."""
        return np.bincount(self._bounded, by_slack[: len(self._bounded)], len(self.v))

    # Changes between the steps.

    def change_routes(self, kept: Flags, new: Routes) -> None:
        """Drop routes and add others. The flows of each pair are then scaled to its amount again."""
        bounds = len(self._bounded)
        prices = np.concatenate(
            [self.price[:bounds], self.route_prices[kept], self.mu / new.amount]
        )
        kept_places = np.flatnonzero(kept)
        routes = self.routes.take(kept_places).followed_by(new)
        self._routes = routes.carrying(self.outer.amounts(self.outer_point()))
        self._sums = sp.vstack([self._sums[kept_places], _sums_of(new, self.outer)], "csr")
        self._route_cost = np.append(self._route_cost[kept], new.arcs @ self.outer.arc_cost)
        self.slack = np.append(self.slack[:bounds], self._routes.amount)
        self.price = prices

    def raise_price_of_excess(self, factor: float) -> None:
        """Make the excesses dearer, and move back from the bounds as far as the cost that this adds."""
        added = (factor - 1) * self.excess_cost / len(self.slack)
        self.dear *= factor
        self.price = self.price + added / self.slack
        self._gradient, self._curvature = self._slopes(self.v)

    # One step.

    def prepare(self) -> DenseSystem | None:
        """Eliminate all that is sparse from the Newton system. Return the rest, which the caller must factor.

        `measure` must have been called since the last change.
        """
        mu = self.mu
        self.price = np.maximum(self.price, _LEAST_PRODUCT * mu / self.slack)
        routes = self.routes
        # A route that is far dearer than its price says would be driven far below zero, and cut the step short.
        self.price[len(self._bounded) :] = np.maximum(self.route_prices, self._underpricing)
        detours = Detours(
            routes.pair, self._sums, routes.amount / self.route_prices, self._pair_count
        )
        self._detours = detours
        self._detour_slope = detours.beyond_keys(self._route_cost) + detours.matrix @ self.y
        self._slope[self._trips] += detours.of_keys(self._costs)[self._varying]

        self._bend = self._curvature + self._by_variable(self.price / self.slack) + self._damping()
        extent = np.maximum(np.abs(self.v), self._size)
        self._bend = np.maximum(self._bend, _LEAST_CURVATURE * mu / extent**2)
        curvature = self._bend.copy()
        curvature[self._trips] += detours.stiffness[self._varying]
        self._joint = self._joint_hessian()
        mean_routes = detours.mean_routes(self._varying)
        dense = self._system.prepare(curvature, self._joint, detours.covariance(), mean_routes)
        if dense is not None:
            self._allowed = _INEXACT * np.sqrt(mu * np.abs(dense.own))
            self._allowed[: len(self.y)] += _NEGLIGIBLE * self._tie_size
        return dense

    def _damping(self) -> Floats:
        """Return the further curvature that keeps a curved variable's own Newton step within its bounds.

        A term such as −log q steepens towards its bound, so Newton's step would overshoot. This is Coleman and Li's
        remedy, and it vanishes at the optimum.
        """
        bounds = len(self._bounded)
        push = np.maximum(self._sign * self._dual_residual[self._bounded], 0.0)
        return self._is_curved * self._by_variable(push / self.slack[:bounds])

    def _joint_hessian(self) -> tuple[sp.csr_array, Floats] | None:
        whole = self.outer.whole
        if whole.joint is None:
            return None
        directions, weights = whole.joint_hessian(self.outer_point())
        directions = directions[:, self._moving]
        directions.resize(len(weights), len(self.v))
        return directions, weights

    def _direction(self, aim: Floats) -> _Direction:
        """Return Newton's direction towards slack × price = aim."""
        detours = self._detours
        bounds = len(self._bounded)
        wanted = aim / self.slack
        pull = detours.beyond_keys(wanted[bounds:]) - self._detour_slope
        side = self._by_variable(self._sign * wanted[:bounds]) - self._slope
        side[self._trips] += (detours.of_keys(wanted[bounds:]) + detours.mean(pull))[self._varying]
        of_ties = self._tie_residual - detours.on_sums(detours.shifts(pull))
        dv, dw, dy = self._system.solve(side, self._row_residual, of_ties, self._allowed)
        return self._completed(aim, dv, dw, dy, self._slack_changes(pull, dv, dy))

    def _slack_changes(self, pull: Floats | float, dv: Floats, dy: Floats) -> Floats:
        """Return the changes of the bounds' slacks and of the routes' flows."""
        detours = self._detours
        growth = np.zeros(len(detours.stiffness))
        growth[self._varying] = dv[self._trips]
        on_routes = detours.route_changes(pull - detours.matrix @ dy, growth)
        return np.append(self._sign * dv[self._bounded], on_routes)

    def _completed(
        self, aim: Floats, dv: Floats, dw: Floats, dy: Floats, slack: Floats
    ) -> _Direction:
        """Add the prices' changes to a direction, and the lengths of its steps."""
        price = (aim - self.price * slack) / self.slack - self.price
        primal = _longest(self.slack, slack)
        dual = _longest(self.price, price)
        return _Direction(dv, dw, dy, slack, price, primal, dual)

    def _refined(self, d: _Direction, aim: Floats) -> _Direction:
        """Correct a direction for what it misses of the rows and the ties, as long as that halves the miss."""
        no_force = np.zeros(len(self.v))
        best = d
        least_miss = np.inf
        for _ in range(_REFINEMENTS):
            of_ties = (
                self._tie_residual
                - d.slack[len(self._bounded) :] @ self._sums
                - d.v @ self._on_ties
            )
            miss = float(np.abs(of_ties / self._tie_size).max(initial=0.0))
            if miss < least_miss:
                best = d
                least_miss = miss
            if miss <= _EXACT:
                break
            of_rows = self._row_residual - self._rows @ d.v
            dv, dw, dy = self._system.solve(no_force, of_rows, of_ties, None)
            slack = d.slack + self._slack_changes(0.0, dv, dy)
            d = self._completed(aim, d.v + dv, d.w + dw, d.y + dy, slack)
        return best

    def step(self, target: float, exactly: bool) -> float:
        """Step towards μ = target, with the system that has been factored. Return the primal step's length.

        A step that is taken `exactly` leaves no error of its own in the rows and the ties.
        """
        aim = np.full(len(self.slack), target)
        best = self._direction(aim)

        # Mehrotra's correction can jam the method for good, so it is kept only if it lengthens the step.
        corrected = aim - best.primal * best.dual * best.slack * best.price
        trial = self._direction(corrected)
        if trial.reach >= best.reach:
            best = trial
            aim = corrected

        for _ in range(_CORRECTORS):
            if min(best.primal, best.dual) > 0.9:
                break
            corrected = aim + self._pull_to_centre(best, target)
            trial = self._direction(corrected)
            if not trial.reach >= best.reach + 0.02:
                break
            best = trial
            aim = corrected
        if exactly:
            best = self._refined(best, aim)
        return self._advance(best)

    def _pull_to_centre(self, d: _Direction, target: float) -> Floats:
        """Return Gondzio's correction, which pulls back the products that a longer step would leave outlying."""
        slack = self.slack + min(1.0, d.primal + _STRETCH) * d.slack
        price = self.price + min(1.0, d.dual + _STRETCH) * d.price
        product = slack * price
        inside = np.clip(product, target / _SPREAD, target * _SPREAD)
        return np.maximum(inside - product, -target * _SPREAD)

    def _advance(self, d: _Direction) -> float:
        """Move along d, as far as the objective bends no more than the step expects. Return the primal length."""
        if not (np.isfinite(d.slack).all() and np.isfinite(d.price).all()):
            return 0.0
        bend = dot(self._bend, d.v**2)
        if self._joint is not None:
            directions, weights = self._joint
            bend += dot(weights, (directions @ d.v) ** 2)
        noise = 1e-14 * dot(np.abs(self._gradient), np.abs(d.v))
        primal = d.primal
        dual = d.dual
        for _ in range(_HALVINGS):
            v = self.v + primal * d.v
            gradient, curvature = self._slopes(v)
            rise = dot(gradient - self._gradient, d.v)
            if rise <= _BENDING * primal * bend + noise and np.isfinite(curvature).all():
                break
            primal /= 2
            dual /= 2
        else:
            return 0.0
        self.v = v
        self._gradient = gradient
        self._curvature = curvature
        self.slack = self.slack + primal * d.slack
        self.w = self.w + dual * d.w
        self.y = self.y + dual * d.y
        self.price = self.price + dual * d.price
        return primal


def _sums_of(routes: Routes, outer: Outer) -> sp.csr_array:
    """Return, for each route, what a unit of its flow adds to each tie."""
    sums = sp.csr_array(routes.arcs @ outer.sums_of_arcs)
    sums.sort_indices()
    return sums
