"""A table with a row for each link, from CSV or from a GIS layer."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Ints
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic import shapes
from pyomo_splt.traffic.formats import columns
from pyomo_splt.traffic.formats.gis import Layer
from pyomo_splt.traffic.formats.table import Names, Table, simplify
from pyomo_splt.traffic.formats.text import read_text
from pyomo_splt.traffic.network import COLUMNS, Network, make_network

_REQUIRED = ("from", "to", "free_flow_time", "capacity")
_ENDS = ("from", "to")
# These say what a link table cannot otherwise, so that a network that we wrote reads back whole.
_OURS = ("from_zone", "to_zone", "from_through", "to_through", "open_to")
_NAMES: Names = {
    **columns.LINK_NAMES,
    **{name: (simplify(name),) for name in _OURS},
    "geometry": ("geometry", "wkt"),
    # These are read only where the user maps them, since their meanings vary.
    **dict.fromkeys(("direction", *(f"{name}_ba" for name in COLUMNS)), ()),
}


def from_text(path: Path, encoding: str | None, mapping: Any) -> Network:
    names = columns.renamed(_NAMES, mapping)
    required = [name for name in _REQUIRED if name not in (mapping or {})] or _ENDS
    table = Table.named(path, read_text(path, encoding), names, required)
    return _read(table, mapping, list(map(shapes.from_text, table.texts("geometry"))))


def from_layer(layer: Layer, mapping: Any) -> Network:
    table = layer.table
    table.names = columns.renamed(_NAMES, mapping)
    for name in (name for name in _REQUIRED if not table.has(name) and name not in (mapping or {})):
        raise InputError(
            f"{table.path}: no column is named {name}; give --column {name}=NAME, with one of "
            + ", ".join(table.header)
        )
    network = _read(table, mapping, layer.lines)
    network._extra.crs = layer.crs
    return network


def _directions(table: Table) -> tuple[Ints, Ints]:
    """The row behind each link, and whether it runs against that row."""
    way = table.numbers("direction", False) if table.has("direction") else np.ones(len(table.rows))
    for row in np.flatnonzero(~np.isin(way, (1, 0, -1)))[:1]:
        raise InputError(f"{table.where(row)}: direction must be 1, -1, or 0 for both ways")
    rows = np.repeat(np.arange(len(way)), np.where(way == 0, 2, 1))
    return rows, (way[rows] == -1) | (np.diff(rows, prepend=-1) == 0)


def _read(table: Table, mapping: Any, lines: Sequence[shapes.Line]) -> Network:
    columns.check_mapped(table, mapping)
    table.names = columns.without_stray_b(table.names, table.header)
    ours = "volume_capacity" in table.header
    rows, backward = _directions(table)
    values: dict[str, Any] = {}
    for name in COLUMNS:
        forth = table.numbers(name)
        back = table.numbers(f"{name}_ba") if table.has(f"{name}_ba") else forth
        values[name] = np.where(backward, back[rows], forth[rows])
        for i in np.flatnonzero(np.isnan(values[name]) & (name in _REQUIRED))[:1]:
            raise InputError(f"{table.where(rows[i])}: {name} is blank")

    def by_link(cells: list[Any]) -> list[Any]:
        return [cells[row] for row in rows.tolist()]

    def by_end(forth: list[Any], back: list[Any]) -> tuple[list[Any], list[Any]]:
        pairs = list(zip(by_link(forth), by_link(back), backward.tolist(), strict=True))
        return [b if flip else a for a, b, flip in pairs], [
            a if flip else b for a, b, flip in pairs
        ]

    values["delay"] = by_link(table.texts("delay"))
    if table.has("link_id") or table.has("direction"):
        values["link_id"] = (
            by_link(table.ids("link_id")) if table.has("link_id") else (rows + 1).tolist()
        )
    ends = by_end(table.ids("from"), table.ids("to"))
    network = make_network(table.path.stem, ends, values, str(table.path), by_link(table.lines))
    network._extra.row_word = table.row_word
    shapes.attach(network, by_link(list(lines)), backward)
    for line, (tail, head) in zip(network._extra.shapes or (), network.links, strict=False):
        if line is not None:
            network.coordinates |= {tail: tuple(line[0].tolist()), head: tuple(line[-1].tolist())}
    if ours:
        _read_ours(table, network)
    network._extra.columns[str(table.path)] = table.meanings()
    columns.keep_unread(network, table, rows.tolist())
    return network


def _read_ours(table: Table, network: Network) -> None:
    zones: dict[Any, dict[Any, None]] = {}
    for end in _ENDS:
        cells = table.ids(end), table.ids(f"{end}_zone", True), table.numbers(f"{end}_through")
        for node, zone, through in zip(*cells, strict=True):
            if zone != "":
                zones.setdefault(zone, {})[node] = None
            network.no_through.update([node] if through == 0 else [])
    network.zones = {zone: list(nodes) for zone, nodes in zones.items()} or None
    network.uses = table.texts("open_to") if table.has("open_to") else None
    results = (i for i, name in enumerate(table.header) if columns.RESULTS.match(simplify(name)))
    table.used = dict.fromkeys(results, "a result") | table.used
