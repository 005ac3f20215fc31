"""A solution as each `Flows` sees it: its Result, and the duals that only its blocks know."""

from dataclasses import replace

import numpy as np

from pyomo_splt.core.arrays import Floats, Sparse
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.problem import Graph
from pyomo_splt.core.solution import Solution
from pyomo_splt.plugin.flows.roads import Roads
from pyomo_splt.plugin.structure import Structure
from pyomo_splt.traffic.flows import Solved
from pyomo_splt.traffic.result import Result


def load_flows(found: Structure, solution: Solution, x: Floats) -> None:
    assert found.routing and solution.point is not None and solution.prices is not None
    point, names, prices = Sparse.join(solution.point), found.problem.coupling, solution.prices
    y = prices[len(prices) - len(names) :]
    multipliers = {names[i]: float(y[i]) for i in np.flatnonzero(y).tolist()}
    for roads, start, stop in found.routing.sections(point.size):
        own = point.section(start, stop)
        flow, turn_time = roads.fill(x.copy(), own)
        sense, bound = found.flat.sense, solution.bound
        part = replace(
            solution, point=[own], totals=flow, prices=np.zeros(len(flow) + len(roads.scenario.capped)),
            objective=solution.objective and sense * solution.objective, bound=bound and sense * bound, duals=None,
        )  # fmt: skip
        result = Result(roads.as_solved(x), part)
        _price(result, roads, prices, len(prices) - len(names))
        result._classes_held = bool(roads.hidden.class_flow)
        roads.hidden.flows._load(Solved(result, multipliers, turn_time))


def _price(result: Result, roads: Roads, prices: Floats, curved: int) -> None:
    """Costs are the objective's slopes, in units of the Flows' own cost if the objective has it."""
    weight, size = roads.hidden.weight, len(roads.scenario.layout.tail)
    rows, choice, tolls = np.where(np.arange(len(prices)) < curved, 0.0, prices), {}, {}
    for layer in roads.scenario.layers:
        name, graph, arcs = layer.name, roads.graphs[layer.name], roads.arcs[layer.name]
        slope, toll = np.full(size, np.inf), np.zeros(size)
        slope[arcs], toll[arcs] = graph.cost + _on_arcs(graph, prices), _on_arcs(graph, rows)
        choice[name], tolls[name] = (own[: roads.links] / (weight or 1.0) for own in (slope, toll))
        turns = slope[roads.scenario.layout.first_turn :]
        for k in np.flatnonzero(np.isfinite(turns) & (layer.penalty > 0))[:1]:
            result._turn_weight = float(turns[k] / layer.penalty[k]) / (weight or 1.0)
    external = evaluate(roads.terms, result.flow, True)[1] / weight - result.time if weight else 0.0
    result._reprice(choice, tolls, np.nan_to_num(external, neginf=0.0))


def _on_arcs(graph: Graph, prices: Floats) -> Floats:
    totals = graph.totals
    return np.bincount(totals.owners(), totals.value * prices[totals.idx], totals.size)


def hidden_duals(found: Structure, solution: Solution, y: Floats) -> Floats:
    """Fill in the duals of the origin totals. Returns the distances that belong in the trips' reduced costs."""
    assert found.routing and solution.duals is not None
    distance = np.zeros(len(found.p.lower))
    for roads, start, _ in found.routing.sections(len(found.problem.blocks)):
        for q, origin in enumerate(roads.scenario.origins if roads.trips else ()):
            layout, potential = roads.scenario.layout, origin.layer.pce * solution.duals[start + q]
            potential = potential - potential[layout.source[origin.zone]]
            distance[roads.trips[q]] = potential[layout.sink[origin.destinations]]
            if q in roads.totals:
                row, entry, _ = roads.totals[q]
                y[row] = potential[-1] / entry
    return distance
