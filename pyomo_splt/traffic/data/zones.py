"""Where a zone's trips load, and whether other trips may pass through there."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.ids import Id, listed, numbered
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.data.network_data import Dialect, NodeMark

ZONE_NODES = ("centroids", "all", "ids")
# If routes need a larger share of the centroids, those are junctions, and all are opened.
_FEW = 0.1
_NAME_THEM = "name the centroids with --first-through-node or --nodes"
_TRACE = 1e-6  # Of all trips.
_OVERRULE = "--through-zones overrules this"


def mark_nodes(network: Network, marks: list[NodeMark]) -> None:
    """Set the zones. A zone's centroids are its marked nodes, or else the node that has its id."""
    known = set(network.nodes)
    members: dict[Id, list[Id]] = {}
    centroids = set[Id]()
    has_spare_nodes = False
    for node, zone, is_centroid in marks:
        if node not in known:
            has_spare_nodes |= is_centroid or zone != ""
            continue
        if is_centroid:
            centroids.add(node)
        if zone != "":
            members.setdefault(zone, []).append(node)
    zones = {}
    for zone, nodes in members.items():
        marked = [node for node in nodes if node in centroids]
        loading = marked or [node for node in nodes if node == zone]
        zones[zone] = loading or nodes
        centroids.update(loading)
    data = network.data
    if members:  # TAPLite gives zone 0 to the nodes that are in none.
        data.declared = [
            zone for zone, nodes in zones.items() if zone != 0 or nodes[0] in centroids
        ]
    else:
        data.declared = [node for node in network.nodes if node in centroids]
    network.zones = zones or None
    data.members = members
    data.centroids = centroids
    data.node_marks = marks if has_spare_nodes else []
    if len(centroids) < len(network.nodes):
        network.no_through |= centroids


def set_first_through(network: Network, first: float) -> None:
    """Make a centroid of every node whose number is below `first`, now or when it is added."""
    centroids = _numbered_below(network.nodes, first)
    if first > 1 and not centroids:
        raise InputError(f"network {network.name} has no node with a number below {first}")
    conventions = network.data.conventions
    conventions.first_through = max(first, conventions.first_through or first)
    network.no_through |= set(centroids)
    if network.zones is None:
        network.data.declared = centroids


def admit_nodes(network: Network, new: list[Id]) -> None:
    """Give nodes that have just been added the zones that the network's files meant for them."""
    data = network.data
    if not set(new).isdisjoint(mark.node for mark in data.node_marks):
        mark_nodes(network, data.node_marks)
    first = data.conventions.first_through
    if first is None:
        return
    network.no_through = network.no_through | set(_numbered_below(new, first))
    # A TNTP file's zones are those that it counts, whatever its first through node is.
    if new and network.zones is None and data.conventions.dialect != Dialect.TNTP:
        data.declared = _numbered_below(network.nodes, first)


def _numbered_below(nodes: list[Id], first: float) -> list[Id]:
    numbers = [node for node in nodes if isinstance(node, int)]
    return [number for number in sorted(numbers) if number < first]


def loading_nodes(network: Network, choice: str) -> dict[Id, list[Id]]:
    if network.zones is None or choice == "ids":
        return {node: [node] for node in network.nodes}
    return network.zones | (network.data.members if choice == "all" else {})


def declared(network: Network, members: dict[Id, list[Id]]) -> list[Id]:
    """The zones that the network lists, in its order."""
    listed_zones = network.data.declared
    return [
        zone
        for zone in (network.zones or () if listed_zones is None else listed_zones)
        if zone in members
    ]


def describe_loading(network: Network, members: dict[Id, list[Id]]) -> list[str]:
    extra = network.data
    zones = declared(network, members)
    narrowed = sum(len(members[zone]) < len(extra.members.get(zone, ())) for zone in zones)
    spread = [z for z in zones if extra.members and extra.centroids.isdisjoint(members[z])]
    notes = []
    if narrowed:
        notes.append(
            f"{narrowed:,} zones load their trips at their centroids, and not at their other nodes; "
            "--zone-nodes overrules this"
        )
    if spread:
        notes.append(
            f"zones {listed(spread)} have no centroid, so any of their nodes loads trips and passes others"
        )
    return notes


