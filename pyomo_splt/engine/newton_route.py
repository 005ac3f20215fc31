"""The loop of the Newton route: examine, report, test, step."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pyomo_splt.core.arrays import Floats, Sparse, largest
from pyomo_splt.core.budget import Budget, Stop
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import Problem
from pyomo_splt.core.solution import Iteration, Solution, Status
from pyomo_splt.engine.checkpoint import Saved, Saver
from pyomo_splt.engine.stopping import FINEST_GAP, RESCALE, by_newton_step, to_rounding, unsettled
from pyomo_splt.newton import rays, start
from pyomo_splt.newton.evidence import Evidence, examine
from pyomo_splt.newton.steps import Newton
from pyomo_splt.newton.whole import Whole

_SPARE = 1e-6  # The gap is the square of the error in x, so one step more is taken unless it is so far met.
_SUSPECT = 1e-14  # A violation beyond rounding.
_PATIENCE = 8  # Iterations without a gain that count as a stall.
_MOST_ITERATIONS = 1000
_MILESTONES = (
    1e20,
    1e40,
    1e60,
)  # Of x's growth. A bounded objective gains less from each to the next.


class NewtonRoute:
    def __init__(self, problem: Problem, options: Options, budget: Budget) -> None:
        self.problem, self.options, self.budget = problem, options, budget
        self.whole = Whole(problem)
        self.newton = Newton(self.whole, budget, options.feasibility_tol)
        self.iterations, self.rounding = 0, 0.0
        self._bound, self._first_objective, self._first_parts = -math.inf, 0.0, 0.0
        self._best: tuple[Floats, Floats, Evidence, float] | None = None
        self._idle, self._least, self._scale = 0, (math.inf,) * 3, 0.0
        self._refuted = False
        self._passed: list[float] = []  # The objective at each milestone.

    def solve(
        self,
        guess: Sparse | None,
        report: Callable[[Iteration], bool] = lambda row: False,
        allowed: int | None = None,
        saver: Saver | None = None,
    ) -> Solution:
        """`report` may ask to stop, and `allowed` limits the iterations."""

        def record(row: Iteration) -> bool:
            if saver:
                saver.save(lambda: self._saved(self.newton.v))
            return report(row)

        try:
            self._begin(guess)
            self._loop(record, _MOST_ITERATIONS if allowed is None else allowed)
        except OutOfTime:
            stop = Stop(Status.TIME_LIMIT, "the time limit was reached")
        except Stop as reason:
            stop = reason
        solution = stop.as_solution()
        solution.iterations, solution.seconds = self.iterations, self.budget.elapsed
        solution.algorithm, solution.subsolver = "newton", "piqp"
        if self._best and stop.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
            self._conclude(solution, *self._best)
            if saver:
                saver.save(partial(self._saved, self._best[0]), final=True)
        return solution

    def _saved(self, v: Floats) -> Saved:
        rows, poles = np.zeros(len(self.problem.coupling)), np.zeros(len(self.problem.poles))
        return Saved(self.whole.unstack(v), rows, rows, poles, self.iterations)

    def _begin(self, guess: Sparse | None) -> None:
        newton, whole = self.newton, self.whole
        self.budget.check()
        self._first_objective = whole.objective(whole.lift(np.zeros(whole.n)))[0]
        self._first_parts = whole.objective(newton.v)[1]
        newton.begin(guess and whole.stack(guess))
        if whole.is_quadratic and not newton.feasible:
            newton.step()
        if not newton.feasible:
            start.refute(whole, self.budget)
            newton.project()
        if not self._first_objective < 1e100:
            self._first_objective = whole.objective(newton.v)[0]
        self._scale = max(largest(newton.v), largest(whole.width), 1.0)

    def _loop(self, report: Callable[[Iteration], bool], allowed: int) -> None:
        newton, before = self.newton, None
        for taken in range(allowed + 1):
            now, distance = self._measure()
            stop = report(self._row(now, distance))
            met = newton.feasible and distance <= max(self._tolerance(now), 4 * now.rounding)
            enough = distance <= max(_SPARE * self._tolerance(now), now.rounding)
            if now.violation > _SUSPECT and not self._refuted:
                # A remote point can seem to satisfy rows that conflict, as its rounding is so large.
                self._refuted = True
                start.refute(self.whole, self.budget, self.options.feasibility_tol)
            if met and (before or enough or stop or taken == allowed):
                raise self._verdict(newton.v, newton.y, now, distance)
            if before:  # The step to spare has only done harm.
                raise self._verdict(*before)
            before = (newton.v, newton.y, now, distance) if met else None
            if stop:
                raise Stop(Status.INTERRUPTED, "the callback asked to stop")
            if taken == allowed:
                raise Stop(Status.ITERATION_LIMIT, "the iteration limit was reached")
            self._watch(now, distance)
            if not newton.step() and newton.feasible:
                rays.check_for_ray(self.whole, self.budget)
            self.iterations += 1

    def _measure(self) -> tuple[Evidence, float]:
        """The evidence, and how far the objective may be above the optimum."""
        newton, joint = self.newton, self.whole.joint
        now = examine(self.whole, newton.rows, newton.v, newton.y)
        if joint is None or joint.convex:
            self._bound = max(self._bound, now.objective - now.gap - 4 * now.rounding)
        distance = min(now.gap, max(now.objective - self._bound, 0.0))
        if self._bound - now.objective > max(self._tolerance(now), 4 * now.rounding):
            return now, self._bound - now.objective  # So the point only seems feasible.
        if joint is not None:  # Its tangent may bound nothing, however near the optimum.
            distance = min(distance, newton.decrement / math.sqrt(_SPARE))
        best = self._best
        if newton.feasible and (
            not best or distance <= best[3] or now.objective < best[2].objective
        ):
            self._best = newton.v, newton.y, now, distance
        return now, distance

    def _tolerance(self, now: Evidence) -> float:
        return max(self.options.rel_gap * abs(now.objective), self.options.abs_gap)

    def _verdict(self, v: Floats, y: Floats, now: Evidence, distance: float) -> Stop:
        self._best = v, y, now, distance
        if distance + 4 * now.rounding > self._tolerance(now):
            askable = self.options.rel_gap >= FINEST_GAP or now.rounding >= 1e-9 * abs(
                now.objective
            )
            if askable and now.settled(self._first_objective, self._first_parts):
                return to_rounding()
            return unsettled()
        if now.objective - self._bound <= self._tolerance(now):
            return Stop(Status.CONVERGED, "")
        return Stop(Status.CONVERGED, by_newton_step(self._bound))

    def _watch(self, now: Evidence, distance: float) -> None:
        """Stop on a stall, or once x has run away with the objective still falling."""
        self.budget.check()
        noise = min(4 * now.rounding, 1e-6 * abs(now.objective)) + 0.01 * self._tolerance(now)
        figures = now.objective, distance, now.violation
        margins = (noise, distance, now.violation + self.options.feasibility_tol)
        gained = any(
            f + m < least for f, m, least in zip(figures, margins, self._least, strict=True)
        )
        self._idle = 0 if gained else self._idle + 1
        if gained:
            self._least = now.objective, min(distance, self._least[1]), now.violation
        if self._idle == 2 and self._best:
            rays.check_for_ray(self.whole, self.budget)
        if self._idle > _PATIENCE:
            raise Stop(Status.STALLED, f"no further progress was possible; {RESCALE}")
        if largest(self.newton.v) > self._scale * _MILESTONES[len(self._passed)]:
            self._passed.append(now.objective)
        elif self.iterations == 3 and math.isinf(distance) and self._best:
            rays.check_for_ray(self.whole, self.budget)
        if len(self._passed) == len(_MILESTONES):
            first, second = -np.diff(self._passed)
            if second > 0.5 * first > 0 and math.isinf(now.gap) and self.newton.feasible:
                raise Stop(Status.UNBOUNDED, "the objective keeps falling as x grows without limit")
            raise Stop(Status.STALLED, "x grows without limit, and the infimum is not attained")

    def _row(self, now: Evidence, distance: float) -> Iteration:
        sense = self.problem.sense
        return Iteration(
            iteration=self.iterations,
            seconds=self.budget.elapsed,
            objective=sense * now.objective,
            bound=sense * self._bound if self._bound > -math.inf else None,
            gap=distance / (abs(now.objective) or 1.0),
            certified=math.isfinite(distance),
            violation=now.violation,
            sigma=1.0,
            alpha=math.inf,
            moves=0,
            master_seconds=self.budget.lap(),
            block_seconds=0.0,
            bytes=0,
            busy={},
        )

    def _conclude(
        self, solution: Solution, v: Floats, y: Floats, now: Evidence, gap: float
    ) -> None:
        whole, self.rounding = self.whole, now.rounding
        solution.point, solution.totals = whole.unstack(v).apart(), whole.totals @ v[: whole.n]
        *solution.duals, ties = np.split(y, whole.first_row[1:])
        solution.prices = evaluate(self.problem.terms, solution.totals, True)[1]
        if whole.joint is not None:
            solution.prices[: whole.joint.size] = whole.joint.tangent(v[whole.joint_columns])[1]
        solution.prices[whole.lifted] = -ties
        solution.feasible, solution.objective = True, now.objective
        solution.bound = min(self._bound, now.objective) if self._bound > -math.inf else None
        solution.gap = gap / (abs(now.objective) or 1.0) if math.isfinite(gap) else None
