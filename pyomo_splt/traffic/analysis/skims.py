"""Skims: a link quantity summed along each pair's cheapest route, or its mean over logit's routes."""

from collections.abc import Callable

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, largest, stacked
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.layers import Layer
from pyomo_splt.traffic.instances.layout import Layout

Measure = tuple[Floats, float]  # Its value on each link, and the weight of turn penalties in it.


def skims(instance: Instance, layer: Layer, choice: Measure, quantities: list[Measure]) -> Floats:
    """One matrix for each quantity, on the routes that `choice` leads to; and then the rule's further skims."""
    members = {zone: instance.members[zone] for zone in instance.all_zones}
    layout = Layout(instance.network, members, instance.junctions)
    penalty = instance.turns.penalty(layer.name, layout.before, layout.after)
    shut = np.isinf(layout.by_arc(np.where(layer.shut, np.inf, 0.0), penalty))
    penalty = np.nan_to_num(penalty, posinf=0.0)
    cost, *per_arc = (layout.by_arc(v, weight * penalty) for v, weight in (choice, *quantities))
    cost[shut] = np.inf
    matrices = layer.rule.skims(layout, penalty, cost, per_arc, np.arange(len(members)))
    for matrix in matrices:
        np.fill_diagonal(matrix, 0.0)
    return matrices


def of_pairs(instance: Instance, matrix_of: Callable[[Layer], Floats]) -> Floats:
    """Each listed pair's entry in its class's matrix."""
    number = instance.zone_numbers
    found = []
    for layer in instance.layers:
        matrix = matrix_of(layer)
        origins = instance.origins_of(layer).values()
        found += [matrix[number[origin.zone]][number[origin.destinations]] for origin in origins]
    return stacked(found)


def detours(instance: Instance, layer: Layer, usable: Floats, cost: Floats, arcs: Ints) -> Floats:
    """By how much, at the least, a route through each of these arcs is dearer than its pair's cheapest.

    Up to the arc, and for the cheapest, the arcs' costs are `usable`. From the arc on they are `cost`.
    """
    from pyomo_splt.blocks.network.paths import Paths

    layout = instance.layout
    least = np.full(len(arcs), np.inf)
    backward = Paths(layout.nodes, layout.head[layer.arc], layout.tail[layer.arc], cost[layer.arc])
    for origins, distance in instance.distances(layer, usable):
        start = np.full(distance.shape, np.inf)
        top = largest(distance)
        for lane, origin in enumerate(origins.values()):
            sinks = layout.sink[origin.destinations]
            start[sinks, lane] = top - distance[sinks, lane]
        through = distance[layout.tail[arcs]] + backward.lowered(start)[layout.head[arcs]]
        least = np.minimum(least, through.min(axis=1) + cost[arcs] - top)
    return least
