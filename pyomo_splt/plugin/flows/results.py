"""A solution as a `Flows` sees it: a Result at the model's own costs."""

from dataclasses import replace

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.solution import Solution
from pyomo_splt.plugin.flows.roads import Roads
from pyomo_splt.traffic.analysis.record import Pricing
from pyomo_splt.traffic.result import Result


def result_of(
    roads: Roads, solution: Solution, x: Floats, curved: int, closures: Floats, sense: float
) -> Result:
    """The first `curved` terms are the objective's, and `closures` has the prices of closed variables."""
    assert solution.point is not None and solution.prices is not None
    flow = np.maximum(x[roads.hidden.flow], 0.0)
    objective = solution.objective
    bound = solution.bound
    part = replace(
        solution,
        point=solution.point[roads.span],
        totals=flow,
        prices=None,
        duals=None,
        balance=solution.balance.section(roads.span) if solution.balance and roads.varies else None,
        objective=objective and sense * objective,
        bound=bound and sense * bound,
    )
    pricing = _pricing(roads, flow, solution.prices, curved, closures)
    return Result(roads.as_solved(x, solution.point[roads.span]), part, pricing)


def _pricing(roads: Roads, flow: Floats, prices: Floats, curved: int, closures: Floats) -> Pricing:
    """Costs are the objective's slopes, in units of the Flows' own cost if the objective has it."""
    instance = roads.instance
    weight = roads.hidden.weight
    links = len(flow)
    unit = weight or 1.0
    turn_weight = 1.0
    choice = {}
    tolls = {}
    of_rows = np.where(np.arange(len(prices)) < curved, 0.0, prices)
    for layer in instance.layers:
        laid = roads.laid[layer.name]
        slope = np.full(len(instance.layout.tail), np.inf)
        slope[laid.arcs] = laid.slopes(prices)[laid.arcs] / unit
        toll = laid.slopes(of_rows) - laid.cost + laid.share.T @ closures
        choice[layer.name], tolls[layer.name] = slope[:links], toll[:links] / unit
        turns = slope[instance.layout.first_turn :]
        for k in np.flatnonzero(np.isfinite(turns) & (layer.penalty > 0))[:1]:
            turn_weight = float(turns[k] / layer.penalty[k])
    external = np.zeros(links)
    if weight:
        external = evaluate(roads.terms, flow, True)[1] / weight - instance.delays.time(flow)
    held = bool(roads.hidden.class_flow) or instance.rule.spreads_trips
    capacity = prices[roads.first_row :][: len(instance.capped)]
    held |= any(laid.signed for laid in roads.laid.values())  # Routes cannot share out a circuit.
    steered = roads.is_steered or bool(prices[curved:].any())
    external = np.nan_to_num(external, neginf=0.0)
    return Pricing(choice, tolls, external, capacity, turn_weight, held, steered)
