"""Solving a model that has a `Blocks`.

1. `reading.py` has each block built, read and reduced by itself, on workers if there are any.
2. The outer model is read, with the totals and the cost as its variables. `members.py` passes its costs
   and rows on to the reduced blocks, and the engine solves them all as one problem.
3. `auditing.py` takes each block's solution back to the block as it was read, and checks it there.

This module carries out the rows of `core/fallbacks.py` for when the blocks cannot be kept apart.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace

from pyomo_splt.core.errors import ModelError
from pyomo_splt.core.fallbacks import Fallback, Situation, Trouble, first_fallback
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.plugin.attempts import Attempts, is_kept
from pyomo_splt.plugin.by_rule.pooled import Pooled
from pyomo_splt.plugin.by_rule.reducing import NotApart
from pyomo_splt.plugin.by_rule.written_out import WrittenOut, alone, fits_written_out
from pyomo_splt.plugin.chain import Chain
from pyomo_splt.plugin.objective.definitions import NoDefinition
from pyomo_splt.plugin.objective.split import NotConvex
from pyomo_splt.plugin.outcome import Outcome
from pyomo_splt.plugin.reading.flatten import FlatModel

Solve = Callable[[Attempts], Outcome]


def after_refusal(outer: FlatModel, why: Exception) -> Fallback | None:
    """Return the fallback for a model that cannot be read with its blocks apart, if there is one."""
    trouble = Trouble.OUTER_MODEL_REFUSED if isinstance(why, ModelError) else Trouble.NOT_APART
    return _fallback(trouble, outer)


def _fallback(trouble: Trouble, outer: FlatModel) -> Fallback | None:
    return first_fallback(trouble, Situation(fits_written_out=fits_written_out(outer)))


def solve_with_blocks(attempts: Attempts, solve: Solve) -> Outcome:
    """Solve with the blocks apart, or else written out. `solve` takes a model of either kind."""
    outer = attempts.as_read.typed
    conflict = first_conflict(attempts, solve)
    if conflict is not None:
        return conflict
    try:
        outcome = solve(attempts)
    except (NotApart, NotConvex, NoDefinition) as why:
        fallback = after_refusal(outer, why)
        if fallback is None:
            raise
        return _written_out(fallback, str(why), attempts, solve)

    trouble = Trouble.STALLED_APART
    if outcome.blamed is not None:
        conflict = _conflict_within(*outcome.blamed, attempts, solve)
        if conflict is not None:
            return conflict
        trouble = Trouble.NOT_APART
    elif outcome.solution.status != Status.STALLED:
        return outcome
    fallback = _fallback(trouble, outer)
    if fallback is None:
        return outcome
    # The first attempt's checkpoint is left alone.
    again = replace(attempts, options=replace(attempts.options, checkpoint=None))
    other = _written_out(fallback, outcome.solution.message, again, solve)
    return other if is_kept(fallback.keep, other.solution, outcome.solution) else outcome


def _written_out(fallback: Fallback, why: str, attempts: Attempts, solve: Solve) -> Outcome:
    attempts.write(fallback.log.format(why=why))
    written = WrittenOut(attempts.as_read.typed)
    return written.as_outer(solve(replace(attempts, as_read=Chain.of(written.whole))))


def first_conflict(attempts: Attempts, solve: Solve) -> Outcome | None:
    """Return the verdict on the first block that seemed infeasible when it was read, and is so."""
    for pooled in attempts.as_read.typed.pooled:
        for key, block in pooled.blocks.items():
            if block.seems_infeasible and (found := _conflict_within(pooled, key, attempts, solve)):
                return found
    return None


def _conflict_within(
    pooled: Pooled, key: Hashable, attempts: Attempts, solve: Solve
) -> Outcome | None:
    """Solve one block alone, with all the care that a model gets. Return the verdict if it is infeasible."""
    outer = attempts.as_read.typed
    flat = alone(pooled.blocks[key].typed.unpack(), pooled.name_of(key), outer.clock)
    options = Options(time_limit=attempts.options.time_limit)
    found = solve(Attempts(attempts.model, Chain.of(flat), options, False, lambda line: None))
    if found.solution.status != Status.INFEASIBLE:
        return None
    message = f"{pooled.describe(key)} is infeasible: {found.solution.message}"
    attempts.write(message)
    return Outcome(outer, Solution(Status.INFEASIBLE, message))