def no_through(
    network: Network, zone_nodes: Iterable[Id], through: bool | None
) -> tuple[set[Id], list[str]]:
    """The nodes that carry no through traffic, as far as the files and the user say; and a note."""
    centroids = network.data.centroids
    barred = set(network.no_through)
    if through is not None:
        of_zones = {*zone_nodes, *centroids}
        barred = barred - of_zones if through else barred | of_zones
        note = f"zones carry {'' if through else 'no '}through traffic, as was asked"
        if not (through or network.zones or network.data.declared):
            note += f"; that bars only the {len(of_zones):,} nodes in the demand, so {_NAME_THEM}"
        return barred, [note]
    if len(centroids) == len(network.nodes) and not barred:
        return barred, [
            f"every node is a centroid, so centroids carry through traffic; {_OVERRULE}"
        ]
    count = len(centroids & barred)
    note = f"the {count:,} centroids carry no through traffic; {_OVERRULE}"
    return barred, [note] if count else []


def crossing_note(
    network: Network, flow: Floats, whole: Mapping[Id, int], arriving: Callable[[], Floats]
) -> list[str]:
    """How many trips pass through zones. `whole` has each node that is a whole zone, and its place in `arriving`."""
    place = numbered(network.nodes)
    nodes = [node for node in whole if node not in network.no_through]
    if not nodes or len(whole) == len(place):
        return []
    ending = arriving()
    passing = np.bincount(network.head, flow, len(place))[[place[node] for node in nodes]]
    passing -= ending[[whole[node] for node in nodes]]
    crossed = [nodes[i] for i in np.argsort(-passing) if passing[i] > _TRACE * ending.sum()]
    if not crossed:
        return []
    zones = "zones" if len(crossed) > 1 else "zone"
    remedy = "" if network.zones or network.data.declared else f", or {_NAME_THEM}"
    return [
        f"{passing.sum():,.6g} trips pass through the {zones} at {listed(crossed)}, counted at "
        f"each; --no-through-zones bars this{remedy}"
    ]


def must_open(
    network: Network, cut_off: Iterable[tuple[Ints, list[Id], list[list[Id]]]]
) -> tuple[set[Id], str]:
    """The centroids that pairs cannot do without, and a note.

    `cut_off` has, for each origin with such pairs: its shut links, its nodes, and each destination's.
    """
    import scipy.sparse as sp  # SciPy is slow to import, and seldom needed.
    from scipy.sparse.csgraph import dijkstra

    place = numbered(network.nodes)
    count = len(network.nodes)
    closed = network.data.centroids & network.no_through
    is_closed = np.isin(np.arange(count), [place[node] for node in closed])
    needed: set[int] = set()
    for shut, starts, destinations in cut_off:
        tail, head = np.unique([network.tail[~shut], network.head[~shut]], axis=1).astype(np.int32)
        length = np.where(is_closed[tail], 1.0 + count, 1.0)
        graph = sp.csr_array((length, (tail, head)), (count, count))
        sources = [place[node] for node in starts]
        distance, parent, _ = dijkstra(
            graph, indices=sources, return_predecessors=True, min_only=True
        )
        for ends in destinations:
            node = parent[min((place[end] for end in ends), key=distance.__getitem__)]
            while node >= 0 and parent[node] >= 0:
                if is_closed[node]:
                    needed.add(node)
                node = parent[node]
    if len(needed) > _FEW * len(closed):
        return (
            closed,
            f"centroids carry through traffic, since some pairs have no other route; {_OVERRULE}",
        )
    opened = [network.nodes[node] for node in sorted(needed)]
    note = f"centroids carry no through traffic, except {listed(opened)}, which some pairs cannot avoid"
    return set(opened), f"{note}; {_OVERRULE}"
