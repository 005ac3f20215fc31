"""Letting the caller of a solve say how an optimum comes back from dask workers.

All of x is far more than travels in the whole of the rest of a solve. A caller that knows what the blocks mean can
have each batch pack its own part, and check that part where it lies.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from pyomo_splt.core.problem import Problem
from pyomo_splt.core.solution import Solution
from pyomo_splt.solvers.master.dispatch import Dispatch

# Is given an optimum that lacks its point, and the way to the batches, all of which are `Bundles`. Returns the
# solution with its point. It must leave the batches as they are, since the solve goes on if a worker is lost.
Collector = Callable[[Solution, Dispatch], Solution]


class CollectedProblem(Problem):
    """A problem of networks with fixed trips, and the function that collects its optimum from workers.

    The `collector` is no field of the dataclass, since it has no bearing on the problem's digest.
    """

    collector: Collector | None = None

    @staticmethod
    def of(problem: Problem, collector: Collector) -> "CollectedProblem":
        """Return the same problem with this collector."""
        collected = CollectedProblem(*_contents(problem))
        collected.collector = collector
        return collected

    def __reduce__(self) -> tuple[object, ...]:
        """Travel as a plain problem. A solve that is one task has its batches at hand."""
        return Problem, _contents(self)


def _contents(problem: Problem) -> tuple[Any, ...]:
    return tuple(getattr(problem, field.name) for field in fields(Problem))
