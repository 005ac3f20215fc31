"""Arcs whose slopes may be negative: potentials that make them positive, and the circuits in the way.

Round a circuit of negative slope the linearised problem has no minimum. So the price of one of the
circuit's terms is raised until the slope is zero, which is called a lift, and the master charges the bound for
that. The circuit also becomes a move.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.network.cycles import PricedGraph, arc_slopes
from pyomo_splt.blocks.network.trees import NO_ARC
from pyomo_splt.core.arrays import EPSILON, INDEX, Floats, Ints, Sparse
from pyomo_splt.core.jit import kernel, leaf

_ROUNDS_A_NODE = 4  # Bellman and Ford need one, and each lifted circuit a few more.
_NOT_LIFTED = -1
_NO_TERM = -2


class Levelled(NamedTuple):
    """A graph's slopes, made non-negative by potentials and lifts, so that trees can be grown."""

    cost: Floats  # By arc: the lifted slope, less the fall of potential along it. None is negative.
    potential: Floats  # By node.
    circuits: Sparse  # The arcs of each circuit whose slope was negative.
    lift: Floats  # By arc.
    unpriced: float  # The sum of the lifts that no term's price accounts for.
    lifts: list[Sparse]  # Of the terms' prices.


def level(net: PricedGraph, one_signed: Floats, prices: Floats, curvature: Floats) -> Levelled:
    """Lift the negative circuits at these prices, and find potentials for the lifted slopes.

    A term's price may be shifted only in the direction of its sign in `one_signed`.
    """
    slope = arc_slopes(net, prices, -np.inf)
    cost = slope.copy()
    potential, entry, ptr, arcs = _find_potentials(net, one_signed, curvature, cost)
    lift = cost - slope
    known = entry >= 0
    term = net.totals.idx[entry[known]]
    weight = net.totals.value[entry[known]]
    termless = lift[entry == _NO_TERM]
    unpriced = float(termless.sum()) + 1e-300 if len(termless) else 0.0
    lifts = [Sparse.single(term, lift[known] / weight)] if len(term) else []
    reduced = np.maximum(cost + potential[net.star.tail] - potential[net.star.head], 0.0)
    circuits = Sparse(ptr, arcs, np.zeros(0))
    return Levelled(reduced, potential, circuits, lift, unpriced, lifts)


@leaf
def _lift(
    net: PricedGraph, arcs: Ints, one_signed: Floats, curvature: Floats, cost: Floats, entry: Ints
) -> bool:
    """If the circuit's slope is negative, raise the cost of its arc whose term is most curved.

    Return whether the slope was negative. For each lifted arc, `entry` notes that term's place
    in `net.totals`, or `_NO_TERM`. An arc is only ever lifted through one term.
    """
    slope = 0.0
    size = 0.0
    arc = arcs[0]
    chosen = _NO_TERM
    best = -1.0
    for a in arcs:
        slope += cost[a]
        size += abs(cost[a])
        for e in range(net.totals.ptr[a], net.totals.ptr[a + 1]):
            j = net.totals.idx[e]
            weight = net.totals.value[e]
            open_to = entry[a] == _NOT_LIFTED or entry[a] == e
            if one_signed[j] * weight > 0.0 and curvature[j] * weight**2 > best and open_to:
                arc = a
                chosen = int(np.int64(e))
                best = curvature[j] * weight**2
    if slope < 0.0:
        cost[arc] = cost[arc] - slope + 4 * EPSILON * size
        entry[arc] = chosen
    return slope < 0.0


@kernel
def _find_potentials(
    net: PricedGraph, one_signed: Floats, curvature: Floats, cost: Floats
) -> tuple[Floats, Ints, Ints, Ints]:
    """Run Bellman and Ford's method, and lift in `cost` each negative circuit that it meets.

    Return the potentials, `entry` as `_lift` describes it, and the circuits as the first two
    parts of a `Sparse`.
    """
    star = net.star
    nodes = len(net.star.out_ptr) - 1
    potential = np.zeros(nodes)
    entry = np.full(len(cost), _NOT_LIFTED, np.int64)
    parent = np.full(nodes, NO_ARC, INDEX)
    seen = np.zeros(nodes, np.int64)
    walk = 0
    ptr = np.zeros(len(cost) + 2, INDEX)
    arcs = np.empty(8 * len(cost) + 2 * nodes, INDEX)
    count = 0
    for _ in range(_ROUNDS_A_NODE * nodes + len(cost)):
        changed = False
        earlier = walk
        for a in range(len(cost)):
            here = potential[star.tail[a]]
            v = star.head[a]
            if here + cost[a] < potential[v] - 2 * EPSILON * (abs(here) + abs(cost[a])):
                potential[v] = here + cost[a]
                parent[v] = a
                changed = True
        if not changed:
            break
        # Walk back along the parents from each node. A walk that meets itself has found a circuit.
        for start in range(nodes):
            v = np.int64(start)
            walk += 1
            while seen[v] <= earlier and parent[v] != NO_ARC:
                seen[v] = walk
                v = np.int64(star.tail[parent[v]])
            first = end = np.int64(ptr[count])
            while seen[v] == walk and parent[v] != NO_ARC:
                arcs[end] = parent[v]
                parent[v] = NO_ARC
                v = np.int64(star.tail[arcs[end]])
                end += 1
            lifted = end > first and _lift(net, arcs[first:end], one_signed, curvature, cost, entry)
            if lifted and count < len(cost) and end + nodes <= len(arcs):
                ptr[count + 1] = end
                count += 1
    else:  # The potentials have not settled, so the gap must not count as a bound.
        entry[0] = _NO_TERM
    return potential, entry, ptr[: count + 1], arcs
