"""Routes by shares: a change of the trips to a node comes in by each arc in proportion to the arc's flow.

A node with no inflow takes its tree arc. So any change of demand that leaves it ≥ 0 leaves the flows ≥ 0, and
no move is stored for any pair. One backward pass over a bundle's arcs spreads a change of trips over them.
Its transpose, one forward pass, gives the mean cost of the routes to each node.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.network import flows as F
from pyomo_splt.blocks.network.flows import LaneFlows
from pyomo_splt.blocks.network.trees import NO_ARC, Labels, Star
from pyomo_splt.core import lanes as V
from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse
from pyomo_splt.core.jit import inline, kernel


class Shares(NamedTuple):
    """A bundle's arcs, with repeats, in an order in which each lane has a node's inflows before its outflows."""

    arc: Ints
    lanes: Ints  # Those that the entry is for.
    row: Ints  # Of `share`. Most arcs carry all of their head's inflow, and have row 0, which is ones.
    share: Floats


def shares_of(star: Star, labels: Labels, order: Ints, sources: Ints, flows: LaneFlows) -> Shares:
    """`order` is that of the trees' scans. Circuits carry no trips, so they are taken out of a copy."""
    acyclic = flows
    size = 2 * len(star.tail) + 16
    uses = np.empty(len(star.tail), INDEX)
    done = np.empty(star.nodes, INDEX)
    while True:
        arc, lanes, row = np.empty((3, size), INDEX)
        out = Shares(arc, lanes, row, np.empty((size, V.LANES)))
        count, rows, waiting = _schedule(star, labels, order, sources, acyclic, uses, done, out)
        if count < 0:
            size *= 2
        elif waiting:
            acyclic = flows.saved().resumed() if acyclic is flows else acyclic
            _cancel_circuits(star, acyclic, uses, done)
        else:
            entries = (column[:count].copy() for column in (arc, lanes, row))
            return Shares._make([*entries, out.share[:rows].copy()])


@inline
def _inflow(star: Star, flows: LaneFlows, uses: Ints, v: int) -> V.Lanes:
    total = zero = V.splat(0.0)
    for e in range(star.in_ptr[v], star.in_ptr[v + 1]):
        a = star.in_arc[e]
        total = V.add(total, V.where(uses[a], V.load(flows.x, flows.row[a]), zero))
    return total


@kernel
def _schedule(
    star: Star,
    labels: Labels,
    order: Ints,
    sources: Ints,
    flows: LaneFlows,
    uses: Ints,
    done: Ints,
    out: Shares,
) -> tuple[int, int, int]:
    """Returns the entries, or -1 if they do not fit; the rows; and the nodes that wait behind a circuit."""
    nodes = len(done)
    zero = V.splat(0.0)
    one = V.splat(1.0)
    for v in range(nodes):
        done[v] = V.EVERY_LANE & ~V.equal(labels.parent, v, NO_ARC)
    for lane in range(len(sources)):
        done[sources[lane]] |= 1 << lane
    for a in range(len(uses)):  # For the moment, `done` has the lanes that reach a node.
        uses[a] = V.below(zero, V.load(flows.x, flows.row[a])) & done[star.tail[a]]
    waiting = np.empty(len(order) + nodes, INDEX)
    left = len(order)
    for i in range(left):
        waiting[i] = order[i]
    for v in range(nodes):
        wet = 0
        done[v] = 0
        for e in range(star.in_ptr[v], star.in_ptr[v + 1]):
            wet |= uses[star.in_arc[e]]
        for e in range(star.in_ptr[v], star.in_ptr[v + 1] if wet != V.EVERY_LANE else INDEX(0)):
            uses[star.in_arc[e]] |= V.equal(labels.parent, v, star.in_arc[e]) & ~wet
        waiting[left], left = v, left + 1
    V.store(out.share, 0, one)
    count = 0
    rows = 1
    moved = True
    while moved:
        kept = 0
        moved = False
        for v in waiting[:left]:
            if done[v] == V.EVERY_LANE:
                continue
            ready = V.EVERY_LANE
            once = 0
            twice = 0
            for e in range(star.in_ptr[v], star.in_ptr[v + 1]):
                a = star.in_arc[e]
                ready &= done[star.tail[a]] | ~np.int64(uses[a])
                once, twice = once | uses[a], twice | (once & uses[a])
            fresh = ready & ~np.int64(done[v])
            done[v] = ready
            if ready != V.EVERY_LANE:
                waiting[kept], kept = v, kept + 1
            moved |= fresh != 0
            for e in range(star.in_ptr[v], star.in_ptr[v + 1] if fresh else INDEX(0)):
                a = star.in_arc[e]
                if uses[a] & fresh:
                    if count + 1 == len(out.arc):
                        return -1, 0, 0
                    out.arc[count], out.lanes[count], out.row[count] = a, uses[a] & fresh, 0
                    if uses[a] & fresh & twice:
                        part = V.div(V.load(flows.x, flows.row[a]), _inflow(star, flows, uses, v))
                        V.store(out.share, rows, V.where(twice, part, one))
                        out.row[count], rows = rows, rows + 1
                    count += 1
        left = kept
    return count, rows, left


