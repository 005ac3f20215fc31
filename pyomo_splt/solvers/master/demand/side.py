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

from pyomo_splt.core.arrays import Floats, Ints, Sparse, dot
from pyomo_splt.core.products import combine, products
from pyomo_splt.solvers.master.demand import utilities as U
from pyomo_splt.solvers.master.demand.rows import Metric, Multipliers, TripRows


class Choice(NamedTuple):
    """Values of the variables, with all that follows from them alone."""

    q: Floats
    mu: Multipliers
    utilities: Floats  # Each φ.
    value: float  # Of the objective,
    size: float  # and the sum of its parts' magnitudes.
    residuals: Multipliers


class Gap(NamedTuple):
    gap: float
    bounded: bool
    mu: Multipliers
    residual: float  # Σ |best response − q| / Σ |q|.
    reduced: Floats  # Each variable's reduced cost.


@dataclass(eq=False)
class DemandSide:
    variables: U.Variables
    cost: Floats
    shared: Sparse  # C: each variable's entries in the totals that others are in too.
    rows: TripRows
    ends: Ints  # Where each block's variables begin, and the last one's end.
    ceiling: Floats  # Upper bounds, with those that the rows imply.
    scale: float  # Of the variables.

    def choice(self, q: Floats, mu: Multipliers) -> Choice:
        utilities = U.values(self.variables, q)
        linear = self.cost * q
        size = float(np.abs(utilities).sum() + np.abs(linear).sum())
        value = float(utilities.sum() + linear.sum())
        return Choice(q, mu, utilities, value, size, self.rows.residuals(q))

    def totals(self, q: Floats, terms: int) -> Floats:
        return combine(self.shared, q, terms) if len(self.shared.idx) else np.zeros(terms)

    def priced(self, prices: Floats, routes: Floats) -> Floats:
        """The routes' costs, and those through shared terms."""
        return routes + products(self.shared, prices) if len(self.shared.idx) else routes

    @cached_property
    def soft(self) -> Ints:
        """Flags for the variables that may lack curvature: those with no steep bound and no model's term."""
        return (self.variables.steep == 0) & (self.variables.family == 0)

    @cached_property
    def extremes(self) -> tuple[Floats, Floats]:
        """The least and the greatest value of each variable, which stop just short of a steep bound."""
        v = self.variables
        return U.inside(v, v.lower), U.inside(v, v.upper)

    def nearest(self, guess: Floats) -> Choice | None:
        """A choice that keeps the bounds and the rows; or None if none is found."""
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
        """The multipliers are first corrected for the costs as they now are."""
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
        a, b = metric.project(cost + slope, 1e-3)[1]
        corrected = self._gap_at(now, slope, self.rows.less(cost, (a, b)), (mu[0] + a, mu[1] + b))
        if not self.soft.any():
            return corrected
        return min(
            self._gap_at(now, slope, cost, mu), corrected, key=lambda g: (not g.bounded, g.gap)
        )

    @cached_property
    def _loose_ceiling(self) -> Floats:
        """Twice as far as the rows allow. If it could bind, it would bear part of a row's multiplier."""
        v = self.variables
        ceiling = self.ceiling.copy()
        implied = ceiling < v.upper
        ceiling[implied] += np.maximum(ceiling[implied] - v.lower[implied], 0.0)
        return np.minimum(ceiling, v.upper)

    def _gap_at(self, now: Choice, slope: Floats, cost: Floats, mu: Multipliers) -> Gap:
        limits = self._loose_ceiling, self.scale
        gain, change, bounded = U.gains(self.variables, now.q, now.utilities, cost, *limits)
        gain += abs(sum(map(dot, mu, now.residuals)))
        return Gap(gain, bounded, mu, change / (float(np.abs(now.q).sum()) or 1.0), cost + slope)

    def linear_gap(
        self, now: Choice, distances: Floats, prices: Floats, unit: float
    ) -> tuple[float, bool]:
        """The same with no objective but these prices, which are the last ones over `unit`."""
        mu = now.mu[0] / unit, now.mu[1] / unit
        cost = self.rows.less(self.priced(prices, distances), mu)
        room = np.where(cost > 0, now.q - self.variables.lower, self.ceiling - now.q)[cost != 0]
        gap = dot(np.abs(cost[cost != 0]), room) + abs(sum(map(dot, mu, now.residuals)))
        return (gap, True) if np.isfinite(gap) else (0.0, False)
