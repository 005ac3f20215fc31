"""The bundles of one batch on one graph, and their subproblems.

A pass visits each bundle in turn. It grows the bundle's shortest-path trees (`trees.py`),
measures the gap as the flow off those trees times its reduced cost, and shifts that flow round
cycles (`cycles.py`). Where slopes may be negative, they are first levelled (`circuits.py`). A
block's *chosen* nodes are those whose trips the master sets, as it does for elastic demand.
"""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.messages import (
    GapRequest,
    KeepUp,
    MoveRequest,
    Proposal,
    Request,
    StepRequest,
)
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
    """Return the graph in the form that the kernels take, which is built once for each graph."""
    if graph not in _networks:
        shared = np.bincount(graph.totals.idx).max(initial=0) > 1
        star = Star.of(graph.nodes, graph.tail, graph.head)
        _networks[graph] = C.PricedGraph(star, graph.cost, graph.totals, bool(shared))
    return _networks[graph]


@dataclass(eq=False)
class Bundle:
    """Up to `LANES` blocks on one graph, with a lane of flows for each."""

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
        """Return each lane's demand: its fixed trips, plus these `trips` to the chosen nodes."""
        parts = [Sparse.single(block.sinks, block.demand) for block in self.blocks]
        if len(trips):
            for lane, wanted in enumerate(self.chosen._replace(value=trips).apart()):
                _, nodes, amounts = Sparse.join([parts[lane], wanted])
                parts[lane] = Sparse.from_dense(np.maximum(np.bincount(nodes, amounts), 0.0))
        return Sparse.join(parts)

    def export(self) -> Sparse:
        """Return the flows, with a vector for each block."""
        return Sparse(*F.by_lane(self.flows, len(self.sources)))

    def load(self, point: Sparse) -> None:
        """Replace the flows by this point, which has a vector for each block."""
        self.flows = F.LaneFlows.empty(len(self.flows.row))
        F.add_lanes(self.flows, point)

    def shorten(self, fraction: float) -> None:
        """Keep this fraction of the step that awaits the master's decision, if there is one."""
        before = self.before
        self.before = None
        if before is not None and fraction != 1.0:
            x = self.flows.in_use
            x[len(before) :] *= fraction
            x[: len(before)] = before + fraction * (x[: len(before)] - before)


class _Pass(NamedTuple):
    """What the steps of all bundles share in one pass."""

    step: StepRequest
    net: C.PricedGraph
    terms: Terms
    base: Totals  # The master's totals.
    at: Totals  # The totals that follow the steps.
    settings: C.ShiftSettings
    circuits: Sparse
    work: C.Scratch


