"""The report's map: its lines and their figures, as data for the page's scripts."""

import json
import math
import zlib
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyomo_splt.core.arrays import Flags, Floats, Ints
from pyomo_splt.traffic.data.ids import Id, numbered
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.data.shapes import Shapes
from pyomo_splt.traffic.formats.gis import metres_in_a_unit
from pyomo_splt.traffic.formats.table import simplify

_GRID = 1_000_000  # Points are whole numbers up to this, which keeps the page small.
_SKETCH = "sketch"  # In place of a reference system.
_SKETCHED = 500  # The most nodes that are laid out when there are no coordinates.


GREY = "#c3c9cf"
BLUE = "#1f6fb2"
ORANGE = "#e8771f"
_CLOSED = "#b58ad1"
_CLOSED_SIZE = 0.2  # A closed link has no flow to give it a width.
_STREET = ("name", "streetname", "street", "roadname", "road", "stname")


class MapLinks(NamedTuple):
    """The links that a page can show."""

    ends: Sequence[tuple[Id, Id]]
    ids: Sequence[object]
    streets: Sequence[str]
    shapes: Shapes | None
    crs: str
    has_ids: bool = True  # Otherwise the ids are row numbers, which another network does not share.

    @staticmethod
    def of(network: Network) -> "MapLinks":
        names = streets(network.data.labels, len(network.tail))
        ids = network.link_ids
        has_ids = network.data.has_ids or any(isinstance(link_id, str) for link_id in ids)
        shapes = Shapes.on_map(network)
        return MapLinks(network.links, ids, names, shapes, network.data.crs, has_ids)

    def name(self, i: int) -> str:
        street = f"{self.streets[i]}: " if self.streets[i] else ""
        return f"{street}{self.ends[i][0]} → {self.ends[i][1]}"


class View(NamedTuple):
    """One way to draw the links. Later colours are drawn over earlier ones."""

    title: str
    size: Floats  # From 0 to 1.
    colour: Ints
    key: Mapping[str, str]  # The colours, by their meanings.
    caption: str

    def with_closed(self, closed: Flags) -> "View":
        """Return the view with a colour of their own for the closed links, if there are any."""
        if not closed.any():
            return self
        return self._replace(
            size=np.where(closed, _CLOSED_SIZE, self.size),
            colour=np.where(closed, len(self.key), self.colour),
            key={**self.key, "closed": _CLOSED},
        )


def streets(labels: Mapping[str, list[str]], count: int) -> list[str]:
    """Return the links' street names, from the first column that holds them, or else blanks."""
    return next(
        (cells for name, cells in labels.items() if simplify(name) in _STREET), [""] * count
    )


def flow_view(title: str, flow: Floats, congestible: Flags, unit: str) -> View:
    """Return a view whose widths show a flow.

    Connectors often carry the most, so only links whose time depends on their flow set the scale.
    """
    most = float(flow[congestible].max(initial=0.0) or flow.max()) or 1.0
    key = {"fixed time": GREY, "other links": BLUE}
    caption = f"Width shows {unit}, up to {most:,.0f}."
    return View(title, np.minimum(flow / most, 1.0), congestible.astype(int), key, caption)


def _sketch(ends: Sequence[tuple[Id, Id]]) -> Shapes | None:
    """Lay out a small network that has no coordinates. A large one gets None."""
    place = numbered(str(v) for pair in ends for v in pair)
    if len(place) > _SKETCHED:
        return None
    import networkx  # It is slow to import, and seldom needed.

    pairs = [(place[str(u)], place[str(v)]) for u, v in ends]
    places = networkx.spring_layout(networkx.Graph(pairs), seed=0, iterations=200)
    return Shapes.straight(np.array([places[i] for i in range(len(place))]), *np.array(pairs).T)


def _on_grid(points: Floats, crs: str) -> dict[str, Any]:
    """Round points to a grid with north up and true proportions, and return that part of the map's data.

    "metres" is the length of a step, if it is known. "grid" leads back to the network's own coordinates, in which an
    address gives its place. Its "frame" is the same for two maps whose coordinates mean the same.
    """
    scale = metres_in_a_unit(points, crs) if crs != _SKETCH else None
    stretch = np.array([1.0, -1.0]) * (1.0 if scale is None else scale)
    xy = points * stretch
    corner = xy.min(axis=0)
    xy -= corner
    step = (xy.max() or 1.0) / _GRID
    frame = zlib.crc32(points.tobytes() if crs == _SKETCH else crs.encode())
    return {
        "points": np.rint(xy / step).astype(int).ravel().tolist(),
        "metres": None if scale is None else float(step),
        "grid": {
            "origin": (corner / stretch).tolist(),
            "step": (step / stretch).tolist(),
            "span": float(_GRID * step / stretch[0]),
            "frame": f"{frame:x}",
        },
    }


