"""The barrier method as a solver. Its own residuals only say when to look for the evidence."""

import math

import numpy as np

from pyomo_splt.core.arrays import Floats, Sparse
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
# The shares of the usual start in one next to a given point. The worse the point, the larger the share must be.
_BLENDS = (1e-4, 1e-2, 1e-1)
_JAMMED = 0.1  # A first step that is shorter shows a start too near the bounds for its distance from the optimum.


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
        self._given_v: Floats | None = None  # The given point, feasible or not.
        self._blends: list[float] = []  # Those that are still to be tried.
        self._has_finished = False
        self._is_warm = False  # Whether the iterate descends from the given point.
        first_factor.load_kernel(self.whole.matrix, self.budget)

    def start(self, given: Snapshot) -> None:
        """Find an interior starting point, next to the given point if that says anything of the optimum."""
        whole = self.whole
        barrier = self._barrier
        if not len(barrier.moving):
            raise Stop(Status.STALLED, "no variable can move")
        if given.point is not None:
            self._given_v = whole.lift(whole.stack(given.point))
        v = self.feasible_start(given)
        if v is not None:  # The point is kept even if no time is left to find its multipliers.
            with np.errstate(all="ignore"):
                self._first = self.examine(v, np.zeros(len(whole.rhs)))
        barrier.check_time_to_factor(self.budget)
        self._begin_afresh()
        if whole.joint:  # Its Hessian may fill the factor, and is known only now.
            with np.errstate(all="ignore"):
                barrier.check_time_to_factor(self.budget, with_hessian=True)
        if self._given_v is None or given.is_domain_point:
            return
        missed = barrier.residual_share(self._given_v)
        self._blends = [blend for blend in _BLENDS if blend >= missed]
        if self._begin_near_given() and v is not None:
            with np.errstate(all="ignore"):
                self._first = self.examine(v, barrier.multipliers(v))

    def _begin_near_given(self) -> bool:
        """Put the iterate next to the given point, by the least blend that is left. Return False if none serves."""
        assert self._given_v is not None
        while self._blends:
            with self.budget.factoring(), np.errstate(all="ignore"):
                has_moved = self._barrier.move_near(self._given_v, self._blends.pop(0))
            if has_moved:
                self._is_warm = True
                self._least = np.full(2, np.inf)
                return True
        return False

    def _begin_afresh(self) -> None:
        """Put the iterate at the barrier's own start, and forget its progress."""
        inside = self._given_v if self.whole.joint else None
        with self.budget.factoring(), np.errstate(all="ignore"):
            self._barrier.begin(inside)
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
        if self._idle < _PATIENCE and self._step_clear_of_bounds():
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

    def _step_clear_of_bounds(self) -> float:
        """Take a step, and return its length. While a warm start's first step jams, start further from the bounds."""
        while True:
            with self.budget.factoring(), np.errstate(all="ignore"):
                length = self._barrier.step()
            if self._iterations or not self._is_warm or length >= _JAMMED:
                return length
            if not self._begin_near_given():
                self._begin_afresh()

    def snapshot(self) -> Snapshot:
        """Return a start for the next solver, with the iterate for a checkpoint if that is further on.

        That start is the given point, unless the best one is nearly optimal or beats a feasible given point.
        """
        self._keep_better_of_given()
        has_own_point = self.best is not None and self.best is not self._first
        if has_own_point and (self._has_finished or self._gap <= _NEAR):
            return super().snapshot()
        known = super().snapshot() if has_own_point and self._first else self.given
        return known._replace(iterate=self._iterate_to_keep())

    def _iterate_to_keep(self) -> Sparse | None:
        """Return the iterate, unless a solve had better resume from the best point, or could not resume from it."""
        if not self._iterations:
            return None
        whole = self.whole
        v = self._barrier.point(self._barrier.x)
        iterate = whole.unstack(v)
        with np.errstate(all="ignore"):
            objective, _ = whole.objective(v)
            # The totals are not stored. Summed anew, they may leave a joint function's domain.
            resumed, _ = whole.objective(whole.lift(whole.stack(iterate)))
        if whole.joint and not math.isfinite(resumed):
            return None
        if self.best is None or (self.best is self._first and self.given.is_domain_point):
            return iterate
        return (
            iterate if objective < self.best.evidence.objective and not self._has_finished else None
        )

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
        self._has_finished = True
        return super().finish(stop)
