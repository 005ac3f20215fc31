"""Turns: GMNS's movement.csv, a table of our own, or a mapping."""

import math
import re
from collections.abc import Mapping
from typing import Any

from pyomo_splt.core import values
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.ids import as_id, listed
from pyomo_splt.traffic.data.names import letters_and_digits
from pyomo_splt.traffic.data.network import LinkIndex, Network
from pyomo_splt.traffic.data.network_data import Movement
from pyomo_splt.traffic.data.uses import is_open
from pyomo_splt.traffic.formats import columns, sources
from pyomo_splt.traffic.formats.parsed import Parsed
from pyomo_splt.traffic.formats.table import Table, simplify

_NAMES = {
    "from_link": ("fromlink", "fromlinkid", "iblinkid"),
    "to_link": ("tolink", "tolinkid", "oblinkid"),
    "from": ("from", "fromnode", "fromnodeid"),
    "via": ("via", "vianode", "vianodeid", "node", "nodeid", "at", "atnode"),
    "to": ("to", "tonode", "tonodeid"),
    "penalty": ("penalty",),
    "banned": ("banned", "ban", "prohibited"),
    "class": ("class", "trafficclass"),
    "allowed_uses": ("alloweduses", "alloweduse"),
    "type": ("type",),
}
_LANES = ("startiblane", "endiblane", "startoblane", "endoblane", "iblane", "oblane")
_BANS = ("ban", "banned", "prohibited")
_BY_LETTERS = _NAMES | columns.NODE_LETTERS  # Cube's table, in which -1 is a ban.
_KINDS = re.compile("|left|right|thru|through|straight|uturn|merge|diverge|other.*|[lrtu]")
_TAPLITE_BAN = 10  # It reads a penalty of this many seconds, or more, as a ban.


class _Junctions:
    def __init__(self, network: Network, notes: list[str]) -> None:
        self.network = network
        self.index = LinkIndex(network, notes)
        self.tail = network.tail.tolist()
        self.head = network.head.tolist()

    def find(self, first: Any, second: Any, via: Any, where: str) -> list[tuple[int, int]]:
        """The turns from one link to the other, at the node `via` unless that is blank."""
        before = self.index.find(first, where)
        after = self.index.find(second, where)
        nodes = self.network.nodes
        found = [
            (i, j)
            for i in before
            for j in after
            if self.head[i] == self.tail[j] and via in ("", nodes[self.head[i]])
        ]
        if not found:
            at = f" at node {via}" if via != "" else ""
            raise InputError(f"{where}: link {first} does not lead into link {second}{at}")
        if len({self.head[i] for i, _ in found}) > 1:
            raise InputError(f"{where}: links {first} and {second} meet twice, so name the node")
        return found


def _checked(penalty: Any, where: str) -> float:
    if isinstance(penalty, str) and penalty.lower() in _BANS:
        return math.inf
    if not values.is_number(penalty):
        raise InputError(f"{where}: the penalty must be a number or 'ban', not {penalty!r}")
    if not penalty >= 0:
        raise InputError(f"{where}: the penalty is {penalty}; it must be ≥ 0, or 'ban'")
    return float(penalty)


def read(source: Any, network: Network, notes: list[str]) -> list[Movement]:
    if isinstance(source, Parsed):
        return source.give(notes)  # type: ignore[no-any-return]
    if isinstance(source, Mapping):
        return _from_mapping(source, network, notes)
    if not sources.is_table(source):
        raise values.refusal(source, "turns", "a file, a frame, a mapping or False")
    return read_table(source, network, network.provenance.encoding, notes)


def _from_mapping(turns: Mapping[Any, Any], network: Network, notes: list[str]) -> list[Movement]:
    junctions = _Junctions(network, notes)
    rows = []
    for key, value in turns.items():
        where = f"the turn {key!r}"
        if not isinstance(key, tuple) or len(key) not in (2, 3):
            raise InputError(f"{where} must be two links, or three nodes")
        links = (*key, "") if len(key) == 2 else (key[:2], key[1:], as_id(key[1]))
        by_class = value if isinstance(value, Mapping) else {"": value}
        rows += [
            Movement(*pair, _checked(penalty, where), where, name)
            for pair in junctions.find(links[0], links[1], links[2], where)
            for name, penalty in by_class.items()
        ]
    return rows


