"""Each pair's trips share its efficient routes in proportion to exp(−θ × cost)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_splt.blocks.network.bundling import neighbours
from pyomo_splt.blocks.network.dial import Loading, NodeBuffers
from pyomo_splt.blocks.network.efficient import Efficient
from pyomo_splt.blocks.network.trees import Star
from pyomo_splt.core import lanes as V
from pyomo_splt.core.arrays import Floats, Ints, Sparse, dot
from pyomo_splt.core.jit import kernel
from pyomo_splt.core.problem import Graph, RouteChoice
from pyomo_splt.traffic.choice.cheapest import Audited, Cheapest
from pyomo_splt.traffic.instances.layers import Layer
from pyomo_splt.traffic.instances.layout import Layout

if TYPE_CHECKING:
    from pyomo_splt.traffic.instances.instance import Instance


@dataclass(frozen=True, eq=False)
class ByLogit(Cheapest):
    free_cost: Floats  # By link. It settles which routes are efficient.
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

    def response(self) -> type:
        from pyomo_splt.traffic.analysis.sensitivity.logit import LogitResponse

        return LogitResponse

    def audit(
        self,
        solved: "Instance",
        layer: Layer,
        point: Sequence[Sparse],
        cost: Floats,
        lifts: Any = (),
    ) -> Audited:
        """One origin at a time and in logarithms, unlike the solver. Flow on an inefficient arc makes the term NaN."""
        layout = solved.layout
        origins = solved.origins_of(layer)
        total = 0.0
        logsums = {}
        laid = next(other for other in solved.layers if other.name == layer.name)
        assert laid.graph.choice is not None
        star = Star.of(laid.graph.nodes, laid.graph.tail, laid.graph.head)
        efficient = Efficient(star, laid.graph.choice)
        scaled = self.theta * cost[laid.arc]
        for first in range(0, len(origins), V.LANES):
            places = list(origins)[first : first + V.LANES]
            sources = layout.source[[origins[q].zone for q in places]]
            routes = efficient.routes(sources, layout.sink)
            for lane, q in enumerate(places):
                arcs = routes.arc[routes.lanes >> lane & 1 > 0]
                followed, by_node = _follow(star, arcs, scaled, int(sources[lane]), point[q])
                total += followed
                logsums[q] = by_node[layout.sink[origins[q].destinations]] / self.theta
        return Audited(cost, total / self.theta, logsums)


@kernel
def _follow(
    star: Star, arcs: Ints, cost: Floats, source: int, flow: Sparse
) -> tuple[float, Floats]:
    nodes = len(star.out_ptr) - 1
    logsum = np.full(nodes, np.inf)
    inflow = np.zeros(nodes)
    allowed = np.zeros(len(cost))
    logsum[source] = total = 0.0
    for a in arcs:
        held = logsum[star.head[a]]
        offer = logsum[star.tail[a]] + cost[a]
        low = min(held, offer)
        allowed[a] = 1.0
        gain = 0.0 if held == np.inf else math.log1p(math.exp(-abs(held - offer)))
        logsum[star.head[a]] = low - gain
    for e in range(len(flow.idx)):
        inflow[star.head[flow.idx[e]]] += flow.value[e]
    for e in range(len(flow.idx)):
        share = flow.value[e] / inflow[star.head[flow.idx[e]]]
        total += flow.value[e] * math.log(max(share, 1e-300)) if allowed[flow.idx[e]] else np.nan
    return total, logsum
