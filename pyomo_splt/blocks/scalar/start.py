"""A network block's starting point: what fits of a guess, and the rest on shortest paths."""

import numpy as np

from pyomo_splt.blocks.scalar.trees import Forest, Labels, Star, grow
from pyomo_splt.core.arrays import Floats, Ints, Sparse
from pyomo_splt.core.jit import kernel


@kernel
def fit_guess(star: Star, source: Ints, demand: Sparse, guess: Sparse) -> Sparse:
    """Scale each block's guess to deliver no more than is due, and leave the rest in `demand`."""
    kept, nodes = guess.value.copy(), len(star.out_ptr) - 1
    for q in range(len(source)):
        delivered, due, size = np.zeros(nodes), np.zeros(nodes), np.zeros(nodes)
        for e in range(guess.ptr[q], guess.ptr[q + 1]):
            delivered[star.head[guess.idx[e]]] += kept[e]
            delivered[star.tail[guess.idx[e]]] -= kept[e]
            size[star.head[guess.idx[e]]] += kept[e]
        for e in range(demand.ptr[q], demand.ptr[q + 1]):
            due[demand.idx[e]] = demand.value[e]
        share, dust, same = np.inf, 0.0, True
        for v in range(nodes):
            dust = max(dust, 1e-13 * size[v])
        for v in range(nodes):
            same &= v == source[q] or abs(delivered[v] - due[v]) <= dust
            if v != source[q] and abs(delivered[v]) > dust:
                share = min(share, max(due[v] / delivered[v], 0.0))
        share = 0.0 if share == np.inf else 1.0 if same else share
        for e in range(guess.ptr[q], guess.ptr[q + 1]):
            kept[e] *= share
        for e in range(demand.ptr[q], demand.ptr[q + 1]):
            demand.value[e] = max(demand.value[e] - share * delivered[demand.idx[e]], 0.0)
            demand.value[e] *= demand.value[e] > share * dust
    return Sparse(guess.ptr, guess.idx, kept)


@kernel
def load_trees(
    star: Star,
    cost: Floats,
    forest: Forest,
    demand: Sparse,
    kept: Sparse,
    labels: Labels,
    point: Sparse,
) -> int:
    """Add to `kept` all demand on shortest paths. Returns a block that has none, or -1."""
    load = np.zeros(len(labels.distance))
    count = 0
    for q in range(len(forest.source)):
        tree, unmet = forest.tree[q], False
        for e in range(demand.ptr[q], demand.ptr[q + 1]):
            unmet |= demand.value[e] > 0.0
        if not unmet and kept.ptr[q + 1] > kept.ptr[q]:  # The tree can wait for the first pass.
            for e in range(kept.ptr[q], kept.ptr[q + 1]):
                point.idx[count], point.value[count] = kept.idx[e], kept.value[e]
                count += kept.value[e] > 0.0
            point.ptr[q + 1] = count
            continue
        forest.size[q] = grow(star, cost, forest.source[q], tree, forest.size[q], labels)
        for e in range(demand.ptr[q], demand.ptr[q + 1]):
            if labels.distance[demand.idx[e]] == np.inf:
                return q
            load[demand.idx[e]] += demand.value[e]
        on_tree = np.zeros(len(load) if kept.ptr[q + 1] > kept.ptr[q] else 0)
        for e in range(kept.ptr[q], kept.ptr[q + 1]):
            if labels.parent[star.head[kept.idx[e]]] == kept.idx[e]:
                on_tree[star.head[kept.idx[e]]] = kept.value[e]
            elif kept.value[e] > 0.0:
                point.idx[count], point.value[count] = kept.idx[e], kept.value[e]
                count += 1
        for i in range(forest.size[q] - 1, -1, -1):
            a = tree[i]
            flow = load[star.head[a]]
            load[star.head[a]] = 0.0
            load[star.tail[a]] += flow
            flow += on_tree[star.head[a]] if len(on_tree) else 0.0
            point.idx[count], point.value[count] = a, flow
            count += flow > 0.0
        load[forest.source[q]] = 0.0
        point.ptr[q + 1] = count
    return -1
