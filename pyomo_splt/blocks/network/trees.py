"""The shortest-path trees of a bundle of origins, grown together from nothing.

A *bundle* is up to `LANES` origins. Each has a *lane* in the processor's vectors, so a node's
*labels*, its distances from the origins, are one vector. A set of lanes is an integer with a
bit for each. `V` has the operations on vectors: `V.below(a, b)`, for one, is the set of lanes
in which a < b.

A *scan* of node u offers all lanes' labels along each arc a from u to v. A node is *owed*
another scan whenever any lane improves. Such nodes wait in buckets by their least label.
Neighbouring origins reach most nodes in much the same order, so few nodes are scanned twice.

Most of a scan's cost is the waiting. So a bundle that has grown trees before first repeats that
order of scans, with no buckets. Only the nodes that are then still owed a scan have to wait.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from pyomo_splt.core import lanes as V
from pyomo_splt.core.arrays import INDEX, Floats, Ints, indices, offsets
from pyomo_splt.core.jit import inline, kernel

NO_ARC = np.iinfo(INDEX).max
_BUCKETS = 192
_LOGGED = 12  # `Labels.scanned` has space for so many scans of each node.
_STALE = 1.4  # An order that has grown by this factor through corrections is given up.
_SPAN = 3.0  # The buckets cover this multiple of the mean label. Larger ones share the last bucket.


class Star(NamedTuple):
    """A graph's arcs by tail and by head."""

    tail: Ints
    head: Ints
    out_ptr: Ints  # The arcs out of node v are those from out_ptr[v] up to out_ptr[v + 1].
    in_ptr: Ints  # The arcs into node v are in_arc[in_ptr[v] : in_ptr[v + 1]].
    in_arc: Ints

    @staticmethod
    def of(nodes: int, tail: Ints, head: Ints) -> "Star":
        """Index these arcs, which must be in order of their tails."""
        out_ptr = offsets(np.bincount(tail, minlength=nodes))
        in_ptr = offsets(np.bincount(head, minlength=nodes))
        in_arc = indices(np.argsort(head, kind="stable"))
        return Star(indices(tail), indices(head), out_ptr, in_ptr, in_arc)

    @property
    def nodes(self) -> int:
        return len(self.out_ptr) - 1


class Labels(NamedTuple):
    """The trees last grown, with a row for each node, and the scratch that they need."""

    distance: Floats
    parent: Ints  # The arc into the node, or NO_ARC.
    due: Floats  # What must still arrive at the node; zero between calls.
    rings: Ints  # Rings of waiting nodes: (previous, next) for each node, then for each bucket.
    owed: Ints  # By node: the lanes that have improved since its scan; zero between calls.
    scanned: Ints  # The nodes in the order of their scans, with repeats.

    @staticmethod
    def of(nodes: int) -> "Labels":
        """Allocate labels for so many nodes, with every ring empty."""
        rings = np.repeat(np.arange(nodes + _BUCKETS, dtype=INDEX)[:, None], 2, axis=1)
        owed = np.zeros(nodes, INDEX)
        scanned = np.empty(_LOGGED * nodes + 1, INDEX)
        return Labels(V.rows(nodes), V.rows(nodes, INDEX), V.rows(nodes), rings, owed, scanned)


_spare: list[Labels] = []


@contextmanager
def borrowed_labels(nodes: int) -> Iterator[Labels]:
    """Lend labels for at least so many nodes. A thread then needs one set for all its graphs."""
    try:
        labels = _spare.pop()
    except IndexError:
        labels = Labels.of(nodes)
    if len(labels.distance) < nodes:
        labels = Labels.of(nodes)
    yield labels
    _spare.append(labels)


@inline
def _leave_ring(rings: Ints, v: int) -> None:
    """Take node v out of its ring. A node in no ring points to itself, and is left so."""
    before = rings[v, 0]
    after = rings[v, 1]
    rings[before, 1] = after
    rings[after, 0] = before
    rings[v, 0] = v
    rings[v, 1] = v


@inline
def _join_ring(rings: Ints, v: int, ring: int) -> None:
    """Put node v at the end of a bucket's ring."""
    last = rings[ring, 0]
    rings[v, 0] = last
    rings[v, 1] = ring
    rings[last, 1] = v
    rings[ring, 0] = v


