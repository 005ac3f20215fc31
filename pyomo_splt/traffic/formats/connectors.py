"""Centroids and their connectors, from a layer of zones."""

from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.extension import add_links
from pyomo_splt.traffic.data.figures import derive
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.data.shapes import Shapes
from pyomo_splt.traffic.data.uses import Uses
from pyomo_splt.traffic.formats import columns, gis, sources

_NAMES = {"zone_id": ("zoneid", "zone", "taz", "tazid", "id", "no")}


def connect(network: Network, source: object, count: int, snap: float) -> None:
    """Join each zone both ways to its nearest nodes. A polygon's own nodes come first.

    A point within `snap` metres of a node is that node, as where the roads' layer has connectors of its own.
    """
    path = sources.name_of(source, "zones")
    if network.zones is not None:
        raise InputError(f"network {network.name} has zones of its own, so {path} cannot add them")
    shapely = gis.need("shapely", "making connectors")
    (ids, zones) = _read(network, source)
    nodes = _well_joined(network)
    places = np.array([network.coordinates[network.nodes[v]] for v in nodes])
    scale = gis.metres_in_a_unit(places, network.data.crs)
    stretch = np.ones(2) if scale is None else scale
    ends = []
    spans = []
    placed = _on_nodes(network, ids, zones, stretch, 0.0 if scale is None else snap)
    if placed:
        network.provenance.notes.append(
            f"{path}: {len(placed):,} zones lie on nodes, which are taken for their centroids"
        )
        network.data.centroids |= set(placed.values())
    network.zones = {zone: [placed.get(zone, f"zone {zone}")] for zone in ids}
    network.data.declared = None
    network.no_through |= {node for (node,) in network.zones.values()}
    if len(placed) == len(ids):
        return
    free = np.array([network.nodes[v] not in network.no_through for v in nodes])
    nodes, places = (nodes[free], places[free]) if free.any() else (nodes, places)
    for zone, shape in ((z, s) for z, s in zip(ids, zones, strict=True) if z not in placed):
        centre = shape.centroid if shape.covers(shape.centroid) else shape.point_on_surface()
        network.coordinates[f"zone {zone}"] = centre.coords[0][:2]
        distance = np.hypot(*((places - centre.coords[0][:2]) * stretch).T)
        for v in np.lexsort((distance, ~shapely.intersects_xy(shape, places)))[:count]:
            pair = f"zone {zone}", network.nodes[nodes[v]]
            ends += [pair, pair[::-1]]
            spans += [distance[v]] * 2
    if max(spans) > 10 * np.hypot(*(np.ptp(places, axis=0) * stretch)):
        raise InputError(
            f"{path}: {ends[np.argmax(spans)][0]} lies far from every road; check --crs"
        )
    pace, length = _typical(network, stretch)
    new = add_links(network, ends, [f"connector {i + 1}" for i in range(len(ends))])
    cells = network.data.cells
    cells["free_flow_time"][new] = pace * np.array(spans)
    cells["capacity"][new] = np.inf
    if length:
        cells["length"][new] = length * np.array(spans)
    derive(network)
    joined = len(ids) - len(placed)
    network.provenance.notes.append(
        f"{path}: each of {joined:,} zones is joined to {len(ends) // (2 * joined)} of the nearest nodes, at "
        f"the median link's speed; the longest connector spans {max(spans):,.0f}{'' if scale is None else ' m'}"
    )


def _on_nodes(
    network: Network, ids: list[Id], zones: list[Any], stretch: Floats, snap: float
) -> dict[Id, Id]:
    """The node of each zone that is a point on one."""
    nodes = [node for node in network.nodes if node in network.coordinates]
    found = dict[Id, Id]()
    places = np.array([network.coordinates[node] for node in nodes])
    for zone, shape in zip(ids, zones, strict=True):
        if shape.geom_type == "Point":
            distance = np.hypot(*((places - shape.coords[0][:2]) * stretch).T)
            if distance.min() <= snap and nodes[distance.argmin()] not in found.values():
                found[zone] = nodes[distance.argmin()]
    return found


def _read(network: Network, source: object) -> tuple[list[Id], list[Any]]:
    path = sources.name_of(source, "zones")
    layer = sources.open_layer(source, "zones", network.provenance.encoding, "Point|Polygon")
    if layer is None:
        raise InputError(f"{path}: the zones must be a GIS layer of points or polygons")
    table = layer.table
    mapping = network.provenance.mappings["zones"]
    shapes = layer.geometries()
    columns.set_names(table, _NAMES, mapping, "zones")
    if not table.has("zone_id") or not table.rows:
        raise InputError(
            f"{path}: found no zone_id; give --column zones.zone_id=NAME, with one of {', '.join(table.header)}"
        )
    ids = table.ids("zone_id")
    seen = set[Id]()
    for row, (zone, shape) in enumerate(zip(ids, shapes, strict=True)):
        if zone in seen or shape is None:
            raise InputError(
                f"{table.where(row)}: zone {zone} {'is listed twice' if shape else 'has no shape'}"
            )
        seen.add(zone)
    network.provenance.columns[str(path)] = table.meanings()
    return ids, gis.in_system(shapes, layer.crs, network.data.crs, path)


def _well_joined(n: Network) -> Ints:
    """The nodes with a place, in the largest part of the network within which cars can go anywhere."""
    import scipy.sparse as sp  # SciPy is slow to import, and seldom needed.
    from scipy.sparse.csgraph import connected_components

    usable = np.isfinite(n.free_flow_time) & (n.capacity > 0) & ~Uses(n).barred("auto")
    graph = sp.coo_array(
        (np.ones(usable.sum()), (n.tail[usable], n.head[usable])), (len(n.nodes),) * 2
    )
    part = connected_components(graph, connection="strong")[1]
    part = part if np.bincount(part).max() > 1 else np.zeros_like(part)
    placed = np.array([node in n.coordinates and node not in n.no_through for node in n.nodes])
    if not len(nodes := np.flatnonzero(placed & (part == np.bincount(part).argmax()))):
        raise InputError(f"connectors need coordinates, and {n.name} has none; give --nodes")
    return nodes


def _typical(n: Network, stretch: Floats) -> Floats:
    """The median link's time, and its length, for each unit of distance on the map."""
    spans = np.array(
        [
            0.0 if line is None else np.hypot(*np.diff(line * stretch, axis=0).T).sum()
            for line in Shapes.on_map(n).lines()
        ]
    )
    known = (spans > 0) & np.isfinite(n.free_flow_time)
    rates = np.array([n.free_flow_time, n.length])[:, known] / spans[known]
    return np.median(rates, axis=1) if known.any() else np.zeros(2)
