"""The barrier method as a solver. Its own residuals only say when to look for the evidence."""

import math

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.solution import Solution, Status, relative
from pyomo_splt.solvers.barrier.steps import Barrier
from pyomo_splt.solvers.protocol import Context, Measurement, Snapshot, Task
from pyomo_splt.solvers.whole import start
from pyomo_splt.solvers.whole.evidence import implied_bounds
from pyomo_splt.solvers.whole.solver import Examined, WholeSolver

# An error in x is about the root of the gap, and the last iterations each gain two digits. So the solver goes on
# to this share of the gap that was asked for, as long as it still gains.
_SPARE = 1e-4
# Iterations that count as a stall, if together they cut neither the gap nor the violation by a tenth.
_PATIENCE = 10
_NEAR = 1e-6  # A point with no larger relative gap is a good start for the next solver.


class BarrierSolver(WholeSolver):
    description = "barrier: a primal-dual interior-point method on the whole problem"
    algorithm = "barrier"
    subsolver = "qdldl"

    def __init__(self, task: Task, context: Context) -> None:
        super().__init__(task, context)
        self._barrier, self.box = Barrier(self.whole), implied_bounds(self.whole)
        self._iterations = 0
        self._idle = 0
        self._least = np.full(2, np.inf)
        self._gap = math.inf

    def start(self, given: Snapshot) -> None:
        whole = self.whole
        if not len(self._barrier.moving):
            raise Stop(Status.STALLED, "no variable can move")
        inside = whole.lift(whole.stack(given.point)) if given.point and whole.joint else None
        with self.budget.factoring(), np.errstate(all="ignore"):
            self._barrier.begin(inside)

    def evidence(self) -> Measurement:
        barrier = self._barrier
        objective = self.whole.objective(barrier.point(barrier.x))[0]
        distance = barrier.complementarity + barrier.infeasibility
        self._gap = relative(distance, objective)
        figures = np.array([distance, max(barrier.violation, self.options.feasibility_tol)])
        self._idle = 0 if (figures < 0.9 * self._least).any() else self._idle + 1
        self._least = np.minimum(figures, self._least) if not self._idle else self._least
        tolerance = self.options.tolerance(objective)
        if self._iterations and distance <= tolerance:
            if distance > _SPARE * tolerance and not self._idle:
                # It goes on, but later multipliers may be too rough for a bound.
                self._if_feasible(barrier.point(barrier.x))
            elif (stop := self._verdict()) and self.best:
                now = self.best.evidence
                return self.measurement(now, now.objective - self.bound, stop)
        return Measurement(objective, self.bound, self._gap, False, barrier.violation)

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
        """Returns a stop if the point is optimal, with its bounds in force or else as it is."""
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
        if self._idle < _PATIENCE:
            with self.budget.factoring(), np.errstate(all="ignore"):
                if self._barrier.step():
                    self._iterations += 1
                    return None
        if self._iterations and (stop := self._verdict()):
            return stop
        if self.best is None and not self._barrier.violation <= self.options.feasibility_tol:
            start.refute(self.whole, self.budget)
        return Stop(Status.STALLED, "the barrier method makes no further progress")

    def snapshot(self) -> Snapshot:
        return self.given if self._gap > _NEAR else super().snapshot()

    def finish(self, stop: Stop) -> Solution:
        if stop.status not in (Status.CONVERGED, Status.INFEASIBLE) and self._iterations:
            stop = self._verdict() or stop
        return super().finish(stop)
