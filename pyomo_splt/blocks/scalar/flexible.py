"""The network subsolver for one block with variable demand, or with slopes of either sign."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_splt.blocks.messages import Proposal, Request
from pyomo_splt.blocks.scalar import kernel as K
from pyomo_splt.blocks.scalar import trips as Q
from pyomo_splt.blocks.scalar.circuits import find_potentials
from pyomo_splt.blocks.scalar.solver import NetworkSolver
from pyomo_splt.blocks.scalar.trees import Forest, grow, new_labels, shortest_tree
from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse, dot, largest
from pyomo_splt.core.evaluate import Totals
from pyomo_splt.core.jit import kernel
from pyomo_splt.core.moves import LOWER, UPPER
from pyomo_splt.core.problem import NetworkBlock, Trips
from pyomo_splt.core.terms import Terms

_PATH = 300  # The buffers keep the trips' moves if these average no more entries than this.


class FlexibleSolver(NetworkSolver):
    def __init__(self, blocks: Sequence[NetworkBlock], by_term: K.TermScratch) -> None:
        super().__init__(blocks, by_term)
        (self.block,) = blocks
        self.trips = trips = self.block.trips or Trips.none(self.block.source)
        self.arcs, self.has_total = len(self.block.graph.tail), trips.hub != self.block.source
        self.ceiling = trips.total - float(trips.lower.sum()) if self.has_total else np.inf
        self.one_signed = np.zeros(0) if self.block.one_signed is None else self.block.one_signed
        self._further_entries += len(trips.node) * min(4 * self.nodes, _PATH)

    def start(
        self, request: Request, terms: Terms, guess: Sparse | None
    ) -> Sparse | tuple[int, Ints]:
        self.terms = terms
        assert request.prices is not None
        block, trips, arcs = self.block, self.trips, self.arcs
        x = None if guess is None else guess.dense(0, len(block.cost))
        cost = K.arc_costs(self.net, request.prices)
        if (
            block.one_signed is not None and cost.any()
        ):  # All flow would crowd onto arcs that seem free.
            cost[cost == 0] = np.median(cost[cost > 0])
        q = self._first_trips(request, cost, None if x is None else x[arcs:])
        due = np.bincount(
            np.append(block.sinks, trips.node), np.append(block.demand, q), self.nodes
        )
        due[block.source] = 0.0
        flows = None if x is None else Sparse.from_dense(x[:arcs])
        found = self._load(cost, Sparse.from_dense(np.maximum(due, 0.0)), flows)
        return (
            Sparse.from_dense(np.append(found.dense(0, arcs), q))
            if isinstance(found, Sparse)
            else found
        )

    def _first_trips(self, request: Request, cost: Floats, guess: Floats | None) -> Floats:
        """The guess, or each one's optimum on its shortest path; then any total is made up evenly."""
        trips, terms, prices = self.trips, self.terms, request.prices
        guess = self.block.listed if guess is None and self.has_total else guess
        q = np.clip(trips.lower if guess is None else guess, trips.lower, trips.upper)
        if guess is None and not self.has_total:
            linear = Q.linear_costs(trips, prices, shortest_tree(self.net.star, cost, trips.hub)[1])
            best, gain = Q.best_responses(trips, terms, linear, q, np.inf)
            return np.where(np.isfinite(gain), best, q)
        missing = trips.total - q.sum()
        if self.has_total and abs(missing) > 1e-13 * np.abs(q).sum():
            room = np.minimum(trips.upper - q, missing) if missing > 0 else q - trips.lower
            q = np.clip(q + missing * room / (room.sum() or 1.0), trips.lower, trips.upper)
        return q

    def _run(
        self, net: K.Network, request: Request, point: Sparse, base: Totals, at: Totals,
        settings: K.Settings, out: K.Output, proposal: Proposal,
    ) -> None:  # fmt: skip
        trips, size = self.trips, largest(point.value) or 1.0
        if not request.with_cost:
            trips = trips._replace(cost=0.0 * trips.cost, owned=np.zeros_like(trips.owned))
        if settings.radius == np.inf:  # Nothing else would end a linear step.
            settings = settings._replace(radius=10 * size)
        prices = at.g.copy() if request.prices is None else request.prices
        q, distance, linear, lifted, entry = _solve_block(
            net, trips, self.one_signed, self.forest, point, self.terms, base, at,
            proposal.change, prices, settings, self.by_term, out,
        )  # fmt: skip
        marginal, multiplier = Q.marginal_costs(trips, self.terms, linear, q)
        multiplier = multiplier if self.has_total else 0.0
        gain = Q.best_responses(trips, self.terms, linear - multiplier, q, self.ceiling)[1]
        endless = np.isinf(gain)
        gain[endless] = size * np.abs(marginal[endless])
        out.sums[K.GAP] += gain.sum() + abs(multiplier * (q.sum() - trips.total))
        proposal.bounded = not (endless.any() or (entry == -2).any())
        if (known := entry >= 0).any():
            term, weight = net.totals.idx[entry[known]], net.totals.value[entry[known]]
            proposal.lifts = [Sparse.of([0, len(term)], term, lifted[known] / weight)]
        out.sums[K.GAP] += 2 * size * dot(lifted, ~known)
        if request.duals:
            ends = trips.node[trips.dead_end]
            distance[ends] -= np.maximum(marginal - multiplier, 0.0)[trips.dead_end]
            distance[trips.hub] = multiplier
            proposal.duals = [distance]

    def _report(self, request: Request, out: K.Output, proposal: Any) -> None:
        super()._report(request, out, proposal)
        if (moves := proposal.moves) is not None:
            own = np.flatnonzero(moves.slot < len(self.trips.node))
            moves.box[own, LOWER] = self.trips.lower[moves.slot[own]]
            moves.box[own, UPPER] = self.trips.upper[moves.slot[own]]


