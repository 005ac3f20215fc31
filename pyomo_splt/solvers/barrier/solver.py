"""The barrier method as a solver. Its own residuals only say when to look for the evidence."""

import math

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.solution import Solution, Status, relative
from pyomo_splt.solvers.barrier.steps import Barrier
from pyomo_splt.solvers.protocol import Context, Measurement, Snapshot, Task
from pyomo_splt.solvers.whole import first_factor, start
from pyomo_splt.solvers.whole.evidence import implied_bounds
from pyomo_splt.solvers.whole.solver import Examined, WholeSolver

# An error in x is about the root of the gap, and the last iterations each gain two digits. So the solver goes on
# to this share of the gap that was asked for, as long as it still gains.
_SPARE = 1e-4
# Iterations that count as a stall, if together they cut neither the gap nor the violation by a tenth.
_PATIENCE = 10
_NEAR = 1e-6  # A point with no larger relative gap is a good start for the next solver.


class BarrierSolver(WholeSolver):
    """Takes barrier steps on the whole problem until a point is proved to be within the gap."""

    description = "barrier: a primal-dual interior-point method on the whole problem"
    algorithm = "barrier"
    subsolver = "qdldl"

    def __init__(self, task: Task, context: Context) -> None:
        super().__init__(task, context)
        self._barrier = Barrier(self.whole)
        self.box = implied_bounds(self.whole)
        self._iterations = 0
        self._idle = 0  # Iterations since the last gain.
        self._least = np.full(2, np.inf)  # The least distance and violation so far.
        self._gap = math.inf  # The relative gap, as the barrier's own residuals estimate it.
        self._first: Examined | None = None  # The given point, if it is feasible.
        self._inside: Floats | None = None  # A point in the joint function's domain.
        self._is_warm = False  # Whether the iterate descends from the given point.
        first_factor.load_kernel(self.whole.matrix, self.budget)

    def start(self, given: Snapshot) -> None:
        """Find an interior starting point, next to the given point if that is feasible.

        A joint function always comes with a point in its domain, which may lie far from the optimum. The steps would
        jam there, so they take the usual start. The given point is still kept if the steps find no better one.
        """
        whole = self.whole
        if not len(self._barrier.moving):
            raise Stop(Status.STALLED, "no variable can move")
        if given.point and whole.joint:
            self._inside = whole.lift(whole.stack(given.point))
        v = self.feasible_start(given)
        if v is not None:  # The point is kept even if no time is left to find its multipliers.
            with np.errstate(all="ignore"):
                self._first = self.examine(v, np.zeros(len(whole.rhs)))
        self._barrier.check_time_to_factor(self.budget)
        self._begin_afresh()
        if whole.joint:  # Its Hessian may fill the factor, and is known only now.
            with np.errstate(all="ignore"):
                self._barrier.check_time_to_factor(self.budget, with_hessian=True)
        if v is None or whole.joint:
            return
        with self.budget.factoring(), np.errstate(all="ignore"):
            self._is_warm = self._barrier.move_near(v)
            if self._is_warm:
                self._first = self.examine(v, self._barrier.multipliers(v))

    def _begin_afresh(self) -> None:
        """Put the iterate at the barrier's own start, and forget its progress."""
        with self.budget.factoring(), np.errstate(all="ignore"):
            self._barrier.begin(self._inside)
        self._is_warm = False
        self._idle = 0
        self._least = np.full(2, np.inf)

    def evidence(self) -> Measurement:
        """Estimate the gap from the barrier's residuals, and seek a proof once that estimate is small."""
        if self._first and not self._iterations:
            return self._test_given(self._first)
        barrier = self._barrier
        objective, _ = self.whole.objective(barrier.point(barrier.x))
        distance = barrier.complementarity + barrier.infeasibility
        self._gap = relative(distance, objective)
        self._note_progress(distance)

        tolerance = self.options.tolerance(objective)
        if self._iterations and distance <= tolerance:
            if distance > _SPARE * tolerance and not self._idle:
                # The solve goes on, but take a bound now: later multipliers may be too rough for one.
                self._if_feasible(barrier.point(barrier.x))
            else:
                stop = self._verdict()
                if stop and self.best:
                    now = self.best.evidence
                    return self.measurement(now, now.objective - self.bound, stop)
        return Measurement(objective, self.bound, self._gap, False, barrier.violation)

    def _test_given(self, given: Examined) -> Measurement:
        """Measure the given point, and stop if it is as near the optimum as the steps would come."""
        now = given.evidence
        distance = now.objective - self.bound
        stop = None
        if self.is_proved(now) and now.gap <= _SPARE * self.options.tolerance(now.objective):
            self.best = given
            stop = Stop(Status.CONVERGED)
        return self.measurement(now, distance, stop)

    def _note_progress(self, distance: float) -> None:
        """Count this iteration as idle, unless it cuts the least distance or the least violation by a tenth."""
        figures = np.array([distance, max(self._barrier.violation, self.options.feasibility_tol)])
        if (figures < 0.9 * self._least).any():
            self._idle = 0
            self._least = np.minimum(figures, self._least)
        else:
            self._idle += 1

    def _if_feasible(self, v: Floats) -> Examined | None:
        """Examine the point, and keep it if it is feasible."""
        with np.errstate(all="ignore"):
            found = self.examine(v, self._barrier.multipliers(v))
        inside = (self.whole.clearance(v) > 0).all() and math.isfinite(found.evidence.objective)
        if not (inside and found.evidence.violation <= self.options.feasibility_tol):
            return None
        self.best = found
        return found

    def _verdict(self) -> Stop | None:
        """Return a stop if the point is proved optimal, either snapped to its bounds or as it is."""
        barrier = self._barrier
        with np.errstate(all="ignore"):
            snapped = barrier.on_bounds()
        inner = self._if_feasible(barrier.point(barrier.x))
        for found in (self._if_feasible(snapped), inner):
            if found and self.is_proved(found.evidence):
                self.best = found
                return Stop(Status.CONVERGED)
        return None

    def step(self) -> Stop | None:
        """Take one step. If none helps, stop with a proof of optimality or infeasibility, or as stalled."""
        if self._idle < _PATIENCE:
            with self.budget.factoring(), np.errstate(all="ignore"):
                if self._barrier.step():
                    self._iterations += 1
                    return None
        stop = self._verdict() if self._iterations else None
        if stop:
            return stop
        if self._is_warm:  # A start near the bounds can jam where a central one does not.
            self._begin_afresh()
            return None
        if self.best is None and not self._barrier.violation <= self.options.feasibility_tol:
            start.refute(self.whole, self.budget)
        return Stop(Status.STALLED, "the barrier method makes no further progress")

    def snapshot(self) -> Snapshot:
        """Return the best point if it is nearly optimal or beats a feasible start, and otherwise that start."""
        if self._first is None and self._gap > _NEAR:
            return self.given
        self._keep_better_of_given()
        return super().snapshot()

    def _keep_better_of_given(self) -> None:
        """Make the given point the best one, unless the steps have found one that is better or proved optimal."""
        if self._first is None or (self.best and self.is_proved(self.best.evidence)):
            return
        if self.best is None or self._first.evidence.objective < self.best.evidence.objective:
            self.best = self._first

    def finish(self, stop: Stop) -> Solution:
        """Examine the last point of a solve that was cut short, and return the solution."""
        if stop.status not in (Status.CONVERGED, Status.INFEASIBLE) and self._iterations:
            stop = self._verdict() or stop
        self._keep_better_of_given()
        return super().finish(stop)
