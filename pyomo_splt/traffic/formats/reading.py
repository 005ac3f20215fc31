"""Choosing the reader for whatever the user gives."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_splt.core import values
from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.traffic.data import demand as demands
from pyomo_splt.traffic.data.demand import Demand, DemandSource, TrafficClass
from pyomo_splt.traffic.data.formulas import parse_all
from pyomo_splt.traffic.data.ids import Id, as_id
from pyomo_splt.traffic.data.network import Network, validate
from pyomo_splt.traffic.data.network_data import Dialect
from pyomo_splt.traffic.data.sources import Changes, Graph, ReferenceSystem, TableSource
from pyomo_splt.traffic.data.units import Units
from pyomo_splt.traffic.data.zones import set_first_through
from pyomo_splt.traffic.formats import (
    frames,
    gis,
    gmns,
    graphs,
    links,
    parquet,
    recognition,
    sources,
    tables,
    tntp,
    trip_frames,
)
from pyomo_splt.traffic.formats import nodes as node_files
from pyomo_splt.traffic.formats.changes import apply_changes
from pyomo_splt.traffic.formats.connectors import connect
from pyomo_splt.traffic.formats.hints import Hints, by_file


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
    source: TableSource | Graph,
    *,
    nodes: TableSource | None = None,
    changes: Changes | None = None,
    encoding: str | None = None,
    length_unit: str | None = None,
    speed_unit: str | None = None,
    columns: Mapping[str, str] | None = None,
    layer: str | None = None,
    crs: int | str | ReferenceSystem | None = None,
    delays: Mapping[str, str] | None = None,
    first_through_node: int | None = None,
    zones: TableSource | None = None,
    connectors: int = 1,
    snap: float = 1.0,
    two_way: bool = False,
    lane_capacity: float | None = None,
) -> Network:
    """Read a road network, and apply any tables of changes to it.

    Parameters
    ----------
    source : path, frame or networkx graph
        A TNTP file, a GMNS folder, or a table with a row for each link: CSV, a GIS layer or a frame.
    nodes : path or frame, optional
        A table of the nodes' coordinates, of their zones, or of both.
    changes : path, frame or a list of those, optional
        Link tables whose cells replace the network's. Several apply in turn.
    encoding : str, optional
        The encoding of text files that are not Unicode, such as "cp1252".
    length_unit, speed_unit : str, optional
        The units of the columns ``length`` and ``free_speed``, such as "km" and "mph".
    columns : mapping of str to str, optional
        For each of our names of a column, the table's own name. A blank sets a column aside.
    layer : str, optional
        The layer to read from a file that has several.
    crs : int, str or pyproj.CRS, optional
        The reference system of the coordinates.
    delays : mapping of str to str, optional
        A formula for the time of the links whose column ``delay`` has that name.
    first_through_node : int, optional
        Nodes with lower numbers are centroids, and carry no through traffic.
    zones : path or frame, optional
        A layer of points or polygons. Each becomes a zone, with connectors to the nearest nodes.
    connectors : int, default 1
        The number of nodes that each of those zones is joined to.
    snap : float, default 1
        With ``zones``, lines that name no nodes meet where their ends are within so many metres.
    two_way : bool, default False
        Whether each row is a link in both directions.
    lane_capacity : float, optional
        The capacity of one lane, for links that give no capacity.

    Returns
    -------
    Network
        The links, in the order of the table.

    Raises
    ------
    InputError
        If a file is faulty. The message names the file and the line.

    Examples
    --------
    >>> from pathlib import Path
    >>> from pyomo_splt import traffic
    >>> _ = Path("links.csv").write_text("from,to,time,lanes,lane_capacity\\nhome,work,10,2,900")
    >>> _ = Path("wider.csv").write_text("from,to,lanes\\nhome,work,3")
    >>> traffic.read_network("links.csv").capacity.tolist()
    [1800.0]
    >>> traffic.read_network("links.csv", changes="wider.csv").capacity.tolist()
    [2700.0]
    """
    encoding = values.optional(values.text, encoding, "encoding")
    layer = values.optional(values.text, layer, "layer")
    first_through_node = values.optional(
        values.whole_number, first_through_node, "first_through_node"
    )
    connectors = values.whole_number(connectors, "connectors", least=1)
    snap = 1.0 if snap is None else values.amount(snap, "snap")
    two_way = values.switch(two_way, "two_way")
    lane_capacity = values.optional(values.amount, lane_capacity, "lane_capacity")
    units = Units(
        values.optional(values.text, length_unit, "length_unit") or "",
        values.optional(values.text, speed_unit, "speed_unit") or "",
    )
    mappings = by_file(columns)
    crs = _reference_system(crs)
    _check_changes(changes)
    hints = Hints(
        encoding,
        units,
        mappings["links"],
        parse_all(delays),
        lane_capacity,
        two_way,
        None if zones is None else snap,
    )
    for name, file in (("nodes", nodes), ("zones", zones)):
        if mappings[name] and file is None:
            raise OptionError(f"columns has names for the {name}, but there is no such file")
    network = _read_links(source, layer, crs, hints, coordinates_too=nodes is None)
    extra = network.data
    extra.formulas = hints.formulas
    network.provenance.encoding = encoding
    network.provenance.mappings = mappings
    validate(network)
    if extra.conventions.dialect == Dialect.TNTP:  # These can serve only its changes.
        extra.conventions.units = units
        extra.conventions.lane_capacity = lane_capacity
    network.provenance.notes += links.oddities(network, hints.two_way)
    if nodes is not None:
        node_files.apply(network, nodes)
    if first_through_node is not None:
        set_first_through(network, first_through_node)
    extra.crs = crs or extra.crs
    gis.check_degrees(network)
    if zones is not None:
        connect(network, zones, connectors, snap)
    if changes is not None:
        apply_changes(network, changes)
    _note_unused_hints(network, hints)
    return network


def _reference_system(crs: object) -> str:
    """From an EPSG code, from text, or from an object such as pyproj's CRS."""
    if crs is None:
        return ""
    if values.is_number(crs):
        return f"EPSG:{values.whole_number(crs, 'crs')}"
    if not (isinstance(crs, str) or hasattr(crs, "to_wkt")):
        raise values.refusal(crs, "crs", "an EPSG code, or a reference system's name")
    return f"EPSG:{crs}" if str(crs).isdigit() else str(crs)


