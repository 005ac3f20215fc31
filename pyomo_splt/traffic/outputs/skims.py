"""Skims: a link quantity summed along each pair's cheapest route."""

import numpy as np

from pyomo_splt.blocks.network.paths import Paths
from pyomo_splt.core.arrays import Floats
from pyomo_splt.traffic.layout import Layout
from pyomo_splt.traffic.scenario import Layer, Scenario

Measure = tuple[Floats, float]  # Its value on each link, and the weight of turn penalties in it.


def skims(scenario: Scenario, layer: Layer, choice: Measure, quantities: list[Measure]) -> Floats:
    """One matrix for each quantity, on the routes that are cheapest by `choice`."""
    members = {zone: scenario.members[zone] for zone in scenario.all_zones}
    layout = Layout(scenario.network, members, scenario.junctions)
    penalty = scenario.turns.penalty(layer.name, layout.before, layout.after)
    shut = np.isinf(layout.by_arc(np.where(layer.shut, np.inf, 0.0), penalty))
    penalty = np.nan_to_num(penalty, posinf=0.0)
    cost, *per_arc = (
        layout.by_arc(on_links, weight * penalty) for on_links, weight in (choice, *quantities)
    )
    paths = Paths(
        layout.nodes, layout.tail, layout.head, np.where(shut, np.inf, np.maximum(cost, 0.0))
    )
    matrices = paths.skims(layout.source, layout.sink, per_arc)
    for matrix in matrices:
        np.fill_diagonal(matrix, 0.0)
    return matrices
