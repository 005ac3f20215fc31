"""A bundle's flows: a vector of lanes for each arc that any of its origins uses.

The flows on arc a are `x[row[a]]`, with a lane for each origin (see `trees.py`). Most arcs
carry nothing from a given bundle, so an arc gets a row only when it gains flow.
"""

import mmap
from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.network.trees import Labels, Star
from pyomo_splt.core import lanes as V
from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse
from pyomo_splt.core.jit import inline, kernel

USED, FREE = range(2)  # The counters in `LaneFlows.counts`.
_MAPPED = 1 << 20  # Flows of more bytes than this are mapped, so that unused rows take no memory.
DUST = 1e-13  # A shift that leaves this share of itself on an arc empties the arc.


class LaneFlows(NamedTuple):
    """The flows of one bundle. Row 0 stays zero, and serves every arc with no row of its own."""

    x: Floats  # Pages past the rows in use are never touched, and so take no memory.
    row: Ints  # By arc.
    free: Ints  # Rows that were given up, which are zero.
    counts: Ints  # Of the rows ever USED, and of the FREE.

    @staticmethod
    def empty(arcs: int) -> "LaneFlows":
        """Allocate zero flows for a graph with so many arcs."""
        row = np.zeros(arcs, INDEX)
        free = np.empty(arcs + 1, INDEX)
        size = (arcs + 1) * V.LANES * 8  # NumPy would clear a large array, or give it huge pages.
        if size <= _MAPPED:
            return LaneFlows(V.rows(arcs + 1), row, free, np.array([1, 0]))
        x = np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY))
        return LaneFlows(x.reshape(-1, V.LANES), row, free, np.array([1, 0]))

    @property
    def in_use(self) -> Floats:
        """A view of the rows that have ever been used."""
        return self.x[: self.counts[USED]]

    def saved(self) -> "LaneFlows":
        """Return a compact copy. It has no spare rows, so it must be `resumed` before use."""
        free = self.free[: self.counts[FREE]]
        return LaneFlows(self.in_use.copy(), self.row.copy(), free.copy(), self.counts.copy())

    def resumed(self) -> "LaneFlows":
        """Return a working copy of saved flows."""
        flows = LaneFlows.empty(len(self.row))
        for new, old in zip(flows, self, strict=True):
            new[: len(old)] = old
        return flows


NO_FLOWS = LaneFlows.empty(0)


@inline
def row_for(flows: LaneFlows, a: int) -> int:
    """Return arc a's row, after giving the arc one if it has none."""
    if flows.row[a] == 0:
        if flows.counts[FREE]:
            flows.counts[FREE] -= 1
            flows.row[a] = flows.free[flows.counts[FREE]]
        else:
            flows.row[a] = flows.counts[USED]
            flows.counts[USED] += 1
    return flows.row[a]


@inline
def give_up_row(flows: LaneFlows, a: int) -> None:
    """Free the row of arc a, which must have no flow."""
    flows.free[flows.counts[FREE]] = flows.row[a]
    flows.row[a] = 0
    flows.counts[FREE] += 1


@inline
def room_on(flows: LaneFlows, arcs: Ints, start: int, stop: int) -> V.Lanes:
    """Return each lane's least flow on arcs[start:stop]."""
    room = V.splat(np.inf)
    for i in range(start, stop):
        room = V.least(room, V.load(flows.x, flows.row[arcs[i]]))
    return room


@inline
def take_off(flows: LaneFlows, arcs: Ints, start: int, stop: int, amount: V.Lanes) -> None:
    """Subtract each lane's amount from arcs[start:stop], and clear any dust that is left."""
    dust = V.mul(amount, V.splat(DUST))
    for i in range(start, stop):
        r = flows.row[arcs[i]]
        left = V.sub(V.load(flows.x, r), amount)
        V.store(flows.x, r, V.where(V.below(dust, left), left, V.splat(0.0)))


@inline
def put_on(flows: LaneFlows, arcs: Ints, start: int, stop: int, amount: V.Lanes) -> None:
    """Add each lane's amount to arcs[start:stop]."""
    for i in range(start, stop):
        V.add_to(flows.x, row_for(flows, arcs[i]), amount)


@kernel
def add_totals(flows: LaneFlows, on_arcs: Floats) -> float:
    """Add the sum of all lanes' flows to `on_arcs`. Return the largest flow of any one lane."""
    top = V.splat(0.0)
    for a in range(len(on_arcs)):
        x = V.load(flows.x, flows.row[a])
        on_arcs[a] += V.total(x)
        top = V.most(top, x)
    return V.greatest(top)