class GraphBundles:
    """Bundles that share a graph, and with it the buffers for their trees and cycles."""

    def __init__(self, groups: Sequence[Sequence[NetworkBlock]], terms: int) -> None:
        """Make a bundle of each group of blocks. `terms` is the problem's number of terms."""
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
        """Return the bundles' flow on each arc, and the largest flow of any one block."""
        flow = np.zeros(self.arcs)
        return flow, max(F.add_totals(bundle.flows, flow) for bundle in bundles)

    def totals(self, flow: Floats) -> Floats:
        """Return what this flow by arc adds to each term's total."""
        return combine(self.net.totals, flow, self._terms)

    def start(
        self, bundle: Bundle, prices: Floats, guess: Sparse | None, trips: Floats
    ) -> tuple[int, Ints] | None:
        """Give the bundle its first flows.

        A guess that carries the demand is kept. Otherwise the demand follows the guess's
        shares, or with no guess the shortest paths. If a block has no point, return its lane
        and the nodes that it cannot reach.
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
            lane = F.first_stranded(labels, demand)
            if lane >= 0:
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
        """Return the arcs of the first lane's shortest-path tree at these prices."""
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
        net = self._network(asked.with_cost)
        if self._one_signed is None:
            levelled = None
            cost = C.arc_slopes(net, asked.prices, 0.0)
            size = np.inf
        else:
            levelled = level(net, self._one_signed, asked.prices, base.h)
            cost = levelled.cost
            size = self._charge(levelled, reply)
        # A measured gap needs all trees at one set of costs. Otherwise each sees the latest.
        follows_steps = step and step.chained and not (request.gap or levelled)
        if step:
            settings = self._settings(step, request.moves, size)
            if settings.moves:
                self._make_space()
            circuits = levelled.circuits if levelled else _NO_CIRCUITS
            work = C.Scratch.of(self.nodes, self._terms)
            shared = _Pass(step, net, terms, base, at, settings, circuits, work)

        found = np.empty(self.arcs, INDEX)
        with borrowed_labels(self.nodes) as labels:
            for i, bundle in enumerate(self.bundles):
                if reply.gap > asked.give_up:
                    return
                request.deadline.check()
                if follows_steps and i > 0:
                    cost = C.arc_slopes(net, at.g, 0.0)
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
                    self._step(shared, bundle, cost, labels, found[:count], reply)
                    keep_up(at, reply.change)

    def _network(self, with_cost: bool) -> C.PricedGraph:
        """Return the graph, with or without its linear costs."""
        if with_cost:
            return self.net
        return self.net._replace(cost=np.zeros(self.arcs))

    def _settings(
        self, step: StepRequest, moves: MoveRequest | None, size: float
    ) -> C.ShiftSettings:
        """Translate a request for the kernel. `size` is that of the flows."""
        radius = step.radius
        if radius == np.inf:
            radius = 10 * size  # A shift round a circuit needs some limit.
        signed = self._one_signed is not None
        may_be_undone = not step.chained or bool(moves and moves.stiff)
        return C.ShiftSettings(step.sigma, radius, signed, moves is not None, may_be_undone)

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
        """List in `found` the arcs with flow off a tree. Return their number, and the gap."""
        given = self.net.star, cost, labels, bundle.flows, tidy, found
        if self._one_signed is None:
            count, gap = C.find_off_tree(*given)
            if np.isfinite(gap):
                return count, gap
        # A circuit of flow may lie out of reach. Its nodes count as no nearer than any other.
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
        """Add to `found` each route that costs less than its pair has `paid`.

        This graph's pairs are numbered from `first`. The arcs' linear costs have this `weight`.
        Of routes that tie, the one with the fewest arcs is taken. Return the negative circuits,
        and the next pair's number.
        """
        net = self.net._replace(cost=weight * self.net.cost)
        zeros = np.zeros(self._terms)
        cost = C.arc_slopes(net, prices, -np.inf)
        levelled = None
        tie = _TIE * (float(np.abs(cost).mean()) if cost.any() else 1.0)
        if cost.min(initial=0.0) < -tie:
            levelled = level(net._replace(cost=net.cost + tie), zeros, prices, zeros)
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
        if levelled is None:
            return [], first
        return [circuit.idx for circuit in levelled.circuits.apart()], first

    def mean_costs(self, prices: Floats, with_cost: bool) -> list[Floats]:
        """Return, for each bundle with shares, the mean cost of the routes to its chosen nodes."""
        net = self._network(with_cost)
        cost = C.arc_slopes(net, prices, -np.inf)
        sharing = (b for b in self.bundles if b.shares)
        with borrowed_labels(self.nodes) as labels:
            return [S.mean_costs(net.star, b.shares, cost, b.chosen, labels) for b in sharing]

    def spread(self, change: Floats, apply: bool) -> Floats:
        """Return what a change of the chosen nodes' demand puts on each arc.

        With `apply`, the bundles' flows change by that much.
        """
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
        """Return each block's multipliers, which are its distances.

        A node out of reach takes the longest distance, which keeps its arcs priced out.
        """
        distance = labels.distance[: self.nodes, : len(bundle.sources)].T.copy()
        distance = np.minimum(distance, largest(distance))
        if levelled:
            distance += levelled.potential - levelled.potential[bundle.sources, None]
        return list(distance)

    def _make_space(self) -> None:
        """Empty the buffers for a pass's cycles, or enlarge them if the last pass filled them."""
        capacity = len(self.cycles.key)
        most = self.arcs * len(self.bundles) + 64
        if capacity == 0 or (self._was_full and capacity < 4 * most):
            distinct = max(2 * capacity, min(most, 4 * self.arcs + 64))
            self.cycles = C.Cycles.empty(distinct, _ENTRIES * distinct + 4 * self.nodes, 2 * most)
        else:
            self.cycles.clear()

    @property
    def _was_full(self) -> bool:
        """Whether the last pass may have had no space for some cycle."""
        kept = self.cycles
        count = self.cycles.counts[C.CYCLES]
        return bool(count == len(kept.key) or kept.ptr[count] + 2 * self.nodes > len(kept.arc))

    def _step(
        self,
        shared: _Pass,
        bundle: Bundle,
        cost: Floats,
        labels: Labels,
        off_tree: Ints,
        reply: Proposal,
    ) -> None:
        """Take a bundle's step, given its trees at these arc costs, and note its moves.

        A chained bundle steps as one block. Otherwise each lane steps alone, from the same totals.
        """
        step, net, terms, base, at, settings, circuits, work = shared
        kept = self.cycles
        flows = bundle.flows
        bundle.before = flows.in_use.copy() if step.checked else None
        before = _NO_ROWS if bundle.before is None else bundle.before
        first_move = kept.counts[C.MOVES]
        kept.counts[C.FIRST_MOVE] = first_move

        def improve(lanes: int, arcs: Ints, change: Floats) -> None:
            subproblem = net, terms, at, settings, cost, labels, flows, before
            reply.linear += C.improve(*subproblem, lanes, circuits, arcs, work, kept, change)

        if step.chained:
            improve(EVERY_LANE, off_tree, reply.change)
        else:
            change = np.zeros(self._terms)
            for lane in range(len(bundle.sources)):
                arcs = off_tree[flows.x[flows.row[off_tree], lane] > 0]
                distance = labels.distance[:, lane]
                improve(1 << lane, _by_urgency(net.star, cost, distance, arcs, step.radius), change)
                reply.predicted += C.close_block(terms, base, at, step.sigma, change, reply.change)
            old, new = np.split(flows.in_use, [len(before)])
            reply.length = max(reply.length, largest(old - before), largest(new))
        bundle.moves = kept.move[first_move : kept.counts[C.MOVES]]
        reply.count += len(bundle.moves)


def _by_urgency(star: Star, cost: Floats, distance: Floats, arcs: Ints, radius: float) -> Ints:
    """Sort one lane's off-tree arcs into the order in which flow should leave them."""
    to_head = distance[star.head[arcs]]
    if radius < np.inf:  # A radius is best spent where the reduced cost is greatest.
        reduced = distance[star.tail[arcs]] + cost[arcs] - to_head
        return arcs[np.argsort(-reduced, kind="stable")]
    # The farthest arcs go first, so that their cycles follow the flows as they were.
    return arcs[np.argsort(-to_head, kind="stable")]


def _distances(bundle: Bundle, nodes: Sparse, labels: Labels, levelled: Levelled | None) -> Floats:
    """Return each lane's distances to its `nodes`, with the potentials of any levelling undone."""
    distance = F.picked(labels.distance, nodes)
    if levelled:
        potential = levelled.potential
        distance += potential[nodes.idx] - potential[bundle.sources][nodes.owners()]
    return distance
