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
from pyomo_splt.traffic.scenario import Layer, Scenario

_CIRCUITS = 3  # Tries at making every circuit's cost ≥ 0, each with ten times the lift.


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
    first = np.cumsum([len(origin.trips) for origin in scenario.origins])[:-1]
    trips = (
        np.split(x[hidden.trips], first)
        if len(hidden.trips)
        else [o.trips for o in scenario.origins]
    )
    flow, price = np.maximum(x[hidden.flow], 0.0), np.nan_to_num(slope - reduced_costs)
    links = link_costs(scenario.delays, flow, scenario.settings.objective == "so")
    shared, capped = weight * links.slope + price[hidden.flow], scenario.capped
    toll, spare = result._pricing.capacity, (scenario.room - flow)[capped]
    shared[capped] += toll
    cost, gap, size = links.value, dot(np.abs(toll), np.abs(spare)), 0.0
    least: dict[int, Floats] = {}
    try:
        if (spare < -feasibility * scenario.room[capped]).any():
            raise _Fault("break a hard capacity")
        by_class = _class_flows(hidden, result, x, trips, feasibility)
        for layer in scenario.layers:
            fixed = np.nan_to_num(
                scenario.layout.by_arc(layer.fixed_cost, layer.penalty), posinf=0.0
            )
            own = price[hidden.class_flow[layer.name]] / layer.pce if hidden.class_flow else 0.0
            on_turns = price[hidden.turn_time].sum() * np.nan_to_num(layer.penalty, posinf=0.0)
            slopes = (weight * fixed + scenario.layout.by_arc(shared + own, on_turns))[layer.arc]
            flows, cost = by_class[layer.name][layer.arc], cost + dot(fixed, by_class[layer.name])
            size += dot(np.abs(slopes), flows)
            lift = (tolerance * (tolerance + size)) ** 0.5 / (100 * flows.sum() or 1.0)
            slopes, potential = _without_bargains(scenario, layer, slopes, lift)
            least |= _least_costs(scenario, layer, slopes, potential)
            gap += dot(slopes, flows)
    except _Fault as fault:
        return Audit(f"the flows of '{hidden.flows.name}' {fault}")
    costs = [least[q] for q in range(len(trips))]
    gap -= sum(dot(own, q) for own, q in zip(costs, trips, strict=True))
    trip_costs = np.concatenate(costs) if len(hidden.trips) else np.zeros(0)
    bend = weight * links.bend + size * bool(len(hidden.trips))
    return Audit("", weight * cost, weight * links.doubt, size, bend, gap, trip_costs)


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
    for origin, due, (laid, own) in zip(scenario.origins, trips, solved, strict=True):
        ends = layout.source[origin.zone], layout.sink[origin.destinations], origin.layer.pce * due
        if (
            imbalance(tail, head, laid.layer.arc, own, *ends, balance, sums[origin.layer.name])
            > allowed
        ):
            raise _Fault(f"do not carry the trips from {scenario.zones[origin.zone]}")
    errors, turn_time, most = [sum(sums.values())[:links] - x[hidden.flow]], 0.0, 1.0  # type: ignore[index]
    for layer in scenario.layers:
        penalty = np.nan_to_num(layer.penalty, posinf=0.0)
        turn_time, most = (
            turn_time + dot(penalty, sums[layer.name][layout.first_turn :]),
            most + penalty.sum(),
        )
        errors.append(np.delete(sums[layer.name], layer.arc))
        if hidden.class_flow:
            errors.append(sums[layer.name][:links] - layer.pce * x[hidden.class_flow[layer.name]])
    if np.abs(np.concatenate([*errors, (x[hidden.turn_time] - turn_time) / most])).max() > allowed:
        raise _Fault("do not add up to its variables")
    return sums


def _without_bargains(
    scenario: Scenario, layer: Layer, cost: Floats, lift: float
) -> tuple[Floats, Floats]:
    """The costs, and potentials under which none is negative, by Bellman and Ford's method.

    A circuit that carries flow costs zero only to the solve's accuracy, so the costs may be lifted a little.
    """
    layout = scenario.layout
    tail, head = layout.tail[layer.arc], layout.head[layer.arc]
    if cost.min(initial=0.0) >= 0:
        return cost, np.zeros(layout.nodes)
    for lifted in (cost + lift * 10.0**k for k in range(_CIRCUITS)):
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
    scenario: Scenario, layer: Layer, cost: Floats, potential: Floats
) -> dict[int, Floats]:
    """By origin, the least cost of a vehicle's trip to each of its destinations."""
    layout = scenario.layout
    tail, head = indices(layout.tail[layer.arc]), indices(layout.head[layer.arc])
    cost = np.maximum(cost + potential[tail] - potential[head], 0.0)
    own = [q for q, origin in enumerate(scenario.origins) if origin.layer is layer]
    sources, least = layout.source[[scenario.origins[q].zone for q in own]], {}
    for which, distance in Paths(layout.nodes, tail, head, cost).distances(sources):
        distance = np.ascontiguousarray(distance)
        if shortcuts(tail, head, cost, distance) or distance[sources[which]].diagonal().any():
            raise _Fault("were priced on paths that are not the shortest")
        to_zones = (
            distance[layout.sink].T + potential[layout.sink] - potential[sources[which], None]
        )
        for i, row in zip(which.tolist(), layer.pce * to_zones, strict=True):
            least[own[i]] = row[scenario.origins[own[i]].destinations]
    return least
