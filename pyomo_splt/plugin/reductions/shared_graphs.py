"""Putting commodities on one graph, so that the kernel can take them in bundles.

Typed commodities seldom have quite the same arcs: each leaves only its own zone, and the reductions drop arcs that
it cannot use. Their nodes are matched through the totals that their arcs are part of. The matching is only a guess.
What makes the union right is a check that no commodity can reach any sink along an arc that it does not have.
"""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from pyomo_splt.core.arrays import Flags, Floats, Ints, Sparse, indices, offsets
from pyomo_splt.core.problem import Graph, NetworkBlock
from pyomo_splt.plugin.reductions.networks import Part

# Each round of matching reaches one arc further into a district whose arcs are in no total.
_ROUNDS = 6
# The most unions that are tried. One that fails is split in two, as classes with different tolls must be.
_TRIES = 64
# A union's average arc must serve this many commodities, or the union only makes each of them larger.
_LEAST_OVERLAP = 1.5
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class _Arcs(NamedTuple):
    """The arcs of all commodities, one commodity after another, with no node shared between two."""

    owner: Ints  # The arc's commodity.
    tail: Ints
    head: Ints
    content: Ints  # A hash of the cost and the totals.
    leaves_source: Flags


def _hash(*arrays: Floats | Ints) -> Ints:
    """Hash the numbers at each position of the arrays into one key."""
    key = np.zeros(len(arrays[0]), np.uint64)
    for array in arrays:
        key ^= (array + 0.0).view(np.uint64)
        for _ in range(2):
            key = (key ^ key >> np.uint64(32)) * _MIXER
    return key >> np.uint64(12)  # So that a float holds it.


def _hash_each(vectors: Sparse) -> Ints:
    """Hash each sparse vector, whatever the order of its entries. An empty vector gets zero."""
    sums = np.append(np.uint64(0), np.cumsum(_hash(vectors.idx + 1.0, vectors.value)))
    return np.diff(sums[vectors.ptr]) & np.uint64(2**52 - 1)


def on_shared_graphs(parts: list[Part], defines: sp.csr_array | None) -> list[Part]:
    """Return the parts, with the commodities that can share a graph moved onto one.

    `defines` has a row for each substituted total, over the variables.
    """
    chosen = [i for i, part in enumerate(parts) if _may_share(part)]
    blocks = [cast(NetworkBlock, parts[i].block) for i in chosen]
    if len({id(block.graph) for block in blocks}) < 2:
        return parts

    first_node = offsets([block.graph.nodes for block in blocks]).astype(int)
    arcs, totals = _arcs_of(blocks, first_node)
    name = _hash_each(totals)  # An arc is known by the totals that it is part of.
    if defines is not None:
        columns = [
            parts[i].columns[: len(block.graph.cost)]
            for i, block in zip(chosen, blocks, strict=True)
        ]
        name = name + _hash_columns(defines, np.concatenate(columns))
    label = _match_nodes(arcs, name, int(first_node[-1]))
    union = _Union(blocks, arcs, totals, label, first_node)

    parts = list(parts)
    waiting = [np.arange(len(blocks))]
    for _ in range(_TRIES):
        if not waiting:
            break
        members = waiting.pop(0)
        has_arc = union.first_difference(members)
        if has_arc is not None:
            halves = members[has_arc], members[~has_arc]
            waiting += [half for half in halves if 1 < len(half) < len(members)]
        elif union.overlap(members) >= _LEAST_OVERLAP:
            places = [chosen[q] for q in members]
            moved = union.parts(members, [parts[i] for i in places])
            for i, part in zip(places, moved, strict=True):
                parts[i] = part
    return parts


def _may_share(part: Part) -> bool:
    """Tell whether the part is a network that has arcs, none of whose slopes may be negative."""
    block = part.block
    if not isinstance(block, NetworkBlock):
        return False
    return block.one_signed is None and len(block.graph.cost) > 0


