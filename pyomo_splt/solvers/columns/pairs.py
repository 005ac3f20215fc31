"""A problem as the masters see it: pairs whose routes are generated, and the variables x beside those routes.

`networks.py` gives this view of a problem with networks, and `listed.py` of one whose paths are variables.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Flags, Floats, Ints, Sparse
from pyomo_splt.core.problem import LinearBlock, Problem
from pyomo_splt.solvers.columns.routes import Routes

NOISE = 1e-10  # A route must be cheaper by this share.


class Pairs(ABC):
    """The pairs, and the arcs of which their routes are made. x ends with the trips of the pairs that vary."""

    problem: Problem  # Its terms and coupling rows are the ones that the masters price.
    beside: LinearBlock  # The variables x, with their own rows.
    cost: Floats  # By arc.
    totals: sp.csr_array  # A row for each arc.
    block: Ints  # By pair.
    demand: Floats  # By pair: its fixed demand.
    varies: Flags  # By pair: whether a variable of x adds to its demand.
    listed_trips: Floats  # For each pair that varies, the trips to start from, or else zero.

    def usual_flow(self) -> float:
        """Return the mean of the positive demands and listed trips, or one if there are none."""
        amounts = np.append(self.demand, self.listed_trips)
        return float(amounts[amounts > 0].mean()) if (amounts > 0).any() else 1.0

    @abstractmethod
    def x_of(self, point: list[Sparse]) -> Floats:
        """Return the variables beside the routes, given a vector for each block."""

    @abstractmethod
    def routes_of(self, point: list[Sparse]) -> Routes:
        """Return routes that give the flows of this point."""

    @abstractmethod
    def point(self, x: Floats, routes: Routes) -> list[Sparse]:
        """Return a vector for each block of the problem as it was given."""


class Offered(NamedTuple):
    """The answer to a set of prices. Nothing in it has a flow yet."""

    routes: Routes  # For each pair that has a route cheaper than any known, its cheapest.
    circuits: Routes  # Those whose cost is negative by more than noise.
    arc_cost: Floats  # At those prices.


class Pricing(Protocol):
    """Finds the pairs' cheapest routes."""

    names: Floats  # A random number for each arc. The sum over a route's arcs tells routes apart.

    def shortest(self) -> Routes:
        """Return each pair's cheapest route while there is no flow, in the pairs' order."""

    def offers(self, prices: Floats, weight: float, paid: Floats) -> Offered:
        """Find the routes that cost less than each pair has `paid`, and the circuits that gain.

        An arc costs `weight` times its own cost, plus the prices of its totals.
        """

    def duals(self, prices: Floats, of_x: Floats) -> list[Floats]:
        """Return each block's duals, given the terms' prices and the duals of x's rows."""

    def drain(self) -> None:
        """Wait for any work that a stop has left unfinished."""


def random_names(arcs: int) -> Floats:
    """Return a `Pricing`'s names. They are whole numbers, so that their sums are exact."""
    return 1.0 * np.random.default_rng(0).integers(2**40, size=arcs)


def unlisted(offered: Routes, listed_arcs: sp.csr_array, names: Floats) -> Routes:
    """Return the offered routes that are no row of `listed_arcs`, going by a `Pricing`'s names."""
    is_listed = np.isin(offered.arcs @ names, listed_arcs @ names)
    return offered.take(np.flatnonzero(~is_listed))
