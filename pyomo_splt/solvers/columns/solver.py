"""Column generation: solve the master, price the routes, add those that gain.

At the master's prices, each part could save its amount times the difference between its cheapest known route and
its shortest path. The master's bound less those savings is Lagrange's bound on the whole problem. With only the
rows' excess for an objective, a bound above zero proves that no flows satisfy them.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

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
from pyomo_splt.core.arrays import EPSILON, Floats, Ints, Sparse, dot, offsets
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

_ONLY_TO_ROUNDING = "the rows can be met only to within rounding, if at all"
_DEAR = 1e3  # The first price of a row's excess, in units of a usual part's cost.
_FEASIBLE = 1e-8  # Of a usual part's flow.
_NOISE = 1e-10  # A route must be cheaper by this share.
_ALIKE = 4  # Columns with one effect that join a linear master in a round. They would make a curved one singular.
# Trips with no limit count as they stand, if they could save no more than this share.
_DUAL_TOLERANCE = 1e-8
# A sum this far below its own parts is zero, to the accuracy of the simplex method.
_CANCELLED = 1e-9
_WORTHWHILE = 1e-6  # Of the best column's gain.


class _Priced(NamedTuple):
    new: Columns
    gain: float  # Infinite if a circuit, or a route of unlimited trips, would gain.
    size: float  # Of the routes' costs.
    shortest: Floats  # By part, the cost of its cheapest route.


def _few_alike(names: Floats, most: int) -> Ints:
    """Flags for the first few of each name."""
    order = np.argsort(names, kind="stable")
    rank = np.arange(len(order)) - np.searchsorted(names[order], names[order])
    return (rank < most)[np.argsort(order)]


class ColumnSolver:
    description = "columns: routes are generated for a master"
    default_limit: int | None = None

    def __init__(self, task: Task, context: Context) -> None:
        self.task = task
        self.context = context
        self.options = task.options
        self.problem = problem = task.problem
        self.networks = networks = Networks(problem)
        on_kernel = replace(task.options, subsolver="network", algorithm="bgs")
        plan_for = partial(make_plan, networks.for_pricing, on_kernel)
        self.state = state = State(FixedTrips(networks.for_pricing), context, plan_for)
        self.recovery = Recovery(state)
        self.is_linear = problem.is_linear
        self._bound = -math.inf
        # The last solution of a master that keeps the rows,
        self._feasible: MasterSolution | None = None
        # and the last that was also of the true objective.
        self._best: MasterSolution | None = None
        # Sums of these tell columns apart. Many parts may gain by the same one, and a few can carry the change.
        self._names = 1.0 * np.random.default_rng(0).integers(2**40, size=len(networks.cost))
        first = networks.first_pair
        self._pairs = [
            np.concatenate([np.arange(first[q], first[q + 1]) for q in places])
            for places in state.dispatch.places
        ]

    def start(self, start: Snapshot) -> None:
        n = self.networks
        guess = start.point
        limit = self.options.time_limit
        if guess is None:
            guess = smoothed(self.problem, n, self.context, limit and limit / 4)
            self.state.budget.check()
        nothing_known = np.full(len(n.block), np.inf)
        pairs, routes, _ = self._offers(prices_at_zero(self.problem.terms), 1.0, nothing_known)
        self.listing = Listing(n, routes[np.argsort(pairs)], guess.apart() if guess else None)
        self.beside = beside_routes(self.problem, self.listing)
        self._linear = LinearMaster(self.problem, self.listing, self.beside)
        self._curved = CurvedMaster(self.problem, self.listing, self.beside, self.options)
        now = self._linear.solve(self.state.budget) if self.is_linear else None
        if isinstance(now, MasterSolution):
            self._feasible = now
        else:
            self._linear.price_excess(_DEAR, 1.0)

    def evidence(self) -> Measurement:
        while self._feasible is None:
            if found := self._reduce_excess():
                return found
        return self._optimise(self._feasible)

    def step(self) -> Stop | None:
        if not len(self._new.part):
            return no_progress()
        self.listing.add(self._new)
        return None

    def _reduce_excess(self) -> Measurement | None:
        """A round of the search for flows that keep the rows. True costs guide it as long as they help."""
        master = self._linear
        weight = self._linear.weight
        if isinstance(now := master.solve(self.state.budget), MasterSolution):
            if now.excess <= _FEASIBLE:
                self._feasible = now
                master.price_excess(0.0, 1.0)
                return None
            priced = self._price(now, weight)
            least = now.bound - priced.gain
            apart = least > _DEAR * _FEASIBLE / master.gain + _NOISE * priced.size
            if not weight and apart and self._is_ray(master, now, priced):
                weights = now.prices[master.rows] / master.row_scale
                raise in_conflict(weights, self.problem.coupling.__getitem__)
            if len(priced.new.part) and not (weight and least > 0.9 * now.bound and now.excess > 1):
                self._new = priced.new
                moves = len(self.listing.columns.part)
                return Measurement(math.nan, violation=now.excess, moves=moves)
        if weight:
            master.price_excess(_DEAR, 0.0)
            return None
        x = self.beside
        deadline = self.state.budget.deadline
        rows = proofs.System(
            x.matrix.as_columns(len(x.rhs)).tocsr(), x.rhs, x.rhs, x.lower, x.upper
        )
        if now == Outcome.kInfeasible and proofs.contradiction(rows, deadline) is not None:
            why = "the rows and bounds beside the flows have no feasible point"
            raise Stop(Status.INFEASIBLE, why)
        raise Stop(Status.STALLED, _ONLY_TO_ROUNDING)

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
        options = self.options
        joint = self.problem.joint
        stop = None
        budget = self.state.budget
        context = self.context
        now = self._linear.solve(budget) if self.is_linear else self._curved.solve(last, context)
        if now in UNBOUNDED:
            raise along_a_ray()
        if not isinstance(now, MasterSolution):
            raise Stop(Status.STALLED, _ONLY_TO_ROUNDING)
        self._best = self._feasible = now
        priced = self._price(now, 1.0)
        bound = max(self._bound, now.bound - priced.gain)
        self._new = priced.new
        self._bound = bound if joint is None or joint.convex else -math.inf
        gap = now.objective - bound
        rounding = 64 * EPSILON * priced.size
        if gap <= options.tolerance(now.objective):
            why = "" if self._bound > -math.inf else by_newton_step(self._bound)
            stop = Stop(Status.CONVERGED, why)
        elif gap <= rounding:
            stop = to_rounding()
        gap = relative(max(gap, 0.0), now.objective)
        moves = len(self.listing.columns.part)
        return Measurement(now.objective, self._bound, gap, gap < math.inf, stop=stop, moves=moves)

    def _offers(
        self, prices: Floats, weight: float, paid: Floats
    ) -> tuple[Ints, sp.csr_array, list[tuple[int, Ints]]]:
        """The pairs that have a cheaper route, those routes, and any circuits of negative cost with their blocks."""
        state = self.state
        n = self.networks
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
            if len(stranded := of_batch[np.concatenate(offers.stranded)]):
                raise empty_block(n.blocks[n.block[stranded[0]]].name)
            pairs.append(of_batch[np.concatenate(offers.pairs)])
            routes += offers.routes
            circuits += [(int(places[q]), arcs) for q, arcs in offers.circuits]
        pair = np.concatenate(pairs)
        return pair, n.as_rows(Sparse.join(routes), n.block[pair]), circuits

    def _price(self, now: MasterSolution, weight: float) -> _Priced:
        n = self.networks
        listing = self.listing
        count = len(self.listing.trips)
        cost = weight * n.cost + n.totals @ now.prices
        paid = listing.paid(cost)
        most = np.full(len(n.block), -np.inf)
        place = np.full(len(n.block), -1)
        np.maximum.at(most, listing.pair, paid)
        pairs, routes, circuits = self._offers(now.prices, weight, most)
        place[pairs] = np.arange(len(pairs))
        parts = np.flatnonzero(place[listing.pair] >= 0)
        route = place[listing.pair[parts]]
        amounts = listing.amounts(now.x[len(now.x) - count :])
        saving = np.maximum(paid[parts] - (routes @ cost)[route], 0.0)
        shortest = paid - np.bincount(parts, saving, len(paid))
        real = saving > _NOISE * (np.abs(paid[parts]) + np.abs(cost).mean())
        ceiling = listing.amounts(self.beside.upper[len(now.x) - count :])[parts]
        carried = amounts[parts]
        is_clear = saving > _DUAL_TOLERANCE * np.abs(paid).mean()
        gain = dot(saving, np.where(is_clear, ceiling, carried))
        may_grow = np.where(n.varies[listing.pair[parts]], amounts.mean() or 1.0, -np.inf)
        worth = np.where(real, saving * np.maximum(carried, may_grow), 0.0)
        best = np.argsort(-worth)[: np.count_nonzero(worth > _WORTHWHILE * worth.max(initial=0.0))]
        names = (routes @ self._names)[route[best]] - listing.key[parts[best]] @ self._names
        best = best[_few_alike(names, _ALIKE if self.is_linear else 1)][: len(cost)]
        parts, arcs = parts[best], routes[route[best]] - listing.key[parts[best]]
        block = np.array([q for q, _ in circuits], int)
        rounds = n.as_rows(Sparse.of_lists([arcs for _, arcs in circuits]), block)
        # The master has priced the listed circuits, so what one of those seems to gain is only its tolerance.
        listed = (listing.columns.arcs @ self._names)[listing.columns.part < 0]
        gains = rounds @ cost < -_NOISE * (rounds @ np.abs(cost) + np.abs(cost).mean())
        bargains = np.flatnonzero(gains & ~np.isin(rounds @ self._names, listed))
        new = Columns(
            np.append(parts, np.full(len(bargains), -1)),
            np.append(n.block[listing.pair[parts]], block[bargains]),
            sp.csr_array(sp.vstack([arcs, rounds[bargains]], format="csr")),
        )
        gain = math.inf if len(bargains) else gain
        return _Priced(new, gain, dot(np.abs(paid), amounts), shortest)

    def _in_order(self, others: list, networks: list) -> list:
        routed = set(self.networks.places.tolist())
        sources = (iter(others), iter(networks))
        return [next(sources[q in routed]) for q in range(len(self.problem.blocks))]

    def _point(self, now: MasterSolution) -> list[Sparse]:
        ends = offsets([block.size for block in self.networks.others])
        *others, trips = np.split(now.x, ends[1:])
        flows = self.listing.flows(trips, now.z)
        return self._in_order(list(map(Sparse.from_dense, others)), flows)

    def snapshot(self) -> Snapshot:
        return Snapshot(Sparse.join(self._point(self._best)) if self._best else None)

    def finish(self, stop: Stop) -> Solution:
        self.state.pool.drain()
        solution = replace(stop.as_solution(), algorithm="columns", subsolver="network")
        if self._best and not stop.status.denies_optimum:
            self._conclude(solution, self._best)
        return solution

    def _conclude(self, solution: Solution, now: MasterSolution) -> None:
        n = self.networks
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
            *others, totals = np.split(now.duals, offsets([len(b.rhs) for b in n.others])[1:])
            for potential, block in zip(potentials, n.blocks, strict=True):
                if block.trips and block.trips.hub != block.source:
                    potential[block.trips.hub], totals = totals[0], totals[1:]
            solution.duals = self._in_order(others, potentials)
