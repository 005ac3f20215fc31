"""HiGHS's simplex method, for a problem that is one linear program."""

from pyomo_splt.solvers.protocol import Context, Solver, Task


def accepts(task: Task) -> bool:
    return task.problem.suits_newton and task.problem.is_linear


def create(task: Task, context: Context) -> Solver:
    from pyomo_splt.solvers.simplex.solver import SimplexSolver

    return SimplexSolver(task, context)
