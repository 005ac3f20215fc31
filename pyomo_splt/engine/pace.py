"""Telling from a solver's measured progress that another should try."""

import math

from pyomo_splt.core.options import Options
from pyomo_splt.engine.choice import Candidate
from pyomo_splt.solvers.protocol import Measurement

# The gap must halve in this time. A solver that fails is noticed within twice that.
_SHARE_OF_LIMIT = 1 / 6
_LEAST_ITERATIONS = 3  # Fewer say nothing of a rate.


class Pace:
    """Follows how many times its tolerance the gap or the violation is, at its best so far."""

    def __init__(self, candidate: Candidate, options: Options, now: float) -> None:
        self._candidate = candidate
        self._options = options
        self._iterations = 0
        self._best = math.inf
        self._reviewed = math.inf  # The best at the last review.
        self._halved = math.inf, now, 0  # The best, the time and the iteration at the last halving.

    def is_slow(self, measured: Measurement, now: float) -> bool:
        options = self._options
        candidate = self._candidate
        gap = measured.gap / max(options.rel_gap, 1e-16)
        self._best = min(self._best, max(gap, measured.violation / options.feasibility_tol))
        self._iterations += 1
        if self._iterations % candidate.patience == 0:
            last = self._reviewed
            self._reviewed = self._best
            if self._best > 0.1 * last:
                return True
        if self._best < 0.5 * self._halved[0]:
            self._halved = self._best, now, self._iterations
        _, since, iteration = self._halved
        late = now - since > _SHARE_OF_LIMIT * (options.time_limit or math.inf)
        idle = late and self._iterations - iteration >= _LEAST_ITERATIONS
        return idle or self._iterations == candidate.trial
