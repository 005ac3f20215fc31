"""Where nodes are: a TNTP node file, a CSV table or GeoJSON points."""

import json
import math
from pathlib import Path

from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.formats.table import Table
from pyomo_splt.traffic.formats.text import read_text
from pyomo_splt.traffic.ids import Id, as_id

Points = dict[Id, tuple[float, float]]
NODE_NAMES = {
    "node_id": ("nodeid", "node", "id"),
    "x": ("xcoord", "x", "lon", "longitude"),
    "y": ("ycoord", "y", "lat", "latitude"),
    "zone_id": ("zoneid",),
    "node_type": ("nodetype",),
}


def from_table(table: Table) -> Points:
    points = zip(
        table.ids("node_id"), table.numbers("x").tolist(), table.numbers("y").tolist(), strict=True
    )
    return {node: (x, y) for node, x, y in points if math.isfinite(x + y)}


def read(path: Path, encoding: str | None) -> Points:
    text = read_text(path, encoding)
    if text.lstrip().startswith("{"):
        return _from_geojson(path, text)
    if (
        path.suffix.lower() != ".csv" and "," not in text
    ):  # TNTP: blanks between, a semicolon after.
        text = "\n".join(
            "\t".join(line.replace(";", " ").replace("~", " ").split()) for line in text.split("\n")
        )
        text = "node\tx\ty\n" * text.lstrip()[:1].isdigit() + text
    return from_table(Table.named(path, text, NODE_NAMES, ("node_id", "x", "y")))


def _from_geojson(path: Path, text: str) -> Points:
    points = {}
    try:
        for feature in json.loads(text)["features"]:
            known = {"id": feature.get("id")} | (feature.get("properties") or {})
            x, y = map(float, feature["geometry"]["coordinates"][:2])
            if known.get("node_id", known["id"]) is None or not math.isfinite(x + y):
                raise ValueError
            points[as_id(known.get("node_id", known["id"]))] = x, y
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: {error.msg}") from None
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError):
        raise InputError(
            f"{path}, feature {len(points) + 1}: expected a GeoJSON point with an id"
        ) from None
    return points


def beside(network_file: Path) -> Path | None:
    """The node file that goes with NAME_net.tntp, by the names that the public networks use."""
    stem = network_file.stem.lower().removesuffix("net").rstrip("_-")
    for path in sorted(network_file.parent.iterdir(), key=lambda p: p.suffix != ".tntp"):
        rest = path.stem.lower().removeprefix(stem).lstrip("_-")
        if path.stem.lower().startswith(stem) and rest in ("node", "nodes", "coordinates"):
            return path
    return None