def _load(source: object, encoding: str | None, mapping: dict[str, Any]) -> Table:
    by_nodes = "from", "via", "to"
    forms = (_NAMES, ("from_link", "to_link")), (_NAMES, by_nodes), (_BY_LETTERS, by_nodes)
    table = sources.open_table(source, "turns", encoding, mapping, *forms)
    table.blank_out("nan")
    return table


def _penalties(table: Table, gmns: bool, notes: list[str]) -> list[float]:
    """Once the turns themselves have been read."""
    if not (gmns or table.has("penalty") or table.has("banned")):
        if len(table.used) < len(table.header):
            raise InputError(
                f"{table.path}, line {table.header_line}: no column is named penalty; give --column turns.penalty=NAME"
            )
        notes.append(f"{table.path} has no penalties, so each turn in it is banned")
        return [math.inf] * len(table.rows)
    found = []
    kinds = list(map(letters_and_digits, table.texts("type")))
    bans = {*_BANS, *(["-1"] if table.names["via"] == ["b"] else [])}
    for row, (text, banned) in enumerate(
        zip(table.texts("penalty"), table.flags("banned"), strict=True)
    ):
        banned |= str(as_id(text.lower())) in bans or kinds[row] in _BANS
        if not (gmns or text or banned or table.has("banned")):
            raise InputError(f"{table.where(row)}: penalty is blank; give a time, or 'ban'")
        number = math.inf if banned else table.number(text or "0", row, "penalty")
        found.append(_checked(number, table.where(row)) / (60 if gmns else 1))
    if strange := sorted(kind for kind in set(kinds) - set(_BANS) if not _KINDS.fullmatch(kind)):
        notes.append(f"{table.path}: these types of turn have no effect: {listed(strange)}")
    return found


def _conflicts(rows: list[Movement]) -> list[str]:
    """A note on turns that one row bans and another allows."""
    bans = {(*row[:2], row.traffic_class): row for row in rows if row.penalty == math.inf}
    twice = [
        row for row in rows if row.penalty < math.inf and (*row[:2], row.traffic_class) in bans
    ]
    return [
        f"{row.where}: this row allows a turn that another bans, as {len(twice):,} rows do. Rows for one "
        "turn are taken for its lanes, so the turn stays open"
        for row in twice[:1]
    ]


def read_table(
    source: object, network: Network, encoding: str | None, notes: list[str], asked: bool = True
) -> list[Movement]:
    """Unless the file was `asked` for, a row that fits no turn and restricts nothing gets only a note."""
    mapping = network.provenance.mappings.get("turns", {}) if asked else {}
    table = _load(source, encoding, mapping)
    path = table.path
    junctions = _Junctions(network, notes)
    header = list(map(simplify, table.header))
    gmns = "iblinkid" in header
    via = table.ids("via", True)
    links: Any = (
        zip(table.ids("from_link"), table.ids("to_link"), strict=True)
        if table.has("from_link") and table.has("to_link")
        else (
            ((u, v), (v, w))
            for u, v, w in zip(table.ids("from"), via, table.ids("to"), strict=True)
        )
    )
    names = table.ids("class", True)
    cells = _penalties(table, gmns, notes), names, table.texts("allowed_uses")
    rows = []
    stray = []
    for row, ((first, second), penalty, name, uses, kind) in enumerate(
        zip(links, *cells, table.texts("type"), strict=True)
    ):
        where = table.where(row)
        uses = "" if is_open(uses) else uses
        try:
            pairs = junctions.find(first, second, via[row], where)
        except InputError:
            if asked or penalty:
                raise
            stray.append(table.lines[row])
            continue
        u_turn = simplify(kind) == "uturn"
        rows += [Movement(*pair, penalty, where, str(name), uses, u_turn) for pair in pairs]
    table.used |= {i: "a lane" for i, name in enumerate(header) if name in _LANES}
    network.provenance.columns = network.provenance.columns | {str(path): table.meanings()}
    columns.check_effective(table, mapping)
    notes += columns.unread_columns(table) + _conflicts(rows)
    if stray:
        notes.append(f"{path}: the network has no such turns as on lines {listed(stray)}")
    if not table.rows:
        notes.append(f"{path} lists no turns")
    if gmns:
        notes.append(
            f"{path}: penalties are taken as seconds, and link times as minutes; a turn that it "
            "omits is allowed, unless --listed-turns-only is given"
        )
        if not table.has("type") and any(_TAPLITE_BAN <= 60 * p < math.inf for p in cells[0]):
            notes.append(
                f"{path}: TAPLite would read a penalty of {_TAPLITE_BAN} or more as a ban; write 'ban' for that"
            )
    return rows
