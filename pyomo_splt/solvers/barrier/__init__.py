"""A primal-dual barrier method on the whole problem, with one sparse LDLᵀ in each iteration."""

from pyomo_splt.solvers.protocol import Context, Solver, Task


def accepts(task: Task) -> bool:
    return task.problem.suits_newton


def create(task: Task, context: Context) -> Solver:
    from pyomo_splt.solvers.barrier.solver import BarrierSolver

    return BarrierSolver(task, context)