@kernel
def _cancel_circuits(star: Star, flows: LaneFlows, uses: Ints, done: Ints) -> None:
    """Walk back from each waiting node. Where the walk meets itself, take the circuit's least flow off it."""
    seen = np.zeros(len(done), np.int64)
    entry = np.empty(len(done), INDEX)
    walk = 0
    for lane in range(V.LANES):
        earlier = walk
        for start in range(len(done)):
            v = INDEX(start)
            walk = walk + 1
            while seen[v] <= earlier and not done[v] >> lane & 1:
                seen[v] = walk
                for e in range(star.in_ptr[v], star.in_ptr[v + 1]):
                    a = star.in_arc[e]
                    if (uses[a] & ~np.int64(done[star.tail[a]])) >> lane & 1:
                        entry[v] = a
                v = star.tail[entry[v]]
            least = np.inf
            dry = False
            u = v
            for turn in range(2 if seen[v] == walk else 0):
                while True:
                    r = flows.row[entry[u]]
                    u = star.tail[entry[u]]
                    flow = flows.x[r, lane]
                    if not turn:
                        least = min(least, flow) if flow else least
                        dry = dry or not flow
                    # Through a tree arc it is only dust that circles.
                    elif flow == least or not dry:
                        flows.x[r, lane] = flow - least
                    if u == v:
                        break


@kernel
def mean_costs(star: Star, shares: Shares, cost: Floats, nodes: Sparse, labels: Labels) -> Floats:
    """To each lane's nodes."""
    zero = V.splat(0.0)
    u = labels.due
    for i in range(len(shares.arc)):
        a = shares.arc[i]
        arriving = V.add(V.load(u, star.tail[a]), V.splat(cost[a]))
        part = V.mul(V.load(shares.share, shares.row[i]), arriving)
        V.add_to(u, star.head[a], V.where(shares.lanes[i], part, zero))
    found = F.picked(u, nodes)
    V.fill(u, len(star.out_ptr) - 1, 0.0)
    return found


@kernel
def spread(
    star: Star, shares: Shares, change: Sparse, labels: Labels, on_arcs: Floats, flows: LaneFlows
) -> None:
    """Add what this change of each lane's demand puts on each arc; and to the `flows`, if they have arcs."""
    zero = V.splat(0.0)
    u = labels.due
    F.add_at(u, change)
    for i in range(len(shares.arc) - 1, -1, -1):
        a = shares.arc[i]
        part = V.mul(V.load(shares.share, shares.row[i]), V.load(u, star.head[a]))
        part = V.where(shares.lanes[i], part, zero)
        V.add_to(u, star.tail[a], part)
        on_arcs[a] += V.total(part)
        if len(flows.row) and (flows.row[a] or V.below(zero, part)):
            r = F.row_for(flows, a)
            old = V.load(flows.x, r)
            new = V.add(old, part)
            V.store(flows.x, r, V.where(V.below(V.mul(old, V.splat(F.DUST)), new), new, zero))
    V.fill(u, len(star.out_ptr) - 1, 0.0)


@kernel
def carries(star: Star, sources: Ints, demand: Sparse, point: Sparse) -> bool:
    """Whether each lane's flows deliver its demand, to within rounding."""
    for lane in range(len(sources)):
        balance = np.zeros(len(star.out_ptr) - 1)
        size = 0.0
        for e in range(point.ptr[lane], point.ptr[lane + 1]):
            balance[star.head[point.idx[e]]] += point.value[e]
            balance[star.tail[point.idx[e]]] -= point.value[e]
            if point.value[e] < 0.0:
                return False
            size = max(size, point.value[e])
        for e in range(demand.ptr[lane], demand.ptr[lane + 1]):
            balance[demand.idx[e]] -= demand.value[e]
        balance[sources[lane]] = 0.0
        for v in range(len(balance)):
            if abs(balance[v]) > F.DUST * size:
                return False
    return True
