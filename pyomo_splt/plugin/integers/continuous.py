"""The continuous solves of a search over integers: the relaxation, and the model with a choice fixed."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.budget import Budget, out_of_time
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.engine.log import discard
from pyomo_splt.plugin.attempts import Attempts
from pyomo_splt.plugin.chain import Chain
from pyomo_splt.plugin.check.optimality import Answer, LastCheck
from pyomo_splt.plugin.outcome import Outcome
from pyomo_splt.plugin.reading.clock import Clock
from pyomo_splt.plugin.reading.polyhedron import Polyhedron
from pyomo_splt.plugin.tidying import sizes_by_rows

Solve = Callable[[Attempts], Outcome]

_ROUGH_GAP = 1e-4  # The relaxation only places the first tangents.


class Continuous:
    """Solves continuous versions of one integer model, silently and within the search's time."""

    def __init__(self, attempts: Attempts, solve: Solve, budget: Budget) -> None:
        self._typed = attempts.as_read.typed
        self._attempts = attempts
        self._solve = solve
        self._budget = budget
        # Half of each gap is left for the master.
        self._options = replace(
            attempts.options,
            rel_gap=0.5 * attempts.options.rel_gap,
            abs_gap=0.5 * attempts.options.abs_gap,
            iteration_limit=None,
            checkpoint=None,
            workers=0,
            scheduler=None,
            callback=lambda row: budget.interrupted,
        )

    def relaxed(self) -> Outcome:
        """Solve roughly with the integers free to take any value within their bounds."""
        options = replace(self._options, rel_gap=max(self._options.rel_gap, _ROUGH_GAP))
        return self._within(self._typed.polyhedron, options)

    def fixed(self, choice: Floats) -> Outcome:
        """Solve with the integers at these values. Only the arrays change, and not the user's model."""
        p = self._typed.polyhedron
        lower = p.lower.copy()
        upper = p.upper.copy()
        lower[self._typed.integers] = choice
        upper[self._typed.integers] = choice
        return self._within(replace(p, lower=lower, upper=upper), self._options)

    def _within(self, p: Polyhedron, options: Options) -> Outcome:
        options = self._budget.limiting(options)
        clock = Clock(options.time_limit)
        flat = replace(self._typed, polyhedron=p, integers=np.zeros(0, int), clock=clock)
        try:
            return self._solve(
                Attempts(self._attempts.model, Chain.of(flat), options, False, discard)
            )
        except OutOfTime:
            return Outcome(flat, out_of_time().as_solution())

    def objective_at(self, x: Floats) -> float:
        """Return the objective at a point of the master, or infinity unless that is feasible."""
        outcome = self.as_it_is(x)
        if outcome is None or outcome.solution.objective is None:
            return math.inf
        return outcome.solution.objective

    def as_it_is(self, x: Floats) -> Outcome | None:
        """Return a point of the master as an outcome with no duals, if it is feasible as it stands."""
        typed = self._typed
        if typed.hides:
            return None
        x = x.copy()
        x[typed.integers] = np.rint(x[typed.integers]) + 0.0
        scale = sizes_by_rows(typed.polyhedron, x)
        check = LastCheck(typed, Answer(x, scale, 0.0), self._options.feasibility_tol)
        if check.breach() or not math.isfinite(check.objective):
            return None
        solution = Solution(Status.STALLED, feasible=True, objective=check.objective)
        return Outcome(typed, solution, x=x, scale=scale)
