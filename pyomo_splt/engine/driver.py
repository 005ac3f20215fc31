"""The loop that every method shares."""

import math

from pyomo_splt.cluster.pool import BatchesLost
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
from pyomo_splt.engine.stopping import Assessment, StoppingRule, assess, measured_gap, unsettled
from pyomo_splt.methods.state import State
from pyomo_splt.sweep.effort import Effort
from pyomo_splt.sweep.rounds import Sweep

_UNACCELERATED_LIMIT = 20_000  # Iterations, where the user set no limit.
_BOUND_EVERY = 20  # Iterations, however far off the estimate is.
_REFUTE_EVERY = 4  # Iterations between tries at proving the coupling rows infeasible.
_MENDING = 0.5  # A large problem is spared the try if its violation has fallen to this share.
_REVIEW_EVERY = 25  # Iterations between looks at whether the Newton route would do better.
_PATIENCE = (
    30  # Iterations without a gain that count as a stall; ten times as many without the sweep.
)
_SMALL = 10_000  # Variables. Even a dense factorisation of this size takes only seconds.
_RUNAWAY = 1e12  # A growth of x that suggests an unbounded problem.
_NEGLIGIBLE = 0.1  # The share of the tolerance that idle blocks, or a sweep, may leave.
_LEAST_LEFT = 0.01  # The share of its gap that the next pass finds, however well the sweep did.
_HOPE = 2.0  # The gap may well fall by this power of its last ratio.


