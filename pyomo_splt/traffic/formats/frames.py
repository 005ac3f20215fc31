"""pandas and GeoPandas frames as tables. pandas is never imported."""

from pathlib import Path
from typing import Any

from pyomo_splt.traffic.formats.gis import GisLayer
from pyomo_splt.traffic.formats.table import Features


class _FrameRows(Features):
    row_word = "row"


def is_frame(source: Any) -> bool:
    return hasattr(source, "columns") and hasattr(source, "iloc")


def as_layer(frame: Any, name: str) -> GisLayer:
    """An index that has a name is a column too, as OSMnx's `u` and `v` are."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    crs = getattr(frame, "crs", None) if getattr(frame, "active_geometry_name", None) else None
    shapes_in = getattr(frame, "active_geometry_name", None) or "geometry"
    frame = frame.reset_index(named) if named else frame
    cells = dict[str, list[Any]]()
    for i, heading in enumerate(frame.columns):
        column = frame.iloc[:, i]
        key = str(heading)
        while key in cells:  # The table then refuses the two, if it needs either.
            key += " "
        cells[key] = [
            None if blank else x for x, blank in zip(column.tolist(), column.isna(), strict=True)
        ]
    shapes = [getattr(shape, "wkb", shape) for shape in cells.pop(shapes_in, [None] * len(frame))]
    return GisLayer(_FrameRows(Path(name), cells), shapes, "" if crs is None else crs.to_string())
