"""The routes that the master knows.

Each pair's demand is in one or more parts, and each part has a key route, which carries whatever its other routes
do not. So a column is the difference between another route and the key, and a part with no column is a constant.
A column with no part is a circuit.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.solvers.columns.pairs import Pairs
from pyomo_splt.solvers.columns.routes import Routes


class Columns(NamedTuple):
    """Columns of the master: detours from the parts' key routes, and circuits."""

    part: Ints  # -1 for a circuit.
    block: Ints
    arcs: sp.csr_array  # A row for each column, with its change of the flows.

    def followed_by(self, more: "Columns") -> "Columns":
        """Return these columns, and then the others."""
        arcs = sp.csr_array(sp.vstack([self.arcs, more.arcs], format="csr"))
        return Columns(np.append(self.part, more.part), np.append(self.block, more.block), arcs)


class Listing:
    """The parts of the demand, each with its key route, and the columns that have been generated so far."""

    def __init__(self, pairs: Pairs, shortest: sp.csr_array, guess: Routes | None) -> None:
        """`shortest` has a route for each pair, which serves whatever the guess does not."""
        self.pairs = pairs
        # By part.
        self.pair = np.arange(len(pairs.block))
        self.demand = pairs.demand
        self.key = shortest
        self.columns = Columns(
            np.zeros(0, int), np.zeros(0, int), sp.csr_array((0, len(pairs.cost)))
        )
        if guess is not None:
            self._adopt(guess.take(np.flatnonzero(guess.pair >= 0)))
        # The parts that are variables, in their blocks' order.
        self.trips = np.flatnonzero(pairs.varies[self.pair])
        self.base = (
            self.key.T @ self.demand
        )  # The arcs' flows if all fixed demand takes its key routes.

    def _adopt(self, guess: Routes) -> None:
        """Take over a guess's routes.

        Each route of a fixed demand becomes a part. Trips that vary keep one part, and their routes become its columns.
        """
        pairs = self.pairs
        shortest = self.key
        pair, _, amount, routes = guess
        fixed = ~pairs.varies[pair]
        carried = np.bincount(pair[fixed], amount[fixed], len(pairs.block))
        unsplit = np.flatnonzero(carried == 0)  # These pairs keep one part, on the shortest route.
        shares = (amount * pairs.demand[pair])[fixed] / carried[pair[fixed]]
        self.pair = np.append(unsplit, pair[fixed])
        self.demand = np.append(pairs.demand[unsplit], shares)
        self.key = sp.csr_array(sp.vstack([shortest[unsplit], routes[fixed]], format="csr"))

        detours = routes[~fixed] - shortest[pair[~fixed]]
        differs = np.diff(detours.indptr) > 0
        varying = pair[~fixed][differs]
        self.columns = Columns(
            np.searchsorted(unsplit, varying), pairs.block[varying], detours[differs]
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

    def routes(self, trips: Floats, z: Floats) -> Routes:
        """Return the routes with their flows, given the variable trips and the amounts z of the columns."""
        pairs = self.pairs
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
        pair = np.where(is_route[used], self.pair[listed.part[used]], -1)
        of_columns = Routes(pair, listed.block[used], z[used], listed.arcs[used] + keys)
        return Routes(self.pair, pairs.block[self.pair], on_keys, self.key).followed_by(of_columns)
