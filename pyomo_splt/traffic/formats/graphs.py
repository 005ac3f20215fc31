"""networkx graphs in and out. The edges are read as a link table."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data import shapes
from pyomo_splt.traffic.data.ids import Id, as_id
from pyomo_splt.traffic.data.network import COLUMNS, Network
from pyomo_splt.traffic.data.network_data import Dialect
from pyomo_splt.traffic.data.units import Units
from pyomo_splt.traffic.formats import columns, links, osm
from pyomo_splt.traffic.formats.columns import LINK_NAMES, without_stray_b
from pyomo_splt.traffic.formats.hints import Hints
from pyomo_splt.traffic.formats.nodes import NODE_NAMES, set_zones
from pyomo_splt.traffic.formats.table import Features, Table, simplify

_PATH = Path("the graph")


def without_delays(graph: Any) -> Any:
    """A copy whose edges lack neither. What they do say is kept, and a capacity of zero still closes."""
    filled = graph.copy()
    for *_, data in filled.edges(data=True):
        capacity = _attribute(data, "capacity")
        defaults = {"capacity": math.inf, "free_flow_time": math.inf if capacity == 0 else 0.0}
        for name, default in defaults.items():
            if _attribute(data, name) is None:
                data[_key(data, name) or name] = default
    return filled


def _key(data: dict[Any, Any], column: str) -> Any:
    simple = {simplify(name): name for name in data}
    names = without_stray_b(LINK_NAMES, simple) if column == "alpha" else LINK_NAMES
    return next((simple[name] for name in names[column] if name in simple), None)


def _attribute(data: dict[Any, Any], column: str) -> Any:
    return data.get(_key(data, column))


class _Edges(Features):
    row_word = ""

    def __init__(self, path: Path, edges: Sequence[Any]) -> None:
        """Edges may differ in their names for one column. The first name serves them all."""
        self._edges = edges
        first = dict[Any, Any]()
        cells = dict[str, list[Any]]()
        meanings: dict[Any, dict[Any, str]] = {}
        for row, (u, v, data) in enumerate(edges):
            if (keys := tuple(data)) not in meanings:
                meanings[keys] = {_key(data, name): name for name in (*COLUMNS, "delay", "link_id")}
            for key, value in data.items():
                meaning = meanings[keys].get(key)
                name = str(first.setdefault(meaning, key) if meaning else key)
                if name not in cells:
                    cells[name] = [None] * len(edges)
                cell = _number(value) if meaning in COLUMNS and value is not None else value
                if meaning in COLUMNS and cell != cell:
                    raise InputError(
                        f"{path}'s edge {u}>{v} needs a number for {meaning}, not {value!r}"
                    )
                if cell is not None:
                    cells[name][row] = int(cell) if isinstance(cell, bool) else cell
        if None in cells.get(str(first.get("link_id")), ()):
            del cells[str(first["link_id"])]
        cells.pop("geometry", None)
        super().__init__(path, cells or {"link": [""] * len(edges)})

    def where(self, row: int) -> str:
        return "{}'s edge {}>{}".format(self.path, *self._edges[row])


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def _line(geometry: Any) -> shapes.Line:
    if isinstance(geometry, str):
        return shapes.from_text(geometry)
    points = geometry if isinstance(geometry, np.ndarray) else getattr(geometry, "coords", None)
    return None if points is None else np.array(points, float)[:, :2]


def _from_edges(
    path: Path, edges: list[Any], directed: bool, hints: Hints, nodes: Sequence[Id]
) -> Network:
    notes: list[str] = []
    if from_osm := osm.is_osm(edges):
        edges = osm.as_links(edges, directed, hints, notes)
        hints = hints._replace(
            lane_capacity=None, mapping={k: v for k, v in hints.mapping.items() if k not in osm.OWN}
        )
    elif not directed:
        edges = [edge for u, v, data in edges for edge in ((u, v, data), (v, u, data))]
    table = _Edges(path, edges)
    columns.set_names(table, links.NAMES, hints.mapping)
    ends = [as_id(edge[0]) for edge in edges], [as_id(edge[1]) for edge in edges]
    network = links.read(
        table,
        ends,
        [None] * len(edges),
        hints._replace(two_way=hints.two_way and directed),
        nodes,
        Dialect.GRAPH,
    )
    if table.has("link_id") and len(network.tail) == len(edges) and "link_id" not in hints.mapping:
        network.link_ids = [as_id(_attribute(data, "link_id")) for *_, data in edges]
    if len(network.tail) == len(edges):
        network.data.shapes = [_line(data.get("geometry")) for *_, data in edges]
    if from_osm:
        network.data.time_unit = "min"
        network.data.length_unit = "m"
        network.data.conventions.units = Units("m", "kph")
    network.provenance.notes[:0] = notes
    return network


def _turn_shapes(network: Network) -> None:
    lines = network.data.shapes
    network.data.shapes = None
    shapes.attach(network, lines or [])


def read_network(graph: Any, hints: Hints) -> Network:
    """Edges carry a link table's columns. Nodes may carry x, y, zone and through, or a node file's columns."""
    nodes = {as_id(node): data for node, data in graph.nodes(data=True)}
    if len(nodes) < len(graph):
        raise InputError("the graph has nodes, such as 1 and '1', whose ids are the same")
    network = _from_edges(
        _PATH, list(graph.edges(data=True)), graph.is_directed(), hints, list(nodes)
    )
    network.name = graph.name or "graph"
    network.data.crs = str(graph.graph.get("crs") or "")
    marks = {
        name: [data.get(name) for data in nodes.values()]
        for name in ("zone_id", "node_type", "is_centroid")
    }
    if any(cell is not None for cells in marks.values() for cell in cells):
        table = Features(_PATH, marks)
        table.names = NODE_NAMES
        set_zones(network, table, list(nodes))
    zones: dict[Id, list[Id]] = {}
    for node, data in nodes.items():
        if data.get("zone") is not None:
            zones.setdefault(as_id(data["zone"]), []).append(node)
        if str(data.get("through", True)).lower() in ("false", "0", "0.0", "no", "none", ""):
            network.no_through.add(node)
        if "x" in data and "y" in data:
            network.coordinates[node] = float(data["x"]), float(data["y"])
    network.zones = zones or network.zones
    _turn_shapes(network)
    return network


def is_osmnx_table(table: Table) -> bool:
    return {"u", "v", "osmid", "highway"} <= set(table.header)


def from_osmnx_table(table: Table, lines: Sequence[shapes.Line], crs: str, hints: Hints) -> Network:
    """The edges that OSMnx saved. Those of an undirected graph have `from` and `to`, the ends of their lines."""
    edges = []
    places = dict[Id, Any]()
    for cells, line in zip(table.rows, lines, strict=True):
        data: dict[str, Any] = {
            name: cell for name, cell in zip(table.header, cells, strict=True) if cell
        }
        u = as_id(data.pop("u", ""))
        v = as_id(data.pop("v", ""))
        edges.append((u, v, data | {"geometry": line}))
        if line is not None:
            first, last = (v, u) if as_id(data.get("from", u)) == v else (u, v)
            places |= {first: tuple(line[0].tolist()), last: tuple(line[-1].tolist())}
    network = _from_edges(table.path, edges, "from" not in table.header, hints, ())
    network.coordinates = places
    network.data.crs = crs
    _turn_shapes(network)
    return network


def to_graph(network: Network, rows: Iterable[dict[str, Any]]) -> Any:
    """A MultiDiGraph with each link's inputs and results, which `read_network` takes back."""
    import networkx  # It is slow to import, and seldom needed.

    graph = networkx.MultiDiGraph(name=network.name)
    graph.graph |= {"crs": network.data.crs} if network.data.crs else {}
    graph.add_nodes_from(
        (node, {"through": node not in network.no_through}) for node in network.nodes
    )
    for node in graph.nodes & network.coordinates.keys():
        graph.nodes[node].update(zip("xy", network.coordinates[node], strict=True))
    for zone, members in (network.zones or {}).items():
        graph.add_nodes_from(members, zone=zone)
    for i, row in enumerate(rows):
        inputs = {name: getattr(network, name)[i].item() for name in (*COLUMNS, "delay")}
        inputs |= {name: values[i].item() for name, values in network.data.attributes.items()}
        inputs |= {"allowed_uses": network.uses[i]} if network.uses else {}
        graph.add_edges_from([(row.pop("from"), row.pop("to"), inputs | row)])
    return graph
