"""Newton steps as a solver: examine the point, test it, step."""

import math
from contextlib import suppress

import numpy as np

from pyomo_splt.core.arrays import EPSILON, Floats, largest
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.solvers.newton.steps import Newton
from pyomo_splt.solvers.protocol import Context, Measurement, Snapshot, Task
from pyomo_splt.solvers.verdicts import FINEST_GAP, RESCALE, by_newton_step, to_rounding, unsettled
from pyomo_splt.solvers.whole import first_factor, rays, start
from pyomo_splt.solvers.whole.evidence import Evidence
from pyomo_splt.solvers.whole.solver import Examined, WholeSolver

_SPARE = 1e-6  # The gap is the square of the error in x, so one step more is taken unless it is so far met.
_CUT_SHORT = (Status.TIME_LIMIT, Status.ITERATION_LIMIT, Status.INTERRUPTED)
_SUSPECT = 1e-14  # A violation beyond rounding.
_PATIENCE = 8  # Iterations without a gain that count as a stall.
_MILESTONES = (1e20, 1e40, 1e60)  # Of x's growth. A bounded objective gains less at each.


class NewtonSolver(WholeSolver):
    """Takes Newton steps on the whole problem until a feasible point is within the gap."""

    description = "newton: sparse Newton steps on the whole problem, by PIQP"
    algorithm = "newton"
    subsolver = "piqp"
    default_limit: int | None = 1000

    def __init__(self, task: Task, context: Context) -> None:
        super().__init__(task, context)
        self.newton = Newton(self.whole, self.rows, self.budget, task.options.feasibility_tol)
        self.iterations = 0
        self._begun = False
        self._now: Examined | None = None  # The present point, once it is measured.
        self._met: Examined | None = None  # A point that is within the gap.
        # The objective and the size of its parts at the start, against which rounding is judged.
        self._first_objective = 0.0
        self._first_parts = 0.0
        self._idle = 0  # Iterations since the last gain.
        self._least = (
            math.inf,
            math.inf,
            math.inf,
        )  # The objective, distance and violation to beat.
        self._scale = 0.0  # The size of the first point.
        self._refuted = False  # Whether a proof of infeasibility has been sought.
        self._passed: list[float] = []  # The objective at each milestone.
        first_factor.load_kernel(self.whole.matrix, self.budget)

    def start(self, given: Snapshot) -> None:
        """Find a feasible first point, near the given one if there is one, or prove that there is none."""
        newton = self.newton
        whole = self.whole
        guess = given.point
        self._check_time_to_factor(given)
        self._first_objective = whole.objective(whole.lift(np.zeros(whole.n)))[0]
        self._first_parts = whole.objective(newton.v)[1]
        newton.begin(whole.stack(guess) if guess else None)
        if whole.is_quadratic and not newton.feasible:
            newton.step()
        if not newton.feasible:
            start.refute(whole, self.budget)
            newton.project()
        if not self._first_objective < 1e100:
            self._first_objective = whole.objective(newton.v)[0]
        self._scale = max(largest(newton.v), largest(whole.width), 1.0)
        self._begun = True

    def _check_time_to_factor(self, given: Snapshot) -> None:
        """Stop if PIQP's first iteration cannot end in time. A feasible given point is then the best one."""
        whole = self.whole
        moving = whole.matrix[:, whole.lower < whole.upper]
        try:
            first_factor.check(moving, self.budget, times=2)  # PIQP also factors for its start.
        except Stop:
            v = self.feasible_start(given)
            if v is not None:
                with np.errstate(all="ignore"):
                    self.best = self.examine(v, self.newton.y)
            raise

    def evidence(self) -> Measurement:
        """Examine the present point. Once it is within the gap, allow one more step before the verdict."""
        found = self._measure()
        self._now = found
        now = found.evidence
        distance = found.distance
        stop = None
        tolerance = self.options.tolerance(now.objective)
        met = self.newton.feasible and distance <= max(tolerance, 4 * now.rounding)
        if now.violation > _SUSPECT and not self._refuted:
            # A remote point can seem to satisfy rows that conflict, as its rounding is so large.
            self._refuted = True
            start.refute(self.whole, self.budget, self.options.feasibility_tol)
        if met and (self._met or distance <= max(_SPARE * tolerance, now.rounding)):
            stop = self._verdict(found)
        elif self._met:  # The step to spare has only done harm.
            stop = self._verdict(self._met)
        elif met:
            self._met = found
        return self.measurement(now, distance, stop)

    def step(self) -> Stop | None:
        """Take one Newton step. If its quadratic program has no solution, look for a ray."""
        assert self._now is not None
        self._watch(self._now.evidence, self._now.distance)
        has_stepped = self.newton.step()
        if not has_stepped and self.newton.feasible:
            rays.check_for_ray(self.whole, self.budget)
        self._now = None
        self.iterations += 1
        return None

    def snapshot(self) -> Snapshot:
        """Return the best feasible point, or else the present one."""
        if not self._begun:
            return super().snapshot()
        return Snapshot(self.whole.unstack(self.best.v if self.best else self.newton.v))

    def _measure(self) -> Examined:
        """Examine the present point, find its distance from the optimum, and keep it if it is the best."""
        newton = self.newton
        best = self.best
        found = self.examine(newton.v, newton.y)
        now = found.evidence
        above = now.objective - self.bound
        if -above > max(self.options.tolerance(now.objective), 4 * now.rounding):
            return found._replace(distance=-above)  # A point below the bound only seems feasible.
        distance = min(now.gap, max(above, 0.0))
        if self.whole.joint is not None:  # Its tangent may bound nothing, however near the optimum.
            distance = min(distance, newton.decrement / math.sqrt(_SPARE))
        found = found._replace(distance=distance)
        is_best = not best or distance <= best.distance or now.objective < best.evidence.objective
        if newton.feasible and is_best:
            self.best = found
        return found

    def _verdict(self, found: Examined) -> Stop:
        """Make this point the answer, and return a stop that says on what evidence it counts as optimal."""
        self.best = found
        now = found.evidence
        tolerance = self.options.tolerance(now.objective)
        if found.distance + 4 * now.rounding > tolerance:
            is_rounded = now.rounding >= 1e-9 * abs(now.objective)
            askable = self.options.rel_gap >= FINEST_GAP or is_rounded
            usual_objective = self._first_objective or self._usual_objective(found.v)
            if askable and now.settled(usual_objective, self._first_parts):
                return to_rounding()
            stop = unsettled()
            # Rounding that comes from huge multipliers or a remote point may spare another solver.
            stop.by_rounding = not askable or 4 * EPSILON * now.parts > tolerance
            return stop
        if now.objective - self.bound <= tolerance:
            return Stop(Status.CONVERGED)
        return Stop(Status.CONVERGED, by_newton_step(self.bound))

    def _usual_objective(self, v: Floats) -> float:
        """Return about what the objective would be if every variable were as large as the largest.

        An optimum counts as zero only beside such a figure. Huge multipliers can put any value within rounding of zero.
        """
        _, curvature, slope = self.whole.slopes(v)
        size = largest(v)
        return float(slope.sum() * size + curvature.sum() * size**2)

    def _watch(self, now: Evidence, distance: float) -> None:
        """Stop on a stall, or once x has run away with the objective still falling."""
        self.budget.check()
        self._watch_progress(now, distance)
        self._watch_growth(now, distance)

    def _watch_progress(self, now: Evidence, distance: float) -> None:
        """Count the iterations that neither lower the objective nor halve the distance or violation. Stop after
        many.
        """
        noise = min(4 * now.rounding, 1e-6 * abs(now.objective))
        noise += 0.01 * self.options.tolerance(now.objective)
        least_objective, least_distance, least_violation = self._least
        has_gained = (
            now.objective + noise < least_objective
            or 2 * distance < least_distance
            or now.violation + (now.violation + self.options.feasibility_tol) < least_violation
        )
        if has_gained:
            self._idle = 0
            self._least = (now.objective, min(distance, least_distance), now.violation)
        else:
            self._idle += 1
        if self._idle == 2 and self.best:
            rays.check_for_ray(self.whole, self.budget)
        if self._idle > _PATIENCE:
            raise Stop(Status.STALLED, f"no further progress was possible; {RESCALE}")

    def _watch_growth(self, now: Evidence, distance: float) -> None:
        """Note the objective as x passes each milestone, and stop at the last: unbounded if the falls do not shrink."""
        if largest(self.newton.v) > self._scale * _MILESTONES[len(self._passed)]:
            self._passed.append(now.objective)
        elif self.iterations == 3 and math.isinf(distance) and self.best:
            rays.check_for_ray(self.whole, self.budget)
        if len(self._passed) < len(_MILESTONES):
            return
        first_fall, second_fall = -np.diff(self._passed)
        if second_fall > 0.5 * first_fall > 0 and math.isinf(now.gap) and self.newton.feasible:
            raise Stop(Status.UNBOUNDED, "the objective keeps falling as x grows without limit")
        raise Stop(Status.STALLED, "x grows without limit, and the infimum is not attained")

    def finish(self, stop: Stop) -> Solution:
        """Return the solution. A solve that was cut short still converges if its last point is within the gap."""
        if self._begun and stop.status in _CUT_SHORT:
            if self._now is None:
                with suppress(Stop, OutOfTime):
                    stop = self.evidence().stop or stop
            if self._met and stop.status in _CUT_SHORT:
                stop = self._verdict(self._met)
        return super().finish(stop)
