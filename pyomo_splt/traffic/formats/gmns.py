"""The General Modeling Network Specification: a folder with node.csv, link.csv and config.csv."""

from pathlib import Path
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.formats.coordinates import NODE_NAMES, from_table
from pyomo_splt.traffic.formats.table import Table, simplify
from pyomo_splt.traffic.formats.tables import LINK_NAMES
from pyomo_splt.traffic.formats.text import read_text
from pyomo_splt.traffic.ids import Id
from pyomo_splt.traffic.network import COLUMNS, Network, make_network

_VDF = {
    "free_flow_time": "fftt",
    "capacity": "cap",
    "alpha": "alpha",
    "beta": "beta",
    "toll": "toll",
}
_NAMES = {
    **LINK_NAMES,
    **{f"VDF_{short}": (f"vdf{short}1", f"vdf{short}") for short in _VDF.values()},
    **{
        name: (simplify(name),)
        for name in ("lanes", "free_speed", "directed", "dir_flag", "allowed_uses")
    },
}
_METRES = {"mile": 1609.344, "mi": 1609.344, "kilometer": 1e3, "kilometre": 1e3, "km": 1e3, "meter": 1.0,
           "metre": 1.0, "m": 1.0, "foot": 0.3048, "feet": 0.3048, "ft": 0.3048}  # fmt: skip
_METRES_AN_HOUR = {
    "mph": 1609.344,
    "kph": 1e3,
    "kmh": 1e3,
    "kmph": 1e3,
    "ms": 3600.0,
    "mps": 3600.0,
}
_TRUTH = {
    "": True,
    "true": True,
    "1": True,
    "yes": True,
    "t": True,
    "false": False,
    "0": False,
    "no": False,
    "f": False,
}


def member(folder: Path, name: str) -> Path:
    """The folder's file of that name, in any case."""
    return next(
        (path for path in sorted(folder.iterdir()) if path.name.lower() == name), folder / name
    )


def read_network(folder: Path, encoding: str | None) -> Network:
    def load(name: str, names: Any, required: tuple[str, ...]) -> Table:
        return Table.named(
            member(folder, name), read_text(member(folder, name), encoding), names, required
        )

    node_table, links = (
        load("node.csv", NODE_NAMES, ("node_id",)),
        load("link.csv", _NAMES, ("from", "to")),
    )
    nodes, tail, head = node_table.ids("node_id"), links.ids("from"), links.ids("to")
    known: set[Id] = set()
    for row, node in enumerate(nodes):
        if node in known:
            raise InputError(f"{node_table.where(row)}: node {node} is listed twice")
        known.add(node)
    for row, ends in enumerate(zip(tail, head, strict=True)):
        for node in set(ends) - known:
            raise InputError(f"{links.where(row)}: node {node} is not in {node_table.path.name}")
    rows, backward = _directions(links)
    columns: dict[str, Any] = {
        name: values[rows] for name, values in _columns(links, folder, encoding).items()
    }
    texts = {"delay": links.texts("delay"), "uses": links.texts("allowed_uses")}
    ids = links.ids("link_id") if links.has("link_id") else range(1, len(tail) + 1)
    columns |= {
        name: [values[row] for row in rows] for name, values in (texts | {"link_id": ids}).items()
    }
    both = [
        (head[row], tail[row]) if back else (tail[row], head[row])
        for row, back in zip(rows, backward, strict=True)
    ]
    sides = [u for u, _ in both], [v for _, v in both]
    lines = [links.lines[row] for row in rows]
    network = make_network(folder.resolve().name, sides, columns, str(links.path), lines, nodes)
    network.uses = columns["uses"] if any(columns["uses"]) else None
    zones: dict[Id, list[Id]] = {}
    for node, zone, kind in zip(
        nodes, node_table.ids("zone_id", True), node_table.texts("node_type"), strict=True
    ):
        if zone != "":
            zones.setdefault(zone, []).append(node)
        if kind.lower() == "centroid":
            network.no_through.add(node)
    network.zones, network.coordinates = zones or None, from_table(node_table)
    return network


def _directions(links: Table) -> tuple[list[int], list[bool]]:
    """The row behind each directed link, and whether it runs against the row.

    `directed` decides where it is given. Otherwise DTALite's dir_flag does: 1, -1, or 0 for both.
    """
    rows: list[int] = []
    backward: list[bool] = []
    for row, (directed, flag) in enumerate(
        zip(links.ids("directed", True), links.numbers("dir_flag"), strict=True)
    ):
        one_way = _TRUTH.get(str(directed).lower())
        if one_way is None or not (flag in (1, 0, -1) or np.isnan(flag)):
            raise InputError(
                f"{links.where(row)}: directed must be true or false, and dir_flag 1, 0 or -1"
            )
        ways = (
            [False, True]
            if not one_way or (directed == "" and flag == 0)
            else [directed == "" and flag == -1]
        )
        rows += [row] * len(ways)
        backward += ways
    return rows, backward


def _columns(links: Table, folder: Path, encoding: str | None) -> dict[str, Floats]:
    values = {name: links.numbers(name) for name in COLUMNS}
    lanes = links.numbers("lanes")
    values["capacity"] = values["capacity"] * np.where(np.isnan(lanes), 1.0, lanes)
    with np.errstate(divide="ignore", invalid="ignore"):
        minutes = (
            60 * _hours_per_unit(folder, encoding) * values["length"] / links.numbers("free_speed")
        )
    minutes[values["length"] == 0] = 0.0
    given = values["free_flow_time"]
    values["free_flow_time"] = np.where(np.isnan(given), minutes, given)
    for name, short in _VDF.items():
        given = links.numbers(f"VDF_{short}")
        values[name] = np.where(np.isnan(given), values[name], given)
    for name, needs in (
        ("free_flow_time", "length and free_speed, or VDF_fftt1"),
        ("capacity", "capacity or VDF_cap1"),
    ):
        blank = np.isnan(values[name])
        if blank.any():
            raise InputError(f"{links.where(int(blank.argmax()))}: {name} is blank; give {needs}")
    return values


def _hours_per_unit(folder: Path, encoding: str | None) -> float:
    """The hours that one unit of length takes at one unit of speed. With no config, one."""
    path = member(folder, "config.csv")
    if not path.exists():
        return 1.0
    names = {"long_length": ("longlength",), "speed": ("speed",)}
    table = Table.find(
        path,
        read_text(path, encoding),
        lambda c: bool({"longlength", "speed"} & set(map(simplify, c))),
    )
    if table is None or not table.rows:
        return 1.0
    table.names, sizes = names, []
    for column, units in (("long_length", _METRES), ("speed", _METRES_AN_HOUR)):
        text = table.texts(column)[0]
        size = units.get(simplify(text)) or units.get(simplify(text).removesuffix("s"))
        if size is None:
            raise InputError(
                f"{table.where(0)}: {column} is {text!r}; use one of {', '.join(units)}"
            )
        sizes.append(size)
    return sizes[0] / sizes[1]
