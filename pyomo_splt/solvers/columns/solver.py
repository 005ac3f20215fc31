"""Column generation: solve the master, price the routes, add those that gain.

At the master's prices, each part could save its amount times the difference between its cheapest known route and
its shortest path. The master's bound less those savings is Lagrange's bound on the whole problem. With only the
rows' excess for an objective, a bound above zero proves that no flows satisfy them.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.highs import proofs
from pyomo_splt.blocks.highs.growing import UNBOUNDED
from pyomo_splt.blocks.highs.lp import Outcome
from pyomo_splt.blocks.messages import GapRequest
from pyomo_splt.blocks.mover import Mover
from pyomo_splt.blocks.network.routes import Offers
from pyomo_splt.blocks.resident import Call
from pyomo_splt.cluster.pool import BatchesLost
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import EPSILON, Flags, Floats, Ints, Sparse, dot, offsets, places_of
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.solution import Solution, Status, relative
from pyomo_splt.solvers.columns.listing import Columns, Listing, Networks
from pyomo_splt.solvers.columns.masters import (
    CurvedMaster,
    LinearMaster,
    MasterSolution,
    beside_routes,
)
from pyomo_splt.solvers.columns.smoothing import smoothed
from pyomo_splt.solvers.master import gaps
from pyomo_splt.solvers.master.batching import prices_at_zero
from pyomo_splt.solvers.master.plan import make_plan
from pyomo_splt.solvers.master.recovery import Recovery
from pyomo_splt.solvers.master.state import State
from pyomo_splt.solvers.master.trips import FixedTrips
from pyomo_splt.solvers.protocol import Context, Measurement, Snapshot, Task
from pyomo_splt.solvers.verdicts import (
    along_a_ray,
    by_newton_step,
    empty_block,
    in_conflict,
    no_progress,
    to_rounding,
)

_Item = TypeVar("_Item")
_ONLY_TO_ROUNDING = "the rows can be met only to within rounding, if at all"
_DEAR = 1e3  # The first price of a row's excess, in units of a usual part's cost.
_FEASIBLE = 1e-8  # An excess that counts as none, as a share of a usual part's flow.
_NOISE = 1e-10  # A route must be cheaper by this share.
_ALIKE = 4  # Columns with one effect that join a linear master in a round. They would make a curved one singular.
# Trips with no limit count as they stand, if they could save no more than this share.
_DUAL_TOLERANCE = 1e-8
# A sum this far below its own parts is zero, to the accuracy of the simplex method.
_CANCELLED = 1e-9
_WORTHWHILE = 1e-6  # A column joins only if it promises this share of the best column's gain.


class _Priced(NamedTuple):
    """What a round of pricing has found."""

    new: Columns
    gain: float  # Infinite if a circuit, or a route of unlimited trips, would gain.
    size: float  # The sum of the routes' costs, against which rounding is judged.
    shortest: Floats  # By part, the cost of its cheapest route.


class _Offered(NamedTuple):
    """The networks' answer to a set of prices."""

    pairs: Ints  # The pairs that have a cheaper route than any known.
    routes: sp.csr_array  # That route of each, as a row of arcs.
    circuits: list[tuple[int, Ints]]  # The block and the arcs of each circuit of negative cost.


def _few_alike(names: Floats, most: int) -> Flags:
    """Flag the first `most` occurrences of each name."""
    order = np.argsort(names, kind="stable")
    sorted_names = names[order]
    rank = np.arange(len(order)) - np.searchsorted(sorted_names, sorted_names)
    return (rank < most)[np.argsort(order)]


