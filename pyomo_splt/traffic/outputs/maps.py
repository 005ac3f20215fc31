"""The report's map: its lines and their figures, as data for `map.js`."""

import json
import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.traffic.data.shapes import Shapes
from pyomo_splt.traffic.formats.gis import metres_in_a_unit

_GRID = 1_000_000  # Points are whole numbers up to this, which keeps the page small.
_SKETCH = "sketch"  # In place of a reference system.
_SKETCHED = 500  # The most nodes that are laid out when there are no coordinates.


class Drawing(NamedTuple):
    """Arrays follow the links. Later colours are drawn over earlier ones."""

    names: Sequence[str]
    figures: Mapping[str, Any]  # Shown on hover.
    size: Floats  # From 0 to 1.
    colour: Ints
    key: Mapping[str, str]  # The colours, by their meanings.
    title: str
    caption: str
    counted: Sequence[tuple[int, bool]] = ()  # Links with a count, and whether it fits.


def _sketch(ends: Sequence[Any]) -> Shapes | None:
    place = {node: i for i, node in enumerate(dict.fromkeys(str(v) for pair in ends for v in pair))}
    if len(place) > _SKETCHED:
        return None
    import networkx  # It is slow to import, and seldom needed.

    pairs = [(place[str(u)], place[str(v)]) for u, v in ends]
    places = networkx.spring_layout(networkx.Graph(pairs), seed=0, iterations=200)
    return Shapes.straight(np.array([places[i] for i in range(len(place))]), *np.array(pairs).T)


def _on_grid(points: Floats, crs: str) -> tuple[Ints, float | None]:
    """With north up, and distances as on the ground. Also returns the metres in one step, if known."""
    scale = metres_in_a_unit(points, crs) if crs != _SKETCH else None
    xy = points * (1, -1) * (1.0 if scale is None else scale)
    xy -= xy.min(axis=0)
    step = (xy.max() or 1.0) / _GRID
    return np.rint(xy / step).astype(int), None if scale is None else float(step)


def _rounded(values: Any) -> list[Any]:
    return [
        float(f"{x:.6g}") if math.isfinite(x) else None for x in np.array(values, float).tolist()
    ]


def _key(drawing: Drawing, number: int, choice: bool) -> str:
    colours = "".join(
        f'<span><i style="background:{colour}"></i>{escape(label)}</span>'
        for label, colour in drawing.key.items()
    )
    button = (
        f'<input type="radio" name="view" value="{drawing.caption}"{" checked" * (not number)}> '
    )
    return f'<p class="key"><label>{button * choice}{drawing.title}:</label> {colours}</p>'


def draw(
    shapes: Shapes | None, crs: str, ends: Sequence[Any], drawing: Drawing, *more: Drawing
) -> str:
    """The reader can switch to the widths and colours of `more`."""
    remark = ""
    if shapes is None or not len(shapes.points):
        shapes = _sketch(ends)
        crs = _SKETCH
        remark = " The nodes have no coordinates, so this layout is a sketch."
    if shapes is None:
        return "<p>There is no map, as the nodes have no coordinates. Give them with --nodes.</p>"
    if missing := int((np.diff(shapes.ptr) == 0).sum()):
        remark = f" {missing:,} links have no coordinates, and are not drawn."
    points, metres = _on_grid(shapes.points, crs)
    data = {
        "metres": metres,
        "counted": list(drawing.counted),
        "ptr": shapes.ptr.tolist(),
        "points": points.ravel().tolist(),
        "views": [
            {
                "size": np.round(own.size, 3).tolist(),
                "colour": own.colour.tolist(),
                "colours": list(own.key.values()),
            }
            for own in (drawing, *more)
        ],
        "names": list(drawing.names),
        "figures": {name: _rounded(values) for name, values in drawing.figures.items()},
    }
    text = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    keys = "".join(_key(own, i, bool(more)) for i, own in enumerate((drawing, *more)))
    if drawing.counted:
        remark += " A dot marks a count: white where GEH is under 5, and else black."
    return (
        f'{keys}<div id="frame">'
        '<canvas id="map" role="img" aria-label="Map of the links"></canvas><div id="tip" hidden></div>'
        '<div id="scale" hidden></div>'
        '<div id="zoom"><button aria-label="Zoom in">+</button><button aria-label="Zoom out">−</button>'
        '<button aria-label="Show all">□</button></div></div>'
        f'<p><span id="caption">{drawing.caption}</span> '
        f"Scroll to zoom, drag to pan, and point at a link for its figures.{remark}</p>"
        f'<script id="links" type="application/json">{text}</script>'
    )
