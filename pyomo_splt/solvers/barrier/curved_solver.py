"""Barrier steps on a program with convex rows, until a point is proved optimal.

The proof is that of a linear program: the tangents at the iterate relax the rows and the objective, so
the bound that the multipliers give for the tangents holds for the program too.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import EPSILON, Floats, Sparse, largest
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.solution import Solution, Status, relative
from pyomo_splt.solvers.barrier.curved import CurvedBarrier, CurvedProgram, box_of_better_points
from pyomo_splt.solvers.protocol import Context, Measurement, Snapshot, Task
from pyomo_splt.solvers.whole.evidence import examine
from pyomo_splt.solvers.whole.quadratic import Rows

# An error in x is about the root of the gap, so the steps go on to this share of the gap that was asked for.
_SPARE = 1e-4
_PATIENCE = (
    15  # So many iterations are a stall, unless they cut the gap or the violation by a tenth.
)
_MOST_PROOFS = 8  # The method is given up after so many points that seem optimal and have no proof.
_MOST_STEPS = 200


class _Found(NamedTuple):
    """A feasible point, with the multipliers of the rows."""

    v: Floats
    y: Floats
    objective: float


@dataclass(frozen=True)
class CurvedKind:
    """The kind of solver for one program. A task's problem is only the program's linear part."""

    program: CurvedProgram

    def accepts(self, task: Task) -> bool:
        return task.problem.size == len(self.program.cost)

    def create(self, task: Task, context: Context) -> "CurvedSolver":
        return CurvedSolver(self.program, task, context)


class CurvedSolver:
    """Keeps the iterate, the latest feasible point and the best bound."""

    default_limit: int | None = None

    def __init__(self, program: CurvedProgram, task: Task, context: Context) -> None:
        self.description = f"barrier, with the curvature of {len(program.slacks):,} convex rows"
        self._program = program
        self._options = task.options
        self._budget = context.budget
        self._barrier = CurvedBarrier(program)
        self._steps = 0
        self._proofs = 0
        self._idle = 0  # Iterations since the last gain.
        # At an optimum of zero no relative gap is met, and the distance goes on falling while x stands still.
        self._has_moved = True
        self._least = np.full(2, np.inf)  # The least distance and violation so far.
        self._bound = -math.inf
        self._best: _Found | None = None

    def start(self, start: Snapshot) -> None:
        """Take the barrier's own start, whatever point is given."""
        with self._budget.factoring():
            self._barrier.begin(None)

    def evidence(self) -> Measurement:
        """Estimate the gap from the barrier's residuals, and seek a proof once that estimate is small."""
        barrier = self._barrier
        objective = barrier.objective
        distance = barrier.complementarity + barrier.infeasibility
        if not self._program.has_objective and barrier.violation <= self._options.feasibility_tol:
            distance = 0.0
        figures = np.array([distance, max(barrier.violation, self._options.feasibility_tol)])
        has_gained = self._has_moved and (figures < 0.9 * self._least).any()
        self._idle = 0 if has_gained else self._idle + 1
        self._least = np.fmin(figures, self._least)

        tolerance = self._options.tolerance(objective)
        may_gain = distance > _SPARE * tolerance and not self._idle
        if distance <= tolerance and may_gain and self._best is None:
            # The solve goes on, but take a point and a bound now: later ones may be too rough.
            self._best = self._examine(barrier.on_rows(), seeks_box=False)
        if distance <= tolerance and not may_gain and self._prove():
            assert self._best is not None
            objective = self._best.objective
            gap = relative(max(objective - self._bound, 0.0), objective)
            return Measurement(objective, self._bound, gap, True, 0.0, Stop(Status.CONVERGED))
        gap = relative(distance, objective)
        return Measurement(objective, self._bound, gap, False, barrier.violation)

    def step(self) -> Stop | None:
        """Take one step. If none helps, stop with a proof of optimality, or as stalled."""
        if self._idle < _PATIENCE and self._proofs < _MOST_PROOFS and self._steps < _MOST_STEPS:
            before = self._barrier.x
            with self._budget.factoring():
                if self._barrier.step():
                    self._has_moved = largest(self._barrier.x - before) > EPSILON * largest(before)
                    self._steps += 1
                    return None
        if self._prove():
            return Stop(Status.CONVERGED)
        return Stop(Status.STALLED, "the barrier method has proved no optimum")

    def snapshot(self) -> Snapshot:
        """Return the latest feasible point, if there is one."""
        if self._best is None:
            return Snapshot()
        return Snapshot(Sparse.from_dense(self._best.v))

    def finish(self, stop: Stop) -> Solution:
        """Return the latest feasible point with its duals. After a limit, first examine the iterate."""
        if stop.status not in (Status.CONVERGED, Status.STALLED):
            self._prove()
        solution = stop.as_solution()
        solution.algorithm = "barrier"
        solution.subsolver = "qdldl"
        best = self._best
        if best is None:
            return solution
        solution.point = [Sparse.from_dense(best.v)]
        solution.duals = [best.y]
        solution.feasible = True
        solution.objective = best.objective
        if self._bound > -math.inf:
            solution.bound = min(self._bound, best.objective)
            solution.gap = relative(best.objective - solution.bound, best.objective)
        return solution

    def _prove(self) -> bool:
        """Return whether a point is proved optimal: the iterate, snapped to its bounds or not, or an earlier one."""
        if not self._steps:
            return False
        self._proofs += 1
        barrier = self._barrier
        inner = self._examine(barrier.on_rows(), seeks_box=True)
        snapped = self._examine(barrier.on_bounds(), seeks_box=False)
        feasible = [found for found in (snapped, inner, self._best) if found is not None]
        proved = [found for found in feasible if self._is_close(found.objective)]
        self._best = next(iter(proved + feasible), None)
        return bool(proved)

    def _is_close(self, objective: float) -> bool:
        return abs(objective - self._bound) <= self._options.tolerance(objective)

    def _examine(self, point: Floats, seeks_box: bool) -> _Found | None:
        """Raise the bound by what the tangents at a point show, and return the point if it is feasible."""
        program = self._program
        v = point.copy()
        # A curved row need not be met exactly where it does not bind, so its slack takes up the rest.
        values, jacobian = program.curves.tangents(v)
        residual = (program.matrix @ v - program.rhs)[program.curved_rows] + values[1:]
        v[program.slacks] = np.minimum(v[program.slacks] + residual, program.upper[program.slacks])
        whole = program.tangent_at(v, values, jacobian)
        if whole is None:
            return None
        y = self._barrier.multipliers_with(point, jacobian)
        if not np.isfinite(y).all():
            return None
        rows = Rows(whole.matrix, whole.rhs)
        now = examine(whole, rows, whole.lift(v), y, (whole.lower, whole.upper))
        if seeks_box and now.gap == math.inf:
            now = examine(whole, rows, whole.lift(v), y, box_of_better_points(whole, whole.lift(v)))
        self._bound = max(self._bound, now.objective - now.gap - 4 * now.rounding)
        if not now.violation <= self._options.feasibility_tol:
            return None
        return _Found(v, y, now.objective)
