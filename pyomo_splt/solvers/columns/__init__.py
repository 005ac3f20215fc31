"""Routes as columns: a restricted master over the routes that the network kernel has priced in."""

from pyomo_splt.core.problem import Problem
from pyomo_splt.solvers.protocol import Context, Solver, Task


def accepts(task: Task) -> bool:
    problem = task.problem
    has_arcs = any(len(block.graph.cost) for block in problem.networks)
    return (has_arcs and problem.is_explicit) or has_listed_paths(problem)


def has_listed_paths(problem: Problem) -> bool:
    """Say whether the problem mostly chooses among listed paths, for far more pairs than it has links."""
    if problem.routed or any(block.graph.nodes > 2 for block in problem.networks):
        return False
    from pyomo_splt.solvers.columns.path_rows import find_paths  # It loads SciPy.

    return find_paths(problem) is not None


def create(task: Task, context: Context) -> Solver:
    from pyomo_splt.solvers.columns.solver import ColumnSolver

    return ColumnSolver(task, context)
