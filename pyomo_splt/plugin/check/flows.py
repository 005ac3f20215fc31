"""The last check's view of a `Flows`: do its flows carry the trips, and on the cheapest routes?

An arc's cost is the slope of the model as typed, less the reduced costs that the user gets.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats, dot
from pyomo_splt.plugin.check.link_costs import link_costs
from pyomo_splt.plugin.reading.hidden import Hidden
from pyomo_splt.traffic.analysis.audits import audit_routes
from pyomo_splt.traffic.analysis.carrying import FlowFault, class_flows
from pyomo_splt.traffic.components.component import instance_of
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.layers import Layer
from pyomo_splt.traffic.result import Result, record_of

_CIRCUITS = 7  # Tries at making every circuit's cost ≥ 0, each with a larger lift.


class Audit(NamedTuple):
    """What the last check learns about one Flows."""

    fault: str = ""  # What is wrong with the flows, if anything is.
    cost: float = 0.0  # The part of the objective that was not read term by term.
    doubt: float = 0.0  # How far `cost` may be out.
    size: float = 0.0  # Σ |arc cost| × flow.
    bend: float = 0.0  # About Σ f″·flow².
    gap: float = 0.0  # The flows' cost over that of the cheapest routes for the same trips.
    trip_costs: Floats = np.zeros(0)  # The cost of one more trip of each pair that has a Var.


def audit(
    hidden: Hidden,
    result: Result,
    x: Floats,
    slope: Floats,
    reduced_costs: Floats,
    tolerance: float,
    feasibility: float,
) -> Audit:
    """Check that the result's flows carry the trips and add up to x, and measure their gap.

    `slope` is that of the model's own objective and rows, by variable.
    """
    auditor = _Auditor(hidden, result, x, slope, reduced_costs)
    try:
        auditor.check_capacities(feasibility)
        auditor.check_routes(tolerance, feasibility)
    except FlowFault as fault:
        return Audit(f"the flows of '{hidden.flows.name}' {fault}")
    trip_costs = auditor.price_trips()
    if broken := _broken_totals(auditor.instance, auditor.trips, feasibility):
        return Audit(f"the trips of '{hidden.flows.name}' {broken}")
    return Audit(
        cost=hidden.weight * (auditor.cost + x[hidden.choice_cost].sum()),
        doubt=hidden.weight * auditor.links.doubt,
        size=auditor.size + abs(auditor.stated_term),
        bend=auditor.bend,
        gap=auditor.gap,
        trip_costs=trip_costs,
    )


class _Auditor:
    """The steps of an audit, which add up the `cost`, `size`, `bend` and `gap` of an `Audit`."""

    def __init__(
        self, hidden: Hidden, result: Result, x: Floats, slope: Floats, reduced_costs: Floats
    ) -> None:
        self.hidden = hidden
        self.result = result
        self.x = x
        self.instance = instance = instance_of(hidden.flows)
        self.trips = _trips(hidden, result, x)
        self.price = np.nan_to_num(slope - reduced_costs)  # By variable.
        self.choice_weight = hidden.weight + slope[hidden.choice_cost].sum()
        self.stated_term = self.choice_weight * x[hidden.choice_cost].sum()

        flow = np.maximum(x[hidden.flow], 0.0)
        self.links = link_costs(instance.delays, flow, instance.is_system_optimum)
        capacity_price = record_of(result).pricing.capacity
        self.spare_capacity = (instance.room - flow)[instance.capped]
        self.link_slope = hidden.weight * self.links.slope + self.price[hidden.flow]
        self.link_slope[instance.capped] += capacity_price

        self.cost = self.links.value
        self.size = 0.0
        self.bend = hidden.weight * self.links.bend
        self.gap = dot(np.abs(capacity_price), np.abs(self.spare_capacity))
        self.route_costs: dict[int, Floats] = {}  # By origin: each pair's least cost per vehicle.

    def check_capacities(self, feasibility: float) -> None:
        """Raise a `FlowFault` if a flow exceeds its hard capacity."""
        room = self.instance.room[self.instance.capped]
        if (self.spare_capacity < -feasibility * room).any():
            raise FlowFault("break a hard capacity")

    def check_routes(self, tolerance: float, feasibility: float) -> None:
        """Find each class's cheapest routes, and add what its flows cost beyond them to the gap."""
        instance = self.instance
        record = record_of(self.result)
        point = record.solution.point or []
        by_class = _class_flows(self.hidden, self.result, self.x, self.trips, feasibility)
        term = 0.0
        for layer in instance.layers:
            flows = by_class[layer.name]
            fixed = layer.finite_cost(instance.layout)
            slopes = self.hidden.weight * fixed + self._varying_slopes(layer)
            self.cost += dot(fixed, flows)
            self.size += dot(np.abs(slopes), flows)

            most_lift = (tolerance * (tolerance + self.size)) ** 0.5
            lifts = np.geomspace(0.01 * tolerance or 1e-300, most_lift or 1e-300, _CIRCUITS)
            lifts = lifts / (flows.sum() or 1.0)
            rule = layer.rule.scaled(1 / (self.choice_weight or 1.0))
            found = audit_routes(rule, record.instance, layer, point, slopes, lifts)
            self.route_costs |= {q: layer.pce * costs for q, costs in found.by_origin.items()}
            self.gap = self.gap + dot(found.cost, flows) + found.term
            term += found.term

        term_agrees = abs(term - self.stated_term) <= 1e-11 * (self.size + abs(term))
        if not (instance.has_models or term_agrees):
            raise FlowFault("are not shared among efficient routes as its cost says")
        self.gap -= sum(dot(self.route_costs[q], trips) for q, trips in enumerate(self.trips))

    def _varying_slopes(self, layer: Layer) -> Floats:
        """Return each arc's cost to the class, apart from its fixed cost."""
        hidden = self.hidden
        on_links = self.link_slope
        if hidden.class_flow:
            on_links = on_links + self.price[hidden.class_flow[layer.name]] / layer.pce
        on_turns = self.price[hidden.turn_time].sum() * layer.finite_penalty
        return self.instance.layout.by_arc(on_links, on_turns)

    def price_trips(self) -> Floats:
        """Return the cost of one more trip of each pair that has a Var. The other pairs add to the gap."""
        by_origin = self.hidden.by_origin()
        if any(columns is not None for columns in by_origin):
            self.bend += self.size
        by_column = np.zeros(len(self.x))
        for q, columns in enumerate(by_origin):
            if columns is None:
                continue
            has_variable = columns >= 0
            costs = self.route_costs[q]
            if self.instance.origins[q].terms:
                costs, gain, bend = _with_model(
                    self.instance, self.result, q, costs, self.choice_weight, ~has_variable
                )
                self.gap += gain
                self.bend += bend
            by_column[columns[has_variable]] = costs[has_variable]
        return by_column[self.hidden.trips]


