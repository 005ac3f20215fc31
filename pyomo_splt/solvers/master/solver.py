"""The iteration that the block solvers share: assess the totals, measure the gap, descend, update the multipliers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from pyomo_splt.blocks.messages import GapRequest
from pyomo_splt.cluster.pool import BatchesLost, Pool
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Sparse
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.solvers.master import gaps, start
from pyomo_splt.solvers.master.collection import CollectedProblem
from pyomo_splt.solvers.master.coupling import Coupling
from pyomo_splt.solvers.master.monitor import Monitor
from pyomo_splt.solvers.master.plan import Plan
from pyomo_splt.solvers.master.poles import Poles
from pyomo_splt.solvers.master.recovery import Recovery
from pyomo_splt.solvers.master.second_opinion import SecondOpinion
from pyomo_splt.solvers.master.state import State
from pyomo_splt.solvers.master.stopping import (
    Assessment,
    Optimum,
    StoppingRule,
    assess,
    measured_gap,
)
from pyomo_splt.solvers.master.trips import FixedTrips
from pyomo_splt.solvers.protocol import Context, Measurement, Snapshot, Task

_BOUND_EVERY = 20  # Iterations, however far off the estimate is.
_BOXED = 30.0  # A gap over a box around x may overstate the true one by this factor.
_LEAST_LEFT = 0.01  # The share of its gap that the next pass finds, however well the sweep did.


class BlockSolver(ABC):
    """The base of the solvers that visit the blocks in passes, while a master holds the totals.

    A subclass says how a pass measures the gap, and how the point then moves.
    """

    patience = 30  # Iterations without a gain that count as a stall.
    needs_snapshots = True  # Whether a lost batch has anything that prices cannot bring back.
    sweeps_multipliers = False  # Whether `_descend` updates those of the coupling rows.

    def __init__(
        self, task: Task, context: Context, trips: FixedTrips, plan_for: Callable[[Pool], Plan]
    ) -> None:
        self.state = State(trips, context, plan_for)
        state = self.state
        plan = state.plan
        self.task = task
        self.options = task.options
        self.plan = plan
        self.rule = StoppingRule(task.options, task.planners_gap, plan.plain or task.planners_gap)
        self.coupling = Coupling(state)
        self.poles = Poles(state, trips.scale)
        self.recovery = Recovery(state, self._forget_marks, self.needs_snapshots)
        self.opinion = SecondOpinion(state, self.rule, context)
        self.monitor = Monitor(self.opinion, self._ask)
        self.default_limit = None if plan.accelerate else 20_000
        self.iterations = 0
        self.best: Assessment | None = None  # The best feasible point.
        # The gap that the last pass found, and whether the linearised problem had a minimum.
        self.gap = math.inf
        self.bounded = True
        self.left = 0.0  # The part of the gap that the last descent saw, and did not close.
        self._plain = plan.plain and T.are_steepening(state.problem.terms)
        # The trips' gap is measured before they step, so with no other limits the last point is the best.
        self._only_falls = trips.vary and not (self.coupling.binding or len(self.poles.term))
        self._unit = 1.0  # The denominator of the relative gap.
        self._solution: Solution | None = None

    @abstractmethod
    def _begin(self, from_guess: bool) -> None:
        """Prepare for the first pass, now that each block has a point."""

    @abstractmethod
    def _pass(self, now: Assessment, certify: bool) -> None:
        """Visit the blocks, and leave the gap at `now` in the state. The visit may also step."""

    @abstractmethod
    def _descend(self, now: Assessment) -> None:
        """Move from the assessed point to one with a lower objective."""

    def _step_sizes(self) -> tuple[float, float]:
        """Return the step sizes σ and α, which the history records."""
        return 1.0, math.inf

    def start(self, start: Snapshot) -> None:
        """Adopt the snapshot's multipliers and margins, and give each block a first point."""
        if start.multiplier is not None:
            self.coupling.multiplier = start.multiplier
        if start.rho is not None:
            self.coupling.rho = start.rho
        margin = start.margin
        if margin is not None and margin.all() and len(margin) == len(self.poles.term):
            self.poles.set(margin)
        self.recovery.despite_losses(lambda: self._find_points(start.point))

    def _find_points(self, guess: Sparse | None) -> None:
        """Give each block a feasible point, and choose the first penalties of the coupling rows."""
        state = self.state
        plan = self.plan
        in_turn = plan.accelerate and plan.subsolver == "network" and guess is None
        # Networks start quickly, so they may always finish that, and any stop then has a point.
        with state.budget.allowing(math.inf if plan.networks else state.budget.left):
            point = state.trips.take_from(guess.apart()) if guess else None
            stop = start.find_points(state, state.batches, point, in_turn=in_turn)
            if stop:
                raise stop
            self._begin(from_guess=guess is not None)
        if len(self.coupling.rows):
            self.coupling.begin(self._assess().magnitude, self.sweeps_multipliers)
        self.recovery.has_points = True

    def _measure_scale(self) -> None:
        """Take the size of the first point as the scale of x and of the steps."""
        self.state.scale = self.state.recount() or 1.0
        self.state.reach = 10 * self.state.scale

    def _forget_marks(self) -> None:
        """Forget the best point, since a lost batch takes its part of that point with it."""
        self.best = None

    def evidence(self) -> Measurement:
        """Measure the present point, and measure again if a worker is lost meanwhile."""
        return self.recovery.despite_losses(self._measure)

    def _measure(self) -> Measurement:
        """Assess the totals, make a pass over the blocks, and apply the stopping rule."""
        state = self.state
        rule = self.rule
        self.recovery.between_iterations()
        certify = self._wants_bound()
        now = self._assess(recount=certify)
        self._now = now
        if not self.iterations:
            self.opinion.first_objective = now.objective
        # What the sweep left is part of the gap, so there is no use in measuring while that is too much.
        may_be_done = not certify and self.plan.measures_apart and self.left <= rule.reach(now)
        if may_be_done:
            optimal = self._measure_apart()
            if optimal:
                return optimal
        self._pass(now, certify)
        self.gap, self.bounded = measured_gap(state, now, self.coupling)
        if not certify:
            return self._measurement(now, self.gap, False, None)
        distance, proved = self._record(now, self.gap, self.bounded)
        if proved and rule.converged(now, distance):
            return self._measurement(now, distance, True, Optimum(rule, now, distance))
        return self._measurement(now, distance, True, self._prove(now, distance, proved))

    def _measure_apart(self) -> Measurement | None:
        """Make a pass for the gap alone, and return its measurement if the point is optimal.

        The pass gives up once the gap is too large, so a failure costs little.
        """
        now = self._assess(recount=True, mark=False)
        if not gaps.is_within(self.state, now.prices, self.rule.reach(now)):
            return None
        gap, bounded = measured_gap(self.state, now, self.coupling)
        distance, proved = self._record(now, gap, bounded)
        if not (proved and self.rule.converged(now, distance)):
            return None
        return self._measurement(now, distance, True, Optimum(self.rule, now, distance))

    def _record(self, now: Assessment, gap: float, bounded: bool) -> tuple[float, bool]:
        """Give the stopping rule a gap. Return the distance from the optimum, and whether that is proved."""
        of_trips = self.state.trips.gap
        self.rule.residual = of_trips.residual if of_trips else 0.0
        return self.rule.record(now, gap, bounded)

    def _measurement(
        self, now: Assessment, distance: float, certified: bool, stop: Stop | None
    ) -> Measurement:
        """Gather the figures that the loop logs and tests."""
        gap = self.rule.relative(now, distance)
        moves = sum(self.state.moves.values())
        bound = self.rule.bound
        stop = self._secured(stop)
        sigma, alpha = self._step_sizes()
        return Measurement(
            now.objective, bound, gap, certified, now.violation, stop, sigma, alpha, moves
        )

    def _secured(self, stop: Stop | None) -> Stop | None:
        """Fetch the solution at once if the stop is an optimum, and return the stop.

        If a worker is lost with part of the optimum, the solve can then still go on.
        """
        if isinstance(stop, Optimum):
            self._solution = self._with_point(stop)
        return stop

    def _wants_bound(self) -> bool:
        """Say whether the next pass should certify its gap: when one is due, or may end the solve."""
        due = (self.iterations + 1) % _BOUND_EVERY == 0
        violation = float((self.coupling.excess() / self.coupling.size).max(initial=0.0))
        within_reach = violation <= self.options.feasibility_tol or self.plan.always_certify
        expected = max(self.left, _LEAST_LEFT * self.gap) / self._unit
        return due or (within_reach and self.plan.certifies(expected, self.options.rel_gap))

    def _assess(self, recount: bool = False, mark: bool = True) -> Assessment:
        """Assess the present point, and remember it if it is the best feasible one so far.

        With ``recount``, the totals are first recomputed from x. With ``mark``, the batches save the point, if
        the solver may have to come back to it.
        """
        state = self.state
        best = self.best
        if recount:
            size = state.recount()
            if state.trips.vary:
                state.reach = max(state.reach, 10 * size)
        state.fit_joint()
        mark = mark and (recount or not self.plan.measures_apart) and not self._only_falls
        spared = best.iterate if best else None
        iterate = state.keep(spared) if mark else state.here
        now = assess(state, iterate, self.coupling, self.poles, self._plain)
        if mark and self.rule.feasible(now) and (best is None or now.objective <= best.objective):
            self.best = now
        self._unit = self.rule.unit(now) or 1.0
        return now

    def _prove(self, now: Assessment, distance: float, proved: bool) -> Stop | None:
        """Seek other evidence where the gap is small, but is no proof."""
        if not proved and self.opinion.can_bound(now):
            return self.opinion.bound(now) if self.rule.plausible(now, distance / _BOXED) else None
        if self.rule.planners or not self.rule.plausible(now, distance):
            return None
        return self._ask(now, "the gap is no proof here")

    def _ask(self, now: Assessment, why: str) -> Stop | None:
        """A point with no mark is gone by now, so the present one stands in for it."""
        marked = self._assess(recount=True) if now.iterate.mark is None else now
        return self.opinion.ask(marked, why)

    def step(self) -> Stop | None:
        """Take one step. If a worker is lost, the next measurement repairs the damage."""
        self.iterations += 1
        try:
            return self._secured(self._step(self._now))
        except BatchesLost:
            self.recovery.note_loss()
            return None

    def _step(self, now: Assessment) -> Stop | None:
        """Descend, update the multipliers, and look for a reason to stop."""
        self._descend(now)
        self.recovery.note_iteration()
        if not self.bounded:
            unbounded = self.monitor.growth(now, self.iterations)
            if unbounded:
                return unbounded
        margins_moved = self._update_multipliers(now)
        if self.best is None:
            infeasible = self.monitor.rows(now, self.iterations, self.coupling, self.poles)
            if infeasible:
                return infeasible
        return self.monitor.progress(now, self.gap, margins_moved, self.patience)

    def _update_multipliers(self, now: Assessment) -> bool:
        """Update the coupling rows' multipliers and the poles' margins. Return whether a margin moved."""
        if not (self.coupling.binding or len(self.poles.term)):
            return False
        prices = self.state.prices()
        tolerance = self.rule.tolerance(now)
        moved = self.poles.update(prices, self.gap)
        self.coupling.rescale(max(now.magnitude, 0.01 * now.bend))
        if self.sweeps_multipliers and self.state.moves:
            self.coupling.stiffen(prices, self.gap, self.options.feasibility_tol)
        else:
            self.coupling.update(prices, self.gap, tolerance, self.options.feasibility_tol)
        return moved

    def snapshot(self) -> Snapshot:
        """Return the point, multipliers and margins from which a solve could go on."""
        if not self.recovery.has_points:
            return Snapshot()
        point = self._solution.point if self._solution else None
        if not point:
            point = self.state.trips.joined(self.recovery.despite_losses(self.recovery.snapshot))
        coupling = self.coupling
        return Snapshot(Sparse.join(point), coupling.multiplier, coupling.rho, self.poles.margin)

    def finish(self, stop: Stop) -> Solution:
        """Return the solution, with the best point unless the stop denies that there is an optimum."""
        self.state.pool.drain()
        if self._solution is None and self.recovery.has_points and not stop.status.denies_optimum:
            with self.state.budget.grace(unlimited=False):
                self._solution = self.recovery.despite_losses(lambda: self._with_point(stop))
        solution = self._solution or stop.as_solution()
        return replace(solution, algorithm=self.plan.algorithm, subsolver=self.plan.subsolver)

    def _with_point(self, stop: Stop) -> Solution:
        """Build the solution from the best feasible point, with that point's own gap and multipliers."""
        state = self.state
        rule = self.rule
        distance = None
        duals = None
        if isinstance(stop, Optimum):
            state.restore(stop.iterate)
            distance = stop.distance
        elif not rule.feasible(self._assess(recount=True, mark=False)) and self.best:
            state.restore(self.best.iterate)
        now = self._assess(mark=False)
        prices = now.prices if distance is None else rule.proving_prices(now, self.coupling.rows)
        # If the time runs out again, the point stands without its own gap.
        with state.budget.grace(unlimited=distance is not None), suppress(Stop, OutOfTime):
            if self.task.duals or distance is None:
                state.trips.gap = None
                duals = gaps.measure(state, GapRequest(prices, duals=self.task.duals))
            if distance is None:
                gap, bounded = measured_gap(state, now, self.coupling)
                distance, proved = self._record(now, gap, bounded)
                if proved and rule.converged(now, distance):
                    stop = rule.verdict(now, distance)
        state.pool.drain()
        solution = replace(
            stop.as_solution(),
            totals=state.t,
            prices=prices,
            duals=duals if self.task.duals else None,
            feasible=rule.feasible(now),
            objective=now.objective,
            bound=rule.bound if rule.bound > -math.inf else None,
            gap=None if distance is None else rule.relative(now, distance),
        )
        return state.trips.restore(self._collected(solution), self._unit)

    def _collected(self, solution: Solution) -> Solution:
        """Fetch the solution's point. An optimum on the workers' kernels is left to the problem's collector, if any."""
        state = self.state
        problem = self.task.problem
        on_remote_kernels = state.pool.workers and self.plan.subsolver == "network"
        has_converged = solution.status == Status.CONVERGED
        collector = problem.collector if isinstance(problem, CollectedProblem) else None
        if collector and on_remote_kernels and has_converged:
            return collector(solution, state.dispatch)
        return replace(solution, point=state.points(last=True))
