"""Column generation by the simplex method: solve the program, price the routes, add those that gain.

At the program's prices, each part could save its amount times the difference between its cheapest known route and
its shortest path. The program's optimum less those savings is Lagrange's bound on the whole problem. With only the
rows' excess for an objective, a bound above zero proves that no flows satisfy them.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.highs import proofs
from pyomo_splt.blocks.highs.growing import UNBOUNDED
from pyomo_splt.blocks.highs.lp import Outcome
from pyomo_splt.core.arrays import Flags, Floats, Ints, dot, places_of
from pyomo_splt.core.budget import Budget, Stop
from pyomo_splt.core.solution import Status
from pyomo_splt.solvers.columns.conflict import is_ray
from pyomo_splt.solvers.columns.pairs import NOISE, Pairs, Pricing, unlisted
from pyomo_splt.solvers.columns.progress import Found, Progress
from pyomo_splt.solvers.columns.routes import Routes
from pyomo_splt.solvers.columns.vertex.listing import Columns, Listing
from pyomo_splt.solvers.columns.vertex.program import ProgramSolution, RouteProgram
from pyomo_splt.solvers.protocol import Measurement
from pyomo_splt.solvers.verdicts import along_a_ray, in_conflict, no_progress

_ONLY_TO_ROUNDING = "the rows can be met only to within rounding, if at all"
_DEAR = 1e3  # The first price of a row's excess, in units of a usual part's cost.
_FEASIBLE = 1e-8  # An excess that counts as none, as a share of a usual part's flow.
_ALIKE = 4  # The most columns with one effect that join in a round.
# Trips with no limit count as they stand, if they could save no more than this share.
_DUAL_TOLERANCE = 1e-8
_WORTHWHILE = 1e-6  # A column joins only if it promises this share of the best column's gain.


class _Priced(NamedTuple):
    """What a round of pricing has found."""

    new: Columns
    gain: float  # Infinite if a circuit, or a route of unlimited trips, would gain.
    size: float  # The sum of the routes' costs, against which rounding is judged.
    shortest: Floats  # By pair, the cost of its cheapest route.


def _few_alike(names: Floats, most: int) -> Flags:
    """Flag the first `most` occurrences of each name."""
    order = np.argsort(names, kind="stable")
    sorted_names = names[order]
    rank = np.arange(len(order)) - np.searchsorted(sorted_names, sorted_names)
    return (rank < most)[np.argsort(order)]


class SimplexMaster:
    """Finds routes that keep the rows, or proves that there are none. A linear problem it solves."""

    def __init__(
        self,
        pairs: Pairs,
        pricing: Pricing,
        progress: Progress,
        budget: Budget,
        guess: Routes | None,
    ) -> None:
        problem = pairs.problem
        self.problem = problem
        self.pairs = pairs
        self._pricing = pricing
        self._progress = progress
        self._budget = budget
        self.listing = Listing(pairs, pricing.shortest().arcs, guess)
        self._program = RouteProgram(problem, self.listing)
        self._last: ProgramSolution | None = None
        now = self._program.solve(self._budget) if problem.is_linear else None
        self.keeps_rows = isinstance(now, ProgramSolution)
        if not self.keeps_rows:
            self._program.price_excess(_DEAR, 1.0)

    @property
    def binding(self) -> int:
        """The number of coupling rows that have a price."""
        return int(np.count_nonzero(self._last.prices[self._program.rows])) if self._last else 0

    @property
    def routes(self) -> Routes:
        """The routes of the last solution."""
        assert self._last is not None
        return self._routes_of(self._last)

    def _routes_of(self, now: ProgramSolution) -> Routes:
        return self.listing.routes(now.x[len(now.x) - len(self.listing.trips) :], now.z)

    def evidence(self) -> Measurement | None:
        """Solve the program and price the routes. Until the rows are kept, the aim is to cut their excess.

        None means that the routes keep the rows, and that the problem is curved.
        """
        while not self.keeps_rows:
            found = self._reduce_excess()
            if found:
                return found
        return self._optimise() if self.problem.is_linear else None

    def step(self) -> Stop | None:
        """Add the columns that the last pricing found."""
        if not len(self._new.part):
            return no_progress()
        self.listing.add(self._new)
        return None

    def _reduce_excess(self) -> Measurement | None:
        """Make one round of the search for flows that keep the rows, guided by the true costs while they help.

        Return a measurement if there are columns to add, or None if the program has changed and must be solved again.
        """
        program = self._program
        weight = program.weight
        now = program.solve(self._budget)
        if isinstance(now, ProgramSolution):
            self._last = now
            if now.excess <= _FEASIBLE:
                self.keeps_rows = True
                program.price_excess(0.0, 1.0)
                return None

            priced = self._price(now, weight)
            least = now.objective - priced.gain
            excess_must_stay = least > _DEAR * _FEASIBLE / program.gain + NOISE * priced.size
            if (
                not weight
                and excess_must_stay
                and is_ray(self.pairs, now.prices, now.duals, priced.shortest)
            ):
                weights = now.prices[program.rows]
                raise in_conflict(weights, self.problem.coupling.__getitem__, program.row_scale)

            costs_hinder = weight and least > 0.9 * now.objective and now.excess > 1
            if len(priced.new.part) and not costs_hinder:
                self._new = priced.new
                moves = len(self.listing.columns.part)
                return Measurement(math.nan, violation=now.excess, moves=moves)

        if weight:
            program.price_excess(_DEAR, 0.0)  # From now on, only the excess counts.
            return None
        if now == Outcome.kInfeasible and self._beside_is_infeasible():
            raise Stop(
                Status.INFEASIBLE, "the rows and bounds beside the flows have no feasible point"
            )
        raise Stop(Status.STALLED, _ONLY_TO_ROUNDING)

    def _beside_is_infeasible(self) -> bool:
        """Say whether the variables beside the routes are proved to have no point within their own rows."""
        beside = self.pairs.beside
        matrix = beside.matrix.as_columns(len(beside.rhs)).tocsr()
        rows = proofs.System(matrix, beside.rhs, beside.rhs, beside.lower, beside.upper)
        return proofs.contradiction(rows, self._budget.deadline) is not None

    def _optimise(self) -> Measurement:
        """Solve the program with the true objective, price the routes, and test the gap to Lagrange's bound."""
        now = self._program.solve(self._budget)
        if now in UNBOUNDED:
            raise along_a_ray()
        if not isinstance(now, ProgramSolution):
            raise Stop(Status.STALLED, _ONLY_TO_ROUNDING)
        self._last = now
        found = Found(now.x, partial(self._routes_of, now), now.objective, now.prices, now.duals)
        self._progress.offer(found)  # It stands even if no time is left for the pricing.

        priced = self._price(now, 1.0)
        self._new = priced.new
        moves = len(self.listing.columns.part)
        return self._progress.measure(found, now.objective - priced.gain, priced.size, moves)

    def _price(self, now: ProgramSolution, weight: float) -> _Priced:
        """Find the columns that gain at the program's prices, and bound what all routes together could gain."""
        pairs = self.pairs
        listing = self.listing
        cost = weight * pairs.cost + pairs.totals @ now.prices
        paid = listing.paid(cost)
        most_paid = np.full(len(pairs.block), -np.inf)  # By pair.
        np.maximum.at(most_paid, listing.pair, paid)
        offered = self._pricing.offers(now.prices, weight, most_paid)
        routes = offered.routes.arcs

        # The parts whose pair has an offer, the row of that offer, and what each unit would save by it.
        offer_of_pair = places_of(offered.routes.pair, len(pairs.block))
        parts = np.flatnonzero(offer_of_pair[listing.pair] >= 0)
        offer = offer_of_pair[listing.pair[parts]]
        saving = np.maximum(paid[parts] - (routes @ cost)[offer], 0.0)
        shortest = np.full(len(pairs.block), np.inf)
        np.minimum.at(shortest, listing.pair, paid - np.bincount(parts, saving, len(paid)))

        # Trips that vary could grow to their upper bounds, so the bound on the gain must allow for that.
        first_trip = len(now.x) - len(listing.trips)
        amounts = listing.amounts(now.x[first_trip:])
        carried = amounts[parts]
        ceiling = listing.amounts(pairs.beside.upper[first_trip:])[parts]
        is_clear = saving > _DUAL_TOLERANCE * np.abs(paid).mean()
        gain = dot(saving, np.where(is_clear, ceiling, carried))

        is_real = saving > NOISE * (np.abs(paid[parts]) + np.abs(cost).mean())
        may_grow = np.where(pairs.varies[listing.pair[parts]], amounts.mean() or 1.0, -np.inf)
        worth = np.where(is_real, saving * np.maximum(carried, may_grow), 0.0)
        detours = self._best_detours(parts, routes, offer, worth)
        bargains = self._new_circuits(offered.circuits)
        if len(bargains.part):
            gain = math.inf
        return _Priced(detours.followed_by(bargains), gain, dot(np.abs(paid), amounts), shortest)

    def _best_detours(
        self, parts: Ints, routes: sp.csr_array, offer: Ints, worth: Floats
    ) -> Columns:
        """Make columns of the offered routes that are worth most, with at most one column for each arc in all.

        `offer` gives each part's row of `routes`. Many parts may gain by the same detour, and a few of them can carry
        the change, so the others are left out.
        """
        listing = self.listing
        worthwhile = np.count_nonzero(worth > _WORTHWHILE * worth.max(initial=0.0))
        best = np.argsort(-worth)[:worthwhile]
        names = (routes @ self._pricing.names)[offer[best]] - listing.key[
            parts[best]
        ] @ self._pricing.names
        best = best[_few_alike(names, _ALIKE)]
        best = best[: len(self.pairs.cost)]
        chosen = parts[best]
        arcs = routes[offer[best]] - listing.key[chosen]
        return Columns(chosen, self.pairs.block[listing.pair[chosen]], arcs)

    def _new_circuits(self, circuits: Routes) -> Columns:
        """Make columns of the circuits that are not yet listed."""
        # The program has priced the listed circuits, so what one of those seems to gain is only its tolerance.
        columns = self.listing.columns
        new = unlisted(circuits, columns.arcs[columns.part < 0], self._pricing.names)
        return Columns(new.pair, new.block, new.arcs)
