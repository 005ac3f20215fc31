"""The master's iterate, which is the totals alone, and its conversation with the batches."""

import itertools
import math
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.blocks.messages import Proposal, Request
from pyomo_splt.blocks.mover import Mover, Procedure
from pyomo_splt.blocks.resident import Call, Order, Reply, Resident
from pyomo_splt.cluster.pool import Pool
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Ints, Sparse, dot
from pyomo_splt.core.budget import Budget
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.evaluate import best_step, rise, totals_at
from pyomo_splt.core.problem import Joint, Problem
from pyomo_splt.demand.separation import Separation
from pyomo_splt.demand.side import Choice, Gap

_NEED_TERMS: tuple[Any, ...] = (Resident.start, Resident.solve, Mover.refine)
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
        self,
        problem: Problem,
        pool: Pool,
        places: list[Ints],
        budget: Budget,
        eta0: float,
        demand: Separation | None,
    ) -> None:
        """`places` has, for each batch, where its blocks stand in the problem."""
        self.places, self.demand = places, demand
        self.whole = demand.whole if demand else problem  # With its demand side.
        self.choice = demand.first if demand else None
        self.trips_gap: Gap | None = None  # Of the last measure.
        ends = demand.side.ends.tolist() if demand else []
        self._trips = [
            [
                slice(ends[q], ends[q + 1])
                for q in own.tolist()
                if getattr(problem.blocks[q], "chosen", None) is not None
            ]
            for own in places
        ]
        self.routed = [
            batch for batch, own in enumerate(self._trips) if own
        ]  # The batches with trips.
        self.problem, self.pool, self.budget = problem, pool, budget
        pool.budget = budget
        self.terms, self.batches = problem.terms.copy(), range(len(pool.batches))
        self.t, self.linear = np.zeros(self.terms.size), 0.0
        self.scale = 1.0  # The size of x at the start.
        self.reach = 10.0  # No step needs to be longer than this.
        self.moves: dict[int, int] = {}  # How many each batch has from this pass.
        self.gap, self.bounded = 0.0, True  # Summed over the replies of this pass.
        self.lifts: list[Sparse] = []  # Of prices, on which that gap depends.
        self.waited = 0.0  # Seconds that the master has spent waiting for replies.
        self._eta0, self._marks = eta0, itertools.count()
        self._this_pass: dict[str, Any] = {}
        self._errands: list[list[Call[None]]] = [[] for _ in self.batches]
        self._terms_of: dict[int, T.Terms] = {}  # Those that each batch has.

    # Orders of any kind.

    def tell(self, batch: int, errand: Call[None]) -> None:
        """The errand goes with the batch's next order."""
        self._errands[batch].append(errand)

    def order(self, batch: int, work: Call[Any]) -> None:
        self.pool.submit(batch, self._with_errands(batch, work))

    def _with_errands(self, batch: int, work: Call[Any]) -> Order:
        if work.method in _NEED_TERMS and self._terms_of.get(batch) is not self.terms:
            self._terms_of[batch] = self.terms
            self.tell(batch, Call(Resident.use_terms, self.terms))
        errands, self._errands[batch] = self._errands[batch], []
        return Order(errands, work)

    def reply(self, batch: int | None = None) -> tuple[int, Any]:
        began = time.perf_counter()
        try:
            batch, result = self.pool.receive(batch)
        finally:
            self.waited += time.perf_counter() - began
        if isinstance(result, OutOfTime):
            raise result
        return batch, result

    def from_each(self, batches: Iterable[int], work: Call[Reply]) -> list[Reply]:
        """The replies of these batches to the same work."""
        return self.exchange(dict.fromkeys(batches, work))

    def exchange(self, work: Mapping[int, Call[Reply]]) -> list[Reply]:
        """The replies of these batches, each to its own work of one kind."""
        self.pool.submit_together({b: self._with_errands(b, own) for b, own in work.items()})
        return [self.reply(batch)[1] for batch in work]

    def rehouse(self, batch: int, errand: Call[None] | None) -> None:
        """The batch has a new home, which knows nothing but what this errand tells it."""
        self._errands[batch] = [errand] if errand else []
        self._terms_of.pop(batch, None)
        self.moves.pop(batch, None)

    # Subproblems and their steps.

    def begin_pass(self, **settings: Any) -> None:
        """Start the sums anew, and give these settings to every request of the pass."""
        self.gap, self.bounded, self.moves, self._this_pass = 0.0, True, {}, settings
        self.lifts = []

    def ask(self, batch: int, **settings: Any) -> None:
        self.order(batch, self._request(**settings))

    def _request(self, **settings: Any) -> Call[Proposal]:
        self.budget.check()
        settings = self._this_pass | settings
        request = Request(self.t, eta0=self._eta0, deadline=self.budget.deadline, **settings)
        return Call(Resident.solve, request)

    def receive(self, batch: int | None = None) -> tuple[int, Proposal]:
        batch, proposal = self.reply(batch)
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
        for batch in self.batches:
            self.ask(batch, **settings)
        return self.gather(self.batches)

    def measure(self, prices: Floats, unit: float | None = None, **settings: Any) -> Step:
        """A pass that solves the linearised problem and takes no step.

        Given a `unit`, the objective is left out, and these prices are the last ones over that unit.
        """
        moves = self.moves  # Those of the last step are still there.
        self.begin_pass(prices=prices)
        self.moves = moves
        step = self.ask_all(with_cost=unit is None, **settings)
        if self.demand and self.choice:
            side = self.demand.side
            distances = self.by_variable([step.proposals[batch].distances for batch in self.routed])
            if unit is None:
                self.trips_gap = side.gap(self.choice, distances, prices)
            gap, bounded = (
                self.trips_gap[:2]
                if unit is None and self.trips_gap
                else side.linear_gap(self.choice, distances, prices, unit or 1.0)
            )
            self.gap, self.bounded = self.gap + gap, self.bounded and bounded
        return step

    def trips_of(self, batch: int, values: Floats) -> Floats:
        """The batch's part of a vector over the demand side's variables."""
        return np.concatenate([values[:0], *(values[own] for own in self._trips[batch])])

    def by_variable(self, by_batch: list[list[Floats]]) -> Floats:
        """Such a vector from the routed batches' parts, with zero for a variable that is no trips."""
        assert self.choice is not None
        values = np.zeros(len(self.choice.q))
        for batch, parts in zip(self.routed, by_batch, strict=True):
            joined, first = np.concatenate(parts), 0
            for own in self._trips[batch]:
                values[own] = joined[first : (first := first + own.stop - own.start)]
        return values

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
                max(self._count_in(own).gap for own in self.exchange(orders)) > each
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
            self.tell(batch, Call(Mover.take, fraction))
            if proposal.count:
                self.moves[batch] = proposal.count
        self.t = self.t + fraction * step.change
        self.linear += fraction * step.linear

    def refine(self, procedure: Procedure) -> None:
        """Let each batch in turn run a descent along its own moves."""
        for batch in sorted(self.moves):
            ((self.t, linear),) = self.from_each([batch], Call(Mover.refine, procedure, self.t))
            self.linear += linear

    # The point as a whole.

    def recount(self) -> float:
        """Recompute t and the linear cost from x, which clears their drift. Returns the largest |x|."""
        counts = self.from_each(self.batches, Call(Resident.count))
        self.t = sum((count.totals for count in counts), np.zeros(self.terms.size))
        if self.demand and self.choice:
            self.t += self.demand.side.totals(self.choice.q, len(self.t))
        self.linear = math.fsum(count.linear for count in counts)
        return max(count.largest for count in counts)

    def points(self, last: bool = False) -> list[Sparse]:
        """x, by block. On a cluster all of it has to travel. After the `last` call the batches have none."""
        for batch in self.batches:
            self.order(batch, Call(Resident.export, last and not self.pool.workers))
        return self.in_order([self.reply(batch)[1] for batch in self.batches])

    def in_order(self, by_batch: list[list[Reply]]) -> list[Reply]:
        """Something of each block, from the batches' order into the problem's."""
        found = [own for part in by_batch for own in part]
        return [found[i] for i in np.argsort(np.concatenate(self.places)).tolist()] if found else []

    def of_batch(self, batch: int, point: Sequence[Sparse]) -> list[Sparse]:
        return [point[q] for q in self.places[batch].tolist()]

    @property
    def here(self) -> Iterate:
        return Iterate(None, self.t, self.linear, self.choice)

    def keep(self, spared: Iterate | None) -> Iterate:
        """Mark the point. Of the earlier marks only `spared` stays."""
        mark = next(self._marks)
        for batch in self.batches:
            self.tell(batch, Call(Resident.mark, mark, spared.mark if spared else None))
        return self.here._replace(mark=mark)

    def restore(self, iterate: Iterate) -> None:
        """An iterate with no mark must be the present one."""
        mark, self.t, self.linear, self.choice = iterate
        for batch in self.batches if mark is not None else ():
            self.tell(batch, Call(Resident.restore, mark or 0))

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
