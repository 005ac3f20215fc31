"""The skims that a user gets: each pair's least cost, and the means of other measures over its routes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, Sparse
from pyomo_splt.core.errors import OptionError
from pyomo_splt.core.jit import kernel
from pyomo_splt.traffic.analysis.skims import Measure, skims
from pyomo_splt.traffic.data.network import numeric_column
from pyomo_splt.traffic.scenario.layers import Layer

# Where the cheapest routes of a pair with no trips tie, the quickest and then the shortest counts, so that the order
# of the input does not. These are their weights beside the cost.
_BY_TIME, _BY_LENGTH = 1e-5, 1e-6


def mean_skims(result: Any, layer: Layer, columns: Sequence[str]) -> dict[str, Floats]:
    scenario, pricing, network = result._scenario, result._pricing, result.network
    choice = pricing.choice[layer.name], pricing.turn_weight
    cost = result.class_cost[layer.name] + pricing.tolls[layer.name], pricing.turn_weight
    measures: dict[str, Measure] = {
        "time": (result.time + layer.extra_time, 1.0),
        "distance": (network.length, 0.0),
    }
    for name in columns:
        if name in ("cost", "logsum"):
            raise OptionError(f"a skim of a link column cannot be named {name!r}; rename it")
        values = layer.toll if name == "toll" else numeric_column(network, name)
        measures.setdefault(name, (values, 0.0))
    if layer.theta:
        measures = {"cost": cost} | measures
        matrices = skims(scenario, layer, choice, list(measures.values()))
        found = dict(zip([*measures, "logsum"], matrices, strict=True))
    else:
        tie_break = sum(
            weight * _in_units_of(measures[name][0], choice[0], ~layer.shut)
            for name, weight in (("time", _BY_TIME), ("distance", _BY_LENGTH))
        )
        ranking = choice[0] + tie_break, choice[1]
        matrices = skims(scenario, layer, ranking, list(measures.values()))
        found = {"cost": skims(scenario, layer, choice, [cost])[0]}
        found |= zip(measures, matrices, strict=True)
    _take_from_flows(result, layer, list(measures.values()), matrices[: len(measures)])
    return found


def _take_from_flows(result: Any, layer: Layer, measures: list[Measure], matrices: Floats) -> None:
    """Give each pair with trips the means over its flows, so that trips × skim adds up to the links' totals."""
    layout, number = result._scenario.layout, result._scenario.zone_numbers
    penalty = layer.finite_penalty
    values = np.column_stack([layout.by_arc(v, weight * penalty) for v, weight in measures])
    for origin, flows in result._routed():
        if origin.layer is layer:
            source, sinks = int(layout.source[origin.zone]), layout.sink[origin.destinations]
            means = _means(layout.tail, layout.head, flows, values, source, layout.nodes)[sinks]
            used = ~np.isnan(means[:, 0])
            matrices[:, number[origin.zone], number[origin.destinations[used]]] = means[used].T


@kernel
def _means(
    tail: Ints, head: Ints, flows: Sparse, values: Floats, source: int, nodes: int
) -> Floats:
    """By node, the means of the routes' sums of each column of values; NaN where no flow arrives."""
    inflow, mean = np.zeros(nodes), np.zeros((nodes, values.shape[1]))
    waiting, first = np.zeros(nodes, np.int64), np.full(nodes, -1)
    after, ready = np.empty(len(flows.idx), np.int64), np.empty(nodes + 1, np.int64)
    for e in range(len(flows.idx)):
        a = flows.idx[e]
        after[e], first[tail[a]] = first[tail[a]], e
        inflow[head[a]] += flows.value[e]
        waiting[head[a]] += 1
    count = done = 0
    for v in range(nodes):
        ready[count] = v
        count += waiting[v] == 0 and (first[v] >= 0 or v == source)
    while done < count:  # Kahn's order.
        u, e, done = ready[done], first[ready[done]], done + 1
        while e >= 0:
            a, v = flows.idx[e], head[flows.idx[e]]
            for k in range(values.shape[1]):
                mean[v, k] += (mean[u, k] + values[a, k]) * (flows.value[e] / inflow[v])
            waiting[v] -= 1
            ready[count] = v
            count, e = count + (waiting[v] == 0), after[e]
    for v in range(nodes):
        if waiting[v] or not inflow[v] > 0.0:
            mean[v, 0] = np.nan
    return mean


def _in_units_of(values: Floats, cost: Floats, usable: Floats) -> Floats:
    """Scaled so that its median is the cost's."""
    usable = usable & np.isfinite(values + cost) & (values > 0)
    if not usable.any():
        return np.zeros(len(values))
    return (
        np.where(usable, values, 0.0) * np.median(np.abs(cost[usable])) / np.median(values[usable])
    )
