"""What fits of a guess at a network block's flows. The rest of its demand goes on shortest paths."""

import numpy as np

from pyomo_splt.blocks.network.trees import Star
from pyomo_splt.core.arrays import Ints, Sparse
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
