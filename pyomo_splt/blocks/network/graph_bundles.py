"""The bundles of one batch on one graph, and their subproblems."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pyomo_splt.blocks.messages import Chaining, Proposal, Request
from pyomo_splt.blocks.network import cycles as C
from pyomo_splt.blocks.network import flows as F
from pyomo_splt.blocks.network import shares as S
from pyomo_splt.blocks.network.circuits import Levelled, level
from pyomo_splt.blocks.network.routes import Offers, on_trees
from pyomo_splt.blocks.network.trees import NO_ARC, Grower, Labels, ScanOrder, Star, borrowed_labels
from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse, dot, indices, largest, offsets
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.evaluate import Totals
from pyomo_splt.core.lanes import EVERY_LANE, LANES
from pyomo_splt.core.problem import Graph, NetworkBlock
from pyomo_splt.core.products import combine
from pyomo_splt.core.terms import Terms

_networks: "weakref.WeakKeyDictionary[Graph, C.PricedGraph]" = weakref.WeakKeyDictionary()
_NO_ROWS, _NO_CIRCUITS = np.zeros((0, LANES)), Sparse.of([0], [], [])
_TIE = 1e-12  # Of the mean arc's cost.
_ENTRIES = 64  # The buffers of a pass allow so many arcs for each cycle.


def network_of(graph: Graph) -> C.PricedGraph:
    if graph not in _networks:
        shared = np.bincount(graph.totals.idx).max(initial=0) > 1
        star = Star.of(graph.nodes, graph.tail, graph.head)
        _networks[graph] = C.PricedGraph(star, graph.cost, graph.totals, bool(shared))
    return _networks[graph]


@dataclass(eq=False)
class Bundle:
    blocks: Sequence[NetworkBlock]
    sources: Ints
    flows: F.LaneFlows
    scan_order: ScanOrder = field(default_factory=ScanOrder)
    moves: Ints = field(default_factory=lambda: indices([]))  # Its cycles of the last pass.
    shares: S.Shares | None = None
    before: Floats | None = None  # Its rows before a step that the master has yet to accept.

    @cached_property
    def chosen(self) -> Sparse:
        """Each lane's nodes whose demand the master sets."""
        nodes = [indices([]) if block.chosen is None else block.chosen for block in self.blocks]
        return Sparse.of(offsets(list(map(len, nodes))), np.concatenate(nodes), [])

    def demand(self, trips: Floats) -> Sparse:
        """By lane. The `trips` are those of the chosen nodes."""
        parts = [
            Sparse.of([0, len(block.sinks)], block.sinks, block.demand) for block in self.blocks
        ]
        for lane, wanted in enumerate(
            self.chosen._replace(value=trips).apart() if len(trips) else ()
        ):
            due = np.bincount(
                np.append(parts[lane].idx, wanted.idx), np.append(parts[lane].value, wanted.value)
            )
            parts[lane] = Sparse.from_dense(np.maximum(due, 0.0))
        return Sparse.join(parts)

    def export(self) -> Sparse:
        return Sparse(*F.by_lane(self.flows, len(self.sources)))

    def load(self, point: Sparse) -> None:
        self.flows = F.LaneFlows.empty(len(self.flows.row))
        F.add_lanes(self.flows, point)

    def shorten(self, fraction: float) -> None:
        before, self.before = self.before, None
        if before is not None and fraction != 1.0:
            x = self.flows.in_use
            x[len(before) :] *= fraction
            x[: len(before)] = before + fraction * (x[: len(before)] - before)


