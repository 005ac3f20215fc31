"""The report's map: its lines and their figures, as data for `map.js`."""

import json
import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.traffic.shapes import Shapes

_GRID = 1_000_000  # Points are whole numbers up to this, which keeps the page small.
_SKETCHED = 500  # The most nodes that are laid out when there are no coordinates.
_REGION = 5  # Coordinates that could be degrees, and span fewer, are taken for degrees.


class Drawing(NamedTuple):
    """Arrays follow the links. Later colours are drawn over earlier ones."""

    names: Sequence[str]
    figures: Mapping[str, Any]  # Shown on hover.
    size: Floats  # From 0 to 1.
    colour: Ints
    key: Mapping[str, str]  # The colours, by their meanings.
    title: str
    caption: str


def _sketch(ends: Sequence[Any]) -> Shapes | None:
    place = {node: i for i, node in enumerate(dict.fromkeys(str(v) for pair in ends for v in pair))}
    if len(place) > _SKETCHED:
        return None
    import networkx  # It is slow to import, and seldom needed.

    pairs = [(place[str(u)], place[str(v)]) for u, v in ends]
    places = networkx.spring_layout(networkx.Graph(pairs), seed=0, iterations=200)
    return Shapes.straight(np.array([places[i] for i in range(len(place))]), *np.array(pairs).T)


def _on_grid(points: Floats, crs: str) -> Ints:
    """With north up, and degrees of longitude shortened to their length on the ground."""
    xy, span = points * (1, -1), np.ptp(points, axis=0).max()
    if (np.abs(points) <= (180, 90)).all() and (span < _REGION or "4326" in crs or "CRS84" in crs):
        xy[:, 0] *= math.cos(math.radians(points[:, 1].mean()))
    xy -= xy.min(axis=0)
    return np.rint(xy * (_GRID / (xy.max() or 1.0))).astype(int)


def _rounded(values: Any) -> list[Any]:
    return [
        float(f"{x:.6g}") if math.isfinite(x) else None for x in np.array(values, float).tolist()
    ]


def draw(shapes: Shapes | None, crs: str, ends: Sequence[Any], drawing: Drawing) -> str:
    remark = ""
    if shapes is None or not len(shapes.points):
        shapes, crs, remark = (
            _sketch(ends),
            "",
            " The nodes have no coordinates, so this layout is a sketch.",
        )
    if shapes is None:
        return "<p>There is no map, as the nodes have no coordinates. Give them with --nodes.</p>"
    if missing := int((np.diff(shapes.ptr) == 0).sum()):
        remark = f" {missing:,} links have no coordinates, and are not drawn."
    data = {
        "ptr": shapes.ptr.tolist(),
        "points": _on_grid(shapes.points, crs).ravel().tolist(),
        "size": np.round(drawing.size, 3).tolist(),
        "colour": drawing.colour.tolist(),
        "colours": list(drawing.key.values()),
        "names": list(drawing.names),
        "figures": {name: _rounded(values) for name, values in drawing.figures.items()},
    }
    text = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    key = "".join(
        f'<span><i style="background:{colour}"></i>{escape(label)}</span>'
        for label, colour in drawing.key.items()
    )
    return (
        f'<p class="key">{drawing.title}: {key}</p><div id="frame">'
        '<canvas id="map" role="img" aria-label="Map of the links"></canvas><div id="tip" hidden></div>'
        '<div id="zoom"><button aria-label="Zoom in">+</button><button aria-label="Zoom out">−</button>'
        '<button aria-label="Show all">□</button></div></div>'
        f"<p>{drawing.caption} Scroll to zoom, drag to pan, and point at a link for its figures.{remark}</p>"
        f'<script id="links" type="application/json">{text}</script>'
    )
