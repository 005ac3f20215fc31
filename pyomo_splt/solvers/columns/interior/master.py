"""Column generation inside one run of the barrier method.

Each iteration grows shortest paths at the present prices. They give a true bound, and the routes to add. What the
missing routes could save holds μ up, since the method would otherwise converge over too few of them.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, dot
from pyomo_splt.core.budget import Budget, Stop
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Status, relative
from pyomo_splt.solvers.columns.conflict import is_ray
from pyomo_splt.solvers.columns.interior import resources
from pyomo_splt.solvers.columns.interior.bound import Bound, Lagrangian, Prices
from pyomo_splt.solvers.columns.interior.iterate import Iterate, Residuals
from pyomo_splt.solvers.columns.interior.outer import Outer
from pyomo_splt.solvers.columns.interior.shedding import shed
from pyomo_splt.solvers.columns.interior.start import first_point
from pyomo_splt.solvers.columns.interior.steps import Step
from pyomo_splt.solvers.columns.pairs import Offered, Pairs, Pricing, unlisted
from pyomo_splt.solvers.columns.progress import Found, Progress
from pyomo_splt.solvers.columns.routes import Routes
from pyomo_splt.solvers.protocol import Measurement
from pyomo_splt.solvers.verdicts import in_conflict

_CENTRING = 0.1  # A step aims at no less than this share of μ,
_HOLD = 0.3  # and of what the missing routes could save.
_NEW = 3.0  # A route is added if its pair would gain so many times μ by it.
_FIRST_SHARE = 0.3  # The most of its pair's flow that a new route starts with.
_NEARLY_EMPTY = 1e-2  # A route is dropped if it has less than this share of its pair's flow,
_CLEARLY_DEARER = 0.05  # and costs more than the cheapest by this share.
_EMPTIED = 1e-6  # A route with a smaller share is not handed to the other master.
_DUST = 1e-9  # A flow or a slack of this share of its usual size is tried at zero.
_LAST_STEP = 30.0  # From so many times the gap that is asked for, one step may end the solve.
_TIGHT = 1e-6  # A looser gap asks for speed. After a tighter one the point is polished,
_POLISHES = 2  # by at most so many steps,
_BOLD_CENTRING = 0.01  # which aim at this share of μ.
_PATIENCE = 20  # Iterations that count as a stall, if together they gain less than a tenth.
_DEARER = 100.0  # The factor by which the price of the ties' excess rises,
_MOST_RISES = 4  # at most so often.
_REPAIRS = 30  # The most steps that are taken after a limit, to reach a point that keeps the rows.


class _Priced(NamedTuple):
    """What the shortest paths show at one iterate."""

    prices: Prices
    offered: Offered
    saving: Floats  # For each offered route, what a unit saves by it.
    shortest: Floats  # By pair.
    missing: float  # What all pairs together could save.


class BarrierMaster:
    """Takes barrier steps, and prices the routes between them."""

    def __init__(
        self,
        pairs: Pairs,
        pricing: Pricing,
        progress: Progress,
        budget: Budget,
        options: Options,
    ) -> None:
        self._pairs = pairs
        self._pricing = pricing
        self._progress = progress
        self._options = options
        self._budget = budget
        self._outer = Outer(pairs)
        self._has_stepped = False
        self._is_near = False  # Whether the gap would do, if the iterate kept the rows.
        self._may_end = False
        self._rises = 0
        self._idle = 0
        self._least_distance = math.inf

    def begin(self, guess: Routes | None, given_x: Floats | None) -> None:
        """Start from the guess's routes, and from the shortest for each pair that has none there."""
        routes = self._pricing.shortest()
        if guess is not None:
            lacking = np.flatnonzero(guess.carried(len(routes.pair)) <= 0)
            routes = guess.take(np.flatnonzero(guess.amount > 0)).followed_by(routes.take(lacking))
        with np.errstate(all="ignore"):
            start = first_point(self._outer, self._pairs, routes, given_x)
            self._iterate = Iterate(self._outer, *start)
            self._lagrangian = Lagrangian(self._outer, start.size)
        self._size = start.size

    @property
    def routes(self) -> Routes:
        """The routes of the iterate, without those that it is emptying."""
        routes = self._iterate.routes
        amounts = np.append(routes.carried(len(self._pairs.block)), 0.0)
        return routes.take(np.flatnonzero(routes.amount > _EMPTIED * amounts[routes.pair]))

    def evidence(self) -> Measurement:
        """Price the routes, raise the bound, and test the gap if the iterate keeps the rows."""
        with np.errstate(all="ignore"):
            measured = self._measure()
            if measured.stop and self._options.rel_gap <= _TIGHT:
                return self._polished(measured)
            return measured

    def _polished(self, converged: Measurement) -> Measurement:
        """Take a few bold steps beyond the gap, since an error in x or in a price is about the root of the gap.

        A step that does not lead to a better proof is forgotten.
        """
        for _ in range(_POLISHES):
            proved = self._progress.best
            measured = None
            with suppress(Stop, OutOfTime):
                self._step(_BOLD_CENTRING)
                measured = self._measure()
            if not (measured and measured.stop and measured.gap < converged.gap):
                self._progress.best = proved
                break
            converged = measured
        return converged

    def _measure(self) -> Measurement:
        iterate = self._iterate
        v = iterate.outer_point()
        priced = self._price(self._lagrangian.prices(v, iterate.row_prices, iterate.y))
        self._priced = priced
        self._bound = Bound(-math.inf, 0.0, np.zeros(len(priced.shortest)))
        # Before the first step there are no prices. With a circuit of negative cost there is no shortest path.
        if self._has_stepped and not len(priced.offered.circuits.pair):
            self._bound = self._lagrangian.bound(v, priced.prices, priced.shortest)
        bound, size, _ = self._bound

        moves = len(iterate.routes.pair)
        objective = self._outer.whole.objective(v)[0] + iterate.flow_cost
        tolerance = self._options.tolerance(objective)
        distance = abs(objective - self._progress.raise_bound(bound))
        self._is_near = distance <= tolerance
        self._may_end = distance <= _LAST_STEP * tolerance
        if self._is_near:
            found, _ = self._candidate(*self._without_dust())
            if found and (measured := self._progress.measure(found, bound, size, moves)).stop:
                return measured
        found, violation = self._candidate(v, iterate.routes)
        if found:
            return self._progress.measure(found, bound, size, moves)
        gap = relative(iterate.mu * len(iterate.slack) + priced.missing, objective)
        return Measurement(objective, self._progress.bound, gap, False, violation, moves=moves)

    def _price(self, prices: Prices) -> _Priced:
        """Find each pair's shortest path, and what it saves beside the cheapest route that is known."""
        iterate = self._iterate
        routes = iterate.routes
        pair_count = len(self._pairs.block)
        known = np.full(
            pair_count + 1, np.inf
        )  # The last entry takes the circuits, whose pair is -1.
        np.minimum.at(known, routes.pair, iterate.route_costs(prices.ties))
        has_routes = np.isfinite(known[:pair_count])  # The other pairs can have no flow.
        offered = self._pricing.offers(
            prices.terms, 1.0, np.where(has_routes, known[:pair_count], -np.inf)
        )
        cheaper = offered.routes
        saving = np.maximum(known[cheaper.pair] - cheaper.arcs @ offered.arc_cost, 0.0)
        shortest = np.where(has_routes, known[:pair_count], 0.0)
        shortest[cheaper.pair] -= saving
        missing = dot(saving, routes.carried(pair_count)[cheaper.pair])
        return _Priced(prices, offered, saving, shortest, missing)

    def _without_dust(self) -> tuple[Floats, Routes]:
        """Return the iterate without the emptiest routes, and with each variable on any bound that it is next to."""
        outer = self._outer
        whole = outer.whole
        v = self._iterate.outer_point()
        may_move = np.ones(len(v), bool)
        may_move[whole.carrier[whole.pole_term]] = False
        for bound in (whole.lower, whole.upper):
            v = np.where(may_move & (np.abs(v - bound) <= _DUST * self._size), bound, v)
        routes = self._iterate.routes
        amounts = outer.amounts(v)
        usual = np.append(amounts, self._pairs.usual_flow())[routes.pair]
        return v, routes.take(np.flatnonzero(routes.amount > _DUST * usual)).carrying(amounts)

    def _candidate(self, v: Floats, routes: Routes) -> tuple[Found | None, float]:
        """Return the point of these routes and of v's x if it keeps the rows, and by how much it breaks them."""
        outer = self._outer
        whole = outer.whole
        flows = routes.amount @ routes.arcs
        v = outer.with_totals(v, flows @ outer.sums_of_arcs)
        violation = outer.violation(v, self._size)
        if not (violation <= self._options.feasibility_tol and (whole.clearance(v) > 0).all()):
            return None, violation or math.inf
        objective = whole.objective(v)[0] + dot(flows, outer.arc_cost)
        if not math.isfinite(objective):
            return None, math.inf
        prices = self._priced.prices
        duals = prices.rows[: whole.first_row[-1]]
        return Found(outer.x_of(v), lambda: routes, objective, prices.terms, duals), violation

    def step(self) -> Stop | None:
        """Renew the routes and take one step. Return a stop if the method can get no further."""
        try:
            with np.errstate(all="ignore"):
                self._step(_CENTRING)
        except Stop as stop:
            if stop.status not in (Status.STALLED, Status.INFEASIBLE):
                raise
            return stop
        return None

    def _step(self, centring: float) -> None:
        iterate = self._iterate
        complementarity = iterate.mu * len(iterate.slack)
        if iterate.excess_cost > 2 * (complementarity + self._priced.missing):
            self._press_on_excess()

        # The next step absorbs what new routes do to the ties, so only the last step's residual holds μ up.
        left_over = iterate.residuals().primal_worth
        # Once the gap would do, new routes would only keep the ties from closing.
        if not self._is_near:
            self._renew_routes()
        residuals = iterate.residuals()
        unsettled = self._priced.missing + left_over + residuals.dual_worth
        self._note_progress(complementarity + unsettled)
        held = max(centring * iterate.mu, _HOLD * unsettled / len(iterate.slack))
        if self._idle == _PATIENCE or not self._step_towards(min(iterate.mu, held), residuals):
            raise Stop(Status.STALLED, "the barrier over the routes makes no further progress")

    def _press_on_excess(self) -> None:
        """Answer an excess that the routes do not remove: prove that it must stay, or make it dearer."""
        self._refute()
        if self._rises == _MOST_RISES:
            raise Stop(Status.STALLED, "the barrier finds no flows that keep the rows")
        self._rises += 1
        self._least_distance = math.inf
        self._iterate.raise_price_of_excess(_DEARER)

    def _note_progress(self, distance: float) -> None:
        """Count this iteration as idle, unless it cuts the least distance from the optimum by a tenth."""
        self._idle += 1
        if distance < 0.9 * self._least_distance:
            self._least_distance = distance
            self._idle = 0

    def _step_towards(self, target: float, residuals: Residuals) -> float:
        """Take a step towards μ = target. Return its length, which is zero if the numbers have broken down."""
        threads = self._options.threads
        with resources.using_threads(threads), self._budget.factoring():
            step = Step(self._iterate, residuals)
            dense = step.dense
            if dense is None:
                return 0.0
            self._has_stepped = True
            resources.check_factor(dense.size, threads, self._budget)
            return step.take(target, self._may_end) if dense.factor() else 0.0

    def _renew_routes(self) -> None:
        """Add the routes that would gain enough, and drop those that are both nearly empty and clearly dearer."""
        iterate = self._iterate
        priced = self._priced
        routes = iterate.routes
        mu = iterate.mu
        amounts = routes.carried(len(priced.shortest))

        cheaper = priced.offered.routes
        carried = amounts[cheaper.pair]
        is_real = priced.saving > 1e-12 * np.abs(priced.shortest[cheaper.pair])
        first_flow = np.minimum(_FIRST_SHARE * carried, mu / priced.saving)
        gains = carried * priced.saving > _NEW * mu
        # A pair that has hardly any trips may still hold up the whole gap, since it could have more.
        gains |= self._bound.by_growing[cheaper.pair] > mu * len(iterate.slack)
        gaining = np.flatnonzero(is_real & gains)
        new = cheaper._replace(amount=first_flow).take(gaining)
        if len(priced.offered.circuits.pair):
            new = new.followed_by(self._new_circuits())

        is_idle = routes.amount < _NEARLY_EMPTY * np.append(amounts, 0.0)[routes.pair]
        # Its price may lag behind its cost, as a new route's does, so both must show that it is dearer.
        least = priced.shortest[routes.pair]
        dearer_by = np.minimum(
            iterate.route_prices, iterate.route_costs(priced.prices.ties) - least
        )
        is_idle &= dearer_by > _CLEARLY_DEARER * np.maximum(np.abs(least), iterate.route_prices)
        if len(new.pair) or is_idle.any():
            iterate.change_routes(~is_idle, new)

    def _new_circuits(self) -> Routes:
        """Return the offered circuits that are not yet listed, each with a first flow."""
        offered = self._priced.offered
        routes = self._iterate.routes
        new = unlisted(offered.circuits, routes.arcs[routes.pair < 0], self._pricing.names)
        saving = -(new.arcs @ offered.arc_cost)
        most = _FIRST_SHARE * self._pairs.usual_flow()
        return new._replace(amount=np.minimum(most, self._iterate.mu / saving))

    def _refute(self) -> None:
        """Raise a `Stop` if the coupling rows' prices prove that no flows keep them."""
        problem = self._pairs.problem
        pairs = self._pairs
        prices = self._priced.prices
        is_row = problem.terms.table[:, T.KIND] == T.PENALTY
        weights = np.where(is_row, prices.terms, 0.0)
        offered = self._pricing.offers(weights, 0.0, np.full(len(pairs.block), np.inf))
        shortest = np.zeros(len(pairs.block))
        shortest[offered.routes.pair] = offered.routes.arcs @ offered.arc_cost
        duals = prices.rows[: len(pairs.beside.rhs)]
        if not len(offered.circuits.pair) and is_ray(pairs, weights, duals, shortest):
            raise in_conflict(weights[is_row], problem.coupling.__getitem__)

    def repair(self) -> None:
        """Turn the last iterate into a point that keeps the rows, and bound it.

        If scaling the flows down does not give one, steps follow that leave μ as it is. Those take up any slack, and
        reroute the rest.
        """
        iterate = self._iterate
        with np.errstate(all="ignore"):
            for _ in range(_REPAIRS):
                has_point = self._measure().violation == 0
                if not has_point:
                    scaled = shed(
                        self._outer,
                        self._pairs,
                        self._pricing,
                        iterate.outer_point(),
                        iterate.routes,
                    )
                    found, _ = self._candidate(*scaled)
                    if found:
                        self._progress.offer(found)
                        has_point = True
                if has_point and self._has_stepped:
                    return
                self._step(centring=1.0)
