"""The names that link columns go by, and which unread columns deserve a note."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.core.options import suggestion
from pyomo_splt.traffic.data.names import LINK_NAMES
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.formats.table import Names, Table, keys_of, simplify

# What a time, a capacity and the uses may follow from.
ROAD_NAMES = {
    "free_speed": ("freespeed", "freeflowspeed", "ffspeed", "speed"),
    "lanes": ("lanes", "numlanes", "nlanes"),
    "lane_capacity": ("lanecapacity", "capacityperlane", "capperlane", "caplane"),
    "allowed_uses": ("alloweduses", "alloweduse", "opento"),
}
NODE_LETTERS = {"from": ("a",), "via": ("b",), "to": ("c",)}  # Cube's. A link runs from A to B.
# The columns that DTALite, TAPLite and Path4GMNS call VDF_..., with or without period 1's number.
VDF = {
    "free_flow_time": "fftt",
    "capacity": "cap",
    "alpha": "alpha",
    "beta": "beta",
    "toll": "toll",
    "preload": "preload",
}
GMNS_NAMES = {
    **LINK_NAMES,
    **{f"VDF_{short}": (f"vdf{short}1", f"vdf{short}") for short in (*VDF.values(), "type")},
    "allowed_uses": ("alloweduses", "alloweduse"),
    **{
        name: (simplify(name),)
        for name in (
            *("lanes", "free_speed", "directed", "dir_flag"),
            *("vdf_length_mi", "vdf_free_speed_mph", "conic_a", "conic_b"),
        )
    },
}
# The columns that we add.
RESULTS = re.compile("flow|cost|time$|volumecapacity|shadowprice|capacityvalue")
_DESCRIPTIVE = re.compile(
    r"^(ref|obs|cuberef|osm|parent|geom|wkt|shape|note|comment|remark|descr|jurisd|district|count)"
    r"|name|facilit|(id|no|order|index|coord)$"
    r"|^(unnamed\d*|(link|road|area)?(type|class)|grade|rowwidth|parking|key|[xyz]|lat|lon)$"
)
_TELLING = re.compile(
    "vdf|toll|lane|speed|cap|load|use|turn|penalt|cost|dir|oneway|twoway|closed|open|active|alpha"
    "|beta|time|pce|mode|period|access|allow|ban|restrict"
)
_NEUTRAL = re.compile("plf|phf|peakloadfactor")  # Factors, which change nothing at 1.
_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?", re.IGNORECASE)


def without_stray_b(names: Names, header: Iterable[Any], sure: bool = True) -> Names:
    """`b` is TNTP's name for alpha, but beside `a` it is a node or a coefficient.

    Where a format is not `sure` of it, `b` counts only beside TNTP's `power`.
    """
    present = set(map(simplify, header))
    stray = "a" in present or not (sure or "power" in present)
    return {**names, "alpha": ("alpha",)} if stray and len(names["alpha"]) > 1 else names


def doubtful_names(table: Table) -> list[str]:
    """Notes on short names that were taken for something that they need not mean."""
    taken = {simplify(name): meaning for name, meaning in table.meanings().items()}
    has_power = taken.get("beta") is not None or "power" in taken
    doubtful = ["b"] if taken.get("b") == "alpha" and not has_power else []
    doubtful += ["time", "traveltime"] if "freespeed" in taken else []
    return [
        f"{table.path}: the column {n} was read as {taken[n]}" for n in doubtful if taken.get(n)
    ]


def could_matter(name: Any, values: Iterable[Any]) -> bool:
    """Whether an unread column might have been meant to change the answer."""
    simple = simplify(name)
    cells = {str(value) for value in values if value is not None}
    idle = r"|nan|none|false|0+([.,]0*)?" + (r"|1([.,]0*)?" if _NEUTRAL.search(simple) else "")
    cells = {cell for cell in cells if not re.fullmatch(idle, cell, re.IGNORECASE)} or (
        cells - {""} if simple in ("directed", "oneway", "dirflag", "open", "active") else set()
    )
    if not cells or (_DESCRIPTIVE.search(simple) and not simple.startswith("vdf")):
        return False
    return bool(_TELLING.search(simple)) or all(map(_NUMBER.fullmatch, cells))


def unread_note(source: Any, names: Sequence[Any]) -> list[str]:
    if not names:
        return []
    return [f"{source}: not read, though it could change the answer: {', '.join(map(str, names))}"]


def unread_link_note(source: Any, names: Sequence[Any]) -> list[str]:
    whole = "; capacity is taken for the whole link" if "lanes" in map(simplify, names) else ""
    return [note + whole for note in unread_note(source, names)]


def idle_changes_note(source: Any, names: Sequence[Any]) -> list[str]:
    return [f"{source}: these columns change nothing: {', '.join(names)}"] if names else []


def doubtful_columns(table: Table) -> list[str]:
    """Those left unread that could matter, once the table has been read."""
    unread = [(i, name) for i, name in enumerate(table.header) if i not in table.used]
    return [name for i, name in unread if could_matter(name, {row[i] for row in table.rows})]


def unread_columns(table: Table) -> list[str]:
    return unread_note(table.path, doubtful_columns(table))


def keep_unread(network: Network, table: Table, rows: Sequence[int]) -> None:
    """Keep a link table's other columns, for formulas and for totals, and note those that could matter."""
    extra = network.data
    extra.attributes = {name: values[rows] for name, values in table.unread_numbers().items()}
    extra.labels = {
        name: [table.rows[row][i] for row in rows]
        for i, name in enumerate(table.header)
        if table.used.get(i, "lanes") in ROAD_NAMES
    }
    for name in {"lanes", "free_speed"}.intersection(table.used.values()):
        extra.attributes[name] = table.numbers(name)[rows]
    network.provenance.unread = str(table.path), doubtful_columns(table)
    network.provenance.notes += doubtful_names(table) + unread_link_note(*network.provenance.unread)