@kernel
def _grow(
    star: Star, cost: Floats, sources: Ints, scan_order: Ints, labels: Labels, span: float
) -> tuple[int, float]:
    """Grow the trees into `labels`. The buckets divide the labels from zero to `span`.

    Return the number of scans, and the mean of a sample of the finite labels.
    """
    distance = labels.distance
    parent = labels.parent
    rings = labels.rings
    owed = labels.owed
    nodes = len(star.out_ptr) - 1
    first_bucket = np.uint64(len(distance))
    last_entry = np.uint64(len(labels.scanned) - 1)
    last_bucket = _BUCKETS - 1.0
    endless = V.splat(np.inf)
    scans = np.uint64(0)
    buckets_per_cost = last_bucket / span
    # Clear the labels. With no sources they stand, and every node with a label is owed a scan.
    for v in range(nodes):
        if len(sources):
            V.store(distance, v, endless)
            V.put(parent, v, V.EVERY_LANE, NO_ARC)
        else:
            owed[v] = V.below(V.load(distance, v), endless)
    for lane in range(len(sources)):
        distance[sources[lane], lane] = 0.0
        owed[sources[lane]] = 1
    # Repeat the last order of scans.
    for u in scan_order:
        if owed[u]:
            labels.scanned[scans] = u
            scans += np.uint64(1)
            owed[u] = 0
            here = V.load(distance, u)
            for a in range(star.out_ptr[u], star.out_ptr[u + 1]):
                v = star.head[a]
                offer = V.add(here, V.splat(cost[a]))
                held = V.load(distance, v)
                better = V.below(offer, held)
                V.store(distance, v, V.least(offer, held))
                V.put(parent, v, better, a)
                owed[v] |= better
    # Put the nodes that are still owed a scan into buckets. A dead end needs no scan.
    for v in range(INDEX(nodes)):
        if owed[v] and star.out_ptr[v] != star.out_ptr[v + 1]:
            nearest = min(V.smallest(V.load(distance, v)) * buckets_per_cost, last_bucket)
            _join_ring(rings, v, first_bucket + np.uint64(nearest))
        owed[v] = 0
    # Empty the buckets, nearest first. An improved node never joins a bucket that is already done.
    for bucket in range(first_bucket, first_bucket + np.uint64(_BUCKETS)):
        while rings[bucket, 1] != bucket:
            u = rings[bucket, 1]
            _leave_ring(rings, u)
            labels.scanned[min(scans, last_entry)] = u
            scans += np.uint64(1)
            here = V.load(distance, u)
            for a in range(star.out_ptr[u], star.out_ptr[u + 1]):
                v = star.head[a]
                offer = V.add(here, V.splat(cost[a]))
                held = V.load(distance, v)
                better = V.below(offer, held)
                if better:
                    V.store(distance, v, V.least(offer, held))
                    V.put(parent, v, better, a)
                    if star.out_ptr[v] != star.out_ptr[v + 1]:
                        _leave_ring(rings, v)
                        nearest = min(
                            V.smallest(V.least(offer, held)) * buckets_per_cost, last_bucket
                        )
                        _join_ring(rings, v, max(bucket, first_bucket + np.uint64(nearest)))
    # Sample the first lane's labels, to size the next trees' buckets.
    finite = 0
    summed = 0.0
    for v in range(0, nodes, nodes // 256 + 1):
        if distance[v, 0] < np.inf:
            finite += 1
            summed += distance[v, 0]
    return scans, summed / max(finite, 1)  # type: ignore[return-value]


class ScanOrder:
    """The order in which one bundle's nodes were last scanned."""

    def __init__(self) -> None:
        self.order = indices([])
        self._fresh = 0  # The number of scans when the trees were last grown with no order.

    def note(self, scanned: Ints) -> None:
        """Keep this order for the next trees, unless corrections have made the order too long."""
        if not len(self.order):
            self._fresh = len(scanned)
        if len(scanned) > _STALE * self._fresh:
            self.order = indices([])
        else:
            self.order = scanned.copy()


class Grower:
    """Grows trees on one graph. The last trees tell how wide the next ones' buckets should be."""

    def __init__(self, star: Star) -> None:
        self.star = star
        self._mean = 0.0

    def grow(
        self, cost: Floats, sources: Ints, labels: Labels, scan_order: ScanOrder | None = None
    ) -> int:
        """Trees from up to `LANES` sources, at costs ≥ 0. Returns the number of scans.

        With no sources, the labels as they stand are lowered until no arc shortens a path.
        """
        if not self._mean:  # Guess the mean label, as if the graph were a square grid.
            sample = np.sort(cost[:: len(cost) // 64 + 1])
            median = float(sample[len(sample) // 2]) if len(sample) else 0.0
            self._mean = 0.5 * median * self.star.nodes**0.5
        span = _SPAN * self._mean if 1e-280 < self._mean < 1e280 else 1.0
        order = scan_order.order if scan_order else sources[:0]
        scans, self._mean = _grow(self.star, cost, sources, order, labels, span)
        if scan_order:
            scan_order.note(labels.scanned[: min(scans, _LOGGED * self.star.nodes)])
        return int(scans)

    def grow_in_order(
        self, cost: Floats, sources: Ints, labels: Labels, scan_order: ScanOrder | None = None
    ) -> Ints:
        """Grow the trees, and return the nodes in the order of their scans.

        In that order, rounding aside, every lane has parents before their children.
        """
        scans = self.grow(cost, sources, labels, scan_order)
        while scans >= len(labels.scanned):  # The list of scans overflowed.
            labels = labels._replace(scanned=np.empty(2 * scans, INDEX))
            scans = self.grow(cost, sources, labels)
        return labels.scanned[:scans]
