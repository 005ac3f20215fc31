"""Choosing the reader for whatever the user gives."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyomo_splt.core.errors import InputError
from pyomo_splt.core.files import PathLike
from pyomo_splt.traffic import demand as demands
from pyomo_splt.traffic.demand import Demand, TrafficClass
from pyomo_splt.traffic.formats import coordinates, gmns, graphs, tables, text, tntp
from pyomo_splt.traffic.ids import as_id
from pyomo_splt.traffic.network import Network


def _path(source: Any, what: str) -> Path:
    try:
        return Path(source)
    except TypeError:
        raise InputError(f"cannot read {what} from a {type(source).__name__}") from None


def _is_tntp(path: Path) -> bool:
    return path.suffix.lower() == ".tntp" or tntp.recognise(text.glimpse(path))


def read_network(
    source: Any,
    *,
    nodes: PathLike | None = None,
    changes: PathLike | None = None,
    encoding: str | None = None,
) -> Network:
    """Read a TNTP file, a GMNS folder, a CSV link table or a networkx graph.

    `nodes` is a file of coordinates. `changes` is a link table whose cells replace the network's.
    """
    if hasattr(source, "edges"):
        network = graphs.read_network(source)
    elif (path := _path(source, "a network")).is_dir():
        network = gmns.read_network(path, encoding)
    elif _is_tntp(path):
        network = tntp.read_network(path)
        if nodes is None and (sibling := coordinates.beside(path)):
            try:
                network.coordinates = coordinates.read(sibling, encoding)
            except InputError as error:  # Nobody asked for this file, so it stops nothing.
                network._notes.append(f"no coordinates were read: {error}")
    else:
        network = tables.read_network(path, encoding)
    if nodes is not None:
        network.coordinates = coordinates.read(Path(nodes), encoding)
    if changes is not None:
        tables.apply_changes(network, Path(changes), encoding)
    return network


def read_demand(
    source: Any,
    *,
    matrix: str | None = None,
    lookup: str | None = None,
    encoding: str | None = None,
) -> Demand:
    """Read TNTP trips, long or square CSV, OMX, or a mapping {(origin, destination): trips}.

    `matrix` names an OMX matrix or a long table's column, and `lookup` an OMX lookup.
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
    path = gmns.member(path, "demand.csv") if path.is_dir() else path
    if path.suffix.lower() == ".omx" or text.read_bytes(path, 4) == b"\x89HDF":
        from pyomo_splt.traffic.formats import omx  # h5py loads only if needed.

        return omx.read_demand(path, matrix, lookup)
    return tntp.read_demand(path) if _is_tntp(path) else tables.read_demand(path, matrix, encoding)


def read_classes(path: PathLike, lookup: str | None, encoding: str | None) -> list[TrafficClass]:
    classes = []
    for row in tables.read_classes(Path(path), encoding):
        demand = read_demand(
            row.pop("demand"), matrix=row.pop("matrix"), lookup=lookup, encoding=encoding
        )
        classes.append(TrafficClass(demand=demand, **row))
    return classes
