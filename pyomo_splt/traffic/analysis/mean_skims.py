"""The skims that a user gets: each pair's least cost, and the means of other measures over its routes."""

from collections.abc import Sequence

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats, Ints, Sparse
from pyomo_splt.core.errors import OptionError
from pyomo_splt.core.jit import kernel
from pyomo_splt.traffic.analysis.record import SolutionRecord
from pyomo_splt.traffic.analysis.skims import Measure, skims
from pyomo_splt.traffic.data.network import numeric_column
from pyomo_splt.traffic.instances.circuits import in_flow_order
from pyomo_splt.traffic.instances.layers import Layer

# Where the cheapest routes of a pair with no trips tie, the quickest and then the shortest counts, so that the order
# of the input does not. These are their weights beside the cost.
_BY_TIME = 1e-5
_BY_LENGTH = 1e-6


def mean_skims(
    record: SolutionRecord, layer: Layer, columns: Sequence[str], intrazonal: float
) -> dict[str, Floats]:
    """Return a class's matrices by name, as `Result.skims` describes them."""
    matrices = _between_zones(record, layer, columns)
    zones = np.arange(len(record.zones))
    if intrazonal and len(zones) > 1:
        nearest = np.where(zones == zones[:, None], np.inf, matrices["cost"]).argmin(axis=1)
        for matrix in matrices.values():
            cheapest = np.where(nearest == zones, np.inf, matrix[zones, nearest])
            matrix[zones, zones] = intrazonal * cheapest
    return matrices


def _between_zones(
    record: SolutionRecord, layer: Layer, columns: Sequence[str]
) -> dict[str, Floats]:
    """Return a class's matrices by name, with zeros for the trips within a zone."""
    instance = record.instance
    pricing = record.pricing
    network = record.network
    choice = pricing.measure(layer)
    cost = (record.paid(layer), pricing.turn_weight)
    measures: dict[str, Measure] = {
        "time": (record.time + layer.extra_time, 1.0),
        "distance": (network.length, 0.0),
    }
    for name in columns:
        if name in ("cost", "logsum"):
            raise OptionError(f"a skim of a link column cannot be named {name!r}; rename it")
        values = layer.toll if name == "toll" else numeric_column(network, name)
        measures.setdefault(name, (values, 0.0))
    found = {}
    if layer.rule.spreads_trips:  # The cost is then a mean too, and no routes tie.
        measures = {"cost": cost} | measures
    else:
        found["cost"] = skims(instance, layer, choice, [cost])[0]
        ties = (measures["time"][0], _BY_TIME), (network.length, _BY_LENGTH)
        small = sum(w * _in_units_of(values, choice[0], ~layer.shut) for values, w in ties)
        choice = choice[0] + small, choice[1]
    matrices = skims(instance, layer, choice, list(measures.values()))
    _take_from_flows(record, layer, list(measures.values()), matrices[: len(measures)])
    return found | dict(zip([*measures, *layer.rule.further_skims], matrices, strict=True))


def _take_from_flows(
    record: SolutionRecord, layer: Layer, measures: list[Measure], matrices: Floats
) -> None:
    """Give each pair with trips the means over its flows, so that trips × skim adds up to the links' totals."""
    layout = record.instance.layout
    number = record.instance.zone_numbers
    penalty = layer.finite_penalty
    values = np.column_stack([layout.by_arc(v, weight * penalty) for v, weight in measures])
    for origin, flows in record.routed_flows():
        if origin.layer is layer:
            sinks = layout.sink[origin.destinations]
            means = _means(layout.tail, layout.head, flows, values, layout.nodes)[sinks]
            used = ~np.isnan(means[:, 0])
            matrices[:, number[origin.zone], number[origin.destinations[used]]] = means[used].T


@kernel
def _means(tail: Ints, head: Ints, flows: Sparse, values: Floats, nodes: int) -> Floats:
    """By node, the means of the routes' sums of each column of values; NaN where those are not known."""
    inflow = np.zeros(nodes)
    mean = np.zeros((nodes, values.shape[1]))
    waiting = np.zeros(nodes, np.int64)
    for e in range(len(flows.idx)):
        inflow[head[flows.idx[e]]] += flows.value[e]
        waiting[head[flows.idx[e]]] += flows.value[e] > 0.0
    for e in in_flow_order(tail, head, nodes, flows)[0]:
        a = flows.idx[e]
        v = head[flows.idx[e]]
        for k in range(values.shape[1]):
            mean[v, k] += (mean[tail[a], k] + values[a, k]) * (flows.value[e] / inflow[v])
        waiting[v] -= 1
    for v in range(nodes):
        if waiting[v] or not inflow[v] > 0.0:
            mean[v, 0] = np.nan
    return mean


def _in_units_of(values: Floats, cost: Floats, usable: Flags) -> Floats:
    """Scale a measure so that its median over the usable links is the cost's."""
    usable = usable & np.isfinite(values + cost) & (values > 0)
    if not usable.any():
        return np.zeros(len(values))
    usual = np.median(np.abs(cost[usable]))
    return np.where(usable, values, 0.0) * usual / np.median(values[usable])
