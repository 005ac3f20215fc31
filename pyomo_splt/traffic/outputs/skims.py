"""Skims: a link quantity summed along each pair's cheapest route."""

import numpy as np

from pyomo_splt.blocks.scalar.trees import Star, shortest_tree
from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.jit import kernel
from pyomo_splt.traffic.layout import Layout
from pyomo_splt.traffic.scenario import Layer, Scenario

Measure = tuple[Floats, float]  # Its value on each link, and the weight of turn penalties in it.


@kernel
def _along(star: Star, tree: Ints, source: int, values: Floats) -> Floats:
    total = np.full(len(star.out_ptr) - 1, np.inf)
    total[source] = 0.0
    for arc in tree:
        total[star.head[arc]] = total[star.tail[arc]] + values[arc]
    return total


def skims(scenario: Scenario, layer: Layer, choice: Measure, quantities: list[Measure]) -> Floats:
    """One matrix for each quantity, on the routes that are cheapest by `choice`."""
    members = {zone: scenario.members[zone] for zone in scenario.all_zones}
    layout = Layout(scenario.network, members, scenario.junctions)
    penalty = scenario.turns.penalty(layer.name, layout.before, layout.after)
    graph, arcs = layout.graph(
        layout.by_arc(np.where(layer.shut, np.inf, 0.0), penalty), scenario.capped
    )
    star, penalty = Star.of(graph), np.nan_to_num(penalty, posinf=0.0)
    cost, *per_arc = (
        layout.by_arc(on_links, weight * penalty)[arcs]
        for on_links, weight in (choice, *quantities)
    )
    matrices = np.empty((len(quantities), len(members), len(members)))
    for zone, source in enumerate(layout.source.tolist()):
        tree, _ = shortest_tree(star, np.maximum(cost, 0.0), source)
        for matrix, values in zip(matrices, per_arc, strict=True):
            matrix[zone] = _along(star, tree, source, values)[layout.sink]
            matrix[zone, zone] = 0.0
    return matrices
