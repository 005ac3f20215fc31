"""Demand and classes as tables."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.traffic.data import demand as demands
from pyomo_splt.traffic.data import demand_models
from pyomo_splt.traffic.data.demand import Demand
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.data.route_choice import Logit
from pyomo_splt.traffic.formats import columns, sources
from pyomo_splt.traffic.formats.table import Names, Table, keys_of, simplify
from pyomo_splt.traffic.formats.text import read_text

PAIR_NAMES = {
    "origin": (
        "origin",
        "ozoneid",
        "o",
        "from",
        "fromzone",
        "orig",
        "origtaz",
        "otaz",
        "originzone",
    ),
    "destination": (
        "destination",
        "dzoneid",
        "d",
        "to",
        "tozone",
        "dest",
        "desttaz",
        "dtaz",
        "destinationzone",
    ),
    "trips": ("trips", "volume", "demand", "flow", "value"),
}
_CLASS_NUMBERS = ("pce", "toll_weight", "distance_weight", "max_speed")
_CLASS_NAMES = {
    **{
        name: (simplify(name),)
        for name in (*_CLASS_NUMBERS, "matrix", "closed", "demand_model", "theta", "toll_column")
    },
    # The rest take in TAPLite's mode_type.csv.
    "name": ("modetype", "name"),
    "demand": ("demand", "demandfile"),
    "use": ("use", "modetype"),
    "value of time": ("vot",),
    "operating cost": ("operatingcost",),
}


class Choices(NamedTuple):
    """What the user said about a demand's file."""

    matrix: str | None = None
    origin_column: str | None = None
    destination_column: str | None = None
    blank_as_zero: bool = False

    @property
    def names(self) -> Names:
        chosen = self.origin_column, self.destination_column, self.matrix
        return {
            key: (simplify(column),) if column else PAIR_NAMES[key]
            for key, column in zip(PAIR_NAMES, chosen, strict=True)
        }


def read_classes(
    source: object, encoding: str | None, mapping: dict[str, Any]
) -> tuple[list[dict[str, Any]], list[str]]:
    """For each row: TrafficClass's fields, with `demand` a path, and `matrix`. Then any notes."""
    table = sources.open_table(
        source, "classes", encoding, mapping, (_CLASS_NAMES, ("name", "demand"))
    )
    path = table.path
    if "modetype" not in map(simplify, table.header):
        table.refuse_misspelt()
    numbers = {name: table.numbers(name) for name in _CLASS_NUMBERS}
    hourly = table.numbers("value of time")
    if (hourly <= 0).any():
        raise InputError(f"{table.where(int((hourly <= 0).argmax()))}: vot must be above 0")
    for name, money in (("toll_weight", 1.0), ("distance_weight", table.numbers("operating cost"))):
        numbers[name] = np.where(np.isnan(numbers[name]), 60 * money / hourly, numbers[name])
    if not table.rows:
        raise InputError(f"{path}: there are no classes")
    for name, values in numbers.items():
        may_be_zero = name not in ("pce", "max_speed")
        bad = np.isinf(values) | (values < 0 if may_be_zero else values <= 0)
        if bad.any():
            raise InputError(
                f"{table.where(int(bad.argmax()))}: {name} is {values[bad.argmax()]:g}; "
                f"it must be a finite number {'≥ 0' if may_be_zero else 'above 0'}"
            )
    texts = {
        name: table.texts(name) for name in ("demand", "matrix", "closed", "use", "toll_column")
    }
    models = table.texts("demand_model")
    thetas = table.numbers("theta")
    classes = [
        {
            "name": str(name),
            "demand": path.parent / texts["demand"][row],
            "matrix": texts["matrix"][row] or None,
            **_choices(table, row, models[row], float(thetas[row])),
            "toll_column": texts["toll_column"][row] or None,
            "closed": texts["closed"][row].split(),
            "use": texts["use"][row] or demands.DEFAULT_USE,
            **{
                key: float(values[row])
                for key, values in numbers.items()
                if not np.isnan(values[row])
            },
        }
        for row, (name, _) in enumerate(zip(table.ids("name"), table.ids("demand"), strict=True))
    ]
    return classes, columns.unread_columns(table)


