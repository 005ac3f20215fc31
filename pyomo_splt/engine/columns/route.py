"""The loop of column generation: solve the master, price the routes, add those that gain.

At the master's prices, each part could save its amount times the difference between its cheapest known route and
its shortest path. The master's bound less those savings is Lagrange's bound on the whole problem. With only the
rows' excess for an objective, a bound above zero proves that no flows satisfy them.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.highs import proofs
from pyomo_splt.blocks.highs.lp import Outcome
from pyomo_splt.blocks.mover import Mover
from pyomo_splt.blocks.network.routes import Offers
from pyomo_splt.blocks.resident import Call
from pyomo_splt.cluster.pool import BatchesLost
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import EPSILON, Floats, Ints, Sparse, dot, offsets
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import Problem
from pyomo_splt.core.solution import Iteration, Solution, Status
from pyomo_splt.engine.batching import prices_at_zero
from pyomo_splt.engine.checkpoint import Saved, Saver
from pyomo_splt.engine.columns.listing import Columns, Listing, Networks
from pyomo_splt.engine.columns.masters import CurvedMaster, LinearMaster, Solved, beside_routes
from pyomo_splt.engine.recovery import Recovery
from pyomo_splt.engine.stopping import by_newton_step, to_rounding
from pyomo_splt.methods.state import State

_DEAR = 1e3  # The first price of a row's excess, in units of a usual part's cost.
_FEASIBLE = 1e-8  # Of a usual part's flow.
_NOISE = 1e-10  # A route must be cheaper by this share.
_ALIKE = 4  # Columns with one effect that join a linear master in a round. They would make a curved one singular.
_DUAL_TOLERANCE = (
    1e-8  # Trips with no limit count as they stand, if they could save no more than this share.
)
_CANCELLED = (
    1e-9  # A sum this far below its own parts is zero, to the accuracy of the simplex method.
)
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


class ColumnRoute:
    def __init__(
        self, problem: Problem, networks: Networks, state: State, options: Options,
        report: Callable[[Iteration], bool], saver: Saver,
    ) -> None:  # fmt: skip
        """`state` holds the networks as they are priced."""
        self.problem, self.networks, self.state, self.options = problem, networks, state, options
        self.report, self.saver, self.recovery = report, saver, Recovery(state)
        self.is_linear = problem.joint is None and not T.curved(problem.terms).any()
        self.iterations, self._rounds, self._bound = 0, 0, -math.inf
        self._best: Solved | None = None
        # Sums of these tell columns apart. Many parts may gain by the same one, and a few can carry the change.
        self._names = (
            np.random.default_rng(0).integers(2**40, size=len(networks.cost)).astype(float)
        )
        first = networks.first_pair
        self._pairs = [
            np.concatenate([np.arange(first[q], first[q + 1]) for q in own]) for own in state.places
        ]

    def solve(self, guess: Sparse | None, duals: bool) -> Solution:
        if saved := self.saver.load():
            guess, self.iterations = saved.point, saved.iterations
        stop = self._until_stopped(lambda: self._optimise(*self._make_feasible(guess)))
        solution = stop.as_solution()
        if self._best and stop.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
            self._conclude(solution, self._best, duals)
        solution.iterations, solution.seconds = self.iterations, self.state.budget.elapsed
        solution.algorithm, solution.subsolver = "columns", "network"
        return solution

    def refute(self, guess: Sparse) -> Stop | None:
        """A stop, if no flows satisfy the rows."""
        stop = self._until_stopped(lambda: self._make_feasible(guess))
        return stop if isinstance(stop, Stop) and stop.status == Status.INFEASIBLE else None

    def _until_stopped(self, work: Callable[[], object]) -> Stop:
        try:
            return work()  # type: ignore[return-value]
        except OutOfTime:
            return self.state.budget.stop or Stop(Status.TIME_LIMIT, "the time limit was reached")
        except Stop as stop:
            return stop
        finally:
            self.state.pool.drain()

    def _make_feasible(self, guess: Sparse | None) -> tuple[LinearMaster, Solved]:
        """The master, and a solution of it that keeps the rows. True costs guide the search as long as they help."""
        n = self.networks
        pairs, routes, _ = self._offers(
            prices_at_zero(self.problem.terms), 1.0, np.full(len(n.block), np.inf)
        )
        self.listing = Listing(n, routes[np.argsort(pairs)], guess.apart() if guess else None)
        self.beside = beside_routes(self.problem, self.listing)
        master = LinearMaster(self.problem, self.listing, self.beside)
        if self.is_linear and isinstance(now := master.solve(self.state.budget), Solved):
            return master, now
        for weight in (1.0, 0.0):
            master.price_excess(_DEAR, weight)
            while isinstance(now := master.solve(self.state.budget), Solved):
                if now.excess <= _FEASIBLE:
                    return master, now
                priced = self._price(now, weight)
                least = now.bound - priced.gain
                apart = least > _DEAR * _FEASIBLE / master.gain + _NOISE * priced.size
                if not weight and apart and self._is_ray(master, now, priced):
                    raise self._infeasible(now.prices[master.rows] / master.row_scale)
                if not len(priced.new.part) or (
                    weight and least > 0.9 * now.bound and now.excess > 1
                ):
                    break
                self._report(math.nan, math.inf, now.excess)
                self.listing.add(priced.new)
        x, deadline = self.beside, self.state.budget.deadline
        rows = proofs.System(
            sp.csr_array(x.matrix.as_columns(len(x.rhs))), x.rhs, x.rhs, x.lower, x.upper
        )
        if now == Outcome.kInfeasible and proofs.contradiction(rows, deadline) is not None:
            raise Stop(
                Status.INFEASIBLE, "the rows and bounds beside the flows have no feasible point"
            )
        raise Stop(Status.STALLED, "the rows can be met only to within rounding, if at all")

    def _is_ray(self, master: LinearMaster, now: Solved, priced: _Priced) -> bool:
        """Whether the master's multipliers prove infeasibility in the problem's own numbers (Farkas's lemma).

        The rows' weighted sum must fail even if every trip takes its cheapest route at those weights.
        """
        x, listing, table = self.beside, self.listing, self.problem.terms.table
        y, first_trip = now.prices[master.rows], len(x.cost) - len(listing.trips)
        pressed = np.where(y > 0, table[master.rows, T.HIGH], table[master.rows, T.LOW])
        totals, matrix = x.totals.as_columns(len(table)), x.matrix.as_columns(len(x.rhs))
        rate = now.prices @ totals - now.duals @ matrix
        parts = np.abs(now.prices) @ abs(totals) + np.abs(now.duals) @ abs(matrix)
        on_keys = listing.key @ (self.networks.totals @ now.prices)
        rate[first_trip:] += (priced.shortest - on_keys)[listing.trips]
        counts = np.abs(rate) > _CANCELLED * parts
        sums = np.concatenate([
            priced.shortest * listing.demand, now.duals * x.rhs, -y[y != 0] * pressed[y != 0],
            rate[counts] * np.where(rate > 0, x.lower, x.upper)[counts],
        ])  # fmt: skip
        return bool(sums.sum() > _NOISE * np.abs(sums).sum())

    def _infeasible(self, weights: Floats) -> Stop:
        weights = np.abs(weights)
        culprits = np.argsort(-weights, kind="stable")[
            : (weights > 1e-3 * weights.max()).sum()
        ].tolist()
        more = f" and {len(culprits) - 8} more" * (len(culprits) > 8)
        return Stop(
            Status.INFEASIBLE,
            f"no point satisfies {', '.join(self.problem.coupling[i] for i in culprits[:8])}{more}",
        )

    def _optimise(self, linear: LinearMaster, now: Solved) -> Stop:
        options, budget, joint = self.options, self.state.budget, self.problem.joint
        curved = CurvedMaster(self.problem, self.listing, self.beside, options)
        linear.price_excess(0.0, 1.0)
        while True:
            found = linear.solve(budget) if self.is_linear else curved.solve(now, budget)
            if found in (Outcome.kUnbounded, Outcome.kUnboundedOrInfeasible):
                return Stop(
                    Status.UNBOUNDED, "the objective falls without limit along a feasible ray"
                )
            if not isinstance(found, Solved):
                return Stop(
                    Status.STALLED, "the rows can be met only to within rounding, if at all"
                )
            self._best = now = found
            priced = self._price(now, 1.0)
            bound = max(self._bound, now.bound - priced.gain)
            self._bound = bound if joint is None or joint.convex else -math.inf
            tolerance, gap = (
                max(options.rel_gap * abs(now.objective), options.abs_gap),
                now.objective - bound,
            )
            if gap <= max(tolerance, rounding := 64 * EPSILON * priced.size):
                with suppress(Stop):
                    self._report(now.objective, gap, 0.0)
                message = "" if self._bound > -math.inf else by_newton_step(self._bound)
                return (
                    Stop(Status.CONVERGED, message)
                    if gap <= tolerance or not rounding
                    else to_rounding()
                )
            self._report(now.objective, gap, 0.0)
            self.saver.save(lambda: self._saved(self._point(now)))  # noqa: B023
            if not len(priced.new.part):
                return Stop(Status.STALLED, "no further progress was possible")
            self.listing.add(priced.new)

    def _report(self, objective: float, gap: float, excess: float) -> None:
        """Raises a stop if a limit or the callback asks for one."""
        budget, sense, pool = self.state.budget, self.problem.sense, self.state.pool
        row = Iteration(
            self.iterations, budget.elapsed, sense * objective,
            sense * self._bound if self._bound > -math.inf else None,
            max(gap, 0.0) / (abs(objective) or 1.0) if gap < math.inf else gap, gap < math.inf, excess, 1.0, math.inf,
            len(self.listing.columns.part), budget.lap(), 0.0, 0, dict(pool.busy),
        )  # fmt: skip
        self.iterations, self._rounds = self.iterations + 1, self._rounds + 1
        if self.report(row):
            raise Stop(Status.INTERRUPTED, "the callback asked to stop")
        if (
            self.options.iteration_limit is not None
            and self._rounds >= self.options.iteration_limit
        ):
            raise Stop(Status.ITERATION_LIMIT, "the iteration limit was reached")
        budget.check()

    def _offers(
        self, prices: Floats, weight: float, paid: Floats
    ) -> tuple[Ints, sp.csr_array, list[tuple[int, Ints]]]:
        """The pairs that have a cheaper route, those routes, and any circuits of negative cost with their blocks."""
        state, n = self.state, self.networks
        while True:
            try:
                self.recovery.recover()
                work = {
                    b: Call(Mover.offers, prices, weight, paid[own], state.budget.deadline)
                    for b, own in enumerate(self._pairs)
                }
                found: list[Offers] = state.exchange(work)
                break
            except BatchesLost:
                self.recovery.note_loss()
        self.recovery.note_iteration()
        for own, offers in zip(self._pairs, found, strict=True):
            for q in n.block[own[offers.stranded[:1]]].tolist():
                raise Stop(Status.INFEASIBLE, f"block {n.blocks[q].name} has no feasible point")
        pairs = np.concatenate(
            [own[offers.pairs] for own, offers in zip(self._pairs, found, strict=True)]
        )
        circuits = [
            (int(places[q]), arcs)
            for places, offers in zip(state.places, found, strict=True)
            for q, arcs in offers.circuits
        ]
        return (
            pairs,
            n.as_rows(Sparse.join([offers.routes for offers in found]), n.block[pairs]),
            circuits,
        )

    def _price(self, now: Solved, weight: float) -> _Priced:
        n, listing, count = self.networks, self.listing, len(self.listing.trips)
        cost = weight * n.cost + n.totals @ now.prices
        paid, most, place = (
            listing.paid(cost),
            np.full(len(n.block), -np.inf),
            np.full(len(n.block), -1),
        )
        np.maximum.at(most, listing.pair, paid)
        pairs, routes, circuits = self._offers(now.prices, weight, most)
        place[pairs] = np.arange(len(pairs))
        parts = np.flatnonzero(place[listing.pair] >= 0)
        route, amounts = place[listing.pair[parts]], listing.amounts(now.x[len(now.x) - count :])
        saving = np.maximum(paid[parts] - (routes @ cost)[route], 0.0)
        shortest = paid - np.bincount(parts, saving, len(paid))
        real = saving > _NOISE * (np.abs(paid[parts]) + np.abs(cost).mean())
        ceiling = listing.amounts(self.beside.upper[len(now.x) - count :])[parts]
        gain = dot(
            saving,
            np.where(saving > _DUAL_TOLERANCE * np.abs(paid).mean(), ceiling, amounts[parts]),
        )
        worth = (
            saving
            * real
            * np.where(
                n.varies[listing.pair[parts]],
                np.maximum(amounts[parts], amounts.mean() or 1.0),
                amounts[parts],
            )
        )
        best = np.argsort(-worth)[: np.count_nonzero(worth > _WORTHWHILE * worth.max(initial=0.0))]
        best = best[
            _few_alike(
                (routes @ self._names)[route[best]] - listing.key[parts[best]] @ self._names,
                _ALIKE if self.is_linear else 1,
            )
        ][: len(cost)]
        parts, arcs = parts[best], routes[route[best]] - listing.key[parts[best]]
        block = np.array([q for q, _ in circuits], int)
        rounds = n.as_rows(
            Sparse.join([Sparse.of([0, len(own)], own, []) for _, own in circuits]), block
        )
        # The master has priced the listed circuits, so what one of those seems to gain is only its tolerance.
        listed = (listing.columns.arcs @ self._names)[listing.columns.part < 0]
        gains = rounds @ cost < -_NOISE * (rounds @ np.abs(cost) + np.abs(cost).mean())
        bargains = np.flatnonzero(gains & ~np.isin(rounds @ self._names, listed))
        new = Columns(
            np.append(parts, np.full(len(bargains), -1)), np.append(n.block[listing.pair[parts]], block[bargains]),
            sp.csr_array(sp.vstack([arcs, rounds[bargains]], format="csr")),
        )  # fmt: skip
        return _Priced(
            new, math.inf if len(bargains) else gain, dot(np.abs(paid), amounts), shortest
        )

    def _in_order(self, others: list, networks: list) -> list:
        routed, sources = set(self.networks.places.tolist()), (iter(others), iter(networks))
        return [next(sources[q in routed]) for q in range(len(self.problem.blocks))]

    def _point(self, now: Solved) -> list[Sparse]:
        *others, trips = np.split(now.x, offsets([own.size for own in self.networks.others])[1:])
        return self._in_order(
            list(map(Sparse.from_dense, others)), self.listing.flows(trips, now.z)
        )

    def _saved(self, point: list[Sparse]) -> Saved:
        rows = np.zeros(len(self.problem.coupling))
        return Saved(Sparse.join(point), rows, rows, np.zeros(0), self.iterations)

    def _conclude(self, solution: Solution, now: Solved, duals: bool) -> None:
        n, state = self.networks, self.state
        solution.point = point = self._point(now)
        self.saver.save(lambda: self._saved(point), final=True)
        solution.feasible, solution.objective, solution.prices = True, now.objective, now.prices
        if self._bound > -math.inf:
            solution.bound = min(self._bound, now.objective)
            solution.gap = (now.objective - solution.bound) / (abs(now.objective) or 1.0)
        state.budget.grant_grace(unlimited=solution.status == Status.CONVERGED)
        with suppress(Stop, OutOfTime, BatchesLost):
            if duals:
                found = state.measure(now.prices, duals=True).proposals.values()
                potentials = state.in_order([own.duals for own in found])
                *others, totals = np.split(
                    now.duals, offsets([len(own.rhs) for own in n.others])[1:]
                )
                held = (
                    (own, b.trips.hub)
                    for own, b in zip(potentials, n.blocks, strict=True)
                    if b.trips and b.trips.hub != b.source
                )
                for (own, hub), dual in zip(held, totals, strict=True):
                    own[hub] = dual
                solution.duals = self._in_order(others, potentials)
