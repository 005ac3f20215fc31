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
        self._age = 0
        self.set(0.01 * self.width)

    def set(self, margin: Floats) -> None:
        self.margin = margin
        if len(margin):
            self.state.terms = self.state.terms.copy()
            self.state.terms.table[self.term, self.column] = self.place - self.outward * margin

    def outside(self) -> Ints:
        """The poles whose total is beyond the edge of its interval."""
        return np.flatnonzero(self.outward * (self.state.t[self.term] - self.place) > -self.margin)

    def true_values(self) -> tuple[Ints, Floats]:
        """The terms that are outside their intervals, and their values as written."""
        out = self.outside()
        if not len(out):
            return out, np.zeros(0)
        term = self.term[out]
        t = self.state.t
        values = evaluate(self.state.problem.terms, t, False)[0, term]
        beyond = self.outward[out] * (t[term] - self.place[out]) > 0
        return term, np.where(beyond | np.isnan(values), np.inf, values)

    def trusted(self) -> bool:
        """Whether the continued terms can be taken to lie below the true ones."""
        out = self.outside()
        return bool((self.margin[out] <= 1e-6 * self.width[out]).all())

    def update(self, prices: Floats, gap: float) -> bool:
        """Narrow the margins that t overruns, once the inner gap is small beside them."""
        out = self.outside()
        out = out[self.margin[out] > self._least[out]]
        term = self.term[out]
        self._age = self._age + 1
        overrun = np.abs(self.state.t[term] - self.state.terms.table[term, self.column[out]])
        if not len(out) or (gap > dot(np.abs(prices[term]), overrun) and self._age < 3):
            return False
        margin = self.margin.copy()
        self._age = 0
        factor = np.clip(10 * margin[out] / self.width[out], 1e-3, 0.1)
        margin[out] = np.maximum(factor * margin[out], self._least[out])
        self.set(margin)
        return True