def _trips(hidden: Hidden, result: Result, x: Floats) -> list[Floats]:
    """Return each origin's trips. Where they vary, x has those with a Var, and the result the others."""
    listed = instance_of(hidden.flows).origins
    solved = record_of(result).instance.origins
    trips = []
    for as_listed, as_solved, columns in zip(listed, solved, hidden.by_origin(), strict=True):
        if columns is None:
            trips.append(as_listed.trips)
        else:
            trips.append(np.where(columns >= 0, x[columns], as_solved.trips))
    return trips


def _with_model(
    instance: Instance, result: Result, q: int, route_costs: Floats, weight: float, unseen: Flags
) -> tuple[Floats, float, float]:
    """Add origin q's demand model to its routes' costs.

    Returns the cost of one more trip of each pair, what the `unseen` pairs could still gain, and the bend.
    """
    origin = instance.origins[q]
    record = record_of(result)
    balance = record.solution.balance
    terms = origin.terms
    pce = origin.layer.pce
    sinks = instance.layout.sink[origin.destinations]
    assert terms is not None and balance is not None
    trips = pce * record.instance.origins[q].trips
    credit = balance.of_pairs(q, sinks) if terms.utility.totals else 0.0
    slope = route_costs / pce + weight * terms.slope(trips) - credit
    room = np.where(slope > 0, trips - terms.lower, terms.upper - trips)
    room = np.minimum(room, trips + 1e-9 * pce * origin.trips)
    bend = weight * float((terms.utility.weight * trips).sum()) * max(1.0, -terms.utility.power)
    return pce * slope, dot(np.abs(slope), np.where(unseen, room, 0.0)), bend


def _broken_totals(instance: Instance, trips: list[Floats], feasibility: float) -> str:
    """Say which zone's total under a gravity model the trips miss, or return ""."""
    # By class: the trips found to arrive in each zone, and those listed.
    arriving = {layer.name: np.zeros((2, len(instance.zones))) for layer in instance.layers}
    for origin, demand in zip(instance.origins, trips, strict=True):
        kept = origin.terms.utility.totals if origin.terms else ""
        if kept and abs(demand.sum() - origin.trips.sum()) > feasibility * origin.trips.sum():
            return f"miss the listed total from {instance.zones[origin.zone]}"
        if kept == "both":
            arriving[origin.layer.name][:, origin.destinations] += demand, origin.trips
    for found, listed in arriving.values():
        missed = np.flatnonzero(np.abs(found - listed) > feasibility * listed)
        if len(missed):
            return f"miss the listed total to {instance.zones[missed[0]]}"
    return ""


def _class_flows(
    hidden: Hidden, result: Result, x: Floats, trips: list[Floats], feasibility: float
) -> dict[str, Floats]:
    """Return each class's flows by arc, having checked that they carry the trips and add up to x."""
    instance = instance_of(hidden.flows)
    layout = instance.layout
    links = len(hidden.flow)
    allowed = feasibility * max(x[hidden.flow].max(), 1e-6 * instance.most_flow)
    record = record_of(result)
    sums, _ = class_flows(record.instance, record.solution.point or [], trips, allowed)
    errors = [np.sum(list(sums.values()), 0)[:links] - x[hidden.flow]]
    turn_time = 0.0
    turn_scale = 1.0
    for layer in instance.layers:
        turn_time += dot(layer.finite_penalty, sums[layer.name][layout.first_turn :])
        turn_scale += layer.finite_penalty.sum()
        errors.append(np.delete(sums[layer.name], layer.arc))  # Arcs barred to the class.
        if hidden.class_flow:
            errors.append(sums[layer.name][:links] - layer.pce * x[hidden.class_flow[layer.name]])
    errors.append((x[hidden.turn_time] - turn_time) / turn_scale)
    if np.abs(np.concatenate(errors)).max() > allowed:
        raise FlowFault("do not add up to its variables")
    return sums
