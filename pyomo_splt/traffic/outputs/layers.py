"""The links as a GIS layer: GeoJSON, GeoPackage or GeoParquet."""

import io
import json
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_splt.core.errors import InputError
from pyomo_splt.core.files import atomic, write_bytes, write_text
from pyomo_splt.traffic.data.ids import printable
from pyomo_splt.traffic.data.network import COLUMNS, Network
from pyomo_splt.traffic.data.shapes import Shapes, to_binary
from pyomo_splt.traffic.data.uses import Uses
from pyomo_splt.traffic.formats.gis import WGS84, need
from pyomo_splt.traffic.formats.table import as_rows, simplify

Columns = dict[str, list[Any]]


def _is_wgs84(network: Network) -> bool:
    return simplify(network.data.crs) in ("epsg4326", "ogccrs84", "wgs84")


def _crs(network: Network) -> Any:
    """Return the network's reference system as a pyproj.CRS."""
    pyproj = need("pyproj", "a reference system")
    try:
        return pyproj.CRS(network.data.crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"the reference system {network.data.crs[:60]!r} is not known; give --crs"
        ) from None


def check(network: Network, geopackage: bool, parquet: bool) -> None:
    """Refuse a format whose library is missing, or a reference system that is not known."""
    for wanted, module, what in (
        (geopackage, "pyogrio", "GeoPackage"),
        (parquet, "pyarrow", "Parquet"),
    ):
        if wanted:
            need(module, f"writing {what}")
    if (geopackage or parquet) and network.data.crs:
        _crs(network)


def geojson_notes(network: Network) -> list[str]:
    """Why the GeoJSON cannot be in WGS 84, if it cannot."""
    why = "their reference system is not known; give --crs"
    try:
        if _is_wgs84(network) or (network.data.crs and _crs(network)):
            return []
    except InputError as error:
        why = str(error)
    return [f"links.geojson has the coordinates as given, and not as WGS 84, since {why}"]


def write_geojson(path: Path, network: Network, table: Columns) -> None:
    """Write the links in WGS 84 where that is possible. JSON has no infinity, so null stands for it."""
    shapes = Shapes.on_map(network)
    if not (_is_wgs84(network) or geojson_notes(network)):
        change = need("pyproj", "").Transformer.from_crs(_crs(network), WGS84, always_xy=True)
        shapes = shapes._replace(points=np.column_stack(change.transform(*shapes.points.T)))
        if not np.isfinite(shapes.points).all():
            raise InputError(
                f"the coordinates of {network.name} lie outside their reference system; give --crs"
            )

    def plain(value: object) -> object:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    features = []
    values = {name: list(map(plain, cells)) for name, cells in table.items()}
    for line, row in zip(shapes.lines(), as_rows(values), strict=True):
        geometry = None if line is None else {"type": "LineString", "coordinates": line.tolist()}
        features.append({"type": "Feature", "geometry": geometry, "properties": row})
    write_text(path, json.dumps({"type": "FeatureCollection", "features": features}, default=str))


def with_inputs(network: Network, table: Columns) -> dict[str, np.ndarray]:
    """Arrays of the results, and of all that `read_network` needs to take the network back."""
    table = table | {name: getattr(network, name).tolist() for name in (*COLUMNS, "delay")}
    zone_of = {node: zone for zone, nodes in (network.zones or {}).items() for node in nodes}
    for end in ("from", "to"):
        if zone_of:
            table[f"{end}_zone"] = [str(zone_of.get(node, "")) for node in table[end]]
        if network.no_through:
            table[f"{end}_through"] = [int(node not in network.no_through) for node in table[end]]
    if network.uses:
        members = Uses(network).members
        table["open_to"] = [",".join(sorted(members(text))) for text in network.uses]
    taken = {*map(simplify, table), "fid", "geom", "geometry", "alloweduses", "alloweduse"}
    others = {n: v.tolist() for n, v in network.data.attributes.items()}
    for name, cells in (*others.items(), *network.data.labels.items()):
        if simplify(name) not in taken:
            table[name] = cells
            taken.add(simplify(name))
    return {printable(name): _array(cells) for name, cells in table.items()}


def _array(cells: list[Any]) -> np.ndarray:
    """Return a column as an array of numbers if its cells are of one such type, and otherwise of texts."""
    kinds = set(map(type, cells))
    if kinds == {float} or (kinds == {int} and max(map(abs, cells)) < 2**63):
        return np.array(cells)
    return np.array(list(map(printable, cells)), object)


def _geometry(network: Network) -> np.ndarray:
    """Return each link's line as well-known binary."""
    return np.array(list(map(to_binary, Shapes.on_map(network).lines())), object)


def write_geopackage(path: Path, network: Network, table: Columns) -> None:
    """Write the links' inputs and results as the layer "links" of a GeoPackage."""
    raw = need("pyogrio.raw", "writing GeoPackage")
    arrays = with_inputs(network, table)
    crs = _crs(network).to_wkt() if network.data.crs else None
    content = io.BytesIO()  # GDAL reports a full disk in many ways, and leaves its journal behind.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        raw.write(
            content,
            _geometry(network),
            list(arrays.values()),
            list(arrays),
            layer="links",
            driver="GPKG",
            geometry_type="LineString",
            crs=crs,
        )
    write_bytes(path, content.getbuffer())


def write_parquet(path: Path, network: Network, table: Columns) -> None:
    """Write the links' inputs and results as GeoParquet."""
    arrow, parquet = (need(name, "writing Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    arrays = with_inputs(network, table) | {
        "geometry": arrow.array(_geometry(network), arrow.binary())
    }
    crs = _crs(network).to_json_dict() if network.data.crs else None
    column = {"encoding": "WKB", "geometry_types": ["LineString"], "crs": crs}
    geo = {"version": "1.1.0", "primary_column": "geometry", "columns": {"geometry": column}}
    with atomic(path) as scratch, open(scratch, "wb") as file:
        parquet.write_table(arrow.table(arrays, metadata={"geo": json.dumps(geo)}), file)
