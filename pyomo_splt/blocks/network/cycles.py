"""The scaled separable subproblem of a bundle of network blocks (§3.3), compiled.

Take an arc that has flow and is off some lane's tree. In that lane, the *leader*, walk back
along arcs with much flow until the walk meets the tree path to the arc's head. The walk is the
*losing* segment of a cycle, and the tree path is its *gaining* segment. The cycle is offered to
every lane: each one's *room* is its least flow on the losing segment, and one Newton iteration
finds the shift for their sum. The cycle is then kept as a move.

A cycle is written as a stretch of a list of arcs: arcs[start:mid] lose flow, and arcs[mid:stop]
gain it. A *circuit* is a cycle whose arcs all point one way, so that one of its segments is
empty. `trees.py` explains lanes and labels.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.network import flows as F
from pyomo_splt.blocks.network.flows import LaneFlows
from pyomo_splt.blocks.network.trees import NO_ARC, Labels, Star
from pyomo_splt.core import lanes as V
from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse
from pyomo_splt.core.evaluate import Totals, descend, increment
from pyomo_splt.core.jit import in_place, inline, kernel, leaf
from pyomo_splt.core.terms import Terms

CYCLES, MOVES, FIRST_MOVE = range(3)  # Counters in Cycles.counts.
# A lane whose reduced cost is over this multiple of the leading lane's has a better cycle of its own.
_AS_GOOD = 1.5


class PricedGraph(NamedTuple):
    """A graph with what prices its arcs: their linear costs, and their weights in the terms."""

    star: Star
    cost: Floats
    totals: Sparse  # For each arc, its terms.
    shared: bool  # Whether two arcs are in one term.


class ShiftSettings(NamedTuple):
    """How `improve` shifts flow in one pass."""

    sigma: float  # σ of §3.1. With zero, each shift goes as far as it can.
    radius: float  # α of §3.1: the most by which one lane's flow on an arc may change.
    signed: bool  # A slope may be negative, so a circuit of flow may be worth keeping.
    moves: bool  # Whether to keep the cycles for the sweep.
    emptied: bool  # Keep even the moves that have emptied an arc, which the sweep may take back.


class Cycles(NamedTuple):
    """The distinct cycles of one pass over a graph, and which bundles may use them.

    Cycle k takes flow off the arcs from ptr[k] to mid[k], and puts it on those up to ptr[k + 1].
    """

    ptr: Ints
    mid: Ints
    arc: Ints
    key: Ints  # By cycle: a hash of its arcs.
    last_move: Ints  # By cycle: its latest place in `move`.
    table: Ints  # A hash table. By a key's last bits: 1 + the cycle, or 0.
    move: Ints  # The cycles of each bundle in turn.
    counts: Ints

    @staticmethod
    def empty(cycles: int, entries: int, moves: int) -> "Cycles":
        """Allocate space for so many cycles, arcs in all of them, and moves."""
        ptr, mid, last_move = np.zeros((3, cycles + 1), INDEX)
        table = np.zeros(2 ** (2 * cycles).bit_length(), INDEX)
        key = np.empty(cycles, np.int64)
        arc = np.empty(entries, INDEX)
        move = np.empty(moves, INDEX)
        return Cycles(ptr, mid, arc, key, last_move, table, move, np.zeros(16, np.int64))

    def clear(self) -> None:
        """Forget all cycles and moves, and keep the buffers."""
        self.table[:] = 0
        self.counts[CYCLES] = 0
        self.counts[MOVES] = 0


class Scratch(NamedTuple):
    """Working space for finding one cycle and its effect."""

    mark: Ints  # By node. Marks only grow, so none needs clearing.
    walks: Ints  # The last mark that was used.
    depth: Ints  # By marked node: the number of arcs that the walk or the tree path took to it.
    losing: Ints  # The cycle in hand. Its gaining arcs follow its losing ones.
    gaining: Ints  # The tree path, from the arc's head back towards the origin.
    term: Ints  # The cycle's effect: the terms that it changes, and their weights.
    weight: Floats
    place: Ints  # By term: its place in the effect, or -1.

    @staticmethod
    def of(nodes: int, terms: int) -> "Scratch":
        """Allocate the space for a graph and an objective of these sizes."""
        depth, losing, gaining = np.empty((3, 2 * nodes + 2), INDEX)
        term = np.empty(terms, INDEX)
        weight = np.empty(terms)
        place = np.full(terms, -1, np.int32)
        mark = np.zeros(nodes, np.int64)
        walks = np.zeros(1, np.int64)
        return Scratch(mark, walks, depth, losing, gaining, term, weight, place)


@kernel
def arc_slopes(net: PricedGraph, prices: Floats, least: float) -> Floats:
    """Return each arc's slope at these prices of the terms, but no less than `least`."""
    slope = np.empty(len(net.cost))
    for a in range(len(slope)):
        total = net.cost[a]
        for e in range(net.totals.ptr[a], net.totals.ptr[a + 1]):
            total += net.totals.value[e] * prices[net.totals.idx[e]]
        slope[a] = max(total, least)
    return slope


