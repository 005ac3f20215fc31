"""The master's iterate, which is the totals alone, and the passes over the batches that move it."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.blocks.messages import Proposal, Request
from pyomo_splt.blocks.mover import Mover, Procedure, Survey
from pyomo_splt.blocks.resident import Call, Resident
from pyomo_splt.cluster.pool import Pool
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Sparse, dot
from pyomo_splt.core.budget import Budget
from pyomo_splt.core.evaluate import best_step, rise, totals_at
from pyomo_splt.core.problem import Joint
from pyomo_splt.solvers.master.demand.side import Choice
from pyomo_splt.solvers.master.dispatch import Dispatch
from pyomo_splt.solvers.master.plan import Plan
from pyomo_splt.solvers.master.trips import FixedTrips

_UNEVEN = 2.0  # Batches may have this many times their share of a gap that is small enough.


class Step(NamedTuple):
    """The steps of some batches, taken together."""

    proposals: dict[int, Proposal]
    change: Floats
    linear: float
    predicted: float

    @property
    def length(self) -> float:
        """‖d‖∞. It is not measured for a chained step, and is then infinite."""
        return max(proposal.length for proposal in self.proposals.values())


class Iterate(NamedTuple):
    """A point. If it has a mark, each batch keeps its part under that, and it can be returned to."""

    mark: int | None
    t: Floats
    linear: float
    choice: Choice | None


class State:
    def __init__(
        self, trips: FixedTrips, pool: Pool, plan: Plan, budget: Budget, eta0: float
    ) -> None:
        self.trips, self.problem, self.pool, self.budget = trips, trips.problem, pool, budget
        pool.load(plan.batches)
        trips.deal(plan.places)
        pool.budget = budget
        self.dispatch = Dispatch(pool, plan.places, self.problem.terms.copy())
        self.batches = range(len(plan.batches))
        self.t, self.linear = np.zeros(self.terms.size), 0.0
        self.scale = 1.0  # The size of x at the start.
        self.reach = 10.0  # No step needs to be longer than this.
        self.moves: dict[int, int] = {}  # How many each batch has from this pass.
        self.surveys: dict[int, Survey] = {}  # Of those moves, where they came with the step.
        self.gap, self.bounded = 0.0, True  # Summed over the replies of this pass.
        self.lifts: list[Sparse] = []  # Of prices, on which that gap depends.
        self._eta0, self._marks = eta0, itertools.count()
        self._this_pass: dict[str, Any] = {}

    @property
    def terms(self) -> T.Terms:
        """With the penalties and margins as they are now. A batch gets a new table with its next order."""
        return self.dispatch.terms

    @terms.setter
    def terms(self, terms: T.Terms) -> None:
        self.dispatch.terms = terms

    # Subproblems and their steps.

    def begin_pass(self, **settings: Any) -> None:
        """Start the sums anew, and give these settings to every request of the pass."""
        self.gap, self.bounded, self.moves, self._this_pass = 0.0, True, {}, settings
        self.lifts, self.surveys = [], {}

    def ask(self, batch: int, **settings: Any) -> None:
        self.dispatch.order(batch, self._request(**settings))

    def _request(self, **settings: Any) -> Call[Proposal]:
        self.budget.check()
        settings = self._this_pass | settings
        request = Request(self.t, eta0=self._eta0, deadline=self.budget.deadline, **settings)
        return Call(Resident.solve, request)

    def receive(self, batch: int | None = None) -> tuple[int, Proposal]:
        batch, proposal = self.dispatch.reply(batch)
        return batch, self._count_in(proposal)

    def _count_in(self, proposal: Proposal) -> Proposal:
        self.gap += proposal.gap
        self.bounded &= proposal.bounded
        self.lifts += proposal.lifts
        self.budget.check()
        return proposal

    def gather(self, batches: Sequence[int]) -> Step:
        return combine({batch: self.receive(batch)[1] for batch in batches})

    def ask_all(self, **settings: Any) -> Step:
        self.dispatch.order_together(dict.fromkeys(self.batches, self._request(**settings)))
        return self.gather(self.batches)

    def measure(self, prices: Floats, unit: float | None = None, **settings: Any) -> Step:
        """A pass that solves the linearised problem and takes no step.

        Given a `unit`, the objective is left out, and these prices are the last ones over that unit.
        """
        moves = self.moves  # Those of the last step are still there.
        self.begin_pass(prices=prices)
        self.moves = moves
        step = self.ask_all(with_cost=unit is None, **settings)
        distances = [step.proposals[batch].distances for batch in self.trips.batches]
        gap, bounded = self.trips.measure(distances, prices, unit)
        self.gap, self.bounded = self.gap + gap, self.bounded and bounded
        return step

    def measure_within(self, prices: Floats, limit: float) -> bool:
        """Measure the gap, but give up as soon as it is on course to pass the limit. Returns whether it is within."""
        self.begin_pass(prices=prices)
        count, width = len(self.batches), self.pool.processors
        for first in range(0, count, width):
            wave = self.batches[first : first + width]
            allowed = min(limit, _UNEVEN * limit * (first + len(wave)) / count)
            each = min(allowed - self.gap, _UNEVEN * limit / min(count, width))
            orders = {batch: self._request(give_up=each) for batch in wave}
            if (
                max(self._count_in(proposal).gap for proposal in self.dispatch.exchange(orders))
                > each
                or self.gap > allowed
            ):
                return False
        return True

    def prices(self) -> Floats:
        return totals_at(self.terms, self.t).g

    def actual(self, step: Step, fraction: float = 1.0) -> float:
        """h(fraction·d): the true change of the objective."""
        joint = self.problem.joint
        first = 0 if joint is None else joint.size
        change = fraction * step.linear + rise(self.terms, self.t, step.change, fraction, first)
        if joint is not None:
            t, d = self.t[: joint.size], fraction * step.change[: joint.size]
            (f0, g0), (_, g), (f1, g1) = (joint.tangent(t + s * d) for s in (0.0, 0.5, 1.0))
            distinct = not abs(f1 - f0) <= 1e-9 * abs(f0)
            change += f1 - f0 if distinct else dot(g0 + 4 * g + g1, d) / 6
        return change if not math.isnan(change) else math.inf

    def best_fraction(self, step: Step, limit: float = 1.0) -> float:
        """An exact line search along the step."""
        return best_step(self.terms, self.t, step.change, step.linear, limit)

    def accept(self, step: Step, fraction: float = 1.0) -> None:
        """x ← x + fraction·d. With a fraction of zero the moves are still kept."""
        for batch, proposal in step.proposals.items():
            self.dispatch.tell(batch, Call(Mover.take, fraction))
            if proposal.count:
                self.moves[batch] = proposal.count
            if proposal.survey:
                self.surveys[batch] = proposal.survey
        self.t = self.t + fraction * step.change
        self.linear += fraction * step.linear

    def refine(self, procedure: Procedure) -> None:
        """Let each batch in turn run a descent along its own moves."""
        for batch in sorted(self.moves):
            ((self.t, linear),) = self.dispatch.from_each(
                [batch], Call(Mover.refine, procedure, self.t)
            )
            self.linear += linear

    # The point as a whole.

    def recount(self) -> float:
        """Recompute t and the linear cost from x, which clears their drift. Returns the largest |x|."""
        counts = self.dispatch.from_each(self.batches, Call(Resident.count))
        self.t = sum((count.totals for count in counts), self.trips.totals(self.terms.size))
        self.linear = math.fsum(count.linear for count in counts)
        return max(count.largest for count in counts)

    def points(self, last: bool = False) -> list[Sparse]:
        """x, by block. On a cluster all of it has to travel. After the `last` call the batches have none."""
        export = Call(Resident.export, last and not self.pool.workers)
        return self.dispatch.in_order(self.dispatch.from_each(self.batches, export))

    @property
    def here(self) -> Iterate:
        return Iterate(None, self.t, self.linear, self.trips.choice)

    def keep(self, spared: Iterate | None) -> Iterate:
        """Mark the point. Of the earlier marks only `spared` stays."""
        mark = next(self._marks)
        for batch in self.batches:
            self.dispatch.tell(batch, Call(Resident.mark, mark, spared.mark if spared else None))
        return self.here._replace(mark=mark)

    def restore(self, iterate: Iterate) -> None:
        """An iterate with no mark must be the present one."""
        mark, self.t, self.linear, self.trips.choice = iterate
        for batch in self.batches if mark is not None else ():
            self.dispatch.tell(batch, Call(Resident.restore, mark or 0))

    def fit_joint(self) -> None:
        if self.problem.joint is not None:
            self.terms = with_joint_model(self.terms, self.problem.joint, self.t)


def with_joint_model(terms: T.Terms, joint: Joint, t: Floats) -> T.Terms:
    """Stand in for the joint function by its quadratic model along each axis (§4.3)."""
    terms, t = terms.copy(), t[: joint.size]
    gradient, (directions, weights) = joint.tangent(t)[1], joint.hessian(t)
    curvature = np.maximum(weights @ directions.power(2), 0.0)
    terms.table[: joint.size] = T.power_terms(gradient, 0.5 * curvature, shift=-t).table
    return terms


def combine(proposals: dict[int, Proposal]) -> Step:
    parts = list(proposals.values())
    change = parts[0].change if len(parts) == 1 else np.sum([p.change for p in parts], axis=0)
    linear, predicted = math.fsum(p.linear for p in parts), math.fsum(p.predicted for p in parts)
    return Step(proposals, change, linear, predicted)
