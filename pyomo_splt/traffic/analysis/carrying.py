"""The first test of every last check: does each origin's flow carry its trips?"""

from collections.abc import Iterable, Sequence

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, Sparse, indices
from pyomo_splt.core.jit import kernel
from pyomo_splt.traffic.instances.instance import Instance


class FlowFault(Exception):
    """Its text completes a sentence that begins "the flows"."""


def class_flows(
    solved: Instance, point: Sequence[Sparse], trips: Iterable[Floats], allowed: float
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Each class's flows by arc of the layout, if no origin's miss a node's demand by more than is `allowed`.

    Also returns each class's misses by node, since those of its origins may add up.
    """
    layout = solved.layout
    sums = {layer.name: np.zeros(len(layout.tail)) for layer in solved.layers}
    misses = {layer.name: np.zeros(layout.nodes) for layer in solved.layers}
    tail = indices(layout.tail)
    head = indices(layout.head)
    balance = np.zeros(layout.nodes)
    point = point[: len(solved.origins)]  # A demand with no trips still has one block.
    for origin, due, flows in zip(solved.origins, trips, point, strict=True):
        layer = origin.layer
        ends = layout.source[origin.zone], layout.sink[origin.destinations], layer.pce * due
        miss = _imbalance(tail, head, layer.arc, flows, *ends, balance, sums[layer.name])
        if not miss <= allowed:
            raise FlowFault(f"do not carry the trips from {solved.zones[origin.zone]}")
        misses[layer.name] += balance
    return sums, misses


@kernel
def _imbalance(
    tail: Ints,
    head: Ints,
    arcs: Ints,
    flows: Sparse,
    source: int,
    sinks: Ints,
    trips: Floats,
    balance: Floats,
    flow: Floats,
) -> float:
    """The most that one origin's flow misses a node's demand by.

    Leaves each node's miss in `balance`, and adds that flow, over `arcs`, to `flow`.
    """
    balance[:] = 0.0
    worst = 0.0
    for e in range(len(flows.idx)):
        if flows.idx[e] < len(arcs):
            a = arcs[flows.idx[e]]
            amount = flows.value[e]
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
