"""The last check's view of a `Flows`: do its flows carry the trips, and on the cheapest routes?

An arc's cost is the slope of the model as typed, less the reduced costs that the user gets. The shortest paths
are not taken on trust: their distances count only once no arc is seen to shorten them.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.network.paths import Paths
from pyomo_splt.core.arrays import Floats, Ints, dot, indices
from pyomo_splt.plugin.check.audits import imbalance, shortcuts
from pyomo_splt.plugin.check.link_costs import link_costs
from pyomo_splt.plugin.reading.hidden import Hidden
from pyomo_splt.traffic.result import Result
from pyomo_splt.traffic.scenario.instance import Instance
from pyomo_splt.traffic.scenario.layers import Layer

_CIRCUITS = 7  # Tries at making every circuit's cost ≥ 0, each with a larger lift.


class Audit(NamedTuple):
    fault: str = ""
    cost: float = 0.0  # The part of the objective that was not read term by term,
    doubt: float = 0.0  # and how well it is known.
    size: float = 0.0  # Σ |arc cost| × flow.
    bend: float = 0.0
    gap: float = 0.0  # The flows' cost over that of the cheapest routes for the same trips.
    trip_costs: Floats = np.zeros(0)  # Of one more trip of each pair, where trips may vary.


class _Fault(Exception):
    pass


def audit(
    hidden: Hidden, result: Result, x: Floats, slope: Floats, reduced_costs: Floats,
    tolerance: float, feasibility: float,
) -> Audit:  # fmt: skip
    """`slope` is that of the model's own objective and rows, by variable."""
    scenario, weight = hidden.flows._scenario, hidden.weight
    columns, trips = hidden.by_origin(), _trips(hidden, result, x)
    flow, price = np.maximum(x[hidden.flow], 0.0), np.nan_to_num(slope - reduced_costs)
    links = link_costs(scenario.delays, flow, scenario.settings.objective == "so")
    shared, capped = weight * links.slope + price[hidden.flow], scenario.capped
    toll, spare = result._pricing.capacity, (scenario.room - flow)[capped]
    shared[capped] += toll
    cost, gap, size = links.value, dot(np.abs(toll), np.abs(spare)), 0.0
    least: dict[int, Floats] = {}
    choice_weight, entropy = weight + slope[hidden.choice_cost].sum(), 0.0
    try:
        if (spare < -feasibility * scenario.room[capped]).any():
            raise _Fault("break a hard capacity")
        by_class = _class_flows(hidden, result, x, trips, feasibility)
        for layer in scenario.layers:
            fixed = np.nan_to_num(
                scenario.layout.by_arc(layer.fixed_cost, layer.penalty), posinf=0.0
            )
            of_origin = (
                price[hidden.class_flow[layer.name]] / layer.pce if hidden.class_flow else 0.0
            )
            on_turns = price[hidden.turn_time].sum() * np.nan_to_num(layer.penalty, posinf=0.0)
            slopes = (weight * fixed + scenario.layout.by_arc(shared + of_origin, on_turns))[
                layer.arc
            ]
            flows, cost = by_class[layer.name][layer.arc], cost + dot(fixed, by_class[layer.name])
            size += dot(np.abs(slopes), flows)
            if layer.theta:
                term, logsums = _with_logit(result, layer, slopes, choice_weight)
                least, gap = least | logsums, gap + dot(slopes, flows) + choice_weight * term
                entropy += term
                continue
            most = (tolerance * (tolerance + size)) ** 0.5
            lifts = np.geomspace(0.01 * tolerance or 1e-300, most or 1e-300, _CIRCUITS) / (
                flows.sum() or 1.0
            )
            slopes, potential = _without_bargains(scenario, layer, slopes, lifts)
            least |= _least_costs(scenario, layer, slopes, potential)
            gap += dot(slopes, flows)
        if scenario.is_logit and not choice_weight * abs(
            entropy - x[hidden.choice_cost].sum()
        ) <= 1e-11 * (size + choice_weight * abs(entropy)):
            raise _Fault("are not shared among efficient routes as its cost says")
    except _Fault as fault:
        return Audit(f"the flows of '{hidden.flows.name}' {fault}")
    costs = [least[q] for q in range(len(trips))]
    gap -= sum(dot(cost, q) for cost, q in zip(costs, trips, strict=True))
    bend = weight * links.bend + size * any(column is not None for column in columns)
    by_column = np.zeros(len(x))
    for q, (origin, of_origin) in enumerate(zip(scenario.origins, columns, strict=True)):
        if origin.terms and of_origin is not None:
            costs[q], gain, bent = _with_model(
                scenario, result, q, costs[q], choice_weight, of_origin < 0
            )
            gap, bend = gap + gain, bend + bent
        if of_origin is not None:
            by_column[of_origin[of_origin >= 0]] = costs[q][of_origin >= 0]
    broken = _broken_totals(scenario, trips, feasibility)
    cost += x[hidden.choice_cost].sum()
    size += abs(choice_weight * x[hidden.choice_cost].sum())
    return Audit(
        broken and f"the trips of '{hidden.flows.name}' {broken}",
        weight * cost,
        weight * links.doubt,
        size,
        bend,
        gap,
        by_column[hidden.trips],
    )


