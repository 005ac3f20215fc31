"""Newton steps as a solver: examine the point, test it, step."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_splt.core.arrays import Floats, largest
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.solvers.newton.steps import Newton
from pyomo_splt.solvers.protocol import Context, Measurement, Snapshot, Task
from pyomo_splt.solvers.verdicts import FINEST_GAP, RESCALE, by_newton_step, to_rounding, unsettled
from pyomo_splt.solvers.whole import rays, start
from pyomo_splt.solvers.whole.evidence import Evidence, examine, with_point
from pyomo_splt.solvers.whole.system import Whole

_SPARE = 1e-6  # The gap is the square of the error in x, so one step more is taken unless it is so far met.
_CUT_SHORT = (Status.TIME_LIMIT, Status.ITERATION_LIMIT, Status.INTERRUPTED)
_SUSPECT = 1e-14  # A violation beyond rounding.
_PATIENCE = 8  # Iterations without a gain that count as a stall.
# Of x's growth. A bounded objective gains less from each to the next.
_MILESTONES = (
    1e20,
    1e40,
    1e60,
)


class NewtonSolver:
    description = "newton: sparse Newton steps on the whole problem, by PIQP"
    default_limit: int | None = 1000

    def __init__(self, task: Task, context: Context) -> None:
        self.problem, self.options, self.budget = task.problem, task.options, context.budget
        self.whole = Whole(task.problem)
        self.newton = Newton(self.whole, self.budget, task.options.feasibility_tol)
        self.iterations = 0
        # Of the present point, once it is measured.
        self._now: tuple[Evidence, float] | None = None
        # A point that is within the gap.
        self._met: tuple[Floats, Floats, Evidence, float] | None = None
        self._begun = False
        self._bound, self._first_objective, self._first_parts = -math.inf, 0.0, 0.0
        self._best: tuple[Floats, Floats, Evidence, float] | None = None
        self._idle, self._least, self._scale = 0, (math.inf,) * 3, 0.0
        self._refuted = False
        self._passed: list[float] = []  # The objective at each milestone.

    def start(self, given: Snapshot) -> None:
        newton, whole, guess = self.newton, self.whole, given.point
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
        self._begun = True

    def evidence(self) -> Measurement:
        newton, stop = self.newton, None
        self._now = now, distance = self._measure()
        met = newton.feasible and distance <= max(self._tolerance(now), 4 * now.rounding)
        enough = distance <= max(_SPARE * self._tolerance(now), now.rounding)
        if now.violation > _SUSPECT and not self._refuted:
            # A remote point can seem to satisfy rows that conflict, as its rounding is so large.
            self._refuted = True
            start.refute(self.whole, self.budget, self.options.feasibility_tol)
        if met and (self._met or enough):
            stop = self._verdict(newton.v, newton.y, now, distance)
        elif self._met:  # The step to spare has only done harm.
            stop = self._verdict(*self._met)
        elif met:
            self._met = newton.v, newton.y, now, distance
        gap = distance / (abs(now.objective) or 1.0)
        return Measurement(
            now.objective, self._bound, gap, math.isfinite(distance), now.violation, stop
        )

    def step(self) -> Stop | None:
        assert self._now is not None
        self._watch(*self._now)
        if not self.newton.step() and self.newton.feasible:
            rays.check_for_ray(self.whole, self.budget)
        self._now, self.iterations = None, self.iterations + 1
        return None

    def snapshot(self) -> Snapshot:
        return Snapshot(self.whole.unstack(self._best[0] if self._best else self.newton.v))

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

    def finish(self, stop: Stop) -> Solution:
        if self._begun and stop.status in _CUT_SHORT:
            with suppress(Stop, OutOfTime):
                stop = (None if self._now else self.evidence().stop) or stop
            if self._met and stop.status in _CUT_SHORT:
                stop = self._verdict(*self._met)
        solution = replace(stop.as_solution(), algorithm="newton", subsolver="piqp")
        if self._best and stop.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
            return with_point(solution, self.whole, *self._best, self._bound)
        return solution
