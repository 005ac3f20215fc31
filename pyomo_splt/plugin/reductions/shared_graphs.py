"""Putting commodities on one graph, so that the kernel can take them in bundles.

Typed commodities seldom have quite the same arcs: each leaves only its own zone, and the reductions drop arcs that
it cannot use. Their nodes are matched through the totals that their arcs are part of. The matching is only a guess.
What makes the union right is a check that no commodity can reach any sink along an arc that it does not have.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from pyomo_splt.core.arrays import Ints, Sparse, indices, offsets
from pyomo_splt.core.problem import Graph, NetworkBlock
from pyomo_splt.plugin.reductions.networks import Part

_ROUNDS = 6  # Of matching. Each reaches one arc further into a district whose arcs are in no total.
_TRIES = 64  # At a union. One that fails is split in two, as classes with different tolls must be.
# Commodities on an arc of their union, on average. With fewer, the union only makes each of them larger.
_LEAST_OVERLAP = 1.5
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class _Arcs(NamedTuple):
    """Those of all commodities in a row, with their nodes numbered in a row too."""

    owner: Ints
    tail: Ints
    head: Ints
    content: Ints  # A hash of the cost and the totals.
    leaves_source: Ints


def _hash(*arrays: Any) -> Ints:
    key = np.zeros(len(arrays[0]), np.uint64)
    for array in arrays:
        key ^= (array + 0.0).view(np.uint64)
        for _ in range(2):
            key = (key ^ key >> np.uint64(32)) * _MIXER
    return key >> np.uint64(12)  # So that a float holds it.


def _hash_each(vectors: Sparse) -> Ints:
    """Zero for an empty one."""
    sums = np.append(np.uint64(0), np.cumsum(_hash(vectors.idx + 1.0, vectors.value)))
    return np.diff(sums[vectors.ptr]) & np.uint64(2**52 - 1)


def on_shared_graphs(parts: list[Part], defines: sp.csr_array | None) -> list[Part]:
    """`defines` has a row for each substituted total, over the variables."""
    chosen = [
        i
        for i, p in enumerate(parts)
        if isinstance(p.block, NetworkBlock)
        and p.block.one_signed is None
        and len(p.block.graph.cost)
    ]
    blocks: Any = [parts[i].block for i in chosen]
    if len({id(block.graph) for block in blocks}) < 2:
        return parts
    first = offsets([block.graph.nodes for block in blocks]).astype(int)
    arcs, totals = _arcs_of(blocks, first)
    name = _hash_each(totals)
    if defines is not None:
        by_variable = sp.csc_array(defines)
        known = np.append(
            _hash_each(Sparse(by_variable.indptr, by_variable.indices, by_variable.data)),
            np.uint64(0),
        )
        columns = np.concatenate(
            [parts[i].columns[: len(b.graph.cost)] for i, b in zip(chosen, blocks, strict=True)]
        )
        name = name + known[np.minimum(columns, len(known) - 1)]
    label = _match_nodes(arcs, name, int(first[-1]))
    union = _Union(blocks, arcs, totals, label, first)
    parts = list(parts)
    waiting = [np.arange(len(blocks))]
    for _ in range(_TRIES):
        if not waiting:
            break
        members = waiting.pop(0)
        if (has_it := union.first_difference(members)) is None:
            if union.overlap(members) < _LEAST_OVERLAP:
                continue
            places = [chosen[q] for q in members]
            moved = union.parts(members, [parts[i] for i in places])
            for i, part in zip(places, moved, strict=True):
                parts[i] = part
        else:
            waiting += [
                half for half in (members[has_it], members[~has_it]) if 1 < len(half) < len(members)
            ]
    return parts


def _arcs_of(blocks: list[NetworkBlock], first: Ints) -> tuple[_Arcs, Sparse]:
    graphs = [block.graph for block in blocks]
    owner = np.repeat(np.arange(len(graphs)), [len(graph.cost) for graph in graphs])
    tail, head, cost = (
        np.concatenate([getattr(graph, name) for graph in graphs])
        for name in ("tail", "head", "cost")
    )
    totals = Sparse.join([graph.totals for graph in graphs])
    content = _hash(cost, _hash_each(totals))
    source = np.array([block.source for block in blocks])
    return _Arcs(
        owner, first[owner] + tail, first[owner] + head, content, tail == source[owner]
    ), totals


def _numbered(keys: Ints, owner: Ints) -> tuple[Ints, Ints]:
    """The keys' ranks; and flags for those that no commodity has twice."""
    order = np.argsort(keys, kind="stable")
    new = np.append(True, np.diff(keys[order]) != 0)
    rank = np.empty(len(keys), int)
    rank[order] = np.cumsum(new) - 1
    twice = rank[order][1:][~new[1:] & (np.diff(owner[order]) == 0)]
    return rank, np.bincount(twice, minlength=len(keys))[rank] == 0


