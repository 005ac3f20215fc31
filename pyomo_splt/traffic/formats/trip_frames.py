"""Trips in a frame or a layer: a row for each pair, or a matrix with zones for its labels."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import InputError
from pyomo_splt.core.values import is_number
from pyomo_splt.traffic.data import demand as demands
from pyomo_splt.traffic.data.demand import Demand
from pyomo_splt.traffic.data.ids import Id, as_id, listed, stored_id
from pyomo_splt.traffic.formats import frames, gis, tables
from pyomo_splt.traffic.formats.table import Table, simplify

_SOURCE = "the demand"


def from_frame(frame: Any, choices: tables.Choices, zones: Sequence[Id] | None = None) -> Demand:
    if zones is not None:
        return _from_matrix(_labelled(frame, [as_id(zone) for zone in zones]), choices, _SOURCE)
    matrix = _as_matrix(frame, choices)
    if matrix is None:
        return from_table(frames.as_layer(frame, _SOURCE).table, choices)
    return _from_matrix(matrix, choices, _SOURCE)


def from_square_parquet(path: Path, choices: tables.Choices) -> Demand | None:
    """From a square frame that was saved as Parquet; or None if the file holds something else."""
    if find_spec("pandas") is None:
        return None
    table = gis.read_arrow(path, "pairs")
    try:
        frame = table.to_pandas()
    except (ValueError, TypeError, KeyError, NotImplementedError):
        return None
    if frame.index.name in frame.columns:  # `read_arrow` gives an evenly spaced index as a column.
        frame = frame.drop(columns=frame.index.name)
    matrix = _as_matrix(frame, choices)
    if matrix is None:
        return None
    return _from_matrix(matrix.rename(index=stored_id, columns=stored_id), choices, str(path))


def _from_matrix(matrix: Any, choices: tables.Choices, source: str) -> Demand:
    if matrix.index.hasnans or matrix.columns.hasnans:
        raise InputError(f"{source} has a row or a column whose label is blank")
    origins = [as_id(label) for label in matrix.index]
    destinations = [as_id(label) for label in matrix.columns]
    cells = _numbers(matrix, source)
    if choices.blank_as_zero:
        cells = np.where(np.isnan(cells), 0.0, cells)
    demand = demands.from_rows(origins, destinations, cells.__getitem__, source)
    if _is_unlabelled(matrix.index) and _is_unlabelled(matrix.columns):
        demand.provenance.notes.append(
            f"{source} has pandas' default labels, so its zones are taken as 0 to {len(origins) - 1}"
        )
    if choices.matrix:
        demand.provenance.notes.append(
            f"{source} is one square matrix, so the name {choices.matrix!r} is not used"
        )
    return demand


def from_table(table: Table, choices: tables.Choices) -> Demand:
    """From a table with a row for each pair."""
    table.names = choices.names
    keywords = "origin_column", "destination_column", "matrix"
    for name, keyword in zip(table.names, keywords, strict=True):
        if not table.has(name):
            raise InputError(
                f"{table.path} has no column {table.names[name][0]}; name one with {keyword}. "
                "A square frame needs zones for the labels of its rows and of its columns, or zones="
            )
    return tables.read_long(table, choices)


def _as_matrix(frame: Any, choices: tables.Choices) -> Any:
    """The frame with origins for its index; or None, unless its labels are plainly zones."""
    if frame.empty or frame.index.nlevels > 1 or frame.columns.nlevels > 1:
        return None
    headings = {simplify(name) for name in (*frame.columns, frame.index.name)}
    is_long = all(headings.intersection(names) for names in choices.names.values())
    if is_long or choices.origin_column or choices.destination_column:
        return None
    if frame.index.name is not None and frame.columns.name is not None:  # A pivot table.
        return frame
    rows = set(map(as_id, frame.index))
    columns = set(map(as_id, frame.columns))
    if rows == columns:
        return frame
    corner = frame.columns[0]
    if isinstance(as_id(corner), str):  # Perhaps a square CSV file, read without `index_col`.
        side = set(map(as_id, frame.iloc[:, 0]))
        top = columns - {corner}
        # pandas gives this name to a blank corner.
        has_side = corner == "Unnamed: 0" and list(frame.iloc[:, 0]) != list(range(len(frame)))
        # In a frame that is square as it stands, the first column may hold trips.
        shares_zones = bool(side & top) and len(frame) != len(columns)
        if side == top or (
            _is_unlabelled(frame.index)
            and (has_side or shares_zones)
            and _are_zones(side, top, choices)
        ):
            return frame.set_index(corner)
    # pandas numbers from 0 the rows or the columns that were given no labels.
    if list(frame.columns) == list(range(frame.shape[1])):
        return None
    if frame.index.name is None and list(frame.index) == list(range(len(frame))):
        return None
    return frame if _are_zones(rows, columns, choices) else None


def _are_zones(rows: set[Id], columns: set[Id], choices: tables.Choices) -> bool:
    """Whether labels that differ are those of a matrix, and not of a long table."""
    if rows < columns or columns < rows:
        return bool(columns)
    if all(isinstance(zone, int) for zone in columns):
        return True
    # A heading of one letter, such as "d", is as likely to be a zone.
    long_names = {name for names in choices.names.values() for name in names if len(name) > 1}
    if long_names.intersection(map(simplify, columns)):
        return False
    return bool(rows & columns) or not any(isinstance(zone, int) for zone in rows)


def _is_unlabelled(labels: Any) -> bool:
    """Whether these are the numbers from 0 that pandas gives by default."""
    return (
        labels.name is None and hasattr(labels, "step") and list(labels) == list(range(len(labels)))
    )


def _labelled(frame: Any, zones: list[Id]) -> Any:
    """The frame with these zones on each side that has no labels. Its own labels must agree."""
    if frame.shape != (len(zones),) * 2:
        raise InputError(
            f"{_SOURCE} must be {len(zones)} × {len(zones)} numbers, as it has so many zones"
        )
    has_both = not any(map(_is_unlabelled, frame.axes))
    for axis, labels in enumerate(frame.axes):
        own = [as_id(label) for label in labels]
        if _is_unlabelled(labels):
            frame = frame.set_axis(zones, axis=axis)
        elif own != zones and not (has_both and set(own) == set(zones)):
            raise InputError(
                f"{_SOURCE} has the labels {listed(own)}, which differ from zones=; "
                "leave zones out to use the labels, or give frame.to_numpy() to replace them"
            )
    return frame


def _numbers(matrix: Any, source: str) -> Floats:
    """The cells, with NaN for a blank."""
    for destination, column in matrix.items():
        if column.dtype.kind in "fiu":
            continue
        for origin, cell in column.dropna().items():
            if not is_number(cell):
                raise InputError(
                    f"{source} from {origin} to {destination} is {cell!r}, which is not a number"
                )
    return np.asarray(matrix.to_numpy(dtype=float, na_value=np.nan))