@inline
def _reduced(star: Star, cost: Floats, labels: Labels, a: int) -> V.Lanes:
    """Return arc a's reduced cost in each lane: how much longer the path to its head is through a."""
    there = V.add(V.load(labels.distance, star.tail[a]), V.splat(cost[a]))
    return V.sub(there, V.load(labels.distance, star.head[a]))


@kernel
def find_off_tree(
    star: Star, cost: Floats, labels: Labels, flows: LaneFlows, tidy: bool, found: Ints
) -> tuple[int, float]:
    """List in `found` the arcs that have flow in a lane whose tree they are not on.

    Return their number, and the gap: Σ flow × reduced cost. With `tidy`, empty arcs give up
    their rows.
    """
    count = 0
    gap = V.splat(0.0)
    zero = V.splat(0.0)
    for a in range(INDEX(len(cost))):
        if flows.row[a]:
            x = V.load(flows.x, flows.row[a])
            with_flow = V.below(zero, x)
            off_tree = with_flow & ~V.equal(labels.parent, star.head[a], a)
            if off_tree:
                gap = V.add(gap, V.where(off_tree, V.mul(x, _reduced(star, cost, labels, a)), zero))
                found[count] = a
                count += 1
            elif tidy and not with_flow:
                F.give_up_row(flows, a)
    return count, V.total(gap)


@inline
def _walk(
    star: Star, labels: Labels, flows: LaneFlows, arc: int, lane: int, signed: bool, work: Scratch
) -> tuple[int, int, int]:
    """Find the cycle that takes this lane's flow off `arc`.

    Return (start, stop, gained). The losing arcs are `work.losing[start:stop]`, and the gaining
    arcs are `work.gaining[:gained]`.

    A walk that meets itself has found a circuit of flow, with nothing gaining. A walk that
    reaches a node with no inflow has found rounding dust, and `gained` is -1. Where slopes are
    `signed`, a circuit may well belong there, so the walk avoids closing one, and backs out of
    any dead end.
    """
    work.walks[0] += 2
    on_tree = work.walks[0]
    on_walk = work.walks[0] + 1
    tree_end = star.head[arc]
    gaining_count = 0
    losing_count = 0
    work.mark[tree_end] = on_tree
    work.depth[tree_end] = 0
    while True:
        work.losing[losing_count] = arc
        losing_count += 1
        node = star.tail[arc]
        # Extend the tree path back until it is nearer the origin than the walk is.
        while (
            labels.distance[tree_end, lane] >= labels.distance[node, lane]
            and work.mark[node] != on_tree
        ):
            parent = labels.parent[tree_end, lane]
            if parent == NO_ARC:
                break
            work.gaining[gaining_count] = parent
            gaining_count += 1
            tree_end = star.tail[parent]
            work.mark[tree_end] = on_tree
            work.depth[tree_end] = gaining_count
        if work.mark[node] == on_tree:
            return 0, losing_count, np.int64(work.depth[node])  # type: ignore[return-value]
        if work.mark[node] == on_walk:
            return np.int64(work.depth[node]), losing_count, 0  # type: ignore[return-value]
        work.mark[node] = on_walk
        work.depth[node] = losing_count
        largest_inflow = 0.0
        # A tree arc with as much flow as the last arc leaves the cycle's room as it is, and spares the search.
        parent = labels.parent[node, lane]
        row = 0 if parent == NO_ARC or signed else np.int64(flows.row[parent])
        if flows.x[row, lane] >= flows.x[flows.row[arc], lane]:
            arc = parent
            continue
        # Go on by the arc that brings the most flow to the node.
        while largest_inflow == 0.0:
            for e in range(star.in_ptr[node], star.in_ptr[node + 1]):
                flow = flows.x[flows.row[star.in_arc[e]], lane]
                if signed and work.mark[star.tail[star.in_arc[e]]] == on_walk:
                    flow = 0.0
                arc = star.in_arc[e] if flow > largest_inflow else arc
                largest_inflow = max(flow, largest_inflow)
            if largest_inflow == 0.0:
                if losing_count == 1 or not signed:
                    return losing_count - 1, losing_count, -1
                losing_count -= 1
                node = star.tail[work.losing[losing_count - 1]]


