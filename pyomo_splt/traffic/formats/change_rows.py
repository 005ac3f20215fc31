"""Reading a table of changes into what each of its rows asks for, by the network's own conventions."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data import shapes
from pyomo_splt.traffic.data.figures import either
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.data.network import CELLS, Network, other_columns
from pyomo_splt.traffic.data.network_data import Dialect
from pyomo_splt.traffic.formats import columns, dialects, links, sources
from pyomo_splt.traffic.formats.gis import GisLayer
from pyomo_splt.traffic.formats.table import Names, Table, simplify, variables_of
from pyomo_splt.traffic.formats.text import read_text
from pyomo_splt.traffic.formats.units import find_units


class OtherCell(NamedTuple):
    """A cell that is kept as it is, for formulas, totals and outputs."""

    heading: str
    label: str  # The column's name among the network's labels.
    attribute: str | None  # Its name among the network's attributes, if it holds numbers.
    text: str
    number: float


@dataclass(eq=False)
class Change:
    """The cells of one row that are not blank."""

    where: str
    number: int  # Of the row, counted from the header.
    link_id: Id
    ends: tuple[Id, Id] | None
    direction: float  # 1, -1 or 0 as in a link table, and NaN for a blank.
    delay: str
    uses: str
    shape: shapes.Line
    # By the names of `CELLS`, and "VDF_cap" for a capacity that is certainly the whole link's.
    cells: dict[str, float] = field(default_factory=dict)
    cells_back: dict[str, float] = field(default_factory=dict)  # From columns such as capacity_ba.
    tolls: dict[str, tuple[str, float]] = field(default_factory=dict)  # By use: column and toll.
    others: list[OtherCell] = field(default_factory=list)


def load(network: Network, source: Any, more: Names | None = None) -> Table:
    """Open a table of changes from a file or a frame. `more` has the names of further columns."""
    names = _names(network, more or {})
    lettered = {**names, "from": ("a",), "to": ("b",)}
    layer = sources.open_layer(source, "table of changes", network.provenance.encoding)
    if layer is not None:
        table = _with_shapes(layer, network)
    else:
        path = Path(source)
        text = read_text(path, network.provenance.encoding)
        forms = (names, ("link_id",)), (names, ("from", "to")), (lettered, ("from", "to"))
        found = columns.first_table(path, text, forms)
        table = found or Table.named(path, text, names, ("from", "to"))
    table.names = names
    has_letters = {"a", "b"} <= set(map(simplify, table.header))
    if has_letters and not (table.has("from") or table.has("to")):
        table.names = lettered
    if table.has("from") != table.has("to") or not (table.has("from") or table.has("link_id")):
        raise InputError(
            f"{table.path}, line {table.header_line}: it needs link_id, or both from and to"
        )
    table.names = columns.without_stray_b(table.names, table.header)
    data = network.data
    if data.units or not np.isnan(data.cells.get("lane_capacity", np.nan)).all():
        table.blank_out("nan")
    return table


def _names(network: Network, more: Names) -> Names:
    """Return our names for the columns, and before them those that the network was read with."""
    names = {**links.NAMES, **columns.GMNS_NAMES, **columns.ROAD_NAMES, **more}
    provenance = network.provenance
    mapping = {k: v for k, v in provenance.mappings.get("links", {}).items() if k in names}
    for heading, meaning in provenance.columns.get(provenance.source, {}).items():
        if meaning in links.ZONE_COLUMNS:
            mapping[meaning] = heading
    taken = {simplify(theirs) for theirs in mapping.values() if theirs}
    found = {name: [n for n in spellings if n not in taken] for name, spellings in names.items()}
    for name, theirs in mapping.items():
        found[name] = [simplify(theirs), str(theirs), *found[name]] if theirs else []
    return found


def _with_shapes(layer: GisLayer, network: Network) -> Table:
    """Return a layer's table, with its lines as a column of text, as a CSV file would have them."""
    table = layer.table
    lines = layer.lines
    if all(line is None for line in lines):
        return table
    # Lines in another reference system get a heading that nothing reads, and so a note.
    is_alike = not (layer.crs and network.data.crs) or layer.crs == network.data.crs
    table.header.append("geometry" if is_alike else "geometry in another reference system")
    for cells, line in zip(table.rows, lines, strict=True):
        cells.append(shapes.to_text(line) if is_alike else "")
    return table


def has_twins(table: Table) -> bool:
    """Say whether some column is for the way back. Each row then stands for a whole road."""
    return any(table.has(f"{name}_ba") for name in CELLS)


