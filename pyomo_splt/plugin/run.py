"""One solve of a Pyomo model: reading it, and choosing how its nonlinear rows are met."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_splt.blocks.highs import lp
from pyomo_splt.cluster.opening import one_cluster
from pyomo_splt.core.budget import Stop, out_of_time
from pyomo_splt.core.errors import OutOfTime, warn
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.fallbacks import Remedy, Situation, Trouble, first_fallback, remedy_for
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.core.terms import power_terms
from pyomo_splt.engine.choice import asks_for_blocks
from pyomo_splt.plugin.again.memory import Memory
from pyomo_splt.plugin.attempts import Attempts
from pyomo_splt.plugin.by_rule import component as by_rule
from pyomo_splt.plugin.by_rule.reading import read_blocks
from pyomo_splt.plugin.by_rule.solving import solve_with_blocks
from pyomo_splt.plugin.chain import Chain
from pyomo_splt.plugin.convex_rows import ConvexRows
from pyomo_splt.plugin.curved_model import CurvedModel
from pyomo_splt.plugin.curved_solve import solve_in_barrier
from pyomo_splt.plugin.integers.solving import solve_with_integers
from pyomo_splt.plugin.integers.writing_out import has_integers
from pyomo_splt.plugin.objective.definitions import Definitions, NoDefinition
from pyomo_splt.plugin.objective.split import NotConvex
from pyomo_splt.plugin.outcome import Outcome
from pyomo_splt.plugin.reading.clock import Clock, no_collection
from pyomo_splt.plugin.reading.conventions import TODAYS
from pyomo_splt.plugin.reading.flatten import FlatModel, flatten
from pyomo_splt.plugin.reading.stencil import Stencil
from pyomo_splt.plugin.relaxations import Relaxations
from pyomo_splt.plugin.steps import define


def run(
    model: BlockData,
    options: Options,
    warmstart: bool,
    write: Callable[[str], None],
    memory: Memory,
) -> Outcome:
    """Read a model and solve it, with what `memory` has of its last solve. `write` takes the log's lines."""
    evaluate(power_terms([0.0]), np.zeros(1), True)  # Loads numba before the clock starts.
    with ExitStack() as stack:
        stack.callback(lp.release_threads)
        if options.has_cluster and by_rule.unexpanded(model):
            options = stack.enter_context(one_cluster(options, write))
        memory.turn_to(model, options)
        outcome = _read_and_solve(model, options, warmstart, write, memory)
    memory.learn(outcome)
    return outcome


def _read_and_solve(
    model: BlockData,
    options: Options,
    warmstart: bool,
    write: Callable[[str], None],
    memory: Memory,
) -> Outcome:
    clock = Clock(options.time_limit)
    typed = None
    try:
        read_blocks(model, options, clock, write)
        typed = _read(model, clock, in_full=False, stencil=memory.stencil)
        memory.stencil = typed.stencil
        for note in typed.notes:
            _warn(note, write)
        attempts = Attempts(
            model, Chain.of(typed), options, warmstart, write, earlier=memory.optimum
        )
        try:
            return _with_any_blocks(attempts)
        except NotConvex:
            situation = Situation(is_read_in_full=typed.is_whole)
            if remedy_for(Trouble.NOT_CONVEX, situation) is not Remedy.READ_IN_FULL:
                raise
        in_full = _read(model, clock, in_full=True)
        return _with_any_blocks(replace(attempts, as_read=Chain.of(in_full)))
    except (OutOfTime, Stop) as cause:
        stop = cause if isinstance(cause, Stop) else out_of_time()
        message = f"{stop.message} while the model was read"
        write(message)
        return Outcome(typed, Solution(stop.status, message))


def _with_any_blocks(attempts: Attempts) -> Outcome:
    if has_integers(attempts.as_read.typed):
        return solve_with_integers(attempts, _solve)
    if attempts.as_read.typed.pooled:
        return solve_with_blocks(attempts, _solve)
    return _solve(attempts)


def _read(
    model: BlockData, clock: Clock, in_full: bool, stencil: Stencil | None = None
) -> FlatModel:
    with no_collection():
        return flatten(model, clock, TODAYS, in_full, stencil=stencil)


def _warn(note: str, write: Callable[[str], None]) -> None:
    """Give a note both as a Python warning and in the log."""
    warn(note)
    write(f"warning: {note}")


def _solve(attempts: Attempts) -> Outcome:
    """Solve with each nonlinear row as the definition of a variable, or else as a convex row."""
    typed = attempts.as_read.typed
    try:
        with no_collection():
            linear = attempts.as_read.then(define)
        rows = ConvexRows.in_place_of(linear.find(Definitions), typed)
        if not _calls_for_relaxations(Trouble.RISKY_DEFINITION, rows):
            return replace(attempts, as_read=linear).solve()
    except NoDefinition:
        outcome = _with_convex_rows(attempts)
        if outcome is None:
            raise
        return outcome
    assert rows is not None
    return Relaxations(rows, _without_checkpoint(attempts)).solve()


def _with_convex_rows(attempts: Attempts) -> Outcome | None:
    """Solve by the barrier, or else by relaxations. Return None if the rows are not convex."""
    typed = attempts.as_read.typed
    with no_collection():
        curved = None if asks_for_blocks(attempts.options) else CurvedModel.find(typed)
    situation = Situation(rows_suit_barrier=curved is not None)
    if remedy_for(Trouble.NO_DEFINITION, situation) is Remedy.ROWS_IN_BARRIER:
        assert curved is not None
        attempts = _without_checkpoint(attempts)
        outcome = solve_in_barrier(curved, attempts.options, attempts.write)
        if outcome.solution.status != Status.STALLED:
            return outcome
        return _after_barrier(outcome, attempts)
    rows = ConvexRows.find(typed)
    if not _calls_for_relaxations(Trouble.NO_DEFINITION, rows):
        return None
    assert rows is not None
    return Relaxations(rows, _without_checkpoint(attempts)).solve()


def _after_barrier(stalled: Outcome, attempts: Attempts) -> Outcome | None:
    """Solve by relaxations, since the barrier has stalled. Return None if they refuse the rows."""
    rows = ConvexRows.find(attempts.as_read.typed)
    fallback = first_fallback(Trouble.ROWS_UNPROVED, Situation(rows_are_convex=rows is not None))
    if fallback is None or rows is None:
        return None
    attempts.write(fallback.log.format(why=stalled.solution.message))
    outcome = Relaxations(rows, attempts, stalled.solution.history).solve()
    ending = outcome.solution
    if ending.status.is_conclusive or ending.feasible or not stalled.solution.feasible:
        return outcome
    # Only the barrier has found a feasible point.
    solution = replace(stalled.solution, status=ending.status, message=ending.message)
    return replace(stalled, solution=solution)


def _without_checkpoint(attempts: Attempts) -> Attempts:
    """Return the attempts with no checkpoint, and warn if one was asked for."""
    if attempts.options.checkpoint:
        _warn("a model with convex rows keeps no checkpoint", attempts.write)
    return replace(attempts, options=replace(attempts.options, checkpoint=None))


def _calls_for_relaxations(trouble: Trouble, rows: ConvexRows | None) -> bool:
    situation = Situation(rows_are_convex=rows is not None)
    return remedy_for(trouble, situation) is Remedy.RELAX_ROWS
