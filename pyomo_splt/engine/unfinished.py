"""The best point and the best bound among the solvers that ended without a verdict."""

import math
from dataclasses import replace

from pyomo_splt.core.solution import Solution, relative
from pyomo_splt.engine.choice import Candidate


class Unfinished:
    """All the solvers of one solve work on one problem, so the bound of any holds for the point of any other."""

    def __init__(self, planners_gap: bool) -> None:
        self._planners_gap = planners_gap
        self._best: Solution | None = None
        self._bound = -math.inf

    def forget_point(self) -> None:
        """The best point has gone to another solver, which will return it with its own figures."""
        self._best = None

    def best_with(self, latest: Solution, candidate: Candidate) -> Solution:
        """Note a solver's solution. Returns its ending, with the best point and the best bound so far."""
        if candidate.prepares:
            latest = replace(latest, gap=None)  # Its gap is not of the kind that was asked for.
        if latest.bound is not None:
            self._bound = max(self._bound, latest.bound)
        if self._best is None or _rank(latest) <= _rank(self._best):
            self._best = latest
        best = replace(self._best, status=latest.status, message=latest.message)
        if not best.feasible or best.objective is None or self._bound == -math.inf:
            return best
        best.bound = min(self._bound, best.objective)
        if self._best.bound != best.bound and not self._planners_gap:
            gap = relative(best.objective - best.bound, best.objective)
            best.gap = gap if best.gap is None else min(best.gap, gap)
        return best


def _rank(solution: Solution) -> tuple[float, bool]:
    """Feasible points come first, by their objective. Any other point is better than none."""
    if solution.feasible and solution.objective is not None:
        return solution.objective, False
    return math.inf, solution.point is None
