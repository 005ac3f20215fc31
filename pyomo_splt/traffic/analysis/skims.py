"""Skims: a link quantity summed along each pair's cheapest route, or its mean over logit's routes."""

import numpy as np

from pyomo_splt.blocks.network.bundling import neighbours
from pyomo_splt.blocks.network.dial import Loading, NodeBuffers
from pyomo_splt.blocks.network.efficient import Efficient
from pyomo_splt.blocks.network.paths import Paths
from pyomo_splt.blocks.network.trees import Star
from pyomo_splt.core import lanes as V
from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.problem import RouteChoice
from pyomo_splt.traffic.scenario.instance import Instance
from pyomo_splt.traffic.scenario.layers import Layer
from pyomo_splt.traffic.scenario.layout import Layout

Measure = tuple[Floats, float]  # Its value on each link, and the weight of turn penalties in it.


def skims(scenario: Instance, layer: Layer, choice: Measure, quantities: list[Measure]) -> Floats:
    """One matrix for each quantity, on the routes that `choice` leads to. Under logit, the logsum follows."""
    members = {zone: scenario.members[zone] for zone in scenario.all_zones}
    layout = Layout(scenario.network, members, scenario.junctions)
    penalty = scenario.turns.penalty(layer.name, layout.before, layout.after)
    shut = np.isinf(layout.by_arc(np.where(layer.shut, np.inf, 0.0), penalty))
    penalty = np.nan_to_num(penalty, posinf=0.0)
    cost, *per_arc = (
        layout.by_arc(on_links, weight * penalty) for on_links, weight in (choice, *quantities)
    )
    cost[shut] = np.inf
    if layer.theta:
        matrices = _means(
            layout, layout.choice(layer.theta, layer.free_cost, penalty), cost, per_arc
        )
    else:
        paths = Paths(layout.nodes, layout.tail, layout.head, np.maximum(cost, 0.0))
        matrices = paths.skims(layout.source, layout.sink, per_arc)
    for matrix in matrices:
        np.fill_diagonal(matrix, 0.0)
    return matrices


def _means(layout: Layout, choice: RouteChoice, cost: Floats, quantities: list[Floats]) -> Floats:
    arcs = np.flatnonzero(cost < np.inf)
    arcs, zones = arcs[np.argsort(layout.tail[arcs], kind="stable")], len(layout.sink)
    star = Star.of(layout.nodes, layout.tail[arcs], layout.head[arcs])
    scratch = NodeBuffers.of(layout.nodes)
    efficient, scaled = Efficient(star, choice.take(arcs)), choice.theta * cost[arcs]
    matrices = np.empty((len(quantities) + 1, zones, zones))
    for which in neighbours(star, efficient.cost, layout.source):
        routes = efficient.routes(layout.source[which], layout.sink, np.full(zones, V.EVERY_LANE))
        loading = Loading(routes, V.rows(zones), scratch)
        logsums = loading.logsums(scaled) / choice.theta
        loading.load(scaled, np.zeros(len(arcs)))
        found = [*(loading.means(quantity[arcs]) for quantity in quantities), logsums]
        matrices[:, which] = np.where(np.isinf(logsums), np.inf, found)[
            ..., : len(which)
        ].transpose(0, 2, 1)
    return matrices
