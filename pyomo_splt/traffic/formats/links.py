"""A table with a row for each link: from CSV, from a GIS layer, or the edges of a graph."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data import shapes
from pyomo_splt.traffic.data.figures import either, make_network
from pyomo_splt.traffic.data.ids import Id, listed
from pyomo_splt.traffic.data.network import CELLS, COLUMNS, Network, describe
from pyomo_splt.traffic.data.network_data import Conventions, Dialect, Provenance
from pyomo_splt.traffic.formats import blanks, columns, dialects, line_ends
from pyomo_splt.traffic.formats.hints import Hints
from pyomo_splt.traffic.formats.table import Names, Table, keys_of, simplify, variables_of
from pyomo_splt.traffic.formats.text import read_text
from pyomo_splt.traffic.formats.units import absurdities, find_units

Ends = tuple[Sequence[Id], Sequence[Id]]
_ENDS = ("from", "to")
# These say what a link table cannot otherwise, so that a network that we wrote reads back whole.
ZONE_COLUMNS = ("from_zone", "to_zone", "from_through", "to_through")
_SPELLINGS = {**columns.LINK_NAMES, **columns.ROAD_NAMES}
# The columns for the way back, such as capacity_ba.
_BACK = {
    f"{name}_ba": tuple(f"{alias}ba" for alias in _SPELLINGS[name] if len(alias) > 1)
    for name in CELLS
}
# In these columns a blank means none, for the way back too. In the others it means as the way there.
BLANK_IS_NONE = ("toll", "preload", "max_flow")
NAMES: Names = {
    **columns.LINK_NAMES,
    **columns.ROAD_NAMES,
    "geometry": ("geometry", "wkt"),
    "modes": ("modes",),
    **_BACK,
    # These are read only where the user maps them, since their meanings vary.
    **dict.fromkeys(("direction", "one_way", "open_to", *ZONE_COLUMNS), ()),
}
_BY_LETTERS = {**NAMES, "from": ("a",), "to": ("b",)}
SUMS = {"total", "totals", "grandtotal", "sum"}
_WORDS = re.compile(r"[,;| ]|^(all|auto|car|sov|hov\d?|drive|truck|bus|bike|walk|transit|rail)$")


def load(path: Path, hints: Hints) -> tuple[Table, list[shapes.Line]]:
    """A CSV file."""
    text = read_text(path, hints.encoding)
    forms = [(NAMES, _ENDS), (_BY_LETTERS, _ENDS)]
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
        other = blanks.IN_A_TABLE.get(name, "--zones, to make nodes from the lines' ends")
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
    shapes.place_ends(network)
    network.data.crs = crs
    network.provenance.notes = network.provenance.notes + notes
    return network


def directions(table: Table) -> Floats:
    """Return 1 for a one-way row, -1 for a reversed one, 0 for both ways, and NaN for a blank."""
    if not table.has("direction"):
        is_blank = np.array(table.texts("one_way")) == ""
        return np.where(is_blank, np.nan, table.flags("one_way"))
    way = table.numbers("direction")
    strange = np.flatnonzero(~(np.isin(way, (1, 0, -1)) | np.isnan(way)))
    if len(strange):
        raise InputError(f"{table.where(strange[0])}: direction must be 1, -1, or 0 for both ways")
    return way


class _Links:
    """The row behind each link, and whether the link runs against that row."""

    def __init__(self, table: Table, hints: Hints) -> None:
        self.table = table
        self._mapped = hints.mapping
        if table.has("direction"):
            table.texts("direction", blanks=False)
        self.two_way = (hints.two_way or table.has("one_way")) and not table.has("direction")
        self._is_directed = self.two_way or table.has("direction")
        way = either(directions(table), 0.0 if self.two_way else 1.0)
        self.rows = np.repeat(np.arange(len(way)), np.where(way == 0, 2, 1))
        self.backward = (way[self.rows] == -1) | (np.diff(self.rows, prepend=-1) == 0)
        # These two become the fields of NetworkData that have the same names.
        self.separate: dict[str, Ints] = {}
        self.opposite: dict[str, Floats] = {}

    def numbers(self, name: str, scale: float = 1.0) -> Floats:
        """Return each link's cell in a column, or in that column's twin for the way back."""
        table = self.table
        forth = scale * table.numbers(name)[self.rows]
        twin = f"{name}_ba"
        is_meant = table.has(name) or twin in self._mapped
        if not (self._is_directed and is_meant and table.has(twin)):
            return forth
        back = scale * table.numbers(twin)[self.rows]
        self.separate[name] = ~np.isnan(back) | (name in BLANK_IS_NONE)
        back = np.where(self.separate[name], back, forth)
        self.opposite[name] = np.where(self.backward, forth, back)
        return np.where(self.backward, back, forth)

    def each(self, cells: Sequence[Any]) -> list[Any]:
        return [cells[row] for row in self.rows.tolist()]

    def ends(self, tails: Sequence[Id], heads: Sequence[Id]) -> Ends:
        pairs = zip(self.each(tails), self.each(heads), self.backward.tolist(), strict=True)
        ends = [(head, tail) if is_back else (tail, head) for tail, head, is_back in pairs]
        return [tail for tail, _ in ends], [head for _, head in ends]


def read(
    table: Table,
    ends: Ends,
    lines: Sequence[shapes.Line],
    hints: Hints,
    nodes: Sequence[Id] = (),
    dialect: Dialect = Dialect.TABLE,
) -> Network:
    """Make a network of a link table's rows, given each row's two nodes and its shape."""
    table.names = columns.without_stray_b(table.names, table.header)
    links = _Links(table, hints)
    allowed, car_letter = read_uses(table)
    conventions = Conventions(
        dialect,
        hints.units,
        two_way=links.two_way,
        lane_capacity=hints.lane_capacity,
        has_lanes=_names_a_column(table, "lanes"),
        has_lane_capacity=_names_a_column(table, "lane_capacity") or bool(hints.lane_capacity),
        car_letter=car_letter,
    )
    cells = {name: links.numbers(name) for name in COLUMNS}
    untimed = np.isnan(cells["free_flow_time"])
    uses_speeds = untimed.any() and table.has("free_speed")
    if uses_speeds:
        conventions.units = find_units(hints.units)
        _, to_speed = dialects.scales(conventions.units, in_miles=False)
        cells["free_speed"] = links.numbers("free_speed", to_speed)
    uses_lanes = np.isnan(cells["capacity"]).any() and conventions.has_lane_capacity
    if uses_lanes:
        cells["lanes"] = links.numbers("lanes")
        cells["lane_capacity"] = either(
            links.numbers("lane_capacity"), hints.lane_capacity or np.nan
        )
    network = make_network(
        table.path.stem,
        links.ends(*ends),
        cells,
        conventions,
        Provenance(str(table.path), table.lines if table.row_word else None, table.row_word),
        nodes=nodes,
        link_ids=links.each(table.ids("link_id")) if table.has("link_id") else None,
        delays=list(map(str, links.each(table.ids("delay", True)))),
        road=links.rows,
        backward=links.backward,
    )
    network.uses = links.each(allowed) if any(allowed) else None
    blanks.refuse_open(network, lambda link: table.where(links.rows[link]))
    if uses_speeds:
        note_speeds(network, table, network.free_flow_time, cells["free_speed"][untimed])
    if uses_lanes and not conventions.has_lanes:
        note = f"{table.path}: no column is named lanes, so each link has one"
        network.provenance.notes.append(note)
    extra = network.data
    extra.separate = links.separate
    extra.opposite = links.opposite
    extra.tolls = {use: (n, v[links.rows]) for use, (n, v) in dialects.class_tolls(table).items()}
    shapes.attach(network, links.each(lines), links.backward)
    _name_our_columns(table, hints)
    read_zones(table, network, ends)
    for name in ("lanes", "free_speed"):
        if name in hints.mapping and simplify(name) in variables_of(hints.formulas.values()):
            table.texts(name)  # So that it counts as read.
    columns.check_effective(table, hints.mapping)
    network.provenance.columns[str(table.path)] = table.meanings()
    columns.keep_unread(network, table, links.rows.tolist())
    if not uses_lanes:  # A change may yet give the capacity of a lane.
        for name, values in extra.attributes.items():
            if simplify(name) in table.names["lanes"]:
                extra.cells["lanes"] = values.copy()
    return network


def _names_a_column(table: Table, name: str) -> bool:
    """Say whether the table has a column, with no complaint if it has two of that name."""
    return not set(table.names[name]).isdisjoint(keys_of(table.header))


def note_speeds(network: Network, table: Table, minutes: Floats, speeds: Floats) -> None:
    """Record that a table's times follow from its speeds, and note figures that look wrong."""
    data = network.data
    units = data.conventions.units
    data.units = f"{units}; times in minutes"
    data.time_unit = "min"
    data.length_unit = units.length
    _, to_speed = dialects.scales(units, in_miles=False)
    notes = network.provenance.notes
    notes.append(f"{table.path}: times are length / speed in minutes, with {units}")
    notes += absurdities(units, minutes, speeds / to_speed)


