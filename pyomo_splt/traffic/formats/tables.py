"""Links, demand, classes and changes as CSV tables."""

from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_splt.core.errors import InputError
from pyomo_splt.core.options import suggestion
from pyomo_splt.traffic import demand as demands
from pyomo_splt.traffic.demand import Demand
from pyomo_splt.traffic.formats.table import Table, simplify
from pyomo_splt.traffic.formats.text import read_text
from pyomo_splt.traffic.network import (
    COLUMNS,
    LinkIndex,
    Network,
    fill_defaults,
    make_network,
    validate,
)

LINK_NAMES = {
    "from": ("from", "fromnodeid", "fromnode", "initnode", "anode", "tail", "source"),
    "to": ("to", "tonodeid", "tonode", "termnode", "bnode", "head", "target"),
    "link_id": ("linkid", "id"),
    "free_flow_time": ("freeflowtime", "fftt", "fft", "time", "traveltime"),
    "capacity": ("capacity", "cap"),
    "alpha": ("alpha", "b"),
    "beta": ("beta", "power"),
    "length": ("length", "distance"),
    "toll": ("toll",),
    "preload": ("preload",),
    "max_flow": ("maxflow", "hardcapacity"),
    "delay": ("delay", "vdf"),
}
_PAIR_NAMES = {
    "origin": ("origin", "ozoneid", "o", "from", "fromzone", "orig"),
    "destination": ("destination", "dzoneid", "d", "to", "tozone", "dest"),
    "trips": ("trips", "volume", "demand", "flow", "value"),
}
_CLASS_NAMES = {
    name: (simplify(name),)
    for name in (
        "name",
        "demand",
        "matrix",
        "pce",
        "toll_weight",
        "distance_weight",
        "closed",
        "use",
    )
}


def read_network(path: Path, encoding: str | None) -> Network:
    required = ("from", "to", "free_flow_time", "capacity")
    table = Table.named(path, read_text(path, encoding), LINK_NAMES, required)
    columns: dict[str, Any] = {name: table.numbers(name, name not in required) for name in COLUMNS}
    columns["delay"] = table.texts("delay")
    if table.has("link_id"):
        columns["link_id"] = table.ids("link_id")
    return make_network(
        path.stem, (table.ids("from"), table.ids("to")), columns, str(path), table.lines
    )


def apply_changes(network: Network, path: Path, encoding: str | None) -> None:
    """Overwrite links' values with the cells of a table that are not blank."""
    text = read_text(path, encoding)
    try:
        table = Table.named(path, text, LINK_NAMES, ("link_id",))
        links: list[Any] = table.ids("link_id")
    except InputError:
        table = Table.named(path, text, LINK_NAMES, ("from", "to"))
        links = list(zip(table.ids("from"), table.ids("to"), strict=True))
    _refuse_misspelt(table)
    index, where = LinkIndex(network), {}
    values, delays = {name: table.numbers(name) for name in COLUMNS}, table.texts("delay")
    for row, link in enumerate(links):
        at = index.find(link, table.where(row))
        where.update(dict.fromkeys(at, f"{table.where(row)}: the link"))
        if delays[row]:  # Another function gives other meanings to alpha and beta.
            other = [i for i in at if network.delay[i] != delays[row].lower()]
            network.delay[at], network.alpha[other], network.beta[other] = (
                delays[row].lower(),
                np.nan,
                np.nan,
            )
        for name, column in values.items():
            if not np.isnan(column[row]):
                getattr(network, name)[at] = column[row]
    fill_defaults(network)
    validate(network, where)


def _refuse_misspelt(table: Table) -> None:
    """Other columns are the user's own, but one that nearly has a known name would go unused."""
    known = {name for names in table.names.values() for name in names}
    for name in table.header:
        close = get_close_matches(simplify(name), known, 1, 0.85)
        if close and simplify(name) not in known:
            where = f"{table.path}, line {table.header_line}"
            raise InputError(f"{where}: unknown column {name!r}{suggestion(name, table.names)}")


def read_classes(path: Path, encoding: str | None) -> list[dict[str, Any]]:
    """For each row: TrafficClass's fields, with `demand` a path, and `matrix`."""
    table = Table.named(path, read_text(path, encoding), _CLASS_NAMES, ("name", "demand"))
    _refuse_misspelt(table)
    numbers = {name: table.numbers(name) for name in ("pce", "toll_weight", "distance_weight")}
    return [
        {
            "name": str(name),
            "demand": path.parent / table.texts("demand")[row],
            "matrix": table.texts("matrix")[row] or None,
            "closed": table.texts("closed")[row].split(),
            "use": table.texts("use")[row] or "auto",
            **{
                key: float(column[row])
                for key, column in numbers.items()
                if not np.isnan(column[row])
            },
        }
        for row, (name, _) in enumerate(zip(table.ids("name"), table.ids("demand"), strict=True))
    ]


def read_demand(path: Path, matrix: str | None, encoding: str | None) -> Demand:
    """Long form, with a header that names the columns; or square, with origins down the side."""
    text = read_text(path, encoding)
    names = _PAIR_NAMES | ({"trips": (simplify(matrix),)} if matrix else {})

    def names_an_end(cells: list[str]) -> bool:
        simple = set(map(simplify, cells))
        return all(simple & set(names[end]) for end in ("origin", "destination"))

    table = Table.find(path, text, names_an_end)
    if table is not None:
        table.names = names
        if table.has("trips"):
            ends = table.ids("origin"), table.ids("destination")
            return demands.from_pairs(*ends, table.numbers("trips", False), str(path), table.lines)
    return _read_square(path, text, table, names["trips"][0])


def _read_square(path: Path, text: str, long: Table | None, trips: str) -> Demand:
    def is_header(cells: list[str]) -> bool:
        return len(cells) > 2 and all(cells[1:3])

    table = Table.find(path, text, is_header) or Table.find(
        path, text, lambda c: len(c) == 2 and bool(c[1])
    )
    if table is not None:
        origins = [table.identify(cells[0]) for cells in table.rows]
        destinations = [table.identify(cell) for cell in table.header[1:]]
        if (
            origins
            and set(origins) <= set(destinations)
            and not isinstance(table.identify(table.header[0]), int)
        ):

            def row(i: int) -> Any:
                return np.array([table.number(cell, i, "the demand") for cell in table.rows[i][1:]])

            if len(set(origins)) == len(destinations) or len(set(origins)) < len(origins):
                return demands.from_rows(origins, destinations, row, str(path), table.lines)
            missing = next((zone for zone in destinations if zone not in origins), destinations[-1])
            raise InputError(
                f"{table.where(-1)}: the matrix has no row, or two columns, for zone {missing}"
            )
        stray = [i for i, zone in enumerate(origins) if zone not in destinations]
        if (
            long is None
            and 0 < len(stray) < len(origins)
            and not isinstance(table.identify(table.header[0]), int)
        ):
            raise InputError(
                f"{table.where(stray[0])}: zone {origins[stray[0]]!r} has a row but no column"
            )
    if long is not None:
        raise InputError(
            f"{path}, line {long.header_line}: no column is named {trips}; name one with --matrix"
        )
    raise InputError(
        f"{path}, line {table.header_line if table else 1}: expected a header with origin, destination "
        "and trips, or a square matrix with the same zones along its top and down its side, and no totals"
    )
