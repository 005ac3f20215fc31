"""Solving a model with convex rows by the barrier, from the engine's loop to the last check."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.engine.choice import Candidate
from pyomo_splt.engine.loop import Loop
from pyomo_splt.plugin.attempts import objection
from pyomo_splt.plugin.chain import Chain, Multipliers
from pyomo_splt.plugin.check.optimality import Answer, LastCheck
from pyomo_splt.plugin.conflicts.explaining import explained
from pyomo_splt.plugin.curved_model import CurvedModel
from pyomo_splt.plugin.outcome import Outcome
from pyomo_splt.plugin.tidying import sizes_by_rows
from pyomo_splt.solvers.barrier.curved_solver import CurvedKind
from pyomo_splt.solvers.protocol import Task

IN_BARRIER = Candidate("barrier", "the rows are convex and the factor is cheap")


def solve_in_barrier(model: CurvedModel, options: Options, write: Callable[[str], None]) -> Outcome:
    """Return the barrier's outcome. It is stalled wherever another method should have a try."""
    typed = model.typed
    if options.time_limit is not None:
        options = replace(options, time_limit=max(typed.clock.left, 0.0))
    problem = model.program.linear_problem()
    problem.sense = typed.sense
    kinds = {IN_BARRIER.solver: CurvedKind(model.program)}
    with np.errstate(all="ignore"):
        solution = Loop(Task(problem, options), [IN_BARRIER], write, kinds=kinds).solve()
        if solution.point is None:
            return explained(Outcome(typed, solution), typed, write)
        outcome = _with_point(model, solution)
    return _checked(model, outcome, options)


def _with_point(model: CurvedModel, solution: Solution) -> Outcome:
    """Return the outcome with the solution's point in the model's variables, and duals in Pyomo's signs."""
    assert solution.point is not None and solution.duals is not None
    typed, program, signs = model
    v = solution.point[0].dense(0, len(program.cost))
    y = solution.duals[0]
    x = v[: len(typed.variables)]
    # The program has constants in place of variables whose bounds meet, so the typed model gives the reduced costs.
    nothing = np.zeros(len(x))
    duals = Chain.of(typed).duals(Multipliers(signs * y, nothing, nothing.astype(bool)), x)
    scale = sizes_by_rows(typed.polyhedron, x)
    return Outcome(typed, solution, x=x, scale=scale, given_duals=duals)


def _checked(model: CurvedModel, outcome: Outcome, options: Options) -> Outcome:
    """Drop a point that the last check objects to. If it was called optimal, the solve has stalled."""
    assert outcome.x is not None
    solution = outcome.solution
    check = LastCheck(model.typed, Answer(outcome.x, outcome.scale, 0.0), options.feasibility_tol)
    doubt = check.breach()
    if not doubt and solution.status == Status.CONVERGED:
        doubt = objection(check, outcome, options)
    if not doubt:
        return outcome
    dropped = replace(
        solution, point=None, duals=None, feasible=False, objective=None, bound=None, gap=None
    )
    if solution.status == Status.CONVERGED:
        dropped = replace(dropped, status=Status.STALLED, message=doubt)
    return Outcome(model.typed, dropped)
