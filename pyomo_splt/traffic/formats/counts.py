"""Traffic counts, from a table or a mapping."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core import values
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.ids import listed
from pyomo_splt.traffic.data.network import LinkIndex, Network
from pyomo_splt.traffic.formats import columns, sources
from pyomo_splt.traffic.formats.parsed import Parsed

_NAMES = {
    **{name: columns.LINK_NAMES[name] for name in ("from", "to")},
    "link_id": ("linkid", "link"),
    "count": ("count", "counts", "observed", "obscount", "obsvolume", "volume", "aadt"),
    "class": ("class", "trafficclass"),
    "direction": ("direction", "dir"),
    "two_way": ("twoway", "bothways"),
    "screenline": ("screenline",),
}
_BY_LETTERS = _NAMES | {"from": ("a",), "to": ("b",)}
_WAYS = {"ab": 1, "1": 1, "ba": -1, "-1": -1, "both": 0, "0": 0, "": None}
_DESCRIPTIVE = re.compile(
    "name|note|comment|remark|descr|station|site|location|geom|wkt", re.IGNORECASE
)


class Count(NamedTuple):
    name: str
    links: list[int]  # Several, where one id covers both directions.
    traffic_class: str
    vehicles: float
    screenline: str = ""


def _by_ids(index: LinkIndex, cell: Any, where: str) -> list[int]:
    """One id; or several that one count spans, such as a motorway and its parallel lane."""
    try:
        return index.find(cell, where)
    except InputError:
        if len(parts := re.split(r"\s*[;+|]\s*|\s+", str(cell))) < 2:
            raise
    return list(dict.fromkeys(i for part in parts for i in index.find(part, where)))


def _from_table(
    source: object, index: LinkIndex, network: Network, notes: list[str]
) -> Iterator[tuple[Count, str]]:
    mapping = network.provenance.mappings.get("counts", {})
    by_ends = ("from", "to", "count")
    forms = (_NAMES, by_ends), (_NAMES, ("link_id", "count")), (_BY_LETTERS, by_ends)
    table = sources.open_table(source, "counts", network.provenance.encoding, mapping, *forms)
    path = table.path
    table.blank_out("nan")
    paired = table.has("from") and table.has("to")
    ends = network.links
    backward = network.data.backward
    pairs = (
        zip(table.ids("from"), table.ids("to"), strict=True) if paired else [None] * len(table.rows)
    )
    ways = [str(way).lower() for way in table.ids("direction", True)]
    # As points of the compass are.
    if not _WAYS.keys() >= set(ways) and "direction" not in mapping:
        ways = [""] * len(ways)
        del table.used[table.place("direction")]  # type: ignore[arg-type]
    counts = table.numbers("count")
    lines = table.ids("screenline", True)
    cells = (
        pairs,
        table.ids("link_id", paired),
        table.ids("class", True),
        ways,
        table.flags("two_way"),
    )
    for row, (pair, link_id, name, way, two_way) in enumerate(zip(*cells, strict=True)):
        where = table.where(row)
        if np.isnan(counts[row]):
            continue
        if way not in _WAYS:
            raise InputError(f"{where}: direction is {way!r}; it must be AB, BA or both")
        links = index.find(pair, where) if pair else _by_ids(index, link_id, where)
        if (
            pair
            and link_id != ""
            and not (links := sorted(set(links) & set(index.find(link_id, where))))
        ):
            raise InputError(f"{where}: link {link_id} does not run from {pair[0]} to {pair[1]}")
        forth = ends[links[0]]
        sense = 0 if two_way else _WAYS[way]
        if sense is not None and len({frozenset(ends[i]) for i in links}) > 1:
            raise InputError(f"{where}: a count on several roads cannot have a direction")
        if sense is not None and not pair and len(backward) and backward[links[0]]:
            forth = forth[::-1]  # A direction is relative to the link's row in the network.
        if sense is not None:
            ahead = [i for i in links if ends[i] == forth]
            back = (
                [i for i in links if ends[i] != forth] or index.find(forth[::-1], where)
                if sense < 1
                else []
            )
            if sense > 0 and not ahead:
                raise InputError(
                    f"{where}: no traffic on link {link_id} runs from {forth[0]} to {forth[1]}"
                )
            links = (ahead if sense >= 0 else []) + back
        text = ">".join(map(str, pair)) if pair else str(link_id)
        text += {0: " both ways", 1: " AB", -1: " BA", None: ""}[sense]
        yield Count(text, links, str(name), float(counts[row]), str(lines[row])), where
    if blank := int(np.isnan(counts).sum()):
        notes.append(f"{path}: {blank:,} rows have no count, and are left out")
    columns.check_effective(table, mapping)
    network.provenance.columns = network.provenance.columns | {str(path): table.meanings()}
    unread = [
        name
        for i, name in enumerate(table.header)
        if i not in table.used and any(row[i] for row in table.rows)
    ]
    notes += columns.unread_note(path, [name for name in unread if not _DESCRIPTIVE.search(name)])


def _from_mapping(counts: Mapping[Any, Any], index: LinkIndex) -> Iterator[tuple[Count, str]]:
    for link, count in counts.items():
        several = isinstance(link, frozenset) or (
            isinstance(link, tuple)
            and all(isinstance(part, tuple) for part in link)
            and not _is_link(index, link)
        )
        parts = sorted(link, key=str) if several else [link]
        text = "+".join(
            ">".join(map(str, part)) if isinstance(part, tuple) else str(part) for part in parts
        )
        links = list(dict.fromkeys(i for part in parts for i in index.find(part, "the counts")))
        yield Count(text, links, "", values.plain(count)), f"the count of {link!r}"


def _is_link(index: LinkIndex, link: Any) -> bool:
    """Nodes may be tuples themselves."""
    try:
        return bool(index.find(link))
    except InputError:
        return False


def read(source: Any, network: Network, classes: Sequence[str], notes: list[str]) -> list[Count]:
    if isinstance(source, Parsed):
        return source.give(notes)  # type: ignore[no-any-return]
    index = LinkIndex(network, notes)
    found = []
    if not (isinstance(source, Mapping) or sources.is_table(source)):
        raise values.refusal(source, "counts", "a file, a frame or a mapping")
    rows = (
        _from_mapping(source, index)
        if isinstance(source, Mapping)
        else _from_table(source, index, network, notes)
    )
    for count, where in rows:
        if not (values.is_number(count.vehicles) and 0 <= count.vehicles < math.inf):
            raise InputError(
                f"{where}: the count is {count.vehicles!r}; it must be a finite number ≥ 0"
            )
        if count.traffic_class not in ("", *classes):
            raise InputError(f"{where}: there is no class {count.traffic_class!r}")
        found.append(count)
    if not found:
        whole = "the mapping" if isinstance(source, Mapping) else sources.name_of(source, "counts")
        raise InputError(f"{whole}: there are no counts")
    if summed := sum(
        len(count.links) > 1 and not count.name.endswith("both ways") for count in found
    ):
        notes.append(
            f"{summed:,} counts name a two-way link or parallel ones, whose flows are summed"
        )
    seen = Counter((tuple(count.links), count.traffic_class, count.screenline) for count in found)
    if twice := dict.fromkeys(
        count.name
        for count in found
        if seen[tuple(count.links), count.traffic_class, count.screenline] > 1
    ):
        notes.append(
            "these links are counted more than once, and each count is compared with the whole flow: "
            + listed(list(twice))
        )
    return found