@kernel
def move_in_order(flows: LaneFlows, out: LaneFlows) -> None:
    """Empty `flows` into `out`, with the rows in the arcs' order, in which each pass reads them."""
    zero = V.splat(0.0)
    for a in range(len(flows.row)):
        x = V.load(flows.x, flows.row[a])
        if V.below(zero, x):
            V.store(out.x, row_for(out, a), x)
            V.store(flows.x, flows.row[a], zero)
        flows.row[a] = 0
    flows.counts[USED] = 1
    flows.counts[FREE] = 0


@kernel
def by_lane(flows: LaneFlows, lanes: int) -> tuple[Ints, Ints, Floats]:
    """Return each lane's flows by arc, as the parts of a `Sparse`."""
    zero = V.splat(0.0)
    ptr = np.zeros(lanes + 1, INDEX)
    place = np.zeros(lanes + 1, np.int64)
    # Count each lane's entries. `place` then becomes the position of each lane's next entry.
    for r in range(flows.counts[USED]):
        for lane in range(lanes):
            place[lane + 1] += flows.x[r, lane] > 0.0
    for lane in range(lanes):
        place[lane + 1] += place[lane]
        ptr[lane + 1] = place[lane + 1]
    idx = np.empty(ptr[lanes], INDEX)
    value = np.empty(ptr[lanes])
    for a in range(len(flows.row)):
        r = flows.row[a]
        with_flow = V.below(zero, V.load(flows.x, r))
        while with_flow:
            lowest = np.uint64(V.lowest(with_flow))
            with_flow &= with_flow - 1  # Drop the lowest lane.
            e = np.uint64(place[lowest])
            idx[e] = a
            value[e] = flows.x[r, lowest]
            place[lowest] += 1
    return ptr, idx, value


@kernel
def add_lanes(flows: LaneFlows, point: Sparse) -> None:
    """Add the positive flows of `point`, which has a vector for each lane."""
    for lane in range(len(point.ptr) - 1):
        for e in range(point.ptr[lane], point.ptr[lane + 1]):
            if point.value[e] > 0.0:
                flows.x[row_for(flows, point.idx[e]), lane] += point.value[e]


@kernel
def first_stranded(labels: Labels, demand: Sparse) -> int:
    """Return the first lane whose tree does not reach all of its demand, or -1."""
    for lane in range(len(demand.ptr) - 1):
        for e in range(demand.ptr[lane], demand.ptr[lane + 1]):
            if demand.value[e] > 0.0 and labels.distance[demand.idx[e], lane] == np.inf:
                return lane
    return -1


@kernel
def picked(by_node: Floats, nodes: Sparse) -> Floats:
    """Return each lane's values at its own nodes, in the order of `nodes.idx`."""
    out = np.empty(len(nodes.idx))
    for lane in range(len(nodes.ptr) - 1):
        for e in range(nodes.ptr[lane], nodes.ptr[lane + 1]):
            out[e] = by_node[nodes.idx[e], lane]
    return out


@kernel
def load_trees(star: Star, labels: Labels, order: Ints, demand: Sparse, flows: LaneFlows) -> None:
    """Add the flows that carry each lane's demand along its tree.

    Going backwards through the `order` of the scans, each node passes what is due there to its
    parent.
    """
    due = labels.due
    zero = V.splat(0.0)
    add_at(due, demand)
    nodes = len(star.out_ptr) - 1
    unfinished = True
    while unfinished:  # A gain that rounding swallows can put a child before its parent.
        for i in range(-nodes, len(order)):  # First the dead ends, which are never scanned.
            v = INDEX(i + nodes) if i < 0 else order[len(order) - 1 - i]
            amount = V.load(due, v)
            owing = V.below(zero, amount)
            if owing and (i >= 0 or star.out_ptr[v] == star.out_ptr[v + 1]):
                V.store(due, v, zero)
                for e in range(star.in_ptr[v], star.in_ptr[v + 1]):
                    a = star.in_arc[e]
                    on_tree = V.equal(labels.parent, v, a) & owing
                    if on_tree:
                        part = V.where(on_tree, amount, zero)
                        r = row_for(flows, a)
                        u = star.tail[a]
                        V.add_to(flows.x, r, part)
                        V.add_to(due, u, part)
        unfinished = False
        for v in range(nodes):
            unfinished |= V.below(zero, V.load(due, v)) != 0


@inline
def add_at(rows: Floats, nodes: Sparse) -> None:
    """Add each lane's values at its nodes."""
    for lane in range(len(nodes.ptr) - 1):
        for e in range(nodes.ptr[lane], nodes.ptr[lane + 1]):
            rows[nodes.idx[e], lane] += nodes.value[e]
