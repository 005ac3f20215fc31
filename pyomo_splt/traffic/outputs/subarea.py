"""A part of the network, with the trips that cross its cordon or stay within it.

Each stretch of a route on the chosen links is one trip, from the node where it comes onto them to the node where
it leaves them or ends. Those stretches are cheapest routes too, so the part has the same equilibrium.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Protocol, TypeAlias

import numpy as np

from pyomo_splt.core import values
from pyomo_splt.core.arrays import Flags, Floats, Ints, Sparse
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
from pyomo_splt.traffic.instances.layout import Layout
from pyomo_splt.traffic.outputs.layers import Columns, with_inputs

_DUST = 1e-12  # A smaller share of the flow through a node is only rounding.

_FORMS = (columns.LINK_NAMES, ("from", "to")), (columns.LINK_NAMES, ("link_id",))
_OF_A_CLASS = "name demand matrix pce toll_weight distance_weight use closed theta toll_column"


class Polygon(Protocol):
    """A shapely polygon."""

    @property
    def geom_type(self) -> str: ...


# A list of links, a table of them, a layer of polygons, or one polygon.
SubareaSource: TypeAlias = Iterable[LinkName] | TableSource | Polygon


def chosen_links(network: Network, area: object, notes: list[str]) -> Flags:
    """Flag the links in a subarea, which is given in any form of `SubareaSource`."""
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


def _from_source(network: Network, source: object, notes: list[str]) -> Flags:
    """Flag the links that a table lists, or that a layer's shapes touch."""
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


def _listed(network: Network, table: Table, notes: list[str]) -> Flags:
    """Flag the links that a table names, by their nodes or by their ids."""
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


def _touching(network: Network, polygons: Sequence[object]) -> Flags:
    """Flag the links whose lines meet any of the polygons."""
    shapely = gis.need("shapely", "a subarea's polygon")
    lines = Shapes.on_map(network).lines()
    if all(line is None for line in lines):
        raise InputError(f"a polygon needs coordinates, and {network.name} has none; give --nodes")
    tree = shapely.STRtree([None if line is None else shapely.linestrings(line) for line in lines])
    return np.isin(np.arange(len(lines)), tree.query(polygons, "intersects")[1])


def cordon_trips(
    instance: Instance, bushes: Iterable[tuple[Origin, Sparse]], chosen: Flags
) -> dict[str, Demand]:
    """Return each class's trips on the chosen links, between the network's nodes.

    A bush lists its arcs with their heads in topological order.
    """
    network = instance.network
    layout = instance.layout
    kept = np.append(chosen, False)  # A turn at a trip's end has the link -1.
    inside = layout.by_arc(chosen, kept[layout.before] & kept[layout.after]) > 0
    network_node = np.zeros(layout.nodes, int)
    network_node[layout.tail[: layout.links]] = network.tail
    network_node[layout.head[: layout.links]] = network.head

    trips: dict[str, dict[tuple[int, int], float]] = {layer.name: {} for layer in instance.layers}
    for origin, flows in bushes:
        of_class = trips[origin.layer.name]
        for pair, flow in _stretches(layout, flows, inside, network_node):
            of_class[pair] = of_class.get(pair, 0.0) + flow / origin.layer.pce

    ends = [end for of_class in trips.values() for pair in of_class for end in pair]
    used = np.unique(ends).astype(int)
    demands = {}
    for name, of_class in trips.items():
        pairs = np.array(list(of_class), int).reshape(-1, 2)
        entries, exits = np.searchsorted(used, pairs.T)
        zones = [network.nodes[node] for node in used]
        demands[name] = Demand(zones, entries, exits, np.array(list(of_class.values())))
    return demands


