"""The last check's view of logit route choice: one origin at a time, in logarithms, and with no lanes."""

import math

import numpy as np

from pyomo_splt.blocks.network.efficient import Efficient
from pyomo_splt.blocks.network.trees import Star
from pyomo_splt.core.arrays import Floats, Ints, Sparse
from pyomo_splt.core.jit import kernel
from pyomo_splt.core.lanes import EVERY_LANE, LANES
from pyomo_splt.traffic.result import Result


def audit_choice(
    result: Result, name: str, theta: float, cost: Floats
) -> tuple[float, dict[int, Floats]]:
    """The class's Σ flow × log(its route's share), and by origin the logsums of a vehicle's trips.

    `cost` is by arc of the layout. The sum is NaN if an origin has flow on an arc that is not efficient.
    """
    scenario, point = result._scenario, result._solution.point or []
    layer, layout = next(layer for layer in scenario.layers if layer.name == name), scenario.layout
    graph, scaled, total, logsums = layer.graph, theta * cost[layer.arc], 0.0, {}
    assert graph.choice is not None
    efficient = Efficient(star := Star.of(graph.nodes, graph.tail, graph.head), graph.choice)
    places = [q for q, origin in enumerate(scenario.origins) if origin.layer is layer]
    for first in range(0, len(places), LANES):
        sources = layout.source[[scenario.origins[q].zone for q in places[first : first + LANES]]]
        routes = efficient.routes(sources, layout.sink, np.full(len(layout.sink), EVERY_LANE))
        for lane, q in enumerate(places[first : first + LANES]):
            arcs = routes.arc[routes.lanes >> lane & 1 > 0]
            followed, by_node = _follow(star, arcs, scaled, int(sources[lane]), point[q])
            total = total + followed
            logsums[q] = layer.pce * by_node[layout.sink[scenario.origins[q].destinations]] / theta
    return total, logsums


@kernel
def _follow(
    star: Star, arcs: Ints, cost: Floats, source: int, flow: Sparse
) -> tuple[float, Floats]:
    nodes = len(star.out_ptr) - 1
    logsum, inflow, allowed, total = np.empty(nodes), np.zeros(nodes), np.zeros(len(cost)), 0.0
    for v in range(nodes):
        logsum[v] = 0.0 if v == source else np.inf
    for a in arcs:
        held, offer = logsum[star.head[a]], logsum[star.tail[a]] + cost[a]
        low, allowed[a] = min(held, offer), 1.0
        logsum[star.head[a]] = (
            low if held == np.inf else low - math.log1p(math.exp(-abs(held - offer)))
        )
    for e in range(len(flow.idx)):
        inflow[star.head[flow.idx[e]]] += flow.value[e]
    for e in range(len(flow.idx)):
        share = flow.value[e] / inflow[star.head[flow.idx[e]]]
        total += flow.value[e] * math.log(max(share, 1e-300)) if allowed[flow.idx[e]] else np.nan
    return total, logsum
