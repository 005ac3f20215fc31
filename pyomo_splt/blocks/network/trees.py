"""The shortest-path trees of a bundle of origins, grown together from nothing.

Each origin has a lane, and a node's labels are one vector. A scan offers all lanes' labels along a node's
arcs, and a node waits for another scan whenever any lane improves. Waiting nodes lie in buckets by their
least label. Neighbours reach most nodes in much the same order, so few are
scanned twice.

Most of a scan's cost is the waiting. So where a bundle has grown trees before, it first repeats that order of
scans, with no buckets. Only the nodes that are then still owed a scan have to wait for it.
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
_LOGGED = 12  # Scans for each node.
_STALE = 1.4  # An order that has grown by this factor through corrections is given up.
_SPAN = 3.0  # The buckets cover this multiple of the mean label. Larger ones share the last bucket.


class Star(NamedTuple):
    """A graph's arcs by tail and by head."""

    tail: Ints
    head: Ints
    out_ptr: Ints
    in_ptr: Ints
    in_arc: Ints

    @staticmethod
    def of(nodes: int, tail: Ints, head: Ints) -> "Star":
        """The arcs must be in order of their tails."""
        out_ptr, in_ptr = (offsets(np.bincount(end, minlength=nodes)) for end in (tail, head))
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
    links: Ints  # Rings of waiting nodes: (previous, next) for each node, then for each bucket.
    owed: Ints  # By node: the lanes that have improved since its scan; zero between calls.
    scanned: Ints  # The nodes in the order of their scans, with repeats.

    @staticmethod
    def of(nodes: int) -> "Labels":
        links = np.repeat(np.arange(nodes + _BUCKETS, dtype=INDEX)[:, None], 2, axis=1)
        owed = np.zeros(nodes, INDEX)
        scanned = np.empty(_LOGGED * nodes + 1, INDEX)
        return Labels(V.rows(nodes), V.rows(nodes, INDEX), V.rows(nodes), links, owed, scanned)


_spare: list[Labels] = []


@contextmanager
def borrowed_labels(nodes: int) -> Iterator[Labels]:
    """Labels on loan, so that a thread needs one set however many graphs it serves."""
    try:
        labels = _spare.pop()
    except IndexError:
        labels = Labels.of(nodes)
    if len(labels.distance) < nodes:
        labels = Labels.of(nodes)
    yield labels
    _spare.append(labels)


@inline
def _unlink(links: Ints, v: int) -> None:
    before = links[v, 0]
    after = links[v, 1]
    links[before, 1] = after
    links[after, 0] = before
    links[v, 0] = links[v, 1] = v


@inline
def _append(links: Ints, v: int, ring: int) -> None:
    last = links[ring, 0]
    links[v, 0] = last
    links[v, 1] = ring
    links[last, 1] = v
    links[ring, 0] = v


@kernel
def _grow(
    star: Star, cost: Floats, sources: Ints, scan_order: Ints, labels: Labels, span: float
) -> tuple[int, float]:
    """Returns the number of scans, and the mean of a sample of the finite labels."""
    distance = labels.distance
    parent = labels.parent
    links = labels.links
    owed = labels.owed
    nodes = len(star.out_ptr) - 1
    first = np.uint64(len(distance))
    top = np.uint64(len(labels.scanned) - 1)
    last = _BUCKETS - 1.0
    endless = V.splat(np.inf)
    scans = np.uint64(0)
    rate = last / span
    for v in range(nodes):
        if len(sources):
            V.store(distance, v, endless)
            V.put(parent, v, V.EVERY_LANE, NO_ARC)
        else:
            owed[v] = V.below(V.load(distance, v), endless)
    for lane in range(len(sources)):
        distance[sources[lane], lane] = 0.0
        owed[sources[lane]] = 1
    for u in scan_order:
        if owed[u]:
            labels.scanned[scans], scans, owed[u] = u, scans + np.uint64(1), 0
            here = V.load(distance, u)
            for a in range(star.out_ptr[u], star.out_ptr[u + 1]):
                v = star.head[a]
                offer = V.add(here, V.splat(cost[a]))
                held = V.load(distance, v)
                better = V.below(offer, held)
                V.store(distance, v, V.least(offer, held))
                V.put(parent, v, better, a)
                owed[v] |= better
    for v in range(INDEX(nodes)):
        if owed[v] and star.out_ptr[v] != star.out_ptr[v + 1]:
            _append(links, v, first + np.uint64(min(V.smallest(V.load(distance, v)) * rate, last)))
        owed[v] = 0
    for bucket in range(first, first + np.uint64(_BUCKETS)):
        while links[bucket, 1] != bucket:
            u = links[bucket, 1]
            _unlink(links, u)
            labels.scanned[min(scans, top)], scans = u, scans + np.uint64(1)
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
                        _unlink(links, v)
                        nearest = min(V.smallest(V.least(offer, held)) * rate, last)
                        _append(links, v, max(bucket, first + np.uint64(nearest)))
    finite = 0
    summed = 0.0
    for v in range(0, nodes, nodes // 256 + 1):
        if distance[v, 0] < np.inf:
            finite = finite + 1
            summed = summed + distance[v, 0]
    return scans, summed / max(finite, 1)  # type: ignore[return-value]


class ScanOrder:
    """The order in which one bundle's nodes were last scanned."""

    def __init__(self) -> None:
        self.order = indices([])
        self._fresh = 0

    def note(self, scanned: Ints) -> None:
        self._fresh = self._fresh if len(self.order) else len(scanned)
        is_stale = len(scanned) > _STALE * self._fresh
        self.order = indices([]) if is_stale else scanned.copy()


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
        if not self._mean:
            some = np.sort(cost[:: len(cost) // 64 + 1])
            usual = float(some[len(some) // 2]) if len(some) else 0.0
            self._mean = 0.5 * usual * self.star.nodes**0.5
        span = _SPAN * self._mean if 1e-280 < self._mean < 1e280 else 1.0
        order = scan_order.order if scan_order else sources[:0]
        scans, self._mean = _grow(self.star, cost, sources, order, labels, span)
        if scan_order:
            scan_order.note(labels.scanned[: min(scans, _LOGGED * self.star.nodes)])
        return int(scans)

    def grow_in_order(
        self, cost: Floats, sources: Ints, labels: Labels, scan_order: ScanOrder | None = None
    ) -> Ints:
        """Also returns the scans: an order in which, rounding aside, every lane has parents first."""
        scans = self.grow(cost, sources, labels, scan_order)
        while scans >= len(labels.scanned):
            labels = labels._replace(scanned=np.empty(2 * scans, INDEX))
            scans = self.grow(cost, sources, labels)
        return labels.scanned[:scans]
