"""A layer of a GIS file, or of Parquet. The `gis` extra does the reading."""

import importlib
import json
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data import shapes
from pyomo_splt.traffic.data.ids import check_size
from pyomo_splt.traffic.data.names import spelling_among
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.data.shapes import Line
from pyomo_splt.traffic.formats.table import Features
from pyomo_splt.traffic.formats.text import read_bytes, unless_utf8

WGS84 = "OGC:CRS84"
_DEGREES = re.compile("^(EPSG:4326|OGC:CRS84)$", re.IGNORECASE)
# As a GeoPackage says that it has none.
_UNDEFINED = re.compile(r'^\w+\["Undefined', re.IGNORECASE)
_RADIUS = 6_378_137.0  # The Earth's, in metres.
_REGION = 5  # Degrees across.
# Each kind has one driver, since GDAL's others can reach for more files, or for the network.
_DRIVERS = {
    ".gpkg": ("GPKG", b"SQLite format 3"),
    ".shp": ("ESRI Shapefile", b"\x00\x00\x27\x0a"),
    ".dbf": ("dBase", tuple(bytes([version]) for version in (3, 4, 0x30, 0x31, 0x83, 0x8B, 0xF5))),
    ".fgb": ("FlatGeobuf", b"fgb"),
    **dict.fromkeys((".geojson", ".json"), ("GeoJSON", b"{")),
    **dict.fromkeys((".geojsonl", ".geojsons"), ("GeoJSONSeq", (b"{", b"\x1e"))),
}
_DBASE = (".shp", ".dbf")  # These keep their cells in a .dbf, in any code page.
_URL_MARKS = re.compile("[!;?\t\r\n]")
_GEOARROW = {
    kind.lower(): kind
    for one in ("Point", "LineString", "Polygon")
    for kind in (one, f"Multi{one}")
}


class GisLayer(NamedTuple):
    table: Features
    shapes: list[bytes | str | None]  # Well-known binary or text.
    crs: str

    @property
    def lines(self) -> list[Line]:
        return [
            shapes.from_text(shape) if isinstance(shape, str) else shapes.from_binary(shape)
            for shape in self.shapes
        ]

    def geometries(self) -> list[Any]:
        """As shapely's objects, with None for one that is missing, empty or damaged."""
        shapely = need("shapely", f"reading the shapes of {self.table.path}")
        found = (
            (shapely.from_wkt if isinstance(shape, str) else shapely.from_wkb)(shape, "ignore")
            for shape in self.shapes
        )
        return [None if shape is None or shape.is_empty else shape for shape in found]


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
    if path.is_dir():
        return path.suffix.lower() == ".gdb"
    return path.is_file() and (path.suffix.lower() in _DRIVERS or is_parquet(path))


def read_arrow(path: Path, rows_are: str) -> Any:
    """A file object would leave Arrow's threads calling into Python as it exits, so Arrow opens the file."""
    parquet = need("pyarrow.parquet", f"reading {path}")
    arrow = need("pyarrow", f"reading {path}")
    try:
        with arrow.OSFile(str(path)) as source, parquet.ParquetFile(source) as file:
            check_size(rows_are, file.metadata.num_rows, str(path))
            table = file.read()
    except (arrow.ArrowException, OSError) as error:
        raise InputError(f"{path}: this is no Parquet file, or a damaged one: {error}") from None
    return _with_range_index(table, path)


def _with_range_index(table: Any, path: Path) -> Any:
    """Add the column of a named index of evenly spaced ids, which pandas stores as metadata alone."""
    arrow = need("pyarrow", f"reading {path}")
    try:
        for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
            if not isinstance(index, dict) or index["name"] in (None, *table.column_names):
                continue
            ids = range(index["start"], index["stop"], index["step"])
            # Another program may have dropped rows and kept the metadata. Then the ids are lost.
            if len(ids) == table.num_rows:
                table = table.append_column(str(index["name"]), arrow.array(ids, arrow.int64()))
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError):
        raise InputError(f"{path}: its pandas metadata is damaged") from None
    return table


