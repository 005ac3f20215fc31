"""What the masters have found so far: the best point, and the best bound."""

import math
from collections.abc import Callable
from typing import NamedTuple

from pyomo_splt.core.arrays import EPSILON, Floats
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import Problem
from pyomo_splt.core.solution import Status, relative
from pyomo_splt.solvers.columns.routes import Routes
from pyomo_splt.solvers.protocol import Measurement
from pyomo_splt.solvers.verdicts import by_newton_step, to_rounding


class Found(NamedTuple):
    """A point that keeps the rows, with the master's prices."""

    x: Floats
    routes: Callable[[], Routes]  # Only the last point's are ever needed.
    objective: float
    prices: Floats  # Of the problem's terms.
    duals: Floats  # Of x's own rows.


class Progress:
    """Keeps the best point and the best bound, and says when they are close enough."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._options = options
        self._is_convex = problem.joint is None or problem.joint.convex
        self.best: Found | None = None
        self.bound = -math.inf

    def raise_bound(self, bound: float) -> float:
        """Note a Lagrangian bound, and return the best. Without a proof of convexity it speaks only for its point."""
        if not self._is_convex:
            return bound
        self.bound = max(self.bound, bound)
        return self.bound

    def offer(self, found: Found) -> None:
        """Keep a point unless a better one is known."""
        if self.best is None or found.objective <= self.best.objective:
            self.best = found

    def measure(self, found: Found, bound: float, size: float, moves: int) -> Measurement:
        """Take in a point and the bound from its prices. `size` is the sum against which rounding is judged."""
        gap = found.objective - self.raise_bound(bound)
        stop = None
        if gap <= self._options.tolerance(found.objective):
            stop = Stop(Status.CONVERGED, "" if self._is_convex else by_newton_step(self.bound))
        elif gap <= 64 * EPSILON * size:
            stop = to_rounding()
        self.offer(found)
        if stop:
            self.best = found  # Its prices belong to it.
        gap = float(relative(max(gap, 0.0), found.objective))
        return Measurement(found.objective, self.bound, gap, gap < math.inf, stop=stop, moves=moves)
