"""Telling from a solver's measured progress that another should try."""

import math

from pyomo_splt.core.options import Options
from pyomo_splt.engine.choice import Candidate
from pyomo_splt.solvers.protocol import Measurement

# The error must halve within this share of the time limit. A solver that fails to halve it is
# noticed within twice that time.
_SHARE_OF_LIMIT = 1 / 6
_LEAST_ITERATIONS = 3  # Fewer say nothing of a rate.


class Pace:
    """Follows a solver's error: the gap or the violation, as a multiple of its tolerance."""

    def __init__(self, candidate: Candidate, options: Options, now: float) -> None:
        self._candidate = candidate
        self._options = options
        self._iterations = 0
        self._least_error = math.inf
        self._error_at_review = math.inf
        self._error_at_halving = math.inf
        self._time_of_halving = now
        self._iteration_of_halving = 0

    def is_slow(self, measured: Measurement, now: float) -> bool:
        """Note one more iteration, and return whether the solver should hand over."""
        if self._candidate.patience is None:
            return False
        gap = measured.gap / max(self._options.rel_gap, 1e-16)
        violation = measured.violation / self._options.feasibility_tol
        self._least_error = min(self._least_error, max(gap, violation))
        self._iterations += 1
        if self._fails_review(self._candidate.patience):
            return True
        if self._is_late_to_halve(now):
            return True
        return self._iterations == self._candidate.trial

    def _fails_review(self, patience: int) -> bool:
        """After every `patience` iterations, the error must have fallen tenfold."""
        if self._iterations % patience != 0:
            return False
        earlier_error = self._error_at_review
        self._error_at_review = self._least_error
        return self._least_error > 0.1 * earlier_error

    def _is_late_to_halve(self, now: float) -> bool:
        """Under a time limit, the error must keep halving within a share of that limit."""
        if self._least_error < 0.5 * self._error_at_halving:
            self._error_at_halving = self._least_error
            self._time_of_halving = now
            self._iteration_of_halving = self._iterations
        allowed = _SHARE_OF_LIMIT * (self._options.time_limit or math.inf)
        iterations = self._iterations - self._iteration_of_halving
        return now - self._time_of_halving > allowed and iterations >= _LEAST_ITERATIONS
