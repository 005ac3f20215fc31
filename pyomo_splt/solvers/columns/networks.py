"""The pairs of a problem with networks.

x has the variables of the blocks that are no networks, and then the networks' trips.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.network.graph_bundles import network_of
from pyomo_splt.blocks.network.routes import decompose
from pyomo_splt.core.arrays import Floats, Ints, Sparse, indices, offsets, stacked
from pyomo_splt.core.problem import LinearBlock, NetworkBlock, Problem
from pyomo_splt.solvers.columns.pairs import Pairs
from pyomo_splt.solvers.columns.routes import Routes, rows_of

_Item = TypeVar("_Item")
_ARCS_A_ROUTE = 4  # Times the root of the nodes: the space that a guess's routes get.


def _fixed_demand(block: NetworkBlock) -> Floats:
    """Return the fixed demand of each of a block's pairs: first its sinks', and then its trips'.

    A trip that can be negative cancels other demand at its node, but no route can carry a negative amount. So each
    trip to such a node gets the fixed demand that makes its least amount zero, and one of them gets what is left.
    """
    trips = block.trips
    if trips is None:
        return block.demand
    nodes = block.graph.nodes
    can_cancel = np.bincount(trips.node, trips.lower < 0, nodes) > 0  # By node.
    of_sinks = np.where(can_cancel[block.sinks], 0.0, block.demand)
    of_trips = np.where(can_cancel[trips.node], -trips.lower, 0.0)

    moved = np.bincount(block.sinks, block.demand - of_sinks, nodes)
    left = moved - np.bincount(trips.node, of_trips, nodes)
    destinations, first_trip = np.unique(trips.node, return_index=True)
    # Only the source can be left with less than nothing, and its route has no arcs.
    of_trips[first_trip] += np.maximum(left[destinations], 0.0)
    return np.append(of_sinks, of_trips)


def _listed_trips(block: NetworkBlock) -> Floats:
    """Return the variable trips to start from, which are zero if none are listed."""
    if block.trips is None:
        return np.zeros(0)
    return np.zeros(len(block.trips.node)) if block.listed is None else block.listed


class Networks(Pairs):
    """The problem's networks, with their pairs and the arcs of their graphs numbered throughout."""

    def __init__(self, problem: Problem) -> None:
        routed = [isinstance(b, NetworkBlock) and len(b.graph.cost) > 0 for b in problem.blocks]
        self.problem = problem
        self.places = np.flatnonzero(routed)
        terms = problem.terms.size
        self.blocks: list[NetworkBlock] = [problem.blocks[q] for q in self.places]  # type: ignore[misc]
        self._other_places = np.flatnonzero(~np.array(routed))
        self.others = [problem.blocks[q].as_linear() for q in self._other_places]
        self.beside = _beside_routes(self.others, self.blocks)

        # Blocks that share a graph share the numbers of its arcs.
        graphs = list(dict.fromkeys(block.graph for block in self.blocks))
        arc_starts = offsets([len(graph.cost) for graph in graphs]).tolist()
        first_arc_of = dict(zip(graphs, arc_starts, strict=False))
        self.first_arc = np.array([first_arc_of[block.graph] for block in self.blocks])
        self.cost = stacked(graph.cost for graph in graphs)
        self.totals = Sparse.join([graph.totals for graph in graphs]).as_columns(terms).T

        # Each block's pairs are its fixed sinks, and then the destinations of its variable trips.
        sinks = [np.append(b.sinks, b.trips.node) if b.trips else b.sinks for b in self.blocks]
        self.sinks = np.concatenate(sinks)
        self.first_pair = offsets(list(map(len, sinks))).astype(int)
        self.block = np.repeat(np.arange(len(sinks)), np.diff(self.first_pair))  # By pair.
        first_varying = self.first_pair[:-1] + np.array([len(block.sinks) for block in self.blocks])
        self.varies = np.arange(len(self.block)) >= first_varying[self.block]
        self.demand = np.concatenate([_fixed_demand(block) for block in self.blocks])
        self.listed_trips = stacked(map(_listed_trips, self.blocks))

        # Pricing needs only shortest paths, so its blocks have every sink and no demand.
        priced = [
            replace(block, sinks=indices(nodes), demand=np.zeros(len(nodes)), trips=None)
            for block, nodes in zip(self.blocks, sinks, strict=True)
        ]
        self.for_pricing = replace(problem, blocks=list(priced), joint=None, poles=[])

    def as_rows(self, routes: Sparse, block: Ints) -> sp.csr_array:
        """Turn each block's own lists of arcs into rows of a matrix over all arcs."""
        arcs = routes.idx + np.repeat(self.first_arc[block], np.diff(routes.ptr))
        return Sparse(routes.ptr, arcs, np.ones(len(arcs))).as_columns(len(self.cost)).T

    def routes_of(self, point: list[Sparse]) -> Routes:
        """Decompose the networks' flows into routes."""
        found = []
        for i, (block, q) in enumerate(zip(self.blocks, self.places, strict=True)):
            flow, trips = np.split(point[q].dense(0, block.size), [len(block.graph.cost)])
            own_pairs = slice(self.first_pair[i], self.first_pair[i + 1])
            sinks = indices(self.sinks[own_pairs])
            star = network_of(block.graph).star
            space = int(_ARCS_A_ROUTE * (len(sinks) + 10) * (block.graph.nodes**0.5 + 10))
            due = self.demand[own_pairs] + np.append(np.zeros(len(block.sinks)), trips)
            ptr, arcs, owner, amount = decompose(star, block.source, flow, sinks, due, space)
            found.append((self.first_pair[i] + owner, amount, Sparse(ptr, arcs, np.zeros(0))))
        pairs, amounts, routes = zip(*found, strict=True)
        pair = np.concatenate(pairs)
        owners = self.block[pair]
        return Routes(
            pair, owners, np.concatenate(amounts), self.as_rows(Sparse.join(routes), owners)
        )

    def x_of(self, point: list[Sparse]) -> Floats:
        """Return the variables beside the routes, given a vector for each block."""
        of_others = [
            point[q].dense(0, block.size)
            for q, block in zip(self._other_places, self.others, strict=True)
        ]
        of_trips = [
            point[q].dense(0, block.size)[len(block.graph.cost) :]
            for q, block in zip(self.places, self.blocks, strict=True)
            if block.trips
        ]
        return stacked([*of_others, *of_trips])

    def point(self, x: Floats, routes: Routes) -> list[Sparse]:
        """Return a vector for each of the problem's blocks."""
        ends = offsets([block.size for block in self.others])
        *others, trips = np.split(x, ends[1:])
        trips = np.maximum(trips, -self.demand[self.varies])
        flows = rows_of(routes.block, routes.amount, len(self.blocks)) @ routes.arcs
        flows.sum_duplicates()

        of_networks = []
        by_block = Sparse.of_columns(flows.T).apart()
        for block, first_arc, row in zip(self.blocks, self.first_arc, by_block, strict=True):
            arc_count = len(block.graph.cost)
            own_trips, trips = np.split(trips, [block.size - arc_count])
            own_flows = Sparse.single(row.idx - first_arc, row.value)
            of_networks.append(own_flows.followed_by(arc_count, own_trips))
        return self._in_order(list(map(Sparse.from_dense, others)), of_networks)

    def duals(self, of_x: Floats, potentials: list[Floats]) -> list[Floats]:
        """Return each block's duals, given those of x's rows and each network's potentials."""
        row_ends = offsets([len(block.rhs) for block in self.others])
        *others, of_origins = np.split(of_x, row_ends[1:])
        origin_duals = iter(of_origins)
        for potential, block in zip(potentials, self.blocks, strict=True):
            if block.trips and block.trips.hub != block.source:
                potential[block.trips.hub] = next(origin_duals)
        return self._in_order(others, potentials)

    def _in_order(self, others: list[_Item], networks: list[_Item]) -> list[_Item]:
        """Merge an item for each network and one for each other block into the problem's order."""
        items = [*others, *networks]
        return [items[i] for i in np.argsort(np.append(self._other_places, self.places))]


def _beside_routes(others: list[LinearBlock], networks: list[NetworkBlock]) -> LinearBlock:
    """Gather x into one block, with a row for each origin whose trips have a fixed total."""
    parts = list(others)
    for block in networks:
        trips = block.trips
        if trips:
            total = np.array([trips.total] if trips.hub != block.source else [], float)
            ones = Sparse.of_columns(sp.csc_array(np.ones((len(total), len(trips.node)))))
            parts.append(
                LinearBlock("", ones, total, trips.lower, trips.upper, trips.cost, trips.totals)
            )
    return LinearBlock.stack("beside the routes", parts)
