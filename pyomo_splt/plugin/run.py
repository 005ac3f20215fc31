"""One solve of a Pyomo model: reading it, and choosing how its nonlinear rows are met."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_splt.blocks.highs import lp
from pyomo_splt.core.arrays import Floats, dot
from pyomo_splt.core.budget import out_of_time
from pyomo_splt.core.errors import OutOfTime, warn
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, Status, relative
from pyomo_splt.core.terms import power_terms
from pyomo_splt.plugin import recipes
from pyomo_splt.plugin.attempts import Attempts, Outcome, objection, withheld
from pyomo_splt.plugin.chain import Chain
from pyomo_splt.plugin.check.optimality import Answer, LastCheck
from pyomo_splt.plugin.convex_rows import ConvexRows
from pyomo_splt.plugin.objective.definitions import Definitions, NoDefinition
from pyomo_splt.plugin.objective.gradient import Differentiator
from pyomo_splt.plugin.objective.split import NotConvex
from pyomo_splt.plugin.reading.clock import Clock, no_collection
from pyomo_splt.plugin.reading.conventions import TODAYS
from pyomo_splt.plugin.reading.flatten import FlatModel, flatten

_RELAXATIONS = 60
# The first is solved to this gap, and each later one to this share of what the rows then miss.
_LOOSEST = 1e-3
_AHEAD = 1e-2


def run(model: Any, options: Options, warmstart: bool, write: Callable[[str], None]) -> Outcome:
    evaluate(power_terms([0.0]), np.zeros(1), True)  # Loads numba before the clock starts.
    clock = Clock(options.time_limit)
    typed = None

    def read(in_full: bool) -> FlatModel:
        with no_collection():
            return flatten(model, clock, TODAYS, in_full)

    try:
        typed = read(in_full=False)
        for note in typed.notes:
            _warn(note, write)
        attempts = Attempts(model, Chain.of(typed), options, warmstart, write)
        try:
            return _solve(attempts)
        except NotConvex:  # The terms that were read may be convex only together with the others.
            if typed.is_whole:
                raise
        return _solve(replace(attempts, as_read=Chain.of(read(in_full=True))))
    except OutOfTime:
        message = "the time limit was reached while the model was read"
        write(message)
        return Outcome(typed, Solution(Status.TIME_LIMIT, message))
    finally:
        lp.release_threads()


def _warn(note: str, write: Callable[[str], None]) -> None:
    warn(note)
    write(f"warning: {note}")


def _solve(attempts: Attempts) -> Outcome:
    """Nonlinear rows define variables where they can."""
    typed = attempts.as_read.typed
    try:
        with no_collection():
            linear = attempts.as_read.then(recipes.define)
        if not (rows := ConvexRows.in_place_of(linear.find(Definitions), typed)):
            return replace(attempts, as_read=linear).solve()
    except NoDefinition:
        if not (rows := ConvexRows.find(typed)):
            raise
    return _by_relaxations(rows, attempts)


def _by_relaxations(rows: ConvexRows, attempts: Attempts) -> Outcome:
    typed = rows.typed
    options = attempts.options
    p = rows.typed.polyhedron
    if options.checkpoint:
        _warn("a model with convex rows keeps no checkpoint", attempts.write)
    attempts = replace(attempts, options=replace(options, checkpoint=None))
    slack = _LOOSEST
    x = np.clip(np.array([v.value or 0.0 for v in typed.variables], float), p.lower, p.upper)
    rows.cut_at_start(x)
    bound = -np.inf
    history = list[Any]()
    best = None

    def solved(relaxed: FlatModel) -> Outcome:
        relaxation = replace(attempts, as_read=Chain.of(relaxed).then(recipes.define))
        allowed = options.iteration_limit and max(options.iteration_limit - len(history), 0)
        relaxation.options = replace(
            relaxation.options,
            iteration_limit=allowed,
            abs_gap=0.5 * options.abs_gap,
            rel_gap=max(slack, 0.5 * options.rel_gap),
            feasibility_tol=max(slack, 0.5 * options.feasibility_tol),
        )
        found = relaxation.solve()
        history.extend(found.solution.history)
        return found

    stop = Solution(Status.STALLED, "the convex rows' multipliers did not settle")
    try:
        for count in range(_RELAXATIONS):
            attempts.write(f"{len(rows.rows):,} convex rows: relaxation {count}")
            found = solved(rows.relaxed())
            if is_proximal := found.solution.status == Status.UNBOUNDED:
                found = solved(rows.relaxed(proximal=x))
            elif found.solution.bound is not None:
                bound = max(bound, found.solution.bound)
            if found.x is None or found.duals is None:
                stop = _without_point(found.solution)
                break
            x = found.x
            attempts.last = found
            multipliers = rows.multipliers(found.duals[0])
            excess = rows.excess(x)
            duals = (rows.typed_duals(found.duals[0]), found.duals[1])
            size = rows.cut(x, ~(excess <= 0) | (multipliers > 0) | is_proximal)
            exact = slack <= 0.5 * min(options.rel_gap, options.feasibility_tol)
            held = (
                exact
                and found.solution.feasible
                and (excess <= options.feasibility_tol * size).all()
            )
            now = _as_typed(found, typed, duals, bool(held))
            best = now if held or not (best and best.solution.feasible) else best
            rounding = 1e-14 * dot(multipliers, size)
            tolerance = max(options.tolerance(now.solution.objective or 0.0), rounding)
            settled = dot(multipliers, np.abs(np.nan_to_num(excess))) <= tolerance
            if found.solution.status not in (Status.CONVERGED, Status.STALLED) or (
                held and settled and not is_proximal
            ):
                stop = found.solution
                break
            rows.update(multipliers)
            off = np.where(multipliers > 0, np.abs(excess), excess) / np.maximum(size, 1e-300)
            slack = min(slack, _AHEAD * float(np.nan_to_num(off, nan=1.0).max(initial=0.0)))
            slack = slack if slack > options.rel_gap else 0.0
    except OutOfTime:
        stop = out_of_time().as_solution()
    outcome = best if best and stop.status != Status.INFEASIBLE else Outcome(typed, stop)
    solution = outcome.solution
    solution.status = stop.status
    solution.message = stop.message
    solution.history = history
    solution.iterations = len(history)
    if solution.objective is not None and bound > -np.inf:
        solution.bound = min(bound, solution.objective) if solution.feasible else bound
        solution.gap = relative(abs(solution.objective - solution.bound), solution.objective)
    if solution.status == Status.CONVERGED and outcome.x is not None:
        check = LastCheck(typed, Answer(outcome.x, outcome.scale, 0.0), options.feasibility_tol)
        if why := check.breach() or objection(check, outcome, options):
            return withheld(outcome, why, attempts.write)
    return outcome


def _without_point(solution: Solution) -> Solution:
    """How a relaxation ended. Its point and its objective are not the model's, so they are left out."""
    if solution.status != Status.UNBOUNDED:
        return replace(solution, point=None, feasible=False, objective=None, bound=None, gap=None)
    return Solution(
        Status.STALLED,
        "the model is unbounded within the tangents of its convex rows, and may be so itself",
    )


def _as_typed(
    found: Outcome, typed: FlatModel, duals: tuple[Floats, Floats], held: bool
) -> Outcome:
    """The relaxation's outcome, less the terms that were added to its objective."""
    assert found.flat is not None and found.x is not None
    values = Differentiator(typed.column, found.x)
    added = typed.sense * float(values.value(found.flat.tree) - values.value(typed.tree))
    solution = replace(
        found.solution,
        feasible=held,
        objective=(found.solution.objective or 0.0) - added,
        bound=None,
        gap=None,
    )
    return replace(found, flat=typed, solution=solution, given_duals=duals)
