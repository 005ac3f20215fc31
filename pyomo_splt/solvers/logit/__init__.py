"""Logit equilibrium, by Newton steps in the prices."""

from pyomo_splt.solvers.protocol import Context, Solver, Task


def accepts(task: Task) -> bool:
    return task.problem.is_logit


def create(task: Task, context: Context) -> Solver:
    from pyomo_splt.solvers.logit.solver import LogitSolver

    return LogitSolver(task, context)