def _trips(hidden: Hidden, result: Result, x: Floats) -> list[Floats]:
    """By origin: the listed ones; or where they vary, the variables' values and the result's for the rest."""
    origins = zip(
        hidden.flows._scenario.origins, result._scenario.origins, hidden.by_origin(), strict=True
    )
    return [
        listed.trips if columns is None else np.where(columns >= 0, x[columns], solved.trips)
        for listed, solved, columns in origins
    ]


def _with_model(
    scenario: Instance, result: Result, q: int, route_costs: Floats, weight: float, unseen: Ints
) -> tuple[Floats, float, float]:
    """One more trip's cost under the origin's demand model; what the `unseen` pairs could gain; and the bend."""
    origin, balance = scenario.origins[q], result._solution.balance
    terms, pce, sinks = origin.terms, origin.layer.pce, scenario.layout.sink[origin.destinations]
    assert terms is not None and balance is not None
    trips = pce * result._scenario.origins[q].trips
    credit = balance.of_pairs(q, sinks) if terms.utility.totals else 0.0
    slope = route_costs / pce + weight * terms.slope(trips) - credit
    room = np.minimum(
        np.where(slope > 0, trips - terms.lower, terms.upper - trips),
        trips + 1e-9 * pce * origin.trips,
    )
    bend = weight * float((terms.utility.weight * trips).sum()) * max(1.0, -terms.utility.power)
    return pce * slope, dot(np.abs(slope), room * unseen), bend


def _with_logit(
    result: Result, layer: Layer, slopes: Floats, weight: float
) -> tuple[float, dict[int, Floats]]:
    """The class's part of the entropy's term, and its origins' logsums."""
    from pyomo_splt.plugin.check.logit import audit_choice

    assert layer.theta is not None
    cost = np.bincount(layer.arc, slopes, len(result._scenario.layout.tail))
    total, logsums = audit_choice(result, layer.name, layer.theta / weight, cost)
    return total / layer.theta, logsums


def _broken_totals(scenario: Instance, trips: list[Floats], feasibility: float) -> str:
    arriving = {layer.name: np.zeros((2, len(scenario.zones))) for layer in scenario.layers}
    for origin, demand in zip(scenario.origins, trips, strict=True):
        kept = origin.terms.utility.totals if origin.terms else ""
        if kept and abs(demand.sum() - origin.trips.sum()) > feasibility * origin.trips.sum():
            return f"miss the listed total from {scenario.zones[origin.zone]}"
        if kept == "both":
            arriving[origin.layer.name][:, origin.destinations] += demand, origin.trips
    for found, listed in arriving.values():
        for zone in np.flatnonzero(np.abs(found - listed) > feasibility * listed)[:1]:
            return f"miss the listed total to {scenario.zones[zone]}"
    return ""


