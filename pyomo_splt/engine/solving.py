"""The engine's one entry point, shared by the Pyomo plugin and by `assign`."""

import sys
from collections.abc import Callable

from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import Problem
from pyomo_splt.core.solution import Solution
from pyomo_splt.engine.checkpoint import Format
from pyomo_splt.engine.choice import choose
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
    """Solve the problem. `write` takes the log's lines, `first` names one solver, and `layout` is the checkpoint's."""
    task = Task(problem, options, start or Snapshot(), duals, planners_gap)
    try:
        return Loop(task, choose(task, first), write, layout).solve()
    finally:
        if lp := sys.modules.get("pyomo_splt.blocks.highs.lp"):  # Loaded only if it was needed.
            lp.release_threads()
