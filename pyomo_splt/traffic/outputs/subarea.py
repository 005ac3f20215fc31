"""A part of the network, with the trips that cross its cordon or stay within it.

Each stretch of a route on the chosen links is one trip, from the node where it comes onto them to the node where
it leaves them or ends. Those stretches are cheapest routes too, so the part has the same equilibrium.
"""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np

from pyomo_splt.core import values
from pyomo_splt.core.arrays import Ints, Sparse
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.demand import Demand
from pyomo_splt.traffic.data.matrices import write_trips
from pyomo_splt.traffic.data.network import LinkIndex, Network
from pyomo_splt.traffic.data.shapes import Shapes
from pyomo_splt.traffic.data.sources import LinkName, TableSource
from pyomo_splt.traffic.formats import columns, gis, sources
from pyomo_splt.traffic.formats.parsed import Parsed
from pyomo_splt.traffic.formats.table import Table, simplify, write_columns, write_table
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.layers import Layer, Origin
from pyomo_splt.traffic.outputs.layers import with_inputs

_DUST = 1e-12  # Of the flow through a node.

_FORMS = (columns.LINK_NAMES, ("from", "to")), (columns.LINK_NAMES, ("link_id",))
_OF_A_CLASS = "name demand matrix pce toll_weight distance_weight use closed theta toll_column"


class Polygon(Protocol):
    """A shapely polygon."""

    @property
    def geom_type(self) -> str: ...


# A list of links, a table of them, a layer of polygons, or one polygon.
SubareaSource: TypeAlias = Iterable[LinkName] | TableSource | Polygon


def chosen_links(network: Network, area: Any, notes: list[str]) -> Ints:
    """Flags. `area` is a list of links, a table of them, a layer of polygons, or a shapely polygon."""
    if isinstance(area, Parsed):
        return area.give(notes)  # type: ignore[no-any-return]
    if sources.is_table(area):
        chosen = _from_source(network, area, notes)
    elif hasattr(area, "geom_type"):
        chosen = _touching(network, [area])
    elif isinstance(area, Iterable):
        index = LinkIndex(network, notes)
        chosen = np.zeros(len(network.tail), bool)
        for link in values.links(area, "subarea"):
            chosen[index.find(link, "the subarea")] = True
    else:
        raise values.refusal(area, "subarea", "a file, a frame, a list of links or a polygon")
    if not chosen.any():
        raise InputError(f"the subarea holds no link of network {network.name}")
    return chosen


def _from_source(network: Network, source: object, notes: list[str]) -> Ints:
    """The links that a table lists, or that a layer's shapes touch."""
    encoding = network.provenance.encoding
    layer = sources.open_layer(source, "subarea", encoding, "Polygon")
    if layer is None:
        return _listed(network, sources.open_table(source, "subarea", encoding, {}, *_FORMS), notes)
    if any(layer.shapes) and not _lists_links(layer):
        shapes = gis.in_system(layer.geometries(), layer.crs, network.data.crs, layer.table.path)
        return _touching(network, shapes)
    return _listed(network, sources.in_form(layer.table, "subarea", {}, *_FORMS), notes)


def _lists_links(layer: gis.GisLayer) -> bool:
    """Whether a layer holds lines that name links. A plain `id` may number any drawing."""
    headings = set(map(simplify, layer.table.header))
    has_ends = all(headings.intersection(columns.LINK_NAMES[end]) for end in ("from", "to"))
    kinds = {shape.geom_type for shape in layer.geometries() if shape is not None}
    return (has_ends or "linkid" in headings) and kinds <= {"LineString", "MultiLineString"}


def _listed(network: Network, table: Table, notes: list[str]) -> Ints:
    index = LinkIndex(network, notes)
    chosen = np.zeros(len(network.tail), bool)
    links: Iterable[object]
    if table.has("from") and table.has("to"):
        links = zip(table.ids("from"), table.ids("to"), strict=True)
    else:
        links = table.ids("link_id")
    for row, link in enumerate(links):
        chosen[index.find(link, table.where(row))] = True
    return chosen


def _touching(network: Network, polygons: list[Any]) -> Ints:
    shapely = gis.need("shapely", "a subarea's polygon")
    lines = Shapes.on_map(network).lines()
    if all(line is None for line in lines):
        raise InputError(f"a polygon needs coordinates, and {network.name} has none; give --nodes")
    tree = shapely.STRtree([None if line is None else shapely.linestrings(line) for line in lines])
    return np.isin(np.arange(len(lines)), tree.query(polygons, "intersects")[1])


