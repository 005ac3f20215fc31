"""The scaled separable subproblem of a bundle of network blocks (§3.3), compiled.

Take an arc that has flow and is off some lane's tree. In that lane, walk back along arcs with much flow until the
walk meets the tree path to the arc's head. The two segments form a cycle. It is offered to every lane: each one's
room is its least flow on the losing segment, and one Newton iteration finds the shift for their sum. The cycle
is then kept as a move.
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
    star: Star
    cost: Floats
    totals: Sparse  # For each arc, its terms.
    shared: bool  # Whether two arcs are in one term.


class ShiftSettings(NamedTuple):
    sigma: float
    radius: float
    signed: bool  # A slope may be negative, so a circuit of flow may be worth keeping.
    moves: bool
    emptied: bool  # Keep even the moves that have emptied an arc, which the sweep may take back.


class Cycles(NamedTuple):
    """The distinct cycles of one pass over a graph, and which bundles may use them.

    Cycle k takes flow off the arcs from ptr[k] to mid[k], and puts it on those up to ptr[k + 1].
    """

    ptr: Ints
    mid: Ints
    arc: Ints
    key: Ints
    last_move: Ints  # By cycle.
    table: Ints  # By a key's last bits: 1 + the cycle, or 0.
    move: Ints  # The cycles of each bundle in turn.
    counts: Ints

    @staticmethod
    def empty(cycles: int, entries: int, moves: int) -> "Cycles":
        ptr, mid, last_move = np.zeros((3, cycles + 1), INDEX)
        table = np.zeros(2 ** (2 * cycles).bit_length(), INDEX)
        key = np.empty(cycles, np.int64)
        arc = np.empty(entries, INDEX)
        move = np.empty(moves, INDEX)
        return Cycles(ptr, mid, arc, key, last_move, table, move, np.zeros(16, np.int64))


class Scratch(NamedTuple):
    mark: Ints  # By node. Marks only grow, so none needs clearing.
    walks: Ints  # The last mark that was used.
    depth: Ints
    losing: Ints  # The cycle in hand. Its gaining arcs follow its losing ones.
    gaining: Ints
    term: Ints  # Its effect.
    weight: Floats
    place: Ints  # By term: its place in the effect, or -1.

    @staticmethod
    def of(nodes: int, terms: int) -> "Scratch":
        depth, losing, gaining = np.empty((3, 2 * nodes + 2), INDEX)
        term = np.empty(terms, INDEX)
        weight = np.empty(terms)
        place = np.full(terms, -1, np.int32)
        mark = np.zeros(nodes, np.int64)
        walks = np.zeros(1, np.int64)
        return Scratch(mark, walks, depth, losing, gaining, term, weight, place)


@kernel
def arc_slopes(net: PricedGraph, prices: Floats, least: float) -> Floats:
    slope = np.empty(len(net.cost))
    for a in range(len(slope)):
        total = net.cost[a]
        for e in range(net.totals.ptr[a], net.totals.ptr[a + 1]):
            total += net.totals.value[e] * prices[net.totals.idx[e]]
        slope[a] = max(total, least)
    return slope


@inline
def _reduced(star: Star, cost: Floats, labels: Labels, a: int) -> V.Lanes:
    there = V.add(V.load(labels.distance, star.tail[a]), V.splat(cost[a]))
    return V.sub(there, V.load(labels.distance, star.head[a]))


@kernel
def find_off_tree(
    star: Star, cost: Floats, labels: Labels, flows: LaneFlows, tidy: bool, found: Ints
) -> tuple[int, float]:
    """List the arcs with flow off a tree. Returns their number, and the gap: Σ flow × reduced cost."""
    count = 0
    gap = V.splat(0.0)
    zero = V.splat(0.0)
    for a in range(INDEX(len(cost))):
        if flows.row[a]:
            x = V.load(flows.x, flows.row[a])
            some = V.below(zero, x)
            off = some & ~V.equal(labels.parent, star.head[a], a)
            if off:
                gap = V.add(gap, V.where(off, V.mul(x, _reduced(star, cost, labels, a)), zero))
                found[count], count = a, count + 1
            elif tidy and not some:
                F.give_up_row(flows, a)
    return count, V.total(gap)


@inline
def _walk(
    star: Star, labels: Labels, flows: LaneFlows, arc: int, lane: int, signed: bool, work: Scratch
) -> tuple[int, int, int]:
    """Find the cycle of `arc`: (start and stop in `losing`, length of `gaining`).

    A walk that bites its own tail has found a circuit of flow, with nothing gaining. One that reaches a
    node with no inflow has found rounding dust, which gives a length of -1. Where slopes are `signed`,
    a circuit may well belong there, so the walk goes round it, and backs out of any dead end.
    """
    work.walks[0] += 2
    on_tree = work.walks[0]
    on_walk = work.walks[0] + 1
    top = star.head[arc]
    gained = 0
    lost = 0
    work.mark[top] = on_tree
    work.depth[top] = 0
    while True:
        work.losing[lost], lost, node = arc, lost + 1, star.tail[arc]
        while (
            labels.distance[top, lane] >= labels.distance[node, lane] and work.mark[node] != on_tree
        ):
            parent = labels.parent[top, lane]
            if parent == NO_ARC:
                break
            work.gaining[gained], gained, top = parent, gained + 1, star.tail[parent]
            work.mark[top] = on_tree
            work.depth[top] = gained
        if work.mark[node] == on_tree:
            return 0, lost, np.int64(work.depth[node])  # type: ignore[return-value]
        if work.mark[node] == on_walk:
            return np.int64(work.depth[node]), lost, 0  # type: ignore[return-value]
        work.mark[node] = on_walk
        work.depth[node] = lost
        most = 0.0
        # A tree arc with as much flow as the last arc leaves the cycle's room as it is, and spares the search.
        parent = labels.parent[node, lane]
        row = 0 if parent == NO_ARC or signed else np.int64(flows.row[parent])
        if flows.x[row, lane] >= flows.x[flows.row[arc], lane]:
            arc = parent
            continue
        while most == 0.0:
            for e in range(star.in_ptr[node], star.in_ptr[node + 1]):
                flow = flows.x[flows.row[star.in_arc[e]], lane]
                if signed and work.mark[star.tail[star.in_arc[e]]] == on_walk:
                    flow = 0.0
                arc = star.in_arc[e] if flow > most else arc
                most = max(flow, most)
            if most == 0.0:
                if lost == 1 or not signed:
                    return lost - 1, lost, -1
                lost -= 1
                node = star.tail[work.losing[lost - 1]]


@leaf
def effect_of(
    net: PricedGraph, arcs: Ints, start: int, mid: int, stop: int, work: Scratch
) -> tuple[int, float]:
    """Write a cycle's change of the totals. Returns its length, and the change of the linear cost."""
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
            work.term[count], work.weight[count], count = j, weight, count + np.uint64(1)
    for k in range(count if net.shared else np.uint64(0)):
        work.place[work.term[k]] = -1
    return np.int64(count), linear  # type: ignore[return-value]


