"""Shortest-path trees that are repaired, not rebuilt, when the costs change.

A tree is stored as its arcs, parents before children. One pass along it refreshes the labels,
one pass over all arcs finds those that shorten a path, and the corrections spread outwards through
buckets of about equal distance, so that few nodes are scanned twice.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import INDEX, Floats, Ints, indices, offsets
from pyomo_splt.core.jit import inline, kernel, leaf
from pyomo_splt.core.problem import Graph

NO_ARC = np.iinfo(INDEX).max


class Star(NamedTuple):
    """A graph's arcs by tail and by head."""

    tail: Ints
    head: Ints
    out_ptr: Ints
    in_ptr: Ints
    in_arc: Ints

    @staticmethod
    def of(graph: Graph) -> "Star":
        out_ptr = offsets(np.bincount(graph.tail, minlength=graph.nodes))
        in_ptr = offsets(np.bincount(graph.head, minlength=graph.nodes))
        in_arc = indices(np.argsort(graph.head, kind="stable"))
        return Star(graph.tail, graph.head, out_ptr, in_ptr, in_arc)


class Forest(NamedTuple):
    """The trees of a run of blocks."""

    source: Ints
    tree: Ints  # One row for each block.
    size: Ints


class Labels(NamedTuple):
    """The tree last grown, by node, and the scratch that growing it needs."""

    distance: Floats
    parent: Ints  # The arc into each node.
    flag: Ints  # All zero between calls.
    stack: Ints
    order: Ints
    links: Ints  # Rings of waiting nodes: (previous, next) for each node, then for each bucket.
    span: Floats  # The longest distance in the last tree, which sets the buckets' width.


