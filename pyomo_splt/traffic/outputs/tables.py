"""A solution's tables of links, turns and trips."""

from typing import Any

import numpy as np

from pyomo_splt.traffic.analysis.record import SolutionRecord
from pyomo_splt.traffic.data.demand import Demand
from pyomo_splt.traffic.outputs import stored, travel


def link_table(record: SolutionRecord) -> dict[str, list[Any]]:
    """Return the columns of links.csv."""
    columns = {
        "flow": record.flow,
        "cost": record.cost,
        "time": record.time,
        "volume_capacity": record.volume_capacity,
    }
    if len(record.instance.capped) or record.shadow_price.any():
        columns["shadow_price"] = record.shadow_price
    if record.lists_classes:
        for name, flow in record.class_flow.items():
            columns[f"flow_{name}"] = flow
            columns[f"cost_{name}"] = record.class_cost[name]
    return travel.link_table(record.network.links, record.network.link_ids, columns)


def turn_table(record: SolutionRecord) -> dict[str, list[Any]]:
    """Return the columns of turns.csv, with a row for every turn."""
    before, after, flows = record.proportional.turns()
    network = record.network
    nodes = {"from": network.tail[before], "via": network.head[before], "to": network.head[after]}
    table = {name: [network.nodes[node] for node in ends.tolist()] for name, ends in nodes.items()}
    table["flow"] = np.sum(list(flows.values()), axis=0).tolist()
    if record.lists_classes:
        for layer in record.instance.layers:
            table[f"flow_{layer.name}"] = (flows[layer.name] / layer.pce).tolist()
    table["from_link"] = [network.link_ids[link] for link in before.tolist()]
    table["to_link"] = [network.link_ids[link] for link in after.tolist()]
    return table


def trip_table(record: SolutionRecord, traffic_class: str | None) -> Demand:
    """Return a class's trips over all zones: those that were assigned, and the listed ones within a zone."""
    layer = record.layer_named(traffic_class)
    pairs = stored.pairs_of(record.instance, np.zeros(0))
    _, origin, destination, trips = pairs.of_class(layer.name, pairs.trips)
    inside = np.flatnonzero(layer.intrazonal)
    number = record.instance.zone_numbers
    return Demand(
        list(record.zones),
        number[np.append(origin, inside)],
        number[np.append(destination, inside)],
        np.append(trips, layer.intrazonal[inside]),
    )