@leaf
def effect_of(
    net: PricedGraph, arcs: Ints, start: int, mid: int, stop: int, work: Scratch
) -> tuple[int, float]:
    """Write a cycle's change of the totals into `work.term` and `work.weight`.

    Return the number of terms, and the change of the linear cost.
    """
    count = np.uint64(0)
    linear = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        a = arcs[i]
        sign = -1.0 if i < np.uint64(mid) else 1.0
        linear += sign * net.cost[a]
        for e in range(net.totals.ptr[a], net.totals.ptr[a + 1]):
            j = net.totals.idx[e]
            weight = sign * net.totals.value[e]
            if net.shared:
                if work.place[j] >= 0:
                    work.weight[work.place[j]] += weight
                    continue
                work.place[j] = count
            work.term[count] = j
            work.weight[count] = weight
            count += np.uint64(1)
    if net.shared:
        for k in range(count):
            work.place[work.term[k]] = -1
    return np.int64(count), linear  # type: ignore[return-value]


@inline
def _arc_key(a: int) -> int:
    """Hash an arc's number to 64 bits."""
    z = (np.uint64(a) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.int64(z ^ (z >> np.uint64(32)))  # type: ignore[return-value]


@leaf
def keep(kept: Cycles, arcs: Ints, start: int, mid: int, stop: int) -> None:
    """Make the cycle a move of the present bundle, if there is space. Its reverse is the same cycle."""
    # Look the cycle up. Reversing a cycle only changes the sign of the sum.
    key = 0
    counts = kept.counts
    for i in range(start, stop):
        key += _arc_key(arcs[i]) if i < mid else -_arc_key(arcs[i])
    key = abs(key)
    mask = len(kept.table) - 1
    slot = key & mask
    while kept.table[slot] and kept.key[kept.table[slot] - 1] != key:
        slot = (slot + 1) & mask
    cycle = counts[CYCLES]
    first_entry = np.int64(kept.ptr[counts[CYCLES]])
    if counts[MOVES] == len(kept.move):
        return
    if kept.table[slot]:
        cycle = kept.table[slot] - 1
        if kept.last_move[cycle] >= counts[FIRST_MOVE]:
            return  # The bundle has this move already.
    elif cycle == len(kept.key) or first_entry + stop - start > len(kept.arc):
        return
    else:
        for i in range(stop - start):
            kept.arc[first_entry + i] = arcs[start + i]
        kept.mid[cycle] = first_entry + mid - start
        kept.ptr[cycle + 1] = first_entry + stop - start
        kept.key[cycle] = key
        kept.table[slot] = cycle + 1
        counts[CYCLES] = cycle + 1
    kept.move[counts[MOVES]] = cycle
    kept.last_move[cycle] = counts[MOVES]
    counts[MOVES] += 1


@inline
def _within_radius(
    flows: LaneFlows, before: Floats, arcs: Ints, start: int, mid: int, stop: int, radius: float
) -> V.Lanes:
    """Return how much more each lane may shift round the cycle, inside the trust region.

    `before` has the rows of flow from before the subproblem. If it is empty, each shift may use
    the whole radius.
    """
    if len(before) == 0:
        return V.most(V.splat(radius), V.splat(0.0))
    taken = V.splat(-np.inf)
    for i in range(start, stop):
        r = flows.row[arcs[i]]
        now = V.load(flows.x, r)
        then = V.load(before, r if r < len(before) else INDEX(0))
        taken = V.most(taken, V.sub(then, now) if i < mid else V.sub(now, then))
    return V.most(V.sub(V.splat(radius), taken), V.splat(0.0))


@in_place
def improve(
    net: PricedGraph,
    terms: Terms,
    at: Totals,
    settings: ShiftSettings,
    cost: Floats,
    labels: Labels,
    flows: LaneFlows,
    before: Floats,
    lanes: int,
    circuits: Sparse,
    off_tree: Ints,
    work: Scratch,
    kept: Cycles,
    change: Floats,
) -> float:
    """Shift flow of these lanes round each circuit, and then off each arc of `off_tree`.

    The trees in `labels` were grown at the arc costs `cost`. The totals `at` follow each shift,
    and the shifts' effect is added to `change`. Return the change of the linear cost.
    """
    star = net.star
    zero = V.splat(0.0)
    arcs = work.losing
    linear_change = 0.0
    # Negative items are the circuits, which lane 0 takes. The others are places in `off_tree`.
    for item in range(1 - len(circuits.ptr), len(off_tree)):
        a = INDEX(0)
        waiting = lanes & 1  # The lanes that have yet to deal with this item.
        reduced = zero
        if item >= 0:
            a = off_tree[item]
            waiting = lanes & ~V.equal(labels.parent, star.head[a], a)
            reduced = _reduced(star, cost, labels, a)
        for _ in range(V.LANES * len(cost)):
            if item >= 0:
                waiting &= V.below(zero, V.load(flows.x, flows.row[a]))
            if not waiting:
                break
            lane = np.uint64(V.lowest(waiting))
            leader = waiting & -waiting  # The set of that lane alone.

            # Put the leader's cycle into `arcs`.
            if item >= 0:
                start, mid, gained = _walk(star, labels, flows, a, lane, settings.signed, work)
                if gained < 0:  # The flow comes from nowhere, so it is dust.
                    flows.x[flows.row[arcs[start]], lane] = 0.0
                    continue
            else:
                first = np.int64(circuits.ptr[item + len(circuits.ptr) - 1])
                start = 0
                mid = 0
                gained = circuits.ptr[item + len(circuits.ptr)] - first
            stop = mid + gained
            for i in range(gained):
                arcs[mid + i] = work.gaining[i] if item >= 0 else circuits.idx[first + i]

            # Find how far the lanes can shift together, and how far the subproblem wants.
            taking_part = lanes if item >= 0 else leader
            room = V.where(taking_part, F.room_on(flows, arcs, start, mid), zero)
            trusted = _within_radius(flows, before, arcs, start, mid, stop, settings.radius)
            allowed = V.least(room, trusted)
            limit = V.total(allowed)
            step = limit
            count, linear = effect_of(net, arcs, start, mid, stop, work)
            term = work.term[:count]
            weight = work.weight[:count]
            if settings.sigma > 0.0:
                # Where no slope is negative, a circuit of flow is never worth keeping.
                linear_slope = linear if gained or settings.signed else -1e200
                step = descend(terms, at, term, weight, linear_slope, settings.sigma, limit, 0.1)

            # Share the shift among the lanes, in proportion to what each is allowed.
            if step > 0.0:
                amount = V.mul(allowed, V.splat(step / limit))
                F.take_off(flows, arcs, start, mid, amount)
                F.put_on(flows, arcs, mid, stop, amount)
                linear_change += step * linear
                for k in range(count):
                    change[term[k]] += step * weight[k]

            # A leader that has emptied an arc looks for another cycle. Otherwise the leader is
            # done, and so is each lane that had room and for which this cycle was about as good.
            emptied = step == limit and not V.below(allowed, room) & leader
            if not emptied:
                leading = V.total(V.where(leader, reduced, zero))
                as_good = _AS_GOOD * leading + 1e-15 * labels.distance[star.tail[a], lane] + 1e-300
                served = V.below(zero, room) & V.below(reduced, V.splat(as_good))
                waiting &= ~(served | leader)
            if settings.moves and (settings.emptied or not emptied):
                keep(kept, arcs, start, mid, stop)
    return linear_change


@kernel
def close_block(
    terms: Terms, base: Totals, at: Totals, sigma: float, step: Floats, change: Floats
) -> float:
    """End one block's subproblem, so that the next block starts from the same totals.

    Add the block's `step` in the totals to `change`, clear `step`, and put `at` back to `base`.
    Return the terms' part of the block's h^S.
    """
    predicted = 0.0
    for j in range(len(step)):
        if step[j] != 0.0:
            rise = base.g[j] * step[j]
            if sigma:
                rise = increment(terms, j, base.t[j], sigma * step[j]) / sigma
            predicted += rise
            change[j] += step[j]
            step[j] = 0.0
            at.t[j] = base.t[j]
            at.g[j] = base.g[j]
            at.h[j] = base.h[j]
    return predicted
