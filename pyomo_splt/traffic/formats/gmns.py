"""The General Modeling Network Specification: a folder with node.csv, link.csv and their kin."""

from pathlib import Path

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data import shapes, uses
from pyomo_splt.traffic.data.figures import either, make_network
from pyomo_splt.traffic.data.ids import Id, listed
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.data.network_data import Conventions, Dialect, Provenance
from pyomo_splt.traffic.formats import blanks, columns, dialects, movements
from pyomo_splt.traffic.formats.hints import Hints
from pyomo_splt.traffic.formats.nodes import NODE_NAMES, places, set_zones
from pyomo_splt.traffic.formats.table import Names, Table, simplify
from pyomo_splt.traffic.formats.text import read_text
from pyomo_splt.traffic.formats.units import absurdities, find_units

_ONE_WAY = dict.fromkeys(("", "true", "1", "yes", "t"), True) | dict.fromkeys(
    ("false", "0", "no", "f"), False
)
_UNREAD_FILES = {
    "movement_tod.csv": "turns by time of day",
    "link_tod.csv": "links by time of day",
    "lane.csv": "uses by lane",
    "lane_tod.csv": "lanes by time of day",
    "segment.csv": "lanes and capacities along a link",
    "segment_tod.csv": "segments by time of day",
    "signal_timing_plan.csv": "signal delays",
    "link_vdf.csv": "delay functions",
    "link_qvdf.csv": "delay functions",
    "settings.yml": "periods and agents",
}
_SHAPE_NAMES = {"geometry": ("geometry",), "geometry_id": ("geometryid",), "crs": ("crs",)}


def member(folder: Path, name: str) -> Path:
    """The folder's file of that name, in any case."""
    return next(
        (path for path in sorted(folder.iterdir()) if path.name.lower() == name), folder / name
    )


def _load(path: Path, encoding: str | None, names: Names, *required: str) -> Table:
    table = Table.named(path, read_text(path, encoding), names, required)
    table.blank_out("nan")
    return table


def read_network(folder: Path, hints: Hints) -> Network:
    encoding, given, mapping = hints[:3]
    node_table = _load(member(folder, "node.csv"), encoding, NODE_NAMES, "node_id")
    names = columns.renamed({**columns.GMNS_NAMES, **_SHAPE_NAMES}, mapping)
    links = _load(member(folder, "link.csv"), encoding, names, "from", "to")
    columns.check_mapped(links, mapping)
    links.names = columns.without_stray_b(links.names, links.header, sure=False)
    nodes = _nodes(node_table, links)
    notes = list[str]()
    rows, ends = _directions(links, hints.two_way, notes)
    joined = {*ends[0], *ends[1]}
    if any(isinstance(node, int) for node in joined):  # As a spreadsheet's row of totals would be.
        stray = [node for node in nodes if isinstance(node, str) and node not in joined]
        if stray:
            notes.append(f"{node_table.path}: no link touches {listed(stray)}")
    taplite = dialects.in_miles(links)
    units = find_units(given, member(folder, "config.csv"), encoding, taplite)
    if not units.length and member(folder, "config.csv").exists():
        notes.append(f"{member(folder, 'config.csv')} gives no units, so we take {units}")
    conventions = Conventions(
        Dialect.GMNS,
        units,
        in_miles=taplite,
        two_way=hints.two_way,
        lane_capacity=hints.lane_capacity,
        has_lanes=links.has("lanes"),
        has_lane_capacity=True,
    )
    delays, alpha, beta = dialects.delays(links, hints.formulas, notes)
    cells = _cells(links, conventions) | {"alpha": alpha, "beta": beta}
    ids = links.ids("link_id") if links.has("link_id") else None
    network = make_network(
        folder.resolve().name,
        ends,
        {name: column[rows] for name, column in cells.items()},
        conventions,
        Provenance(str(links.path), links.lines),
        nodes=nodes,
        link_ids=ids and [ids[row] for row in rows],
        delays=[delays[row] for row in rows],
        road=np.array(rows),
        backward=np.diff(rows, prepend=-1) == 0,
    )
    speeds = cells["free_speed"] / dialects.scales(units, taplite)[1]
    notes += absurdities(units, network.free_flow_time, speeds[np.isnan(cells["free_flow_time"])])
    allowed = links.texts("allowed_uses")
    network.uses = [allowed[row] for row in rows] if any(allowed) else None
    blanks.refuse_open(network, lambda link: links.where(rows[link]))
    network.coordinates = places(node_table)
    extra = network.data
    extra.groups = _groups(folder, encoding)
    extra.tolls = {use: (n, v[rows]) for use, (n, v) in dialects.class_tolls(links).items()}
    set_zones(network, node_table, nodes)
    _set_shapes(network, links, rows, folder, encoding)
    network.provenance.columns = {
        str(table.path): table.meanings() for table in (node_table, links)
    }
    extra.units = f"{units}; times in minutes" + ("; distances in miles" if taplite else "")
    extra.time_unit = "min"
    extra.length_unit = "mi" if taplite else units.length
    network.provenance.notes += notes
    twins = {name: links.numbers(f"VDF_{short}") for name, short in columns.VDF.items()}
    overruled = [name for name, twin in twins.items() if not np.isnan(twin).any()]
    columns.check_effective(links, mapping, overruled)
    columns.keep_unread(network, links, rows)
    network.provenance.notes += _unread_files(folder, encoding)
    if _has_rows(path := member(folder, "movement.csv")):
        extra.movements = movements.read_table(
            path, network, encoding, network.provenance.movement_notes, False
        )
    return network


