"""Adding links to a network that has been read, and taking some of its links."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from pyomo_splt.core.arrays import Ints
from pyomo_splt.traffic.data import zones
from pyomo_splt.traffic.data.ids import Id, numbered
from pyomo_splt.traffic.data.network import COLUMNS, Network

_Item = TypeVar("_Item")


def take_links(network: Network, positions: Ints) -> Network:
    """Return a network with these links, in this order. A position may be repeated.

    The position -1 gives a link whose cells are all blank, and whose ends are yet to be set.
    The result shares no link's data with `network`. A turn is kept if both of its links are.
    """
    count = len(network.tail)
    places = np.asarray(positions, int).tolist()

    def of_array(values: NDArray, blank: float | str = np.nan) -> NDArray:
        if len(values) != count:  # A network from the constructor lacks some of its data.
            return values
        return np.append(values, np.array([blank]))[positions]

    def of_list(items: Sequence[_Item], blank: _Item) -> list[_Item]:
        return [items[place] if place >= 0 else blank for place in places]

    taken = copy.copy(network)
    taken.tail = of_array(network.tail, 0)
    taken.head = of_array(network.head, 0)
    taken.link_ids = of_list(network.link_ids, "")
    taken.delay = of_array(network.delay, "bpr")
    for column, default in COLUMNS.items():
        setattr(taken, column, of_array(getattr(network, column), default))
    taken.uses = network.uses and of_list(network.uses, "")

    data = network.data
    new_place: dict[int, int] = {}
    for new, old in enumerate(places):
        new_place.setdefault(old, new)
    taken.data = replace(
        data,
        road=of_array(data.road, -1),
        backward=of_array(data.backward, False),
        cells={name: of_array(values) for name, values in data.cells.items()},
        separate={name: of_array(flags, False) for name, flags in data.separate.items()},
        opposite={name: of_array(values) for name, values in data.opposite.items()},
        emptied=of_array(data.emptied, False),
        defaulted={name: of_array(flags, True) for name, flags in data.defaulted.items()},
        blanks={new: data.blanks[old] for new, old in enumerate(places) if old in data.blanks},
        tolls={use: (name, of_array(tolls)) for use, (name, tolls) in data.tolls.items()},
        attributes={name: of_array(values) for name, values in data.attributes.items()},
        labels={name: of_list(texts, "") for name, texts in data.labels.items()},
        shapes=data.shapes and of_list(data.shapes, None),
        movements=[
            turn._replace(before=new_place[turn.before], after=new_place[turn.after])
            for turn in data.movements
            if turn.before in new_place and turn.after in new_place
        ],
    )
    return taken


def keep_links(network: Network, positions: Ints) -> None:
    """Do what `take_links` does, in place."""
    vars(network).update(vars(take_links(network, positions)))


def add_links(network: Network, ends: Sequence[tuple[Id, Id]], ids: Sequence[Id]) -> Ints:
    """Append one-way roads whose cells are all blank, and return their links' positions."""
    count = len(network.tail)
    first_road = max(network.data.road.max(initial=0) + 1, len(network.provenance.lines or ()))
    keep_links(network, np.append(np.arange(count), np.full(len(ends), -1)))
    new = count + np.arange(len(ends))
    node_count = len(network.nodes)
    place = numbered(chain(network.nodes, *ends))
    network.nodes = list(place)
    network.tail[new] = [place[tail] for tail, _ in ends]
    network.head[new] = [place[head] for _, head in ends]
    network.link_ids[count:] = ids
    network.data.road[count:] = first_road + np.arange(len(network.data.road[count:]))
    zones.admit_nodes(network, network.nodes[node_count:])
    return new