def renamed(names: Names, mapping: Mapping[str, Any], what: str = "a link") -> Names:
    """The names, with the user's mapping {our name: the file's} in force. A blank sets a column aside."""
    for name in mapping.keys() - names.keys():
        raise OptionError(f"columns: {what} has no {name!r}{suggestion(name, names)}")
    spellings = {
        name: ((simplify(theirs), str(theirs)) if theirs else ())
        for name, theirs in mapping.items()
    }
    taken = {alias for aliases in spellings.values() for alias in aliases}
    return {
        name: [n for n in aliases if n not in taken] for name, aliases in names.items()
    } | spellings


def check_mapped(table: Table, mapping: Mapping[str, Any]) -> None:
    for name, theirs in mapping.items():
        if theirs and not table.has(name):
            close = suggestion(theirs, map(str.lower, table.header))
            raise InputError(f"{table.path}: there is no column {theirs!r}{close}")


def set_names(table: Table, names: Names, mapping: Mapping[str, Any], what: str = "a link") -> None:
    """Give the table these names, with the user's mapping in force."""
    table.names = renamed(names, mapping, what)
    check_mapped(table, mapping)


def check_effective(
    table: Table, mapping: Mapping[str, Any], overruled: Iterable[str] = ()
) -> None:
    """Once the table has been read."""
    for name, theirs in mapping.items():
        if theirs and (table.place(name) not in table.used or name in overruled):
            raise InputError(
                f"{table.path}: the column {theirs} is mapped to {name}, but has no effect; another "
                "column comes before it, or one that it needs is missing. --column NAME= sets one aside"
            )


Form = tuple[Names, Sequence[str]]  # A table's names for its columns, and those that it must have.


def first_table(path: Path, text: str, forms: Sequence[Form]) -> Table | None:
    """Return the table under the first row that is a header in any of these forms.

    Trying one form after another could take a later row for the header, such as that of a link
    between the nodes a and b.
    """

    def fitting(cells: list[str]) -> list[Names]:
        present = keys_of(cells)
        return [
            names
            for names, required in forms
            if all(present.intersection(names[column]) for column in required)
        ]

    table = Table.find(path, text, lambda cells: bool(fitting(cells)))
    if table is not None:
        table.names = fitting(table.header)[0]
    return table


def load(
    path: Path,
    text: str,
    mapping: Mapping[str, Any],
    what: str,
    *forms: Form,
) -> Table:
    """The table in the first of these forms that fits: its names, and the columns that it must have."""
    mapped = [(renamed(names, mapping, what), required) for names, required in forms]
    # A row of titles is soon taken for a header of one column, so such forms are tried last.
    strict = [form for form in mapped if len(form[1]) > 1]
    for tried in (strict, mapped):
        if table := first_table(path, text, tried):
            check_mapped(table, mapping)
            return table
    if mapping and (table := Table.find(path, text, lambda cells: len(cells) > 1)):
        set_names(table, forms[0][0], mapping, what)  # It raises if the mapping is at fault.
    wanted = ", or ".join(dict.fromkeys(", ".join(required) for _, required in forms))
    prefix = "" if what == "a link" else f"{what}."
    raise InputError(
        f"{path}, line 1: found no header with the columns {wanted}; "
        f"--column {prefix}{forms[0][1][0]}=NAME names one of them"
    )
