"""A layer of lines from GeoPackage, a shapefile, GeoJSON or Parquet. The `gis` extra does the reading."""

import importlib
import json
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic import shapes
from pyomo_splt.traffic.formats.table import Features
from pyomo_splt.traffic.formats.text import read_bytes

WGS84 = "OGC:CRS84"
# Each kind has one driver, since GDAL's others can reach for more files, or for the network.
_DRIVERS = {".gpkg": "GPKG", ".shp": "ESRI Shapefile", ".geojson": "GeoJSON", ".json": "GeoJSON"}
_STARTS = {"GPKG": b"SQLite format 3", "ESRI Shapefile": b"\x00\x00\x27\x0a", "GeoJSON": b"{"}


class Layer(NamedTuple):
    table: Features
    lines: list[shapes.Line]
    crs: str


def need(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}; install it with pip install 'pyomo_splt[gis]'"
        ) from None


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() in (".parquet", ".geoparquet") or read_bytes(path, 4) == b"PAR1"


def recognise(path: Path) -> bool:
    return path.is_file() and (path.suffix.lower() in _DRIVERS or is_parquet(path))


def read_arrow(path: Path) -> Any:
    parquet, arrow = need("pyarrow.parquet", f"reading {path}"), need("pyarrow", f"reading {path}")
    try:
        with open(path, "rb") as file:
            return parquet.read_table(file)
    except (arrow.ArrowException, OSError) as error:
        raise InputError(f"{path}: this is no Parquet file, or a damaged one: {error}") from None


def read_layer(path: Path, layer: str | None, encoding: str | None) -> Layer:
    if is_parquet(path):
        return _from_parquet(path)
    pyogrio, driver = need("pyogrio", f"reading {path}"), _DRIVERS[path.suffix.lower()]
    if not read_bytes(path, 1024).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(_STARTS[driver]):
        raise InputError(f"{path}: this is no {driver} file, or a damaged one")
    try:
        layer = _choose(path, layer, pyogrio.list_layers(path.absolute()).tolist())
        about, ids, lines, fields = pyogrio.raw.read(
            path.absolute(), layer=layer, encoding=encoding, return_fids=True
        )
        key = pyogrio.read_info(path.absolute(), layer=layer)["fid_column"]
    except (RuntimeError, UnicodeError) as error:
        raise InputError(f"{path}: {error}") from None
    cells = {name: values.tolist() for name, values in zip(about["fields"], fields, strict=True)}
    cells |= {key: ids.tolist()} if key and key not in cells else {}  # It may be the link's id.
    table = Features(path, cells)
    lines = [None] * len(table.rows) if lines is None else list(map(shapes.from_binary, lines))
    return Layer(table, lines, about["crs"] or "")


def _choose(path: Path, wanted: str | None, layers: list[Any]) -> str:
    names = [name for name, _ in layers]
    lines = [name for name, kind in layers if "LineString" in str(kind)] or names
    if wanted in names or (wanted is None and (len(lines) == 1 or "links" in lines)):
        return wanted or ("links" if "links" in lines else lines[0])
    raise InputError(f"{path}: give --layer, with one of {', '.join(names)}")


def _from_parquet(path: Path) -> Layer:
    """GeoParquet names its column of geometry and its reference system, which is WGS 84 if left out."""
    table, crs = read_arrow(path), ""
    cells, name = table.to_pydict(), "geometry"
    if geo := (table.schema.metadata or {}).get(b"geo"):
        try:
            name = json.loads(geo)["primary_column"]
            given = json.loads(geo)["columns"][name].get("crs", WGS84)
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{path}: its GeoParquet metadata is damaged") from None
        crs = json.dumps(given) if isinstance(given, dict) else given or ""
    lines = [
        shapes.from_binary(cell) if isinstance(cell, bytes) else shapes.from_text(str(cell))
        for cell in cells.pop(name, [None] * table.num_rows)
    ]
    return Layer(Features(path, cells), lines, crs)
