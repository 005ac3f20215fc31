"""Sparse Newton steps on the whole problem, for models that decomposition cannot help."""

from pyomo_splt.solvers.protocol import Context, Solver, Task


def accepts(task: Task) -> bool:
    return task.problem.suits_newton


def create(task: Task, context: Context) -> Solver:
    from pyomo_splt.solvers.newton.solver import NewtonSolver

    return NewtonSolver(task, context)
