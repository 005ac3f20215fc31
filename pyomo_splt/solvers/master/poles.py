"""Poles: the ends of a term's domain where its slope is infinite.

The term's interval stops a margin short of a pole, so the continued term is finite at any start. The
margin shrinks while t stays outside.
"""

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Ints, dot
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.solvers.master.state import State


class Poles:
    """The poles of a problem's terms, and the margin by which each term's interval stops short.

    Each array has an entry for each pole: its ``term``, its ``place``, and the sign of the way ``outward``.
    """

    def __init__(self, state: State, scale: float) -> None:
        self.state = state
        table = state.problem.terms.table
        self.term, side = state.problem.pole_ends
        self.column = T.LOW + side
        self.outward = 2.0 * side - 1.0
        self.place = table[self.term, self.column]
        span = table[self.term, T.HIGH] - table[self.term, T.LOW]
        self.width = np.minimum(span, np.maximum(np.abs(self.place), scale))
        self._least = np.maximum(1e-14 * np.abs(self.place), 1e-40 * self.width)
        self._age = 0  # Updates since a margin last moved.
        self.set(0.01 * self.width)

    def set(self, margin: Floats) -> None:
        """Write these margins into the intervals of the state's terms."""
        self.margin = margin
        if len(margin):
            self.state.terms = self.state.terms.copy()
            self.state.terms.table[self.term, self.column] = self.place - self.outward * margin

    def outside(self) -> Ints:
        """Return the poles whose total is beyond the edge of its interval."""
        return np.flatnonzero(self.outward * (self.state.t[self.term] - self.place) > -self.margin)

    def true_values(self) -> tuple[Ints, Floats]:
        """Return the terms that are outside their intervals, and their values as the model wrote them."""
        passed = self.outside()
        if not len(passed):
            return passed, np.zeros(0)
        term = self.term[passed]
        t = self.state.t
        values = evaluate(self.state.problem.terms, t, False)[0, term]
        beyond = self.outward[passed] * (t[term] - self.place[passed]) > 0
        return term, np.where(beyond | np.isnan(values), np.inf, values)

    def trusted(self) -> bool:
        """Say whether the continued terms can be taken to lie below the true ones."""
        passed = self.outside()
        return bool((self.margin[passed] <= 1e-6 * self.width[passed]).all())

    def update(self, prices: Floats, gap: float) -> bool:
        """Narrow the margins that t overruns, once the inner gap is small beside them. Return whether any moved."""
        self._age += 1
        passed = self.outside()
        passed = passed[self.margin[passed] > self._least[passed]]
        if not len(passed):
            return False
        term = self.term[passed]
        edge = self.state.terms.table[term, self.column[passed]]
        overrun = np.abs(self.state.t[term] - edge)
        if gap > dot(np.abs(prices[term]), overrun) and self._age < 3:
            return False

        self._age = 0
        margin = self.margin.copy()
        factor = np.clip(10 * margin[passed] / self.width[passed], 1e-3, 0.1)
        margin[passed] = np.maximum(factor * margin[passed], self._least[passed])
        self.set(margin)
        return True
