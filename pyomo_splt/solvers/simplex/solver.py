"""One call of HiGHS on the whole linear program. Its verdict counts only with evidence in the problem's own numbers."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pyomo_splt.blocks.highs import lp
from pyomo_splt.blocks.highs.resumable import Resumable
from pyomo_splt.core.arrays import Floats, Sparse
from pyomo_splt.core.budget import Deadline, Stop
from pyomo_splt.core.scaling import equilibrate, scaled, usual_size
from pyomo_splt.core.solution import Basis, Solution, Status
from pyomo_splt.solvers.protocol import Measurement, Snapshot
from pyomo_splt.solvers.whole import rays, start
from pyomo_splt.solvers.whole.evidence import implied_bounds
from pyomo_splt.solvers.whole.solver import WholeSolver

_DUST = 1e-10  # In the scaled program. It is HiGHS's own tolerance for the rows.


class SimplexSolver(WholeSolver):
    """Solves a linear problem by one call of HiGHS, and checks the vertex that it returns."""

    description = "simplex: HiGHS on the whole linear program"
    algorithm = "simplex"
    subsolver = "highs"

    def start(self, given: Snapshot) -> None:
        """Pose the program for HiGHS, which starts from the given basis, or else from a feasible point."""
        self.box = implied_bounds(self.whole)  # The bound needs a box round the feasible points.
        program = self._scaled_program()
        first = self.feasible_start(given)
        self._solve: Callable[[Deadline], lp.LpAnswer]
        self._basis: Basis | None = None
        if first is not None:
            self.best = self.examine(first, np.zeros(len(self.whole.rhs)))
        if given.basis is not None:
            self._solve = Resumable(program, given.basis).solve
        elif first is not None:
            self._solve = Resumable(program, first / self._unit).solve
        elif self.options.time_limit is not None:
            self._solve = Resumable(program).solve
        else:
            self._solve = partial(lp.solve_whole, program)

    def evidence(self) -> Measurement:
        """Solve the program, and stop if the vertex is feasible and proved to be within the gap.

        A call that runs out of time can be made again, and HiGHS then goes on from its basis.
        """
        vertex, multipliers = self._vertex()
        found = self.examine(vertex, multipliers)
        if found.evidence.violation > self.options.feasibility_tol:
            # A degenerate vertex has rounding in place of zeros, which breaks any row that has nothing else.
            swept = np.where(np.abs(vertex) <= _DUST * self._unit, 0.0, vertex)
            found = self.examine(np.clip(swept, self.whole.lower, self.whole.upper), multipliers)
        now = found.evidence
        stop = None
        if now.violation <= self.options.feasibility_tol:
            self.best = found
            if self.is_proved(now):
                stop = Stop(Status.CONVERGED)
        return self.measurement(now, now.objective - self.bound, stop)

    def _scaled_program(self) -> lp.Program:
        """Write the program for HiGHS, and note the units of its variables and its multipliers.

        HiGHS's tolerances are absolute, so the entries, the sides and the costs are each brought near one.
        """
        whole = self.whole
        row, unit = equilibrate(whole.matrix)
        matrix = Sparse.of_columns(scaled(whole.matrix, row, unit))
        sides = whole.rhs * row
        bounds = np.append(whole.lower / unit, whole.upper / unit)
        size = usual_size(sides) or usual_size(bounds) or 1.0
        row = row / size
        unit = unit * size
        gradient, _, _ = whole.slopes(np.clip(0.0, whole.lower, whole.upper))
        cost = gradient * unit
        price = usual_size(cost) or 1.0
        sides = whole.rhs * row
        self._unit = unit
        self._multiplier_unit = row * price
        return lp.Program(
            matrix, cost / price, whole.lower / unit, whole.upper / unit, sides, sides
        )

    def _vertex(self) -> tuple[Floats, Floats]:
        """Return HiGHS's optimal vertex and its multipliers, or stop with the reason why there is none."""
        whole = self.whole
        budget = self.budget
        answer = self._solve(budget.deadline)
        if answer.outcome != lp.Outcome.kOptimal:
            start.refute(whole, budget)
            if answer.outcome == lp.Outcome.kUnbounded:
                rays.check_for_ray(whole, budget)
            raise Stop(Status.STALLED, "HiGHS found no optimum")
        self._basis = Basis(
            columns=np.isin(np.arange(len(whole.cost)), answer.basic),
            rows=np.isin(-1 - np.arange(len(whole.rhs)), answer.basic),
        )
        v = np.clip(answer.values * self._unit, whole.lower, whole.upper)
        return v, answer.multipliers * self._multiplier_unit

    def step(self) -> Stop | None:
        """Give up, since a second call of HiGHS would return the same vertex."""
        return Stop(Status.STALLED, "HiGHS's vertex is not proved to be within the gap")

    def finish(self, stop: Stop) -> Solution:
        """Return the solution, with the basis if it is an optimum."""
        solution = super().finish(stop)
        if solution.status == Status.CONVERGED:
            solution.basis = self._basis
        return solution
