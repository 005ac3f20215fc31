"""Emptying many off-tree arcs in one step.

Far from equilibrium nearly every cycle ends by emptying its arc, and the cycles are long and overlap. So the
arcs that are sure to be emptied go together: one pass up the tree sums their cycles, and one line search
checks the sum.
"""

from typing import NamedTuple

from pyomo_splt.blocks.scalar import kernel as K
from pyomo_splt.blocks.scalar.trees import Labels, Star
from pyomo_splt.core.arrays import INDEX, Floats, Ints
from pyomo_splt.core.evaluate import Totals, descend
from pyomo_splt.core.jit import leaf
from pyomo_splt.core.terms import Terms

NODES_A_CYCLE = 64  # Passing this many nodes of the tree costs about as much as one cycle does.
_PASSES = 8  # Up the tree, before the step is given up.
_CANCELLED = 1e-13


class Drain(NamedTuple):
    cost: Floats  # By arc, as are the next two.
    curvature: Floats
    change: Floats  # Zero between calls.
    due: Floats  # By node: what must still arrive there; zero between calls.
    size: Floats  # Scratch by node.


@leaf
def _choose(
    star: Star, labels: Labels, tree: Ints, off_tree: Ints, slot: Ints, flow: Floats, own: Drain
) -> bool:
    """Plan to empty each arc that would stay dear with the curvature of both its tree paths against it."""
    along, distance, count = own.size, labels.distance, 0
    along[star.tail[tree[0]]] = 0.0
    for a in tree:
        along[star.head[a]] = along[star.tail[a]] + own.curvature[a]
    for a in off_tree:
        u, v, amount = star.tail[a], star.head[a], flow[slot[a]]
        if distance[u] + own.cost[a] - distance[v] > amount * (
            along[u] + own.curvature[a] + along[v]
        ):
            own.change[a], count = -amount, count + 1
    return count * NODES_A_CYCLE >= len(tree)


@leaf
def _reroute(
    star: Star, tree: Ints, off_tree: Ints, slot: Ints, first: int, flow: Floats, own: Drain
) -> bool:
    """Find the change on the tree's arcs. What one of them cannot give up comes off the other inflows."""
    change, due, size = own.change, own.due, own.size
    size[:] = 0.0
    for a in off_tree:
        u, v = star.tail[a], star.head[a]
        due[u], size[u] = due[u] + change[a], size[u] - change[a]
        due[v], size[v] = due[v] - change[a], size[v] - change[a]
    for _ in range(_PASSES):
        settled = True
        for i in range(len(tree) - 1, -1, -1):
            a = tree[i]
            u, v = star.tail[a], star.head[a]
            if due[v] == 0.0:
                continue
            amount, due[v], dust = due[v], 0.0, _CANCELLED * size[v]
            least = -flow[slot[a]] if slot[a] >= first else 0.0
            short = least - change[a] - amount
            for e in range(star.in_ptr[v], star.in_ptr[v + 1] if short > dust else 0):
                b = star.in_arc[e]
                if b != a and slot[b] >= first and short > dust:
                    left, w = flow[slot[b]] + change[b], star.tail[b]
                    taken = left if left <= short + dust else short
                    change[b] = -flow[slot[b]] if taken == left else change[b] - taken
                    due[w], size[w], short, settled = (
                        due[w] - taken,
                        size[w] + taken,
                        short - taken,
                        False,
                    )
            new = (
                least if short >= -dust else change[a] + amount if abs(amount) > dust else change[a]
            )
            due[u], size[u], change[a] = due[u] + (new - change[a]), size[u] + size[v], new
        if settled:
            due[star.tail[tree[0]]] = 0.0
            return True
    due[:] = 0.0
    return False


@leaf
def drain(
    net: K.Network, terms: Terms, at: Totals, settings: K.Settings, labels: Labels, tree: Ints,
    off_tree: Ints, first: int, own: Drain, work: K.Scratch, out: K.Output,
) -> None:  # fmt: skip
    star, flow, m = net.star, out.point.value, out.counts[K.MOVES]
    taken = _choose(star, labels, tree, off_tree, work.slot, flow, own)
    taken = taken and _reroute(star, tree, off_tree, work.slot, first, flow, own)
    K.begin_move(out)
    longest = 0.0
    for a in range(len(own.change)):  # In the order of memory, which the steps below then follow.
        if own.change[a] != 0.0:
            if taken:
                K.enter(net, INDEX(a), own.change[a], first, work, out)
            longest, own.change[a] = max(longest, abs(own.change[a])), 0.0
    K.end_move(work, out)
    start, stop, limit = (
        out.effect.ptr[m],
        out.effect.ptr[m + 1],
        min(1.0, settings.radius / longest),
    )
    term, weight = out.effect.idx[start:stop], out.effect.value[start:stop]
    step = descend(terms, at, term, weight, out.linear[m], settings.sigma, limit, 0.1)
    K.advance(step, 0.0, work, out)
