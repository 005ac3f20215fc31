"""The barrier method as a solver. Its own residuals only say when to look for the evidence."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.solvers.barrier.steps import Barrier
from pyomo_splt.solvers.protocol import Context, Measurement, Snapshot, Task
from pyomo_splt.solvers.whole import start
from pyomo_splt.solvers.whole.evidence import Evidence, examine, implied_bounds, with_point
from pyomo_splt.solvers.whole.quadratic import Rows
from pyomo_splt.solvers.whole.system import Whole

# An error in x is about the root of the gap, and the last iterations each gain two digits. So the solver goes on
# to this share of the gap that was asked for, as long as it still gains.
_SPARE = 1e-4
# Iterations that count as a stall, if together they cut neither the gap nor the violation by a tenth.
_PATIENCE = 10
_NEAR = 1e-6  # A point with no larger relative gap is a good start for the next solver.


class _Examined(NamedTuple):
    v: Floats
    y: Floats
    evidence: Evidence


class BarrierSolver:
    description = "barrier: a primal-dual interior-point method on the whole problem"
    default_limit: int | None = None

    def __init__(self, task: Task, context: Context) -> None:
        self.options, self.budget, self.whole = task.options, context.budget, Whole(task.problem)
        self._rows, self._barrier = Rows(self.whole.matrix, self.whole.rhs), Barrier(self.whole)
        self._box = implied_bounds(self.whole)
        self._best: _Examined | None = None  # Of the feasible points.
        self._iterations, self._idle, self._least = 0, 0, np.full(2, np.inf)
        self._gap, self._bound = math.inf, -math.inf

    def start(self, given: Snapshot) -> None:
        whole, self._given = self.whole, given
        if not len(self._barrier.moving):
            raise Stop(Status.STALLED, "no variable can move")
        inside = whole.lift(whole.stack(given.point)) if given.point and whole.joint else None
        with self.budget.factoring(), np.errstate(all="ignore"):
            self._barrier.begin(inside)

    def _tolerance(self, objective: float) -> float:
        return max(self.options.rel_gap * abs(objective), self.options.abs_gap)

    def evidence(self) -> Measurement:
        barrier = self._barrier
        objective = self.whole.objective(barrier.point(barrier.x))[0]
        distance = barrier.complementarity + barrier.infeasibility
        self._gap = distance / (abs(objective) or 1.0)
        figures = np.array([distance, max(barrier.violation, self.options.feasibility_tol)])
        self._idle = 0 if (figures < 0.9 * self._least).any() else self._idle + 1
        self._least = np.minimum(figures, self._least) if not self._idle else self._least
        tolerance = self._tolerance(objective)
        is_time = distance <= _SPARE * tolerance or (distance <= tolerance and self._idle > 0)
        if self._iterations and distance <= tolerance and not is_time:
            # Later multipliers may be too rough for a bound.
            self._examine(barrier.point(barrier.x))
        if self._iterations and is_time and (stop := self._verdict()):
            assert self._best is not None
            now = self._best.evidence
            gap = (now.objective - self._bound) / (abs(now.objective) or 1.0)
            return Measurement(now.objective, self._bound, gap, True, now.violation, stop)
        return Measurement(objective, self._bound, self._gap, False, barrier.violation)

    def _examine(self, v: Floats) -> _Examined | None:
        """Raise the bound by what the point shows. Returns it with its evidence, if it is feasible."""
        whole, y = self.whole, self._barrier.multipliers(v)
        with np.errstate(all="ignore"):
            now = examine(whole, self._rows, v, y, self._box)
        if whole.joint is None or whole.joint.convex:
            self._bound = max(self._bound, now.objective - now.gap - 4 * now.rounding)
        inside = (whole.clearance(v) > 0).all() and math.isfinite(now.objective)
        if not (inside and now.violation <= self.options.feasibility_tol):
            return None
        self._best = _Examined(v, y, now)
        return self._best

    def _verdict(self) -> Stop | None:
        """Returns a stop if the point is optimal, with its bounds in force or else as it is."""
        barrier = self._barrier
        with np.errstate(all="ignore"):
            snapped = barrier.on_bounds()
        inner = self._examine(barrier.point(barrier.x))
        for found in (self._examine(snapped), inner):
            if found and abs(found.evidence.objective - self._bound) <= self._tolerance(
                found.evidence.objective
            ):
                self._best = found
                return Stop(Status.CONVERGED, "")
        return None

    def step(self) -> Stop | None:
        if self._idle < _PATIENCE:
            with self.budget.factoring(), np.errstate(all="ignore"):
                if self._barrier.step():
                    self._iterations += 1
                    return None
        if self._iterations and (stop := self._verdict()):
            return stop
        if self._best is None and not self._barrier.violation <= self.options.feasibility_tol:
            start.refute(self.whole, self.budget)
        return Stop(Status.STALLED, "the barrier method makes no further progress")

    def snapshot(self) -> Snapshot:
        if self._best is None or self._gap > _NEAR:
            return self._given
        return Snapshot(self.whole.unstack(self._best.v))

    def finish(self, stop: Stop) -> Solution:
        if stop.status not in (Status.CONVERGED, Status.INFEASIBLE) and self._iterations:
            stop = self._verdict() or stop
        solution = replace(stop.as_solution(), algorithm="barrier", subsolver="qdldl")
        if self._best is None or stop.status == Status.INFEASIBLE:
            return solution
        gap = self._best.evidence.objective - self._bound
        return with_point(solution, self.whole, *self._best, max(gap, 0.0), self._bound)
