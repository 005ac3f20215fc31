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
    """Return the distinct cycles' changes of the totals, at the arc costs of `net`.

    `point` has the flows of each source. If a list of `trees` is given, each bundle's trees are
    added to it.
    """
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
                resume_at = _gather(star, net.cost, labels, lane, point[q], 0, work, kept)
                while resume_at >= 0:  # The buffers are full.
                    parts.append(_effects_of(net, kept, work))
                    kept.clear()
                    resume_at = _gather(
                        star, net.cost, labels, lane, point[q], resume_at, work, kept
                    )
            if trees is not None:
                no_flows = LaneFlows.empty(len(net.cost))
                trees.append((which, shares_of(star, labels, order, roots, no_flows)))
    parts.append(_effects_of(net, kept, work))
    return Sparse.join(parts)


def _effects_of(net: C.PricedGraph, kept: C.Cycles, work: C.Scratch) -> Sparse:
    """Return the kept cycles' changes of the totals."""
    ptr, idx, value, _ = sharing.effects(net, kept, work)
    return Sparse(ptr, idx, value)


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
    """Keep the cycle of each tight arc off the lane's tree, from entry `first` of its flows on.

    Return the entry for which there was no space, or -1 when all are done.
    """
    distance = labels.distance
    parent = labels.parent
    arcs = work.losing
    mean_flow = 0.0
    for e in range(len(flows.idx)):
        mean_flow += flows.value[e] / len(flows.idx)
    for e in range(first, len(flows.idx)):
        a = flows.idx[e]
        if a >= len(cost) or parent[star.head[a], lane] == a:
            continue
        there = distance[star.tail[a], lane] + cost[a]
        reduced = there - distance[star.head[a], lane]
        # Skip a trace of flow on a dearer arc.
        if not flows.value[e] * there >= mean_flow * (reduced + 1e-12 * there) or there == np.inf:
            continue
        count = kept.counts[C.CYCLES]
        if count == len(kept.key) or kept.ptr[count] + 2 * len(star.out_ptr) > len(kept.arc):
            return e
        # Mark the tree path from the arc's head back to the origin.
        work.walks[0] += 1
        v = star.head[a]
        depth = 0
        stamp = work.walks[0]
        work.mark[v] = stamp
        work.depth[v] = 0
        while parent[v, lane] != NO_ARC:
            work.gaining[depth] = parent[v, lane]
            depth += 1
            v = star.tail[parent[v, lane]]
            work.mark[v] = stamp
            work.depth[v] = depth
        # Walk back from the arc's tail until the marked path is met.
        arcs[0] = a
        mid = 1
        v = star.tail[a]
        while work.mark[v] != stamp:
            arcs[mid] = parent[v, lane]
            mid += 1
            v = star.tail[parent[v, lane]]
        for i in range(work.depth[v]):
            arcs[mid + i] = work.gaining[i]
        C.keep(kept, arcs, np.int64(0), np.int64(mid), np.int64(mid + work.depth[v]))
    return -1