def _set_shapes(
    network: Network, links: Table, rows: list[int], folder: Path, encoding: str | None
) -> None:
    """Only maps need these, so a fault in them stops nothing."""
    texts = links.texts("geometry")
    config = member(folder, "config.csv")
    try:
        if config.exists():
            table = Table.with_columns(config, read_text(config, encoding), _SHAPE_NAMES, ["crs"])
            crs = str([*table.ids("crs", True), ""][0]) if table else ""
            network.data.crs = (
                f"EPSG:{crs}" if crs.isdigit() else "" if crs.lower() == "nan" else crs
            )
        if _has_rows(path := member(folder, "geometry.csv")) and links.has("geometry_id"):
            table = _load(path, encoding, _SHAPE_NAMES, "geometry_id", "geometry")
            known = dict(zip(table.ids("geometry_id"), table.texts("geometry"), strict=True))
            ids = links.ids("geometry_id", True)
            texts = [text or known.get(key, "") for text, key in zip(texts, ids, strict=True)]
    except InputError as error:
        network.provenance.notes.append(f"some of the geometry was not read: {error}")
    lines = shapes.from_texts(texts, links.where, network.provenance.notes)
    backward = (links.numbers("dir_flag") == -1)[rows] != (np.diff(rows, prepend=-1) == 0)
    shapes.attach(network, [lines[row] for row in rows], backward)


def _nodes(table: Table, links: Table) -> list[Id]:
    nodes = table.ids("node_id")
    known = set[Id]()
    for row, node in enumerate(nodes):
        if node in known:
            raise InputError(f"{table.where(row)}: node {node} is listed twice")
        known.add(node)
    for row, ends in enumerate(zip(links.ids("from"), links.ids("to"), strict=True)):
        for node in set(ends) - known:
            raise InputError(f"{links.where(row)}: node {node} is not in {table.path.name}")
    return nodes


def _directions(
    links: Table, two_way: bool, notes: list[str]
) -> tuple[list[int], tuple[list[Id], list[Id]]]:
    """The row behind each directed link, and the links' ends.

    `directed` decides where it is given. Otherwise dir_flag 0 means both ways, as in DTALite.
    """
    rows = []
    tails = []
    heads = []
    flagged = 0
    cells = (
        links.ids("from"),
        links.ids("to"),
        links.ids("directed", True),
        links.numbers("dir_flag"),
    )
    for row, (u, v, directed, flag) in enumerate(zip(*cells, strict=True)):
        one_way = _ONE_WAY.get(str(directed).lower())
        if one_way is None or not (flag in (1, 0, -1) or np.isnan(flag)):
            raise InputError(
                f"{links.where(row)}: directed must be true or false, and dir_flag 1, 0 or -1"
            )
        ways = 1 if one_way and not two_way and not (directed == "" and flag == 0) else 2
        flagged += directed == "" and flag == -1
        rows += [row] * ways
        tails += [u, v][:ways]
        heads += [v, u][:ways]
    if flagged:
        notes.append(
            f"{links.path}: dir_flag -1 only orders shape points, so its {flagged:,} links run from "
            "from_node_id to to_node_id; DTALite would reverse them"
        )
    return rows, (tails, heads)


def _cells(links: Table, conventions: Conventions) -> dict[str, Floats]:
    """Return each row's numbers under our names. GMNS's `capacity` is that of one lane."""
    cells = {
        name: dialects.value(links, name)
        for name in ("free_flow_time", "toll", "preload", "max_flow")
    }
    cells["length"], cells["free_speed"] = dialects.length_and_speed(
        links, conventions.units, conventions.in_miles
    )
    cells["lanes"] = links.numbers("lanes")
    cells["lane_capacity"] = either(links.numbers("capacity"), conventions.lane_capacity or np.nan)
    cells["capacity"] = links.numbers("VDF_cap")
    return cells


def _groups(folder: Path, encoding: str | None) -> dict[str, set[str]]:
    path = member(folder, "use_group.csv")
    groups = dict[str, set[str]]()
    if path.exists():
        table = _load(
            path, encoding, {"use_group": ("usegroup",), "uses": ("uses",)}, "use_group", "uses"
        )
        for name, members in zip(table.texts("use_group"), table.texts("uses"), strict=True):
            groups.setdefault(uses.folded(name), set()).update(uses.split(members))
    return groups


def _unread_files(folder: Path, encoding: str | None) -> list[str]:
    found = [
        f"{path.name} ({what})"
        for name, what in _UNREAD_FILES.items()
        if _has_rows(path := member(folder, name))
    ]
    notes = columns.unread_note(folder, found)
    if _has_rows(path := member(folder, "settings.csv")):
        hours = "demand_period_starting_hours", "demand_period_ending_hours"
        names = {name: (simplify(name),) for name in (*hours, "first_through_node_id")}
        try:
            table = _load(path, encoding, names, hours[0])
            start, end, first = (table.numbers(name)[0] for name in names)
        except (InputError, IndexError):
            return notes + columns.unread_note(folder, [path.name])
        if end - start != 1:
            notes.append(
                f"{path}: capacities are not scaled to its period of {end - start:g} hours"
            )
        if first > 0:
            notes.append(f"{path}: first_through_node_id is not read; see --through-zones")
    return notes


def _has_rows(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return len(file.read(1 << 16).strip().splitlines()) > 1
