"""The TNTP formats of *Transportation Networks for Research*."""

import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_splt.core.errors import InputError
from pyomo_splt.core.files import PathLike, write_text
from pyomo_splt.traffic.data import demand as demands
from pyomo_splt.traffic.data.demand import Demand, DemandProvenance
from pyomo_splt.traffic.data.figures import make_network
from pyomo_splt.traffic.data.ids import as_id, check_size
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.data.network_data import Conventions, Dialect, Provenance
from pyomo_splt.traffic.formats.columns import could_matter, unread_link_note
from pyomo_splt.traffic.formats.text import read_text

_FIELDS = (
    "from",
    "to",
    "capacity",
    "length",
    "free_flow_time",
    "alpha",
    "beta",
    "speed",
    "toll",
    "type",
)
_TAG = re.compile(r"^[ \t]*<([^>\n]*)>([^~\n]*)", re.MULTILINE)
_PLAIN = re.compile(r"[0-9]+(\.[0-9]*)?")
_END = re.compile(r"<\s*END\s+OF\s+METADATA\s*>.*", re.IGNORECASE)
_SIZES = {"NUMBER OF ZONES": "zones", "NUMBER OF NODES": "nodes", "NUMBER OF LINKS": "links"}
_WEIGHTS = {
    "TOLL FACTOR": "toll_weight",
    "DISTANCE FACTOR": "distance_weight",
    "DEMAND MULTIPLIER": "demand_multiplier",
}
_LARGE = 4_000_000  # Characters of a demand for which a compiled scan is worth its loading.
# Possessive quantifiers would be quicker, but Python before 3.11.5 matches them wrongly.
_ENTRIES = re.compile(r"(?:[\s;]*[^\s:;]+\s*:[ \t]*[^\s:;]+(?![^\s:;]))*[\s;]*")


def recognise(start: str) -> bool:
    return bool(re.search(r"<\s*(NUMBER OF|END OF METADATA)", start, re.IGNORECASE))


def _number(text: str, where: str, what: str) -> float:
    try:
        value = float(text.replace("_", "?"))
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise InputError(
            f"{where}: {what} is {repr(text) if text else 'blank'}, which is not a number"
        )
    return value


def _split(path: Path, notes: list[str]) -> tuple[dict[str, float], str, int]:
    """The numeric tags, the text after them, and the line that this text starts on."""
    text = read_text(path, "latin-1")  # Only comments can hold anything but ASCII.
    end = _END.search(text)
    if end is None:
        raise InputError(f"{path}, line 1: this is no TNTP file, as <END OF METADATA> is missing")
    tags = {}
    for tag in _TAG.finditer(text, 0, end.start()):
        name = " ".join(tag[1].upper().split())
        where = f"{path}, line {text.count(chr(10), 0, tag.start()) + 1}"
        if name in (*_SIZES, *_WEIGHTS, "FIRST THRU NODE", "TOTAL OD FLOW"):
            tags[name] = _number(tag[2].strip(" \t;"), where, f"<{name}>")
            if name in _SIZES:
                check_size(_SIZES[name], tags[name], where)
            if name != "FIRST THRU NODE" and not -1 <= tags[name] < np.inf:
                raise InputError(f"{where}: <{name}> cannot be {tags[name]}")
        elif could_matter(name, [tag[2].strip(" \t;")]) and "HEADER" not in name:
            notes += unread_link_note(path, [f"<{name}>"])
    return tags, text[end.end() :], text.count("\n", 0, end.end()) + 1


def _fields(line: str, width: int, where: str) -> list[float]:
    """A link's ten fields. Where some are missing, tabs tell which."""
    words = line.split()
    cells = [cell.strip() for cell in line.strip().split("\t")]
    if len(words) < len(_FIELDS) and "" in cells:
        words = cells
    if len(words) < max(7, min(width, 9)):
        raise InputError(
            f"{where}: expected {max(width, 7)} fields, starting with from, to, capacity, length, "
            f"free-flow time, B and power, but found {len(words)}"
        )
    words += [""] * (len(_FIELDS) - len(words))
    if not words[4] and _number(words[2], where, "capacity") == 0:
        words[4] = "inf"  # The link is closed, and its time was 0/0.
    needed = [_number(word, where, name) for word, name in zip(words[:7], _FIELDS, strict=False)]
    others = [float(word) if _PLAIN.fullmatch(word) else math.nan for word in (words[7], words[9])]
    return [*needed, _number(words[8] or "0", where, "toll"), *others]