def _encoding_for(path: Path, encoding: str | None) -> str | None:
    """Return the user's encoding, unless the file's format or its .cpg file settles the matter."""
    suffix = path.suffix.lower()
    if suffix in _DBASE:
        pages = (path.with_suffix(ending) for ending in (".cpg", ".CPG"))
        is_stated = any(page.is_file() and read_bytes(page).strip() for page in pages)
        return None if is_stated else encoding
    is_json = path.is_file() and _DRIVERS[suffix][0].startswith("GeoJSON")
    return unless_utf8(path, encoding) if is_json else None


def read_layer(
    path: Path,
    layer: str | None,
    encoding: str | None,
    kind: str = "LineString",
    preferred: str = "",
) -> GisLayer:
    """With no `layer`, the `preferred` one, or else the one whose shapes are of this kind, which is a pattern."""
    if path.is_file() and is_parquet(path):
        return _from_parquet(path)
    pyogrio = need("pyogrio", f"reading {path}")
    if path.is_file():
        name, start = _DRIVERS[path.suffix.lower()]
        if not read_bytes(path, 1024).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(start):  # type: ignore[arg-type]
            raise InputError(f"{path}: this is no {name} file, or a damaged one")
    encoding = _encoding_for(path, encoding)
    try:
        with _without_marks(path) as plain:
            layers = pyogrio.list_layers(plain).tolist()
            if layer == path.stem and plain.stem in dict(layers):  # It is named after its file.
                layer = plain.stem
            if layer is None and preferred in dict(layers):
                layer = preferred
            layer = _choose(path, layer, layers, kind)
            info = pyogrio.read_info(plain, layer=layer, encoding=encoding)
            check_size("links", info["features"], str(path))
            about, ids, found, fields = pyogrio.raw.read(
                plain, layer=layer, encoding=encoding, return_fids=True
            )
            cells = {
                name: cells.tolist() for name, cells in zip(about["fields"], fields, strict=True)
            }
            # Integers with a null among them come as floats, which cannot hold a long id.
            kinds = zip(about["fields"], info["dtypes"], fields, strict=True)
            if whole := [
                name for name, dtype, cells in kinds if "int" in dtype and cells.dtype.kind == "f"
            ]:
                need("pyarrow", f"reading {path}")
                # Through Arrow, pyogrio takes a code page for these formats alone.
                code_page = encoding if path.suffix.lower() in _DBASE else None
                exact = pyogrio.raw.read_arrow(
                    plain, layer=layer, encoding=code_page, columns=whole, read_geometry=False
                )[1]
                cells |= {name: exact[name].to_pylist() for name in whole}
    except (RuntimeError, LookupError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None
    key = info["fid_column"]
    cells |= {key: ids.tolist()} if key and key not in cells else {}  # It may be the link's id.
    table = Features(path, cells or {"fid": ids.tolist()})
    crs = about["crs"] or ""
    shapes = [None] * len(ids) if found is None else list(found)
    return GisLayer(table, shapes, "" if _UNDEFINED.search(crs) else crs)


@contextmanager
def _without_marks(path: Path) -> Iterator[Path]:
    """pyogrio reads a path as a URL, so a layer with a URL's marks in its path is copied to a plain one."""
    if not _URL_MARKS.search(str(path.absolute())):
        yield path.absolute()
        return
    with tempfile.TemporaryDirectory() as folder:
        has_companions = path.suffix.lower() in _DBASE
        for sibling in path.absolute().parent.iterdir():
            if sibling == path.absolute() or (has_companions and sibling.stem == path.stem):
                copy = shutil.copytree if sibling.is_dir() else shutil.copyfile
                copy(sibling, Path(folder, _URL_MARKS.sub("_", sibling.name)))
        yield Path(folder, _URL_MARKS.sub("_", path.name))


def _could_be_degrees(points: Floats) -> bool:
    return bool((np.abs(points) <= (360, 90)).all())


def check_degrees(network: Network) -> None:
    """GeoJSON counts as degrees whatever it holds, but many programs write it in their own system."""
    points = np.array(list(network.coordinates.values())).reshape(-1, 2)
    if _DEGREES.search(network.data.crs) and not _could_be_degrees(points):
        network.data.crs = ""
        network.provenance.notes.append(
            f"the coordinates of {network.name} are too large for the degrees that are stated or implied, so their "
            "system is unknown; give --crs"
        )


def _choose(path: Path, wanted: str | None, layers: list[Any], kind: str) -> str:
    names = [name for name, _ in layers]
    if wanted is not None:
        wanted = spelling_among(wanted, names)
    fitting = [name for name, geometry in layers if re.search(kind, str(geometry))] or names
    usual = [name for name in fitting if name in ("links", "nodes", "zones")]
    if wanted in names or (wanted is None and 1 in (len(fitting), len(usual))):
        return wanted or (usual or fitting)[0]
    advice = "give --layer, with" if kind == "LineString" else "it must hold only"
    raise InputError(f"{path}: {advice} one of {', '.join(names)}")


def _from_parquet(path: Path) -> GisLayer:
    """GeoParquet names its column of geometry and its reference system, which is WGS 84 if left out."""
    table = read_arrow(path, "links")
    crs = ""
    kind = None
    cells = table.to_pydict()
    name = "geometry"
    if geo := (table.schema.metadata or {}).get(b"geo"):
        try:
            name = json.loads(geo)["primary_column"]
            about = json.loads(geo)["columns"][name]
            given = about.get("crs", WGS84)
            kind = _GEOARROW.get(about.get("encoding"))
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{path}: its GeoParquet metadata is damaged") from None
        crs = json.dumps(given) if isinstance(given, dict) else given or ""
    as_text = partial(_as_text, kind=kind) if kind else str
    found = [
        cell if cell is None or isinstance(cell, bytes) else as_text(cell)
        for cell in cells.pop(name, [None] * table.num_rows)
    ]
    return GisLayer(Features(path, cells), found, crs)


def _as_text(cell: Any, kind: str = "") -> str:
    """GeoArrow nests lists as well-known text nests brackets. A point is a struct, or a list of numbers."""
    point = list(cell.values()) if isinstance(cell, dict) else cell
    if point and isinstance(point[0], float):
        return f"{kind}({point[0]!r} {point[1]!r})" if kind else f"{point[0]!r} {point[1]!r}"
    return f"{kind}({', '.join(map(_as_text, cell))})"


def metres_in_a_unit(points: Floats, crs: str) -> Floats | None:
    """Along x and along y, near these points; or None if that is not known.

    With no reference system, coordinates that could be a region's degrees are taken for degrees.
    """
    could_be = (np.abs(points) <= (180, 90)).all()
    degrees = could_be and (
        re.search("4326|CRS84", crs) or not crs and np.ptp(points, axis=0).max() < _REGION
    )
    if _DEGREES.search(crs) and not _could_be_degrees(points):
        return None
    if crs and not degrees:
        try:
            system = need("pyproj", "a reference system").CRS(crs)
        except (InputError, RuntimeError):
            return None
        if not (degrees := system.is_geographic):
            factor = system.axis_info[0].unit_conversion_factor if system.axis_info else np.nan
            shrink = 1 / np.cosh(points[:, 1].mean() / _RADIUS) if system.to_epsg() == 3857 else 1.0
            return np.full(2, factor * shrink) if factor > 0 else None
    along = np.radians(_RADIUS) * np.array([np.cos(np.radians(points[:, 1].mean())), 1.0])
    return along if degrees else None


def in_system(geometries: list[Any], crs: str, wanted: str, path: Path) -> list[Any]:
    """Shapely's objects in another reference system, if both are known."""
    if not (crs and wanted) or crs == wanted:
        return geometries
    shapely, pyproj = (need(name, f"reading {path}") for name in ("shapely", "pyproj"))
    if _DEGREES.search(crs) and not _could_be_degrees(shapely.get_coordinates(geometries)):
        raise InputError(
            f"{path}: its coordinates are too large for degrees; save it with its reference system"
        )
    try:
        change = pyproj.Transformer.from_crs(crs, wanted, always_xy=True)
    except RuntimeError as error:
        raise InputError(f"{path}: {error}") from None
    return list(shapely.transform(geometries, lambda xy: np.column_stack(change.transform(*xy.T))))
