"""What the solvers of the whole problem share: the best point, the best bound, and the solution."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.solution import Solution, relative
from pyomo_splt.solvers.protocol import Context, Measurement, Snapshot, Task
from pyomo_splt.solvers.whole.evidence import Evidence, examine
from pyomo_splt.solvers.whole.quadratic import Rows
from pyomo_splt.solvers.whole.system import Whole


class Examined(NamedTuple):
    """A point with its multipliers."""

    v: Floats
    y: Floats
    evidence: Evidence
    distance: float = (
        math.inf
    )  # The distance from the optimum, where more is known than the bound shows.


class WholeSolver:
    """The base of the solvers that work on the whole problem as one system."""

    algorithm: str
    subsolver: str
    default_limit: int | None = None

    def __init__(self, task: Task, context: Context) -> None:
        self.options = task.options
        self.budget = context.budget
        self.whole = Whole(task.problem)
        self.rows = Rows(self.whole.matrix, self.whole.rhs)
        self.box = self.whole.lower, self.whole.upper  # Bounds that hold at every feasible point.
        self.given = task.start
        self.bound = -math.inf
        self.best: Examined | None = None  # The best feasible point.

    def examine(self, v: Floats, y: Floats) -> Examined:
        """Gather the evidence of a point, and raise the best bound by what it shows."""
        now = examine(self.whole, self.rows, v, y, self.box)
        if self.whole.joint is None or self.whole.joint.convex:
            self.bound = max(self.bound, now.objective - now.gap - 4 * now.rounding)
        return Examined(v, y, now)

    def feasible_start(self, given: Snapshot) -> Floats | None:
        """Return the given point as a point of the whole system, if it keeps the rows and the terms' domains."""
        if given.point is None:
            return None
        whole = self.whole
        v = whole.lift(whole.stack(given.point))
        if not self.rows.violation(v) <= self.options.feasibility_tol:
            return None
        with np.errstate(all="ignore"):
            inside = (whole.clearance(v) > 0).all() and math.isfinite(whole.objective(v)[0])
        return v if inside else None

    def is_proved(self, now: Evidence) -> bool:
        """Say whether the objective is within tolerance of the bound. One far below it only seems feasible."""
        return abs(now.objective - self.bound) <= self.options.tolerance(now.objective)

    def measurement(self, now: Evidence, distance: float, stop: Stop | None) -> Measurement:
        """Gather the figures that the loop logs and tests."""
        gap = relative(distance, now.objective)
        return Measurement(now.objective, self.bound, gap, gap < math.inf, now.violation, stop)

    def snapshot(self) -> Snapshot:
        """Return the best point, or else the start that was given."""
        return Snapshot(self.whole.unstack(self.best.v)) if self.best else self.given

    def finish(self, stop: Stop) -> Solution:
        """Return the solution, with the best point unless the stop denies that there is an optimum."""
        solution = replace(stop.as_solution(), algorithm=self.algorithm, subsolver=self.subsolver)
        if self.best is None or stop.status.denies_optimum:
            return solution
        whole = self.whole
        v, y, now, distance = self.best
        solution.point = whole.unstack(v).apart()
        solution.totals = whole.totals @ v[: whole.n]
        *solution.duals, ties = np.split(y, whole.first_row[1:])
        _, prices, _ = evaluate(whole.problem.terms, solution.totals, True)
        if whole.joint is not None:
            prices[: whole.joint.size] = whole.joint.tangent(v[whole.joint_columns])[1]
        prices[whole.lifted] = -ties
        solution.prices = prices
        solution.feasible = True
        solution.objective = now.objective
        solution.rounding = now.rounding
        if self.bound > -math.inf:
            solution.bound = min(self.bound, now.objective)
            distance = min(distance, now.objective - solution.bound)
        solution.gap = relative(distance, now.objective) if distance < math.inf else None
        return solution
