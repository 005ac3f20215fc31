"""The master's iterate: the totals and the linear cost. The batches hold the rest of x."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.messages import Proposal
from pyomo_splt.blocks.resident import Call, Resident
from pyomo_splt.cluster.pool import Pool
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Sparse
from pyomo_splt.core.evaluate import totals_at
from pyomo_splt.core.problem import Joint
from pyomo_splt.solvers.master.demand.side import Choice
from pyomo_splt.solvers.master.dispatch import Dispatch
from pyomo_splt.solvers.master.plan import Plan
from pyomo_splt.solvers.master.trips import FixedTrips
from pyomo_splt.solvers.protocol import Context


@dataclass
class PassGap:
    """The gap that a pass has found, summed over the batches' replies."""

    total: float = 0.0
    bounded: bool = True
    lifts: list[Sparse] = field(default_factory=list)  # Of prices, on which that gap depends.

    def add(self, reply: Proposal) -> None:
        self.total += reply.gap
        self.bounded &= reply.bounded
        self.lifts += reply.lifts


class Iterate(NamedTuple):
    """A point. If it has a mark, each batch keeps its part under that, and it can be returned to."""

    mark: int | None
    t: Floats
    linear: float
    choice: Choice | None


class State:
    def __init__(
        self, trips: FixedTrips, context: Context, plan_for: Callable[[Pool], Plan]
    ) -> None:
        """The first plan is for this thread. It refuses bad options before a cluster starts."""
        plan = plan_for(Pool())
        self.pool = pool = context.open_pool(plan.gains_from_threads)
        self.plan = plan = plan_for(pool) if pool.processors > 1 or pool.workers else plan
        self.trips = trips
        self.problem = trips.problem
        self.budget = context.budget
        pool.load(plan.batches)
        trips.deal(plan.places)
        pool.budget = self.budget
        self.dispatch = Dispatch(pool, plan.places, self.problem.terms.copy())
        self.batches = range(len(plan.batches))
        self.t = np.zeros(self.terms.size)
        self.linear = 0.0
        self.scale = 1.0  # The size of x at the start.
        self.reach = 10.0  # No step needs to be longer than this.
        self.moves: dict[int, int] = {}  # How many each batch has from the last pass that stepped.
        self.gap = PassGap()
        self._marks = itertools.count()

    @property
    def terms(self) -> T.Terms:
        """With the penalties and margins as they are now. A batch gets a new table with its next order."""
        return self.dispatch.terms

    @terms.setter
    def terms(self, terms: T.Terms) -> None:
        self.dispatch.terms = terms

    def prices(self) -> Floats:
        return totals_at(self.terms, self.t).g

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
        if mark is not None:
            for batch in self.batches:
                self.dispatch.tell(batch, Call(Resident.restore, mark))

    def fit_joint(self) -> None:
        if self.problem.joint is not None:
            self.terms = with_joint_model(self.terms, self.problem.joint, self.t)


def with_joint_model(terms: T.Terms, joint: Joint, t: Floats) -> T.Terms:
    """Stand in for the joint function by its quadratic model along each axis (§4.3)."""
    terms = terms.copy()
    t = t[: joint.size]
    gradient = joint.tangent(t)[1]
    (directions, weights) = joint.hessian(t)
    curvature = np.maximum(weights @ directions.power(2), 0.0)
    terms.table[: joint.size] = T.power_terms(gradient, 0.5 * curvature, shift=-t).table
    return terms
