"""Solving a model with convex rows by the barrier, from the first step to the last check."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_splt.cluster.pool import Pool
from pyomo_splt.core.budget import Budget, Stop, by_callback, out_of_iterations, out_of_time
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, Status, relative
from pyomo_splt.engine.history import History
from pyomo_splt.engine.log import Log
from pyomo_splt.plugin.attempts import objection
from pyomo_splt.plugin.check.optimality import Answer, LastCheck
from pyomo_splt.plugin.curved_model import CurvedModel
from pyomo_splt.plugin.outcome import Outcome
from pyomo_splt.plugin.verdicts import sizes_by_rows
from pyomo_splt.solvers.barrier.curved_solver import CurvedSolver, Found


def solve_in_barrier(model: CurvedModel, options: Options, write: Callable[[str], None]) -> Outcome:
    """Return the barrier's outcome. It is stalled wherever another method should have a try."""
    return _Solve(model, options, write).outcome()


class _Solve:
    """Runs the barrier on one model, under the user's limits and with the log."""

    def __init__(self, model: CurvedModel, options: Options, write: Callable[[str], None]) -> None:
        self._model = model
        self._options = options
        typed = model.typed
        self._budget = Budget(None if options.time_limit is None else typed.clock.left)
        self._history = History(self._budget, typed.sense, 0)
        problem = model.program.linear_part().problem
        problem.sense = typed.sense
        self._log = Log(write, problem)
        self._solver: CurvedSolver | None = None

    def outcome(self) -> Outcome:
        """Solve, and return the outcome for the model as it was typed."""
        description = (
            f"barrier, with the curvature of {len(self._model.program.slacks):,} convex rows"
        )
        self._log.begin(description, "the factor is cheap", Pool())
        with np.errstate(all="ignore"):
            try:
                stop = self._budget.run(self._iterate)
            except OutOfTime:
                stop = self._budget.stop or out_of_time()
            solver = self._solver
            is_cut_short = stop.status not in (Status.CONVERGED, Status.STALLED)
            if solver is not None and is_cut_short:
                solver.prove()
        solution = stop.as_solution()
        solution.algorithm = "barrier"
        solution.subsolver = "qdldl"
        solution.history = self._history.rows
        solution.iterations = len(solution.history)
        solution.seconds = self._budget.elapsed
        outcome = Outcome(self._model.typed, solution)
        if solver is not None and solver.best is not None:
            outcome = self._checked(self._with_point(solution, solver.best, solver.bound))
        self._log.end(outcome.solution)
        return outcome

    def _iterate(self) -> Stop:
        """Measure, report and step, until there is a reason to stop."""
        options = self._options
        solver = CurvedSolver(self._model.program, options, self._budget)
        self._solver = solver
        while True:
            limit = options.iteration_limit
            if limit is not None and len(self._history.rows) >= limit:
                return out_of_iterations()
            now = solver.evidence()
            row = self._history.add(now, [])
            self._log.row(row)
            callback_asks_to_stop = options.callback is not None and options.callback(row)
            if now.stop is not None:
                return now.stop
            stop = by_callback() if callback_asks_to_stop else solver.step()
            if stop is not None:
                return stop

    def _with_point(self, solution: Solution, found: Found, bound: float) -> Outcome:
        """Return the outcome with a feasible point, and with its duals in Pyomo's signs."""
        typed, program, signs = self._model
        solution.feasible = True
        solution.objective = found.objective
        if bound > -math.inf:
            solution.bound = min(bound, found.objective)
            solution.gap = relative(found.objective - solution.bound, found.objective)
        count = len(typed.variables)
        with np.errstate(all="ignore"):
            _, jacobian = program.curves.tangents(found.v)
        weights = np.append(1.0, -found.y[program.curved_rows])
        reduced = program.cost + jacobian.T @ weights - program.matrix.T @ found.y
        duals = typed.sense * signs * found.y + 0.0, typed.sense * reduced[:count] + 0.0
        x = found.v[:count]
        scale = sizes_by_rows(typed.polyhedron, x)
        return Outcome(typed, solution, x=x, scale=scale, given_duals=duals)

    def _checked(self, outcome: Outcome) -> Outcome:
        """Drop a point that the last check objects to. If it was called optimal, the solve has stalled."""
        assert outcome.x is not None
        typed = self._model.typed
        solution = outcome.solution
        check = LastCheck(
            typed, Answer(outcome.x, outcome.scale, 0.0), self._options.feasibility_tol
        )
        doubt = check.breach()
        if not doubt and solution.status == Status.CONVERGED:
            doubt = objection(check, outcome, self._options)
        if not doubt:
            return outcome
        dropped = replace(solution, feasible=False, objective=None, bound=None, gap=None)
        if solution.status == Status.CONVERGED:
            dropped = replace(dropped, status=Status.STALLED, message=doubt)
        return Outcome(typed, dropped)