@inline
def _name(a: int) -> int:
    """A pseudo-random number of 64 bits."""
    z = (np.uint64(a) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.int64(z ^ (z >> np.uint64(32)))  # type: ignore[return-value]


@leaf
def keep(kept: Cycles, arcs: Ints, start: int, mid: int, stop: int) -> None:
    """Make the cycle a move of the present bundle, if there is space. Its reverse is the same cycle."""
    key = 0
    counts = kept.counts
    for i in range(start, stop):
        key += _name(arcs[i]) if i < mid else -_name(arcs[i])
    key = abs(key)
    mask = len(kept.table) - 1
    place = key & mask
    while kept.table[place] and kept.key[kept.table[place] - 1] != key:
        place = (place + 1) & mask
    k = counts[CYCLES]
    first = np.int64(kept.ptr[counts[CYCLES]])
    if counts[MOVES] == len(kept.move):
        return
    if kept.table[place]:
        k = kept.table[place] - 1
        if kept.last_move[k] >= counts[FIRST_MOVE]:
            return
    elif k == len(kept.key) or first + stop - start > len(kept.arc):
        return
    else:
        for i in range(stop - start):
            kept.arc[first + i] = arcs[start + i]
        kept.mid[k], kept.ptr[k + 1], kept.key[k] = first + mid - start, first + stop - start, key
        kept.table[place] = counts[CYCLES] = k + 1
    kept.move[counts[MOVES]], kept.last_move[k] = k, counts[MOVES]
    counts[MOVES] += 1


@inline
def _within_radius(
    flows: LaneFlows, before: Floats, arcs: Ints, start: int, mid: int, stop: int, radius: float
) -> V.Lanes:
    """How much more each lane may shift round the cycle, given its flows before the subproblem."""
    taken = V.splat(-np.inf if len(before) else 0.0)
    for i in range(start, stop if len(before) else start):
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
    """Shift flow of these lanes round each circuit, and then off each arc, while the subproblem wants it.

    `at` follows, and the step's effect is added to `change`. Returns the change of the linear cost.
    """
    star = net.star
    zero = V.splat(0.0)
    arcs = work.losing
    paid = 0.0
    for item in range(1 - len(circuits.ptr), len(off_tree)):
        a = INDEX(0)
        waiting = lanes & 1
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
            leader = waiting & -waiting
            if item >= 0:
                start, mid, gained = _walk(star, labels, flows, a, lane, settings.signed, work)
                if gained < 0:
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
            room = V.where(lanes if item >= 0 else leader, F.room_on(flows, arcs, start, mid), zero)
            allowed = V.least(
                room, _within_radius(flows, before, arcs, start, mid, stop, settings.radius)
            )
            step = limit = V.total(allowed)
            count, linear = effect_of(net, arcs, start, mid, stop, work)
            term = work.term[:count]
            weight = work.weight[:count]
            # Where no slope is negative, a circuit is never worth keeping.
            if settings.sigma > 0.0:
                urge = linear if gained or settings.signed else -1e200
                step = descend(terms, at, term, weight, urge, settings.sigma, limit, 0.1)
            if step > 0.0:
                amount = V.mul(allowed, V.splat(step / limit))
                F.take_off(flows, arcs, start, mid, amount)
                F.put_on(flows, arcs, mid, stop, amount)
                paid += step * linear
                for k in range(count):
                    change[term[k]] += step * weight[k]
            emptied = step == limit and not V.below(allowed, room) & leader
            if not emptied:
                leading = V.total(V.where(leader, reduced, zero))
                leading = _AS_GOOD * leading + 1e-15 * labels.distance[star.tail[a], lane] + 1e-300
                waiting &= ~(V.below(zero, room) & V.below(reduced, V.splat(leading)) | leader)
            if settings.moves and (settings.emptied or not emptied):
                keep(kept, arcs, start, mid, stop)
    return paid


@kernel
def close_block(
    terms: Terms, base: Totals, at: Totals, sigma: float, step: Floats, change: Floats
) -> float:
    """Move a block's step from `step` to `change`, and put `at` back. Returns its part of h^S."""
    predicted = 0.0
    for j in range(len(step)):
        if step[j] != 0.0:
            rise = base.g[j] * step[j]
            if sigma:
                rise = increment(terms, j, base.t[j], sigma * step[j]) / sigma
            predicted = predicted + rise
            change[j] = change[j] + step[j]
            step[j] = 0.0
            at.t[j], at.g[j], at.h[j] = base.t[j], base.g[j], base.h[j]
    return predicted
