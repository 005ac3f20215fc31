"""A result's figures for the whole network, as summary.json has them."""

from typing import Any

import numpy as np

from pyomo_splt.core import values
from pyomo_splt.core.arrays import Floats
from pyomo_splt.traffic.analysis import accuracy
from pyomo_splt.traffic.analysis.record import SolutionRecord
from pyomo_splt.traffic.data.network import link_column
from pyomo_splt.traffic.outputs import scenario, travel


def summary(record: SolutionRecord) -> dict[str, Any]:
    """Return the contents of summary.json."""
    solution = record.solution
    instance = record.instance
    of_result = "status", "objective", "lower_bound", "relative_gap", "iterations", "solve_seconds"
    of_solver = "algorithm", "subsolver", "workers", "feasible"
    thetas = {layer.name: layer.rule.theta for layer in instance.layers if layer.rule.theta}
    return {
        "format_version": 1,
        **{name: getattr(record, name) for name in (*of_result, "notes")},
        **{name: getattr(solution, name) for name in of_solver},
        "network": record.network.name,
        "model": instance.settings.objective,
        "changes": scenario.changes(instance),
        "trips": sum(float(origin.trips.sum()) for origin in instance.origins),
        "intrazonal_trips": instance.intrazonal,
        "dropped_pairs": instance.dropped[0],
        "dropped_trips": instance.dropped[1],
        "total_time": total_time(record),
        **totals(record),
        "toll_revenue": _toll_revenue(record),
        **demand_figures(record),
        **({"theta": thetas} if thetas else {}),
        "errors": accuracy.total_errors(record, _vehicles(record)),
        "assumptions": _assumptions(record),
        "time_unit": record.network.data.time_unit,
        "length_unit": record.network.data.length_unit,
    }


def _assumptions(record: SolutionRecord) -> dict[str, Any]:
    """Return what two runs must share, if their totals are to be compared. Weights and PCE are by class."""
    layers = record.instance.layers
    settings = record.instance.settings
    return {
        "pce": {layer.name: layer.pce for layer in layers},
        "toll_weight": {layer.name: float(layer.weights[0] or 0) for layer in layers},
        "distance_weight": {layer.name: float(layer.weights[1] or 0) for layer in layers},
        "zone_nodes": settings.zone_nodes,
        "through_zones": settings.through_zones,
        "priced_links": int(np.count_nonzero(record.pricing.capacity)),
    }


def totals(record: SolutionRecord, by: str | None = None) -> dict[str, Any]:
    """Return the vehicle distance, time and delay on the links: in all, or for each value of the column `by`."""
    on_links = travel_on_links(record)
    if by is None:
        return travel.in_all(on_links)
    return travel.grouped(on_links, link_column(record.network, values.label(by, "by")))


def demand_figures(record: SolutionRecord) -> dict[str, float | None]:
    """Return the routes' own part of the relative gap, and the demand models' residual, if there are models."""
    balance = record.solution.balance
    if balance is None:
        return {}
    route_gap = None
    if record.relative_gap is not None and balance.gap is not None:
        route_gap = max(record.relative_gap - balance.gap, 0.0)
    return {"route_gap": route_gap, "demand_residual": balance.residual}


def _vehicles(record: SolutionRecord) -> Floats:
    """Return the vehicles of all classes on each link."""
    if record.instance.has_one_pce:  # The split among classes is slow, and is then not needed.
        return record.flow / record.instance.layers[0].pce
    return np.asarray(np.sum(list(record.class_flow.values()), 0))


def travel_on_links(record: SolutionRecord) -> Floats:
    """Return rows of the vehicles' distance, time and delay on each link."""
    layers = record.instance.layers
    network = record.network
    vehicles = _vehicles(record)
    on_links = travel.on_links(vehicles, network.length, record.time, network.free_flow_time)
    for layer in layers:
        if layer.extra_time.any():
            on_links[1] += record.class_flow[layer.name] * layer.extra_time
    return on_links


def _toll_revenue(record: SolutionRecord) -> float:
    """Return the tolls that all vehicles pay. The split among classes is found only if it matters."""
    layers = record.instance.layers
    links = len(record.flow)
    if record.instance.has_one_pce and all(np.array_equal(c.toll, layers[0].toll) for c in layers):
        return float(record.flow @ layers[0].toll) / layers[0].pce
    if not any(layer.toll.any() for layer in layers):
        return 0.0
    flows = record.instance.by_class(record.routed_flows())
    return sum(float(flows[layer.name][:links] @ layer.toll) / layer.pce for layer in layers)


def total_time(record: SolutionRecord) -> float:
    """Return the vehicles' total time, on links and in turns."""
    instance = record.instance
    total = float(travel_on_links(record)[1].sum())
    if len(instance.junctions):
        is_settled = instance.has_one_pce or record.pricing.classes_held
        flows = record.solved_flows if is_settled else record.proportional.by_class
        for layer in instance.layers:
            on_turns = flows[layer.name][instance.layout.first_turn :]
            total += float(on_turns @ layer.finite_penalty) / layer.pce
    return total
