"""Each pair's cost at given link costs, recomputed for a last check with none of the solver's own results."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.network.efficient import Efficient
from pyomo_splt.blocks.network.paths import Paths
from pyomo_splt.blocks.network.trees import Star
from pyomo_splt.core.arrays import Floats, Ints, Sparse, indices
from pyomo_splt.core.jit import kernel
from pyomo_splt.core.lanes import LANES
from pyomo_splt.traffic.analysis.carrying import FlowFault, Load, OpenArcs, load_of
from pyomo_splt.traffic.instances.choice.cheapest import Cheapest
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.layers import Layer


class Audited(NamedTuple):
    """A class's routes at some costs, as a last check finds them. Costs are of a passenger-car equivalent."""

    cost: (
        Floats  # By arc of the layout. A lift may put this a little above the cost that was given.
    )
    term: float  # What the rule of route choice adds to the objective.
    by_origin: dict[int, Floats]  # The cost that travellers perceive, for each pair.


def audit_routes(
    rule: Cheapest,
    solved: Instance,
    layer: Layer,
    point: Sequence[Sparse],
    cost: Floats,
    lifts: Iterable[float] = (),
) -> Audited:
    """Price a class's pairs under a rule of route choice, at these costs by arc of the layout.

    A circuit that carries flow costs zero only to the solve's accuracy, and may seem negative. Every cost is then
    raised by the first of the `lifts` that leaves no circuit negative.
    """
    if rule.theta is None:
        return _audit_cheapest(solved, layer, cost, lifts)
    return _audit_logit(rule.theta, solved, layer, point, cost)


def _audit_cheapest(
    solved: Instance, layer: Layer, cost: Floats, lifts: Iterable[float]
) -> Audited:
    """Find each pair's least cost, after shifting any negative costs by potentials."""
    layout = solved.layout
    arcs = OpenArcs.of(layout, layer)
    potential = np.zeros(layout.nodes)
    if cost[layer.arc].min(initial=0.0) < 0:
        lift, potential = _potentials(layout.nodes, *arcs.ends(), cost[layer.arc], lifts)
        cost = cost + lift
    reduced = np.maximum(cost + potential[layout.tail] - potential[layout.head], 0.0)

    origins = solved.origins_of(layer)
    places = list(origins)
    loads = [load_of(layout, origin, origin.trips) for origin in origins.values()]
    least = {}
    for i, by_pair in least_costs(arcs, reduced, loads):
        least[places[i]] = by_pair + potential.take(loads[i].sinks) - potential[loads[i].source]
    return Audited(cost, 0.0, least)


def least_costs(
    arcs: OpenArcs, cost: Floats, loads: Sequence[Load], bundles: list[Ints] | None = None
) -> Iterator[tuple[int, Floats]]:
    """Yield each load's position and its pairs' least costs. Distances count only once no arc is seen to shorten them.

    `cost` is by arc of the layout, and none is negative. `bundles` is as for `Paths.distances`.
    """
    tail, head = arcs.ends()
    on_graph = cost[arcs.arc]
    sources = indices([load.source for load in loads])
    for which, distance in Paths(arcs.nodes, tail, head, on_graph).distances(sources, bundles):
        distance = np.ascontiguousarray(distance)
        if _shortcuts(tail, head, on_graph, distance) or distance[sources[which]].diagonal().any():
            raise FlowFault("were priced on paths that are not the shortest")
        for i, by_node in zip(which.tolist(), distance.T, strict=True):
            yield i, by_node[loads[i].sinks]


def _potentials(
    nodes: int, tail: Ints, head: Ints, cost: Floats, lifts: Iterable[float]
) -> tuple[float, Floats]:
    """Find the first lift under which no circuit is negative, and potentials that show it (Bellman and Ford)."""
    for lift in lifts:
        potential = np.zeros(nodes)
        for _ in range(nodes + 1):
            offer = potential[tail] + (cost + lift)
            better = np.flatnonzero(offer < potential[head] - 1e-15 * np.abs(offer))
            if not len(better):
                return lift, potential
            np.minimum.at(potential, head[better], offer[better])
    raise FlowFault("could gain without end round a circuit")


@kernel
def _shortcuts(tail: Ints, head: Ints, cost: Floats, distance: Floats) -> int:
    """Count how often an arc shortens a path. If none does, no path is shorter than these distances."""
    count = np.int64(0)
    for a in range(len(cost)):
        before = distance[tail[a]]
        after = distance[head[a]]
        for origin in range(len(before)):
            count += before[origin] + cost[a] < after[origin]
    return count  # type: ignore[return-value]


def _audit_logit(
    theta: float, solved: Instance, layer: Layer, point: Sequence[Sparse], cost: Floats
) -> Audited:
    """Find each pair's logsum, one origin at a time and in logarithms, unlike the solver.

    Flow on an arc that is not efficient makes the term NaN.
    """
    layout = solved.layout
    origins = solved.origins_of(layer)
    own_layer = next(other for other in solved.layers if other.name == layer.name)
    graph = own_layer.graph
    assert graph.choice is not None
    star = Star.of(graph.nodes, graph.tail, graph.head)
    efficient = Efficient(star, graph.choice)
    scaled = theta * cost[own_layer.arc]

    total = 0.0
    logsums = {}
    for first in range(0, len(origins), LANES):
        places = list(origins)[first : first + LANES]
        sources = layout.source[[origins[place].zone for place in places]]
        routes = efficient.routes(sources, layout.sink)
        for lane, place in enumerate(places):
            arcs = routes.arc[(routes.lanes >> lane) & 1 > 0]
            term, by_node = _follow(star, arcs, scaled, int(sources[lane]), point[place])
            total += term
            logsums[place] = by_node[layout.sink[origins[place].destinations]] / theta
    return Audited(cost, total / theta, logsums)


@kernel
def _follow(
    star: Star, arcs: Ints, cost: Floats, source: int, flow: Sparse
) -> tuple[float, Floats]:
    """Follow one origin's efficient `arcs`, which come in topological order, at costs already scaled by θ.

    Returns Σ flow × log(the arc's share of its head's inflow), and each node's logsum.
    """
    nodes = len(star.out_ptr) - 1
    logsum = np.full(nodes, np.inf)
    inflow = np.zeros(nodes)
    allowed = np.zeros(len(cost))
    logsum[source] = 0.0
    total = 0.0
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
