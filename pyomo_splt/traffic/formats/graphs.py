"""networkx graphs in and out."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic import shapes
from pyomo_splt.traffic.formats import osm
from pyomo_splt.traffic.formats.columns import (
    LINK_NAMES,
    RESULTS,
    could_matter,
    renamed,
    unread_note,
    without_stray_b,
)
from pyomo_splt.traffic.formats.table import simplify
from pyomo_splt.traffic.ids import Id, as_id
from pyomo_splt.traffic.network import COLUMNS, Network, make_network


class Lacking(InputError):
    """An edge has no time or no capacity."""


def without_delays(graph: Any) -> Any:
    """A copy whose edges lack neither. What they do say is kept, and a capacity of zero still closes."""
    filled = graph.copy()
    for *_, data in filled.edges(data=True):
        capacity = _attribute(data, "capacity")
        defaults = {"capacity": math.inf, "free_flow_time": math.inf if capacity == 0 else 0.0}
        for name in (name for name in defaults if _attribute(data, name) is None):
            data[_key(data, name) or name] = defaults[name]
    return filled


def _key(data: dict[Any, Any], column: str) -> Any:
    simple = {simplify(name): name for name in data}
    names = without_stray_b(LINK_NAMES, simple) if column == "alpha" else LINK_NAMES
    return next((simple[name] for name in names[column] if name in simple), None)


def _attribute(data: dict[Any, Any], column: str) -> Any:
    return data.get(_key(data, column))


def _report_attributes(network: Network, edges: list[Any]) -> None:
    meanings: dict[Any, str | None] = {}
    for data in {tuple(data): data for *_, data in edges}.values():
        read = {_key(data, column): column for column in (*COLUMNS, "delay", "link_id")}
        meanings |= {name: read.get(name) or meanings.get(name) for name in data}
    ours = "volume_capacity" in meanings
    unread = [
        n for n, use in meanings.items() if not use and not (ours and RESULTS.match(simplify(n)))
    ]
    doubtful = [n for n in unread if could_matter(n, (data.get(n) for *_, data in edges))]
    network._notes += unread_note("the graph", doubtful)
    network._extra.unread = "the graph", doubtful
    for name in unread:
        cells = [data.get(name) for *_, data in edges]
        values = np.array([cell if isinstance(cell, Real) else np.nan for cell in cells], float)
        network._extra.attributes |= {} if np.isnan(values).all() else {str(name): values}
    network._extra.columns["the graph"] = {str(name): use for name, use in meanings.items()}


def _number(edge: tuple[Any, Any, Any], column: str) -> float:
    value = _attribute(edge[2], column)
    try:
        number = math.nan if value is None else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if math.isnan(number) and (value is not None or column in ("free_flow_time", "capacity")):
        raise (Lacking if value is None else InputError)(
            f"the graph's edge {edge[0]}>{edge[1]} needs a number for {column}, not {value!r}"
        )
    return number


def _with_our_names(data: dict[Any, Any], mapping: Any) -> dict[Any, Any]:
    kept = {key: value for key, value in data.items() if key not in mapping.values()}
    return kept | {name: data.get(theirs) for name, theirs in mapping.items()}


def read_network(graph: Any, mapping: Any) -> Network:
    """Edges carry a link table's columns. Nodes may carry x, y, zone and through."""
    edges = list(graph.edges(data=True))
    if not graph.is_directed():
        edges = [edge for u, v, data in edges for edge in ((u, v, data), (v, u, data))]
    if mapping:
        renamed(LINK_NAMES, mapping)  # It refuses a name that is not ours.
        edges = [(u, v, _with_our_names(data, mapping)) for u, v, data in edges]
    notes: list[str] = []
    needed = ("free_flow_time", "capacity")
    if osm.is_osm(edges) and any(_attribute(e[2], name) is None for e in edges for name in needed):
        edges = osm.as_links(edges, notes)
    columns: dict[str, Any] = {name: [_number(edge, name) for edge in edges] for name in COLUMNS}
    columns["delay"] = [str(_attribute(data, "delay") or "") for *_, data in edges]
    ids = [_attribute(data, "link_id") for *_, data in edges]
    if None not in ids:
        columns["link_id"] = list(map(as_id, ids))
    nodes = {as_id(node): data for node, data in graph.nodes(data=True)}
    if len(nodes) < len(graph):
        raise InputError("the graph has nodes, such as 1 and '1', whose ids are the same")
    ends = [as_id(edge[0]) for edge in edges], [as_id(edge[1]) for edge in edges]
    network = make_network(graph.name or "graph", ends, columns, "the graph", nodes=list(nodes))
    zones: dict[Id, list[Id]] = {}
    for node, data in nodes.items():
        if data.get("zone") is not None:
            zones.setdefault(as_id(data["zone"]), []).append(node)
        if not data.get("through", True):
            network.no_through.add(node)
        if "x" in data and "y" in data:
            network.coordinates[node] = float(data["x"]), float(data["y"])
    network.zones = zones or None
    network._notes, network._extra.crs = notes, str(graph.graph.get("crs") or "")
    lines = [getattr(data.get("geometry"), "coords", None) for *_, data in edges]
    shapes.attach(
        network, [None if line is None else np.array(line, float)[:, :2] for line in lines]
    )
    _report_attributes(network, edges)
    return network


def to_graph(network: Network, rows: Iterable[dict[str, Any]]) -> Any:
    """A MultiDiGraph with each link's inputs and results, which `read_network` takes back."""
    import networkx  # It is slow to import, and seldom needed.

    graph = networkx.MultiDiGraph(name=network.name)
    graph.graph |= {"crs": network._extra.crs} if network._extra.crs else {}
    graph.add_nodes_from(
        (node, {"through": node not in network.no_through}) for node in network.nodes
    )
    for node in graph.nodes & network.coordinates.keys():
        graph.nodes[node].update(zip("xy", network.coordinates[node], strict=True))
    for zone, members in (network.zones or {}).items():
        graph.add_nodes_from(members, zone=zone)
    for i, row in enumerate(rows):
        inputs = {name: getattr(network, name)[i].item() for name in (*COLUMNS, "delay")}
        inputs |= {name: values[i].item() for name, values in network._extra.attributes.items()}
        graph.add_edges_from([(row.pop("from"), row.pop("to"), inputs | row)])
    return graph
