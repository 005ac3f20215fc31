"""Adding links to a network that has been read."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.traffic.data.ids import Id, numbered
from pyomo_splt.traffic.data.network import COLUMNS, Network


def add_links(network: Network, ends: Sequence[tuple[Id, Id]], ids: Sequence[Id]) -> Ints:
    """Returns their positions. They have BPR's delay, and no time, capacity, alpha or beta as yet."""
    n, extra, first, count = network, network.data, len(network.tail), len(ends)
    place = numbered(chain(n.nodes, *ends))
    n.nodes = list(place)

    def longer(values: Floats, fill: object = np.nan) -> Floats:
        return np.append(values, np.full(count, fill))

    n.tail = np.append(n.tail, [place[tail] for tail, _ in ends])
    n.head = np.append(n.head, [place[head] for _, head in ends])
    n.link_ids, n.delay = [*n.link_ids, *ids], longer(n.delay, "bpr")
    for name, default in (COLUMNS | {"capacity": np.nan}).items():
        setattr(n, name, longer(getattr(n, name), default))
    n.uses = n.uses and n.uses + [""] * count
    extra.shapes = extra.shapes and extra.shapes + [None] * count
    extra.labels = {name: cells + [""] * count for name, cells in extra.labels.items()}
    extra.attributes = {name: longer(values) for name, values in extra.attributes.items()}
    extra.tolls = {use: (name, longer(tolls)) for use, (name, tolls) in extra.tolls.items()}
    extra.defaulted = {name: longer(flags, True) for name, flags in extra.defaulted.items()}
    extra.backward = None if extra.backward is None else longer(extra.backward, False)
    if geometry := extra.geometry:
        geometry.lanes, geometry.lane_capacity, geometry.speed = map(
            longer, (geometry.lanes, geometry.lane_capacity, geometry.speed)
        )
        geometry.timed = longer(geometry.timed, False)
    return first + np.arange(count)
