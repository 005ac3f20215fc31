"""The scaled separable subproblem of network blocks (§3.3), compiled.

For each block: repair its shortest-path tree; then, for each arc that has flow and is off the
tree, walk back along the largest inflows until the walk meets the tree path to the arc's head.
The two segments form a cycle. Shift flow round it by Newton's method, within the radius, and
keep the cycle as a move.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.network.trees import NO_ARC, Forest, Labels, Star, grow, new_labels
from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse
from pyomo_splt.core.evaluate import Totals, descend, increment
from pyomo_splt.core.jit import inline, kernel, leaf
from pyomo_splt.core.terms import Terms

SLOTS, CHANGED, MOVES, DIRTY, WALKS = range(5)  # Counters in Output.counts.
GAP, LINEAR, PREDICTED = range(3)  # Sums in Output.sums.
_DUST = 1e-13  # A shift that leaves this share of an arc's flow empties it.


class Network(NamedTuple):
    star: Star
    cost: Floats
    totals: Sparse  # For each arc, its terms.
    arcs_of: Sparse  # For each term, its arcs.


class Settings(NamedTuple):
    sigma: float
    radius: float
    chained: bool
    live: bool  # Trees follow the chained totals, not fixed prices.
    moves: bool
    emptied: bool  # Keep even the moves that have emptied an arc, which the sweep may take back.


class Scratch(NamedTuple):
    """By arc, by node and by term. Marks only grow within a call, so none needs clearing."""

    slot: Ints  # Where an arc's flow is stored; stale if below the block's first slot.
    record: Ints  # Where an arc's first flow is stored; stale likewise.
    off_tree: Ints
    mark: Ints
    depth: Ints
    losing: Ints
    gaining: Ints
    place: Ints
    dirty: Ints
    is_dirty: Ints
    own: Floats
    # The rest is empty for a plain block.
    widest: Ints  # The arc by which a walk leaves each node, while that has flow.
    lower: Floats  # The bounds of the first slots, which hold the trips.
    upper: Floats


class TermScratch(NamedTuple):
    """Every call leaves it as it found it, so that many small blocks can share one."""

    place: Ints  # A term's place in the effect being built, or -1.
    dirty: Ints  # The terms that the block has changed,
    is_dirty: Ints
    own: Floats  # and by how much.

    @staticmethod
    def of(terms: int) -> "TermScratch":
        flags = np.zeros(terms, np.uint8)
        return TermScratch(
            np.full(terms, -1, np.int32), np.empty(terms, INDEX), flags, np.zeros(terms)
        )


class Output(NamedTuple):
    point: Sparse
    changed: Ints
    before: Floats
    direction: Sparse
    effect: Sparse
    linear: Floats
    counts: Ints
    sums: Floats


@kernel
def new_scratch(
    nodes: int, arcs: int, by_term: TermScratch, widest: Ints, lower: Floats, upper: Floats
) -> Scratch:
    return Scratch(
        slot=np.full(arcs, -1, np.int32),
        record=np.full(arcs, -1, np.int32),
        off_tree=np.empty(arcs, INDEX),
        mark=np.zeros(nodes, np.int64),
        depth=np.empty(nodes, INDEX),
        losing=np.empty(nodes + 1, INDEX),
        gaining=np.empty(nodes + 1, INDEX),
        place=by_term.place,
        dirty=by_term.dirty,
        is_dirty=by_term.is_dirty,
        own=by_term.own,
        widest=widest,
        lower=lower,
        upper=upper,
    )


@inline
def arc_slope(net: Network, prices: Floats, a: int) -> float:
    cost = net.cost[a]
    for e in range(net.totals.ptr[a], net.totals.ptr[a + 1]):
        cost += net.totals.value[e] * prices[net.totals.idx[e]]
    return cost


@kernel
def arc_costs(net: Network, prices: Floats) -> Floats:
    cost = np.empty(len(net.star.tail))
    for a in range(len(cost)):
        cost[a] = max(arc_slope(net, prices, a), 0.0)
    return cost


@inline
def _walk(
    star: Star, labels: Labels, arc: int, first: int, work: Scratch, out: Output
) -> tuple[int, int, int]:
    """Find the cycle of `arc`: (start and stop in `losing`, length of `gaining`).

    A walk that bites its own tail has found a directed cycle of flow, with nothing gaining. One
    that reaches a node with no inflow has found rounding dust, which gives a length of -1.
    """
    out.counts[WALKS] += 2
    on_tree, on_walk = out.counts[WALKS], out.counts[WALKS] + 1
    top, gained = star.head[arc], 0
    work.mark[top], work.depth[top] = on_tree, 0
    lost = 0
    while True:
        work.losing[lost] = arc
        lost += 1
        node = star.tail[arc]
        while labels.distance[top] >= labels.distance[node] and work.mark[node] != on_tree:
            if labels.parent[top] == NO_ARC:
                break
            work.gaining[gained] = labels.parent[top]
            top = star.tail[labels.parent[top]]
            gained += 1
            work.mark[top], work.depth[top] = on_tree, gained
        if work.mark[node] == on_tree:
            return 0, lost, np.int64(work.depth[node])  # type: ignore[return-value]
        if work.mark[node] == on_walk:
            return np.int64(work.depth[node]), lost, 0  # type: ignore[return-value]
        work.mark[node], work.depth[node] = on_walk, lost
        if len(work.widest) and work.widest[node] != NO_ARC:
            arc = work.widest[node]
            if out.point.value[work.slot[arc]] > 0.0:
                continue
        most = 0.0
        for e in range(star.in_ptr[node], star.in_ptr[node + 1]):
            slot = work.slot[star.in_arc[e]]
            if slot >= first and out.point.value[slot] > most:
                arc, most = star.in_arc[e], out.point.value[slot]
        if most == 0.0:
            return lost - 1, lost, -1


@inline
def describe(
    net: Network, start: int, stop: int, gained: int, first: int, work: Scratch, out: Output
) -> None:
    """Write the cycle as the next move, giving a slot and a record to each arc that lacks one."""
    m = out.counts[MOVES]
    entry, effect = np.int64(out.direction.ptr[m]), np.int64(out.effect.ptr[m])
    linear = 0.0
    for i in range(start, stop + gained):
        a, sign = (work.losing[i], -1.0) if i < stop else (work.gaining[i - stop], 1.0)
        if work.slot[a] < first:
            work.slot[a] = out.counts[SLOTS]
            out.point.idx[work.slot[a]], out.point.value[work.slot[a]] = a, 0.0
            out.counts[SLOTS] += 1
        slot = work.slot[a]
        if work.record[a] < 0 or out.changed[work.record[a]] != slot:
            work.record[a] = out.counts[CHANGED]
            out.changed[work.record[a]], out.before[work.record[a]] = slot, out.point.value[slot]
            out.counts[CHANGED] += 1
        out.direction.idx[entry], out.direction.value[entry] = slot, sign
        entry += 1
        linear += sign * net.cost[a]
        for e in range(net.totals.ptr[a], net.totals.ptr[a + 1]):
            j = net.totals.idx[e]
            if work.place[j] < 0:
                work.place[j], out.effect.idx[effect], out.effect.value[effect] = effect, j, 0.0
                effect += 1
            out.effect.value[work.place[j]] += sign * net.totals.value[e]
    for e in range(out.effect.ptr[m], effect):
        work.place[out.effect.idx[e]] = -1
    out.direction.ptr[m + 1], out.effect.ptr[m + 1], out.linear[m] = entry, effect, linear


@inline
def shift(
    terms: Terms, at: Totals, settings: Settings, circuit: bool, work: Scratch, out: Output
) -> bool:
    """Shift flow along the move just described. Returns whether that emptied an arc."""
    m, flow = out.counts[MOVES], out.point.value
    direction, start, stop = out.direction, out.effect.ptr[m], out.effect.ptr[m + 1]
    room = limit = np.inf
    for e in range(direction.ptr[m], direction.ptr[m + 1]):
        slot, sign = direction.idx[e], direction.value[e]
        if slot < len(work.lower):
            room = min(room, sign * ((work.upper if sign > 0.0 else work.lower)[slot] - flow[slot]))
        elif sign < 0.0:
            room = min(room, flow[slot])
        if settings.radius < np.inf:
            taken = flow[slot] - out.before[work.record[out.point.idx[slot]]]
            limit = min(limit, settings.radius - sign * taken)
    limit = max(min(room, limit), 0.0)
    term, weight = out.effect.idx[start:stop], out.effect.value[start:stop]
    if settings.sigma > 0.0:
        linear = -1e200 if circuit else out.linear[m]
        step = descend(terms, at, term, weight, linear, settings.sigma, limit, 0.1)
    else:
        step = limit
    if step > 0.0:
        for e in range(direction.ptr[m], direction.ptr[m + 1]):
            slot, dust = direction.idx[e], _DUST * step
            value, low = flow[slot] + step * direction.value[e], 0.0
            if slot < len(work.lower):
                low, high = work.lower[slot], work.upper[slot]
                value = value if value < high - dust else high
            flow[slot] = value if value > low + dust else low
        for i in range(len(term)):
            work.own[term[i]] += step * weight[i]
            if not work.is_dirty[term[i]]:
                work.is_dirty[term[i]], work.dirty[out.counts[DIRTY]] = 1, term[i]
                out.counts[DIRTY] += 1
        out.sums[LINEAR] += step * out.linear[m]
    return step == room


@inline
def keep_move(settings: Settings, work: Scratch, out: Output) -> None:
    """Keep the move just described, if the buffers then have room to describe another."""
    m = out.counts[MOVES] + 1
    spare = m + 2 < len(out.linear)
    spare &= out.direction.ptr[m] + 2 * len(work.mark) + 2 < len(out.direction.idx)
    spare &= out.effect.ptr[m] + len(work.place) < len(out.effect.idx)
    if settings.moves and spare:
        out.counts[MOVES] = m


@leaf
def improve(
    net: Network,
    terms: Terms,
    at: Totals,
    settings: Settings,
    labels: Labels,
    arc: int,
    first: int,
    work: Scratch,
    out: Output,
) -> None:
    """Shift flow off one arc until it is empty, or the subproblem wants no more shifted."""
    flow = out.point.value
    for _ in range(len(net.cost)):
        if flow[work.slot[arc]] == 0.0:
            return
        start, stop, gained = _walk(net.star, labels, arc, first, work, out)
        if gained < 0:
            flow[work.slot[work.losing[start]]] = 0.0
            continue
        describe(net, start, stop, gained, first, work, out)
        # In a plain block no slope is negative, so cancelling a directed cycle never costs anything.
        emptied = shift(terms, at, settings, gained == 0 and len(work.widest) == 0, work, out)
        if settings.emptied or not emptied:
            keep_move(settings, work, out)
        if not emptied:
            return


@leaf
def _dearest_first(star: Star, cost: Floats, distance: Floats, arcs: Ints) -> None:
    """Sort by falling reduced cost, so that a linear step spends its radius where it gains most."""
    for i in range(1, len(arcs)):
        for k in range(i, 0, -1):
            a, b = arcs[k - 1], arcs[k]
            if (
                distance[star.tail[a]] + cost[a] - distance[star.head[a]]
                >= distance[star.tail[b]] + cost[b] - distance[star.head[b]]
            ):
                break
            arcs[k - 1], arcs[k] = b, a


@kernel
def solve_blocks(
    net: Network,
    forest: Forest,
    point: Sparse,
    terms: Terms,
    base: Totals,
    at: Totals,
    change: Floats,
    prices: Floats,
    settings: Settings,
    by_term: TermScratch,
    out: Output,
) -> None:
    """Solve each block's subproblem at `at`, and add its step's effect to `change`."""
    star, nodes, cost = net.star, forest.tree.shape[1], arc_costs(net, prices)
    labels = new_labels(nodes)
    work = new_scratch(nodes, len(cost), by_term, star.tail[:0], cost[:0], cost[:0])
    distance = labels.distance
    for q in range(len(forest.source)):
        forest.size[q] = grow(star, cost, forest.source[q], forest.tree[q], forest.size[q], labels)
        first = slot = out.counts[SLOTS]
        off_tree, gap = 0, 0.0
        for e in range(point.ptr[q], point.ptr[q + 1]):
            a, flow = point.idx[e], point.value[e]
            if flow > 0.0:
                work.slot[a], out.point.idx[slot], out.point.value[slot] = slot, a, flow
                slot += 1
                if labels.parent[star.head[a]] != a:
                    gap += flow * (distance[star.tail[a]] + cost[a] - distance[star.head[a]])
                    work.off_tree[off_tree] = a
                    off_tree += 1
        out.counts[SLOTS] = slot
        out.sums[GAP] += gap
        if settings.sigma == 0.0 and settings.radius < np.inf:
            _dearest_first(star, cost, distance, work.off_tree[:off_tree])
        if settings.radius > 0.0:
            for i in range(off_tree):
                improve(net, terms, at, settings, labels, work.off_tree[i], first, work, out)
        out.point.ptr[q + 1] = out.counts[SLOTS]
        for j in work.dirty[: out.counts[DIRTY] if settings.live and settings.chained else 0]:
            for a in net.arcs_of.idx[net.arcs_of.ptr[j] : net.arcs_of.ptr[j + 1]]:
                cost[a] = max(arc_slope(net, at.g, a), 0.0)
        close_block(terms, base, at, change, settings, work, out)


@leaf
def close_block(
    terms: Terms,
    base: Totals,
    at: Totals,
    change: Floats,
    settings: Settings,
    work: Scratch,
    out: Output,
) -> None:
    """Add the block's step to `change`. Unless chained, the next block starts from `base` again."""
    for j in work.dirty[: out.counts[DIRTY]]:
        own, work.own[j], work.is_dirty[j] = work.own[j], 0.0, 0
        change[j] += own
        if settings.sigma == 0.0:
            out.sums[PREDICTED] += base.g[j] * own
        elif not settings.chained:
            rise = increment(terms, np.int64(j), base.t[j], settings.sigma * own)
            out.sums[PREDICTED] += rise / settings.sigma
            at.t[j], at.g[j], at.h[j] = base.t[j], base.g[j], base.h[j]
    out.counts[DIRTY] = 0


@kernel
def copy_step(out: Output) -> tuple[Ints, Floats, Ints, Floats]:
    """The point's entries, `changed` and `before`, in arrays that outlast the buffers."""
    slots, changed = out.point.ptr[-1], out.counts[CHANGED]
    idx, value = out.point.idx[:slots].copy(), out.point.value[:slots].copy()
    step = idx, value, out.changed[:changed].copy(), out.before[:changed].copy()
    return step
