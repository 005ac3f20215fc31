"""Trips in a frame or a layer: a row for each pair, or a matrix with zones for its labels."""

from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import InputError
from pyomo_splt.core.values import is_number
from pyomo_splt.traffic.data import demand as demands
from pyomo_splt.traffic.data.demand import Demand
from pyomo_splt.traffic.data.ids import as_id
from pyomo_splt.traffic.formats import frames, tables
from pyomo_splt.traffic.formats.table import Table, simplify

_SOURCE = "the demand"


def from_frame(frame: Any, choices: tables.Choices) -> Demand:
    matrix = _as_matrix(frame, choices)
    if matrix is None:
        return from_table(frames.as_layer(frame, _SOURCE).table, choices)
    origins = [as_id(label) for label in matrix.index]
    destinations = [as_id(label) for label in matrix.columns]
    cells = _numbers(matrix)
    if choices.blank_as_zero:
        cells = np.where(np.isnan(cells), 0.0, cells)
    demand = demands.from_rows(origins, destinations, cells.__getitem__, _SOURCE)
    if choices.matrix:
        demand.provenance.notes.append(
            f"{_SOURCE} is one square matrix, so the name {choices.matrix!r} is not used"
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
                "A square frame needs zones for the labels of its rows and of its columns"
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
    if isinstance(as_id(corner), str) and set(map(as_id, frame.iloc[:, 0])) == columns - {corner}:
        return frame.set_index(corner)  # A square CSV file, read without `index_col`.
    # pandas numbers from 0 the rows or the columns that were given no labels.
    if list(frame.columns) == list(range(frame.shape[1])):
        return None
    if frame.index.name is None and list(frame.index) == list(range(len(frame))):
        return None
    are_numbered = all(isinstance(zone, int) for zone in rows | columns)
    return frame if are_numbered or rows < columns or columns < rows else None


def _numbers(matrix: Any) -> Floats:
    """The cells, with NaN for a blank."""
    for destination, column in matrix.items():
        if column.dtype.kind in "fiu":
            continue
        for origin, cell in column.dropna().items():
            if not is_number(cell):
                raise InputError(
                    f"{_SOURCE} from {origin} to {destination} is {cell!r}, which is not a number"
                )
    return np.asarray(matrix.to_numpy(dtype=float, na_value=np.nan))