def read_network(path: Path) -> Network:
    notes: list[str] = []
    tags, body, first = _split(path, notes)
    header = ""
    rows = []
    for number, line in enumerate(body.split("\n"), first):
        data, _, comment = line.partition("~")
        data = data.replace(";", " ")
        if data.strip():
            rows.append((number, data))
        elif not rows and "capacity" in comment.lower():
            header = comment.lower()
    counts = [len(data.split()) for _, data in rows]
    width = sorted(counts or [0])[len(counts) // 2]
    for (number, _), count in zip(rows, counts, strict=True):
        if count > max(width, len(_FIELDS)):
            raise InputError(
                f"{path}, line {number}: found {count} fields where other links have {width}"
            )
    table = np.array([_fields(data, width, f"{path}, line {n}") for n, data in rows]).reshape(
        -1, 10
    )
    lines = [number for number, _ in rows]
    if tags.get("NUMBER OF LINKS", -1) not in (-1, len(rows)):
        raise InputError(
            f"{path}, line {(lines or [first])[-1]}: the file ends after {len(rows)} links, but "
            f"<NUMBER OF LINKS> says {tags['NUMBER OF LINKS']:.0f}"
        )
    broken = ((table[:, :2] != np.round(table[:, :2])) | np.isinf(table[:, :2])).any(axis=1)
    if broken.any():
        raise InputError(f"{path}, line {lines[broken.argmax()]}: a node's number must be whole")
    columns: dict[str, Any] = dict(zip(_FIELDS[2:7], table[:, 2:7].T, strict=True))
    if not header or "toll" in header or "lane" not in header:
        columns["toll"] = table[:, 7]
    tail, head = (list(map(int, side)) for side in table[:, :2].T.tolist())
    nodes = sorted({*tail, *head, *range(1, int(tags.get("NUMBER OF ZONES", 0)) + 1)})
    name = re.sub(r"[_-]?net$", "", path.stem, flags=re.IGNORECASE) or path.stem
    conventions = Conventions(Dialect.TNTP, first_through=tags.get("FIRST THRU NODE"))
    provenance = Provenance(str(path), lines)
    network = make_network(name, (tail, head), columns, conventions, provenance, nodes=nodes)
    network.no_through = {node for node in nodes if node < tags.get("FIRST THRU NODE", -np.inf)}
    network.defaults = _settings(tags)
    network.provenance.notes = notes
    network.provenance.notes += unread_link_note(path, (["lanes"] if "lane" in header else []))
    network.data.declared = list(range(1, int(tags.get("NUMBER OF ZONES", 0)) + 1))
    if "toll" in columns:
        network.data.attributes = {"speed": table[:, 8].copy(), "type": table[:, 9].copy()}
    read = {"from", "to", *columns}
    network.provenance.columns[str(path)] = {
        f"field {i} ({name})": name if name in read else None for i, name in enumerate(_FIELDS, 1)
    }
    return network


def _settings(tags: dict[str, float]) -> dict[str, float]:
    return {name: tags[tag] for tag, name in _WEIGHTS.items() if tag in tags}


def read_demand(path: Path) -> Demand:
    notes: list[str] = []
    tags, body, first = _split(path, notes)
    body = re.sub(r"~.*", "", body) if "~" in body else body
    found = None
    if len(body) > _LARGE:
        from pyomo_splt.traffic.formats.tntp_scan import scan  # It loads numba.

        found = scan(body, first)
    origins, ends, trips, lines = found or _read_sections(body, path, first)
    if found and max(top := ends.max(initial=0), origins.max()) < len(body):
        used = np.bincount(ends[1], minlength=max(top, origins.max()) + 1)
        used[origins] = 1
        zones = np.flatnonzero(used)
        ends = (np.cumsum(used > 0, dtype=np.int32) - 1)[ends]
    else:
        zones = np.union1d(origins, ends[1])
        ends = np.searchsorted(zones, ends)
    demand = demands.validate(
        Demand(
            [as_id(z) for z in zones.tolist()],
            ends[0],
            ends[1],
            trips,
            DemandProvenance(str(path), lines),
        )
    )
    total = float(demand.trips.sum())
    stated = tags.get("TOTAL OD FLOW")
    if stated is not None and abs(total - stated) > 1e-3 * total + 0.5:
        demand.provenance.notes.append(
            f"{path} holds {total:g} trips, but its <TOTAL OD FLOW> says {stated:g}"
        )
    demand.defaults = _settings(tags)
    demand.provenance.notes += notes
    return demand


def _read_sections(body: str, path: Path, first: int) -> tuple[Any, Any, Any, Any]:
    """The zones of the "Origin" lines, and each entry's two zones, trips and line."""
    before, *sections = re.split("Origin|origin|ORIGIN", body)
    if before.strip():
        line = first + before.count("\n", 0, len(before) - len(before.lstrip()))
        raise InputError(f"{path}, line {line}: expected 'Origin' and a zone")
    line = first + before.count("\n")
    origins = []
    entries = [np.zeros((0, 2))]
    for section in sections:
        words = section.lstrip(" \t")
        zone = re.split(r"[\s;]", words, maxsplit=1)[0]
        rest = words[len(zone) :]
        origins.append(_number(zone, f"{path}, line {line}", "the origin"))
        entries.append(_entries(rest, path, line))
        line += section.count("\n")
    table = np.concatenate(entries)
    origin = np.repeat(origins, [len(part) for part in entries[1:]])
    text = np.frombuffer(body.encode("ascii", "replace"), np.uint8)
    newlines, colons = (np.flatnonzero(text == ord(mark)) for mark in "\n:")
    return (
        np.array(origins),
        np.array([origin, table[:, 0]]),
        table[:, 1],
        first + np.searchsorted(newlines, colons),
    )


def _entries(text: str, path: Path, line: int) -> Any:
    """Rows of (destination, trips). A fault is looked for line by line only once there is one."""
    try:
        if _ENTRIES.fullmatch(text) and "_" not in text:
            return np.array(text.replace(":", " ").replace(";", " ").split(), dtype=float).reshape(
                -1, 2
            )
    except ValueError:
        pass
    for number, row in enumerate(text.split("\n"), line):
        where = f"{path}, line {number}"
        for word in row.replace(":", " ").replace(";", " ").split():
            _number(word, where, "an entry")
        if not _ENTRIES.fullmatch(row):
            raise InputError(f"{where}: expected entries like 'destination : trips;'")
    raise InputError(f"{path}, line {line}: this origin's entries cannot be read")


def write_flows(path: PathLike, rows: Iterable[tuple[Any, Any, float, float]]) -> None:
    lines = ["\t".join("_".join(str(cell).split()) for cell in row) + "\n" for row in rows]
    write_text(path, "From\tTo\tVolume\tCost\n" + "".join(lines))