def _match_nodes(arcs: _Arcs, name: Ints, nodes: int) -> Ints:
    """A label for each node. Arcs with one `name` have the same ends; so do like arcs that share one end."""
    label = np.arange(nodes)

    def join(keys: Ints, which: Ints) -> Ints:
        rank, unique = _numbered(keys, arcs.owner[which])
        rank = rank[unique]
        which = which[unique]
        ends = label[np.append(arcs.tail[which], arcs.head[which])]
        pairs = ends, nodes + np.append(2 * rank, 2 * rank + 1)
        size = nodes + 2 * int(rank.max(initial=0)) + 2
        graph = sp.csr_array((np.ones(len(ends)), pairs), (size, size))
        return connected_components(graph, directed=False)[1][label]

    # Like arcs out of different sources may well end in one node.
    named = np.flatnonzero(name)
    nameless = np.flatnonzero((name == 0) & ~arcs.leaves_source)
    label = join(name[named], named) if len(named) else label
    for _ in range(_ROUNDS if len(nameless) else 0):
        before = label
        for end in (arcs.tail, arcs.head):
            label = join(_hash(label[end[nameless]], arcs.content[nameless]), nameless)
        if np.count_nonzero(np.bincount(label)) == np.count_nonzero(np.bincount(before)):
            break
    return np.unique(label, return_inverse=True)[1]


class _Union:
    def __init__(
        self, blocks: list[NetworkBlock], arcs: _Arcs, totals: Sparse, label: Ints, first: Ints
    ) -> None:
        self.blocks = blocks
        self.totals = totals
        self.head = label[arcs.head]
        # A zone that only its own commodity may leave is two nodes: that one's source, and a dead end.
        source = first[:-1] + [block.source for block in blocks]
        count = int(label.max()) + 1
        passed = np.bincount(label[arcs.tail[~arcs.leaves_source]], minlength=count) > 0
        label = label.copy()
        self.size = 2 * count
        label[source[~passed[label[source]]]] += count
        self.tail = label[arcs.tail]
        self.nodes = np.split(label, first[1:-1])
        self.cost = np.concatenate([block.graph.cost for block in blocks])
        keys = _hash(self.tail, self.head, arcs.content)
        rank, unique = _numbered(keys, arcs.owner)
        if not unique.all():  # Parallel arcs that are alike are told apart by their order.
            order = np.argsort(alike := _hash(rank, arcs.owner), kind="stable")
            earlier = np.arange(len(order)) - np.searchsorted(alike[order], alike[order])
            rank = _numbered(_hash(rank, earlier[np.argsort(order)]), arcs.owner)[0]
        self.example = np.zeros(rank.max() + 1, int)  # For each arc of the union.
        self.example[rank] = np.arange(len(rank))
        self.arcs = np.split(rank, np.cumsum([len(block.graph.cost) for block in blocks])[:-1])

    def _used(self, members: Ints) -> Ints:
        return np.flatnonzero(np.bincount(np.concatenate([self.arcs[q] for q in members])))

    def overlap(self, members: Ints) -> float:
        return sum(len(self.arcs[q]) for q in members) / len(self._used(members))

    def first_difference(self, members: Ints) -> Ints | None:
        """If a member could use an arc that is not its own, flags for the members that do have it."""
        used = self._used(members)
        size = self.size
        tail = self.tail[self.example[used]]
        head = self.head[self.example[used]]
        forward = sp.csr_array((np.ones(len(used)), (tail, head)), (size, size))
        backward = sp.csr_array(forward.T)
        for q in members.tolist():
            block = self.blocks[q]
            nodes = self.nodes[q]
            if len(np.unique(nodes)) < len(nodes):
                return members == q
            sinks = nodes[np.append(block.sinks, block.trips.node if block.trips else indices([]))]
            foreign = np.ones(len(self.example), bool)
            foreign[self.arcs[q]] = False
            usable = (
                _reached(forward, nodes[[block.source]])[tail] & _reached(backward, sinks)[head]
            )
            for arc in used[foreign[used] & usable][:1]:
                return np.array([arc in self.arcs[other] for other in members])
        return None

    def parts(self, members: Ints, parts: list[Part]) -> list[Part]:
        used = self._used(members)
        example = self.example[used]
        kept = np.unique(np.concatenate([self.head[example], *(self.nodes[q] for q in members)]))
        tail, head = (np.searchsorted(kept, end[example]) for end in (self.tail, self.head))
        graph, order = Graph.build(
            len(kept), tail, head, self.cost[example], self.totals.take(example)
        )
        place = np.zeros(len(self.example), int)
        found = []
        place[used[order]] = np.arange(len(used))
        for q, part in zip(members.tolist(), parts, strict=True):
            old = self.blocks[q]
            nodes = np.searchsorted(kept, self.nodes[q])
            by_node = np.argsort(nodes[old.sinks])
            block = replace(
                old,
                graph=graph,
                source=int(nodes[old.source]),
                sinks=indices(nodes[old.sinks][by_node]),
                demand=old.demand[by_node],
            )
            if old.trips:
                block.trips = old.trips._replace(
                    node=indices(nodes[old.trips.node]), hub=int(nodes[old.trips.hub])
                )
            places = np.append(place[self.arcs[q]], np.arange(len(used), block.size))
            found.append(replace(part, block=block, places=places, nodes=nodes))
        return found


def _reached(graph: sp.csr_array, starts: Ints) -> Ints:
    """Flags for the nodes that a path from any start reaches."""
    size, ptr = graph.shape[0], np.append(graph.indptr, graph.nnz + len(starts))
    heads = np.append(graph.indices, starts)
    rooted = sp.csr_array((np.ones(len(heads)), heads, ptr), (size + 1, size + 1))
    flags = np.zeros(size + 1, bool)
    flags[breadth_first_order(rooted, size, return_predecessors=False)] = True
    return flags