class GraphBundles:
    def __init__(self, groups: Sequence[Sequence[NetworkBlock]], terms: int) -> None:
        """Each group of blocks is a bundle."""
        first = groups[0][0]
        self.net, self._one_signed = network_of(first.graph), first.one_signed
        self.nodes, self.arcs, self._terms = first.graph.nodes, len(first.graph.cost), terms
        self.grower = Grower(self.net.star)
        self.bundles = [
            Bundle(group, indices([block.source for block in group]), F.LaneFlows.empty(self.arcs))
            for group in groups
        ]
        self.trips = sum(len(bundle.chosen.idx) for bundle in self.bundles)
        self.cycles = C.Cycles.empty(0, 0, 0)
        self._spare: F.LaneFlows | None = None  # Where a start is put together.

    def on_arcs(self, bundles: Sequence[Bundle]) -> tuple[Floats, float]:
        """The bundles' flow on each arc, and the largest of any one block."""
        flow = np.zeros(self.arcs)
        return flow, max(F.add_totals(bundle.flows, flow) for bundle in bundles)

    def totals(self, flow: Floats) -> Floats:
        return combine(self.net.totals, flow, self._terms)

    def start(
        self, bundle: Bundle, prices: Floats, guess: Sparse | None, trips: Floats
    ) -> tuple[int, Ints] | None:
        """The guess, if it carries the demand. Else the demand follows the guess's shares, or shortest paths.

        If a block has no point, returns its lane and the nodes that it cannot reach.
        """
        demand, star = bundle.demand(trips), self.net.star
        if guess is not None:
            bundle.load(guess)
            if S.carries(star, bundle.sources, demand, guess):
                return None
        cost = C.arc_slopes(self.net, prices, 0.0)
        # All flow would crowd onto arcs that seem free.
        if self._one_signed is not None and cost.any():
            cost[cost == 0] = np.median(cost[cost > 0])
        flows, self._spare = self._spare or F.LaneFlows.empty(self.arcs), None
        with borrowed_labels(self.nodes) as labels:
            order = self.grower.grow_in_order(cost, bundle.sources, labels, bundle.scan_order)
            if (lane := F.first_stranded(labels, demand)) >= 0:
                sinks = demand.section(lane, lane + 1).idx
                return lane, sinks[np.isinf(labels.distance[sinks, lane])]
            if guess is None:
                F.load_trees(star, labels, order, demand, flows)
            else:
                shares = S.shares_of(star, labels, order, bundle.sources, bundle.flows)
                S.spread(star, shares, demand, labels, np.zeros(self.arcs), flows, True)
        bundle.flows = F.LaneFlows.empty(self.arcs)
        F.move_in_order(flows, bundle.flows)
        self._spare = None if bundle is self.bundles[-1] else flows
        return None

    def tree(self, bundle: Bundle, prices: Floats) -> Ints:
        """The arcs of the first lane's shortest-path tree."""
        with borrowed_labels(self.nodes) as labels:
            self.grower.grow(C.arc_slopes(self.net, prices, 0.0), bundle.sources, labels)
            parent = labels.parent[: self.nodes, 0]
            return parent[parent != NO_ARC]

    def solve(
        self,
        request: Request,
        terms: Terms,
        base: Totals,
        at: Totals,
        reply: Proposal,
        chain: Chaining | None = None,
    ) -> None:
        """Measure each bundle's gap and take its step, adding the figures to `reply`."""
        net = self.net if request.with_cost else self.net._replace(cost=np.zeros(self.arcs))
        prices, signed = at.g if request.prices is None else request.prices, self._one_signed
        levelled = None if signed is None else level(net, signed, prices, base.h)
        live = request.prices is None and request.chained and levelled is None
        cost = levelled.cost if levelled else C.arc_slopes(net, prices, 0.0)
        size = self._charge(levelled, reply) if levelled else np.inf
        # Or a circuit has no end.
        radius = request.radius if request.radius < np.inf else 10 * size
        emptied = request.stiff or not request.chained
        settings = C.ShiftSettings(
            chain.sigma if chain else request.sigma,
            radius,
            signed is not None,
            request.moves,
            emptied,
        )
        if radius:
            self._make_space(request.moves)
            work = C.Scratch.of(self.nodes, self._terms)
        found = np.empty(self.arcs, INDEX)
        with borrowed_labels(self.nodes) as labels:
            for i, bundle in enumerate(self.bundles):
                if reply.gap > request.give_up:
                    return
                request.deadline.check()
                cost = C.arc_slopes(net, at.g, 0.0) if live and i else cost
                off_tree = found[: self._measure(request, bundle, cost, labels, found, reply)]
                if request.prices is not None and len(bundle.chosen.idx):
                    reply.distances.append(self._distances(bundle, bundle.chosen, labels, levelled))
                if request.duals:
                    reply.duals += self._potentials(bundle, labels, levelled)
                if radius:
                    circuits = levelled.circuits if levelled else _NO_CIRCUITS
                    given = net, terms, at, settings, cost, labels, bundle.flows
                    self._step(request, given, bundle, circuits, off_tree, work, base, reply)
                    if chain:
                        chain.keep_up(at, reply.change)

    def _charge(self, levelled: Levelled, reply: Proposal) -> float:
        """Account for the lifts in the gap. Returns the size of the flows."""
        flow, size = self.on_arcs(self.bundles)
        size, blocks = size or 1.0, sum(len(bundle.sources) for bundle in self.bundles)
        reply.gap += 2 * size * blocks * levelled.unpriced - dot(flow, levelled.lift)
        reply.bounded &= not levelled.unpriced
        reply.lifts += levelled.lifts
        return size

    def _measure(
        self,
        request: Request,
        bundle: Bundle,
        cost: Floats,
        labels: Labels,
        found: Ints,
        reply: Proposal,
    ) -> int:
        order = self.grower.grow_in_order(cost, bundle.sources, labels, bundle.scan_order)
        tidy = request.radius > 0
        if request.shares and len(bundle.chosen.idx):
            bundle.shares = S.shares_of(self.net.star, labels, order, bundle.sources, bundle.flows)
        if self._one_signed is not None:
            self._cap(labels)
        count, gap = C.find_off_tree(self.net.star, cost, labels, bundle.flows, tidy, found)
        if not np.isfinite(gap):  # A guess has brought flow that the source cannot reach.
            self._cap(labels)
            count, gap = C.find_off_tree(self.net.star, cost, labels, bundle.flows, tidy, found)
        reply.gap += gap
        return int(count)

    def _cap(self, labels: Labels) -> None:
        """A circuit of flow may lie out of reach. Its nodes are then no nearer than any other."""
        distance = labels.distance[: self.nodes]
        np.minimum(distance, largest(distance), out=distance)

    def _distances(
        self, bundle: Bundle, chosen: Sparse, labels: Labels, levelled: Levelled | None
    ) -> Floats:
        distance = F.picked(labels.distance, chosen)
        if levelled:
            distance += (
                levelled.potential[chosen.idx] - levelled.potential[bundle.sources][chosen.owners()]
            )
        return distance

    def offers(self, prices: Floats, weight: float, paid: Floats, deadline: Deadline) -> Offers:
        """The arcs' own costs have this `weight`. Of routes that tie, the one with the fewest arcs is taken."""
        net, none = self.net._replace(cost=weight * self.net.cost), np.zeros(self._terms)
        cost, levelled = C.arc_slopes(net, prices, -np.inf), None
        size = float(np.abs(cost).mean()) if cost.any() else 1.0
        if cost.min(initial=0.0) < -_TIE * size:
            cost = (
                levelled := level(net._replace(cost=net.cost + _TIE * size), none, prices, none)
            ).cost
        cost, first = np.maximum(cost, 0.0) + (0.0 if levelled else _TIE * size), 0
        pairs, routes, stranded = [], [], []
        with borrowed_labels(self.nodes) as labels:
            for bundle in self.bundles:
                deadline.check()
                self.grower.grow(cost, bundle.sources, labels, bundle.scan_order)
                ends = Sparse.of(
                    offsets([len(block.sinks) for block in bundle.blocks]),
                    np.concatenate([block.sinks for block in bundle.blocks]),
                    [],
                )
                distance = self._distances(bundle, ends, labels, levelled)
                cheaper = np.flatnonzero(distance < paid[first : first + len(distance)])
                ptr, arcs = on_trees(
                    net.star, labels, indices(ends.owners()[cheaper]), ends.idx[cheaper]
                )
                pairs.append(first + cheaper)
                routes.append(Sparse(ptr, arcs, np.zeros(0)))
                stranded.append(first + np.flatnonzero(np.isinf(distance)))
                first += len(distance)
        circuits = (
            [(0, circuit.idx.copy()) for circuit in levelled.circuits.apart()] if levelled else []
        )
        return Offers(
            np.concatenate(pairs), Sparse.join(routes), np.concatenate(stranded), circuits
        )

    def mean_costs(self, prices: Floats, with_cost: bool) -> list[Floats]:
        """By bundle, of the routes to its chosen nodes."""
        net = self.net if with_cost else self.net._replace(cost=np.zeros(self.arcs))
        cost, found = C.arc_slopes(net, prices, -np.inf), []
        with borrowed_labels(self.nodes) as labels:
            for bundle in (bundle for bundle in self.bundles if bundle.shares):
                found.append(np.empty(len(bundle.chosen.idx)))
                S.mean_costs(net.star, bundle.shares, cost, bundle.chosen, labels, found[-1])
        return found

    def spread(self, change: Floats, apply: bool) -> Floats:
        """What a change of the chosen nodes' demand puts on each arc."""
        flow, first = np.zeros(self.arcs), 0
        with borrowed_labels(self.nodes) as labels:
            for bundle in (bundle for bundle in self.bundles if bundle.shares):
                due = bundle.chosen._replace(
                    value=change[first : (first := first + len(bundle.chosen.idx))]
                )
                S.spread(self.net.star, bundle.shares, due, labels, flow, bundle.flows, apply)
        return flow

    def _potentials(
        self, bundle: Bundle, labels: Labels, levelled: Levelled | None
    ) -> list[Floats]:
        """Distances; a node out of reach takes the longest, which keeps its arcs priced out."""
        distance = labels.distance[: self.nodes, : len(bundle.sources)].T.copy()
        distance = np.minimum(distance, largest(distance))
        if levelled:
            distance += levelled.potential - levelled.potential[bundle.sources, None]
        return list(distance)

    def _make_space(self, moves: bool) -> None:
        """The buffers serve pass after pass, and grow if one fills them."""
        kept, most = self.cycles, self.arcs * len(self.bundles) + 64
        if moves and (not len(kept.key) or (self._was_full and len(kept.key) < 4 * most)):
            distinct = max(2 * len(kept.key), min(most, 4 * self.arcs + 64))
            self.cycles = C.Cycles.empty(distinct, _ENTRIES * distinct + 4 * self.nodes, 2 * most)
        elif moves:
            kept.table[:] = kept.counts[C.CYCLES] = kept.counts[C.MOVES] = 0

    @property
    def _was_full(self) -> bool:
        kept, count = self.cycles, self.cycles.counts[C.CYCLES]
        return bool(count == len(kept.key) or kept.ptr[count] + 2 * self.nodes > len(kept.arc))

    def _step(
        self, request: Request, given: tuple, bundle: Bundle, circuits: Sparse, off_tree: Ints,
        work: C.Scratch, base: Totals, reply: Proposal,
    ) -> None:  # fmt: skip
        """A chained bundle steps as one block. Otherwise each lane does, from the same totals."""
        kept, (net, terms, at, _, cost, labels, flows) = self.cycles, given
        bundle.before = flows.in_use.copy() if request.checked else None
        before = _NO_ROWS if bundle.before is None else bundle.before
        first = kept.counts[C.FIRST_MOVE] = kept.counts[C.MOVES]
        if request.chained:
            reply.linear += C.improve(
                *given, before, EVERY_LANE, circuits, off_tree, work, kept, reply.change
            )
        lane_change = np.zeros(0 if request.chained else self._terms)
        for lane in range(0 if request.chained else len(bundle.sources)):
            arcs = off_tree[flows.x[flows.row[off_tree], lane] > 0]
            head, tail = (
                labels.distance[end[arcs], lane] for end in (net.star.head, net.star.tail)
            )
            # A radius is best spent where it gains most. Otherwise the farthest arcs go first, so that
            # their cycles follow the flows as they were.
            urgency = tail + cost[arcs] - head if request.radius < np.inf else head
            arcs = arcs[np.argsort(-urgency, kind="stable")]
            reply.linear += C.improve(
                *given, before, 1 << lane, circuits, arcs, work, kept, lane_change
            )
            reply.predicted += C.close_block(
                terms, base, at, request.sigma, lane_change, reply.change
            )
        bundle.moves = kept.move[first : kept.counts[C.MOVES]]
        reply.count += len(bundle.moves)
        if not request.chained:
            x = flows.in_use
            reply.length = max(
                reply.length, largest(x[: len(before)] - before), largest(x[len(before) :])
            )