def _choices(table: Table, row: int, model: str, theta: float) -> dict[str, Any]:
    try:
        return {
            "demand_model": demand_models.parse(model, table.path.parent) if model else None,
            "route_choice": None if np.isnan(theta) else Logit(theta),
        }
    except OptionError as error:
        raise InputError(f"{table.where(row)}: {error}") from None


def read_demand(path: Path, choices: Choices, encoding: str | None) -> Demand:
    """Long form, with a header that names the columns; or square, with origins down the side."""
    text = read_text(path, encoding)
    chosen = (choices.origin_column, choices.destination_column)
    names = choices.names

    def names_an_end(cells: list[str]) -> bool:
        simple = keys_of(cells)
        return all(simple & set(names[end]) for end in ("origin", "destination"))

    table = Table.find(path, text, names_an_end)
    if table is not None:
        table.names = names
        if table.has("trips"):
            return read_long(table, choices)
    if table is None and any(chosen):
        wanted = " and ".join(
            column or key for key, column in zip(PAIR_NAMES, chosen, strict=False)
        )
        raise InputError(f"{path}, line 1: found no header with the columns {wanted}")
    demand = _read_square(path, text, table, names["trips"][0], choices.blank_as_zero)
    if choices.matrix:
        demand.provenance.notes.append(
            f"{path} is one square matrix, so the name {choices.matrix!r} is not used"
        )
    return demand


def read_long(table: Table, choices: Choices) -> Demand:
    ends = table.ids("origin"), table.ids("destination")
    if choices.blank_as_zero:
        table.blank_out("nan")
    trips = table.numbers("trips")
    blank = np.isnan(trips)
    if blank.any() and not choices.blank_as_zero:
        raise InputError(
            f"{table.where(int(blank.argmax()))}: trips is blank{demands.BLANK_ADVICE}"
        )
    demand = demands.from_pairs(*ends, np.where(blank, 0.0, trips), str(table.path), table.lines)
    demand.provenance.columns = table.meanings()
    demand.provenance.notes += [] if choices.matrix else columns.unread_columns(table)
    if blank.any():
        demand.provenance.notes.append(
            f"{table.path}: {blank.sum():,} blank cells were taken as zero"
        )
    return demand


def _read_square(
    path: Path, text: str, long: Table | None, trips: str, blank_as_zero: bool
) -> Demand:
    def is_header(cells: list[str]) -> bool:
        return len(cells) > 2 and all(cells[1:3])

    table = Table.find(path, text, is_header)
    table = table or Table.find(path, text, lambda cells: len(cells) == 2 and bool(cells[1]))
    # The corner of a square matrix is no zone's number.
    if table and table.rows and not isinstance(table.identify(table.header[0]), int):
        origins = [table.identify(cells[0]) for cells in table.rows]
        destinations = [table.identify(cell) for cell in table.header[1:]]
        known = set(destinations)
        stray = [i for i, zone in enumerate(origins) if zone not in known]
        if not stray:
            return _as_square(table, origins, destinations, blank_as_zero)
        if long is None and len(stray) < len(origins):
            zone = origins[stray[0]]
            raise InputError(f"{table.where(stray[0])}: zone {zone!r} has a row but no column")
    if long is not None:
        raise InputError(
            f"{path}, line {long.header_line}: no column is named {trips}; name one with --matrix"
        )
    raise InputError(
        f"{path}, line {table.header_line if table else 1}: expected a header with origin, destination "
        "and trips, or a square matrix with the same zones along its top and down its side, and no totals; "
        "--origin-column, --destination-column and --matrix name other columns"
    )


def _as_square(
    table: Table, origins: list[Id], destinations: list[Id], blank_as_zero: bool
) -> Demand:
    def row(i: int) -> Floats:
        cells = np.array([table.number(cell, i, "the demand") for cell in table.rows[i][1:]])
        return np.where(np.isnan(cells) & blank_as_zero, 0.0, cells)

    if len(set(origins)) == len(origins) != len(destinations):
        missing = next((zone for zone in destinations if zone not in origins), destinations[-1])
        raise InputError(
            f"{table.where(-1)}: the matrix has no row, or two columns, for zone {missing}"
        )
    if blank_as_zero:
        table.blank_out("nan")
    return demands.from_rows(origins, destinations, row, str(table.path), table.lines)
