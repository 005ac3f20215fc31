"""The loop that every method shares: measure, report, test, step.

Each step of the loop returns the `Stop` that ends the solve, or None to go on.
"""

import math
from dataclasses import replace

from pyomo_splt.cluster.pool import BatchesLost
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Sparse
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.engine import start
from pyomo_splt.engine.checkpoint import Saved, Saver
from pyomo_splt.engine.coupling import Coupling
from pyomo_splt.engine.domains import Poles
from pyomo_splt.engine.history import History
from pyomo_splt.engine.infeasibility import refute
from pyomo_splt.engine.log import Log
from pyomo_splt.engine.plan import Plan
from pyomo_splt.engine.progress import Progress
from pyomo_splt.engine.recovery import Recovery
from pyomo_splt.engine.referral import Finished, Referral
from pyomo_splt.engine.stopping import (
    Assessment,
    Optimum,
    StoppingRule,
    assess,
    measured_gap,
    unsettled,
)
from pyomo_splt.methods.state import State
from pyomo_splt.sweep.effort import Effort
from pyomo_splt.sweep.rounds import Sweep
from pyomo_splt.sweep.trips import STIFF, THOROUGH, USUAL, step_trips

_UNACCELERATED_LIMIT = 20_000  # Iterations, where the user set no limit.
_BOUND_EVERY = 20  # Iterations, however far off the estimate is.
_REFUTE_EVERY = 4  # Iterations between tries at proving the coupling rows infeasible.
_MENDING = 0.5  # A large problem is spared the try if its violation has fallen to this share.
_STUCK = 2  # Such tries that lifted prices spoil, after which a linear program decides.
_REVIEW_EVERY = 25  # Iterations between looks at whether the Newton route would do better.
_PATIENCE = (
    30  # Iterations without a gain that count as a stall; ten times as many without the sweep.
)
_SMALL = 10_000  # Variables. Even a dense factorisation of this size takes only seconds.
_BOXED = 30.0
_RUNAWAY = 1e12  # A growth of x that suggests an unbounded problem.
_NEGLIGIBLE = 0.1  # The share of the tolerance that idle blocks, or a sweep, may leave.
_LEAST_LEFT = 0.01  # The share of its gap that the next pass finds, however well the sweep did.


