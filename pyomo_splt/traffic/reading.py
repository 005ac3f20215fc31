"""Choosing the reader for whatever the user gives."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.core.files import PathLike
from pyomo_splt.traffic import demand as demands
from pyomo_splt.traffic.demand import Demand, TrafficClass
from pyomo_splt.traffic.formats import (
    coordinates,
    gis,
    gmns,
    graphs,
    links,
    parquet,
    recognition,
    tables,
    tntp,
)
from pyomo_splt.traffic.formats.changes import apply_changes
from pyomo_splt.traffic.formats.units import Units
from pyomo_splt.traffic.formulas import parse_all
from pyomo_splt.traffic.ids import as_id
from pyomo_splt.traffic.network import Network, validate


def _path(source: Any, what: str) -> Path:
    try:
        return Path(source)
    except TypeError:
        raise InputError(f"cannot read {what} from a {type(source).__name__}") from None


@contextmanager
def _expecting(kind: str, path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise recognition.explain(error, path, kind) from None


def read_network(
    source: Any,
    *,
    nodes: PathLike | None = None,
    changes: PathLike | None = None,
    encoding: str | None = None,
    length_unit: str | None = None,
    speed_unit: str | None = None,
    columns: Mapping[str, str] | None = None,
    layer: str | None = None,
    crs: Any = None,
    delays: Mapping[str, str] | None = None,
) -> Network:
    """Read a TNTP file, a GMNS folder, a link table in CSV or a GIS format, or a networkx graph.

    `nodes` is a file of coordinates. `changes` is a link table whose cells replace the network's.
    The units overrule those of a GMNS folder's `length` and `free_speed`. `columns` maps our names to
    the table's, `layer` is that of a GeoPackage, and `crs` is the reference system of the coordinates.
    `delays` has the formulas that links name.
    """
    units, formulas = Units(length_unit or "", speed_unit or ""), parse_all(delays)
    path = None if hasattr(source, "edges") else _path(source, "a network")
    if layer is not None and not (path and gis.recognise(path)):
        raise OptionError(f"only a GIS file has layers, so {layer!r} cannot be read")
    if path is None:
        network = graphs.read_network(source, columns)
    elif path.is_dir():
        network = gmns.read_network(path, encoding, units, columns)
    elif gis.recognise(path):
        network = links.from_layer(gis.read_layer(path, layer, encoding), columns)
    else:
        with _expecting("network", path):
            network = _read_file(path, encoding, columns, coordinates_too=nodes is None)
    network._extra.formulas, network._extra.encoding = formulas, encoding
    validate(network)
    if any(units) and network._extra.geometry is None:
        network._notes.append(
            "the units that were given apply only to a GMNS folder, and are not used"
        )
    if nodes is not None:
        network.coordinates = coordinates.read(Path(nodes), encoding)
        network._extra.shapes, network._extra.crs = None, ""  # They may be in another system.
    if crs is not None:
        network._extra.crs = f"EPSG:{crs}" if str(crs).isdigit() else str(crs)
    if changes is not None:
        apply_changes(network, Path(changes), encoding)
    return network


def _read_file(path: Path, encoding: str | None, columns: Any, coordinates_too: bool) -> Network:
    if not recognition.is_tntp(path):
        return links.from_text(path, encoding, columns)
    if columns:
        raise OptionError(f"the columns of the TNTP file {path} have no names to map")
    network = tntp.read_network(path)
    if coordinates_too and (sibling := coordinates.beside(path)):
        try:
            network.coordinates = coordinates.read(sibling, encoding)
        except InputError as error:  # Nobody asked for this file, so it stops nothing.
            network._notes.append(f"no coordinates were read: {error}")
    return network


def read_demand(
    source: Any,
    *,
    matrix: str | None = None,
    lookup: str | None = None,
    encoding: str | None = None,
    origin_column: str | None = None,
    destination_column: str | None = None,
    blank_as_zero: bool = False,
) -> Demand:
    """Read TNTP trips, long or square CSV, OMX, Parquet, or a mapping {(origin, destination): trips}.

    `matrix` names an OMX matrix or a long table's column of trips, and `lookup` an OMX lookup.
    """
    if isinstance(source, Demand):
        return demands.validate(source)
    if isinstance(source, Mapping):
        try:
            pairs = [(as_id(o), as_id(d), float(trips)) for (o, d), trips in source.items()]
        except (TypeError, ValueError):
            raise InputError("the demand must map (origin, destination) to a number") from None
        return demands.from_pairs(
            [p[0] for p in pairs], [p[1] for p in pairs], [p[2] for p in pairs], "the demand"
        )
    path = _path(source, "a demand")
    notes = []
    if path.is_dir():
        if (modes := gmns.member(path, "mode_type.csv")).exists():
            notes.append(f"{modes} is not read; give it as --classes to assign its modes")
        path = gmns.member(path, "demand.csv")
    with _expecting("demand", path):
        choices = tables.Choices(matrix, origin_column, destination_column, blank_as_zero)
        if gis.is_parquet(path):
            demand = parquet.read_demand(path, choices)
        elif recognition.is_omx(path):
            from pyomo_splt.traffic.formats import omx  # h5py loads only if needed.

            demand = omx.read_demand(path, matrix, lookup, blank_as_zero)
        elif recognition.is_tntp(path):
            demand = tntp.read_demand(path)
            notes += [f"{path} holds one matrix, so the name {matrix!r} is not used"] * bool(matrix)
        else:
            demand = tables.read_demand(path, choices, encoding)
    demand._notes += notes
    return demand


def read_classes(path: PathLike, **reading: Any) -> list[TrafficClass]:
    """`reading` goes to `read_demand`, for each class's file."""
    (rows, notes), classes = tables.read_classes(Path(path), reading.get("encoding")), []
    for row in rows:
        own: dict[str, Any] = reading | {"matrix": row.pop("matrix") or reading.get("matrix")}
        demand = read_demand(row.pop("demand"), **own)
        demand._notes += notes
        classes.append(TrafficClass(demand=demand, **row))
    return classes


def default_demand(folder: Path, **reading: Any) -> Demand | list[TrafficClass] | None:
    """A GMNS folder's demand.csv, or else the classes of its mode_type.csv."""
    if gmns.member(folder, "demand.csv").exists():
        return read_demand(folder, **reading)
    modes = gmns.member(folder, "mode_type.csv")
    return read_classes(modes, **reading) if modes.exists() else None