def _hash_columns(matrix: sp.csr_array, columns: Ints) -> Ints:
    """Hash these columns of the matrix. A slack, whose number is past the last column, gets zero."""
    by_column = sp.csc_array(matrix)
    hashes = _hash_each(Sparse(by_column.indptr, by_column.indices, by_column.data))
    hashes = np.append(hashes, np.uint64(0))
    return hashes[np.minimum(columns, len(hashes) - 1)]


def _arcs_of(blocks: list[NetworkBlock], first: Ints) -> tuple[_Arcs, Sparse]:
    """Return the arcs of all blocks, and those arcs' totals. Block q's nodes start at `first[q]`."""
    graphs = [block.graph for block in blocks]
    owner = np.repeat(np.arange(len(graphs)), [len(graph.cost) for graph in graphs])
    tail = np.concatenate([graph.tail for graph in graphs])
    head = np.concatenate([graph.head for graph in graphs])
    cost = np.concatenate([graph.cost for graph in graphs])
    totals = Sparse.join([graph.totals for graph in graphs])
    content = _hash(cost, _hash_each(totals))
    source = np.array([block.source for block in blocks])
    arcs = _Arcs(owner, first[owner] + tail, first[owner] + head, content, tail == source[owner])
    return arcs, totals


def _numbered(keys: Ints, owner: Ints) -> tuple[Ints, Flags]:
    """Return the keys' ranks, and flags for the keys that no commodity has twice."""
    order = np.argsort(keys, kind="stable")
    new = np.append(True, np.diff(keys[order]) != 0)
    rank = np.empty(len(keys), int)
    rank[order] = np.cumsum(new) - 1
    repeats_in_commodity = ~new[1:] & (np.diff(owner[order]) == 0)
    twice = rank[order][1:][repeats_in_commodity]
    return rank, np.bincount(twice, minlength=len(keys))[rank] == 0


def _match_nodes(arcs: _Arcs, name: Ints, nodes: int) -> Ints:
    """Label the nodes, so that those of different commodities that seem to be one place agree.

    Arcs with one `name` have the same ends. So do arcs of equal content that share one end.
    """
    label = np.arange(nodes)

    def join(keys: Ints, which: Ints) -> Ints:
        """Return the labels, merged so that the arcs in `which` with one key have the same ends."""
        rank, unique = _numbered(keys, arcs.owner[which])
        rank = rank[unique]
        which = which[unique]
        ends = label[np.append(arcs.tail[which], arcs.head[which])]
        # Each key gets two further nodes, of which one joins its arcs' tails and one their heads.
        pairs = ends, nodes + np.append(2 * rank, 2 * rank + 1)
        size = nodes + 2 * int(rank.max(initial=0)) + 2
        graph = sp.csr_array((np.ones(len(ends)), pairs), (size, size))
        return connected_components(graph, directed=False)[1][label]

    named = np.flatnonzero(name)
    if len(named):
        label = join(name[named], named)
    # Arcs out of sources are left out, since equal arcs out of different sources may well end in one node.
    nameless = np.flatnonzero((name == 0) & ~arcs.leaves_source)
    rounds = _ROUNDS if len(nameless) else 0
    for _ in range(rounds):
        before = label
        for end in (arcs.tail, arcs.head):
            label = join(_hash(label[end[nameless]], arcs.content[nameless]), nameless)
        if np.count_nonzero(np.bincount(label)) == np.count_nonzero(np.bincount(before)):
            break
    return np.unique(label, return_inverse=True)[1]


