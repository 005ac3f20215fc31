"""The routes that the master knows.

Each pair's demand is in one or more parts, and each part has a key route, which carries whatever its other routes
do not. So a column is the difference between another route and the key, and a part with no column is a constant.
A column with no part is a circuit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.network.graph_bundles import network_of
from pyomo_splt.blocks.network.routes import decompose
from pyomo_splt.core.arrays import Floats, Ints, Sparse, indices, offsets, stacked
from pyomo_splt.core.problem import NetworkBlock, Problem

_ARCS_A_ROUTE = 4  # Times the root of the nodes: the space that a guess's routes get.


class Columns(NamedTuple):
    """Columns of the master: detours from the parts' key routes, and circuits."""

    part: Ints  # -1 for a circuit.
    block: Ints
    arcs: sp.csr_array  # A row for each column, with its change of the flows.

    def followed_by(self, more: "Columns") -> "Columns":
        """Return these columns, and then the others."""
        arcs = sp.csr_array(sp.vstack([self.arcs, more.arcs], format="csr"))
        return Columns(np.append(self.part, more.part), np.append(self.block, more.block), arcs)


def rows_of(row: Ints, value: Floats, rows: int) -> sp.csr_array:
    """Build a matrix with a column for each value, which stands in the given row."""
    return sp.csr_array((value, (row, np.arange(len(row)))), (rows, len(row)))


def marks(row: Ints, column: Ints, shape: tuple[int, int]) -> sp.csr_array:
    """Build a matrix with a one at each of these places."""
    return sp.csr_array((np.ones(len(row)), (row, column)), shape)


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


class Networks:
    """The problem's networks, with their pairs and the arcs of their graphs numbered throughout."""

    def __init__(self, problem: Problem) -> None:
        routed = [isinstance(b, NetworkBlock) and len(b.graph.cost) > 0 for b in problem.blocks]
        self.places = np.flatnonzero(routed)
        terms = problem.terms.size
        self.blocks: list[NetworkBlock] = [problem.blocks[q] for q in self.places]  # type: ignore[misc]
        self.others = [problem.blocks[q].as_linear() for q in np.flatnonzero(~np.array(routed))]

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

        # Pricing needs only shortest paths, so its blocks have every sink and no demand.
        priced = [
            replace(block, sinks=indices(nodes), demand=np.zeros(len(nodes)), trips=None)
            for block, nodes in zip(self.blocks, sinks, strict=True)
        ]
        self.for_pricing = replace(problem, blocks=list(priced), joint=None)

    def as_rows(self, routes: Sparse, block: Ints) -> sp.csr_array:
        """Turn each block's own lists of arcs into rows of a matrix over all arcs."""
        arcs = routes.idx + np.repeat(self.first_arc[block], np.diff(routes.ptr))
        return Sparse(routes.ptr, arcs, np.ones(len(arcs))).as_columns(len(self.cost)).T

    def routes_of(self, point: list[Sparse]) -> tuple[Ints, Floats, sp.csr_array]:
        """Decompose the flows into routes. Return each route's pair, amount and row of arcs."""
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
        return pair, np.concatenate(amounts), self.as_rows(Sparse.join(routes), self.block[pair])


class Listing:
    """The parts of the demand, each with its key route, and the columns that have been generated so far."""

    def __init__(
        self, networks: Networks, shortest: sp.csr_array, guess: list[Sparse] | None
    ) -> None:
        """`shortest` has a route for each pair, which serves whatever the guess does not."""
        self.networks = networks
        # By part.
        self.pair = np.arange(len(networks.block))
        self.demand = networks.demand
        self.key = shortest
        self.columns = Columns(
            np.zeros(0, int), np.zeros(0, int), sp.csr_array((0, len(networks.cost)))
        )
        if guess is not None:
            self._adopt(*networks.routes_of(guess))
        # The parts that are variables, in their blocks' order.
        self.trips = np.flatnonzero(networks.varies[self.pair])
        self.base = (
            self.key.T @ self.demand
        )  # The arcs' flows if all fixed demand takes its key routes.

    def _adopt(self, pair: Ints, amount: Floats, routes: sp.csr_array) -> None:
        """Take over a guess's routes.

        Each route of a fixed demand becomes a part. Trips that vary keep one part, and their routes become its columns.
        """
        networks = self.networks
        shortest = self.key
        fixed = ~networks.varies[pair]
        carried = np.bincount(pair[fixed], amount[fixed], len(networks.block))
        unsplit = np.flatnonzero(carried == 0)  # These pairs keep one part, on the shortest route.
        shares = (amount * networks.demand[pair])[fixed] / carried[pair[fixed]]
        self.pair = np.append(unsplit, pair[fixed])
        self.demand = np.append(networks.demand[unsplit], shares)
        self.key = sp.csr_array(sp.vstack([shortest[unsplit], routes[fixed]], format="csr"))

        detours = routes[~fixed] - shortest[pair[~fixed]]
        differs = np.diff(detours.indptr) > 0
        varying = pair[~fixed][differs]
        self.columns = Columns(
            np.searchsorted(unsplit, varying), networks.block[varying], detours[differs]
        )

    def paid(self, cost: Floats) -> Floats:
        """Return the cost of each part's cheapest known route."""
        least = np.zeros(len(self.pair) + 1)  # The last entry takes the circuits, whose part is -1.
        listed = self.columns
        np.minimum.at(least, listed.part, listed.arcs @ cost)
        return self.key @ cost + least[:-1]

    def add(self, new: Columns) -> None:
        self.columns = self.columns.followed_by(new)

    def amounts(self, trips: Floats) -> Floats:
        """Return what each part carries: its fixed demand, plus these trips for the parts that vary."""
        amounts = self.demand.copy()
        amounts[self.trips] += trips
        return amounts

    def flows(self, trips: Floats, z: Floats) -> list[Sparse]:
        """Return each network's point, given the variable trips and the amounts z of the columns."""
        networks = self.networks
        listed = self.columns
        trips = np.maximum(trips, -self.demand[self.trips])
        amounts = self.amounts(trips)
        z = np.pad(np.maximum(z, 0.0), (0, len(listed.part) - len(z)))

        # The master may overfill a part by its tolerance, which is taken back here.
        is_route = listed.part >= 0
        moved = np.bincount(listed.part[is_route], z[is_route], len(amounts))
        share_kept = np.minimum(amounts / np.maximum(moved, 1e-300), 1.0)
        z[is_route] *= share_kept[listed.part[is_route]]
        on_keys = np.maximum(amounts - moved, 0.0)

        # A detour plus its key is a whole route. A circuit has no key.
        used = np.flatnonzero(z)
        keys = sp.diags_array(1.0 * is_route[used]) @ self.key[listed.part[used]]
        whole_routes = listed.arcs[used] + keys
        flows = rows_of(networks.block[self.pair], on_keys, len(networks.blocks)) @ self.key
        flows += rows_of(listed.block[used], z[used], len(networks.blocks)) @ whole_routes
        flows.sum_duplicates()

        by_block = Sparse.of_columns(flows.T).apart()
        trips_left = trips
        point = []
        for block, first_arc, row in zip(
            networks.blocks, networks.first_arc, by_block, strict=True
        ):
            arc_count = len(block.graph.cost)
            own_trips, trips_left = np.split(trips_left, [block.size - arc_count])
            own_flows = Sparse.single(row.idx - first_arc, row.value)
            point.append(own_flows.followed_by(arc_count, own_trips))
        return point