def _class_flows(
    hidden: Hidden, result: Result, x: Floats, trips: list[Floats], feasibility: float
) -> dict[str, Floats]:
    """Each class's flows by arc, once its origins' are seen to carry their trips and to add up to x."""
    scenario = hidden.flows._scenario
    layout, links = scenario.layout, len(hidden.flow)
    sums = {layer.name: np.zeros(len(layout.tail)) for layer in scenario.layers}
    tail, head, balance = indices(layout.tail), indices(layout.head), np.zeros(layout.nodes)
    allowed = feasibility * max(x[hidden.flow].max(), 1e-6 * scenario.most_flow)
    solved = zip(result._scenario.origins, result._solution.point or (), strict=True)
    for origin, due, (laid, flows) in zip(scenario.origins, trips, solved, strict=True):
        ends = layout.source[origin.zone], layout.sink[origin.destinations], origin.layer.pce * due
        if (
            imbalance(tail, head, laid.layer.arc, flows, *ends, balance, sums[origin.layer.name])
            > allowed
        ):
            raise _Fault(f"do not carry the trips from {scenario.zones[origin.zone]}")
    errors, turn_time, most = [sum(sums.values())[:links] - x[hidden.flow]], 0.0, 1.0  # type: ignore[index]
    for layer in scenario.layers:
        penalty = np.nan_to_num(layer.penalty, posinf=0.0)
        turn_time = turn_time + dot(penalty, sums[layer.name][layout.first_turn :])
        most = most + penalty.sum()
        errors.append(np.delete(sums[layer.name], layer.arc))
        if hidden.class_flow:
            errors.append(sums[layer.name][:links] - layer.pce * x[hidden.class_flow[layer.name]])
    if np.abs(np.concatenate([*errors, (x[hidden.turn_time] - turn_time) / most])).max() > allowed:
        raise _Fault("do not add up to its variables")
    return sums


def _without_bargains(
    scenario: Instance, layer: Layer, cost: Floats, lifts: Floats
) -> tuple[Floats, Floats]:
    """The costs, and potentials under which none is negative, by Bellman and Ford's method.

    A circuit that carries flow costs zero only to the solve's accuracy, so the costs may be lifted a little.
    """
    layout = scenario.layout
    tail, head = layout.tail[layer.arc], layout.head[layer.arc]
    if cost.min(initial=0.0) >= 0:
        return cost, np.zeros(layout.nodes)
    for lifted in (cost + lift for lift in lifts):
        if (potential := _potentials(layout.nodes, tail, head, lifted)) is not None:
            return lifted, potential
    raise _Fault("could gain without end round a circuit")


def _potentials(nodes: int, tail: Ints, head: Ints, cost: Floats) -> Floats | None:
    potential = np.zeros(nodes)
    for _ in range(nodes + 1):
        offer = potential[tail] + cost
        better = np.flatnonzero(offer < potential[head] - 1e-15 * np.abs(offer))
        if not len(better):
            return potential
        np.minimum.at(potential, head[better], offer[better])
    return None


def _least_costs(
    scenario: Instance, layer: Layer, cost: Floats, potential: Floats
) -> dict[int, Floats]:
    """By origin, the least cost of a vehicle's trip to each of its destinations."""
    layout = scenario.layout
    tail, head = indices(layout.tail[layer.arc]), indices(layout.head[layer.arc])
    cost = np.maximum(cost + potential[tail] - potential[head], 0.0)
    places = [q for q, origin in enumerate(scenario.origins) if origin.layer is layer]
    sources, least = layout.source[[scenario.origins[q].zone for q in places]], {}
    for which, distance in Paths(layout.nodes, tail, head, cost).distances(sources):
        distance = np.ascontiguousarray(distance)
        if shortcuts(tail, head, cost, distance) or distance[sources[which]].diagonal().any():
            raise _Fault("were priced on paths that are not the shortest")
        to_zones = (
            distance[layout.sink].T + potential[layout.sink] - potential[sources[which], None]
        )
        for i, row in zip(which.tolist(), layer.pce * to_zones, strict=True):
            least[places[i]] = row[scenario.origins[places[i]].destinations]
    return least
