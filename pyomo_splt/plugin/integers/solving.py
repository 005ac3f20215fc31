"""The way into a search over integers: the notes on its options, and the model that it searches."""

from dataclasses import replace

from pyomo_splt.core.budget import Budget
from pyomo_splt.core.errors import warn
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.plugin import verdicts
from pyomo_splt.plugin.attempts import Attempts
from pyomo_splt.plugin.chain import Chain
from pyomo_splt.plugin.integers.continuous import Continuous, Solve
from pyomo_splt.plugin.integers.convex_model import ConvexModel
from pyomo_splt.plugin.integers.search import Search
from pyomo_splt.plugin.integers.writing_out import explicit, with_blocks_written_out
from pyomo_splt.plugin.outcome import Outcome
from pyomo_splt.plugin.reading.clock import no_collection
from pyomo_splt.plugin.reading.polyhedron import Infeasible


def solve_with_integers(attempts: Attempts, solve: Solve) -> Outcome:
    """Solve a model with integer variables. `solve` takes a continuous model that has no Blocks."""
    _note_idle_options(attempts)
    typed = attempts.as_read.typed
    if not typed.pooled:
        return _search(attempts, solve)
    written = with_blocks_written_out(typed)
    attempts.write("the blocks are written out, since the model has integer variables")
    return written.as_outer(_search(replace(attempts, as_read=Chain.of(written.whole)), solve))


def _note_idle_options(attempts: Attempts) -> None:
    notes = []
    if attempts.options.checkpoint:
        notes.append("a model with integer variables keeps no checkpoint")
    if attempts.options.has_cluster:
        notes.append("the search over integer variables runs in this process, and on no workers")
    for note in notes:
        warn(note)
        attempts.write(f"warning: {note}")


def _search(attempts: Attempts, solve: Solve) -> Outcome:
    typed = attempts.as_read.typed
    written = explicit(attempts.model, typed)
    try:
        with no_collection():
            model = ConvexModel(written.flat)
    except Infeasible as failure:
        # The continuous solve weighs a conflict with more care, and names its rows.
        relaxation = Continuous(attempts, solve, Budget(typed.clock.left)).relaxed()
        if relaxation.solution.status != Status.INFEASIBLE:
            why = f"it is not proved that {verdicts.explain(written.flat, failure)}"
            relaxation = Outcome(typed, Solution(Status.STALLED, why))
        attempts.write(f"{relaxation.solution.status}: {relaxation.solution.message}")
        return relaxation
    return Search(attempts, solve, written, model).solve()
