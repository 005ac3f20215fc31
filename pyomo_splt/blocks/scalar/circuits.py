"""Arcs whose slopes may be negative: potentials that make them positive, and the circuits in the way.

Round a circuit of negative slope the linearised problem has no minimum. So the price of one of the
circuit's terms is lifted until the slope is zero, and the master charges the bound for that. The circuit
also becomes a move.
"""

import numpy as np

from pyomo_splt.blocks.scalar import kernel as K
from pyomo_splt.blocks.scalar.trees import NO_ARC
from pyomo_splt.core.arrays import EPSILON, INDEX, Floats, Ints
from pyomo_splt.core.evaluate import Totals
from pyomo_splt.core.jit import kernel, leaf
from pyomo_splt.core.terms import Terms

_ROUNDS_A_NODE = 4  # Bellman and Ford need one, and each lifted circuit a few more.


@leaf
def _lift(
    net: K.Network, circuit: Ints, one_signed: Floats, base: Totals, cost: Floats, entry: Ints
) -> bool:
    """Raise the arc whose term is most curved. Returns whether the circuit's slope was negative.

    `entry` notes that term's place in the totals, or -2 if the circuit has no such term.
    """
    slope = size = 0.0
    arc, chosen, best = circuit[0], -2, -1.0
    for a in circuit:
        slope, size = slope + cost[a], size + abs(cost[a])
        for e in range(net.totals.ptr[a], net.totals.ptr[a + 1]):
            j, weight = net.totals.idx[e], net.totals.value[e]
            if (
                one_signed[j] * weight > 0.0
                and base.h[j] * weight**2 > best
                and entry[a] in (np.int64(-1), np.int64(e))
            ):
                arc, chosen, best = a, int(np.int64(e)), base.h[j] * weight**2
    if slope < 0.0:
        cost[arc], entry[arc] = cost[arc] - slope + 4 * EPSILON * size, chosen
    return slope < 0.0


@kernel
def find_potentials(
    net: K.Network, one_signed: Floats, cost: Floats, terms: Terms, base: Totals, at: Totals,
    settings: K.Settings, work: K.Scratch, out: K.Output,
) -> tuple[Floats, Ints]:  # fmt: skip
    """Potentials under which no arc's `cost`, once lifted, is negative; and `entry` as for `_lift`."""
    star, nodes, zero = net.star, len(work.mark), np.int64(0)
    potential, entry = np.zeros(nodes), np.full(len(cost), -1, np.int64)
    parent, seen, walk = np.full(nodes, NO_ARC, INDEX), np.zeros(nodes, np.int64), 0
    for _ in range(_ROUNDS_A_NODE * nodes + len(cost)):
        changed, earlier = False, walk
        for a in range(len(cost)):
            here, v = potential[star.tail[a]], star.head[a]
            if here + cost[a] < potential[v] - 2 * EPSILON * (abs(here) + abs(cost[a])):
                potential[v], parent[v], changed = here + cost[a], a, True
        if not changed:
            return potential, entry
        for start in range(nodes):
            v, walk = np.int64(start), walk + 1
            while seen[v] <= earlier and parent[v] != NO_ARC:
                seen[v], v = walk, np.int64(star.tail[parent[v]])
            length = zero
            while seen[v] == walk and parent[v] != NO_ARC:
                work.gaining[length], parent[v] = parent[v], NO_ARC
                v, length = np.int64(star.tail[work.gaining[length]]), length + 1
            lifted = length > 0 and _lift(net, work.gaining[:length], one_signed, base, cost, entry)
            if lifted and settings.radius > 0.0:
                K.describe(net, zero, zero, length, zero, work, out)
                K.shift(terms, at, settings, False, work, out)
                K.keep_move(settings, work, out)
    entry[0] = -2
    return potential, entry
