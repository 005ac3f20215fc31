"""Routes as columns: a restricted master over the routes that the network kernel has priced in."""

from pyomo_splt.core.problem import NetworkBlock
from pyomo_splt.solvers.protocol import Context, Solver, Task


def accepts(task: Task) -> bool:
    problem = task.problem
    has_arcs = any(isinstance(b, NetworkBlock) and len(b.graph.cost) for b in problem.blocks)
    return has_arcs and problem.is_explicit and not problem.poles


def create(task: Task, context: Context) -> Solver:
    from pyomo_splt.solvers.columns.solver import ColumnSolver

    return ColumnSolver(task, context)
