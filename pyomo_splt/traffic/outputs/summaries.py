"""A result's figures for the whole network, as summary.json has them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.traffic.outputs import travel

if TYPE_CHECKING:
    from pyomo_splt.traffic.result import Result


def summary(result: "Result") -> dict[str, Any]:
    solution = result._solution
    instance = result._instance
    of_result = "status", "objective", "lower_bound", "relative_gap", "iterations", "solve_seconds"
    of_solver = "algorithm", "subsolver", "workers", "feasible"
    thetas = {layer.name: layer.rule.theta for layer in instance.layers if layer.rule.theta}
    return {
        "format_version": 1,
        **{name: getattr(result, name) for name in (*of_result, "notes")},
        **{name: getattr(solution, name) for name in of_solver},
        "network": result.network.name,
        "model": instance.settings.objective,
        "trips": sum(float(origin.trips.sum()) for origin in instance.origins),
        "intrazonal_trips": instance.intrazonal,
        "dropped_pairs": instance.dropped[0],
        "dropped_trips": instance.dropped[1],
        "total_time": total_time(result),
        **result.totals(),
        "toll_revenue": _toll_revenue(result),
        **demand_figures(result),
        **({"theta": thetas} if thetas else {}),
    }


def demand_figures(result: "Result") -> dict[str, float | None]:
    """The relative gap is the routes' and the trips' together."""
    if (balance := result._solution.balance) is None:
        return {}
    known = result.relative_gap is not None and balance.gap is not None
    route_gap = max((result.relative_gap or 0.0) - (balance.gap or 0.0), 0.0) if known else None
    return {"route_gap": route_gap, "demand_residual": balance.residual}


def travel_on_links(result: "Result") -> Floats:
    """It needs the classes' split only if their sizes differ."""
    layers = result._instance.layers
    n = result.network
    alike = result._instance.has_one_pce
    vehicles = result.flow / layers[0].pce if alike else np.sum(list(result.class_flow.values()), 0)
    on_links = travel.on_links(vehicles, n.length, result.time, n.free_flow_time)
    for layer in layers:
        if layer.extra_time.any():
            on_links[1] += result.class_flow[layer.name] * layer.extra_time
    return on_links


def _toll_revenue(result: "Result") -> float:
    layers = result._instance.layers
    links = len(result.flow)
    if result._instance.has_one_pce and all(np.array_equal(c.toll, layers[0].toll) for c in layers):
        return float(result.flow @ layers[0].toll) / layers[0].pce
    if not any(layer.toll.any() for layer in layers):
        return 0.0
    flows = result._instance.by_class(result._routed())
    return sum(float(flows[layer.name][:links] @ layer.toll) / layer.pce for layer in layers)


def total_time(result: "Result") -> float:
    """Of vehicles, on links and in turns."""
    instance = result._instance
    total = float(travel_on_links(result)[1].sum())
    if len(instance.junctions):
        is_settled = instance.has_one_pce or result._pricing.classes_held
        flows = result._solved_flows if is_settled else result._proportional.by_class
        for layer in instance.layers:
            on_turns = flows[layer.name][instance.layout.first_turn :]
            total += float(on_turns @ layer.finite_penalty) / layer.pce
    return total
