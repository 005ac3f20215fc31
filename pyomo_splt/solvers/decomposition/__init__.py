"""Decomposition into blocks: the thesis's methods, our accelerated forms, and the move sweep."""

from pyomo_splt.solvers.protocol import Context, Solver, Task


def accepts(task: Task) -> bool:
    """Return whether decomposition can take the task. Logit routes have a solver of their own."""
    return not task.problem.is_logit


def create(task: Task, context: Context) -> Solver:
    """Build the solver. Its kernels are imported only now, to keep the package's import quick."""
    from pyomo_splt.solvers.decomposition.solver import Decomposition

    return Decomposition(task, context)
