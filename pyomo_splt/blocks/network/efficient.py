"""Dial's efficient arcs: those that lead further from the origin, by free-flow cost.

Distances that agree to nine digits are a tie, so that rounding and units decide nothing. An arc of no cost is
given a trace of one. It is then efficient where it lies on a shortest path, and no circuit of such arcs is.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.network.trees import Grower, Labels, Star, borrowed_labels
from pyomo_splt.core import lanes as V
from pyomo_splt.core.arrays import INDEX, Floats, Ints, indices
from pyomo_splt.core.jit import kernel
from pyomo_splt.core.problem import RouteChoice

# A tie and a trace, as shares of a usual route's cost.
_TIE = 1e-9
_TRACE = 1e-12


class Routes(NamedTuple):
    """A bundle's efficient arcs that lead to its sinks, in an order that is topological for every lane.

    An arc comes more than once where lanes disagree on the order. Nodes have numbers of the bundle's own, in the
    order of their use, which keeps a pass in the processor's cache. Lane l begins at node `source[l]`.
    """

    arc: Ints
    lanes: Ints
    tail: Ints
    head: Ints
    source: Ints
    sink: Ints
    nodes: int


class Efficient:
    """Finds the routes on one graph."""

    def __init__(self, star: Star, choice: RouteChoice) -> None:
        positive = choice.free_cost[choice.free_cost > 0]
        usual = float(np.median(positive)) * star.nodes**0.5 if len(positive) else 1.0
        self.star = star
        self._grower = Grower(star)
        self._anchor = indices(choice.anchor)
        self.cost = np.where(choice.free_cost > 2 * _TIE * usual, choice.free_cost, _TRACE * usual)
        # An arc is efficient if the distance rises by more than `_rise` from its anchor to its
        # head. A turn's anchor is the start of the link before the turn.
        into = np.zeros(star.nodes)
        into[star.head] = self.cost
        spanned = self.cost + np.where(choice.anchor == star.tail, 0.0, into[star.tail])
        self._rise = usual * np.where(spanned > 2 * _TIE * usual, _TIE, 0.5 * _TRACE)

    def routes(self, sources: Ints, sinks: Ints, wanted: Ints | None = None) -> Routes:
        """Return the efficient routes from a bundle's sources to these sinks.

        `wanted` has the set of lanes that go to each sink. By default all do.
        """
        if wanted is None:
            wanted = np.full(len(sinks), V.EVERY_LANE)
        star = self.star
        sources = indices(sources)
        sinks = indices(sinks)
        with borrowed_labels(star.nodes) as labels:
            order = self._grower.grow_in_order(self.cost, sources, labels)
            uses = _efficient(star, labels, self._anchor, self._rise)
            arc, lanes = _in_order(star, uses, np.append(order, sinks), len(sources))
        return Routes(*_pruned(star, arc, lanes, sources, sinks, indices(wanted)))


@kernel
def _efficient(star: Star, labels: Labels, anchor: Ints, rise: Floats) -> Ints:
    """Return, for each arc, the set of lanes in which the arc is efficient. Tree arcs always are."""
    uses = np.empty(len(rise), np.int64)
    endless = V.splat(np.inf)
    for a in range(len(uses)):
        there = V.load(labels.distance, star.head[a])
        further = V.below(V.add(V.load(labels.distance, anchor[a]), V.splat(rise[a])), there)
        # A turn off a closed link has an anchor within reach, but no tail within reach.
        reached = V.below(V.load(labels.distance, star.tail[a]), endless)
        uses[a] = (further | V.equal(labels.parent, star.head[a], a)) & reached
    return uses


@kernel
def _in_order(star: Star, uses: Ints, visits: Ints, width: int) -> tuple[Ints, Ints]:
    """List the used arcs in topological order for every lane, each with its set of lanes.

    The search is depth-first. A visit finishes a node in all lanes, but first finishes each
    earlier node in the lanes that need that one. The stack holds pairs of a node and the lanes
    in which to finish it.
    """
    nodes = len(star.out_ptr) - 1
    arcs = np.empty(width * len(uses) + 1, INDEX)
    lanes = np.empty(width * len(uses) + 1, INDEX)
    done = np.zeros(nodes, np.int64)
    stack = np.empty((nodes + 1, 2), np.int64)
    count = 0
    for first in visits:
        stack[0, 0] = first
        stack[0, 1] = V.EVERY_LANE
        depth = 1
        while depth:
            v = stack[depth - 1, 0]
            wanted = stack[depth - 1, 1]
            ready = V.EVERY_LANE
            before = depth
            for e in range(star.in_ptr[v], star.in_ptr[v + 1]):
                u = star.tail[star.in_arc[e]]
                waiting = uses[star.in_arc[e]] & ~done[u]
                ready &= ~waiting
                if waiting & wanted:
                    stack[before, 0] = u
                    stack[before, 1] = waiting & wanted
                    depth = before + 1
            if depth == before:  # Nothing was pushed, so the node's inflows can be listed.
                fresh = ready & ~done[v]
                done[v] = ready
                depth -= 1
                for e in range(star.in_ptr[v], star.in_ptr[v + 1]):
                    arcs[count] = star.in_arc[e]
                    lanes[count] = uses[star.in_arc[e]] & fresh
                    count += lanes[count] != 0
    return arcs[:count], lanes[:count]


@kernel
def _pruned(
    star: Star, arcs: Ints, lanes: Ints, sources: Ints, sinks: Ints, wanted: Ints
) -> tuple[Ints, Ints, Ints, Ints, Ints, Ints, int]:
    """Keep the arcs that lead to a wanted sink, and renumber the nodes. Return the fields of
    `Routes`.
    """
    needed = np.zeros(len(star.out_ptr) - 1, INDEX)
    first = len(arcs)
    for k in range(len(sinks)):
        needed[sinks[k]] |= wanted[k]
    # Going backwards, gather the needed arcs at the end of the list.
    for i in range(len(arcs) - 1, -1, -1):
        needing = lanes[i] & needed[star.head[arcs[i]]]
        if needing:
            needed[star.tail[arcs[i]]] |= needing
            first -= 1
            arcs[first] = arcs[i]
            lanes[first] = needing
    # Node 0 stands for any sink that is out of reach.
    size = len(arcs) - first
    count = 1
    tail = np.empty(size, INDEX)
    head = np.empty(size, INDEX)
    number = np.zeros(len(needed), INDEX)
    source = np.empty(len(sources), INDEX)
    sink = np.empty(len(sinks), INDEX)
    # Negative positions are the sources, which are numbered first.
    for i in range(-len(sources), size):
        v = sources[i + len(sources)] if i < 0 else star.head[arcs[first + i]]
        if not number[v]:
            number[v] = count
            count += 1
        if i < 0:
            source[i + len(sources)] = number[v]
        else:
            tail[i] = number[star.tail[arcs[first + i]]]
            head[i] = number[v]
    for k in range(len(sinks)):
        sink[k] = number[sinks[k]]
    return arcs[first:].copy(), lanes[first:].copy(), tail, head, source, sink, count