class Driver:
    def __init__(
        self, state: State, plan: Plan, options: Options, planners: bool, log: Log, saver: Saver
    ) -> None:
        self.state, self.plan, self.options = state, plan, options
        self.rule = StoppingRule(options, planners, plan.plain or planners)
        self.coupling, self.poles = Coupling(state), Poles(state, start.data_scale(state.problem))
        self.saver, self.recovery = saver, Recovery(state)
        self.history, self.progress = History(state, self.rule, log.row), Progress()
        self.referral = Referral(state, plan, self.rule, self.history, log, self.saver)
        coupled = len(self.coupling.rows) > 0
        swept = coupled and plan.accelerate and plan.networks
        effort = Effort(plan.work, plan.kind, coupled)
        self.sweep = Sweep(state, effort, self.coupling if swept else None)
        self.iterations = 0
        self.best: Assessment | None = None  # The best feasible point.
        self.distance: float | None = None  # Of the returned point from the optimum, at most.
        self.gap = self.expected = math.inf  # That of the last pass; and of the next, relative.
        self.hoped = math.inf  # The next gap, if convergence speeds up.
        self._violation = math.inf  # When infeasibility was last considered.
        self._begun = self._checked_rays = self._checked_rows = False

    def solve(self, guess: Sparse | None, multipliers: Floats | None, duals: bool) -> Solution:
        if multipliers is not None:
            self.coupling.multiplier = multipliers
        stop: Stop | None = None
        while True:
            try:
                stop = stop or self._run(guess)
                return self._conclude(stop, duals)
            except Finished as finished:
                finished.solution.history = self.history.rows
                return finished.solution
            except BatchesLost:
                self.recovery.note_loss()
                self.best, self.distance = None, None  # The lost batches' marks are gone.
                stop = None if stop is None or stop.status == Status.CONVERGED else stop

    def _run(self, guess: Sparse | None) -> Stop:
        try:
            self.recovery.recover()
            if not self._begun:
                self._begin(guess)
            while True:
                self._iterate()
        except OutOfTime:
            return Stop(Status.TIME_LIMIT, "the time limit was reached")
        except Stop as stop:
            return stop

    def _iterate(self) -> None:
        self._check_limits()
        self.recovery.between_iterations()
        certify, probe = (
            self._wants_bound(),
            self.plan.probes and self.hoped <= self.options.rel_gap,
        )
        now = self._assess(recount=certify or probe)
        if probe:
            self._probe(now)
        self._measure_gap(now, certify)
        self._report_and_test(now, certify)
        self._descend(now)
        self.recovery.note_iteration()
        self._watch_growth(now)
        self._watch_progress(now, margins_moved=self._update_multipliers(now))
        self.saver.save(lambda: self._saved(self.recovery.snapshot()))

    def _begin(self, guess: Sparse | None) -> None:
        state = self.state
        if saved := self.saver.load():
            guess = saved.point
            self._resume(saved)
        with state.budget.waived(self.plan.networks):  # Quick, and any stop then has a point.
            start.find_points(state, state.batches, guess and state.by_batch(guess))
        state.scale = state.recount() or 1.0
        state.reach = 10 * state.scale
        self.coupling.begin(self._assess().magnitude, self.sweep.coupling is not None)
        self.method = self.plan.method(state, self.options, self.plan.accelerate)
        self._begun = self.recovery.has_points = True

    def _resume(self, saved: Saved) -> None:
        self.iterations = saved.iterations
        self.coupling.multiplier, self.coupling.rho = saved.multiplier, saved.rho
        if saved.margin.all():
            self.poles.set(saved.margin)

    def _saved(self, points: list[Sparse]) -> Saved:
        multiplier, rho = self.coupling.multiplier, self.coupling.rho
        return Saved(Sparse.join(points), multiplier, rho, self.poles.margin, self.iterations)

    def _check_limits(self) -> None:
        limit = self.options.iteration_limit
        if limit is None and not self.plan.accelerate:
            limit = _UNACCELERATED_LIMIT
        if limit is not None and len(self.history.rows) >= limit:
            raise Stop(Status.ITERATION_LIMIT, "the iteration limit was reached")
        self.state.budget.check()

    def _wants_bound(self) -> bool:
        due = (self.iterations + 1) % _BOUND_EVERY == 0
        violation = float((self.coupling.excess() / self.coupling.size).max(initial=0.0))
        within_reach = violation <= self.options.feasibility_tol or self.plan.always_certify
        return due or (within_reach and self.plan.certifies(self.expected, self.options.rel_gap))

    def _assess(self, recount: bool = False) -> Assessment:
        state, best = self.state, self.best
        if recount:
            state.recount()
        state.fit_joint()
        now = assess(state, state.keep(best and best.iterate), self.coupling, self.poles)
        if self.rule.feasible(now) and (best is None or now.objective <= best.objective):
            self.best = now
        return now

    def _probe(self, now: Assessment) -> None:
        """Measure the gap alone, and stop if that is enough."""
        self.state.measure(now.prices)
        gap, bounded = measured_gap(self.state, now, self.coupling)
        distance, proved = self.rule.record(now, gap, bounded)
        if proved and self.rule.converged(now, distance):
            self.gap, self.bounded = gap, bounded
            self._report_and_test(now, certify=True)

    def _measure_gap(self, now: Assessment, certify: bool) -> None:
        """With the sweep, one pass gives both the gap at `now` and the step from it."""
        state, plan, blocks = self.state, self.plan, len(self.state.problem.blocks)
        if plan.accelerate:
            # Degenerate moves can block the sweep. So either the gap halves, or a block steps.
            sweepable = (
                0.5 * self.gap / blocks if plan.networks and not plan.always_certify else 0.0
            )
            negligible = _NEGLIGIBLE * self.rule.tolerance(now) / blocks
            prices = now.prices if certify else None
            state.begin_pass(
                prices=prices,
                moves=True,
                stiff=plan.stiff,
                negligible=negligible,
                sweepable=sweepable,
            )
            self.method.iterate()
        else:
            state.measure(now.prices)
        self.gap, self.bounded = measured_gap(state, now, self.coupling)

    def _report_and_test(self, now: Assessment, certify: bool) -> None:
        rule = self.rule
        distance, proved = (
            rule.record(now, self.gap, self.bounded) if certify else (self.gap, False)
        )
        asked_to_stop = self.history.add(self.iterations, now, distance, certify, self.method)
        if proved:
            self._stop_if_converged(now, distance)
        if certify and rule.plausible(now, distance):
            self._refer(now, "the gap is no proof here")
        if asked_to_stop:
            raise Stop(Status.INTERRUPTED, "the callback asked to stop")
        self.iterations += 1

    def _stop_if_converged(self, now: Assessment, distance: float) -> None:
        if self.rule.converged(now, distance):
            self.state.restore(now.iterate)
            self.distance = distance
            raise self.rule.verdict(now, distance)

    def _refer(self, now: Assessment, why: str) -> None:
        if self.referral.refer(now, why, self.iterations):
            self._stop_if_converged(now, self.rule.record(now, math.inf, False)[0])

    def _descend(self, now: Assessment) -> None:
        if not self.plan.accelerate:
            self.state.begin_pass()
            self.method.iterate()
            return
        floor = 0.0 if len(self.coupling.rows) else _NEGLIGIBLE * self.rule.tolerance(now)
        left = self.sweep.run(self.gap, max(now.magnitude, self.rule.unit(now)), floor)
        self.expected = self.rule.relative(now, max(left, _LEAST_LEFT * self.gap))
        rate = max(self.sweep.effort.rate, _LEAST_LEFT)  # The fall from the start is no guide.
        self.hoped = self.rule.relative(now, max(left, self.gap * rate**_HOPE))

    def _watch_growth(self, now: Assessment) -> None:
        """Where the linearised problem has no minimum, steps may grow, and so may x for ever."""
        state = self.state
        if self.bounded:
            return
        size = state.recount()
        state.reach = max(state.reach, 10 * size)
        if not self._checked_rays:
            self._checked_rays = True
            start.check_bounded(state, self.rule.feasible(now))
        if size > _RUNAWAY * state.scale:
            self._refer(now, "x is running away")

    def _update_multipliers(self, now: Assessment) -> bool:
        """Also narrows the poles' margins, and returns whether any moved."""
        if not (len(self.coupling.rows) or len(self.poles.term)):
            return False
        prices, tolerance = self.state.prices(), self.rule.tolerance(now)
        moved = self.poles.update(prices, self.gap)
        self.coupling.rescale(max(now.magnitude, 0.01 * now.bend))
        if self.sweep.coupling is not None and self.state.moves:
            self.coupling.stiffen(prices, self.gap, self.options.feasibility_tol)
        else:
            self.coupling.update(prices, self.gap, tolerance, self.options.feasibility_tol)
        if self.best is None and self.iterations % _REFUTE_EVERY == 0:
            last, self._violation = self._violation, now.violation
            if self.plan.always_certify or not now.violation < _MENDING * last:
                self._stop_if_infeasible()
        return moved

    def _stop_if_infeasible(self) -> None:
        """A general block's point may be so remote that its rounding mimics a proof."""
        proof = refute(self.state, self.coupling, self.poles)
        if proof and self.plan.networks:
            raise proof
        if proof and not self._checked_rows:
            self._checked_rows = True
            try:
                start.check_feasible(self.state)
            except Stop as second:
                raise proof if second.status == Status.INFEASIBLE else second from None

    def _watch_progress(self, now: Assessment, margins_moved: bool) -> None:
        progress, plan, gap = self.progress, self.plan, self.gap
        breach = now.violation / self.options.feasibility_tol * self.rule.tolerance(now)
        progress.note(now, gap, max(now.priced_violation, breach), margins_moved)
        patience = _PATIENCE if plan.accelerate else 10 * _PATIENCE
        if progress.idle == patience // 5:
            start.mend(self.state)
        elif progress.idle > patience:
            if gap <= now.noise + 4 * now.rounding and self.rule.networks and not now.violation:
                raise unsettled()
            self._refer(now, "the blocks have stalled")
            raise Stop(Status.STALLED, "no further progress was possible")
        if plan.may_switch and self.iterations % _REVIEW_EVERY == 0:
            crawling = progress.review(gap) and not plan.networks
            if crawling or self.state.problem.size <= _SMALL:
                self._refer(now, "the blocks are slow")

    def _conclude(self, stop: Stop, duals: bool) -> Solution:
        state = self.state
        state.pool.drain()
        solution = stop.as_solution()
        solution.history = self.history.rows
        if self._begun and stop.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
            state.budget.grant_grace(unlimited=stop.status == Status.CONVERGED)
            self.recovery.recover()
            self._choose_point(solution, duals)
        solution.iterations, solution.seconds = self.iterations, state.budget.elapsed
        return solution

    def _choose_point(self, solution: Solution, duals: bool) -> None:
        """Fill in the point to return: the best feasible one, with its own gap and multipliers."""
        state, rule = self.state, self.rule
        converged = solution.status == Status.CONVERGED
        if not converged and not rule.feasible(self._assess(recount=True)) and self.best:
            state.restore(self.best.iterate)
        now, points = self._assess(), state.points()
        self.saver.save(lambda: self._saved(points), final=True)
        try:
            if duals or not converged:
                replies = state.measure(now.prices, duals=duals).proposals.values()
                solution.duals = [y for reply in replies for y in reply.duals] if duals else None
                distance, proved = rule.record(now, *measured_gap(state, now, self.coupling))
                self.distance = distance if self.distance is None else self.distance
                if not converged and proved and rule.converged(now, distance):
                    stop = rule.verdict(now, distance)
                    solution.status, solution.message, solution.by_rounding = (
                        stop.status,
                        stop.message,
                        stop.by_rounding,
                    )
        except (Stop, OutOfTime):
            pass  # The point stands without its own gap.
        solution.point, solution.totals, solution.prices = (
            Sparse.join(points).apart(),
            state.t,
            now.prices,
        )
        solution.feasible, solution.objective = rule.feasible(now), now.objective
        solution.bound = rule.bound if rule.bound > -math.inf else None
        solution.gap = None if self.distance is None else rule.relative(now, self.distance)
