"""The prices of closed links, which the engine never sees, since their arcs are taken away.

A closed arc's price is the most that any traveller would save if it opened. With d the distances from an origin
over the open arcs, and D those over all arcs,

    price = max over origins and their destinations k of  d(k) − d(tail) − cost − D(head, k).

At these prices no route is a bargain, however many closed arcs it takes: the first one pays for all.
Under logit an opening changes the set of routes, which no price describes, so that stays zero.
"""

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.solution import Solution
from pyomo_splt.plugin.flows.roads import Roads
from pyomo_splt.traffic.analysis.skims import detours
from pyomo_splt.traffic.instances.layers import Layer


def closure_prices(roads: Roads, solution: Solution) -> Floats:
    """Return what a unit of each closed variable is worth, with zero for the model's other variables."""
    prices = np.zeros(len(roads.p.lower))
    closed = roads.closed()
    if not len(closed) or roads.instance.rule.spreads_trips:
        return prices
    for layer in roads.instance.layers:
        share = roads.laid[layer.name].share[closed].tocoo()
        by_arc = _arc_prices(roads, layer, solution)
        np.maximum.at(prices, closed[share.row], by_arc[share.col] / share.data)
    return prices


def _arc_prices(roads: Roads, layer: Layer, solution: Solution) -> Floats:
    """Return the price of each arc that is closed to this class, with zero for the other arcs."""
    assert solution.prices is not None
    layout = roads.instance.layout
    laid = roads.laid[layer.name]
    origins = list(roads.instance.origins_of(layer))
    prices = np.zeros(len(layout.tail))
    shut = np.setdiff1d(layer.arc, laid.arcs)
    if not (origins and len(shut)):
        return prices
    cost = np.full(len(prices), np.inf)
    cost[layer.arc] = laid.slopes(solution.prices)[layer.arc]
    if laid.signed and solution.duals:  # Any origin's potentials make the open arcs' costs ≥ 0.
        potential = solution.duals[roads.span][origins[0]]
        cost += potential[layout.tail] - potential[layout.head]
    # A closed arc's price first lifts its cost to zero, and then covers the largest saving.
    prices[shut] = np.maximum(-cost[shut], 0.0)
    cost = np.maximum(cost, 0.0)
    open_cost = np.where(np.isin(np.arange(len(cost)), shut), np.inf, cost)
    prices[shut] -= np.minimum(detours(roads.instance, layer, open_cost, cost, shut), 0.0)
    return prices
