"""The last check's view of a `Flows`: do its flows carry the trips, and on the cheapest routes?

An arc's cost is the slope of the model as typed, less the reduced costs that the user gets.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, dot
from pyomo_splt.plugin.check.link_costs import link_costs
from pyomo_splt.plugin.reading.hidden import Hidden
from pyomo_splt.traffic.analysis.audits import audit_routes
from pyomo_splt.traffic.analysis.carrying import FlowFault, class_flows
from pyomo_splt.traffic.components.component import instance_of
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.result import Result, record_of

_CIRCUITS = 7  # Tries at making every circuit's cost ≥ 0, each with a larger lift.


class Audit(NamedTuple):
    fault: str = ""
    cost: float = 0.0  # The part of the objective that was not read term by term,
    doubt: float = 0.0  # and how well it is known.
    size: float = 0.0  # Σ |arc cost| × flow.
    bend: float = 0.0
    gap: float = 0.0  # The flows' cost over that of the cheapest routes for the same trips.
    trip_costs: Floats = np.zeros(0)  # Of one more trip of each pair, where trips may vary.


def audit(
    hidden: Hidden,
    result: Result,
    x: Floats,
    slope: Floats,
    reduced_costs: Floats,
    tolerance: float,
    feasibility: float,
) -> Audit:
    """`slope` is that of the model's own objective and rows, by variable."""
    instance = instance_of(hidden.flows)
    weight = hidden.weight
    columns = hidden.by_origin()
    trips = _trips(hidden, result, x)
    flow = np.maximum(x[hidden.flow], 0.0)
    price = np.nan_to_num(slope - reduced_costs)
    links = link_costs(instance.delays, flow, instance.is_system_optimum)
    shared = weight * links.slope + price[hidden.flow]
    capped = instance.capped
    toll = record_of(result).pricing.capacity
    spare = (instance.room - flow)[capped]
    shared[capped] += toll
    cost = links.value
    gap = dot(np.abs(toll), np.abs(spare))
    size = 0.0
    least: dict[int, Floats] = {}
    choice_weight = weight + slope[hidden.choice_cost].sum()
    term = 0.0
    layout = instance.layout
    point = record_of(result).solution.point or []
    try:
        if (spare < -feasibility * instance.room[capped]).any():
            raise FlowFault("break a hard capacity")
        by_class = _class_flows(hidden, result, x, trips, feasibility)
        for layer in instance.layers:
            fixed = layer.finite_cost(layout)
            of_class = price[hidden.class_flow[layer.name]] / layer.pce if hidden.class_flow else 0
            on_turns = price[hidden.turn_time].sum() * layer.finite_penalty
            slopes = weight * fixed + layout.by_arc(shared + of_class, on_turns)
            flows = by_class[layer.name]
            cost = cost + dot(fixed, by_class[layer.name])
            size += dot(np.abs(slopes), flows)
            most = (tolerance * (tolerance + size)) ** 0.5
            lifts = np.geomspace(0.01 * tolerance or 1e-300, most or 1e-300, _CIRCUITS)
            rule = layer.rule.scaled(1 / (choice_weight or 1.0))
            found = audit_routes(
                rule, record_of(result).instance, layer, point, slopes, lifts / (flows.sum() or 1.0)
            )
            least |= {q: layer.pce * costs for q, costs in found.by_origin.items()}
            gap = gap + dot(found.cost, flows) + found.term
            term = term + found.term
        stated = choice_weight * x[hidden.choice_cost].sum()
        if not (instance.has_models or abs(term - stated) <= 1e-11 * (size + abs(term))):
            raise FlowFault("are not shared among efficient routes as its cost says")
    except FlowFault as fault:
        return Audit(f"the flows of '{hidden.flows.name}' {fault}")
    costs = [least[q] for q in range(len(trips))]
    gap -= sum(dot(cost, q) for cost, q in zip(costs, trips, strict=True))
    bend = weight * links.bend + size * any(column is not None for column in columns)
    by_column = np.zeros(len(x))
    for q, (origin, of_origin) in enumerate(zip(instance.origins, columns, strict=True)):
        if origin.terms and of_origin is not None:
            unseen = of_origin < 0
            costs[q], gain, bent = _with_model(instance, result, q, costs[q], choice_weight, unseen)
            gap = gap + gain
            bend = bend + bent
        if of_origin is not None:
            by_column[of_origin[of_origin >= 0]] = costs[q][of_origin >= 0]
    if broken := _broken_totals(instance, trips, feasibility):
        return Audit(f"the trips of '{hidden.flows.name}' {broken}")
    cost = weight * (cost + x[hidden.choice_cost].sum())
    size = size + abs(stated)
    return Audit("", cost, weight * links.doubt, size, bend, gap, by_column[hidden.trips])


