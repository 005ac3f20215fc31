"""Reading a table of changes, and finding or adding the links that its rows name."""

from pathlib import Path
from typing import Any

import numpy as np

from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.extension import add_links
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.data.network import LinkIndex, Network
from pyomo_splt.traffic.formats import columns, frames, links
from pyomo_splt.traffic.formats.table import Names, Table, simplify
from pyomo_splt.traffic.formats.text import read_text

_TIMED = ("free_flow_time", "VDF_fftt", "free_speed", "vdf_free_speed_mph")
_SIZED = ("capacity", "VDF_cap", "lane_capacity")


def _names(network: Network, more: Names) -> Names:
    """Ours, and before them those that the network was read with."""
    names = {**links.NAMES, **columns.GMNS_NAMES, **columns.ROAD_NAMES, **more}
    mapping = {k: v for k, v in network.provenance.mappings.get("links", {}).items() if k in names}
    taken = {simplify(theirs) for theirs in mapping.values() if theirs}
    found = {name: [n for n in spellings if n not in taken] for name, spellings in names.items()}
    for name, theirs in mapping.items():
        found[name] = [simplify(theirs), str(theirs), *found[name]] if theirs else []
    return found


def load(network: Network, source: Any, more: Names | None = None) -> Table:
    """From a file or a frame. `more` has the names of further columns."""
    names = _names(network, more or {})
    lettered = {**names, "from": ("a",), "to": ("b",)}
    if frames.is_frame(source):
        table: Table = frames.as_layer(source, "the table of changes").table
    else:
        path = Path(source)
        text = read_text(path, network.provenance.encoding)
        table = (
            Table.with_columns(path, text, names, ("link_id",))
            or Table.with_columns(path, text, lettered, ("from", "to"))
            or Table.named(path, text, names, ("from", "to"))
        )
    table.names = names
    if not (table.has("from") or table.has("to")) and {"a", "b"} <= set(
        map(simplify, table.header)
    ):
        table.names = lettered
    if table.has("from") != table.has("to") or not (table.has("from") or table.has("link_id")):
        raise InputError(
            f"{table.path}, line {table.header_line}: it needs link_id, or both from and to"
        )
    table.names = columns.without_stray_b(table.names, table.header)
    if network.data.geometry:
        table.blank_out("nan")
    return table


def back_columns(table: Table) -> list[str]:
    """Those that have a twin for the way back. With any, a row stands for a whole road, as in the network."""
    return [
        name.removesuffix("_ba") for name in table.names if name.endswith("_ba") and table.has(name)
    ]


def match(network: Network, table: Table) -> list[tuple[int, int]]:
    """Each link with its row. A row that names no link adds one, if it gives the ends, a time and a capacity."""
    index, pairs, new = LinkIndex(network, network.provenance.notes), [], []
    ends = list(zip(table.ids("from", True), table.ids("to", True), strict=True))
    timed, sized = (
        [any(cells) for cells in zip(*map(table.texts, names), strict=True)]
        for names in (_TIMED, _SIZED)
    )
    for row, link_id in enumerate(table.ids("link_id", True)):
        if ends[row].count("") == 1:
            raise InputError(f"{table.where(row)}: give both of the link's nodes, or neither")
        if any(simplify(str(cell)) in links.SUMS for cell in (link_id, *ends[row])):
            note = f"{table.where(row)} looks like a row of totals, but was read as a link"
            network.provenance.notes.append(note)
        try:
            found = index.find(ends[row] if link_id == "" else link_id, table.where(row))
        except InputError as error:
            if "" in ends[row] or not (timed[row] and sized[row]):
                raise InputError(
                    f"{error}; to add it, give its two nodes, a time and a capacity"
                ) from None
            new.append(
                (
                    row,
                    ends[row],
                    f"added {table.lines[row] - table.header_line}" if link_id == "" else link_id,
                )
            )
            continue
        if link_id != "" and "" not in ends[row]:
            found = _agreeing(network, table, row, link_id, ends[row], found)
        pairs += [(i, row) for i in found]
    if not new:
        return pairs
    both = (np.array(table.texts("directed")) != "") & ~np.array(table.flags("directed"))
    both |= (table.numbers("dir_flag") == 0) | (table.numbers("direction") == 0)
    both |= (np.array(table.texts("one_way")) != "") & ~np.array(table.flags("one_way"))
    against = table.numbers("direction") == -1
    ways = [
        (row, pair[::-1] if against[row] else pair, name, against[row]) for row, pair, name in new
    ]
    ways += [(row, pair[::-1], name, True) for row, pair, name in new if both[row]]
    rows, added, ids, backward = zip(*ways, strict=True)
    places = add_links(network, added, ids)
    if network.data.backward is not None:
        network.data.backward[places] = backward
    return pairs + list(zip(places.tolist(), rows, strict=True))


def _agreeing(
    network: Network, table: Table, row: int, link_id: Id, ends: tuple[Id, Id], found: list[int]
) -> list[int]:
    """Of the links with the row's id, those that its nodes mean."""
    runs = {i: (network.nodes[network.tail[i]], network.nodes[network.head[i]]) for i in found}
    backward = network.data.backward
    as_listed = [i for i in found if backward is not None and backward[i] and runs[i][::-1] == ends]
    ahead = [i for i in found if runs[i] == ends]
    if not (ahead or as_listed):
        raise InputError(
            f"{table.where(row)}: link {link_id} runs from {runs[found[0]][0]} to {runs[found[0]][1]}, and not from "
            f"{ends[0]} to {ends[1]}; a new road needs an id that is not taken"
        )
    return ahead + as_listed if back_columns(table) else ahead or as_listed
