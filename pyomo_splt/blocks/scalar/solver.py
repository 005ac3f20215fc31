"""The network subsolver: a run of blocks on one graph, with their trees."""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from pyomo_splt.blocks.messages import Proposal, Request, Stride
from pyomo_splt.blocks.scalar import kernel as K
from pyomo_splt.blocks.scalar.passes import solve_blocks
from pyomo_splt.blocks.scalar.start import fit_guess, load_trees
from pyomo_splt.blocks.scalar.trees import Forest, Star, new_labels, shortest_tree
from pyomo_splt.core import moves
from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse, indices, offsets
from pyomo_splt.core.evaluate import Totals
from pyomo_splt.core.problem import Graph, NetworkBlock

_networks: "weakref.WeakKeyDictionary[Graph, K.Network]" = weakref.WeakKeyDictionary()
_spare: list[tuple[Ints, Floats]] = []


def network_of(graph: Graph, terms: int) -> K.Network:
    if graph not in _networks:
        arcs_of = graph.totals.transposed(terms)
        _networks[graph] = K.Network(Star.of(graph), graph.cost, graph.totals, arcs_of)
    return _networks[graph]


@contextmanager
def _output(blocks: int, slots: int, entries: int) -> Iterator[K.Output]:
    """Buffers on loan. They outlive threads and solves, because fresh pages are slow to touch."""
    size = max(slots, entries) + 1
    try:
        ints, floats = _spare.pop()
    except IndexError:
        ints = floats = np.empty((0, 0))
    if ints.shape[1] < size:
        ints, floats = np.empty((6, size), INDEX), np.empty((5, size))
    ints[4:, 0] = 0
    yield K.Output(
        Sparse(np.zeros(blocks + 1, INDEX), ints[0], floats[0]),
        ints[1],
        floats[1],
        Sparse(ints[4], ints[2, :entries], floats[2]),
        Sparse(ints[5], ints[3, :entries], floats[3]),
        floats[4],
        np.zeros(32, np.int64)[12:17],  # Padded, so that no two threads write to one cache line.
        np.zeros(32)[12:15],
    )
    _spare.append((ints, floats))


def _first(buffer: Sparse, count: int) -> Sparse:
    end = buffer.ptr[count]
    return Sparse(buffer.ptr[: count + 1], buffer.idx[:end], buffer.value[:end])


def _step_of(out: K.Output) -> tuple[Sparse, Ints, Floats]:
    idx, value, changed, before = K.copy_step(out)
    return Sparse(out.point.ptr, idx, value), changed, before


class NetworkSolver:
    _further_entries = 4096  # In the buffers for moves.

    def __init__(self, blocks: Sequence[NetworkBlock], by_term: K.TermScratch) -> None:
        self.blocks, self.size, self.by_term, one = blocks, len(blocks), by_term, blocks[0]
        self.nodes = one.graph.nodes
        if self.size > 1:
            self.net = network_of(one.graph, len(by_term.own))
        else:  # No later block needs to learn which arcs this one has made dearer.
            self.net = K.Network(Star.of(one.graph), one.cost, one.totals, Sparse.join([]))
        self.forest = Forest(
            np.array([block.source for block in blocks], np.int64),
            np.empty((self.size, self.nodes), INDEX),
            np.zeros(self.size, np.int64),
        )

    def start(
        self, request: Request, terms: Any, guess: Sparse | None
    ) -> Sparse | tuple[int, Ints]:
        assert request.prices is not None
        return self.load(request.prices, guess)

    def load(self, prices: Floats, guess: Sparse | None = None) -> Sparse | tuple[int, Ints]:
        """The largest multiple of the guess that fits, plus the other demand on shortest paths.

        If a block has no point, returns its number and the nodes that it cannot reach.
        """
        demand = Sparse.of(
            offsets([len(block.sinks) for block in self.blocks]),
            np.concatenate([block.sinks for block in self.blocks]),
            np.concatenate([block.demand for block in self.blocks]),
        )
        return self._load(K.arc_costs(self.net, prices), demand, guess)

    def _load(
        self, cost: Floats, demand: Sparse, guess: Sparse | None
    ) -> Sparse | tuple[int, Ints]:
        kept = Sparse.of(np.zeros(self.size + 1), [], [])
        if guess is not None:
            kept = fit_guess(self.net.star, self.forest.source, demand, guess)
        labels = new_labels(self.nodes)
        with _output(self.size, self.size * self.nodes + len(kept.idx), 0) as out:
            q = load_trees(self.net.star, cost, self.forest, demand, kept, labels, out.point)
            if q < 0:
                return _step_of(out)[0]
        sinks = self.blocks[q].sinks
        return q, indices(sinks[np.isinf(labels.distance[sinks])])

    def solve(
        self, request: Request, table: Any, point: Sparse, base: Totals, at: Totals, change: Floats
    ) -> Any:
        self.terms = table
        net, terms = self.net, len(change)
        if not request.with_cost:
            net = net._replace(cost=np.zeros_like(net.cost))
        live = request.prices is None and self.size > 1
        emptied = request.stiff or not request.chained
        settings = K.Settings(
            request.sigma, request.radius, request.chained, live, request.moves, emptied
        )
        slots = self.size * len(net.cost)
        entries = slots + 4 * (self.nodes + terms) + self._further_entries
        with _output(self.size, slots, entries) as out:
            proposal: Any = Proposal(change)
            proposal.moves = None
            self._run(net, request, point, base, at, settings, out, proposal)
            proposal.gap = float(out.sums[K.GAP])
            self._report(request, out, proposal)
        return proposal, Stride(
            proposal.point, proposal.changed, proposal.before, proposal.moves
        ) if request.radius else None

    def _run(
        self, net: K.Network, request: Request, point: Sparse, base: Totals, at: Totals,
        settings: K.Settings, out: K.Output, proposal: Proposal,
    ) -> None:  # fmt: skip
        prices = at.g if request.prices is None else request.prices
        solve_blocks(net, self.forest, point, self.terms, base, at, proposal.change, prices,
                       settings, self.by_term, out)  # fmt: skip
        if request.duals:
            cost = K.arc_costs(net, prices)
            proposal.duals = [self._potentials(cost, block.source) for block in self.blocks]

    def _report(self, request: Request, out: K.Output, proposal: Any) -> None:
        terms = len(proposal.change)
        if request.radius > 0:
            proposal.point, proposal.changed, proposal.before = _step_of(out)
            proposal.linear = float(out.sums[K.LINEAR])
            proposal.predicted = proposal.linear + float(out.sums[K.PREDICTED])
            if request.moves:
                count, slots = out.counts[K.MOVES], int(out.counts[K.SLOTS])
                direction, effect = _first(out.direction, count), _first(out.effect, count)
                proposal.moves = moves.collect(direction, effect, out.linear[:count], slots, terms)

    def _potentials(self, cost: Floats, source: int) -> Floats:
        """Distances; a node out of reach takes the longest, which keeps its arcs priced out."""
        distance = shortest_tree(self.net.star, cost, source)[1]
        return np.minimum(distance, distance[np.isfinite(distance)].max())
