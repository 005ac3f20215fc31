"""Skims: a link quantity summed along each pair's cheapest route."""

import numpy as np

from pyomo_splt.blocks.network.trees import Star, shortest_tree
from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.jit import kernel
from pyomo_splt.traffic.scenario import Layer, Scenario


@kernel
def _along(star: Star, tree: Ints, source: int, values: Floats) -> Floats:
    total = np.full(len(star.out_ptr) - 1, np.inf)
    total[source] = 0.0
    for arc in tree:
        total[star.head[arc]] = total[star.tail[arc]] + values[arc]
    return total


def skims(scenario: Scenario, layer: Layer, choice: Floats, quantities: list[Floats]) -> Floats:
    """One matrix for each quantity, on the routes that are cheapest by `choice`."""
    star, connectors = Star.of(layer.graph), np.zeros(len(scenario.connector_keys))
    cost, *per_arc = (np.append(values, connectors)[layer.arc] for values in (choice, *quantities))
    matrices = np.empty((len(quantities), len(scenario.zones), len(scenario.zones)))
    for zone, source in enumerate(scenario.source.tolist()):
        tree, _ = shortest_tree(star, np.maximum(cost, 0.0), source)
        for matrix, values in zip(matrices, per_arc, strict=True):
            matrix[zone] = _along(star, tree, source, values)[scenario.sink]
            matrix[zone, zone] = 0.0
    return matrices
