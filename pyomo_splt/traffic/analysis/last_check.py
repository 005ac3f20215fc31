"""The last check of `assign`: the equilibrium conditions, from the flows and trips that the user will get.

The engine's gap is one sum over its own totals. Here each condition is recomputed from the instance, and must hold
on its own scale: the routes' gap beside the total travel cost, and the demand model's equation beside the trips.

Dask workers do the part that is by origin themselves, with the same code, and send their sums (`collecting.py`).
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats, dot, largest
from pyomo_splt.core.evaluate import totals_at
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, relative
from pyomo_splt.solvers.verdicts import allowed_residual
from pyomo_splt.traffic.analysis.audits import audit_routes
from pyomo_splt.traffic.analysis.carrying import FlowFault, accepted, class_flows
from pyomo_splt.traffic.analysis.packed_point import BatchSums, PackedPoint
from pyomo_splt.traffic.instances.instance import Instance

_MARGIN = 2.0  # The check sums in another order than the engine, and must not fail a gap that is only just met.
_ROUNDING = 1e-12  # Of the travel cost, and of that cost's answer to the rounding of the flows.
_BALANCE = 1e-8  # Of all trips, at any node.


class Findings(NamedTuple):
    """What the last check found."""

    route_gap: float  # Relative.
    objection: str = ""  # Why the solution is no equilibrium to the gap that was asked for.


def examine(instance: Instance, solution: Solution, options: Options) -> Findings:
    """Recompute the equilibrium conditions, and return the routes' gap with any objection."""
    try:
        return _examine(instance, solution, options)
    except FlowFault as fault:
        return Findings(np.inf, f"the flows {fault}")


def route_costs(instance: Instance, solution: Solution) -> dict[str, Floats]:
    """Return each class's cost by arc of the layout, at the solution's link flows and with its capacities' prices."""
    flow, toll = _on_links(instance, solution)
    is_marginal = instance.is_system_optimum
    slope = totals_at(instance.terms, flow).g if is_marginal else instance.delays.time(flow)
    by_arc = instance.layout.by_arc
    return {
        layer.name: np.maximum(by_arc(slope + toll + layer.fixed_cost, layer.penalty), 0.0)
        for layer in instance.layers
    }


def _on_links(instance: Instance, solution: Solution) -> tuple[Floats, Floats]:
    """Return each link's flow, and the price of its hard capacity."""
    assert solution.totals is not None and solution.prices is not None
    links = instance.layout.links
    toll = np.zeros(links)
    toll[instance.capped] = solution.prices[links:]
    return np.maximum(solution.totals[:links], 0.0), toll


def _sums_of_batches(
    instance: Instance, solution: Solution, costs: dict[str, Floats]
) -> BatchSums | None:
    """Return any sums that came with the flows, if they are of this instance's trips at these costs."""
    sums = solution.point.sums if isinstance(solution.point, PackedPoint) else None
    return sums if sums and sums.hold_for(instance, costs) else None


def _examine(instance: Instance, solution: Solution, options: Options) -> Findings:
    """Do the work of `examine`. Flows that do not carry the trips raise a FlowFault."""
    assert solution.point
    layout = instance.layout
    links = instance.layout.links
    volume = instance.most_flow
    flow, toll = _on_links(instance, solution)
    class_costs = route_costs(instance, solution)
    sums = _sums_of_batches(instance, solution, class_costs)
    if sums:
        by_class, misses = accepted(instance, sums.carried, _BALANCE * volume)
    else:
        trips = (origin.trips for origin in instance.origins)
        by_class, misses = class_flows(instance, solution.point, trips, _BALANCE * volume)
    miss = largest(np.sum(list(by_class.values()), 0)[:links] - flow)
    if not miss <= _BALANCE * volume:
        raise FlowFault(f"of the origins miss a link's flow by {miss:.3g}")
    at = totals_at(instance.terms, flow)
    paid = 0.0  # The cost of the flows as they are.
    least = 0.0  # The cost if every trip had its pair's least.
    missed = 0.0  # How far the trips are from those that their demand models give at these costs.
    modelled = 0.0  # The trips that have a demand model.
    for layer in instance.layers:
        miss = largest(misses[layer.name])
        if not miss <= _BALANCE * volume:
            raise FlowFault(f"of class {layer.name} miss its trips by {miss:.3g}")
        cost = class_costs[layer.name]
        paid += dot(by_class[layer.name][layer.arc], cost[layer.arc])
        if sums:  # Only fixed trips on cheapest routes have any.
            least += sums.least[layer.name]
            continue
        _, term, by_origin = audit_routes(layer.rule, instance, layer, solution.point, cost)
        least -= term
        for q, origin in instance.origins_of(layer).items():
            costs = by_origin[q]
            due = layer.pce * origin.trips
            least += dot(due, costs)
            if origin.terms and solution.balance:
                costs = costs - solution.balance.of_pairs(q, layout.sink[origin.destinations])
                missed += float(np.abs(origin.terms.response(costs) - due).sum())
                modelled += float(due.sum())
    # Rounding in the flows moves the costs in proportion to the delays' curvature.
    bend = dot(at.h, np.maximum(flow, 1e-3 * volume) ** 2)
    unit = max(paid, dot(np.abs(at.g + toll), flow))  # Subsidies may cancel the delays.
    allowed = _MARGIN * options.tolerance(unit) + _ROUNDING * (abs(paid) + abs(least) + bend)
    gap = relative(max(paid - least, 0.0), unit)
    if not paid - least <= allowed:
        return Findings(gap, f"the routes' relative gap is {gap:.1e}")
    if not missed <= _MARGIN * allowed_residual(options) * modelled:
        share = relative(missed, modelled)
        return Findings(gap, f"the trips miss their demand model by {share:.1e} of their total")
    return Findings(gap)
