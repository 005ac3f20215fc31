"""Routes as columns: a restricted master over the routes that the network kernel has priced in."""

from pyomo_splt.solvers.protocol import Context, Solver, Task


def accepts(task: Task) -> bool:
    problem = task.problem
    has_arcs = any(len(block.graph.cost) for block in problem.networks)
    return has_arcs and problem.is_explicit and not problem.poles


def create(task: Task, context: Context) -> Solver:
    from pyomo_splt.solvers.columns.solver import ColumnSolver

    return ColumnSolver(task, context)
