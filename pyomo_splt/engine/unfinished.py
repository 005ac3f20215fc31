"""The best point and the best bound among the solvers that ended without a verdict."""

import math
from dataclasses import replace

from pyomo_splt.core.solution import Solution, relative
from pyomo_splt.engine.choice import Candidate


class Unfinished:
    """Keeps the best point and the best bound of the solvers that have ended so far.

    All the solvers of a solve work on one problem, so the bound of any holds for the point of any other.
    """

    def __init__(self, planners_gap: bool) -> None:
        self._planners_gap = planners_gap
        self._best: Solution | None = None
        self._bound = -math.inf

    def forget_point(self) -> None:
        """Drop the best point, since another solver has taken it and will return it with new figures."""
        self._best = None

    def best_with(self, latest: Solution, candidate: Candidate) -> Solution:
        """Note a solver's solution. Return its status, with the best point and the best bound so far."""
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
        bound_has_changed = self._best.bound != best.bound
        if bound_has_changed and not self._planners_gap:
            gap = relative(best.objective - best.bound, best.objective)
            best.gap = gap if best.gap is None else min(best.gap, gap)
        return best


def _rank(solution: Solution) -> tuple[float, bool]:
    """Return a key that sorts feasible points first, by objective, then other points, then no point."""
    if solution.feasible and solution.objective is not None:
        return solution.objective, False
    return math.inf, solution.point is None
