"""One call of HiGHS on the whole linear program. Its verdict counts only with evidence in the problem's own numbers."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.highs import lp
from pyomo_splt.core.arrays import Floats, Sparse
from pyomo_splt.core.budget import Deadline, Stop
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.scaling import equilibrate, scaled
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.solvers.protocol import Context, Measurement, Snapshot, Task
from pyomo_splt.solvers.whole import rays, start
from pyomo_splt.solvers.whole.evidence import Evidence, examine, implied_bounds, with_point
from pyomo_splt.solvers.whole.quadratic import Rows
from pyomo_splt.solvers.whole.system import Whole

# HiGHS shows no gap while it runs, so it gets this share of the time if another solver is left to try.
_SHARE_OF_TIME = 1 / 3


class SimplexSolver:
    description = "simplex: HiGHS on the whole linear program"
    default_limit: int | None = None

    def __init__(self, task: Task, context: Context) -> None:
        self.options, self.context, self.whole = task.options, context, Whole(task.problem)
        self._vertex: tuple[Floats, Floats, Evidence] | None = None  # With its multipliers.
        self._bound = -math.inf

    def start(self, given: Snapshot) -> None:
        self._given = given

    def evidence(self) -> Measurement:
        whole, budget = self.whole, self.context.budget
        outcome, v, y = self._solve()
        if outcome != lp.Outcome.kOptimal:
            start.refute(whole, budget)
            if outcome == lp.Outcome.kUnbounded:
                rays.check_for_ray(whole, budget)
            raise Stop(Status.STALLED, "HiGHS found no optimum")
        now = examine(whole, Rows(whole.matrix, whole.rhs), v, y, implied_bounds(whole))
        self._bound = now.objective - now.gap - 4 * now.rounding
        distance, stop = now.objective - self._bound, None
        if now.violation <= self.options.feasibility_tol:
            self._vertex = v, y, now
            if distance <= max(self.options.rel_gap * abs(now.objective), self.options.abs_gap):
                stop = Stop(Status.CONVERGED, "")
        gap = distance / (abs(now.objective) or 1.0)
        return Measurement(now.objective, self._bound, gap, gap < math.inf, now.violation, stop)

    def _solve(self) -> tuple[lp.Outcome, Floats, Floats]:
        """HiGHS's tolerances are absolute, so the entries, the sides and the costs are each brought near one."""
        whole, budget = self.whole, self.context.budget
        row, unit = equilibrate(whole.matrix)
        matrix = sp.csc_array(scaled(whole.matrix, row, unit))
        sides = whole.rhs * row
        size = _usual(sides) or _usual(np.append(whole.lower / unit, whole.upper / unit)) or 1.0
        row, unit = row / size, unit * size
        cost = whole.slopes(np.clip(0.0, whole.lower, whole.upper))[0] * unit
        price = _usual(cost) or 1.0
        program = lp.Program(
            Sparse.of(matrix.indptr, matrix.indices, matrix.data), cost / price,
            whole.lower / unit, whole.upper / unit, whole.rhs * row, whole.rhs * row,
        )  # fmt: skip
        share = _SHARE_OF_TIME if self.context.can_hand_over else 1.0
        try:
            answer = lp.solve_whole(program, Deadline(share * budget.left, budget))
        except OutOfTime:
            budget.check()
            raise Stop(Status.STALLED, "the simplex method has had its share of the time") from None
        if answer.outcome != lp.Outcome.kOptimal:
            return answer.outcome, answer.values, answer.multipliers
        v = np.clip(answer.values * unit, whole.lower, whole.upper)
        return answer.outcome, v, answer.multipliers * row * price

    def step(self) -> Stop | None:
        return Stop(Status.STALLED, "HiGHS's vertex is not proved to be within the gap")

    def snapshot(self) -> Snapshot:
        return Snapshot(self.whole.unstack(self._vertex[0])) if self._vertex else self._given

    def finish(self, stop: Stop) -> Solution:
        solution = replace(stop.as_solution(), algorithm="simplex", subsolver="highs")
        if self._vertex is None:
            return solution
        gap = self._vertex[2].objective - self._bound
        return with_point(solution, self.whole, *self._vertex, gap, self._bound)


def _usual(values: Floats) -> float:
    """A power of two near the median size of those that are finite and not zero; or zero if there are none."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.exp2(np.round(np.log2(np.median(sizes))))) if len(sizes) else 0.0
