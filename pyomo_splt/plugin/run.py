"""One solve of a Pyomo model: reading it, and choosing how its nonlinear rows are met."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_splt.blocks.highs import lp
from pyomo_splt.core.errors import OutOfTime, warn
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.fallbacks import Remedy, Situation, Trouble, remedy_for
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.core.terms import power_terms
from pyomo_splt.plugin import recipes
from pyomo_splt.plugin.attempts import Attempts
from pyomo_splt.plugin.chain import Chain
from pyomo_splt.plugin.convex_rows import ConvexRows
from pyomo_splt.plugin.objective.definitions import Definitions, NoDefinition
from pyomo_splt.plugin.objective.split import NotConvex
from pyomo_splt.plugin.outcome import Outcome
from pyomo_splt.plugin.reading.clock import Clock, no_collection
from pyomo_splt.plugin.reading.conventions import TODAYS
from pyomo_splt.plugin.reading.flatten import FlatModel, flatten
from pyomo_splt.plugin.relaxations import Relaxations


def run(
    model: BlockData, options: Options, warmstart: bool, write: Callable[[str], None]
) -> Outcome:
    """Read a model and solve it. `write` takes the log's lines."""
    evaluate(power_terms([0.0]), np.zeros(1), True)  # Loads numba before the clock starts.
    clock = Clock(options.time_limit)
    typed = None
    try:
        typed = _read(model, clock, in_full=False)
        for note in typed.notes:
            _warn(note, write)
        attempts = Attempts(model, Chain.of(typed), options, warmstart, write)
        try:
            return _solve(attempts)
        except NotConvex:
            situation = Situation(is_read_in_full=typed.is_whole)
            if remedy_for(Trouble.NOT_CONVEX, situation) is not Remedy.READ_IN_FULL:
                raise
        in_full = _read(model, clock, in_full=True)
        return _solve(replace(attempts, as_read=Chain.of(in_full)))
    except OutOfTime:
        message = "the time limit was reached while the model was read"
        write(message)
        return Outcome(typed, Solution(Status.TIME_LIMIT, message))
    finally:
        lp.release_threads()


def _read(model: BlockData, clock: Clock, in_full: bool) -> FlatModel:
    with no_collection():
        return flatten(model, clock, TODAYS, in_full)


def _warn(note: str, write: Callable[[str], None]) -> None:
    """Give a note both as a Python warning and in the log."""
    warn(note)
    write(f"warning: {note}")


def _solve(attempts: Attempts) -> Outcome:
    """Solve with each nonlinear row as the definition of a variable, or else by relaxations."""
    typed = attempts.as_read.typed
    try:
        with no_collection():
            linear = attempts.as_read.then(recipes.define)
        rows = ConvexRows.in_place_of(linear.find(Definitions), typed)
        if not _calls_for_relaxations(Trouble.RISKY_DEFINITION, rows):
            return replace(attempts, as_read=linear).solve()
    except NoDefinition:
        rows = ConvexRows.find(typed)
        if not _calls_for_relaxations(Trouble.NO_DEFINITION, rows):
            raise
    assert rows is not None
    if attempts.options.checkpoint:
        _warn("a model with convex rows keeps no checkpoint", attempts.write)
    options = replace(attempts.options, checkpoint=None)
    return Relaxations(rows, replace(attempts, options=options)).solve()


def _calls_for_relaxations(trouble: Trouble, rows: ConvexRows | None) -> bool:
    situation = Situation(rows_are_convex=rows is not None)
    return remedy_for(trouble, situation) is Remedy.RELAX_ROWS