def _trips(hidden: Hidden, result: Result, x: Floats) -> list[Floats]:
    """By origin: the listed ones; or where they vary, the variables' values and the result's for the rest."""
    both = instance_of(hidden.flows).origins, record_of(result).instance.origins
    return [
        listed.trips if columns is None else np.where(columns >= 0, x[columns], solved.trips)
        for listed, solved, columns in zip(*both, hidden.by_origin(), strict=True)
    ]


def _with_model(
    instance: Instance, result: Result, q: int, route_costs: Floats, weight: float, unseen: Ints
) -> tuple[Floats, float, float]:
    """One more trip's cost under the origin's demand model; what the `unseen` pairs could gain; and the bend."""
    origin = instance.origins[q]
    balance = record_of(result).solution.balance
    terms = origin.terms
    pce = origin.layer.pce
    sinks = instance.layout.sink[origin.destinations]
    assert terms is not None and balance is not None
    trips = pce * record_of(result).instance.origins[q].trips
    credit = balance.of_pairs(q, sinks) if terms.utility.totals else 0.0
    slope = route_costs / pce + weight * terms.slope(trips) - credit
    room = np.where(slope > 0, trips - terms.lower, terms.upper - trips)
    room = np.minimum(room, trips + 1e-9 * pce * origin.trips)
    bend = weight * float((terms.utility.weight * trips).sum()) * max(1.0, -terms.utility.power)
    return pce * slope, dot(np.abs(slope), room * unseen), bend


def _broken_totals(instance: Instance, trips: list[Floats], feasibility: float) -> str:
    arriving = {layer.name: np.zeros((2, len(instance.zones))) for layer in instance.layers}
    for origin, demand in zip(instance.origins, trips, strict=True):
        kept = origin.terms.utility.totals if origin.terms else ""
        if kept and abs(demand.sum() - origin.trips.sum()) > feasibility * origin.trips.sum():
            return f"miss the listed total from {instance.zones[origin.zone]}"
        if kept == "both":
            arriving[origin.layer.name][:, origin.destinations] += demand, origin.trips
    for found, listed in arriving.values():
        for zone in np.flatnonzero(np.abs(found - listed) > feasibility * listed)[:1]:
            return f"miss the listed total to {instance.zones[zone]}"
    return ""


def _class_flows(
    hidden: Hidden, result: Result, x: Floats, trips: list[Floats], feasibility: float
) -> dict[str, Floats]:
    """Each class's flows by arc, once its origins' are seen to carry their trips and to add up to x."""
    instance = instance_of(hidden.flows)
    layout = instance.layout
    links = len(hidden.flow)
    allowed = feasibility * max(x[hidden.flow].max(), 1e-6 * instance.most_flow)
    sums, _ = class_flows(
        record_of(result).instance, record_of(result).solution.point or [], trips, allowed
    )
    errors = [np.sum(list(sums.values()), 0)[:links] - x[hidden.flow]]
    turn_time = 0.0
    most = 1.0
    for layer in instance.layers:
        turn_time += dot(layer.finite_penalty, sums[layer.name][layout.first_turn :])
        most += layer.finite_penalty.sum()
        errors.append(np.delete(sums[layer.name], layer.arc))
        if hidden.class_flow:
            errors.append(sums[layer.name][:links] - layer.pce * x[hidden.class_flow[layer.name]])
    if np.abs(np.concatenate([*errors, (x[hidden.turn_time] - turn_time) / most])).max() > allowed:
        raise FlowFault("do not add up to its variables")
    return sums
