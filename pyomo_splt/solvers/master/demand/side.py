"""The demand side of a problem: its variables, and what they add to the objective, the totals and the gap.

    minimise  Σ_k (φ_k(q_k) + cost_k·q_k) + the networks' objective    subject to  R·q = b

The networks see the trips only as demands that the master sets. Their bound linearises the link terms alone,
so with d the shortest distances, y the prices and μ any multipliers of the rows, the trips add to the gap

    Σ_k max over s of [ φ_k(q_k) − φ_k(s) + (cost + d + Cᵀy − Rᵀμ)_k·(q_k − s) ]  +  μ·(R·q − b).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats, Ints, Sparse, dot
from pyomo_splt.core.products import combine, products
from pyomo_splt.solvers.master.demand import utilities as U
from pyomo_splt.solvers.master.demand.rows import Metric, Multipliers, TripRows


class Choice(NamedTuple):
    """Values of the variables, with all that follows from them alone."""

    q: Floats
    mu: Multipliers
    utilities: Floats  # Each φ.
    value: float  # What the variables add to the objective.
    size: float  # The sum of the magnitudes of that value's parts.
    residuals: Multipliers


class Gap(NamedTuple):
    """The trips' part of the gap, with the multipliers at which it was measured."""

    gap: float
    bounded: bool
    mu: Multipliers
    residual: float  # Σ |best response − q| / Σ |q|.
    reduced: Floats  # Each variable's reduced cost.


@dataclass(eq=False)
class DemandSide:
    """The variables q that the master holds, with their costs and their rows."""

    variables: U.Variables
    cost: Floats
    shared: Sparse  # C: each variable's entries in the totals that others are in too.
    rows: TripRows
    ends: Ints  # Where each block's variables begin, and the last one's end.
    ceiling: Floats  # Upper bounds, with those that the rows imply.
    scale: float  # A typical size of the variables.

    def choice(self, q: Floats, mu: Multipliers) -> Choice:
        """Evaluate the objective and the rows at these values and multipliers."""
        utilities = U.values(self.variables, q)
        linear = self.cost * q
        size = float(np.abs(utilities).sum() + np.abs(linear).sum())
        value = float(utilities.sum() + linear.sum())
        return Choice(q, mu, utilities, value, size, self.rows.residuals(q))

    def totals(self, q: Floats, terms: int) -> Floats:
        """Return what these values add to each of the shared totals."""
        return combine(self.shared, q, terms) if len(self.shared.idx) else np.zeros(terms)

    def priced(self, prices: Floats, routes: Floats) -> Floats:
        """Add to the routes' costs what each variable pays through the shared terms."""
        return routes + products(self.shared, prices) if len(self.shared.idx) else routes

    @cached_property
    def soft(self) -> Flags:
        """Flags for the variables that may lack curvature: those with no steep bound and no model's term."""
        return (self.variables.steep == 0) & (self.variables.family == 0)

    @cached_property
    def extremes(self) -> tuple[Floats, Floats]:
        """The least and the greatest value of each variable, which stop just short of a steep bound."""
        v = self.variables
        return U.inside(v, v.lower), U.inside(v, v.upper)

    def nearest(self, guess: Floats) -> Choice | None:
        """Find a choice near the guess that keeps the bounds and the rows, or return None."""
        v = self.variables
        rows = self.rows
        q = U.inside(v, np.clip(guess, v.lower, v.upper))
        if rows.violation(rows.residuals(q)) <= 1e-12:
            return self.choice(q, rows.zero())
        margin = np.where(v.steep, 1e-6 * np.minimum(v.upper - v.lower, self.scale), 0.0)
        q = np.clip(q, v.lower + margin, v.upper - margin)
        slope, curvature = U.derivatives(v, q)
        stiffness = np.maximum(curvature, (np.abs(slope).mean() or 1.0) / self.scale)
        found = rows.balance(v, -slope, U.Pull(stiffness * self.soft, q), q, rows.zero())
        return None if found is None else self.choice(found[0], rows.zero())

    def gap(self, now: Choice, distances: Floats, prices: Floats) -> Gap:
        """Measure the trips' part of the gap, with the multipliers corrected for the present costs."""
        v = self.variables
        q = now.q
        mu = now.mu
        cost = self.rows.less(self.cost + self.priced(prices, distances), mu)
        slope, curvature = U.derivatives(v, q)
        if not self.rows.count:
            return self._gap_at(now, slope, cost, mu)
        free = (q > v.lower) & (q < v.upper)
        least = 1e-9 * (np.abs(cost).mean() or 1.0) / self.scale
        metric = Metric(self.rows, free / np.maximum(curvature, least))
        _, correction = metric.project(cost + slope, 1e-3)
        corrected_mu = (mu[0] + correction[0], mu[1] + correction[1])
        corrected = self._gap_at(now, slope, self.rows.less(cost, correction), corrected_mu)
        if not self.soft.any():
            return corrected
        # Without curvature the correction may do harm, so take the better of the two gaps.
        uncorrected = self._gap_at(now, slope, cost, mu)
        return min(uncorrected, corrected, key=lambda found: (not found.bounded, found.gap))

    @cached_property
    def _loose_ceiling(self) -> Floats:
        """Upper bounds twice as far off as the rows allow. One that could bind would bear part of a row's
        multiplier.
        """
        v = self.variables
        ceiling = self.ceiling.copy()
        implied = ceiling < v.upper
        ceiling[implied] += np.maximum(ceiling[implied] - v.lower[implied], 0.0)
        return np.minimum(ceiling, v.upper)

    def _gap_at(self, now: Choice, slope: Floats, cost: Floats, mu: Multipliers) -> Gap:
        """Measure the gap at these multipliers, which `cost` already allows for."""
        gain, change, bounded = U.gains(
            self.variables, now.q, now.utilities, cost, self._loose_ceiling, self.scale
        )
        gain += abs(sum(map(dot, mu, now.residuals)))
        residual = change / (float(np.abs(now.q).sum()) or 1.0)
        return Gap(gain, bounded, mu, residual, cost + slope)

    def linear_gap(
        self, now: Choice, distances: Floats, prices: Floats, unit: float
    ) -> tuple[float, bool]:
        """Return the trips' gap with these prices as the only objective, and whether it is finite.

        The prices are the last ones divided by `unit`.
        """
        mu = now.mu[0] / unit, now.mu[1] / unit
        cost = self.rows.less(self.priced(prices, distances), mu)
        room = np.where(cost > 0, now.q - self.variables.lower, self.ceiling - now.q)[cost != 0]
        gap = dot(np.abs(cost[cost != 0]), room) + abs(sum(map(dot, mu, now.residuals)))
        return (gap, True) if np.isfinite(gap) else (0.0, False)