class Driver:
    def __init__(
        self, state: State, plan: Plan, options: Options, planners: bool, log: Log, saver: Saver
    ) -> None:
        self.state, self.plan, self.options = state, plan, options
        self.rule = StoppingRule(options, planners, plan.plain or planners)
        self.coupling, self.poles = (
            Coupling(state),
            Poles(
                state, state.demand.side.scale if state.demand else start.data_scale(state.problem)
            ),
        )
        self.saver, self.recovery = saver, Recovery(state)
        self.history, self.progress = History(state, self.rule, log.row), Progress()
        self.referral = Referral(state, plan, self.rule, self.history, log, self.saver)
        coupled = self.coupling.binding
        swept = coupled and plan.accelerate and plan.networks
        effort = Effort(plan.work, plan.habits, coupled)
        self.sweep = Sweep(state, effort, self.coupling if swept else None)
        self.iterations = 0
        self.best: Assessment | None = None  # The best feasible point.
        self.gap, self.bounded = math.inf, True  # Of the last pass.
        self.left = 0.0  # The part of the gap that the last sweep saw, and did not close.
        self._plain = plan.plain and T.are_steepening(state.problem.terms)
        # The trips' gap is measured before they step, so with no other limits the last point is the best.
        self._only_falls = bool(state.demand) and not (coupled or len(self.poles.term))
        self._unit = 1.0  # Of the relative gap.
        self._violation = math.inf  # When infeasibility was last considered.
        self._stuck = 0
        self._begun = self._checked_rays = self._checked_rows = False

    def solve(self, guess: Sparse | None, multipliers: Floats | None, duals: bool) -> Solution:
        if multipliers is not None:
            self.coupling.multiplier = multipliers
        stop: Stop | None = None
        while True:
            try:
                stop = stop or self._run(guess)
                return self._conclude(stop, duals)
            except BatchesLost:
                self.recovery.note_loss()
                self.best = None  # The lost batches' marks are gone.
                stop = None if isinstance(stop, Optimum) else stop

    def _run(self, guess: Sparse | None) -> Stop:
        try:
            self.recovery.recover()
            stop = None if self._begun else self._begin(guess)
            while stop is None:
                stop = self._check_limits() or self._iterate()
        except OutOfTime:
            return self.state.budget.stop or Stop(Status.TIME_LIMIT, "the time limit was reached")
        except Stop as cut_short:
            return cut_short
        return stop

    def _iterate(self) -> Stop | None:
        self.recovery.between_iterations()
        certify = self._wants_bound()
        now = self._assess(recount=certify)
        if not certify and self._may_be_done(now) and (stop := self._measure_apart()):
            return stop
        self._measure_gap(now, certify)
        if stop := self._report_and_test(now, certify):
            return stop
        self._descend(now)
        self.recovery.note_iteration()
        if stop := self._watch_growth(now):
            return stop
        margins_moved = self._update_multipliers(now)
        if stop := self._watch_rows(now) or self._watch_progress(now, margins_moved):
            return stop
        self.saver.save(lambda: self._saved(self.recovery.snapshot()))
        return None

    def _begin(self, guess: Sparse | None) -> Stop | None:
        state, plan = self.state, self.plan
        if saved := self.saver.load():
            guess = saved.point
            self._resume(saved)
        in_turn = plan.accelerate and plan.subsolver == "network" and guess is None
        with state.budget.waived(plan.networks):  # Quick, and any stop then has a point.
            point = guess.apart() if guess else None
            if state.demand and point:
                point, state.choice = state.demand.split(point)
            if stop := start.find_points(state, state.batches, point, in_turn=in_turn):
                return stop
            if state.demand and not (point or state.demand.has_start):  # The flows need a size.
                state.recount()
                state.measure(state.prices(), shares=True)
                step_trips(state, USUAL, None)
        state.scale = state.recount() or 1.0
        state.reach = 10 * state.scale
        if len(self.coupling.rows):
            self.coupling.begin(self._assess().magnitude, self.sweep.coupling is not None)
        self.method = plan.method(state, self.options, plan.accelerate)
        self._begun = self.recovery.has_points = True
        return None

    def _resume(self, saved: Saved) -> None:
        self.iterations = saved.iterations
        self.coupling.multiplier, self.coupling.rho = saved.multiplier, saved.rho
        if saved.margin.all() and len(saved.margin) == len(self.poles.term):
            self.poles.set(saved.margin)

    def _saved(self, points: list[Sparse]) -> Saved:
        multiplier, rho = self.coupling.multiplier, self.coupling.rho
        if self.state.demand and self.state.choice:
            points = self.state.demand.join(points, self.state.choice.q)
        return Saved(Sparse.join(points), multiplier, rho, self.poles.margin, self.iterations)

    def _check_limits(self) -> Stop | None:
        limit = self.options.iteration_limit
        if limit is None and not self.plan.accelerate:
            limit = _UNACCELERATED_LIMIT
        if limit is not None and len(self.history.rows) >= limit:
            return Stop(Status.ITERATION_LIMIT, "the iteration limit was reached")
        return self.state.budget.stop

    def _wants_bound(self) -> bool:
        due = (self.iterations + 1) % _BOUND_EVERY == 0
        violation = float((self.coupling.excess() / self.coupling.size).max(initial=0.0))
        within_reach = violation <= self.options.feasibility_tol or self.plan.always_certify
        expected = max(self.left, _LEAST_LEFT * self.gap) / self._unit
        return due or (within_reach and self.plan.certifies(expected, self.options.rel_gap))

    def _assess(self, recount: bool = False, mark: bool = True) -> Assessment:
        """A point needs a mark only if the loop may come back to it."""
        state, best = self.state, self.best
        if recount:
            size = state.recount()
            state.reach = max(state.reach, 10 * size * bool(state.demand))
        state.fit_joint()
        mark = mark and (recount or not self.plan.measures_apart) and not self._only_falls
        iterate = state.keep(best and best.iterate) if mark else state.here
        now = assess(state, iterate, self.coupling, self.poles, self._plain)
        if mark and self.rule.feasible(now) and (best is None or now.objective <= best.objective):
            self.best = now
        self._unit = self.rule.unit(now) or 1.0
        return now

    def _may_be_done(self, now: Assessment) -> bool:
        """What the sweep left is part of the gap, so there is no use in measuring while that is too much."""
        return self.plan.measures_apart and self.left <= self.rule.reach(now)

    def _measure_apart(self) -> Stop | None:
        """A pass for the gap alone. It costs little unless it succeeds, as it gives up once the gap is too large."""
        now = self._assess(recount=True, mark=False)
        if not self.state.measure_within(now.prices, self.rule.reach(now)):
            return None
        self.gap, self.bounded = measured_gap(self.state, now, self.coupling)
        distance, proved = self.rule.record(now, self.gap, self.bounded)
        return (
            self._report_and_test(now, True)
            if proved and self.rule.converged(now, distance)
            else None
        )

    def _measure_gap(self, now: Assessment, certify: bool) -> None:
        """With the sweep, one pass gives both the gap at `now` and the step from it, unless the trips step first."""
        state = self.state
        if self.plan.accelerate and not state.demand:
            self._pass(now, now.prices if certify else None)
        else:
            state.measure(now.prices, shares=True)
        self.gap, self.bounded = measured_gap(state, now, self.coupling)

    def _pass(self, now: Assessment, prices: Floats | None) -> None:
        plan, blocks = self.plan, len(self.state.problem.blocks)
        # Degenerate moves can block the sweep. So either the gap halves, or a block steps.
        sweepable = 0.5 * self.gap / blocks if plan.networks and not plan.always_certify else 0.0
        negligible = _NEGLIGIBLE * self.rule.tolerance(now) / blocks
        self.state.begin_pass(
            prices=prices, moves=True, stiff=plan.stiff, negligible=negligible, sweepable=sweepable
        )
        self.method.iterate()

    def _report_and_test(self, now: Assessment, certify: bool) -> Stop | None:
        rule = self.rule
        rule.residual = self.state.trips_gap.residual if self.state.trips_gap else 0.0
        distance, proved = (
            rule.record(now, self.gap, self.bounded) if certify else (self.gap, False)
        )
        asked_to_stop = self.history.add(self.iterations, now, distance, certify, self.method)
        if proved and rule.converged(now, distance):
            return Optimum(rule, now, distance)
        if certify and (stop := self._prove(now, distance, proved)):
            return stop
        if asked_to_stop:
            return Stop(Status.INTERRUPTED, "the callback asked to stop")
        self.iterations += 1
        return None

    def _prove(self, now: Assessment, distance: float, proved: bool) -> Stop | None:
        """Seek other evidence where the gap is small, but is no proof. A gap over a box overstates the true one."""
        if not proved and self.referral.bounds_by_routes(now):
            return self.referral.bound(now) if self.rule.plausible(now, distance / _BOXED) else None
        return (
            self._refer(now, "the gap is no proof here")
            if self.rule.plausible(now, distance)
            else None
        )

    def _refer(self, now: Assessment, why: str) -> Stop | None:
        """A point with no mark is gone by now, so the present one stands in for it."""
        now = self._assess(recount=True) if now.iterate.mark is None else now
        return self.referral.refer(now, why, self.iterations)

    def _descend(self, now: Assessment) -> None:
        state = self.state
        if state.demand:
            rerouting = self.sweep.rerouting() if self.plan.subsolver == "network" else None
            care = THOROUGH if self.plan.work < Effort.LEAST_PASS else USUAL
            step_trips(state, STIFF if self.plan.stiff else care, rerouting)
        if not self.plan.accelerate:
            self.state.begin_pass()
            self.method.iterate()
            return
        if state.demand:
            self._pass(now, None)
        floor = 0.0 if self.coupling.binding else _NEGLIGIBLE * self.rule.tolerance(now)
        self.left = self.sweep.run(
            max(state.gap, 0.0) if state.demand else self.gap,
            max(now.magnitude, self.rule.unit(now)),
            floor,
        )

    def _watch_growth(self, now: Assessment) -> Stop | None:
        """Where the linearised problem has no minimum, steps may grow, and so may x for ever."""
        state = self.state
        if self.bounded:
            return None
        size = state.recount()
        state.reach = max(state.reach, 10 * size)
        if not self._checked_rays:
            self._checked_rays = True
            if stop := start.check_bounded(state, self.rule.feasible(now)):
                return stop
        return self._refer(now, "x is running away") if size > _RUNAWAY * state.scale else None

    def _update_multipliers(self, now: Assessment) -> bool:
        """Also narrows the poles' margins, and returns whether any moved."""
        if not (self.coupling.binding or len(self.poles.term)):
            return False
        prices, tolerance = self.state.prices(), self.rule.tolerance(now)
        moved = self.poles.update(prices, self.gap)
        self.coupling.rescale(max(now.magnitude, 0.01 * now.bend))
        if self.sweep.coupling is not None and self.state.moves:
            self.coupling.stiffen(prices, self.gap, self.options.feasibility_tol)
        else:
            self.coupling.update(prices, self.gap, tolerance, self.options.feasibility_tol)
        return moved

    def _watch_rows(self, now: Assessment) -> Stop | None:
        """While no point has been feasible, try from time to time to prove that none is."""
        limited = self.coupling.binding or len(self.poles.term)
        if not limited or self.best is not None or self.iterations % _REFUTE_EVERY:
            return None
        last, self._violation = self._violation, now.violation
        if not self.plan.always_certify and now.violation < _MENDING * last:
            return None
        proof = refute(self.state, self.coupling, self.poles)
        self._stuck = (
            self._stuck + 1
            if now.violation > _MENDING * last and (self.state.lifts or not self.state.bounded)
            else 0
        )
        whole = self.state.whole
        if (
            not proof
            and self._stuck == _STUCK
            and whole.routed
            and whole.is_explicit
            and not self._checked_rows
        ):
            self._checked_rows = True
            return self.referral.refute()
        if not proof or self.plan.networks:
            return proof
        # A general block's point may be so remote that its rounding mimics a proof.
        checked, self._checked_rows = self._checked_rows, True
        second = None if checked else start.check_feasible(self.state)
        return proof if second and second.status == Status.INFEASIBLE else second

    def _watch_progress(self, now: Assessment, margins_moved: bool) -> Stop | None:
        progress, plan, gap = self.progress, self.plan, self.gap
        breach = now.violation / self.options.feasibility_tol * self.rule.tolerance(now)
        progress.note(now, gap, max(now.priced_violation, breach), margins_moved)
        patience = _PATIENCE if plan.accelerate or self.state.problem.is_logit else 10 * _PATIENCE
        if progress.idle == patience // 5 and (stop := start.mend(self.state)):
            return stop
        if progress.idle > patience:
            if gap <= now.noise + 4 * now.rounding and self.rule.networks and not now.violation:
                return unsettled()
            stalled = Stop(Status.STALLED, "no further progress was possible")
            return self._refer(now, "the blocks have stalled") or stalled
        if plan.may_switch and self.iterations % _REVIEW_EVERY == 0:
            crawling = progress.review(gap) and not plan.networks
            if (
                crawling
                or self.state.problem.size <= _SMALL
                or (
                    self.state.problem.routed
                    and not self.bounded
                    and self.iterations > _REVIEW_EVERY
                )
            ):
                return self._refer(now, "the blocks are slow")
        return None

    def _conclude(self, stop: Stop, duals: bool) -> Solution:
        state = self.state
        state.pool.drain()
        if isinstance(stop, Finished):
            return replace(stop.solution, history=self.history.rows)
        solution = stop.as_solution()
        if self._begun and stop.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
            state.budget.grant_grace(unlimited=isinstance(stop, Optimum))
            self.recovery.recover()
            solution = self._with_point(stop, duals)
        return replace(
            solution,
            history=self.history.rows,
            iterations=self.iterations,
            seconds=state.budget.elapsed,
        )

    def _with_point(self, stop: Stop, duals: bool) -> Solution:
        """The point to return is the best feasible one, with its own gap and multipliers."""
        state, rule, distance, y = self.state, self.rule, None, None
        if isinstance(stop, Optimum):
            state.restore(stop.iterate)
            distance = stop.distance
        elif not rule.feasible(self._assess(recount=True, mark=False)) and self.best:
            state.restore(self.best.iterate)
        now = self._assess(mark=False)
        prices = now.prices if distance is None else rule.proving_prices(now, self.coupling.rows)
        try:
            if duals or distance is None:
                state.trips_gap = None
                y = state.in_order(
                    [own.duals for own in state.measure(prices, duals=duals).proposals.values()]
                )
            if distance is None:
                rule.residual = state.trips_gap.residual if state.trips_gap else 0.0
                distance, proved = rule.record(now, *measured_gap(state, now, self.coupling))
                if proved and rule.converged(now, distance):
                    stop = rule.verdict(now, distance)
        except (Stop, OutOfTime):
            state.pool.drain()  # The point stands without its own gap.
        point = state.points(last=True)
        self.saver.save(lambda: self._saved(point), final=True)
        solution = replace(
            stop.as_solution(), point=point, totals=state.t, prices=prices, duals=y if duals else None,
            feasible=rule.feasible(now), objective=now.objective,
            bound=rule.bound if rule.bound > -math.inf else None,
            gap=None if distance is None else rule.relative(now, distance),
        )  # fmt: skip
        return (
            state.demand.restore(solution, state.choice, state.trips_gap, self._unit)
            if state.demand and state.choice
            else solution
        )
