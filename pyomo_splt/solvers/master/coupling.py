"""Coupling rows, by the method of multipliers.

A row l ≤ t ≤ u is the augmented Lagrangian term (ρ/2)·dist(t + λ/ρ, [l, u])², whose slope y is the
next multiplier. So the blocks see only terms f(c·x).
"""

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Ints, dot
from pyomo_splt.solvers.master.state import State

_RANGE = 1e7  # How far ρ may grow.
# In a network, doubling a row's total first costs this many times a link's mean price.
_MILD = 10.0
_LAGGING = 0.5  # A row lags if it keeps this share of its residual for an iteration.
_PROMINENT = 0.1  # Only a residual that is this share of the largest can lag.
_SOLVED = 0.3  # The blocks are ahead once their gap is this share of what an update is worth.
# Factors of ρ for a row that then lags, and for one that keeps up.
_STIFFEN = 8.0
_RELAX = 0.5


class Coupling:
    """The multipliers λ and the weights ρ of the coupling rows, and the rules that update them."""

    def __init__(self, state: State) -> None:
        self.state = state
        count = len(state.problem.coupling)
        self.rows = state.problem.first_row + np.arange(count)
        self.lower, self.upper = state.terms.table[self.rows][:, [T.LOW, T.HIGH]].T
        # A row that the demand side holds by projection has no finite end here.
        self.binding = bool(np.isfinite([self.lower, self.upper]).any())
        self.rho = np.zeros(count)
        self.multiplier = np.zeros(count)
        self.size = np.ones(count)  # Each row's violation is relative to this.
        self._first_rho = np.ones(count)  # ρ never falls below its first value.
        self._last = np.full(count, np.inf)  # The residuals at the last update.
        self._magnitude = 1.0  # The size of the objective for which the weights were chosen.
        self._shrunk = 1.0  # The factor by which that size has fallen since the start.
        self._stiffest = _RANGE  # The largest ρ, as a multiple of the first.

    def begin(self, magnitude: float, flows: bool) -> None:
        """Choose weights from the sizes of the rows and of the objective, so units do not matter."""
        ends = np.abs([self.lower, self.upper])
        size = np.where(np.isfinite(ends), ends, 0.0).max(axis=0, initial=0.0)
        self.size = np.where(size > 1e-6 * self.state.scale, size, self.state.scale)
        typical = np.maximum(self.size, np.abs(self.state.t[self.rows]))
        self._magnitude = magnitude or 1.0
        self._first_rho = self._magnitude / (typical**2 * np.sqrt(len(typical) + 100.0))
        if flows:  # All totals then share a unit, and so have a mean price.
            t = np.abs(self.state.t[: len(self.state.t) - len(self.rows)])
            self._first_rho = _MILD * self._magnitude / (t.sum() or self.state.scale) / self.size
        self.set(self.multiplier, np.where(self.rho > 0, self.rho, self._first_rho))

    def rescale(self, magnitude: float) -> None:
        """Follow the objective's size down from the start, which may cost far more than the optimum.

        If the size comes back, as it does when the rows pull x off a free minimum, so may the weights.
        """
        if len(self.rows) and 0 < magnitude < 0.25 * self._magnitude and self._shrunk > 1e-12:
            shrink = magnitude / self._magnitude
            self._magnitude = magnitude
            self._shrunk *= shrink
            self._first_rho = shrink * self._first_rho
            self.set(self.multiplier, shrink * self.rho)
        self._stiffest = _RANGE * max(1.0, min(magnitude / self._magnitude, 1 / self._shrunk))

    def set(self, multiplier: Floats, rho: Floats) -> None:
        """Write these multipliers and weights into the state's penalty terms."""
        self.multiplier = multiplier
        self.rho = rho
        if len(rho):
            self.state.terms = self.state.terms.copy()
            self.state.terms.table[self.rows, T.COEF] = rho
            self.state.terms.table[self.rows, T.SHIFT] = multiplier / rho

    def adopt(self, terms: Ints, shifts: Floats) -> None:
        """Take λ/ρ for these terms from the sweep. The other rows get one update, λ ← y."""
        multiplier = self.state.prices()[self.rows]
        places = terms - self.rows[0]
        multiplier[places] = shifts * self.rho[places]
        self.set(multiplier, self.rho)

    def stiffen(self, prices: Floats, gap: float, enough: float) -> None:
        """Raise ρ for the rows that lag behind the blocks, although the sweep updates their multipliers."""
        change = np.abs(prices[self.rows] - self.multiplier)
        residual = change / (self.rho * self.size)
        is_prominent = residual > max(_PROMINENT * residual.max(), 0.1 * enough)
        slow = is_prominent & (residual > _LAGGING * self._last)
        self._last = residual
        blocks_are_ahead = gap <= _SOLVED * dot(change, self.size)
        grow = np.where(slow, _STIFFEN if blocks_are_ahead else 1.0, _RELAX)
        rho = np.clip(grow * self.rho, self._first_rho, _RANGE * self._first_rho)
        self.set(self.multiplier, rho)

    def excess(self) -> Floats:
        """Return how far each row's total lies outside its interval."""
        t = self.state.t[self.rows]
        return np.abs(t - np.clip(t, self.lower, self.upper))

    def pressed(self, prices: Floats) -> Floats:
        """The bound that each multiplier presses against."""
        y = prices[self.rows]
        return np.where(y > 0, self.upper, np.where(y < 0, self.lower, 0.0))

    def update(self, prices: Floats, gap: float, tolerance: float, enough: float) -> None:
        """Set λ to y, once the inner gap is small beside that change. `enough` is the violation allowed."""
        y = prices[self.rows]
        change = np.abs(y - self.multiplier)
        residual = change / (self.rho * self.size)
        is_early = gap > max(dot(change, self.size), 0.1 * tolerance)
        if not change.any() or (is_early and residual.max() >= 1e-3 * enough):
            return
        # Rounding in t reaches y multiplied by ρ, so ρ grows only while a row is clearly off.
        slow = (residual > 0.25 * self._last) & (residual > max(1e-3 * residual.max(), enough))
        grow = np.where(slow, 4.0, 1.0)
        if slow.any():
            grow *= 1.5
        if residual.max() < 1e-3 * enough and gap > tolerance:
            grow[:] = 0.25
        self._last = residual
        self.set(y, np.clip(grow * self.rho, self._first_rho, self._stiffest * self._first_rho))