def cordon_trips(
    instance: Instance, bushes: Iterable[tuple[Origin, Sparse]], chosen: Ints
) -> dict[str, Demand]:
    """By class, between the network's nodes. A bush lists its arcs with their heads in topological order."""
    n = instance.network
    layout = instance.layout
    kept = np.append(chosen, False)
    inside = layout.by_arc(chosen, kept[layout.before] & kept[layout.after]) > 0
    node = np.zeros(layout.nodes, int)
    node[layout.tail[: layout.links]] = n.tail
    node[layout.head[: layout.links]] = n.head
    trips: dict[str, dict[tuple[int, int], float]] = {layer.name: {} for layer in instance.layers}
    for origin, flows in bushes:
        tail = layout.tail[flows.idx]
        head = layout.head[flows.idx]
        within = inside[flows.idx] & (flows.value > 0)
        through = np.fmax(*(np.bincount(end, flows.value, layout.nodes) for end in (tail, head)))
        tail = tail[within]
        head = head[within]
        flow = flows.value[within]
        arriving, leaving = (np.bincount(end, flow, layout.nodes) for end in (head, tail))
        came: dict[int, dict[int, float]] = {}  # By node: the flow from each place of entry.
        for u, v, share in zip(
            tail.tolist(), head.tolist(), (flow / through[tail]).tolist(), strict=True
        ):
            mix = came.setdefault(v, {})
            for entry, amount in (*came.get(u, {}).items(), (node[u], through[u] - arriving[u])):
                if amount > _DUST * through[u]:
                    mix[entry] = mix.get(entry, 0.0) + share * amount
        found = trips[origin.layer.name]
        for v, mix in came.items():
            if (exits := 1 - leaving[v] / through[v]) > _DUST:
                for entry, amount in mix.items():
                    found[entry, node[v]] = (
                        found.get((entry, node[v]), 0.0) + exits * amount / origin.layer.pce
                    )
    used = np.unique([end for found in trips.values() for pair in found for end in pair]).astype(
        int
    )
    return {
        name: Demand(
            [n.nodes[v] for v in used],
            *np.searchsorted(used, np.array(list(found), int).reshape(-1, 2).T),
            np.array(list(found.values())),
        )  # type: ignore[call-arg]
        for name, found in trips.items()
    }


def write(
    folder: Path,
    instance: Instance,
    table: dict[str, list[Any]],
    chosen: Ints,
    trips: dict[str, Demand],
) -> None:
    """links.csv, trips.csv, classes.csv and any turns.csv, which `assign` takes as they are."""
    n = instance.network
    links = np.flatnonzero(chosen)
    every = with_inputs(n, table).items()
    cells = {name: v[links].tolist() for name, v in every if name not in ("from_zone", "to_zone")}
    lines = Shapes.on_map(n).lines()
    cells["geometry"] = [
        ""
        if lines[i] is None
        else f"LINESTRING ({', '.join(f'{x!r} {y!r}' for x, y in lines[i].tolist())})"  # type: ignore[union-attr]
        for i in links
    ]
    cells |= {
        column: np.where(np.isnan(tolls), n.toll, tolls)[links].tolist()
        for column, tolls in n.data.tolls.values()
    }
    classes = []
    demands = {}
    turns = []
    layout = instance.layout
    kept = np.append(chosen, False)
    for k, layer in enumerate(instance.layers, 1):
        matrix = f"trips_{k}" if len(trips) > 1 else "trips"
        toll_column = None
        if not np.array_equal(layer.toll, n.toll):
            cells[toll_column := f"class_{k}_toll"] = layer.toll[links].tolist()
        demands[matrix] = trips[layer.name]
        rules = layer.use, _closed(n, layer, chosen), layer.rule.theta, toll_column
        classes.append((layer.name, "trips.csv", matrix, layer.pce, *layer.weights, *rules))
        for i, j, penalty in zip(layout.before, layout.after, layer.penalty.tolist(), strict=True):
            if penalty and kept[i] and kept[j]:
                cell = "ban" if penalty == np.inf else penalty
                turns.append((n.link_ids[i], n.link_ids[j], n.nodes[n.head[i]], cell, layer.name))
    cells["max_flow"] = (instance.room + n.preload)[links].tolist()
    write_columns(folder / "links.csv", cells)
    write_trips(folder / "trips.csv", demands)
    write_table(folder / "classes.csv", _OF_A_CLASS.split(), classes)
    if turns:
        write_table(
            folder / "turns.csv", ["from_link", "to_link", "via", "penalty", "class"], turns
        )


def _closed(network: Network, layer: Layer, chosen: Ints) -> str:
    """Links by their nodes; or by id, where their nodes would name a parallel link too."""
    ends = network.links
    count = Counter(ends)
    return " ".join(
        "{}>{}".format(*ends[i]) if count[ends[i]] == 1 else str(network.link_ids[i])
        for i in layer.closed
        if chosen[i]
    )


def omissions(
    instance: Instance, chosen: Ints, trips: dict[str, Demand], steered: bool
) -> list[str]:
    """Notes on whatever shaped the flows, and is not in the subarea's files."""
    n = instance.network
    notes = []
    if loops := sum(float(d.trips[d.origin == d.destination].sum()) for d in trips.values()):
        notes.append(
            f"{loops:,.6g} trips enter and leave the subarea at one node, so assigning it leaves them out "
            "as intrazonal; include a link before or after that node"
        )
    used = set(n.delay[chosen].tolist())
    flags = [f"--delay '{name}={f.text}'" for name, f in n.data.formulas.items() if name in used]
    if instance.is_system_optimum:
        flags.append("--objective so")
    if flags:
        notes.append(f"to assign the subarea, give {' '.join(flags)}")
    if slowed := [layer.name for layer in instance.layers if layer.extra_time[chosen].any()]:
        notes.append(f"the subarea's files lack the max_speed of class {', '.join(slowed)}")
    if instance.rule.spreads_trips:
        notes.append(
            "logit's efficient routes depend on where trips begin, so the subarea's flows may differ"
        )
    if steered or instance.extra_cost[chosen].any():
        notes.append("the subarea lacks the extra costs, terms and rows of the Pyomo model")
    return notes