def _check_changes(changes: object) -> None:
    if changes is None:
        return
    listed = changes if isinstance(changes, list | tuple) else [changes]
    if not all(map(sources.is_table, listed)):
        raise values.refusal(changes, "changes", "a file, a frame, or a list of them")


def _note_unused_hints(network: Network, hints: Hints) -> None:
    data = network.data
    notes = network.provenance.notes
    if any(hints.units) and not data.units:
        notes.append("the units that were given are not used, as no time follows from a speed")
    uses_lanes = data.time_unit or not np.isnan(data.cells["lane_capacity"]).all()
    if hints.lane_capacity and not uses_lanes:
        notes.append("the lane capacity is not used, as every link has a capacity")


def _read_links(
    source: Any, layer: str | None, crs: str, hints: Hints, coordinates_too: bool
) -> Network:
    is_frame = frames.is_frame(source)
    path = None if is_frame or hasattr(source, "edges") else _path(source, "a network")
    if layer is not None and not (path and gis.recognise(path)):
        raise OptionError(f"only a GIS file has layers, so {layer!r} cannot be read")
    if is_frame or (path and gis.recognise(path)):
        found = (
            gis.read_layer(path, layer, hints.encoding)
            if path
            else frames.as_layer(source, "the table")
        )
        reader = graphs.from_osmnx_table if graphs.is_osmnx_table(found.table) else links.from_table
        return reader(found.table, found.lines, crs or found.crs, hints)
    if path is None:
        return graphs.read_network(source, hints)
    if path.is_dir():
        return gmns.read_network(path, hints)
    with _expecting("network", path):
        if not recognition.is_tntp(path):
            return links.from_table(*links.load(path, hints), crs, hints)
        if hints.mapping or hints.two_way:
            raise OptionError(
                f"the columns of the TNTP file {path} have no names to map, and its links are one-way"
            )
        network = tntp.read_network(path)
    if coordinates_too and (sibling := node_files.beside(path)):
        try:
            network.coordinates = node_files.places(node_files.read(sibling, hints.encoding, {}))
        except InputError as error:  # Nobody asked for this file, so it stops nothing.
            network.provenance.notes.append(f"no coordinates were read: {error}")
    return network