def _rounded(values: ArrayLike) -> list[float | None]:
    """Round figures to six digits for JSON, which has null for any that is not finite."""
    return [
        float(f"{x:.6g}") if math.isfinite(x) else None for x in np.array(values, float).tolist()
    ]


def _beside(ends: Sequence[tuple[Id, Id]], shapes: Shapes) -> list[int]:
    """For each link, the last one before it with the same nodes and the same line, or -1."""
    last: dict[tuple[str, str, bytes | None], int] = {}
    found = []
    for i, (pair, line) in enumerate(zip(ends, shapes.lines(), strict=True)):
        key = str(pair[0]), str(pair[1]), None if line is None else line.tobytes()
        found.append(last.get(key, -1))
        last[key] = i
    return found


NO_MAP = "There is no map, as the nodes have no coordinates. Give them with --nodes."
_SEARCH = (
    '<input id="search" type="search" aria-label="Find a link" autocomplete="off" '
    'placeholder="Find a link by its id, its nodes (12>13) or its name"><ul id="found"></ul>'
    '<div id="notice" role="status" hidden></div>'
)
_PANEL = '<div id="picked" role="status" tabindex="-1" hidden></div>'
_CANVAS = (
    '<canvas id="map" tabindex="0" role="application" aria-label="Map of the links" aria-describedby="help"></canvas>'
    f'{_PANEL}<div id="tip" hidden></div><div id="scale" hidden></div>'
    '<div id="zoom"><button aria-label="Zoom in">+</button><button aria-label="Zoom out">−</button>'
    '<button aria-label="Show all">□</button></div>'
)
_HELP = (
    "Scroll or pinch to zoom, drag to pan, and click or tap a link for its figures. On the keyboard, the arrows pan, "
    "+ and − zoom, 0 shows all, and Enter picks the link in the middle. The page's address holds the view."
)


def draw(
    links: MapLinks,
    figures: Mapping[str, ArrayLike],
    views: Sequence[View],
    counted: Sequence[tuple[int, bool]] = (),
    remarks: Mapping[int, Sequence[str]] | None = None,
) -> str:
    """Return the search, the choice of view and the map.

    `counted` has the links with counts, and whether they all fit. `remarks` has lines of text for some links' panels.
    """
    data: dict[str, Any] = {
        "ids": list(map(str, links.ids)),
        "hasIds": links.has_ids,
        "tails": [str(pair[0]) for pair in links.ends],
        "heads": [str(pair[1]) for pair in links.ends],
        "streets": list(links.streets),
        "figures": [(name, _rounded(values)) for name, values in figures.items()],
        "remarks": dict(remarks or {}),
    }
    shapes = links.shapes
    crs = links.crs
    remark = ""
    if shapes is None or not len(shapes.points):
        shapes = _sketch(links.ends)
        crs = _SKETCH
        remark = " The nodes have no coordinates, so this layout is a sketch."
    if shapes is None:
        return f'{_SEARCH}<div id="frame">{_PANEL}</div><p>{NO_MAP}</p>{_embedded(data)}'
    if missing := int((np.diff(shapes.ptr) == 0).sum()):
        remark = f" {missing:,} links have no coordinates, and are not drawn."
    if counted:
        remark += " A dot marks a counted link: white if all its counts have a GEH under 5, and else black."
    data |= _on_grid(shapes.points, crs)
    data |= {
        # A bad fit is drawn last, so that a good one nearby cannot hide it.
        "counted": sorted(counted, key=lambda dot: not dot[1]),
        "ptr": shapes.ptr.tolist(),
        "beside": _beside(links.ends, shapes),
        "views": [
            view._asdict()
            | {
                "size": np.round(view.size, 3).tolist(),
                "colour": view.colour.tolist(),
                "key": list(view.key.items()),
            }
            for view in views
        ],
    }
    radios = "".join(
        f'<label><input type="radio" name="view"> {escape(view.title)}</label>' for view in views
    )
    choice = (
        f'<fieldset id="views" aria-label="What is drawn">{radios}</fieldset>'
        if len(views) > 1
        else ""
    )
    return (
        f'{_SEARCH}{choice}<p class="key"></p><div id="frame">{_CANVAS}</div>'
        f'<p><span id="caption"></span>{remark}</p><p id="help">{_HELP}</p>{_embedded(data)}'
    )


def _embedded(data: dict[str, Any]) -> str:
    """Return the map's data as a script element. No text in the data can close that element."""
    text = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    return f'<script id="links" type="application/json">{text}</script>'
