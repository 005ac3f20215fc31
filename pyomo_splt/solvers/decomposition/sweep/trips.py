"""The step in the trips: Newton's method on the whole demand side, with routes in their present shares.

With P the operator that spreads trips over the totals, H the terms' curvature, and c the mean costs,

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
from pyomo_splt.solvers.decomposition.sweep.rounds import Exchanges
from pyomo_splt.solvers.master import gaps
from pyomo_splt.solvers.master.demand import utilities as U
from pyomo_splt.solvers.master.demand.rows import Metric, Multipliers
from pyomo_splt.solvers.master.state import State
from pyomo_splt.solvers.master.trips import VariableTrips


class StepSettings(NamedTuple):
    steps: int  # The most in one iteration.
    accuracy: float  # Conjugate gradients stop once their residual has fallen by this factor.
    held: bool  # Whether every best response is pulled towards the Newton step.


USUAL = StepSettings(steps=1, accuracy=0.1, held=False)
# Where a product costs next to nothing.
THOROUGH = StepSettings(steps=1, accuracy=1e-4, held=False)
# A coupling row's term has a kink, and magnifies whatever a best response adds to the Newton step.
STIFF = StepSettings(steps=8, accuracy=1e-3, held=True)
_WORTH_ANOTHER = 0.03  # Of the first step's gain.


def step_trips(state: State, settings: StepSettings, rerouting: Exchanges | None) -> None:
    """The batches must have their shares, from a pass that measured the gap at this point."""
    first = 0.0
    for taken in range(settings.steps):
        if taken and rerouting:
            gaps.measure(state, GapRequest(state.prices(), shares=True))
        gain = _Step(state, settings, rerouting).take()
        if gain <= _WORTH_ANOTHER * (first := first or gain):
            return


def _times(mu: Multipliers, factor: float) -> Multipliers:
    return factor * mu[0], factor * mu[1]


class _Step:
    ITERATIONS = 60  # Of conjugate gradients, and of the line search.
    PROJECTION = 1e-3  # The accuracy of the rows in the former.
    LEVEL = 0.1  # The latter stops at this share of its first slope.
    DAMPING = 3.0  # A damped response changes the logarithm of a usual pair's trips by about one over this.
    REVIVED = 1e-4  # Of a usual pair's trips.
    DIAGONAL = 0.01  # A few stiff terms are no reason to damp every variable that is in them.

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
        """Returns what the step promised, to first order."""
        side = self.side
        q = self.now.q
        v = self.side.variables
        mu = self.trips.gap.mu if self.trips.gap else self.now.mu
        cost = side.cost + self._mean(self.at.g, with_cost=True)
        slope, curvature = U.derivatives(v, q)
        damping = self._damping(curvature)
        slope = slope + cost
        downhill = -side.rows.less(slope, mu)
        if damping > 1:
            # φ is stiffened about q; or about a small share of it, for trips that have died out and should return.
            margin = self.REVIVED * np.minimum(side.scale, v.upper - v.lower)
            above = np.maximum(q, v.lower + margin)
            below = np.minimum(q, v.upper - margin)
            of_phi, curvature = U.derivatives(v, np.where(downhill > 0, above, below))
            cost = cost + (1 - damping) * of_phi
            curvature = damping * curvature
        held = side.soft | (self.settings.held or damping > 1)
        stiffness = self._stiffness(slope) * held if held.any() else np.zeros(0)
        lowest, highest = side.extremes
        free = ((q > lowest) | (downhill > 0)) & ((q < highest) | (downhill < 0))
        diagonal = curvature + self.DIAGONAL * stiffness if len(stiffness) else curvature
        metric = Metric(side.rows, free / np.maximum(diagonal, 1e-200))
        dq, rise, change = self._newton(metric, downhill, curvature)
        foretold = cost + rise, q + dq, (mu[0] - change[0], mu[1] - change[1])
        for price, centre, start in (foretold, (cost, q, mu)):  # The second always leads downhill.
            pull = U.Pull(stiffness / damping, centre[: len(stiffness)])
            found = side.rows.balance(v, price / damping, pull, q, _times(start, 1 / damping))
            if found and (promise := self._search(found[0], _times(found[1], damping), slope)):
                return promise
        return 0.0

    def _damping(self, curvature: Floats) -> float:
        """By how much to stiffen φ, so that a usual best response changes its trips by a modest factor.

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
        work = Call(Mover.mean_costs, prices, with_cost)
        return self.trips.by_variable(self.state.dispatch.from_each(self.trips.batches, work))

    def _mean(self, prices: Floats, with_cost: bool = False) -> Floats:
        """Pᵀ·prices."""
        return self.side.priced(prices, self._along_routes(prices, with_cost))

    def _spread(self, d: Floats) -> tuple[Floats, float]:
        """P·d, and the change of the arcs' linear cost."""
        work = {b: Call(Mover.spread, self.trips.of_batch(b, d)) for b in self.trips.batches}
        totals, costs = zip(*self.state.dispatch.exchange(work), strict=True)
        return sum(totals, self.side.totals(d, len(self.state.t))), sum(costs)

    def _stiffness(self, slope: Floats) -> Floats:
        """About the diagonal of PᵀHP; and enough that no step goes beyond the reach."""
        squares = self.side.shared._replace(value=self.side.shared.value**2)
        diagonal = np.abs(self._along_routes(self.at.h)) + products(squares, self.at.h)
        typical = float(np.median(np.abs(slope))) or 1.0
        return np.maximum(diagonal, typical / max(self.state.reach, self.side.scale))

    def _newton(
        self, metric: Metric, r: Floats, curvature: Floats
    ) -> tuple[Floats, Floats, Multipliers]:
        """dq, the rise of the costs that it brings, and the fall of the multipliers."""
        rise = np.zeros(len(r))
        through = np.zeros(len(r))
        change = self.side.rows.zero()

        def multiply(d: Floats) -> Floats:
            self.state.budget.check()
            shift = self._spread(d)[0]
            if self.rerouting:
                shift += self.rerouting.answer(shift, self.at.h, linear=True)[1]
            through[:] = self._mean(self.at.h * shift)
            return through + curvature * d

        def project(residual: Floats) -> tuple[Floats, Floats]:
            residual, more = metric.project(residual, self.PROJECTION * self.settings.accuracy)
            for family, part in zip(change, more, strict=True):
                family += part
            return residual, metric.give * residual

        def enough(now: cg.Approximation, first: cg.Approximation) -> bool:
            if now.length < np.inf:
                rise[:] += now.length * through
            return now.norm <= self.settings.accuracy**2 * first.norm

        # Along a direction with no curvature, a bound must end the step.
        steps = cg.iterates(multiply, r, project, straight=1e-6 if self.side.soft.any() else 0.0)
        return cg.solve(steps, enough, self.ITERATIONS), rise, change

    def _search(self, target: Floats, mu: Multipliers, slope: Floats) -> float:
        """Go towards the target as far as that pays. Returns the fall that its slope promised, or zero."""
        state = self.state
        side = self.side
        q = self.now.q
        at = self.at
        d = target - q
        first = dot(side.rows.less(slope, mu), d)
        if not first < 0:
            return 0.0
        change, linear = self._spread(d)
        z = None
        offset = np.zeros(len(change))
        paid = 0.0
        if self.rerouting:
            answer = self.rerouting.answer(change, at.h, linear=False)
            if (with_it := first + answer[2] + dot(at.g, answer[1])) < 0.5 * first:
                (z, offset, paid) = answer
                first = with_it
        fixed = linear + paid + dot(side.rows.less(side.cost, mu), d)
        step = self._step_length(d, change + offset, fixed, first)
        for batch in state.trips.batches:
            state.dispatch.tell(batch, Call(Mover.commit, step))
        state.t = state.t + step * change
        state.linear = state.linear + step * linear
        reached = target if step == 1 else U.inside(side.variables, q + step * d)
        state.trips.choice = side.choice(reached, mu)
        if self.rerouting and z is not None:
            self.rerouting.go(step * z)
        return -first

    def _step_length(self, d: Floats, change: Floats, linear: float, first: float) -> float:
        term = nonzero(change)
        table = self.state.terms
        terms = Terms(table.table[term], table.program)
        t = self.at.t[term]
        change = change[term]
        step = 1.0
        low = 0.0
        high = 1.0
        for _ in range(self.ITERATIONS):
            there = totals_at(terms, t + step * change)
            (slope, bend) = U.along(self.side.variables, self.now.q, d, step)
            now = slope + linear + dot(there.g, change)
            bend = bend + dot(there.h, change**2)
            if abs(now) <= -self.LEVEL * first or (now < 0 and step == 1):
                return step
            low, high = (step, high) if now < 0 else (low, step)
            trial = step - now / bend if bend > 0 else low
            step = trial if low < trial < high - 0.1 * (high - low) else 0.5 * (low + high)
        return low
