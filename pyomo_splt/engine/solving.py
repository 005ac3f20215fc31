"""The engine's one entry point, shared by the Pyomo plugin and by `assign`."""

import sys
from collections.abc import Callable
from functools import partial

from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import Problem
from pyomo_splt.core.solution import Solution
from pyomo_splt.engine.checkpoint import Format
from pyomo_splt.engine.choice import choose, one_task_reason
from pyomo_splt.engine.log import discard
from pyomo_splt.engine.loop import Loop
from pyomo_splt.solvers.protocol import Snapshot, Task


def solve(
    problem: Problem,
    options: Options,
    write: Callable[[str], None] | None = None,
    start: Snapshot | None = None,
    duals: bool = False,
    planners_gap: bool = False,
    first: str | None = None,
    layout: Format | None = None,
) -> Solution:
    """Choose the solvers for a problem and run them, here or as one task on a cluster.

    `write` takes the log's lines. `first` names a solver to be tried alone, and `layout` is the
    checkpoint's format. The other arguments are the fields of a `Task`.
    """
    task = Task(problem, options, start or Snapshot(), duals, planners_gap)
    why = one_task_reason(task)
    if why:
        from pyomo_splt.cluster.one_task import solve_on_a_worker  # dask loads only if needed.

        there = partial(
            solve, problem, start=start, duals=duals, planners_gap=planners_gap, first=first
        )
        return solve_on_a_worker(there, options, problem.name, why, write or discard)
    try:
        return Loop(task, choose(task, first), write, layout).solve()
    finally:
        _release_highs_threads()


def _release_highs_threads() -> None:
    """End HiGHS's threads, without loading HiGHS if the solve has not needed it."""
    lp = sys.modules.get("pyomo_splt.blocks.highs.lp")
    if lp is not None:
        lp.release_threads()
