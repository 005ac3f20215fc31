"""The iterate of a primal-dual barrier method, over a list of routes that may change between steps.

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
from pyomo_splt.solvers.columns.interior.newton import NewtonSystem
from pyomo_splt.solvers.columns.interior.outer import Outer
from pyomo_splt.solvers.columns.routes import Routes, marks

# The first μ, in shares of the objective. Too small a start costs many short steps, and too large few long ones.
_FIRST_MU = 30.0
_LEAST_PRODUCT = 0.1  # No slack × price stays below this share of μ.
_DEAR = 1e3  # The first price of an excess, in units of a usual trip's cost.


class Residuals(NamedTuple):
    """How far an iterate is from its equations, apart from slack × price = μ."""

    rows: Floats  # What a full step must add to them.
    ties: Floats
    route_costs: Floats  # At the ties' prices.
    of_routes: Floats  # What each route's price lacks of its reduced cost.
    slopes: Floats  # Of the Lagrangian, without the routes' costs and the bounds' prices.
    of_variables: Floats  # With them.
    primal_worth: float  # What the rows' and the ties' residuals are worth in the objective.
    dual_worth: float  # What the routes' and the variables' are.


class Iterate:
    """The iterate. Its `v` has the outer variables that can move, and then the excesses.

    `slack` and `price` have an entry for each finite bound, and then one for each route, whose slack is its flow.
    """

    def __init__(self, outer: Outer, routes: Routes, start: Floats, size: Floats) -> None:
        """Begin at a point `start` of the outer problem, which is inside its bounds and agrees with the routes."""
        whole = outer.whole
        self.outer = outer
        self._fixed = start.copy()
        self.moving = np.flatnonzero(whole.lower < whole.upper)
        self._fixed[self.moving] = 0.0
        self._lay_out_rows()
        self._lay_out_bounds()
        self._routes = routes
        self.pair_count = len(outer.amounts(start))
        self.route_sums = _sums_of(routes, outer)
        self.route_cost = routes.arcs @ outer.arc_cost

        # Every product starts at one μ, which shares out the objective's size.
        slopes, _, _ = whole.slopes(start)
        worth = dot(np.abs(slopes), size * (whole.lower < whole.upper))
        worth += dot(np.abs(self.route_cost), routes.amount)
        worth = worth or 1.0
        mu = _FIRST_MU * worth / (len(self.bounded) + len(routes.amount))
        self.dear = _DEAR * worth / (routes.amount.sum() or 1.0)
        excess = np.full(2 * len(outer.sums), mu / self.dear)
        self.v = np.append(start[self.moving], excess)
        self.w = np.zeros(len(self._rhs))
        self.y = np.zeros(len(outer.sums))
        self.slack = np.append(self.sign * (self.v[self.bounded] - self._bound), routes.amount)
        self.price = mu / self.slack
        self.size = np.concatenate([size[self.moving], size[outer.sums], size[outer.sums]])
        self.tie_size = size[outer.sums]
        self.system = NewtonSystem(self.rows, self.on_ties, self.trips, self.size / mu**0.5)
        self.gradient, self.curvature = self.slopes_at(self.v)

    def _lay_out_rows(self) -> None:
        """Find the rows and the ties in terms of the variables that move."""
        outer = self.outer
        whole = outer.whole
        ties = len(outer.sums)
        rows = whole.matrix[:, self.moving]
        self._used_rows = np.flatnonzero(np.diff(rows.indptr))
        self.rows = rows[self._used_rows]
        self.rows.resize(len(self._used_rows), len(self.moving) + 2 * ties)
        self.rows_transposed = self.rows.T
        self._rhs = (whole.rhs - whole.matrix @ self._fixed)[self._used_rows]

        place = places_of(self.moving, len(whole.cost))
        # A sum has no bounds but its term's poles, so it always moves.
        own_sums = marks(place[outer.sums], np.arange(ties), (len(self.moving), ties))
        each = sp.eye_array(ties)
        self.on_ties = sp.vstack([-own_sums, -each, each], "csr")
        moves = place[outer.trips] >= 0
        self.trips = place[outer.trips][moves]
        self.varying = outer.varying[moves]
        self.is_curved = np.isin(np.arange(self.rows.shape[1]), place[whole.carrier])

    def _lay_out_bounds(self) -> None:
        """List the finite bounds, each with its variable and the sign of the way inside."""
        whole = self.outer.whole
        excesses = 2 * len(self.outer.sums)
        lower = np.append(whole.lower[self.moving], np.zeros(excesses))
        upper = np.append(whole.upper[self.moving], np.full(excesses, np.inf))
        below = np.flatnonzero(np.isfinite(lower))
        above = np.flatnonzero(np.isfinite(upper))
        self.bounded = np.append(below, above)
        self.sign = np.repeat([1.0, -1.0], [len(below), len(above)])
        self._bound = np.append(lower[below], upper[above])

    # What the iterate says.

    @property
    def routes(self) -> Routes:
        """The routes, with their present flows."""
        return self._routes._replace(amount=self.slack[len(self.bounded) :])

    @property
    def route_prices(self) -> Floats:
        """By how much each route is taken to be dearer than its pair's cheapest."""
        return self.price[len(self.bounded) :]

    @property
    def sums(self) -> Floats:
        """The sums of flows that the routes give."""
        return self.routes.amount @ self.route_sums

    @property
    def flow_cost(self) -> float:
        """The linear cost of the routes' flows."""
        return dot(self.route_cost, self.routes.amount)

    @property
    def mu(self) -> float:
        """The mean product of a slack and its price."""
        return dot(self.slack, self.price) / len(self.slack)

    @property
    def excess_cost(self) -> float:
        """What the ties' excesses add to the objective."""
        return self.dear * float(self.v[len(self.moving) :].sum())

    @property
    def row_prices(self) -> Floats:
        """The multipliers of all the outer problem's rows, with the signs that `Whole` has."""
        prices = np.zeros(len(self.outer.whole.rhs))
        prices[self._used_rows] = -self.w
        return prices

    def outer_point(self, v: Floats | None = None) -> Floats:
        """Return the iterate, or other values of the moving variables, as a point of the outer problem."""
        point = self._fixed.copy()
        point[self.moving] = (self.v if v is None else v)[: len(self.moving)]
        return point

    def route_costs(self, tie_prices: Floats) -> Floats:
        """Return each route's cost at these prices."""
        return self.route_cost + self.route_sums @ tie_prices

    def residuals(self) -> Residuals:
        """Measure the iterate."""
        routes = self.routes
        rows = self._rhs - self.rows @ self.v
        ties = -self.sums - self.v @ self.on_ties
        primal = dot(np.abs(self.w), np.abs(rows)) + dot(np.abs(self.y), np.abs(ties))

        # A route's cost less its price should be the same throughout its pair, and zero for a circuit.
        costs = self.route_costs(self.y)
        level = costs - self.route_prices
        weighted = routes._replace(amount=routes.amount * level)
        pair_level = weighted.carried(self.pair_count) / routes.carried(self.pair_count)
        of_routes = level - np.append(pair_level, 0.0)[routes.pair]

        slopes = self.gradient + self.rows_transposed @ self.w + self.on_ties @ self.y
        bound_prices = self.price[: len(self.bounded)]
        of_variables = slopes - self.by_variable(self.sign * bound_prices)
        of_variables[self.trips] += pair_level[self.varying]
        dual = dot(routes.amount, np.abs(of_routes)) + dot(np.abs(of_variables), np.abs(self.v))
        return Residuals(rows, ties, costs, of_routes, slopes, of_variables, primal, dual)

    def slopes_at(self, v: Floats) -> tuple[Floats, Floats]:
        """Return the gradient at v, and the terms' curvature."""
        gradient, curvature, _ = self.outer.whole.slopes(self.outer_point(v))
        excesses = len(v) - len(self.moving)
        return (
            np.append(gradient[self.moving], np.full(excesses, self.dear)),
            np.append(curvature[self.moving], np.zeros(excesses)),
        )

    def by_variable(self, by_slack: Floats) -> Floats:
        """Add up the bounds' values for each variable."""
        return np.bincount(self.bounded, by_slack[: len(self.bounded)], len(self.v))

    # Changes between the steps.

    def change_routes(self, kept: Flags, new: Routes) -> None:
        """Drop routes and add others. The flows of each pair are then scaled to its amount again."""
        bounds = len(self.bounded)
        prices = np.concatenate(
            [self.price[:bounds], self.route_prices[kept], self.mu / new.amount]
        )
        kept_places = np.flatnonzero(kept)
        routes = self.routes.take(kept_places).followed_by(new)
        self._routes = routes.carrying(self.outer.amounts(self.outer_point()))
        self.route_sums = sp.vstack(
            [self.route_sums[kept_places], _sums_of(new, self.outer)], "csr"
        )
        self.route_cost = np.append(self.route_cost[kept], new.arcs @ self.outer.arc_cost)
        self.slack = np.append(self.slack[:bounds], self._routes.amount)
        self.price = prices

    def lift_prices(self, residuals: Residuals) -> None:
        """Raise the prices that are so low that they would cut the next step short.

        Those are the ones whose product is far below μ, and those of routes that are far dearer than they say.
        """
        self.price = np.maximum(self.price, _LEAST_PRODUCT * self.mu / self.slack)
        self.price[len(self.bounded) :] = np.maximum(self.route_prices, residuals.of_routes)

    def raise_price_of_excess(self, factor: float) -> None:
        """Make the excesses dearer, and move back from the bounds as far as the cost that this adds."""
        added = (factor - 1) * self.excess_cost / len(self.slack)
        self.dear *= factor
        self.price = self.price + added / self.slack
        self.gradient, self.curvature = self.slopes_at(self.v)

    def joint_hessian(self) -> tuple[sp.csr_array, Floats] | None:
        """Return rows g and weights such that the joint function's Hessian is Σ weight·g·gᵀ, if there is one."""
        whole = self.outer.whole
        if whole.joint is None:
            return None
        directions, weights = whole.joint_hessian(self.outer_point())
        directions = directions[:, self.moving]
        directions.resize(len(weights), len(self.v))
        return directions, weights


def _sums_of(routes: Routes, outer: Outer) -> sp.csr_array:
    """Return, for each route, what a unit of its flow adds to each tie."""
    sums = sp.csr_array(routes.arcs @ outer.sums_of_arcs)
    sums.sort_indices()
    return sums