def read_demand(
    source: DemandSource | Floats,
    *,
    matrix: str | None = None,
    lookup: str | None = None,
    encoding: str | None = None,
    origin_column: str | None = None,
    destination_column: str | None = None,
    blank_as_zero: bool = False,
    zones: Iterable[Id] | None = None,
) -> Demand:
    """Read the trips between zones.

    Parameters
    ----------
    source : path, frame, array or mapping
        TNTP trips, a long or a square CSV file, OMX, Parquet, a GIS layer, a frame, a square NumPy
        array, or ``{(origin, destination): trips}``. A square frame has the origins for its index,
        and the destinations for its columns.
    matrix : str, optional
        The name of an OMX matrix, or of a long table's column of trips.
    lookup : str, optional
        The name of the OMX lookup that holds the zones' ids.
    encoding : str, optional
        The encoding of a text file that is not Unicode.
    origin_column, destination_column : str, optional
        The names of a long table's columns of zones.
    blank_as_zero : bool, default False
        Take a blank or NaN cell for no trips. Otherwise it is refused.
    zones : list, optional
        The ids of the rows and columns of a square array, or of a frame that has no labels.

    Returns
    -------
    Demand
        The pairs that have trips.

    Examples
    --------
    >>> import numpy as np
    >>> from pyomo_splt import traffic
    >>> traffic.read_demand(np.array([[0, 120], [80, 0]]), zones=["a", "b"]).to_dict()
    {('a', 'b'): 120.0, ('b', 'a'): 80.0}
    """
    matrix = values.optional(values.label, matrix, "matrix")
    lookup = values.optional(values.label, lookup, "lookup")
    encoding = values.optional(values.text, encoding, "encoding")
    origin_column = values.optional(values.label, origin_column, "origin_column")
    destination_column = values.optional(values.label, destination_column, "destination_column")
    blank_as_zero = values.switch(blank_as_zero, "blank_as_zero")
    zones = values.optional(values.items, zones, "zones", wanted="a list of ids")
    choices = tables.Choices(matrix, origin_column, destination_column, blank_as_zero)
    if frames.is_frame(source):
        return trip_frames.from_frame(source, choices, zones)
    if isinstance(source, np.ndarray) or zones is not None:
        return _from_array(source, zones, blank_as_zero)
    if isinstance(source, Demand):
        return demands.validate(source)
    if isinstance(source, Mapping):
        if any(isinstance(pair, str | bytes) for pair in source):
            raise InputError("the demand must map (origin, destination) to a number, and not text")
        try:
            pairs = [(as_id(o), as_id(d), float(trips)) for (o, d), trips in source.items()]
        except (TypeError, ValueError):
            raise InputError("the demand must map (origin, destination) to a number") from None
        return demands.from_pairs(
            [p[0] for p in pairs], [p[1] for p in pairs], [p[2] for p in pairs], "the demand"
        )
    path = _path(source, "a demand")
    notes = []
    if path.is_dir() and not gis.recognise(path):
        if (modes := gmns.member(path, "mode_type.csv")).exists():
            notes.append(f"{modes} is not read; give it as --classes to assign its modes")
        path = gmns.member(path, "demand.csv")
    with _expecting("demand", path):
        if not path.is_dir() and gis.is_parquet(path):
            demand = _from_parquet(path, choices)
        elif layer := sources.open_layer(path, "demand", encoding):
            demand = trip_frames.from_table(layer.table, choices)
        elif recognition.is_omx(path):
            from pyomo_splt.traffic.formats import omx  # h5py loads only if needed.

            demand = omx.read_demand(path, matrix, lookup, blank_as_zero)
        elif recognition.is_tntp(path):
            demand = tntp.read_demand(path)
            if matrix:
                notes.append(f"{path} holds one matrix, so the name {matrix!r} is not used")
        else:
            demand = tables.read_demand(path, choices, encoding)
    demand.provenance.notes += notes
    return demand


def _from_parquet(path: Path, choices: tables.Choices) -> Demand:
    """From a table with a row for each pair, or else from a square frame."""
    try:
        return parquet.read_demand(path, choices)
    except InputError:
        square = trip_frames.from_square_parquet(path, choices)
        if square is None:
            raise
        return square


def _from_array(source: Any, zones: Sequence[Any] | None, blank_as_zero: bool) -> Demand:
    if not isinstance(source, np.ndarray) or zones is None:
        raise OptionError(
            "a demand that is a NumPy array needs zones=, which only an array or a frame takes"
        )
    if source.shape != (len(zones),) * 2 or source.dtype.kind not in "fiu":
        raise InputError(
            f"the demand must be {len(zones)} × {len(zones)} numbers, as it has so many zones"
        )
    ids = [as_id(zone) for zone in zones]
    cells = np.ma.filled(source.astype(float), np.nan)
    cells = np.asarray(np.where(np.isnan(cells) & blank_as_zero, 0.0, cells))
    return demands.from_rows(ids, ids, cells.__getitem__, "the demand")


def read_classes(source: object, columns: Any = None, **reading: Any) -> list[TrafficClass]:
    """`reading` goes to `read_demand`, for each class's file."""
    rows, notes = tables.read_classes(source, reading.get("encoding"), columns or {})
    classes = []
    for row in rows:
        keywords: dict[str, Any] = reading | {"matrix": row.pop("matrix") or reading.get("matrix")}
        demand = read_demand(row.pop("demand"), **keywords)
        demand.provenance.notes += notes
        classes.append(TrafficClass(demand=demand, **row))
    return classes


def default_demand(folder: Path, **reading: Any) -> Demand | list[TrafficClass] | None:
    """A GMNS folder's demand.csv, or else the classes of its mode_type.csv."""
    if gmns.member(folder, "demand.csv").exists():
        return read_demand(folder, **reading)
    modes = gmns.member(folder, "mode_type.csv")
    return read_classes(modes, **reading) if modes.exists() else None
