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
    part: Ints  # -1 for a circuit.
    block: Ints
    arcs: sp.csr_array  # Each one's change of the flows.


def rows_of(row: Ints, value: Floats, rows: int) -> sp.csr_array:
    """A column for each value, which stands in the given row."""
    return sp.csr_array((value, (row, np.arange(len(row)))), (rows, len(row)))


def marks(row: Ints, column: Ints, shape: tuple[int, int]) -> sp.csr_array:
    return sp.csr_array((np.ones(len(row)), (row, column)), shape)


class Networks:
    """The problem's networks, with their pairs and the arcs of their graphs numbered throughout."""

    def __init__(self, problem: Problem) -> None:
        routed = [isinstance(b, NetworkBlock) and len(b.graph.cost) > 0 for b in problem.blocks]
        self.places = np.flatnonzero(routed)
        terms = problem.terms.size
        self.blocks: list[NetworkBlock] = [problem.blocks[q] for q in self.places]  # type: ignore[misc]
        self.others = [problem.blocks[q].as_linear() for q in np.flatnonzero(~np.array(routed))]
        graphs = list(dict.fromkeys(block.graph for block in self.blocks))
        first = dict(zip(graphs, offsets([len(g.cost) for g in graphs]).tolist(), strict=False))
        self.first_arc = np.array([first[block.graph] for block in self.blocks])
        self.cost = stacked(graph.cost for graph in graphs)
        self.totals = Sparse.join([graph.totals for graph in graphs]).as_columns(terms).T
        sinks = [np.append(b.sinks, b.trips.node) if b.trips else b.sinks for b in self.blocks]
        self.first_pair = offsets(list(map(len, sinks))).astype(int)
        self.block = np.repeat(np.arange(len(sinks)), np.diff(self.first_pair))  # By pair.
        fixed = np.array([len(block.sinks) for block in self.blocks])
        self.varies = np.arange(len(self.block)) >= (self.first_pair[:-1] + fixed)[self.block]
        self.demand = np.zeros(len(self.block))
        self.demand[~self.varies] = np.concatenate([block.demand for block in self.blocks])
        priced = [
            replace(b, sinks=indices(nodes), demand=np.zeros(len(nodes)), trips=None)
            for b, nodes in zip(self.blocks, sinks, strict=True)
        ]
        self.sinks = np.concatenate(sinks)
        self.for_pricing = replace(problem, blocks=list(priced), joint=None)

    def as_rows(self, routes: Sparse, block: Ints) -> sp.csr_array:
        arcs = routes.idx + np.repeat(self.first_arc[block], np.diff(routes.ptr))
        return Sparse(routes.ptr, arcs, np.ones(len(arcs))).as_columns(len(self.cost)).T

    def routes_of(self, point: list[Sparse]) -> tuple[Ints, Floats, sp.csr_array]:
        """The pair, the amount and the arcs of the routes in these flows."""
        found = []
        for i, (block, q) in enumerate(zip(self.blocks, self.places, strict=True)):
            flow, trips = np.split(point[q].dense(0, block.size), [len(block.graph.cost)])
            sinks = indices(self.sinks[slice(*self.first_pair[i : i + 2])])
            star = network_of(block.graph).star
            space = int(_ARCS_A_ROUTE * (len(sinks) + 10) * (block.graph.nodes**0.5 + 10))
            due = np.append(block.demand, trips)
            ptr, arcs, owner, amount = decompose(star, block.source, flow, sinks, due, space)
            found.append((self.first_pair[i] + owner, amount, Sparse(ptr, arcs, np.zeros(0))))
        pairs, amounts, routes = zip(*found, strict=True)
        pair = np.concatenate(pairs)
        return pair, np.concatenate(amounts), self.as_rows(Sparse.join(routes), self.block[pair])


class Listing:
    def __init__(
        self, networks: Networks, shortest: sp.csr_array, guess: list[Sparse] | None
    ) -> None:
        """`shortest` has a route for each pair, which serves whatever the guess does not."""
        self.networks = networks
        n = networks
        # By part.
        self.pair = np.arange(len(n.block))
        self.demand = n.demand
        self.key = shortest
        self.columns = Columns(np.zeros(0, int), np.zeros(0, int), sp.csr_array((0, len(n.cost))))
        if guess is not None:
            self._adopt(*n.routes_of(guess))
        # The parts that are variables, in their blocks' order.
        self.trips = np.flatnonzero(n.varies[self.pair])
        self.base = self.key.T @ self.demand  # By arc.

    def _adopt(self, pair: Ints, amount: Floats, routes: sp.csr_array) -> None:
        """Each route of a fixed demand is a part. Trips that vary have one part, and their routes are its columns."""
        n = self.networks
        fixed = ~self.networks.varies[pair]
        shortest = self.key
        carried = np.bincount(pair[fixed], amount[fixed], len(n.block))
        self.pair = np.append(rest := np.flatnonzero(carried == 0), pair[fixed])
        parts = (amount * n.demand[pair])[fixed] / carried[pair[fixed]]
        self.demand = np.append(n.demand[rest], parts)
        self.key = sp.csr_array(sp.vstack([shortest[rest], routes[fixed]], format="csr"))
        arcs = routes[~fixed] - shortest[pair[~fixed]]
        pair = pair[~fixed]
        other = np.diff(arcs.indptr) > 0
        pair = pair[other]
        self.columns = Columns(np.searchsorted(rest, pair), n.block[pair], arcs[other])

    def paid(self, cost: Floats) -> Floats:
        """By part, the cost of its cheapest known route."""
        least = np.zeros(len(self.pair) + 1)
        listed = self.columns
        np.minimum.at(least, listed.part, listed.arcs @ cost)
        return self.key @ cost + least[:-1]

    def add(self, new: Columns) -> None:
        old = self.columns
        arcs = sp.csr_array(sp.vstack([old.arcs, new.arcs], format="csr"))
        self.columns = Columns(np.append(old.part, new.part), np.append(old.block, new.block), arcs)

    def amounts(self, trips: Floats) -> Floats:
        """By part."""
        amounts = self.demand.copy()
        amounts[self.trips] = trips
        return amounts

    def flows(self, trips: Floats, z: Floats) -> list[Sparse]:
        """Each network's point. The master may overfill a part by its tolerance, which is taken back here."""
        n = self.networks
        listed = self.columns
        amounts = self.amounts(np.maximum(trips, 0.0))
        z = np.pad(np.maximum(z, 0.0), (0, len(listed.part) - len(z)))
        routed = listed.part >= 0
        moved = np.bincount(listed.part[routed], z[routed], len(amounts))
        z[routed] *= np.minimum(amounts / np.maximum(moved, 1e-300), 1.0)[listed.part[routed]]
        used = np.flatnonzero(z)
        keys = np.maximum(amounts - moved, 0.0)
        whole = listed.arcs[used] + sp.diags_array(1.0 * routed[used]) @ self.key[listed.part[used]]
        flows = rows_of(n.block[self.pair], keys, len(n.blocks)) @ self.key
        flows += rows_of(listed.block[used], z[used], len(n.blocks)) @ whole
        flows.sum_duplicates()
        left = amounts[self.trips]
        point = []
        for block, start, row in zip(
            n.blocks, n.first_arc, Sparse.of_columns(flows.T).apart(), strict=True
        ):
            arcs = len(block.graph.cost)
            trips, left = np.split(left, [block.size - arcs])
            point.append(Sparse.single(row.idx - start, row.value).followed_by(arcs, trips))
        return point
