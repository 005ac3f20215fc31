"""The pairs that have no route.

On most networks all origins reach some busy junction, the *hub*, and the hub reaches all destinations. Two searches
show that. Only an origin for which the hub settles nothing needs a search of its own.
"""

import numpy as np

from pyomo_splt.blocks.network.paths import Paths
from pyomo_splt.core.arrays import Flags, Floats, Ints
from pyomo_splt.traffic.instances.layers import Origin
from pyomo_splt.traffic.instances.layout import Layout


def out_of_reach(
    layout: Layout, arcs: Ints, cost: Floats, origins: dict[int, Origin]
) -> dict[int, Flags]:
    """Flag the destinations that these arcs do not reach, for each of the origins that has any.

    `cost` is by arc of the layout, and none is negative.
    """
    if not origins:
        return {}
    nodes = layout.nodes
    tail = layout.tail[arcs]
    head = layout.head[arcs]
    forward = Paths(nodes, tail, head, cost[arcs])
    backward = Paths(nodes, head, tail, cost[arcs])
    degree = np.minimum(np.bincount(tail, minlength=nodes), np.bincount(head, minlength=nodes))
    hub = int(degree.argmax())
    reaches_hub = backward.reached_from(hub)[layout.source]  # By zone.
    hub_reaches = forward.reached_from(hub)[layout.sink]
    doubtful = [
        place
        for place, origin in origins.items()
        if not (reaches_hub[origin.zone] and hub_reaches.take(origin.destinations).all())
    ]

    found = {}
    sources = layout.source[[origins[place].zone for place in doubtful]]
    for which, distance in forward.distances(sources):
        for i, is_cut_off in zip(which.tolist(), np.isinf(distance[layout.sink]).T, strict=True):
            lost = is_cut_off[origins[doubtful[i]].destinations]
            if lost.any():
                found[doubtful[i]] = lost
    return found
