"""The bundles of one batch on one graph, and their subproblems."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pyomo_splt.blocks.messages import GapRequest, KeepUp, Proposal, Request, StepRequest
from pyomo_splt.blocks.network import cycles as C
from pyomo_splt.blocks.network import flows as F
from pyomo_splt.blocks.network import shares as S
from pyomo_splt.blocks.network.circuits import Levelled, level
from pyomo_splt.blocks.network.routes import Offers, on_trees
from pyomo_splt.blocks.network.trees import NO_ARC, Grower, Labels, ScanOrder, Star, borrowed_labels
from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse, dot, indices, largest
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.evaluate import Totals
from pyomo_splt.core.lanes import EVERY_LANE, LANES
from pyomo_splt.core.problem import Graph, NetworkBlock
from pyomo_splt.core.products import combine
from pyomo_splt.core.terms import Terms

_networks: "weakref.WeakKeyDictionary[Graph, C.PricedGraph]" = weakref.WeakKeyDictionary()
_NO_ROWS = np.zeros((0, LANES))
_NO_CIRCUITS = Sparse.empty()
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
        return Sparse.of_lists([indices([]) if b.chosen is None else b.chosen for b in self.blocks])

    def demand(self, trips: Floats) -> Sparse:
        """By lane. The `trips` are those of the chosen nodes."""
        parts = [Sparse.single(block.sinks, block.demand) for block in self.blocks]
        if len(trips):
            for lane, wanted in enumerate(self.chosen._replace(value=trips).apart()):
                _, nodes, amounts = Sparse.join([parts[lane], wanted])
                parts[lane] = Sparse.from_dense(np.maximum(np.bincount(nodes, amounts), 0.0))
        return Sparse.join(parts)

    def export(self) -> Sparse:
        return Sparse(*F.by_lane(self.flows, len(self.sources)))

    def load(self, point: Sparse) -> None:
        self.flows = F.LaneFlows.empty(len(self.flows.row))
        F.add_lanes(self.flows, point)

    def shorten(self, fraction: float) -> None:
        before = self.before
        self.before = None
        if before is not None and fraction != 1.0:
            x = self.flows.in_use
            x[len(before) :] *= fraction
            x[: len(before)] = before + fraction * (x[: len(before)] - before)


class GraphBundles:
    def __init__(self, groups: Sequence[Sequence[NetworkBlock]], terms: int) -> None:
        """Each group of blocks is a bundle."""
        first = groups[0][0]
        self.net = network_of(first.graph)
        self._one_signed = first.one_signed
        self.nodes = first.graph.nodes
        self.arcs = len(first.graph.cost)
        self._terms = terms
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
        demand = bundle.demand(trips)
        star = self.net.star
        if guess is not None:
            bundle.load(guess)
            if S.carries(star, bundle.sources, demand, guess):
                return None
        cost = C.arc_slopes(self.net, prices, 0.0)
        # All flow would crowd onto arcs that seem free.
        if self._one_signed is not None and cost.any():
            cost[cost == 0] = np.median(cost[cost > 0])
        flows = self._spare or F.LaneFlows.empty(self.arcs)
        self._spare = None
        with borrowed_labels(self.nodes) as labels:
            order = self.grower.grow_in_order(cost, bundle.sources, labels, bundle.scan_order)
            if (lane := F.first_stranded(labels, demand)) >= 0:
                sinks = demand.section(lane, lane + 1).idx
                return lane, sinks[np.isinf(labels.distance[sinks, lane])]
            if guess is None:
                F.load_trees(star, labels, order, demand, flows)
            else:
                shares = S.shares_of(star, labels, order, bundle.sources, bundle.flows)
                S.spread(star, shares, demand, labels, np.zeros(self.arcs), flows)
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
        keep_up: KeepUp,
    ) -> None:
        """Measure each bundle's gap and take its step, adding the figures to `reply`."""
        asked = request.gap or GapRequest(at.g)
        step = request.step
        signed = self._one_signed
        net = self.net if asked.with_cost else self.net._replace(cost=np.zeros(self.arcs))
        levelled = None if signed is None else level(net, signed, asked.prices, base.h)
        follows_steps = step and step.chained and not (request.gap or levelled)
        cost = levelled.cost if levelled else C.arc_slopes(net, asked.prices, 0.0)
        size = self._charge(levelled, reply) if levelled else np.inf
        if step:
            # A circuit needs some limit.
            radius = step.radius if step.radius < np.inf else 10 * size
            moves = request.moves is not None
            emptied = not step.chained or bool(request.moves and request.moves.stiff)
            settings = C.ShiftSettings(step.sigma, radius, signed is not None, moves, emptied)
            circuits = levelled.circuits if levelled else _NO_CIRCUITS
            self._make_space(moves)
            work = C.Scratch.of(self.nodes, self._terms)
        found = np.empty(self.arcs, INDEX)
        with borrowed_labels(self.nodes) as labels:
            for i, bundle in enumerate(self.bundles):
                if reply.gap > asked.give_up:
                    return
                request.deadline.check()
                cost = C.arc_slopes(net, at.g, 0.0) if follows_steps and i else cost
                order = self.grower.grow_in_order(cost, bundle.sources, labels, bundle.scan_order)
                if asked.shares and len(bundle.chosen.idx):
                    bundle.shares = S.shares_of(
                        net.star, labels, order, bundle.sources, bundle.flows
                    )
                count, gap = self._off_tree(bundle, cost, labels, step is not None, found)
                reply.gap += gap
                if request.gap and len(bundle.chosen.idx):
                    reply.distances.append(_distances(bundle, bundle.chosen, labels, levelled))
                if asked.duals:
                    reply.duals += self._potentials(bundle, labels, levelled)
                if step:
                    given = net, terms, at, settings, cost, labels, bundle.flows
                    self._step(step, given, bundle, circuits, found[:count], work, base, reply)
                    keep_up(at, reply.change)

    def _charge(self, levelled: Levelled, reply: Proposal) -> float:
        """Account for the lifts in the gap. Returns the size of the flows."""
        flow, size = self.on_arcs(self.bundles)
        size = size or 1.0
        blocks = sum(len(bundle.sources) for bundle in self.bundles)
        reply.gap += 2 * size * blocks * levelled.unpriced - dot(flow, levelled.lift)
        reply.bounded &= not levelled.unpriced
        reply.lifts += levelled.lifts
        return size

    def _off_tree(
        self, bundle: Bundle, cost: Floats, labels: Labels, tidy: bool, found: Ints
    ) -> tuple[int, float]:
        """As `find_off_tree`. A circuit of flow may lie out of reach, and is then no nearer than any node."""
        given = self.net.star, cost, labels, bundle.flows, tidy, found
        if self._one_signed is None and np.isfinite((counted := C.find_off_tree(*given))[1]):
            return counted
        distance = labels.distance[: self.nodes]
        np.minimum(distance, largest(distance), out=distance)
        return C.find_off_tree(*given)

    def offer(
        self,
        prices: Floats,
        weight: float,
        paid: Floats,
        first: int,
        deadline: Deadline,
        found: Offers,
    ) -> tuple[list[Ints], int]:
        """Add the routes of the pairs from `first` on. Returns the circuits, and the next pair.

        The arcs' linear costs have this `weight`. Of routes that tie, the one with the fewest arcs is taken.
        """
        net = self.net._replace(cost=weight * self.net.cost)
        none = np.zeros(self._terms)
        cost = C.arc_slopes(net, prices, -np.inf)
        levelled = None
        tie = _TIE * (float(np.abs(cost).mean()) if cost.any() else 1.0)
        if cost.min(initial=0.0) < -tie:
            levelled = level(net._replace(cost=net.cost + tie), none, prices, none)
        cost = levelled.cost if levelled else np.maximum(cost, 0.0) + tie
        with borrowed_labels(self.nodes) as labels:
            for bundle in self.bundles:
                deadline.check()
                self.grower.grow(cost, bundle.sources, labels, bundle.scan_order)
                ends = Sparse.of_lists([block.sinks for block in bundle.blocks])
                distance = _distances(bundle, ends, labels, levelled)
                cheaper = np.flatnonzero(distance < paid[first : first + len(distance)])
                lanes = indices(ends.owners()[cheaper])
                ptr, arcs = on_trees(net.star, labels, lanes, ends.idx[cheaper])
                found.pairs.append(first + cheaper)
                found.routes.append(Sparse(ptr, arcs, np.zeros(0)))
                found.stranded.append(first + np.flatnonzero(np.isinf(distance)))
                first += len(distance)
        return [circuit.idx for circuit in levelled.circuits.apart()] if levelled else [], first

    def mean_costs(self, prices: Floats, with_cost: bool) -> list[Floats]:
        """By bundle, of the routes to its chosen nodes."""
        net = self.net if with_cost else self.net._replace(cost=np.zeros(self.arcs))
        cost = C.arc_slopes(net, prices, -np.inf)
        sharing = (b for b in self.bundles if b.shares)
        with borrowed_labels(self.nodes) as labels:
            return [S.mean_costs(net.star, b.shares, cost, b.chosen, labels) for b in sharing]

    def spread(self, change: Floats, apply: bool) -> Floats:
        """What a change of the chosen nodes' demand puts on each arc."""
        flow = np.zeros(self.arcs)
        with borrowed_labels(self.nodes) as labels:
            for bundle in self.bundles:
                if bundle.shares:
                    part, change = np.split(change, [len(bundle.chosen.idx)])
                    due = bundle.chosen._replace(value=part)
                    changed = bundle.flows if apply else F.NO_FLOWS
                    S.spread(self.net.star, bundle.shares, due, labels, flow, changed)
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
        kept = self.cycles
        most = self.arcs * len(self.bundles) + 64
        if moves and (not len(kept.key) or (self._was_full and len(kept.key) < 4 * most)):
            distinct = max(2 * len(kept.key), min(most, 4 * self.arcs + 64))
            self.cycles = C.Cycles.empty(distinct, _ENTRIES * distinct + 4 * self.nodes, 2 * most)
        elif moves:
            kept.table[:] = kept.counts[C.CYCLES] = kept.counts[C.MOVES] = 0

    @property
    def _was_full(self) -> bool:
        kept = self.cycles
        count = self.cycles.counts[C.CYCLES]
        return bool(count == len(kept.key) or kept.ptr[count] + 2 * self.nodes > len(kept.arc))

    def _step(
        self,
        step: StepRequest,
        given: tuple,
        bundle: Bundle,
        circuits: Sparse,
        off_tree: Ints,
        work: C.Scratch,
        base: Totals,
        reply: Proposal,
    ) -> None:
        """A chained bundle steps as one block. Otherwise each lane does, from the same totals."""
        kept = self.cycles
        (net, terms, at, _, cost, labels, flows) = given
        bundle.before = flows.in_use.copy() if step.checked else None
        before = _NO_ROWS if bundle.before is None else bundle.before
        first = kept.counts[C.FIRST_MOVE] = kept.counts[C.MOVES]

        def improve(lanes: int, arcs: Ints, change: Floats) -> None:
            reply.linear += C.improve(*given, before, lanes, circuits, arcs, work, kept, change)

        if step.chained:
            improve(EVERY_LANE, off_tree, reply.change)
        else:
            change = np.zeros(self._terms)
            for lane in range(len(bundle.sources)):
                arcs = off_tree[flows.x[flows.row[off_tree], lane] > 0]
                head = labels.distance[net.star.head[arcs], lane]
                reduced = labels.distance[net.star.tail[arcs], lane] + cost[arcs] - head
                # A radius is best spent where it gains most. Otherwise the farthest arcs go first, so that
                # their cycles follow the flows as they were.
                urgency = reduced if step.radius < np.inf else head
                improve(1 << lane, arcs[np.argsort(-urgency, kind="stable")], change)
                reply.predicted += C.close_block(terms, base, at, step.sigma, change, reply.change)
            old, new = np.split(flows.in_use, [len(before)])
            reply.length = max(reply.length, largest(old - before), largest(new))
        bundle.moves = kept.move[first : kept.counts[C.MOVES]]
        reply.count += len(bundle.moves)


def _distances(bundle: Bundle, nodes: Sparse, labels: Labels, levelled: Levelled | None) -> Floats:
    distance = F.picked(labels.distance, nodes)
    if levelled:
        potential = levelled.potential
        distance += potential[nodes.idx] - potential[bundle.sources][nodes.owners()]
    return distance