def _stretches(
    layout: Layout, bush: Sparse, inside: Flags, network_node: Ints
) -> Iterator[tuple[tuple[int, int], float]]:
    """Yield the nodes at which one origin's flow enters and leaves the arcs `inside`, with the flow that does so."""
    tail = layout.tail[bush.idx]
    head = layout.head[bush.idx]
    through = np.fmax(
        np.bincount(tail, bush.value, layout.nodes), np.bincount(head, bush.value, layout.nodes)
    )
    within = inside[bush.idx] & (bush.value > 0)
    tail = tail[within]
    head = head[within]
    flow = bush.value[within]
    arriving = np.bincount(head, flow, layout.nodes)
    leaving = np.bincount(tail, flow, layout.nodes)

    # For each node, the flow that reaches it from each place of entry.
    came: dict[int, dict[int, float]] = {}
    shares = flow / through[tail]
    for u, v, share in zip(tail.tolist(), head.tolist(), shares.tolist(), strict=True):
        mix = came.setdefault(v, {})
        entering_here = (network_node[u], through[u] - arriving[u])
        for entry, amount in (*came.get(u, {}).items(), entering_here):
            if amount > _DUST * through[u]:
                mix[entry] = mix.get(entry, 0.0) + share * amount

    for v, mix in came.items():
        exit_share = 1 - leaving[v] / through[v]
        if exit_share > _DUST:
            for entry, amount in mix.items():
                yield (entry, network_node[v]), exit_share * amount


def write(
    folder: Path, instance: Instance, table: Columns, chosen: Flags, trips: dict[str, Demand]
) -> None:
    """Write links.csv, trips.csv, classes.csv and any turns.csv, which `assign` takes as they are."""
    network = instance.network
    links = np.flatnonzero(chosen)
    cells = _link_cells(network, table, links)
    classes = []
    demands = {}
    turns = []
    for number, layer in enumerate(instance.layers, 1):
        matrix = f"trips_{number}" if len(trips) > 1 else "trips"
        demands[matrix] = trips[layer.name]
        toll_column = None
        if not np.array_equal(layer.toll, network.toll):
            toll_column = f"class_{number}_toll"
            cells[toll_column] = layer.toll[links].tolist()
        rules = layer.use, _closed(network, layer, chosen), layer.rule.theta, toll_column
        classes.append((layer.name, "trips.csv", matrix, layer.pce, *layer.weights, *rules))
        turns += _turn_rows(instance, layer, chosen)
    cells["max_flow"] = (instance.room + network.preload)[links].tolist()
    write_columns(folder / "links.csv", cells)
    write_trips(folder / "trips.csv", demands)
    write_table(folder / "classes.csv", _OF_A_CLASS.split(), classes)
    if turns:
        write_table(
            folder / "turns.csv", ["from_link", "to_link", "via", "penalty", "class"], turns
        )


def _link_cells(network: Network, table: Columns, links: Ints) -> Columns:
    """Return these links' results, inputs, lines and tolls by class. The subarea has zones of its own."""
    cells = {
        name: column[links].tolist()
        for name, column in with_inputs(network, table).items()
        if name not in ("from_zone", "to_zone")
    }
    lines = Shapes.on_map(network).lines()
    cells["geometry"] = [_well_known_text(lines[link]) for link in links]
    for name, tolls in network.data.tolls.values():
        cells[name] = np.where(np.isnan(tolls), network.toll, tolls)[links].tolist()
    return cells


def _well_known_text(line: Floats | None) -> str:
    if line is None:
        return ""
    points = ", ".join(f"{x!r} {y!r}" for x, y in line.tolist())
    return f"LINESTRING ({points})"


def _turn_rows(instance: Instance, layer: Layer, chosen: Flags) -> list[tuple[object, ...]]:
    """Return the rows of turns.csv for one class's penalties and bans between chosen links."""
    network = instance.network
    layout = instance.layout
    ids = network.link_ids
    kept = np.append(chosen, False)  # A turn at a trip's end has the link -1.
    rows: list[tuple[object, ...]] = []
    for before, after, penalty in zip(
        layout.before, layout.after, layer.penalty.tolist(), strict=True
    ):
        if penalty and kept[before] and kept[after]:
            via = network.nodes[network.head[before]]
            cell = "ban" if penalty == np.inf else penalty
            rows.append((ids[before], ids[after], via, cell, layer.name))
    return rows


def _closed(network: Network, layer: Layer, chosen: Flags) -> str:
    """Name the chosen links that the class closes: by their nodes, or by id if they have a parallel link."""
    ends = network.links
    count = Counter(ends)
    return " ".join(
        "{}>{}".format(*ends[i]) if count[ends[i]] == 1 else str(network.link_ids[i])
        for i in layer.closed
        if chosen[i]
    )


def omissions(
    instance: Instance, chosen: Flags, trips: dict[str, Demand], steered: bool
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
