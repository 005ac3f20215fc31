"""Each pair's trips share its efficient routes in proportion to exp(−θ × cost)."""

from dataclasses import dataclass

import numpy as np

from pyomo_splt.blocks.network.bundling import neighbours
from pyomo_splt.blocks.network.dial import Loading, NodeBuffers
from pyomo_splt.blocks.network.efficient import Efficient
from pyomo_splt.blocks.network.trees import Star
from pyomo_splt.core import lanes as V
from pyomo_splt.core.arrays import Floats, Ints, Sparse, dot
from pyomo_splt.core.problem import Graph, RouteChoice
from pyomo_splt.traffic.instances.choice.cheapest import Cheapest
from pyomo_splt.traffic.instances.layout import Layout


@dataclass(frozen=True, eq=False)
class ByLogit(Cheapest):
    """Logit route choice over the efficient routes, which lead ever further from their origin."""

    free_cost: Floats  # The empty links' costs, which settle the efficient routes.
    theta: float
    spreads_trips = True
    further_skims = ("logsum",)

    def scaled(self, factor: float) -> "ByLogit":
        return ByLogit(self.free_cost, self.theta * factor)

    def at(self, free_cost: Floats) -> "ByLogit":
        return ByLogit(free_cost, self.theta)

    def on_graph(self, layout: Layout, penalty: Floats, arcs: Ints) -> RouteChoice:
        """A turn is efficient if the link that it leads onto begins further out than the one that it leaves.

        So a junction has the same routes whether or not it is expanded.
        """
        anchor = layout.tail.copy()
        turns = np.flatnonzero(layout.before >= 0)
        anchor[layout.first_turn + turns] = layout.tail[layout.before[turns]]
        return RouteChoice(self.theta, layout.by_arc(self.free_cost, penalty)[arcs], anchor[arcs])

    def term(self, graph: Graph, flows: Sparse) -> float:
        """Σ flow × log(its route's share) / θ. By arc, the share is that of the head's inflow."""
        head = graph.head[flows.idx]
        inflow = np.bincount(head, flows.value)[head]
        return dot(flows.value, np.log(flows.value) - np.log(inflow)) / self.theta

    def skims(
        self, layout: Layout, penalty: Floats, cost: Floats, quantities: list[Floats], zones: Ints
    ) -> Floats:
        arcs = np.flatnonzero(cost < np.inf)
        count = len(layout.sink)
        sources = layout.source[zones]
        arcs = arcs[np.argsort(layout.tail[arcs], kind="stable")]
        star = Star.of(layout.nodes, layout.tail[arcs], layout.head[arcs])
        efficient = Efficient(star, self.on_graph(layout, penalty, arcs))
        scratch = NodeBuffers.of(layout.nodes)
        scaled = self.theta * cost[arcs]
        matrices = np.empty((len(quantities) + 1, len(zones), count))
        for which in neighbours(star, efficient.cost, sources):
            loading = Loading(efficient.routes(sources[which], layout.sink), V.rows(count), scratch)
            logsums = loading.logsums(scaled) / self.theta
            loading.load(scaled, np.zeros(len(arcs)))
            found = [*(loading.means(quantity[arcs]) for quantity in quantities), logsums]
            by_lane = np.where(np.isinf(logsums), np.inf, found).transpose(0, 2, 1)
            matrices[:, which] = by_lane[:, : len(which)]
        return matrices