@kernel
def new_labels(nodes: int) -> Labels:
    links = np.empty((nodes + 32 + nodes // 8, 2), INDEX)
    for v in range(len(links)):
        links[v, 0] = links[v, 1] = v
    parent, flag = np.full(nodes, NO_ARC, INDEX), np.zeros(nodes, np.uint8)
    stack, order = np.empty(nodes, INDEX), np.empty(nodes, INDEX)
    return Labels(np.empty(nodes), parent, flag, stack, order, links, np.zeros(1))


@inline
def _unlink(links: Ints, v: int) -> None:
    before, after = links[v, 0], links[v, 1]
    links[before, 1], links[after, 0] = after, before
    links[v, 0] = links[v, 1] = v


@inline
def _enqueue(links: Ints, v: int, bucket: int) -> None:
    _unlink(links, v)
    last = links[bucket, 0]
    links[v, 0], links[v, 1], links[last, 1], links[bucket, 0] = last, bucket, v, v


@leaf
def _correct(star: Star, cost: Floats, source: int, size: int, labels: Labels) -> bool:
    """Lower the labels until no arc shortens a path. Returns whether any changed."""
    distance, parent, links = labels.distance, labels.parent, labels.links
    nodes, last = len(distance), len(links) - len(distance) - 1.0
    rate, changed = last / max(labels.span[0], 1e-300), size == 0
    if size == 0:
        _enqueue(links, INDEX(source), np.uint64(nodes))
    for a in range(len(cost) if size else 0):
        v = star.head[a]
        d = distance[star.tail[a]] + cost[a]
        if d < distance[v]:
            distance[v], parent[v], changed = d, a, True
            _enqueue(links, v, np.uint64(nodes + int(min(d * rate, last))))
    for bucket in range(INDEX(nodes), INDEX(len(links) if changed else 0)):
        while links[bucket, 1] != bucket:
            u = links[bucket, 1]
            _unlink(links, u)
            for a in range(star.out_ptr[u], star.out_ptr[u + 1]):
                v = star.head[a]
                d = distance[u] + cost[a]
                if d < distance[v]:
                    distance[v], parent[v] = d, a
                    if star.out_ptr[v] != star.out_ptr[v + 1]:
                        _enqueue(links, v, np.uint64(nodes + int(min(d * rate, last))))
    return changed


@leaf
def _reorder(star: Star, source: int, tree: Ints, size: int, labels: Labels) -> int:
    """Rewrite `tree` from the parents, keeping its order as far as they allow."""
    parent, placed, stack, order = labels.parent, labels.flag, labels.stack, labels.order
    if size == 0:
        span = 0.0
        for v in range(len(parent)):
            if v != source and labels.distance[v] < np.inf:
                order[size], span = v, max(span, labels.distance[v])
                size += 1
        labels.span[0] = 1.3 * span
    else:
        for i in range(size):
            order[i] = star.head[tree[i]]
    placed[source] = 1
    count = 0
    for i in range(size):
        v, depth = order[i], 0
        if not placed[v] and placed[star.tail[parent[v]]]:  # Nearly always, and much quicker.
            placed[v], tree[count] = 1, parent[v]
            count += 1
            continue
        while not placed[v]:
            placed[v], stack[depth] = 1, parent[v]
            v = star.tail[parent[v]]
            depth += 1
        for k in range(depth):
            tree[count + k] = stack[depth - 1 - k]
        count += depth
    placed[:] = 0
    return count


@leaf
def grow(star: Star, cost: Floats, source: int, tree: Ints, size: int, labels: Labels) -> int:
    """Make the first `size` arcs of `tree` a shortest-path tree; returns its new size."""
    distance, parent = labels.distance, labels.parent
    distance[:] = np.inf
    distance[source], parent[source] = 0.0, NO_ARC
    span = 0.0
    for i in range(size):
        a = tree[i]
        distance[star.head[a]] = d = distance[star.tail[a]] + cost[a]
        parent[star.head[a]], span = a, max(span, d)
    labels.span[0] = span or labels.span[0]
    if _correct(star, cost, source, size, labels):
        return _reorder(star, source, tree, size, labels)
    return size


@kernel
def _grow_new(star: Star, cost: Floats, source: int, tree: Ints, labels: Labels) -> int:
    return grow(star, cost, source, tree, np.int64(0), labels)


def shortest_tree(star: Star, cost: Floats, source: int) -> tuple[Ints, Floats]:
    """A new tree's arcs, parents first, and the distance to every node."""
    nodes = len(star.out_ptr) - 1
    tree, labels = np.empty(nodes, INDEX), new_labels(nodes)
    return tree[: _grow_new(star, cost, source, tree, labels)], labels.distance


@kernel
def _spread_marks(star: Star, sources: Ints, marks: Ints) -> None:
    """Set bit i of `marks` on every node that source i reaches, for up to 64 sources at once."""
    queue, queued = np.empty(len(marks) + 1, INDEX), np.zeros(len(marks), np.bool_)
    front = back = 0
    for i in range(len(sources)):
        marks[sources[i]] |= np.uint64(1) << np.uint64(i)
        queue[back], queued[sources[i]] = sources[i], True
        back += 1
    while front != back:
        u, front = queue[front], (front + 1) % len(queue)
        queued[u] = False
        for a in range(star.out_ptr[u], star.out_ptr[u + 1]):
            v = star.head[a]
            if marks[u] & ~marks[v]:
                marks[v] |= marks[u]
                if not queued[v]:
                    queue[back], queued[v] = v, True
                    back = (back + 1) % len(queue)


def reachable(star: Star, sources: Ints, targets: Ints) -> Iterator[Ints]:
    """For each of the distinct sources, flags for the targets that it has a path to."""
    for first in range(0, len(sources), 64):
        marks = np.zeros(len(star.out_ptr) - 1, np.uint64)
        _spread_marks(star, indices(sources[first : first + 64]), marks)
        found = marks[targets]
        for i in range(len(sources[first : first + 64])):
            yield (found >> np.uint64(i) & np.uint64(1)).astype(bool)