class ColumnSolver:
    """Solves a problem with networks by generating their routes as columns of a restricted master."""

    description = "columns: routes are generated for a master"
    default_limit: int | None = None

    def __init__(self, task: Task, context: Context) -> None:
        self.task = task
        self.context = context
        self.options = task.options
        self.problem = task.problem
        networks = Networks(task.problem)
        self.networks = networks
        on_kernel = replace(task.options, subsolver="network", algorithm="bgs")
        plan_for = partial(make_plan, networks.for_pricing, on_kernel)
        self.state = State(FixedTrips(networks.for_pricing), context, plan_for)
        self.recovery = Recovery(self.state)
        self.is_linear = task.problem.is_linear
        self._bound = -math.inf
        # The last solution of a master that keeps the rows.
        self._feasible: MasterSolution | None = None
        # The last solution that keeps the rows and was found with the true objective.
        self._best: MasterSolution | None = None
        # A random number for each arc. The sum over a column's arcs is a name that tells columns apart.
        self._names = 1.0 * np.random.default_rng(0).integers(2**40, size=len(networks.cost))
        first = networks.first_pair
        # By batch, the pairs of its blocks.
        self._pairs = [
            np.concatenate([np.arange(first[q], first[q + 1]) for q in places])
            for places in self.state.dispatch.places
        ]

    def start(self, start: Snapshot) -> None:
        """List the first routes, from the given point or a smoothed problem, and build the masters."""
        networks = self.networks
        guess = start.point
        limit = self.options.time_limit
        if guess is None:
            seconds = limit / 4 if limit else limit
            guess = smoothed(self.problem, networks, self.context, seconds)
            self.state.budget.check()
        nothing_known = np.full(len(networks.block), np.inf)
        pairs, routes, _ = self._offers(prices_at_zero(self.problem.terms), 1.0, nothing_known)
        self.listing = Listing(
            networks, routes[np.argsort(pairs)], guess.apart() if guess else None
        )
        self.beside = beside_routes(self.problem, self.listing)
        self._linear = LinearMaster(self.problem, self.listing, self.beside)
        self._curved = CurvedMaster(self.problem, self.listing, self.beside, self.options)
        now = self._linear.solve(self.state.budget) if self.is_linear else None
        if isinstance(now, MasterSolution):
            self._feasible = now
        else:
            self._linear.price_excess(_DEAR, 1.0)

    def evidence(self) -> Measurement:
        """Solve the master and price the routes. Until the rows are kept, the aim is to cut their excess."""
        while self._feasible is None:
            found = self._reduce_excess()
            if found:
                return found
        return self._optimise(self._feasible)

    def step(self) -> Stop | None:
        """Add the columns that the last pricing found."""
        if not len(self._new.part):
            return no_progress()
        self.listing.add(self._new)
        return None

    def _reduce_excess(self) -> Measurement | None:
        """Make one round of the search for flows that keep the rows, guided by the true costs while they help.

        Return a measurement if there are columns to add, or None if the master has changed and must be solved again.
        """
        master = self._linear
        weight = master.weight
        now = master.solve(self.state.budget)
        if isinstance(now, MasterSolution):
            if now.excess <= _FEASIBLE:
                self._feasible = now
                master.price_excess(0.0, 1.0)
                return None

            priced = self._price(now, weight)
            least = now.bound - priced.gain
            excess_must_stay = least > _DEAR * _FEASIBLE / master.gain + _NOISE * priced.size
            if not weight and excess_must_stay and self._is_ray(master, now, priced):
                weights = now.prices[master.rows] / master.row_scale
                raise in_conflict(weights, self.problem.coupling.__getitem__)

            costs_hinder = weight and least > 0.9 * now.bound and now.excess > 1
            if len(priced.new.part) and not costs_hinder:
                self._new = priced.new
                moves = len(self.listing.columns.part)
                return Measurement(math.nan, violation=now.excess, moves=moves)

        if weight:
            master.price_excess(_DEAR, 0.0)  # From now on, only the excess counts.
            return None
        if now == Outcome.kInfeasible and self._beside_is_infeasible():
            raise Stop(
                Status.INFEASIBLE, "the rows and bounds beside the flows have no feasible point"
            )
        raise Stop(Status.STALLED, _ONLY_TO_ROUNDING)

    def _beside_is_infeasible(self) -> bool:
        """Say whether the variables beside the routes are proved to have no point within their own rows."""
        beside = self.beside
        matrix = beside.matrix.as_columns(len(beside.rhs)).tocsr()
        rows = proofs.System(matrix, beside.rhs, beside.rhs, beside.lower, beside.upper)
        return proofs.contradiction(rows, self.state.budget.deadline) is not None

    def _is_ray(self, master: LinearMaster, now: MasterSolution, priced: _Priced) -> bool:
        """Whether the master's multipliers prove infeasibility in the problem's own numbers (Farkas's lemma).

        The rows' weighted sum must fail even if every trip takes its cheapest route at those weights.
        """
        x = self.beside
        listing = self.listing
        table = self.problem.terms.table
        y = now.prices[master.rows]
        first_trip = len(x.cost) - len(listing.trips)
        pressed = np.where(y > 0, table[master.rows, T.HIGH], table[master.rows, T.LOW])
        totals = x.totals.as_columns(len(table))
        matrix = x.matrix.as_columns(len(x.rhs))
        # How fast the weighted sum changes with each variable, and the size of that rate's parts.
        rate = now.prices @ totals - now.duals @ matrix
        parts = np.abs(now.prices) @ abs(totals) + np.abs(now.duals) @ abs(matrix)
        on_keys = listing.key @ (self.networks.totals @ now.prices)
        rate[first_trip:] += (priced.shortest - on_keys)[listing.trips]
        counts = np.abs(rate) > _CANCELLED * parts
        sums = np.concatenate(
            [
                priced.shortest * listing.demand,
                now.duals * x.rhs,
                -y[y != 0] * pressed[y != 0],
                rate[counts] * np.where(rate > 0, x.lower, x.upper)[counts],
            ]
        )
        return bool(sums.sum() > _NOISE * np.abs(sums).sum())

    def _optimise(self, last: MasterSolution) -> Measurement:
        """Solve the master with the true objective, price the routes, and test the gap to Lagrange's bound."""
        budget = self.state.budget
        context = self.context
        now = self._linear.solve(budget) if self.is_linear else self._curved.solve(last, context)
        if now in UNBOUNDED:
            raise along_a_ray()
        if not isinstance(now, MasterSolution):
            raise Stop(Status.STALLED, _ONLY_TO_ROUNDING)
        self._best = now
        self._feasible = now

        priced = self._price(now, 1.0)
        self._new = priced.new
        bound = max(self._bound, now.bound - priced.gain)
        joint = self.problem.joint
        self._bound = bound if joint is None or joint.convex else -math.inf

        gap = now.objective - bound
        stop = None
        if gap <= self.options.tolerance(now.objective):
            why = "" if self._bound > -math.inf else by_newton_step(self._bound)
            stop = Stop(Status.CONVERGED, why)
        elif gap <= 64 * EPSILON * priced.size:
            stop = to_rounding()
        gap = relative(max(gap, 0.0), now.objective)
        moves = len(self.listing.columns.part)
        return Measurement(now.objective, self._bound, gap, gap < math.inf, stop=stop, moves=moves)

    def _offers(self, prices: Floats, weight: float, paid: Floats) -> _Offered:
        """Ask the networks for routes that cost less than each pair has `paid`, and for circuits that gain.

        An arc costs `weight` times its own cost, plus the prices of its totals.
        """
        state = self.state
        networks = self.networks
        work = {
            b: Call(Mover.offers, prices, weight, paid[pairs], state.budget.deadline)
            for b, pairs in enumerate(self._pairs)
        }
        found: list[Offers] = self.recovery.despite_losses(lambda: state.dispatch.exchange(work))
        self.recovery.note_iteration()
        pairs = []
        routes = []
        circuits = []
        for of_batch, places, offers in zip(self._pairs, state.dispatch.places, found, strict=True):
            stranded = of_batch[np.concatenate(offers.stranded)]
            if len(stranded):
                raise empty_block(networks.blocks[networks.block[stranded[0]]].name)
            pairs.append(of_batch[np.concatenate(offers.pairs)])
            routes += offers.routes
            circuits += [(int(places[q]), arcs) for q, arcs in offers.circuits]
        pair = np.concatenate(pairs)
        return _Offered(pair, networks.as_rows(Sparse.join(routes), networks.block[pair]), circuits)

    def _price(self, now: MasterSolution, weight: float) -> _Priced:
        """Find the columns that gain at the master's prices, and bound what all routes together could gain."""
        networks = self.networks
        listing = self.listing
        cost = weight * networks.cost + networks.totals @ now.prices
        paid = listing.paid(cost)
        most_paid = np.full(len(networks.block), -np.inf)  # By pair.
        np.maximum.at(most_paid, listing.pair, paid)
        pairs, routes, circuits = self._offers(now.prices, weight, most_paid)

        # The parts whose pair has an offer, the row of that offer, and what each unit would save by it.
        offer_of_pair = places_of(pairs, len(networks.block))
        parts = np.flatnonzero(offer_of_pair[listing.pair] >= 0)
        offer = offer_of_pair[listing.pair[parts]]
        saving = np.maximum(paid[parts] - (routes @ cost)[offer], 0.0)
        shortest = paid - np.bincount(parts, saving, len(paid))

        # Trips that vary could grow to their upper bounds, so the bound on the gain must allow for that.
        first_trip = len(now.x) - len(listing.trips)
        amounts = listing.amounts(now.x[first_trip:])
        carried = amounts[parts]
        ceiling = listing.amounts(self.beside.upper[first_trip:])[parts]
        is_clear = saving > _DUAL_TOLERANCE * np.abs(paid).mean()
        gain = dot(saving, np.where(is_clear, ceiling, carried))

        is_real = saving > _NOISE * (np.abs(paid[parts]) + np.abs(cost).mean())
        may_grow = np.where(networks.varies[listing.pair[parts]], amounts.mean() or 1.0, -np.inf)
        worth = np.where(is_real, saving * np.maximum(carried, may_grow), 0.0)
        detours = self._best_detours(parts, routes, offer, worth)
        bargains = self._new_circuits(circuits, cost)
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
        names = (routes @ self._names)[offer[best]] - listing.key[parts[best]] @ self._names
        best = best[_few_alike(names, _ALIKE if self.is_linear else 1)]
        best = best[: len(self.networks.cost)]
        chosen = parts[best]
        arcs = routes[offer[best]] - listing.key[chosen]
        return Columns(chosen, self.networks.block[listing.pair[chosen]], arcs)

    def _new_circuits(self, circuits: list[tuple[int, Ints]], cost: Floats) -> Columns:
        """Make columns of the circuits that gain by more than noise, and are not yet listed."""
        block = np.array([q for q, _ in circuits], int)
        arcs = self.networks.as_rows(Sparse.of_lists([circuit for _, circuit in circuits]), block)
        gains = arcs @ cost < -_NOISE * (arcs @ np.abs(cost) + np.abs(cost).mean())
        # The master has priced the listed circuits, so what one of those seems to gain is only its tolerance.
        columns = self.listing.columns
        listed_names = (columns.arcs @ self._names)[columns.part < 0]
        new = np.flatnonzero(gains & ~np.isin(arcs @ self._names, listed_names))
        return Columns(np.full(len(new), -1), block[new], arcs[new])

    def _in_order(self, others: list[_Item], networks: list[_Item]) -> list[_Item]:
        """Merge an item for each network and one for each other block into the problem's order."""
        routed = set(self.networks.places.tolist())
        of_others = iter(others)
        of_networks = iter(networks)
        return [
            next(of_networks if q in routed else of_others) for q in range(len(self.problem.blocks))
        ]

    def _point(self, now: MasterSolution) -> list[Sparse]:
        """Turn a solution of the master into a vector for each block."""
        ends = offsets([block.size for block in self.networks.others])
        *others, trips = np.split(now.x, ends[1:])
        flows = self.listing.flows(trips, now.z)
        return self._in_order(list(map(Sparse.from_dense, others)), flows)

    def snapshot(self) -> Snapshot:
        """Return the best point, if there is one."""
        return Snapshot(Sparse.join(self._point(self._best)) if self._best else None)

    def finish(self, stop: Stop) -> Solution:
        """Return the solution, with the best point unless the stop denies that there is an optimum."""
        self.state.pool.drain()
        solution = replace(stop.as_solution(), algorithm="columns", subsolver="network")
        if self._best and not stop.status.denies_optimum:
            self._conclude(solution, self._best)
        return solution

    def _conclude(self, solution: Solution, now: MasterSolution) -> None:
        """Fill the solution with this point, its bound, and the duals if they are wanted and time allows."""
        networks = self.networks
        state = self.state
        solution.point = self._point(now)
        solution.feasible = True
        solution.objective = now.objective
        solution.prices = now.prices
        if self._bound > -math.inf:
            solution.bound = min(self._bound, now.objective)
            solution.gap = relative(now.objective - solution.bound, now.objective)
        if not self.task.duals:
            return
        grace = state.budget.grace(solution.status == Status.CONVERGED)
        with grace, suppress(Stop, OutOfTime, BatchesLost):
            potentials = gaps.measure(state, GapRequest(now.prices, duals=True))
            row_ends = offsets([len(block.rhs) for block in networks.others])
            *others, of_origins = np.split(now.duals, row_ends[1:])
            origin_duals = iter(of_origins)
            for potential, block in zip(potentials, networks.blocks, strict=True):
                if block.trips and block.trips.hub != block.source:
                    potential[block.trips.hub] = next(origin_duals)
            solution.duals = self._in_order(others, potentials)
