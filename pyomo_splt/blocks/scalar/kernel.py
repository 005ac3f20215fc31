"""The scaled separable subproblem of network blocks (§3.3), compiled.

For each block: repair its shortest-path tree; then, for each arc that has flow and is off the
tree, walk back along the largest inflows until the walk meets the tree path to the arc's head.
The two segments form a cycle. Shift flow round it by Newton's method, within the radius, and
keep the cycle as a move.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.scalar.trees import NO_ARC, Labels, Star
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
            np.full(terms, -1, np.int32), np.empty(terms + 1, INDEX), flags, np.zeros(terms)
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
        cost[a] = max(arc_slope(net, prices, INDEX(a)), 0.0)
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
            if slot >= first and out.point.value[INDEX(slot)] > most:
                arc, most = star.in_arc[e], out.point.value[INDEX(slot)]
        if most == 0.0:
            return lost - 1, lost, -1


@inline
def begin_move(out: Output) -> None:
    m = out.counts[MOVES]
    out.direction.ptr[m + 1], out.effect.ptr[m + 1] = out.direction.ptr[m], out.effect.ptr[m]
    out.linear[m] = 0.0


@inline
def enter(net: Network, a: int, rate: float, first: int, work: Scratch, out: Output) -> None:
    """Add an arc to the move being written, and give it a slot and a record if it lacks one."""
    m, slot, record = np.uint64(out.counts[MOVES]), work.slot[a], work.record[a]
    if slot < first:
        slot = work.slot[a] = out.counts[SLOTS]
        out.point.idx[INDEX(slot)], out.point.value[INDEX(slot)] = a, 0.0
        out.counts[SLOTS] += 1
    if record < 0 or out.changed[INDEX(record)] != slot:
        record = work.record[a] = out.counts[CHANGED]
        out.changed[INDEX(record)], out.before[INDEX(record)] = slot, out.point.value[INDEX(slot)]
        out.counts[CHANGED] += 1
    entry, effect = out.direction.ptr[m + 1], out.effect.ptr[m + 1]
    out.direction.idx[entry], out.direction.value[entry] = slot, rate
    out.linear[m] += rate * net.cost[a]
    for e in range(net.totals.ptr[a], net.totals.ptr[a + 1]):
        j, weight = net.totals.idx[e], rate * net.totals.value[e]
        if work.place[j] < 0:
            work.place[j], out.effect.idx[effect], out.effect.value[effect] = effect, j, weight
            effect = INDEX(effect + 1)
        else:
            out.effect.value[work.place[j]] += weight
    out.direction.ptr[m + 1], out.effect.ptr[m + 1] = entry + 1, effect


@inline
def end_move(work: Scratch, out: Output) -> None:
    m = out.counts[MOVES]
    for e in range(out.effect.ptr[m], out.effect.ptr[m + 1]):
        work.place[out.effect.idx[e]] = -1


@inline
def describe(
    net: Network, start: int, stop: int, gained: int, first: int, work: Scratch, out: Output
) -> None:
    """Write the cycle as the next move."""
    begin_move(out)
    for i in range(start, stop + gained):
        a, sign = (work.losing[i], -1.0) if i < stop else (work.gaining[i - stop], 1.0)
        enter(net, a, sign, first, work, out)
    end_move(work, out)


@inline
def advance(step: float, dust: float, work: Scratch, out: Output) -> None:
    """Follow `at` along the move just described. A flow within `dust` of a bound goes to it."""
    m, flow, direction = out.counts[MOVES], out.point.value, out.direction
    if step <= 0.0:
        return
    for e in range(direction.ptr[m], direction.ptr[m + 1]):
        slot = direction.idx[e]
        value, low = flow[slot] + step * direction.value[e], 0.0
        if slot < len(work.lower):
            low, high = work.lower[slot], work.upper[slot]
            value = value if value < high - dust else high
        flow[slot] = value if value > low + dust else low
    dirty = np.uint64(out.counts[DIRTY])
    for e in range(out.effect.ptr[m], out.effect.ptr[m + 1]):
        j = out.effect.idx[e]
        work.own[j] += step * out.effect.value[e]
        work.dirty[dirty], dirty = j, dirty + np.uint64(1 - work.is_dirty[j])
        work.is_dirty[j] = 1
    out.counts[DIRTY] = dirty
    out.sums[LINEAR] += step * out.linear[m]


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
            taken = flow[slot] - out.before[INDEX(work.record[out.point.idx[slot]])]
            limit = min(limit, settings.radius - sign * taken)
    limit = max(min(room, limit), 0.0)
    term, weight = out.effect.idx[start:stop], out.effect.value[start:stop]
    if settings.sigma > 0.0:
        linear = -1e200 if circuit else out.linear[m]
        step = descend(terms, at, term, weight, linear, settings.sigma, limit, 0.1)
    else:
        step = limit
    advance(step, _DUST * step, work, out)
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
