"""The step in the trips: Newton's method on the whole demand side, with routes in their present shares.

With q the trips, φ their disutility, R their rows, P the operator that spreads trips over the totals,
H the terms' curvature, and c the mean costs,

    (φ″ + PᵀHP)·dq = −(φ′ + c)    subject to  R·dq = 0.

A few conjugate gradients solve that, preconditioned by φ″. They only foretell the costs, c + PᵀHP·dq. Each
variable then takes its exact best response to those, so bounds and rows hold and entropy stays positive. A line
search ends the step.

Fixed shares overstate the curvature, as other routes could take some of the traffic. Where that matters, the last
sweep's cycles answer each change of the totals, and move with the trips.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.messages import GapRequest
from pyomo_splt.blocks.mover import Mover
from pyomo_splt.blocks.resident import Call
from pyomo_splt.core import conjugate_gradients as cg
from pyomo_splt.core.arrays import Floats, dot, nonzero
from pyomo_splt.core.evaluate import totals_at
from pyomo_splt.core.problem import LOGIT
from pyomo_splt.core.products import products
from pyomo_splt.core.terms import Terms
from pyomo_splt.solvers.decomposition.sweep.rounds import Answer, Exchanges
from pyomo_splt.solvers.master import gaps
from pyomo_splt.solvers.master.demand import utilities as U
from pyomo_splt.solvers.master.demand.rows import Metric, Multipliers
from pyomo_splt.solvers.master.state import State
from pyomo_splt.solvers.master.trips import VariableTrips


class StepSettings(NamedTuple):
    """How thoroughly the trips are stepped in one iteration."""

    steps: int  # The most steps in one iteration.
    accuracy: float  # Conjugate gradients stop once their residual has fallen by this factor.
    held: bool  # Whether every best response is pulled towards the Newton step.


USUAL = StepSettings(steps=1, accuracy=0.1, held=False)
# For problems so small that a conjugate gradient costs next to nothing.
THOROUGH = StepSettings(steps=1, accuracy=1e-4, held=False)
# A coupling row's term has a kink, and magnifies whatever a best response adds to the Newton step.
STIFF = StepSettings(steps=8, accuracy=1e-3, held=True)
_WORTH_ANOTHER = 0.03  # Another step follows one that gained this share of the first step's gain.


def step_trips(state: State, settings: StepSettings, rerouting: Exchanges | None) -> None:
    """Move the trips towards their optimum, with the last sweep's moves if `rerouting` has them.

    The batches must have their routes' shares, from a pass that measured the gap at this point.
    """
    first_gain = 0.0
    for taken in range(settings.steps):
        if taken > 0 and rerouting is not None:
            # The last step also rerouted the flows, so the shares must be found again.
            gaps.measure(state, GapRequest(state.prices(), shares=True))
        gain = _Step(state, settings, rerouting).take()
        if taken == 0:
            first_gain = gain
        if gain <= _WORTH_ANOTHER * first_gain:
            return


def _times(mu: Multipliers, factor: float) -> Multipliers:
    """Scale the multipliers of both families of rows."""
    return factor * mu[0], factor * mu[1]


class _Forecast(NamedTuple):
    """The costs that the trips respond to, with the trips and multipliers that are expected then."""

    cost: Floats
    q: Floats
    mu: Multipliers


class _Step:
    """One step in the trips, from the present point."""

    ITERATIONS = 60  # The most conjugate gradients, and the most trials of the line search.
    PROJECTION = 1e-3  # The rows hold this much more accurately than the conjugate gradients solve.
    LEVEL = 0.1  # The line search stops at this share of its first slope.
    # A damped response changes the logarithm of a usual pair's trips by about one over this.
    DAMPING = 3.0
    REVIVED = 1e-4  # Trips that have died out return from this share of a usual pair's trips.
    # The preconditioner gets only this share of the terms' stiffness, as a few stiff terms are no
    # reason to damp every variable that is in them.
    DIAGONAL = 0.01

    def __init__(self, state: State, settings: StepSettings, rerouting: Exchanges | None) -> None:
        assert isinstance(state.trips, VariableTrips)
        self.state = state
        self.trips = state.trips
        self.side = state.trips.side
        self.now = state.trips.choice
        self.settings = settings
        self.rerouting = rerouting
        self.at = totals_at(state.terms, state.t)

    def take(self) -> float:
        """Take the step, and return the fall of the objective that it promised to first order."""
        side = self.side
        q = self.now.q
        mu = self.trips.gap.mu if self.trips.gap else self.now.mu
        cost = side.cost + self._mean(self.at.g, with_cost=True)
        phi_slope, curvature = U.derivatives(side.variables, q)
        slope = phi_slope + cost
        downhill = -side.rows.less(slope, mu)

        damping = self._damping(curvature)
        if damping > 1:
            # Multiply φ by the damping, and correct the cost so that the slope at the centre stays.
            centre_slope, curvature = U.derivatives(side.variables, self._damping_centre(downhill))
            cost = cost + (1 - damping) * centre_slope
            curvature = damping * curvature

        stiffness = self._holding_stiffness(slope, damping)
        metric = self._metric(downhill, curvature, stiffness)
        dq, rise, fall = self._newton(metric, downhill, curvature)
        foretold = _Forecast(cost + rise, q + dq, (mu[0] - fall[0], mu[1] - fall[1]))
        present = _Forecast(cost, q, mu)  # The response to the present costs always leads downhill.
        for forecast in (foretold, present):
            promise = self._respond(forecast, stiffness, damping, slope)
            if promise:
                return promise
        return 0.0

    def _damping_centre(self, downhill: Floats) -> Floats:
        """Return the trips about which φ is stiffened: q, kept off any bound that it should leave."""
        variables = self.side.variables
        margin = self.REVIVED * np.minimum(self.side.scale, variables.upper - variables.lower)
        above = np.maximum(self.now.q, variables.lower + margin)
        below = np.minimum(self.now.q, variables.upper - margin)
        return np.where(downhill > 0, above, below)

    def _holding_stiffness(self, slope: Floats, damping: float) -> Floats:
        """Return how hard each response is pulled towards the forecast; or nothing, if none is."""
        if self.settings.held or damping > 1:
            return self._stiffness(slope)
        if self.side.soft.any():
            return np.where(self.side.soft, self._stiffness(slope), 0.0)
        return np.zeros(0)

    def _metric(self, downhill: Floats, curvature: Floats, stiffness: Floats) -> Metric:
        """Return the preconditioner, which holds still any trips that press against a bound."""
        q = self.now.q
        lowest, highest = self.side.extremes
        free = ((q > lowest) | (downhill > 0)) & ((q < highest) | (downhill < 0))
        diagonal = curvature + self.DIAGONAL * stiffness if len(stiffness) else curvature
        return Metric(self.side.rows, np.where(free, 1 / np.maximum(diagonal, 1e-200), 0.0))

    def _respond(
        self, forecast: _Forecast, stiffness: Floats, damping: float, slope: Floats
    ) -> float:
        """Go towards the best response to the forecast. Return the promised fall, or zero if none."""
        pull = U.Pull(stiffness / damping, forecast.q[: len(stiffness)])
        start = _times(forecast.mu, 1 / damping)
        response = self.side.rows.balance(
            self.side.variables, forecast.cost / damping, pull, self.now.q, start
        )
        if response is None:
            return 0.0
        target, mu = response
        return self._search(target, _times(mu, damping), slope)

    def _damping(self, curvature: Floats) -> float:
        """Return by how much to stiffen φ, so that a usual best response changes its trips by a modest factor.

        In heavy congestion the costs are off by many times 1/β, and the true responses are all or nothing.
        """
        gap = self.trips.gap
        q = self.now.q
        if gap is None or not self.side.variables.family.all():
            return 1.0
        v = self.side.variables
        # Σ q²·φ″ is the trips over β. A logit's trips may be all or none of its size.
        each = np.where(v.family == LOGIT, v.weight * v.size, np.minimum(curvature * q, 1e100) * q)
        return max(1.0, self.DAMPING * gap.gap / each.sum())

    def _along_routes(self, prices: Floats, with_cost: bool = False) -> Floats:
        """Return each variable's sum of the prices along its routes, averaged by their shares."""
        work = Call(Mover.mean_costs, prices, with_cost)
        return self.trips.by_variable(self.state.dispatch.from_each(self.trips.batches, work))

    def _mean(self, prices: Floats, with_cost: bool = False) -> Floats:
        """Return Pᵀ·prices, the mean cost of each variable's trips."""
        return self.side.priced(prices, self._along_routes(prices, with_cost))

    def _spread(self, d: Floats) -> tuple[Floats, float]:
        """Return P·d, and the change of the arcs' linear cost."""
        work = {b: Call(Mover.spread, self.trips.of_batch(b, d)) for b in self.trips.batches}
        totals, costs = zip(*self.state.dispatch.exchange(work), strict=True)
        return sum(totals, self.side.totals(d, len(self.state.t))), sum(costs)

    def _stiffness(self, slope: Floats) -> Floats:
        """Estimate the diagonal of PᵀHP, and raise it so that no step goes beyond the reach."""
        squares = self.side.shared._replace(value=self.side.shared.value**2)
        diagonal = np.abs(self._along_routes(self.at.h)) + products(squares, self.at.h)
        typical = float(np.median(np.abs(slope)))
        if typical == 0:
            typical = 1.0
        return np.maximum(diagonal, typical / max(self.state.reach, self.side.scale))

    def _newton(
        self, metric: Metric, r: Floats, curvature: Floats
    ) -> tuple[Floats, Floats, Multipliers]:
        """Solve the Newton system for the right side r.

        Return dq, the rise of the costs that dq brings, and the fall of the multipliers.
        """
        rise = np.zeros(len(r))
        cost_change = np.zeros(len(r))  # PᵀHP times the latest direction.
        change = self.side.rows.zero()

        def multiply(d: Floats) -> Floats:
            """Return (φ″ + PᵀHP)·d."""
            self.state.budget.check()
            shift, _ = self._spread(d)
            if self.rerouting:
                shift += self.rerouting.answer(shift, self.at.h, linear=True).change
            cost_change[:] = self._mean(self.at.h * shift)
            return cost_change + curvature * d

        def project(residual: Floats) -> tuple[Floats, Floats]:
            """Move the rows' part of the residual into the multipliers, and precondition the rest."""
            residual, more = metric.project(residual, self.PROJECTION * self.settings.accuracy)
            for family, part in zip(change, more, strict=True):
                family += part
            return residual, metric.give * residual

        def enough(now: cg.Approximation, first: cg.Approximation) -> bool:
            """Add the latest step's rise of the costs, and return whether the residual is small."""
            if now.length < np.inf:
                rise[:] += now.length * cost_change
            return now.norm <= self.settings.accuracy**2 * first.norm

        # Along a direction with no curvature, a bound must end the step.
        steps = cg.iterates(multiply, r, project, straight=1e-6 if self.side.soft.any() else 0.0)
        return cg.solve(steps, enough, self.ITERATIONS), rise, change

    def _search(self, target: Floats, mu: Multipliers, slope: Floats) -> float:
        """Go towards the target as far as that pays. Returns the fall that its slope promised, or zero."""
        state = self.state
        side = self.side
        q = self.now.q
        d = target - q
        first_slope = dot(side.rows.less(slope, mu), d)
        if not first_slope < 0:
            return 0.0
        change, linear = self._spread(d)

        # The cycles move with the trips, unless that would cost half of the slope.
        answer = Answer(z=np.zeros(0), change=np.zeros(len(change)), linear=0.0)
        rerouting = self.rerouting
        if rerouting is not None:
            offered = rerouting.answer(change, self.at.h, linear=False)
            rerouted_slope = first_slope + offered.linear + dot(self.at.g, offered.change)
            if rerouted_slope < 0.5 * first_slope:
                answer = offered
                first_slope = rerouted_slope
            else:
                rerouting = None

        linear_slope = linear + answer.linear + dot(side.rows.less(side.cost, mu), d)
        step = self._step_length(d, change + answer.change, linear_slope, first_slope)
        for batch in state.trips.batches:
            state.dispatch.tell(batch, Call(Mover.commit, step))
        state.t = state.t + step * change
        state.linear = state.linear + step * linear
        reached = target if step == 1 else U.inside(side.variables, q + step * d)
        state.trips.choice = side.choice(reached, mu)
        if rerouting is not None:
            rerouting.go(step * answer.z)
        return -first_slope

    def _step_length(self, d: Floats, change: Floats, linear: float, first_slope: float) -> float:
        """Return a step up to 1 at which the objective is nearly level, by a safeguarded Newton search.

        A whole step changes the trips by d, the totals by `change`, and the linear cost by `linear`.
        """
        term = nonzero(change)
        terms = Terms(self.state.terms.table[term], self.state.terms.program)
        t = self.at.t[term]
        change = change[term]
        step = 1.0
        low, high = 0.0, 1.0
        for _ in range(self.ITERATIONS):
            there = totals_at(terms, t + step * change)
            phi_slope, phi_bend = U.along(self.side.variables, self.now.q, d, step)
            slope = phi_slope + linear + dot(there.g, change)
            bend = phi_bend + dot(there.h, change**2)
            if abs(slope) <= -self.LEVEL * first_slope or (slope < 0 and step == 1):
                return step
            if slope < 0:
                low = step
            else:
                high = step
            trial = step - slope / bend if bend > 0 else low
            is_well_inside = low < trial < high - 0.1 * (high - low)
            step = trial if is_well_inside else 0.5 * (low + high)
        return low
