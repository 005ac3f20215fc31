"""The resident whose blocks choose their routes by logit. Its point is the loading at some prices."""

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.messages import Proposal, Request
from pyomo_splt.blocks.network.dial import Loading, NodeBuffers
from pyomo_splt.blocks.network.efficient import Efficient
from pyomo_splt.blocks.network.trees import Star
from pyomo_splt.blocks.resident import BatchTotals, Conflict, Resident
from pyomo_splt.core import lanes as V
from pyomo_splt.core.arrays import Floats, Sparse, dot
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.evaluate import Totals
from pyomo_splt.core.problem import NetworkBlock
from pyomo_splt.core.products import combine, products


class LoadingPoint(NamedTuple):
    """What a loading is of. Far from the optimum, θ is held to a `limit`, where Newton's method can work."""

    prices: Floats
    limit: float = np.inf


class LogitBundles:
    """Bundles on one graph."""

    def __init__(self, groups: Sequence[Sequence[NetworkBlock]]) -> None:
        self.graph = graph = groups[0][0].graph
        assert graph.choice is not None
        self.theta, scratch = graph.choice.theta, NodeBuffers.of(graph.nodes)
        efficient = Efficient(Star.of(graph.nodes, graph.tail, graph.head), graph.choice)
        self.bundles: list[Loading] = []
        self.sinks = []
        for blocks in groups:
            sinks = np.flatnonzero(np.bincount(np.concatenate([own.sinks for own in blocks])))
            trips, wanted = V.rows(len(sinks)), np.zeros(len(sinks), int)
            for lane, own in enumerate(blocks):
                trips[at := np.searchsorted(sinks, own.sinks), lane] = own.demand
                wanted[at] |= 1 << lane
            routes = efficient.routes(np.array([own.source for own in blocks]), sinks, wanted)
            self.bundles.append(Loading(routes, trips, scratch))
            self.sinks.append(sinks)
        self.flow, self.cost = np.zeros((2, len(graph.cost)))
        self.entropy_term, self._theta_now = 0.0, self.theta

    def load(self, cost: Floats, limit: float = np.inf) -> None:
        self.cost, self.flow, self._theta_now = cost, np.zeros(len(cost)), min(self.theta, limit)
        scaled = self._theta_now * cost
        self.entropy_term = sum(own.load(scaled, self.flow) for own in self.bundles) / self.theta

    def respond(self, rise: Floats) -> Floats:
        fall = np.zeros(len(rise))
        for own in self.bundles:
            own.respond(rise, fall)
        return self._theta_now * fall

    def gap(self, cost: Floats, deadline: Deadline) -> float:
        """What the loading at these costs would save, entropy included.

        That is only the square of the error in the flows. So the gap is taken as no less than the flows' cost
        would change by, which leaves it a true bound, and gives it the meaning that it has without logit.
        """
        least, scaled = 0.0, self.theta * cost
        for own in self.bundles:
            deadline.check()
            least += own.paid(own.logsums(scaled)) / self.theta
        saving = dot(cost, self.flow) + self.entropy_term - least
        return max(saving, dot(np.abs(cost - self.cost), self.flow))

    def linear_gap(self, cost: Floats) -> float:
        return dot(cost, self.flow) - sum(own.paid(own.least(cost)) for own in self.bundles)


class Loadings(Resident[LoadingPoint]):
    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._standing = LoadingPoint(np.zeros(0))

    @cached_property
    def _classes(self) -> list[LogitBundles]:
        groups: Any = self.batch.groups
        return [LogitBundles(list(run)) for _, run in groupby(groups, lambda own: id(own[0].graph))]

    def start(
        self, prices: Floats, guess: list[Sparse] | None, deadline: Deadline, trips: Floats,
        of_blocks: int = 0
    ) -> Conflict | None:  # fmt: skip
        """A guess counts through the prices that it has led to."""
        first = 0
        for own in self._classes:
            for bundle, sinks in zip(own.bundles, own.sinks, strict=True):
                stranded = np.isinf(bundle.least(np.zeros(len(own.cost)))) & (bundle.trips > 0)
                for lane in np.flatnonzero(stranded.any(axis=0)).tolist():
                    return first + lane, sinks[stranded[:, lane]]
                first += len(bundle.routes.source)
        self._resume(LoadingPoint(prices))
        return None

    def standing(self) -> LoadingPoint:
        return self._standing

    def stand_at(self, standing: LoadingPoint) -> tuple[BatchTotals, float]:
        """Also returns what the entropy's term gains if θ is as limited."""
        self._resume(standing)
        return self.count(), sum(
            own.entropy_term * max(own.theta / standing.limit - 1, 0.0) for own in self._classes
        )

    def respond(self, rise: Floats) -> Floats:
        """The rate at which the totals fall as their prices rise so."""
        falls = (own.respond(products(own.graph.totals, rise)) for own in self._classes)
        return self._totals(list(falls))

    def count(self) -> BatchTotals:
        """The linear cost includes the entropy's term, which the master has no other use for."""
        linear = sum(dot(own.flow, own.graph.cost) + own.entropy_term for own in self._classes)
        top = max(
            float(bundle.trips.sum(axis=0).max()) for own in self._classes for bundle in own.bundles
        )
        return BatchTotals(self._totals([own.flow for own in self._classes]), linear, top)

    def _totals(self, by_class: list[Floats]) -> Floats:
        pairs = zip(self._classes, by_class, strict=True)
        return np.sum(
            [combine(own.graph.totals, flow, self.batch.terms) for own, flow in pairs], axis=0
        )

    def export(self, last: bool = False) -> list[Sparse]:
        found: list[Sparse] = []
        for own in self._classes:
            for i in range(len(own.bundles)):
                bundle = own.bundles.pop(0) if last else own.bundles[i]
                found += Sparse(*bundle.by_lane(len(own.cost))).apart()
        return found

    def _solve(self, request: Request, base: Totals, at: Totals) -> Proposal:
        """Only measures the gap."""
        reply = Proposal(np.zeros(self.batch.terms))
        for own in self._classes:
            priced = products(own.graph.totals, request.prices)
            if request.with_cost:
                reply.gap += own.gap(own.graph.cost + priced, request.deadline)
            else:
                reply.gap += own.linear_gap(priced)
            reply.duals += [np.zeros(0) for bundle in own.bundles for _ in bundle.routes.source]
        return reply

    def _saved(self) -> LoadingPoint:
        return self._standing

    def _resume(self, saved: LoadingPoint) -> None:
        if saved.limit != self._standing.limit or not np.array_equal(
            saved.prices, self._standing.prices
        ):
            self._standing = saved
            for own in self._classes:
                own.load(own.graph.cost + products(own.graph.totals, saved.prices), saved.limit)
