"""Routes as lists of arcs: those of a bundle's trees, and those that make up one origin's flows."""

from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.network.trees import NO_ARC, Labels, Star
from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse
from pyomo_splt.core.jit import kernel

_DUST = 1e-9  # Of a pair's demand.


class Offers(NamedTuple):
    """What a batch has found at some prices. Its pairs are each block's sinks in turn."""

    pairs: list[Ints]  # By bundle: the pairs that have a route cheaper than they pay.
    routes: list[Sparse]  # By bundle: the arcs of those routes, with no values.
    stranded: list[Ints]  # Pairs that have no route.
    circuits: list[tuple[int, Ints]]  # Of negative cost, each with a block that could take it.


@kernel
def on_trees(star: Star, labels: Labels, lane: Ints, node: Ints) -> tuple[Ints, Ints]:
    """Return the tree path to each node in its lane, as the first two parts of a `Sparse`.

    The first pass counts the arcs, and the second writes them, from the node back to the
    origin.
    """
    ptr = np.zeros(len(node) + 1, INDEX)
    arcs = np.empty(0, INDEX)
    for filling in (False, True):
        if filling:
            arcs = np.empty(np.int64(ptr[len(node)]), INDEX)
        for k in range(len(node)):
            a = labels.parent[node[k], lane[k]]
            end = np.int64(ptr[k])
            while a != NO_ARC:
                if filling:
                    arcs[end] = a
                a = labels.parent[star.tail[a], lane[k]]
                end += 1
            ptr[k + 1] = end
    return ptr, arcs


@kernel
def decompose(
    star: Star, source: int, flow: Floats, sinks: Ints, demand: Floats, space: int
) -> tuple[Ints, Ints, Ints, Floats]:
    """Take routes out of `flow`, along the largest inflows, until each demand is met or the arcs fill their `space`.

    Returns the routes as a `Sparse`'s first two parts, with each one's place among the sinks and its amount.
    """
    most = len(sinks) + len(flow)
    nodes = len(star.in_ptr) - 1
    ptr = np.zeros(most + 1, INDEX)
    arcs = np.empty(space + nodes, INDEX)
    owner = np.empty(most, INDEX)
    amount = np.empty(most)
    count = 0
    for k in range(len(sinks)):
        unmet = demand[k]
        while unmet > _DUST * demand[k] and ptr[count] < space and count < most:
            v = np.int64(sinks[k])
            end = np.int64(ptr[count])
            least = unmet
            # Walk back to the source. The length is limited, since a circuit could hold the walk.
            while v != source and least > 0.0 and end - ptr[count] < nodes:
                largest_inflow = 0.0
                for a in star.in_arc[star.in_ptr[v] : star.in_ptr[v + 1]]:
                    if flow[a] > largest_inflow:
                        arcs[end] = a
                        largest_inflow = flow[a]
                least = min(least, largest_inflow)
                if largest_inflow:
                    v = np.int64(star.tail[arcs[end]])
                    end += 1
            if v != source:
                break
            for a in arcs[ptr[count] : end]:
                flow[a] -= least
            ptr[count + 1] = end
            owner[count] = k
            amount[count] = least
            unmet -= least
            count += 1
    return ptr[: count + 1], arcs[: ptr[count]].copy(), owner[:count], amount[:count]
