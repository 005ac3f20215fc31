"""A table with a row for each link: from CSV, from a GIS layer, or the edges of a graph."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data import shapes
from pyomo_splt.traffic.data.ids import Id, listed
from pyomo_splt.traffic.data.network import COLUMNS, Network, describe, make_network
from pyomo_splt.traffic.formats import blanks, columns, dialects, line_ends
from pyomo_splt.traffic.formats.dialects import Geometry, either
from pyomo_splt.traffic.formats.hints import Hints
from pyomo_splt.traffic.formats.table import Names, Table, simplify, variables_of
from pyomo_splt.traffic.formats.text import read_text
from pyomo_splt.traffic.formats.units import Units

Ends = tuple[Sequence[Id], Sequence[Id]]
_ENDS = ("from", "to")
# These say what a link table cannot otherwise, so that a network that we wrote reads back whole.
_OURS = ("from_zone", "to_zone", "from_through", "to_through")
_BACK = [f"{name}_ba" for name in (*COLUMNS, "free_speed", "lanes", "lane_capacity")]
NAMES: Names = {
    **columns.LINK_NAMES,
    **columns.ROAD_NAMES,
    "geometry": ("geometry", "wkt"),
    "modes": ("modes",),
    # These are read only where the user maps them, since their meanings vary.
    **dict.fromkeys(("direction", "one_way", "open_to", *_OURS, *_BACK), ()),
}
_BY_LETTERS = {**NAMES, "from": ("a",), "to": ("b",)}
_NEEDS = {"free_flow_time": "length and free_speed", "capacity": "lanes and --lane-capacity"}
SUMS = {"total", "totals", "grandtotal", "sum"}
_WORDS = re.compile(r"[,;| ]|^(all|auto|car|sov|hov\d?|drive|truck|bus|bike|walk|transit|rail)$")


def load(path: Path, hints: Hints) -> tuple[Table, list[shapes.Line]]:
    """A CSV file."""
    text, forms = read_text(path, hints.encoding), [(NAMES, _ENDS), (_BY_LETTERS, _ENDS)]
    if hints.snap is not None:
        forms.append((NAMES, ("geometry",)))  # type: ignore[arg-type]
    table = columns.load(path, text, hints.mapping, "a link", *forms)
    return table, list(map(shapes.from_text, table.texts("geometry")))


def _lacks(table: Table, hints: Hints) -> list[str]:
    timed = table.has("free_flow_time") or (table.has("length") and table.has("free_speed"))
    sized = table.has("capacity") or table.has("lane_capacity") or hints.lane_capacity
    return (["free_flow_time"] if not timed else []) + (["capacity"] if not sized else [])


def from_table(table: Table, lines: Sequence[shapes.Line], crs: str, hints: Hints) -> Network:
    columns.set_names(table, NAMES, hints.mapping)
    lettered = {"a", "b"} <= set(map(simplify, table.header)) and not any(map(table.has, _ENDS))
    if lettered and not _lacks(table, hints):
        table.names = columns.renamed(_BY_LETTERS, hints.mapping)
    drawn = hints.snap is not None and not any(map(table.has, _ENDS))
    for name in [end for end in _ENDS if not (drawn or table.has(end))] + _lacks(table, hints):
        other = _NEEDS.get(name, "--zones, to make nodes from the lines' ends")
        raise InputError(
            f"{table.path}, line {table.header_line}: found no header with the columns of a link table, "
            f"as none is named {name}; give --column {name}=NAME, "
            f"with one of {', '.join(table.header)}; or give {other}"
        )
    notes: list[str] = []
    ends = line_ends.nodes(table, lines, crs, hints.snap or 0.0, notes) if drawn else None
    network = read(table, ends or (table.ids("from"), table.ids("to")), lines, hints)
    if (
        drawn
        and len(network.tail) == len(table.rows)
        and not {"direction", "one_way"} & {*hints.mapping}
    ):
        notes.append(
            "each line is one-way, as it was drawn; give --two-way, or --column one_way=NAME"
        )
    for line, (tail, head) in zip(network.data.shapes or (), network.links, strict=False):
        if line is not None:
            network.coordinates |= {tail: tuple(line[0].tolist()), head: tuple(line[-1].tolist())}
    network.data.crs, network.provenance.notes = crs, network.provenance.notes + notes
    return network


class _Links:
    """The row behind each link, and whether the link runs against that row."""

    def __init__(self, table: Table, two_way: bool) -> None:
        way = np.full(len(table.rows), 0.0 if two_way else 1.0)
        if table.has("direction"):
            way = table.numbers("direction", False)
        elif table.has("one_way"):
            way = np.array(table.flags("one_way"), float)
        for row in np.flatnonzero(~np.isin(way, (1, 0, -1)))[:1]:
            raise InputError(f"{table.where(row)}: direction must be 1, -1, or 0 for both ways")
        self.table, self.rows = table, np.repeat(np.arange(len(way)), np.where(way == 0, 2, 1))
        self.backward = (way[self.rows] == -1) | (np.diff(self.rows, prepend=-1) == 0)
        self.directed = two_way or table.has("direction") or table.has("one_way")

    def numbers(self, name: str) -> Floats:
        table, forth = self.table, self.table.numbers(name)
        back = table.numbers(f"{name}_ba") if self.directed and table.has(f"{name}_ba") else forth
        return np.where(self.backward, back[self.rows], forth[self.rows])

    def each(self, cells: Sequence[Any]) -> list[Any]:
        return [cells[row] for row in self.rows.tolist()]

    def ends(self, tails: Sequence[Id], heads: Sequence[Id]) -> Ends:
        pairs = zip(self.each(tails), self.each(heads), self.backward.tolist(), strict=True)
        ends = [(head, tail) if is_back else (tail, head) for tail, head, is_back in pairs]
        return [tail for tail, _ in ends], [head for _, head in ends]


def read(
    table: Table, ends: Ends, lines: Sequence[shapes.Line], hints: Hints, nodes: Sequence[Id] = ()
) -> Network:
    table.names = columns.without_stray_b(table.names, table.header)
    links, notes = _Links(table, hints.two_way), list[str]()
    values: dict[str, Any] = {name: links.numbers(name) for name in COLUMNS}
    allowed, geometry = links.each(_uses(table)), _derive(links, values, hints, notes)
    needs = {name: f"it, or {other}" for name, other in _NEEDS.items()}
    lacking = blanks.close(values, allowed, lambda i: table.where(links.rows[i]), needs)
    values["delay"] = list(map(str, links.each(table.ids("delay", True))))
    values["link_id"] = links.each(
        table.ids("link_id") if table.has("link_id") else range(1, len(table.rows) + 1)
    )
    places = links.each(table.lines) if table.row_word else None
    network = make_network(
        table.path.stem, links.ends(*ends), values, str(table.path), places, nodes
    )
    extra, network.uses, network.provenance.notes = (
        network.data,
        allowed if any(allowed) else None,
        notes,
    )
    network.provenance.row_word, extra.blanks, extra.has_ids = (
        table.row_word,
        lacking,
        table.has("link_id"),
    )
    extra.geometry, extra.backward = geometry, links.backward
    if geometry and not geometry.timed.all():
        extra.units = f"{geometry.units}; times in minutes"
        extra.time_unit, extra.length_unit = "min", geometry.units.length
    extra.tolls = {use: (n, v[links.rows]) for use, (n, v) in dialects.class_tolls(table).items()}
    shapes.attach(network, links.each(lines), links.backward)
    _read_zones(table, network, ends, hints)
    for name in ("lanes", "free_speed"):
        if name in hints.mapping and simplify(name) in variables_of(hints.formulas.values()):
            table.texts(name)  # So that it counts as read.
    columns.check_effective(table, hints.mapping)
    network.provenance.columns[str(table.path)] = table.meanings()
    columns.keep_unread(network, table, links.rows.tolist())
    return network


def _derive(
    links: _Links, values: dict[str, Any], hints: Hints, notes: list[str]
) -> Geometry | None:
    """Fill blank times from lengths and speeds, and blank capacities from lanes."""
    table, units = links.table, Units()
    timed, unknown = ~np.isnan(values["free_flow_time"]), np.full((3, len(links.rows)), np.nan)
    lanes, per_lane, speed = unknown
    if table.has("free_speed") and not timed.all():
        units = Units.find(None, None, hints.units, False)
        given = links.numbers("free_speed")
        speed = given * (units.sizes[1] / units.sizes[0])
        derived = dialects.minutes(values["length"], speed)
        values["free_flow_time"] = either(values["free_flow_time"], derived)
        notes.append(f"{table.path}: times are length / speed in minutes, with {units}")
        notes += units.absurdities(values["free_flow_time"], given[~timed])
    if np.isnan(values["capacity"]).any() and (table.has("lane_capacity") or hints.lane_capacity):
        per_lane = either(links.numbers("lane_capacity"), np.array(hints.lane_capacity or np.nan))
        lanes = links.numbers("lanes") if table.has("lanes") else np.ones(len(per_lane))
        values["capacity"] = either(values["capacity"], lanes * per_lane)
        if not table.has("lanes"):
            notes.append(f"{table.path}: no column is named lanes, so each link has one")
    if np.isnan([lanes, speed]).all():
        return None
    return Geometry(units, units.sizes[0], lanes, per_lane, speed, timed)


def _uses(table: Table) -> list[str]:
    """A column of letters, as Emme and AequilibraE write, has c or else a for cars."""
    column = next((name for name in ("open_to", "allowed_uses") if table.has(name)), "modes")
    if (at := table.place(column)) is None:
        return [""] * len(table.rows)
    cells = {row[at] for row in table.rows} - {""}
    words = {cell.lower() for cell in cells}
    lettered = simplify(table.header[at]) == "modes" and not any(map(_WORDS.search, words))
    car = next((letter for letter in "caCA" if letter in "".join(cells)), "") if lettered else ""
    if column == "modes" and not car and not any(re.search("car|auto", cell) for cell in words):
        return [""] * len(table.rows)
    texts = table.texts(column)
    return [spelled_out(text, car) for text in texts] if car else texts


def spelled_out(letters: str, car: str) -> str:
    """Mode letters as allowed uses. They keep their case, as c and C are two modes."""
    return ",".join(letters).replace(car, f"{car},auto")


def _read_zones(table: Table, network: Network, ends: Ends, hints: Hints) -> None:
    if "volume_capacity" in table.header:
        ours = {name: (simplify(name),) for name in _OURS if name not in hints.mapping}
        table.names = {**table.names, **ours}
        results = (
            i for i, name in enumerate(table.header) if columns.RESULTS.match(simplify(name))
        )
        table.used = dict.fromkeys(results, "a result") | table.used
    zones: dict[Any, dict[Any, None]] = {}
    for end, nodes in zip(_ENDS, ends, strict=True):
        cells = table.ids(f"{end}_zone", True), table.numbers(f"{end}_through")
        for node, zone, through in zip(nodes, *cells, strict=True):
            if zone != "":
                zones.setdefault(zone, {})[node] = None
            network.no_through.update([node] if through == 0 else [])
    network.zones = {zone: list(nodes) for zone, nodes in zones.items()} or None


def oddities(network: Network, two_way: bool) -> list[str]:
    """Notes on rows that are probably no roads of their own."""
    ends, backward, notes = network.links, network.data.backward, []
    if two_way and backward is not None:
        forth = {
            pair
            for pair, back in zip(ends, backward, strict=True)
            if not back and pair[0] != pair[1]
        }
        if twice := [f"{u}>{v}" for u, v in sorted(forth, key=str) if (v, u) in forth]:
            notes.append(
                f"{len(twice):,} links are there twice, since the table lists both directions and --two-way "
                f"doubles each row: {listed(twice)}"
            )
    for link, pair in enumerate(ends):
        if any(isinstance(node, str) and simplify(node) in SUMS for node in pair):
            notes.append(
                f"{describe(network, link)} looks like a row of totals, but was read as a link"
            )
    return notes