@kernel
def _take_in(point: Sparse, arcs: int, count: int, work: K.Scratch, out: K.Output) -> None:
    """Give the first slots to the trips, and one to each arc with flow."""
    for k in range(count):
        work.slot[arcs + k], out.point.idx[k], out.point.value[k] = k, arcs + k, 0.0
    for e in range(len(point.idx)):
        a = point.idx[e]
        if a >= arcs:
            out.point.value[work.slot[a]] = point.value[e]
        elif point.value[e] > 0.0:
            work.slot[a], out.point.idx[count], out.point.value[count] = count, a, point.value[e]
            count += 1
    out.counts[K.SLOTS] = count


@kernel
def _solve_block(
    net: K.Network, trips: Trips, one_signed: Floats, forest: Forest, point: Sparse, terms: Terms,
    base: Totals, at: Totals, change: Floats, prices: Floats, settings: K.Settings,
    by_term: K.TermScratch, out: K.Output,
) -> tuple[Floats, Floats, Floats, Floats, Ints]:  # fmt: skip
    """Measure the gap of the routes, and step.

    Returns the trips before the step, the distances, the trips' linear costs, and for each lifted arc its
    lift and its `entry` from `find_potentials`.
    """
    star, nodes, source, count = net.star, forest.tree.shape[1], forest.source[0], len(trips.node)
    arcs, labels, flow = len(star.tail), new_labels(nodes), out.point.value
    work = K.new_scratch(
        nodes, arcs + count, by_term, np.empty(nodes, INDEX), trips.lower, trips.upper
    )
    _take_in(point, arcs, count, work, out)
    q, cost, lifted = flow[:count].copy(), np.empty(arcs), np.zeros(arcs)
    for a in range(arcs):
        cost[a] = K.arc_slope(net, prices, a)
    potential, entry = np.zeros(nodes), np.full(arcs, -1, np.int64)
    if len(one_signed):
        potential, entry = find_potentials(
            net, one_signed, cost, terms, base, at, settings, work, out
        )
    for a in range(arcs):
        if entry[a] != -1:
            lifted[a] = cost[a] - K.arc_slope(net, prices, a)
        cost[a] = max(cost[a] + potential[star.tail[a]] - potential[star.head[a]], 0.0)
    forest.size[0] = grow(star, cost, source, forest.tree[0], forest.size[0], labels)
    reduced, distance = labels.distance, np.empty(nodes)
    for v in range(nodes):  # A node out of reach must be no nearer than any other.
        labels.span[0] = max(labels.span[0], reduced[v] if reduced[v] < np.inf else 0.0)
    for v in range(nodes):
        reduced[v] = min(reduced[v], labels.span[0])
        distance[v] = reduced[v] + potential[v] - potential[source]
    for e in range(len(point.idx)):
        a = point.idx[e]
        if a < arcs:
            excess = reduced[star.tail[a]] + cost[a] - reduced[star.head[a]]
            out.sums[K.GAP] += point.value[e] * (excess - lifted[a])
    linear = Q.linear_costs(trips, prices, distance)
    if settings.radius > 0.0:
        Q.find_widest(star, source, work, flow)
        for slot in range(count, out.counts[K.SLOTS]):
            a = out.point.idx[slot]
            if labels.parent[star.head[a]] != a:
                K.improve(net, terms, at, settings, labels, a, np.int64(0), work, out)
        if count:
            Q.find_widest(star, source, work, flow)
            marginal = Q.marginal_costs(trips, terms, linear, q)[0]
            Q.step_trips(net, trips, source, marginal, terms, at, settings, labels, work, out)
    out.point.ptr[1] = out.counts[K.SLOTS]
    K.close_block(terms, base, at, change, settings, work, out)
    kept = 0
    for a in range(arcs):
        lifted[kept], entry[kept] = lifted[a], entry[a]
        kept += entry[a] != -1
    return q, distance, linear, lifted[:kept], entry[:kept]
