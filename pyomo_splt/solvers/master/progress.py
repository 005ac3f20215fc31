"""Telling slow progress from none."""

import math

from pyomo_splt.solvers.master.stopping import Assessment


class Progress:
    def __init__(self) -> None:
        self.idle = 0  # Iterations since the last gain.
        self._least = self._value = math.inf

    def note(self, now: Assessment, gap: float, shortfall: float, margins_moved: bool) -> None:
        """A gain is a new low of the gap or the shortfall, or a real change of the objective."""
        measure = max(gap, shortfall)
        changed = abs(self._value - now.lagrangian) > max(1e-3 * gap, 100 * now.rounding)
        self.idle += 1
        if margins_moved or changed or measure < 0.9 * self._least:
            self._least = math.inf if margins_moved else min(measure, self._least)
            self._value, self.idle = now.lagrangian, 0
