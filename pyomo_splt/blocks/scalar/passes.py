"""One pass over a run of plain blocks on one graph."""

import numpy as np

from pyomo_splt.blocks.scalar import kernel as K
from pyomo_splt.blocks.scalar.drain import NODES_A_CYCLE, Drain, drain
from pyomo_splt.blocks.scalar.trees import Forest, Star, grow, new_labels
from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse
from pyomo_splt.core.evaluate import Totals
from pyomo_splt.core.jit import kernel, leaf
from pyomo_splt.core.terms import Terms

_SCATTERED = 8  # Reaching an arc out of order costs about as much as this many in order.


@leaf
def _reprice(net: K.Network, prices: Floats, changed: Ints, cost: Floats) -> None:
    if _SCATTERED * len(changed) > len(cost):
        for a in range(INDEX(len(cost))):
            cost[a] = max(K.arc_slope(net, prices, INDEX(a)), 0.0)
        return
    for j in changed:
        for e in range(net.arcs_of.ptr[j], net.arcs_of.ptr[j + 1]):
            cost[net.arcs_of.idx[e]] = max(K.arc_slope(net, prices, net.arcs_of.idx[e]), 0.0)


@leaf
def _dearest_first(star: Star, cost: Floats, distance: Floats, arcs: Ints) -> None:
    """Sort by falling reduced cost, so that a linear step spends its radius where it gains most."""
    for i in range(1, len(arcs)):
        for k in range(i, 0, -1):
            a, b = arcs[k - 1], arcs[k]
            if (
                distance[star.tail[a]] + cost[a] - distance[star.head[a]]
                >= distance[star.tail[b]] + cost[b] - distance[star.head[b]]
            ):
                break
            arcs[k - 1], arcs[k] = b, a


@kernel
def solve_blocks(
    net: K.Network,
    forest: Forest,
    point: Sparse,
    terms: Terms,
    base: Totals,
    at: Totals,
    change: Floats,
    prices: Floats,
    settings: K.Settings,
    by_term: K.TermScratch,
    out: K.Output,
) -> None:
    """Solve each block's subproblem at `at`, and add its step's effect to `change`."""
    star, nodes, cost = net.star, forest.tree.shape[1], K.arc_costs(net, prices)
    labels = new_labels(nodes)
    work = K.new_scratch(nodes, len(cost), by_term, star.tail[:0], cost[:0], cost[:0])
    own = Drain(cost, np.zeros(len(cost)), np.zeros(len(cost)), np.zeros(nodes), np.zeros(nodes))
    distance, drains = (
        labels.distance,
        settings.live and not settings.emptied and settings.radius > 0,
    )
    for a in range(len(cost) if drains else 0):
        for e in range(net.totals.ptr[a], net.totals.ptr[a + 1]):
            own.curvature[a] += settings.sigma * net.totals.value[e] ** 2 * at.h[net.totals.idx[e]]
    for q in range(len(forest.source)):
        forest.size[q] = grow(star, cost, forest.source[q], forest.tree[q], forest.size[q], labels)
        first = slot = out.counts[K.SLOTS]
        off_tree, gap = 0, 0.0
        for e in range(point.ptr[q], point.ptr[q + 1]):
            a, flow = point.idx[e], point.value[e]
            if flow > 0.0:
                work.slot[a], out.point.idx[slot], out.point.value[slot] = slot, a, flow
                slot += 1
                if labels.parent[star.head[a]] != a:
                    gap += flow * (distance[star.tail[a]] + cost[a] - distance[star.head[a]])
                    work.off_tree[off_tree] = a
                    off_tree += 1
        out.counts[K.SLOTS] = slot
        out.sums[K.GAP] += gap
        if settings.sigma == 0.0 and settings.radius < np.inf:
            _dearest_first(star, cost, distance, work.off_tree[:off_tree])
        if drains and settings.sigma > 0.0 and off_tree * NODES_A_CYCLE > nodes:
            tree, arcs = forest.tree[q, : forest.size[q]], work.off_tree[:off_tree]
            drain(net, terms, at, settings, labels, tree, arcs, first, own, work, out)
        if settings.radius > 0.0:
            for a in work.off_tree[:off_tree]:
                if out.point.value[work.slot[a]] > 0.0:
                    K.improve(net, terms, at, settings, labels, a, first, work, out)
        out.point.ptr[q + 1] = out.counts[K.SLOTS]
        if settings.live and settings.chained:
            _reprice(net, at.g, work.dirty[: out.counts[K.DIRTY]], cost)
        K.close_block(terms, base, at, change, settings, work, out)
