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
            sinks = np.flatnonzero(np.bincount(np.concatenate([block.sinks for block in blocks])))
            trips, wanted = V.rows(len(sinks)), np.zeros(len(sinks), int)
            for lane, block in enumerate(blocks):
                trips[at := np.searchsorted(sinks, block.sinks), lane] = block.demand
                wanted[at] |= 1 << lane
            routes = efficient.routes(np.array([block.source for block in blocks]), sinks, wanted)
            self.bundles.append(Loading(routes, trips, scratch))
            self.sinks.append(sinks)
        self.flow, self.cost = np.zeros((2, len(graph.cost)))
        self.entropy_term, self._theta_now = 0.0, self.theta

    def load(self, cost: Floats, limit: float = np.inf) -> None:
        self.cost, self.flow, self._theta_now = cost, np.zeros(len(cost)), min(self.theta, limit)
        scaled = self._theta_now * cost
        self.entropy_term = (
            sum(bundle.load(scaled, self.flow) for bundle in self.bundles) / self.theta
        )

    def respond(self, rise: Floats) -> Floats:
        fall = np.zeros(len(rise))
        for bundle in self.bundles:
            bundle.respond(rise, fall)
        return self._theta_now * fall

    def gap(self, cost: Floats, deadline: Deadline) -> float:
        """What the loading at these costs would save, entropy included.

        That is only the square of the error in the flows. So the gap is taken as no less than the flows' cost
        would change by, which leaves it a true bound, and gives it the meaning that it has without logit.
        """
        least, scaled = 0.0, self.theta * cost
        for bundle in self.bundles:
            deadline.check()
            least += bundle.paid(bundle.logsums(scaled)) / self.theta
        saving = dot(cost, self.flow) + self.entropy_term - least
        return max(saving, dot(np.abs(cost - self.cost), self.flow))

    def linear_gap(self, cost: Floats) -> float:
        return dot(cost, self.flow) - sum(
            bundle.paid(bundle.least(cost)) for bundle in self.bundles
        )


class Loadings(Resident[LoadingPoint]):
    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._standing = LoadingPoint(np.zeros(0))

    @cached_property
    def _classes(self) -> list[LogitBundles]:
        groups: Any = self.batch.groups
        return [
            LogitBundles(list(run)) for _, run in groupby(groups, lambda group: id(group[0].graph))
        ]

    def start(
        self, prices: Floats, guess: list[Sparse] | None, deadline: Deadline, trips: Floats,
        of_blocks: int = 0
    ) -> Conflict | None:  # fmt: skip
        """A guess counts through the prices that it has led to."""
        first = 0
        for traffic_class in self._classes:
            for bundle, sinks in zip(traffic_class.bundles, traffic_class.sinks, strict=True):
                stranded = np.isinf(bundle.least(np.zeros(len(traffic_class.cost)))) & (
                    bundle.trips > 0
                )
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
            traffic_class.entropy_term * max(traffic_class.theta / standing.limit - 1, 0.0)
            for traffic_class in self._classes
        )

    def respond(self, rise: Floats) -> Floats:
        """The rate at which the totals fall as their prices rise so."""
        falls = (
            traffic_class.respond(products(traffic_class.graph.totals, rise))
            for traffic_class in self._classes
        )
        return self._totals(list(falls))

    def count(self) -> BatchTotals:
        """The linear cost includes the entropy's term, which the master has no other use for."""
        linear = sum(
            dot(traffic_class.flow, traffic_class.graph.cost) + traffic_class.entropy_term
            for traffic_class in self._classes
        )
        top = max(
            float(bundle.trips.sum(axis=0).max())
            for traffic_class in self._classes
            for bundle in traffic_class.bundles
        )
        return BatchTotals(
            self._totals([traffic_class.flow for traffic_class in self._classes]), linear, top
        )

    def _totals(self, by_class: list[Floats]) -> Floats:
        pairs = zip(self._classes, by_class, strict=True)
        return np.sum(
            [combine(loading.graph.totals, flow, self.batch.terms) for loading, flow in pairs],
            axis=0,
        )

    def export(self, last: bool = False) -> list[Sparse]:
        found: list[Sparse] = []
        for traffic_class in self._classes:
            for i in range(len(traffic_class.bundles)):
                bundle = traffic_class.bundles.pop(0) if last else traffic_class.bundles[i]
                found += Sparse(*bundle.by_lane(len(traffic_class.cost))).apart()
        return found

    def _solve(self, request: Request, base: Totals, at: Totals) -> Proposal:
        """Only measures the gap."""
        reply = Proposal(np.zeros(self.batch.terms))
        for traffic_class in self._classes:
            priced = products(traffic_class.graph.totals, request.prices)
            if request.with_cost:
                reply.gap += traffic_class.gap(traffic_class.graph.cost + priced, request.deadline)
            else:
                reply.gap += traffic_class.linear_gap(priced)
            reply.duals += [
                np.zeros(0) for bundle in traffic_class.bundles for _ in bundle.routes.source
            ]
        return reply

    def _saved(self) -> LoadingPoint:
        return self._standing

    def _resume(self, saved: LoadingPoint) -> None:
        if saved.limit != self._standing.limit or not np.array_equal(
            saved.prices, self._standing.prices
        ):
            self._standing = saved
            for traffic_class in self._classes:
                traffic_class.load(
                    traffic_class.graph.cost + products(traffic_class.graph.totals, saved.prices),
                    saved.limit,
                )
