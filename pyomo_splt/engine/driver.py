"""The loop that every method shares: measure, report, test, step."""

import math
from collections.abc import Callable

from pyomo_splt.core.arrays import Sparse, largest
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.evaluate import totals_at
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Iteration, Solution, Status
from pyomo_splt.engine import checkpoint, start
from pyomo_splt.engine.history import History
from pyomo_splt.engine.plan import Plan
from pyomo_splt.engine.progress import Progress
from pyomo_splt.engine.stopping import Judge, Standing, assess
from pyomo_splt.engine.walls import Coupling, Poles, refute
from pyomo_splt.methods.state import State
from pyomo_splt.sweep.rounds import Descent, Sweep

_UNACCELERATED_LIMIT = 20_000  # Iterations, where the user set no limit.
_BOUND_EVERY = 20  # However far off the estimate is.
_PATIENCE = 30  # Iterations without a gain that count as a stall.


class Driver:
    def __init__(
        self,
        state: State,
        plan: Plan,
        options: Options,
        planners: bool,
        report: Callable[[Iteration], None],
    ) -> None:
        self.state, self.plan, self.options = state, plan, options
        self.judge = Judge(options, planners)
        self.coupling, self.poles = Coupling(state), Poles(state, start.data_scale(state.problem))
        self.saver = checkpoint.Saver(state, self.coupling, self.poles, options)
        self.sweep = Sweep(plan.work, plan.networks, quick=plan.subsolver == "network")
        self.history = History(state, self.judge, report)
        self.iterations = 0
        self.best: Standing | None = None  # The best feasible point.
        self.distance: float | None = None  # Of the returned point from the optimum, at most.
        self.progress = Progress()
        self._checked_rays = False

    def solve(self, guess: Sparse | None, duals: bool) -> Solution:
        state = self.state
        try:
            self.iterations = self.saver.resume()
            with state.budget.waived(self.plan.networks):  # Quick, and any stop then has a point.
                start.begin(state, guess)
            self.coupling.begin(self._assess().magnitude)
            self._loop()
        except OutOfTime:
            stop = Stop(Status.TIME_LIMIT, "the time limit was reached")
        except Stop as reason:
            stop = reason
        state.pool.discard()
        solution = Solution(stop.status, stop.message, history=self.history.rows)
        solution.conflict = stop.conflict
        if state.points and stop.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
            self._conclude(solution, duals)
        solution.iterations, solution.seconds = self.iterations, state.budget.elapsed
        return solution

    def _loop(self) -> None:
        state, plan, judge = self.state, self.plan, self.judge
        method = plan.method(state, self.options, plan.accelerate)
        expected = math.inf  # The gap that the coming pass is likely to find, relative.
        gap = math.inf  # That of the last pass.
        while True:
            self._check_limits()
            certify = (
                plan.certifies(expected, self.options.rel_gap)
                or (self.iterations + 1) % _BOUND_EVERY == 0
            )
            if certify:
                state.recount()
            now = self._assess()
            tolerance = judge.tolerance(now)
            if plan.accelerate:  # One pass gives both the gap at `now` and the step from it.
                negligible = 0.1 * tolerance / len(state.problem.blocks)
                prices = now.prices if certify else None
                late = plan.networks and not plan.always_certify
                # Degenerate moves can block the sweep. So either the gap halves, or a block steps.
                sweepable = 0.5 * gap / len(state.problem.blocks) if late else 0.0
                state.begin_pass(
                    prices=prices, moves=True, negligible=negligible, sweepable=sweepable
                )
                method.iterate()
            else:
                state.measure(now.prices)
            gap, bounded = max(state.gap, 0.0), state.bounded
            distance = judge.record(now, gap, bounded) if certify else gap
            stop = self.history.add(self.iterations, now, distance, certify, method)
            if certify and judge.converged(now, distance):
                state.restore(now.iterate)
                self.distance = distance
                raise Stop(Status.CONVERGED, judge.grounds(now, distance, bounded))
            if stop:
                raise Stop(Status.INTERRUPTED, "the callback asked to stop")
            if not plan.accelerate:
                state.begin_pass()
                method.iterate()
            else:
                left = self._sweep(gap, tolerance, max(now.magnitude, judge.unit(now)))
                expected = judge.relative(now, max(left, 0.01 * gap))
            self.iterations += 1
            self._watch(now, gap, bounded, tolerance)
            self.saver.save(self.iterations)

    def _assess(self) -> Standing:
        self.state.fit_joint()
        now = assess(self.state, self.coupling, self.poles)
        if self.judge.feasible(now) and (self.best is None or now.objective <= self.best.objective):
            self.best = now
        return now

    def _sweep(self, gap: float, tolerance: float, magnitude: float) -> float:
        state = self.state
        if not state.moves:
            return 0.0
        floor = 0.0 if len(self.coupling.rows) else 0.1 * tolerance
        goal = max(self.sweep.goal(gap, magnitude), floor)
        pooled, at = state.pooled_moves(), totals_at(state.terms, state.t)
        descent = Descent(pooled, state.terms, at, state.reach, state.spread)
        left = self.sweep.run(descent, gap, goal, floor)
        state.store(pooled, at.t, descent.linear)
        return left

    def _watch(self, now: Standing, gap: float, bounded: bool, tolerance: float) -> None:
        """Move the walls, and stop on infeasibility, unboundedness or a stall."""
        state = self.state
        if not bounded:
            size = max(largest(point.value) for point in state.points)
            state.reach = max(state.reach, 10 * size)
            if not self._checked_rays or size > 1e18 * state.scale:
                start.check_bounded(state, diverging=self._checked_rays)
                self._checked_rays = True
        moved = False
        if len(self.coupling.rows) or len(self.poles.term):
            prices = state.prices()
            moved = self.poles.update(prices, gap)
            self.coupling.rescale(max(now.magnitude, 0.01 * now.bend))
            self.coupling.update(prices, gap, tolerance, self.options.feasibility_tol)
            if not self.judge.feasible(now) and self.best is None and self.iterations % 4 == 0:
                refute(state, self.coupling, self.poles)
        breach = now.violation / self.options.feasibility_tol
        self.progress.note(now, gap, max(now.priced_violation, breach * tolerance), moved)
        patience = _PATIENCE if self.plan.accelerate else 10 * _PATIENCE
        if self.progress.idle == patience // 5:
            start.mend(state)
        elif self.progress.idle > patience:
            raise Stop(Status.STALLED, "no further progress was possible")

    def _check_limits(self) -> None:
        limit = self.options.iteration_limit
        if limit is None and not self.plan.accelerate:
            limit = _UNACCELERATED_LIMIT
        if limit is not None and len(self.history.rows) >= limit:
            raise Stop(Status.ITERATION_LIMIT, "the iteration limit was reached")
        self.state.budget.check()

    def _conclude(self, solution: Solution, duals: bool) -> None:
        """Fill in the point to return: the best feasible one, with its own gap and multipliers."""
        state, judge = self.state, self.judge
        converged = solution.status == Status.CONVERGED
        if not converged:
            state.recount()
            if not judge.feasible(self._assess()) and self.best is not None:
                state.restore(self.best.iterate)
        self.saver.save(self.iterations, final=True)
        now = self._assess()
        state.budget.grant_grace(unlimited=converged)
        try:
            if duals or not converged:
                replies = state.measure(now.prices, duals=duals).proposals.values()
                solution.duals = [y for reply in replies for y in reply.duals] if duals else None
                distance = judge.record(now, max(state.gap, 0.0), state.bounded)
                self.distance = distance if self.distance is None else self.distance
        except (Stop, OutOfTime):
            state.pool.discard()
        if not converged and self.distance is not None and judge.converged(now, self.distance):
            solution.status, solution.message = Status.CONVERGED, ""
        solution.point, solution.totals, solution.prices = state.points, state.t, now.prices
        solution.feasible, solution.objective = judge.feasible(now), now.objective
        solution.bound = judge.bound if judge.bound > -math.inf else None
        solution.gap = None if self.distance is None else judge.relative(now, self.distance)
