"""Limits on the totals that the blocks do not know of: coupling rows, and poles of the terms.

A coupling row l ≤ t ≤ u is the augmented Lagrangian term (ρ/2)·dist(t + λ/ρ, [l, u])², whose
slope y is the next multiplier. A pole is an end of a term's domain where the slope is infinite.
The window stops a margin short of it, so the continued term is finite at any start, and the
margin shrinks while t stays outside. Either way the blocks see only terms f(c·x).
"""

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Ints, dot
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.solution import Status
from pyomo_splt.methods.state import State

_RANGE = 1e7  # How far ρ may grow.


class Coupling:
    def __init__(self, state: State) -> None:
        self.state, count = state, len(state.problem.coupling)
        self.rows = np.arange(state.terms.size - count, state.terms.size)
        self.lower, self.upper = state.terms.table[self.rows][:, [T.LOW, T.HIGH]].T
        self.rho, self.multiplier = np.zeros(count), np.zeros(count)
        self.size = self._first_rho = np.ones(count)
        self._last, self._magnitude, self._shrunk = np.full(count, np.inf), 1.0, 1.0
        self._stiffest = _RANGE

    def begin(self, magnitude: float) -> None:
        """Choose weights from the sizes of the rows and of the objective, so units do not matter."""
        ends = np.abs([self.lower, self.upper])
        size = np.where(np.isfinite(ends), ends, 0.0).max(axis=0, initial=0.0)
        self.size = np.where(size > 1e-6 * self.state.scale, size, self.state.scale)
        typical = np.maximum(self.size, np.abs(self.state.t[self.rows]))
        self._magnitude = magnitude or 1.0
        self._first_rho = self._magnitude / (typical**2 * np.sqrt(len(typical) + 100.0))
        self.set(self.multiplier, self.rho if self.rho.any() else self._first_rho)

    def rescale(self, magnitude: float) -> None:
        """Follow the objective's size down from the start, which may cost far more than the optimum.

        If the size comes back, as it does when the rows pull x off a free minimum, so may the weights.
        """
        if len(self.rows) and 0 < magnitude < 0.25 * self._magnitude and self._shrunk > 1e-12:
            shrink, self._magnitude = magnitude / self._magnitude, magnitude
            self._shrunk *= shrink
            self._first_rho = shrink * self._first_rho
            self.set(self.multiplier, shrink * self.rho)
        self._stiffest = _RANGE * max(1.0, min(magnitude / self._magnitude, 1 / self._shrunk))

    def set(self, multiplier: Floats, rho: Floats) -> None:
        self.multiplier, self.rho = multiplier, rho
        if len(rho):
            self.state.terms = self.state.terms.copy()
            self.state.terms.table[self.rows, T.COEF] = rho
            self.state.terms.table[self.rows, T.SHIFT] = multiplier / rho

    def excess(self) -> Floats:
        t = self.state.t[self.rows]
        return np.abs(t - np.clip(t, self.lower, self.upper))

    def pressed(self, prices: Floats) -> Floats:
        """The bound that each multiplier presses against."""
        y = prices[self.rows]
        return np.where(y > 0, self.upper, np.where(y < 0, self.lower, 0.0))

    def update(self, prices: Floats, gap: float, tolerance: float, enough: float) -> None:
        """λ ← y, once the inner gap is small beside that change. `enough` is the violation allowed."""
        y = prices[self.rows]
        change = np.abs(y - self.multiplier)
        residual = change / (self.rho * self.size)
        if not change.any() or (
            gap > max(dot(change, self.size), 0.1 * tolerance) and residual.max() >= 1e-3 * enough
        ):
            return
        # Rounding in t reaches y multiplied by ρ, so ρ grows only while a row is clearly off.
        slow = (residual > 0.25 * self._last) & (residual > max(1e-3 * residual.max(), enough))
        grow = np.where(slow, 4.0, 1.0) * (1.5 if slow.any() else 1.0)
        if residual.max() < 1e-3 * enough and gap > tolerance:
            grow[:] = 0.25
        self._last = residual
        self.set(y, np.clip(grow * self.rho, self._first_rho, self._stiffest * self._first_rho))


class Poles:
    def __init__(self, state: State, scale: float) -> None:
        self.state, table = state, state.problem.terms.table
        self.term = np.array([pole[0] for pole in state.problem.poles], dtype=int)
        side = np.array([pole[1] for pole in state.problem.poles], dtype=int)
        self.column, self.outward = T.LOW + side, 2.0 * side - 1.0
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
        """The poles whose total is beyond the edge of its window."""
        return np.flatnonzero(self.outward * (self.state.t[self.term] - self.place) > -self.margin)

    def true_values(self) -> tuple[Ints, Floats]:
        """The terms that are outside their windows, and their values as written."""
        out = self.outside()
        if not len(out):
            return out, np.zeros(0)
        term, t = self.term[out], self.state.t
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
        term, self._age = self.term[out], self._age + 1
        overrun = np.abs(self.state.t[term] - self.state.terms.table[term, self.column[out]])
        if not len(out) or (gap > dot(np.abs(prices[term]), overrun) and self._age < 3):
            return False
        margin, self._age = self.margin.copy(), 0
        factor = np.clip(10 * margin[out] / self.width[out], 1e-3, 0.1)
        margin[out] = np.maximum(factor * margin[out], self._least[out])
        self.set(margin)
        return True


def refute(state: State, coupling: Coupling, poles: Poles) -> None:
    """Stop if the slopes at the walls prove that no point of the blocks stays inside them.

    With w those slopes and b the walls, any such point has w·(t − b) ≤ 0 (Farkas's lemma).
    """
    prices, out = state.prices(), poles.outside()
    rows = np.concatenate([coupling.rows, poles.term[out]])
    wall = np.concatenate([coupling.pressed(prices), poles.place[out]])
    w = np.zeros(len(prices))
    w[coupling.rows] = prices[coupling.rows]
    w[poles.term[out]] = poles.outward[out] * np.abs(prices[poles.term[out]])
    if not w.any():
        return
    w /= np.abs(w).max()
    state.measure(w, with_cost=False)
    least = dot(w[rows], state.t[rows] - wall) - state.gap
    size = dot(np.abs(w[rows]), np.maximum(np.abs(wall), np.abs(state.t[rows]))) + state.gap
    # Touching a pole is no better than crossing it if the term is infinite there.
    at_poles = state.t.copy()
    at_poles[poles.term] = poles.place
    infinite = ~np.isfinite(evaluate(state.problem.terms, at_poles, False)[0, poles.term[out]])
    strict = (np.abs(w[poles.term[out]][infinite]) > 1e-3).any()
    if state.bounded and least > (-1e-13 if strict else 1e-10) * size - (1e-300 if strict else 0):
        names = state.problem.coupling + [f"the domain of {state.problem.poles[p][2]}" for p in out]
        weight = np.abs(w[rows])
        culprits = [names[i] for i in np.argsort(-weight, kind="stable") if weight[i] > 1e-3]
        more = f" and {len(culprits) - 8} more" if len(culprits) > 8 else ""
        raise Stop(Status.INFEASIBLE, f"no point satisfies {', '.join(culprits[:8])}{more}")
