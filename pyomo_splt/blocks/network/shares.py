"""Routes by shares: a change of the trips to a node comes in by each arc in proportion to the
arc's flow.

A node with no inflow takes its tree arc. So any change of demand that leaves the demand ≥ 0
leaves the flows ≥ 0, and no move is stored for any pair. One backward pass over a bundle's arcs
spreads a change of trips over them. Its transpose, one forward pass, gives the mean cost of the
routes to each node.

In this module `uses` has, by arc, the set of lanes whose routes take the arc. `done` has, by
node, the set of lanes in which all of the node's inflows are listed.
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
    lanes: Ints  # The set of lanes that the entry is for.
    row: Ints  # Of `share`. Most arcs carry all of their head's inflow, and have row 0, which is ones.
    share: Floats


def shares_of(star: Star, labels: Labels, order: Ints, sources: Ints, flows: LaneFlows) -> Shares:
    """Return the shares of a bundle's flows, given its trees and the `order` of their scans.

    Circuits carry no trips, so they are taken out of a copy of the flows.
    """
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
            if acyclic is flows:
                acyclic = flows.saved().resumed()
            _cancel_circuits(star, acyclic, uses, done)
        else:
            share = out.share[:rows].copy()
            return Shares(arc[:count].copy(), lanes[:count].copy(), row[:count].copy(), share)


@inline
def _inflow(star: Star, flows: LaneFlows, uses: Ints, v: int) -> V.Lanes:
    """Return each lane's flow into node v, over the arcs that the lane uses."""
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
    """Write the arcs and their shares into `out`, in topological order for every lane.

    Return the number of entries, or -1 if they do not fit; the number of rows of shares; and
    the number of nodes that wait behind a circuit.
    """
    nodes = len(done)
    zero = V.splat(0.0)
    one = V.splat(1.0)
    # A lane uses the arcs that have its flow, if its tree reaches them.
    for v in range(nodes):
        done[v] = V.EVERY_LANE & ~V.equal(labels.parent, v, NO_ARC)
    for lane in range(len(sources)):
        done[sources[lane]] |= 1 << lane
    for a in range(len(uses)):  # For the moment, `done` has the lanes that reach a node.
        uses[a] = V.below(zero, V.load(flows.x, flows.row[a])) & done[star.tail[a]]
    # Visit the nodes in the order of the scans, and then all nodes. A lane with no flow into a
    # node uses its tree arc.
    waiting = np.empty(len(order) + nodes, INDEX)
    waiting_count = len(order)
    for i in range(waiting_count):
        waiting[i] = order[i]
    for v in range(nodes):
        with_inflow = 0
        done[v] = 0
        for e in range(star.in_ptr[v], star.in_ptr[v + 1]):
            with_inflow |= uses[star.in_arc[e]]
        if with_inflow != V.EVERY_LANE:
            for e in range(star.in_ptr[v], star.in_ptr[v + 1]):
                uses[star.in_arc[e]] |= V.equal(labels.parent, v, star.in_arc[e]) & ~with_inflow
        waiting[waiting_count] = v
        waiting_count += 1
    # List a node's inflows in those lanes in which all their tails are done, until nothing more
    # can be listed.
    V.store(out.share, 0, one)
    count = 0
    rows = 1
    moved = True
    while moved:
        still_waiting = 0
        moved = False
        for v in waiting[:waiting_count]:
            if done[v] == V.EVERY_LANE:
                continue
            ready = V.EVERY_LANE
            one_inflow = 0
            many_inflows = 0
            for e in range(star.in_ptr[v], star.in_ptr[v + 1]):
                a = star.in_arc[e]
                ready &= done[star.tail[a]] | ~np.int64(uses[a])
                many_inflows |= one_inflow & uses[a]
                one_inflow |= uses[a]
            fresh = ready & ~np.int64(done[v])
            done[v] = ready
            if ready != V.EVERY_LANE:
                waiting[still_waiting] = v
                still_waiting += 1
            moved |= fresh != 0
            if not fresh:
                continue
            for e in range(star.in_ptr[v], star.in_ptr[v + 1]):
                a = star.in_arc[e]
                if uses[a] & fresh:
                    if count + 1 == len(out.arc):
                        return -1, 0, 0
                    out.arc[count] = a
                    out.lanes[count] = uses[a] & fresh
                    out.row[count] = 0
                    if uses[a] & fresh & many_inflows:
                        part = V.div(V.load(flows.x, flows.row[a]), _inflow(star, flows, uses, v))
                        V.store(out.share, rows, V.where(many_inflows, part, one))
                        out.row[count] = rows
                        rows += 1
                    count += 1
        waiting_count = still_waiting
    return count, rows, waiting_count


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
            walk += 1
            while seen[v] <= earlier and not done[v] >> lane & 1:
                seen[v] = walk
                for e in range(star.in_ptr[v], star.in_ptr[v + 1]):
                    a = star.in_arc[e]
                    if (uses[a] & ~np.int64(done[star.tail[a]])) >> lane & 1:
                        entry[v] = a
                v = star.tail[entry[v]]
            if seen[v] == walk:
                _cancel_circuit(star, flows, entry, v, lane)


