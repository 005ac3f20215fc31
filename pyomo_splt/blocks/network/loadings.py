"""The resident whose blocks choose their routes by logit. Its point is the loading at some prices."""

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby
from typing import NamedTuple, cast

import numpy as np

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.messages import KeepUp, Proposal, Request
from pyomo_splt.blocks.network.dial import Loading, NodeBuffers
from pyomo_splt.blocks.network.efficient import Efficient
from pyomo_splt.blocks.network.trees import Star
from pyomo_splt.blocks.resident import BatchTotals, Conflict, Resident, Start
from pyomo_splt.core import lanes as V
from pyomo_splt.core.arrays import Floats, Sparse, dot
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.evaluate import Totals
from pyomo_splt.core.problem import NetworkBlock
from pyomo_splt.core.products import combine, products


class LoadingPoint(NamedTuple):
    """The prices at which a loading is made.

    Far from the optimum, θ is held to a `limit`, at which Newton's method can work.
    """

    prices: Floats
    limit: float = np.inf


class LogitBundles:
    """The logit loadings of some bundles on one graph, and the sum of their flows."""

    def __init__(self, groups: Sequence[Sequence[NetworkBlock]]) -> None:
        graph = groups[0][0].graph
        self.graph = graph
        assert graph.choice is not None
        self.theta = graph.choice.theta
        scratch = NodeBuffers.of(graph.nodes)
        efficient = Efficient(Star.of(graph.nodes, graph.tail, graph.head), graph.choice)
        self.bundles: list[Loading] = []
        self.sinks = []
        for blocks in groups:
            sinks = np.flatnonzero(np.bincount(np.concatenate([block.sinks for block in blocks])))
            trips = V.rows(len(sinks))
            wanted = np.zeros(len(sinks), int)
            for lane, block in enumerate(blocks):
                places = np.searchsorted(sinks, block.sinks)
                trips[places, lane] = block.demand
                wanted[places] |= 1 << lane
            routes = efficient.routes(np.array([block.source for block in blocks]), sinks, wanted)
            self.bundles.append(Loading(routes, trips, scratch))
            self.sinks.append(sinks)
        self.flow = np.zeros(len(graph.cost))
        self.cost = np.zeros(len(graph.cost))  # The arc costs of the last loading.
        self.entropy_term = 0.0
        self._theta_now = self.theta

    def load(self, cost: Floats, limit: float = np.inf) -> None:
        """Load all trips at these arc costs, with θ no more than `limit`."""
        self.cost = cost
        self.flow = np.zeros(len(cost))
        self._theta_now = min(self.theta, limit)
        scaled = self._theta_now * cost
        terms = [bundle.load(scaled, self.flow) for bundle in self.bundles]
        self.entropy_term = sum(terms) / self.theta

    def respond(self, rise: Floats) -> Floats:
        """Return the rate at which the totals fall as their prices change by `rise`."""
        on_arcs = products(self.graph.totals, rise)
        fall = np.zeros(len(self.cost))
        for bundle in self.bundles:
            bundle.respond(on_arcs, fall)
        return combine(self.graph.totals, self._theta_now * fall, len(rise))

    def gap(self, cost: Floats, deadline: Deadline) -> float:
        """Return the gap: at least what a loading at these costs would save, entropy included.

        That saving is only the square of the error in the flows. So the gap is taken as no less
        than the change in the flows' cost. The gap is then still a true bound, and means what
        it means without logit.
        """
        least = 0.0
        scaled = self.theta * cost
        for bundle in self.bundles:
            deadline.check()
            least += bundle.paid(bundle.logsums(scaled)) / self.theta
        saving = dot(cost, self.flow) + self.entropy_term - least
        return max(saving, dot(np.abs(cost - self.cost), self.flow))

    def linear_gap(self, cost: Floats) -> float:
        """Return what the flows would save on their cheapest efficient routes, with no entropy."""
        least = sum(bundle.paid(bundle.least(cost)) for bundle in self.bundles)
        return dot(cost, self.flow) - least


class Loadings(Resident[LoadingPoint]):
    """A batch of logit blocks. It has no moves: the master sets its point through the prices."""

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._point = LoadingPoint(np.zeros(0))

    @cached_property
    def _graphs(self) -> list[LogitBundles]:
        groups = cast(Sequence[Sequence[NetworkBlock]], self.batch.groups)
        runs = groupby(groups, lambda blocks: id(blocks[0].graph))
        return [LogitBundles(list(run)) for _, run in runs]

    def start(self, given: Start) -> Conflict | None:
        """Load at the given prices, unless some trips have no route.

        A guess counts only through the prices that it has led to.
        """
        first = 0
        for group in self._graphs:
            for bundle, sinks in zip(group.bundles, group.sinks, strict=True):
                stranded = np.isinf(bundle.least(np.zeros(len(group.cost)))) & (bundle.trips > 0)
                stranded_lanes = np.flatnonzero(stranded.any(axis=0))
                if len(stranded_lanes):
                    lane = int(stranded_lanes[0])
                    return first + lane, sinks[stranded[:, lane]]
                first += len(bundle.routes.source)
        self._resume(LoadingPoint(given.prices))
        return None

    def point(self) -> LoadingPoint:
        return self._point

    _saved = point

    def load_at(self, point: LoadingPoint) -> tuple[BatchTotals, float]:
        """Load at this point. Return the totals, and what the entropy's term gains from θ's limit."""
        self._resume(point)
        gains = (g.entropy_term * max(g.theta / point.limit - 1, 0.0) for g in self._graphs)
        return self.count(), sum(gains)

    def respond(self, rise: Floats) -> Floats:
        """Return the rate at which the totals fall as their prices change by `rise`."""
        return np.sum([group.respond(rise) for group in self._graphs], axis=0)

    def count(self) -> BatchTotals:
        """Sum the loadings. The linear cost includes the entropy's term."""
        t = np.zeros(self.batch.terms)
        linear = 0.0
        top = 0.0
        for group in self._graphs:
            t += combine(group.graph.totals, group.flow, len(t))
            linear += dot(group.flow, group.graph.cost) + group.entropy_term
            top = max(top, *(float(bundle.trips.sum(axis=0).max()) for bundle in group.bundles))
        return BatchTotals(t, linear, top)

    def export(self, last: bool = False) -> list[Sparse]:
        """Return each block's flows. The `last` export frees each bundle once it is copied."""
        found: list[Sparse] = []
        for group in self._graphs:
            for i in range(len(group.bundles)):
                bundle = group.bundles.pop(0) if last else group.bundles[i]
                found += Sparse(*bundle.by_lane(len(group.cost))).apart()
        return found

    def _solve(self, request: Request, base: Totals, at: Totals, keep_up: KeepUp) -> Proposal:
        """Measure the gap. A logit block takes no step of its own."""
        assert request.gap is not None
        reply = Proposal(np.zeros(self.batch.terms), duals=[np.zeros(0)] * self.batch.size)
        for group in self._graphs:
            priced = products(group.graph.totals, request.gap.prices)
            if request.gap.with_cost:
                reply.gap += group.gap(group.graph.cost + priced, request.deadline)
            else:
                reply.gap += group.linear_gap(priced)
        return reply

    def _resume(self, saved: LoadingPoint) -> None:
        if saved.limit != self._point.limit or not np.array_equal(saved.prices, self._point.prices):
            self._point = saved
            for group in self._graphs:
                cost = group.graph.cost + products(group.graph.totals, saved.prices)
                group.load(cost, saved.limit)
