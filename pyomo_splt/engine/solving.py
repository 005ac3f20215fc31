"""The engine's one entry point, shared by the Pyomo plugin and by `assign`."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from pyomo_splt.cluster.opening import one_cluster
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import Problem
from pyomo_splt.core.solution import Solution
from pyomo_splt.engine import spreading
from pyomo_splt.engine.checkpoint import Format
from pyomo_splt.engine.choice import choose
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
    candidates = choose(task, first)
    write = write or discard
    with ExitStack() as stack:
        stack.callback(_release_highs_threads)
        if not spreading.may_be_one_task(task):
            return Loop(task, candidates, write, layout).solve()

        # dask loads only if needed.
        from pyomo_splt.cluster.one_task import solve_on_a_worker

        why = spreading.reason_not_to_spread(task, candidates[0])
        if not why:
            task = replace(task, options=stack.enter_context(one_cluster(options, discard)))
            timings = spreading.measure(task)
            write(timings.describe())
            if timings.spreading_pays:
                return Loop(task, candidates, write, layout).solve()
            why = "its blocks are too quick to pay for the round trips"
        there = partial(
            solve, problem, start=start, duals=duals, planners_gap=planners_gap, first=first
        )
        return solve_on_a_worker(there, task.options, problem, why, write)


def _release_highs_threads() -> None:
    """End HiGHS's threads, without loading HiGHS if the solve has not needed it."""
    lp = sys.modules.get("pyomo_splt.blocks.highs.lp")
    if lp is not None:
        lp.release_threads()