def read_uses(table: Table) -> tuple[list[str], str]:
    """Return each row's allowed uses, and the letter of cars if the column has mode letters.

    A column of letters, as Emme and AequilibraE write, has c or else a for cars.
    """
    column = next((name for name in ("open_to", "allowed_uses") if table.has(name)), "modes")
    if (at := table.place(column)) is None:
        return [""] * len(table.rows), ""
    cells = {row[at] for row in table.rows} - {""}
    words = {cell.lower() for cell in cells}
    lettered = simplify(table.header[at]) == "modes" and not any(map(_WORDS.search, words))
    car = next((letter for letter in "caCA" if letter in "".join(cells)), "") if lettered else ""
    if column == "modes" and not car and not any(re.search("car|auto", cell) for cell in words):
        return [""] * len(table.rows), ""
    texts = table.texts(column)
    if car:
        texts = [spelled_out(text, car) for text in texts]
    return texts, car


def spelled_out(letters: str, car: str) -> str:
    """Mode letters as allowed uses. They keep their case, as c and C are two modes."""
    return ",".join(letters).replace(car, f"{car},auto")


def _name_our_columns(table: Table, hints: Hints) -> None:
    """In a table that `assign` wrote, read the columns of zones and pass over the results."""
    if "volume_capacity" in table.header:
        ours = {name: (simplify(name),) for name in ZONE_COLUMNS if name not in hints.mapping}
        table.names = {**table.names, **ours}
        results = (
            i for i, name in enumerate(table.header) if columns.RESULTS.match(simplify(name))
        )
        table.used = dict.fromkeys(results, "a result") | table.used


def read_zones(table: Table, network: Network, ends: Ends) -> None:
    """Add the zones, and the bars on through traffic, that the rows give to their two nodes."""
    zones = {zone: dict.fromkeys(nodes) for zone, nodes in (network.zones or {}).items()}
    for end, nodes in zip(_ENDS, ends, strict=True):
        cells = table.ids(f"{end}_zone", True), table.numbers(f"{end}_through")
        for node, zone, through in zip(nodes, *cells, strict=True):
            if zone != "":
                zones.setdefault(zone, {})[node] = None
            if through == 0:
                network.no_through.add(node)
    network.zones = {zone: list(nodes) for zone, nodes in zones.items()} or None


def oddities(network: Network, two_way: bool) -> list[str]:
    """Notes on rows that are probably no roads of their own."""
    ends = network.links
    backward = network.data.backward
    notes = []
    if two_way:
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
        names = (network.link_ids[link], *pair)
        if any(isinstance(name, str) and simplify(name) in SUMS for name in names):
            notes.append(
                f"{describe(network, link)} looks like a row of totals, but was read as a link"
            )
    return notes