@inline
def _cancel_circuit(star: Star, flows: LaneFlows, entry: Ints, v: int, lane: int) -> None:
    """Take the least flow off the circuit through node v. `entry` has the arc into each node."""
    least = np.inf
    has_dry_arc = False
    u = v
    while True:
        flow = flows.x[flows.row[entry[u]], lane]
        if flow:
            least = min(least, flow)
        else:
            has_dry_arc = True
        u = star.tail[entry[u]]
        if u == v:
            break
    while True:
        row = flows.row[entry[u]]
        flow = flows.x[row, lane]
        # A dry arc is a tree arc, and only dust circles through one. So only the least flow goes.
        if flow == least or not has_dry_arc:
            flows.x[row, lane] = flow - least
        u = star.tail[entry[u]]
        if u == v:
            break


@kernel
def mean_costs(star: Star, shares: Shares, cost: Floats, nodes: Sparse, labels: Labels) -> Floats:
    """Return the mean cost of the routes to each lane's `nodes`."""
    zero = V.splat(0.0)
    mean = labels.due
    for i in range(len(shares.arc)):
        a = shares.arc[i]
        arriving = V.add(V.load(mean, star.tail[a]), V.splat(cost[a]))
        part = V.mul(V.load(shares.share, shares.row[i]), arriving)
        V.add_to(mean, star.head[a], V.where(shares.lanes[i], part, zero))
    found = F.picked(mean, nodes)
    V.fill(mean, len(star.out_ptr) - 1, 0.0)
    return found


@kernel
def spread(
    star: Star, shares: Shares, change: Sparse, labels: Labels, on_arcs: Floats, flows: LaneFlows
) -> None:
    """Add to `on_arcs` what this change of each lane's demand puts on each arc.

    The `flows` change too, unless they are `NO_FLOWS`.
    """
    zero = V.splat(0.0)
    due = labels.due
    F.add_at(due, change)
    for i in range(len(shares.arc) - 1, -1, -1):
        a = shares.arc[i]
        part = V.mul(V.load(shares.share, shares.row[i]), V.load(due, star.head[a]))
        part = V.where(shares.lanes[i], part, zero)
        V.add_to(due, star.tail[a], part)
        on_arcs[a] += V.total(part)
        if len(flows.row) and (flows.row[a] or V.below(zero, part)):
            r = F.row_for(flows, a)
            old = V.load(flows.x, r)
            new = V.add(old, part)
            dust = V.mul(old, V.splat(F.DUST))
            V.store(flows.x, r, V.where(V.below(dust, new), new, zero))
    V.fill(due, len(star.out_ptr) - 1, 0.0)


@kernel
def carries(star: Star, sources: Ints, demand: Sparse, point: Sparse) -> bool:
    """Return whether each lane's flows deliver its demand, to within rounding."""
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
