"""The thesis's methods, with the move sweep."""

from pyomo_splt.solvers.protocol import Context, Solver, Task


def accepts(task: Task) -> bool:
    return not task.problem.is_logit


def create(task: Task, context: Context) -> Solver:
    from pyomo_splt.solvers.decomposition.solver import Decomposition

    return Decomposition(task, context)
