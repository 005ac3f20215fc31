"""Gathering origins into bundles of neighbours, which needs no coordinates.

An origin's place is its distances from some landmarks, along arcs taken either way. The origins are cut in two
across the direction in which their places spread most, and again, until each part fits in a vector.
"""

import math

import numpy as np

from pyomo_splt.blocks.network.trees import Grower, Star, borrowed_labels
from pyomo_splt.core.arrays import Floats, Ints, indices
from pyomo_splt.core.lanes import LANES


def neighbours(star: Star, cost: Floats, sources: Ints, width: int = LANES) -> list[Ints]:
    """Return the positions in `sources` of each bundle. All bundles but the last are full."""
    everyone = np.arange(len(sources))
    if len(sources) == 0:
        return []
    if len(sources) <= width:
        return [everyone]
    return _split(_places(star, cost, sources), everyone, width)


def _places(star: Star, cost: Floats, sources: Ints) -> Floats:
    """Return each source's distances from the landmarks, scaled to lie between 0 and 1."""
    tail = np.append(star.tail, star.head)
    head = np.append(star.head, star.tail)
    order = np.argsort(tail, kind="stable")
    both_ways = Grower(Star.of(star.nodes, tail[order], head[order]))
    landmarks = indices(sources[np.linspace(0, len(sources) - 1, LANES).astype(int)])
    with borrowed_labels(star.nodes) as labels:
        both_ways.grow(np.tile(cost, 2)[order], landmarks, labels)
        place = labels.distance[sources]
    farthest = place[np.isfinite(place)].max() or 1.0
    return np.minimum(place / farthest, 1.0)


def _split(place: Floats, group: Ints, width: int) -> list[Ints]:
    """Cut a group of sources in two, again and again, until each part has at most `width`."""
    if len(group) <= width:
        return [group]
    centred = place[group] - place[group].mean(axis=0)
    axis = centred[(centred * centred).sum(axis=1).argmax()]
    for _ in range(3):  # The power method.
        axis = (centred * axis).sum(axis=1) @ centred
    group = group[np.argsort((centred * axis).sum(axis=1), kind="stable")]
    bundles = math.ceil(len(group) / width)
    half = bundles // 2 * width
    return _split(place, group[:half], width) + _split(place, group[half:], width)
