"""A table of nodes, with their places and their zones: a TNTP node file, CSV, or a layer of points."""

import json
import math
from pathlib import Path
from typing import Any

from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data import zones
from pyomo_splt.traffic.data.ids import Id, listed
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.data.network_data import NodeMark
from pyomo_splt.traffic.formats import columns, frames, gis, sources
from pyomo_splt.traffic.formats.table import Features, Table, simplify
from pyomo_splt.traffic.formats.text import glimpse, read_text, unless_utf8

Points = dict[Id, tuple[float, float]]
NODE_NAMES = {
    "node_id": ("nodeid", "node", "id", "n"),
    "x": ("xcoord", "x", "lon", "longitude"),
    "y": ("ycoord", "y", "lat", "latitude"),
    "zone_id": ("zoneid",),
    "node_type": ("nodetype",),
    "is_centroid": ("iscentroid", "centroid"),
}


class _Points(Features):
    crs = ""


def places(table: Table) -> Points:
    points = zip(
        table.ids("node_id"), table.numbers("x").tolist(), table.numbers("y").tolist(), strict=True
    )
    return {node: (x, y) for node, x, y in points if math.isfinite(x + y)}


def set_zones(network: Network, table: Table, ids: list[Id]) -> None:
    """Give the network the zones and centroids of a table, whose rows are about these nodes."""
    rows = zip(
        ids,
        table.ids("zone_id", True),
        table.texts("node_type"),
        table.flags("is_centroid"),
        strict=True,
    )
    marks = [
        NodeMark(node, zone, flag or kind.lower() == "centroid") for node, zone, kind, flag in rows
    ]
    zones.mark_nodes(network, marks)


def apply(network: Network, source: object) -> None:
    """The file's places, which replace any shapes, and its centroids and zones."""
    extra = network.data
    mapping = network.provenance.mappings["nodes"]
    table = read(source, network.provenance.encoding, mapping)
    path = table.path
    crs = table.crs if isinstance(table, _Points) else ""
    zoned = any(any(table.texts(name)) for name in ("zone_id", "is_centroid"))
    zoned |= "centroid" in map(str.lower, table.texts("node_type"))
    if table.has("x") and table.has("y"):
        network.coordinates = places(table)
        extra.shapes = None
        extra.crs = crs
        extra.conventions.has_node_places = True
    elif not zoned:
        raise InputError(f"{path}: the nodes need the columns x and y, or zone_id or is_centroid")
    if zoned and network.zones is not None:
        network.provenance.notes.append(
            f"{path}: its zones are not read, as the network has its own"
        )
    elif zoned:
        set_zones(network, table, table.ids("node_id"))
        if stray := sorted(set(table.ids("node_id")) - set(network.nodes), key=str):
            network.provenance.notes.append(f"{path}: no link touches {listed(stray)}")
    columns.check_effective(table, mapping)
    network.provenance.columns[str(path)] = table.meanings()
    network.provenance.notes += columns.unread_columns(table)


def read(source: object, encoding: str | None, mapping: dict[str, Any]) -> Table:
    path = sources.name_of(source, "nodes")
    is_file = not frames.is_frame(source) and path.is_file()
    if is_file and glimpse(path).lstrip("ï»¿ \t\r\n").startswith("{"):
        table = _from_geojson(path, read_text(path, unless_utf8(path, encoding)))
    elif layer := sources.open_layer(source, "nodes", encoding, "Point"):
        table = _from_layer(layer)
    else:
        text = _with_tabs(path, read_text(path, encoding))
        forms = (NODE_NAMES, ("node_id", "x", "y")), (NODE_NAMES, ("node_id",))
        return columns.load(path, text, mapping, "nodes", *forms)
    columns.set_names(table, NODE_NAMES, mapping, "nodes")
    if not table.has("node_id") or "" in (ids := table.texts("node_id")):
        row = ids.index("") if table.has("node_id") else 0
        raise InputError(f"{path}, {table.row_word} {row + 1}: expected a point with an id")
    return table


def _with_tabs(path: Path, text: str) -> str:
    """TNTP has blanks between its cells, and a semicolon after them."""
    if path.suffix.lower() == ".csv" or "," in text:
        return text
    text = "\n".join(
        "\t".join(line.replace(";", " ").replace("~", " ").split()) for line in text.split("\n")
    )
    return ("node\tx\ty\n" if text.lstrip()[:1].isdigit() else "") + text


def _with_places(path: Path, cells: dict[str, Any], points: list[Any], crs: str = "") -> Features:
    kept = {
        name: values for name, values in cells.items() if simplify(name) not in ("xcoord", "ycoord")
    }
    table = _Points(
        path, kept | {"x_coord": [p[0] for p in points], "y_coord": [p[1] for p in points]}
    )
    table.crs = crs
    return table


def _from_layer(layer: gis.GisLayer) -> Table:
    table = layer.table
    if not any(layer.shapes):
        return table
    points = [
        (None, None) if shape is None else shape.centroid.coords[0] for shape in layer.geometries()
    ]
    cells = {name: [row[i] for row in table.rows] for i, name in enumerate(table.header)}
    placed = _with_places(table.path, cells, points, layer.crs)
    placed.row_word = table.row_word
    return placed


def _from_geojson(path: Path, text: str) -> Table:
    """It needs no extra."""
    rows: list[dict[str, Any]] = []
    points: list[Any] = []
    try:
        for feature in json.loads(text)["features"]:
            x, y = map(float, feature["geometry"]["coordinates"][:2])
            if not math.isfinite(x + y):
                raise ValueError
            rows.append({"id": feature.get("id")} | (feature.get("properties") or {}))
            points.append((x, y))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: {error.msg}") from None
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError):
        raise InputError(
            f"{path}, feature {len(points) + 1}: expected a GeoJSON point with an id"
        ) from None
    names = dict.fromkeys(name for row in rows for name in row if row[name] is not None)
    return _with_places(path, {name: [row.get(name) for row in rows] for name in names}, points)


def beside(network_file: Path) -> Path | None:
    """The node file that goes with NAME_net.tntp, by the names that the public networks use."""
    stem = network_file.stem.lower().removesuffix("net").rstrip("_-")
    for path in sorted(network_file.parent.iterdir(), key=lambda p: p.suffix != ".tntp"):
        rest = path.stem.lower().removeprefix(stem).lstrip("_-")
        if path.stem.lower().startswith(stem) and rest in ("node", "nodes", "coordinates"):
            return path
    return None