def read_changes(network: Network, table: Table, aside: Sequence[str]) -> list[Change]:
    """Read every row. The columns `aside` are the caller's, and no part of the network."""
    notes = network.provenance.notes
    delays, alpha, beta = dialects.delays(table, network.data.formulas, notes)
    lines = shapes.from_texts(table.texts("geometry"), table.where, notes)
    uses = _uses(network, table)
    directions = _directions(table)
    ids = table.ids("link_id", True)
    pairs = zip(table.ids("from", True), table.ids("to", True), strict=True)
    changes = []
    for row, ends in enumerate(pairs):
        where = table.where(row)
        if ends.count("") == 1:
            raise InputError(f"{where}: give both of the link's nodes, or neither")
        if any(simplify(cell) in links.SUMS for cell in (ids[row], *ends)):
            notes.append(f"{where} looks like a row of totals, but was read as a link")
        change = Change(
            where=where,
            number=table.lines[row] - table.header_line,
            link_id=ids[row],
            ends=None if "" in ends else ends,
            direction=float(directions[row]),
            delay=delays[row],
            uses=uses[row],
            shape=lines[row],
        )
        changes.append(change)
    forth, back = _numbers(network, table)
    for name, values in (forth | {"alpha": alpha, "beta": beta}).items():
        for row, value in _given(values):
            changes[row].cells[name] = value
    for name, values in back.items():
        for row, value in _given(values):
            changes[row].cells_back[name] = value
    for use, (column, tolls) in dialects.class_tolls(table).items():
        for row, toll in _given(tolls):
            changes[row].tolls[use] = column, toll
    _read_others(network, table, aside, changes)
    return changes


def _given(values: Floats) -> list[tuple[int, float]]:
    """Return the rows that are not blank, each with its value."""
    rows = np.flatnonzero(~np.isnan(values))
    return list(zip(rows.tolist(), values[rows].tolist(), strict=True))


def _numbers(network: Network, table: Table) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Return the columns of numbers in the network's units, and their twins for the way back."""
    conventions = network.data.conventions
    plain = ("free_flow_time", "capacity", "toll", "preload", "max_flow", "lanes", "lane_capacity")
    forth = {name: dialects.value(table, name) for name in plain}
    forth["capacity"] = table.numbers("capacity")
    forth["VDF_cap"] = table.numbers("VDF_cap")
    back = {name: table.numbers(f"{name}_ba") for name in CELLS}
    if any(table.texts("free_speed")) or any(table.texts("free_speed_ba")):
        conventions.units = find_units(conventions.units)
    forth["length"], forth["free_speed"] = dialects.length_and_speed(
        table, conventions.units, conventions.in_miles
    )
    to_length, to_speed = dialects.scales(conventions.units, conventions.in_miles)
    back["length"] *= to_length
    back["free_speed"] *= to_speed
    return forth, back


def _directions(table: Table) -> Floats:
    """Read the direction from a mapped column, or else from GMNS's `directed` or `dir_flag`."""
    is_blank = np.array(table.texts("directed")) == ""
    directed = np.where(is_blank, np.nan, table.flags("directed"))
    flag = np.abs(table.numbers("dir_flag"))  # Its sign only orders the points of a shape.
    return either(links.directions(table), either(directed, np.sign(flag)))


def _uses(network: Network, table: Table) -> list[str]:
    """Read the allowed uses. Mode letters mean what they do in the network."""
    conventions = network.data.conventions
    names = ("open_to", "allowed_uses", "modes")
    column = next((name for name in names if table.has(name)), None)
    if column is None:
        return [""] * len(table.rows)
    if network.uses is None and conventions.dialect != Dialect.GMNS:
        texts, conventions.car_letter = links.read_uses(table)
        return texts
    texts = table.texts(column)
    is_modes = simplify(table.header[table.place(column) or 0]) == "modes"
    if is_modes and conventions.car_letter:
        return [links.spelled_out(text, conventions.car_letter) for text in texts]
    return texts


def _read_others(
    network: Network, table: Table, aside: Sequence[str], changes: list[Change]
) -> None:
    """Give the changes the cells of those columns which a link table would keep as they are."""
    data = network.data
    # The network's own columns are no misspellings, however near they are to one of our names.
    its_own = {f"column {name}": (simplify(name),) for name in other_columns(network)}
    table.names = {**table.names, **its_own}
    table.refuse_misspelt()
    skipped = {table.place(name) for name in (*aside, *links.ZONE_COLUMNS)}
    in_formulas = variables_of(data.formulas.values())
    unread = table.unread_numbers()
    for at, heading in enumerate(table.header):
        meaning = table.used.get(at)
        if at in skipped or not (meaning is None or meaning in columns.ROAD_NAMES):
            continue
        texts = [cells[at] for cells in table.rows]
        aliases = {simplify(heading), *table.names.get(meaning or "", ())}
        label = next((name for name in data.labels if simplify(name) in aliases), heading)
        attribute = next((name for name in data.attributes if simplify(name) in aliases), None)
        numbers = unread.get(heading)
        if meaning in CELLS or simplify(heading) in in_formulas:
            numbers = np.array([table.number(text, row, heading) for row, text in enumerate(texts)])
        if numbers is not None:
            attribute = attribute or label
        for row, text in enumerate(texts):
            if text:
                number = np.nan if numbers is None else float(numbers[row])
                changes[row].others.append(OtherCell(heading, label, attribute, text, number))
