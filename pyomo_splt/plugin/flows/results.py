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
    """Return the part of a solution that belongs to one Flows.

    The first `curved` terms are the objective's, and `closures` has the prices of closed variables.
    `sense` is −1 if the model maximises.
    """
    assert solution.point is not None and solution.prices is not None
    flow = np.maximum(x[roads.hidden.flow], 0.0)
    balance = None
    if solution.balance and roads.varies:
        balance = solution.balance.section(roads.span)
    part = replace(
        solution,
        point=solution.point[roads.span],
        totals=flow,
        prices=None,
        duals=None,
        balance=balance,
        objective=_signed(solution.objective, sense),
        bound=_signed(solution.bound, sense),
    )
    pricing = _pricing(roads, flow, solution.prices, curved, closures)
    return Result(roads.as_solved(x, solution.point[roads.span]), part, pricing)


def _signed(value: float | None, sense: float) -> float | None:
    """Give a value the model's sense. None stays None, and zero gets no minus sign."""
    return sense * value if value else value


def _pricing(roads: Roads, flow: Floats, prices: Floats, curved: int, closures: Floats) -> Pricing:
    """Return the costs by which routes were chosen.

    They are the objective's slopes, in units of the Flows' own cost if the objective has that cost.
    """
    instance = roads.instance
    weight = roads.hidden.weight
    links = len(flow)
    unit = weight or 1.0
    row_prices = np.where(np.arange(len(prices)) < curved, 0.0, prices)

    turn_weight = 1.0
    choice = {}
    tolls = {}
    for layer in instance.layers:
        laid = roads.laid[layer.name]
        slope = np.full(len(instance.layout.tail), np.inf)
        slope[laid.arcs] = laid.slopes(prices)[laid.arcs] / unit
        choice[layer.name] = slope[:links]
        toll = laid.slopes(row_prices) - laid.cost + laid.share.T @ closures
        tolls[layer.name] = toll[:links] / unit
        # Every turn's slope is one multiple of its penalty, so any open turn shows the factor.
        of_turns = slope[instance.layout.first_turn :]
        penalised = np.flatnonzero(np.isfinite(of_turns) & (layer.penalty > 0))
        if len(penalised):
            turn_weight = float(of_turns[penalised[0]] / layer.penalty[penalised[0]])

    external = np.zeros(links)
    if weight:
        _, own_slope, _ = evaluate(roads.terms, flow, True)
        external = np.nan_to_num(own_slope / weight - instance.delays.time(flow), neginf=0.0)
    capacity = prices[roads.first_row :][: len(instance.capped)]
    # Negative slopes may draw flow into a circuit, which routes cannot share out.
    held = bool(roads.hidden.class_flow) or instance.rule.spreads_trips or roads.has_negative_slopes
    steered = roads.is_steered or bool(prices[curved:].any())
    return Pricing(choice, tolls, external, capacity, turn_weight, held, steered)
