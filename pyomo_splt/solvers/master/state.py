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
    lifts: list[Sparse] = field(default_factory=list)  # Changes of price that the gap assumes.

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
    """The totals t and the linear cost of the present point, with the means to reach the batches that hold x."""

    def __init__(
        self, trips: FixedTrips, context: Context, plan_for: Callable[[Pool], Plan]
    ) -> None:
        # A plan for this thread alone refuses bad options before a cluster starts.
        plan = plan_for(Pool())
        pool = context.open_pool(plan.gains_from_threads)
        if pool.processors > 1 or pool.workers:
            plan = plan_for(pool)
        self.pool = pool
        self.plan = plan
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
        """The terms, with the present penalties and margins. A batch gets a new table with its next order."""
        return self.dispatch.terms

    @terms.setter
    def terms(self, terms: T.Terms) -> None:
        self.dispatch.terms = terms

    def prices(self) -> Floats:
        """Return the slope of each term at the present totals."""
        return totals_at(self.terms, self.t).g

    def recount(self) -> float:
        """Recompute t and the linear cost from x, which clears their drift. Returns the largest |x|."""
        counts = self.dispatch.from_each(self.batches, Call(Resident.count))
        self.t = sum((count.totals for count in counts), self.trips.totals(self.terms.size))
        self.linear = math.fsum(count.linear for count in counts)
        return max(count.largest for count in counts)

    def points(self, last: bool = False) -> list[Sparse]:
        """Fetch x from the batches, as a vector for each block.

        On a cluster all of x has to travel. ``last`` lets local batches give up their copies.
        """
        export = Call(Resident.export, last and not self.pool.workers)
        return self.dispatch.in_order(self.dispatch.from_each(self.batches, export))

    @property
    def here(self) -> Iterate:
        """The present point, with no mark."""
        return Iterate(None, self.t, self.linear, self.trips.choice)

    def keep(self, spared: Iterate | None) -> Iterate:
        """Have the batches save the present point, and drop every earlier saved point except ``spared``."""
        mark = next(self._marks)
        for batch in self.batches:
            self.dispatch.tell(batch, Call(Resident.mark, mark, spared.mark if spared else None))
        return self.here._replace(mark=mark)

    def restore(self, iterate: Iterate) -> None:
        """Go back to a saved iterate. An iterate with no mark must be the present one."""
        self.t = iterate.t
        self.linear = iterate.linear
        self.trips.choice = iterate.choice
        mark = iterate.mark
        if mark is not None:
            for batch in self.batches:
                self.dispatch.tell(batch, Call(Resident.restore, mark))

    def fit_joint(self) -> None:
        """Refit the quadratic model of the joint function, if there is one, at the present totals."""
        if self.problem.joint is not None:
            self.terms = with_joint_model(self.terms, self.problem.joint, self.t)


def with_joint_model(terms: T.Terms, joint: Joint, t: Floats) -> T.Terms:
    """Stand in for the joint function by its quadratic model along each axis (§4.3)."""
    terms = terms.copy()
    t = t[: joint.size]
    gradient = joint.tangent(t)[1]
    directions, weights = joint.hessian(t)
    curvature = np.maximum(weights @ directions.power(2), 0.0)
    terms.table[: joint.size] = T.power_terms(gradient, 0.5 * curvature, shift=-t).table
    return terms