class _Union:
    """The graph that has every commodity's arcs, given the nodes' labels.

    `nodes[q]` and `arcs[q]` are the union's numbers for those of commodity q. `example` has one
    commodity's arc for each arc of the union, as a position in `tail`, `head`, `cost` and `totals`.
    """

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
        rank = _distinct_ranks(_hash(self.tail, self.head, arcs.content), arcs.owner)
        self.example = np.zeros(rank.max() + 1, int)
        self.example[rank] = np.arange(len(rank))
        self.arcs = np.split(rank, np.cumsum([len(block.graph.cost) for block in blocks])[:-1])

    def _used(self, members: Ints) -> Ints:
        """Return the union's arcs that any of these commodities has."""
        return np.flatnonzero(np.bincount(np.concatenate([self.arcs[q] for q in members])))

    def overlap(self, members: Ints) -> float:
        """Return how many of these commodities an arc of their union serves, on average."""
        return sum(len(self.arcs[q]) for q in members) / len(self._used(members))

    def first_difference(self, members: Ints) -> Flags | None:
        """If a member could use an arc that is not its own, flag the members that do have that arc.

        A member with two nodes under one label is flagged alone. None means that all can share a graph.
        """
        used = self._used(members)
        tail = self.tail[self.example[used]]
        head = self.head[self.example[used]]
        forward = sp.csr_array((np.ones(len(used)), (tail, head)), (self.size, self.size))
        backward = sp.csr_array(forward.T)
        for q in members.tolist():
            block = self.blocks[q]
            nodes = self.nodes[q]
            if len(np.unique(nodes)) < len(nodes):
                return members == q
            sinks = block.sinks
            if block.trips:
                sinks = np.append(sinks, block.trips.node)
            from_source = _reached(forward, nodes[[block.source]])
            to_sinks = _reached(backward, nodes[sinks])
            foreign = np.ones(len(self.example), bool)
            foreign[self.arcs[q]] = False
            shortcuts = used[foreign[used] & from_source[tail] & to_sinks[head]]
            if len(shortcuts):
                return np.array([shortcuts[0] in self.arcs[other] for other in members])
        return None

    def parts(self, members: Ints, parts: list[Part]) -> list[Part]:
        """Return the members' parts, moved onto one graph of the arcs that they use."""
        used = self._used(members)
        example = self.example[used]
        kept = np.unique(np.concatenate([self.head[example], *(self.nodes[q] for q in members)]))
        tail = np.searchsorted(kept, self.tail[example])
        head = np.searchsorted(kept, self.head[example])
        totals = self.totals.take(example)
        graph, order = Graph.build(len(kept), tail, head, self.cost[example], totals)
        place = np.zeros(len(self.example), int)
        place[used[order]] = np.arange(len(used))

        moved = []
        for q, part in zip(members.tolist(), parts, strict=True):
            nodes = np.searchsorted(kept, self.nodes[q])
            block = _on_graph(self.blocks[q], graph, nodes)
            places = np.append(place[self.arcs[q]], np.arange(len(used), block.size))
            moved.append(replace(part, block=block, places=places, nodes=nodes))
        return moved


def _distinct_ranks(keys: Ints, owner: Ints) -> Ints:
    """Rank the arcs' keys, telling a commodity's equal parallel arcs apart by their order."""
    rank, unique = _numbered(keys, owner)
    if unique.all():
        return rank
    alike = _hash(rank, owner)
    order = np.argsort(alike, kind="stable")
    earlier = np.arange(len(order)) - np.searchsorted(alike[order], alike[order])
    return _numbered(_hash(rank, earlier[np.argsort(order)]), owner)[0]


def _on_graph(block: NetworkBlock, graph: Graph, nodes: Ints) -> NetworkBlock:
    """Return the block on another graph, in which its nodes have the numbers `nodes`."""
    sinks = nodes[block.sinks]
    order = np.argsort(sinks)
    moved = replace(
        block,
        graph=graph,
        source=int(nodes[block.source]),
        sinks=indices(sinks[order]),
        demand=block.demand[order],
    )
    if trips := block.trips:
        moved.trips = trips._replace(node=indices(nodes[trips.node]), hub=int(nodes[trips.hub]))
    return moved


def _reached(graph: sp.csr_array, starts: Ints) -> Flags:
    """Flag the nodes that a path from any start reaches."""
    root = graph.shape[0]  # A further node, with an arc to each start.
    ptr = np.append(graph.indptr, graph.nnz + len(starts))
    heads = np.append(graph.indices, starts)
    rooted = sp.csr_array((np.ones(len(heads)), heads, ptr), (root + 1, root + 1))
    flags = np.zeros(root + 1, bool)
    flags[breadth_first_order(rooted, root, return_predecessors=False)] = True
    return flags
