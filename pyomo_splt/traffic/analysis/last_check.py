"""The last check of `assign`: the equilibrium conditions, from the flows and trips that the user will get.

The engine's gap is one sum over its own totals. Here each condition is recomputed from the scenario, and must hold
on its own scale: the routes' gap beside the total travel cost, and the demand model's equation beside the trips.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.network.paths import Paths
from pyomo_splt.core.arrays import Floats, Ints, Sparse, dot, largest
from pyomo_splt.core.evaluate import totals_at
from pyomo_splt.core.jit import kernel
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution
from pyomo_splt.solvers.verdicts import allowed_residual
from pyomo_splt.traffic.analysis.skims import skims
from pyomo_splt.traffic.scenario.instance import Instance
from pyomo_splt.traffic.scenario.layers import Layer

_MARGIN = 2.0  # The check sums in another order than the engine, and must not fail a gap that is only just met.
_ROUNDING = 1e-12  # Of the travel cost, and of that cost's answer to the rounding of the flows.
_BALANCE = 1e-8  # Of all trips, at any node.


class Findings(NamedTuple):
    route_gap: float  # Relative.
    objection: str = ""  # Why the solution is no equilibrium to the gap that was asked for.


def examine(scenario: Instance, solution: Solution, options: Options) -> Findings:
    assert solution.totals is not None and solution.prices is not None
    layout, links = scenario.layout, scenario.layout.links
    flow, toll = np.maximum(solution.totals[:links], 0.0), np.zeros(links)
    toll[scenario.capped] = solution.prices[links:]
    at = totals_at(scenario.delays.terms(scenario.settings.objective == "so"), flow)
    slope = at.g if scenario.settings.objective == "so" else scenario.delays.time(flow)
    paid = least = missed = modelled = 0.0
    carried, volume = np.zeros(links), scenario.most_flow
    for layer in scenario.layers:
        on_links = slope + toll + layer.fixed_cost
        cost = layout.by_arc(on_links, layer.penalty)[layer.arc]
        on_arcs, entropy = _summed(scenario, layer, solution.point or [])
        carried += np.bincount(layer.arc, on_arcs, len(layout.tail))[:links]
        paid, least = paid + dot(on_arcs, cost), least - entropy
        arriving = np.bincount(layer.graph.head, on_arcs, layout.nodes).astype(float)
        arriving -= np.bincount(layer.graph.tail, on_arcs, layout.nodes)
        ending = np.zeros(len(scenario.zones))
        for q, costs in _pair_costs(scenario, layer, on_links, cost):
            origin = scenario.origins[q]
            trips = layer.pce * origin.trips
            least += dot(trips, costs)
            ending[origin.destinations] += trips
            arriving[layout.source[origin.zone]] += trips.sum()
            if origin.terms and solution.balance:
                costs = costs - solution.balance.of_pairs(q, layout.sink[origin.destinations])
                missed += float(np.abs(origin.terms.response(costs) - trips).sum())
                modelled += float(trips.sum())
        arriving[layout.sink] -= ending
        if not largest(arriving) <= _BALANCE * volume:
            why = f"the flows of class {layer.name} miss its trips by {largest(arriving):.3g}"
            return Findings(np.inf, why)
    if not largest(carried - flow) <= _BALANCE * volume:
        why = f"the origins' flows miss a link's flow by {largest(carried - flow):.3g}"
        return Findings(np.inf, why)
    rounding = _ROUNDING * (
        abs(paid) + abs(least) + dot(at.h, np.maximum(flow, 1e-3 * volume) ** 2)
    )
    unit = max(paid, dot(np.abs(at.g + toll), flow))  # Subsidies may cancel the delays.
    allowed = _MARGIN * max(options.rel_gap * unit, options.abs_gap) + rounding
    gap = max(paid - least, 0.0) / (unit or 1.0)
    if not paid - least <= allowed:
        return Findings(gap, f"the routes' relative gap is {gap:.1e}")
    if not missed <= _MARGIN * allowed_residual(options) * modelled:
        share = missed / (modelled or 1.0)
        return Findings(gap, f"the trips miss their demand model by {share:.1e} of their total")
    return Findings(gap)


@kernel
def _add_flows(flows: Sparse, head: Ints, nodes: int, with_entropy: bool, total: Floats) -> float:
    """Add one origin's flows to the total. Returns Σ flow × log(its share of its head's inflow), if asked."""
    inflow, entropy = np.zeros(nodes if with_entropy else 0), 0.0
    for e in range(len(flows.idx)):
        if flows.idx[e] < len(total):
            total[flows.idx[e]] += flows.value[e]
            if with_entropy:
                inflow[head[flows.idx[e]]] += flows.value[e]
    for e in range(len(flows.idx) if with_entropy else 0):
        if 0.0 < flows.value[e] < inflow[head[flows.idx[e]]]:
            entropy += flows.value[e] * (
                np.log(flows.value[e]) - np.log(inflow[head[flows.idx[e]]])
            )
    return entropy


def _summed(scenario: Instance, layer: Layer, point: list[Sparse]) -> tuple[Floats, float]:
    """The class's flows on its graph, and the term that logit adds to their cost."""
    graph, total, entropy = layer.graph, np.zeros(len(layer.arc)), 0.0
    for origin, flows in zip(scenario.origins, point, strict=False):
        if origin.layer is layer:
            entropy += _add_flows(flows, graph.head, graph.nodes, bool(layer.theta), total)
    return total, entropy / (layer.theta or 1.0)


def _pair_costs(
    scenario: Instance, layer: Layer, on_links: Floats, on_arcs: Floats
) -> Iterator[tuple[int, Floats]]:
    """Each of the class's origins by its place, with the least cost or the logsum of each of its pairs."""
    origins, layout = scenario.origins, scenario.layout
    places = [q for q, origin in enumerate(origins) if origin.layer is layer]
    if layer.theta:
        logsums, number = skims(scenario, layer, (on_links, 1.0), [])[0], scenario.zone_numbers
        for q in places:
            yield q, logsums[number[origins[q].zone], number[origins[q].destinations]]
        return
    paths = Paths(layout.nodes, layer.graph.tail, layer.graph.head, np.maximum(on_arcs, 0.0))
    for which, distance in paths.distances(layout.source[[origins[q].zone for q in places]]):
        for i, to_zones in zip(which, distance[layout.sink].T, strict=True):
            yield places[i], to_zones[origins[places[i]].destinations]
