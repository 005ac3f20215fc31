"""The loop that every method shares: measure, report, test, step."""

import math

from pyomo_splt.core.arrays import EPSILON, Sparse, largest
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.evaluate import totals_at
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.engine import checkpoint, start
from pyomo_splt.engine.coupling import Coupling
from pyomo_splt.engine.domains import Poles
from pyomo_splt.engine.history import History
from pyomo_splt.engine.infeasibility import refute
from pyomo_splt.engine.log import Log
from pyomo_splt.engine.plan import Plan
from pyomo_splt.engine.progress import Progress
from pyomo_splt.engine.stopping import UNSETTLED, Assessment, StoppingRule, assess
from pyomo_splt.methods.state import State
from pyomo_splt.sweep.rounds import Descent, Sweep

_UNACCELERATED_LIMIT = 20_000  # Iterations, where the user set no limit.
_BOUND_EVERY = 20  # However far off the estimate is.
_PATIENCE = 30  # Iterations without a gain that count as a stall.
_REVIEW_EVERY = 25  # Iterations between looks at whether the Newton route would do better.
_SMALL = 10_000  # Variables. Even a dense factorisation of this size takes only seconds.
_RUNAWAY = 1e12  # A growth of x that suggests an unbounded problem.


class _Finished(Exception):
    """The Newton route has taken over and ended the solve."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution


class Driver:
    def __init__(
        self,
        state: State,
        plan: Plan,
        options: Options,
        planners: bool,
        log: Log,
    ) -> None:
        self.state, self.plan, self.options = state, plan, options
        self.rule = StoppingRule(options, planners, plan.networks or planners)
        self.coupling, self.poles = Coupling(state), Poles(state, start.data_scale(state.problem))
        self.saver = checkpoint.Saver(state.problem, options, state.budget)
        self.sweep = Sweep(plan.work, plan.networks, quick=plan.subsolver == "network")
        self.history = History(state, self.rule, log.row)
        self.log = log
        self.iterations = 0
        self.best: Assessment | None = None  # The best feasible point.
        self.distance: float | None = None  # Of the returned point from the optimum, at most.
        self.progress = Progress()
        self._checked_rays = self._consulted = False

    def solve(self, guess: Sparse | None, duals: bool) -> Solution:
        state = self.state
        try:
            self._resume()
            with state.budget.waived(self.plan.networks):  # Quick, and any stop then has a point.
                start.begin(state, guess)
            self.coupling.begin(self._assess().magnitude)
            self._loop()
        except _Finished as finished:
            finished.solution.history = self.history.rows
            return finished.solution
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

    def _resume(self) -> None:
        if saved := self.saver.load():
            self.state.points, self.iterations = self.state.by_batch(saved.point), saved.iterations
            if saved.rho.all():
                self.coupling.set(saved.multiplier, saved.rho)
            if saved.margin.all():
                self.poles.set(saved.margin)

    def _saved(self) -> checkpoint.Saved:
        point, coupling = Sparse.join(self.state.points), self.coupling
        return checkpoint.Saved(
            point, coupling.multiplier, coupling.rho, self.poles.margin, self.iterations
        )

    def _loop(self) -> None:
        state, plan, rule = self.state, self.plan, self.rule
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
            tolerance = rule.tolerance(now)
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
            distance, proved = rule.record(now, gap, bounded) if certify else (gap, False)
            stop = self.history.add(self.iterations, now, distance, certify, method)
            if proved and rule.converged(now, distance):
                self._finish(now, distance)
            if certify and rule.plausible(now, distance):
                self._consult(now, "the gap is no proof here")
            if stop:
                raise Stop(Status.INTERRUPTED, "the callback asked to stop")
            if not plan.accelerate:
                state.begin_pass()
                method.iterate()
            else:
                left = self._sweep(gap, tolerance, max(now.magnitude, rule.unit(now)))
                expected = rule.relative(now, max(left, 0.01 * gap))
            self.iterations += 1
            self._watch(now, gap, bounded, tolerance)
            self.saver.save(self._saved)

    def _finish(self, now: Assessment, distance: float) -> None:
        self.state.restore(now.iterate)
        self.distance = distance
        raise Stop(Status.CONVERGED, self.rule.grounds(now, distance))

    def _consult(self, now: Assessment, why: str) -> None:
        """Run the Newton route, once. A named method takes only its evidence."""
        from pyomo_splt.engine.newton_route import NewtonRoute  # It loads SciPy and PIQP.

        state, rule, limit = self.state, self.rule, self.options.iteration_limit
        if self._consulted or rule.planners:
            return
        # The blocks start from vertices, which slack bounds make remote. The route's own start is
        # safer, except that only the blocks' point is known to lie in a joint function's domain.
        self._consulted = True
        point = Sparse.join(now.iterate.points) if state.problem.joint else None
        route = NewtonRoute(state.problem, self.options, state.budget)
        if self.plan.may_switch:
            self.log.switch(why)
            route.iterations = self.iterations + 1
            allowed = limit and max(limit - len(self.history.rows) - 1, 0)
            found = route.solve(point, self.history.append, allowed, self.saver)
        else:
            found = route.solve(point)
        if found.status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.INTERRUPTED):
            raise Stop(found.status, found.message, found.conflict)
        if self.plan.may_switch and (
            found.status == Status.CONVERGED or found.message == UNSETTLED
        ):
            raise _Finished(found)
        if found.message == UNSETTLED:
            raise Stop(found.status, found.message)
        if found.status == Status.CONVERGED:
            assert found.objective is not None
            rounding = 8 * route.rounding
            if abs(found.objective) <= rounding:  # A zero optimum has no size but the start's.
                rounding += min(now.noise, EPSILON * abs(self.history.rows[0].objective))
            rule.adopt(found.objective, rounding, found.bound)
            distance = rule.record(now, math.inf, False)[0]
            if rule.converged(now, distance):
                self._finish(now, distance)

    def _assess(self) -> Assessment:
        self.state.fit_joint()
        now = assess(self.state, self.coupling, self.poles)
        if self.rule.feasible(now) and (self.best is None or now.objective <= self.best.objective):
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

    def _watch(self, now: Assessment, gap: float, bounded: bool, tolerance: float) -> None:
        """Update the multipliers and the margins, and stop on infeasibility, unboundedness or a stall."""
        state = self.state
        if not bounded:
            size = max(largest(point.value) for point in state.points)
            state.reach = max(state.reach, 10 * size)
            if not self._checked_rays:
                self._checked_rays = True
                start.check_bounded(state, self.rule.feasible(now))
            if size > _RUNAWAY * state.scale:
                self._consult(now, "x is running away")
        moved = False
        if len(self.coupling.rows) or len(self.poles.term):
            prices = state.prices()
            moved = self.poles.update(prices, gap)
            self.coupling.rescale(max(now.magnitude, 0.01 * now.bend))
            self.coupling.update(prices, gap, tolerance, self.options.feasibility_tol)
            if not self.rule.feasible(now) and self.best is None and self.iterations % 4 == 0:
                refute(state, self.coupling, self.poles)
        breach = now.violation / self.options.feasibility_tol
        self.progress.note(now, gap, max(now.priced_violation, breach * tolerance), moved)
        patience = _PATIENCE if self.plan.accelerate else 10 * _PATIENCE
        if self.progress.idle == patience // 5:
            start.mend(state)
        elif self.progress.idle > patience:
            if gap <= now.noise + 4 * now.rounding and self.rule.networks and not breach:
                raise Stop(Status.STALLED, UNSETTLED)
            self._consult(now, "the blocks have stalled")
            raise Stop(Status.STALLED, "no further progress was possible")
        if self.plan.may_switch and self.iterations % _REVIEW_EVERY == 0:
            crawling = self.progress.review(gap) and not self.plan.networks
            if crawling or state.problem.size <= _SMALL:
                self._consult(now, "the blocks are slow")

    def _check_limits(self) -> None:
        limit = self.options.iteration_limit
        if limit is None and not self.plan.accelerate:
            limit = _UNACCELERATED_LIMIT
        if limit is not None and len(self.history.rows) >= limit:
            raise Stop(Status.ITERATION_LIMIT, "the iteration limit was reached")
        self.state.budget.check()

    def _conclude(self, solution: Solution, duals: bool) -> None:
        """Fill in the point to return: the best feasible one, with its own gap and multipliers."""
        state, rule = self.state, self.rule
        converged = solution.status == Status.CONVERGED
        if not converged:
            state.recount()
            if not rule.feasible(self._assess()) and self.best is not None:
                state.restore(self.best.iterate)
        self.saver.save(self._saved, final=True)
        now = self._assess()
        state.budget.grant_grace(unlimited=converged)
        try:
            if duals or not converged:
                replies = state.measure(now.prices, duals=duals).proposals.values()
                solution.duals = [y for reply in replies for y in reply.duals] if duals else None
                distance, proved = rule.record(now, max(state.gap, 0.0), state.bounded)
                self.distance = distance if self.distance is None else self.distance
                if not converged and proved and rule.converged(now, distance):
                    solution.status = Status.CONVERGED
                    solution.message = rule.grounds(now, distance)
        except (Stop, OutOfTime):
            state.pool.discard()
        solution.point, solution.totals, solution.prices = state.points, state.t, now.prices
        solution.feasible, solution.objective = rule.feasible(now), now.objective
        solution.bound = rule.bound if rule.bound > -math.inf else None
        solution.gap = None if self.distance is None else rule.relative(now, self.distance)
