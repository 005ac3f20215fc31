"""The cycles round which an equilibrium's flows can shift.

Each arc that carries an origin's flow, but is off its shortest-path tree, closes a cycle whose two sides cost the
same. A finite gap also leaves traces of flow on dearer arcs. Of an arc's flow and its reduced cost, each beside its
usual size, the smaller is the one that would be zero at the exact equilibrium.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_splt.blocks.network import cycles as C
from pyomo_splt.blocks.network import sharing
from pyomo_splt.blocks.network.bundling import neighbours
from pyomo_splt.blocks.network.flows import LaneFlows
from pyomo_splt.blocks.network.shares import Shares, shares_of
from pyomo_splt.blocks.network.trees import NO_ARC, Grower, Labels, Star, borrowed_labels
from pyomo_splt.core.arrays import Floats, Ints, Sparse, indices
from pyomo_splt.core.jit import kernel

Trees = list[tuple[Ints, Shares]]  # For each bundle: its origins' places, and its trees.


def tight_effects(
    net: C.PricedGraph, sources: Ints, point: Sequence[Sparse], terms: int, trees: Trees | None
) -> Sparse:
    """The distinct cycles' changes of the totals, at the arc costs of `net`. Any `trees` are filled in."""
    star = net.star
    size = len(net.cost) + 64
    work = C.Scratch.of(star.nodes, terms)
    grower = Grower(star)
    kept = C.Cycles.empty(2 * size, 64 * size + 4 * star.nodes, 2 * size)
    parts = []
    with borrowed_labels(star.nodes) as labels:
        for which in neighbours(star, net.cost, sources):
            roots = indices(sources[which])
            order = grower.grow_in_order(net.cost, roots, labels)
            for lane, q in enumerate(which.tolist()):
                first = 0
                while (
                    first := _gather(star, net.cost, labels, lane, point[q], first, work, kept)
                ) >= 0:
                    parts.append(Sparse(*sharing.effects(net, kept, work)[:3]))
                    kept.table[:] = kept.counts[C.CYCLES] = kept.counts[C.MOVES] = 0
            if trees is not None:
                no_flows = LaneFlows.empty(len(net.cost))
                trees.append((which, shares_of(star, labels, order, roots, no_flows)))
    return Sparse.join([*parts, Sparse(*sharing.effects(net, kept, work)[:3])])


@kernel
def _gather(
    star: Star,
    cost: Floats,
    labels: Labels,
    lane: int,
    flows: Sparse,
    first: int,
    work: C.Scratch,
    kept: C.Cycles,
) -> int:
    """From the `first` of the flows on. Returns the one for which there was no space, or -1."""
    distance = labels.distance
    parent = labels.parent
    arcs = work.losing
    usual = 0.0
    for e in range(len(flows.idx)):
        usual += flows.value[e] / len(flows.idx)
    for e in range(first, len(flows.idx)):
        a = flows.idx[e]
        if a >= len(cost) or parent[star.head[a], lane] == a:
            continue
        there = distance[star.tail[a], lane] + cost[a]
        reduced = there - distance[star.head[a], lane]
        if not flows.value[e] * there >= usual * (reduced + 1e-12 * there) or there == np.inf:
            continue
        count = kept.counts[C.CYCLES]
        if count == len(kept.key) or kept.ptr[count] + 2 * len(star.out_ptr) > len(kept.arc):
            return e
        work.walks[0] += 1
        v = star.head[a]
        depth = 0
        stamp = work.walks[0]
        work.mark[v] = stamp
        work.depth[v] = 0
        while parent[v, lane] != NO_ARC:
            work.gaining[depth], depth, v = parent[v, lane], depth + 1, star.tail[parent[v, lane]]
            work.mark[v] = stamp
            work.depth[v] = depth
        arcs[0], mid, v = a, 1, star.tail[a]
        while work.mark[v] != stamp:
            arcs[mid], mid, v = parent[v, lane], mid + 1, star.tail[parent[v, lane]]
        for i in range(work.depth[v]):
            arcs[mid + i] = work.gaining[i]
        C.keep(kept, arcs, np.int64(0), np.int64(mid), np.int64(mid + work.depth[v]))
    return -1
