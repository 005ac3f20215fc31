"""The two compiled loops of the last check."""

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, Sparse
from pyomo_splt.core.jit import kernel


@kernel
def imbalance(
    tail: Ints, head: Ints, arcs: Ints, flows: Sparse, source: int, sinks: Ints, trips: Floats,
    balance: Floats, flow: Floats,
) -> float:  # fmt: skip
    """The most that one origin's flow misses a node's demand by. Adds that flow, over `arcs`, to `flow`."""
    balance[:], worst = 0.0, 0.0
    for e in range(len(flows.idx)):
        if flows.idx[e] < len(arcs):
            a, amount = arcs[flows.idx[e]], flows.value[e]
            balance[head[a]] += amount
            balance[tail[a]] -= amount
            flow[a] += amount
            worst = max(worst, -amount)
    for k in range(len(sinks)):
        balance[sinks[k]] -= trips[k]
        balance[source] += trips[k]
    for v in range(len(balance)):
        worst = max(worst, abs(balance[v]))
    return worst


@kernel
def shortcuts(tail: Ints, head: Ints, cost: Floats, distance: Floats) -> int:
    """How often an arc shortens a path. If none does, no path is shorter than these distances."""
    count = np.int64(0)
    for a in range(len(cost)):
        before, after = distance[tail[a]], distance[head[a]]
        for origin in range(len(before)):
            count += before[origin] + cost[a] < after[origin]
    return count  # type: ignore[return-value]
