"""Lagrange's bound from the prices of any iterate, however far it is from the optimum.

With the rows and the ties priced, the problem falls apart. Each pair takes its shortest path, and each variable goes
as far downhill as its bounds and its term let it. The prices are first mended where that is free: a row's gets its
right sign, and a term's stays within the slopes that the term has. The ties' prices then follow from the terms'.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, dot, places_of
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.solvers.columns.interior.outer import Outer
from pyomo_splt.solvers.whole.evidence import gain_with_term

# A variable with no limit counts as it stands, if its reduced cost is at most this share of that cost's parts.
_CANCELLED = 1e-9
# It also does if a move by its usual size gains at most this share of the objective's size.
_NEGLIGIBLE = 1e-12


class Prices(NamedTuple):
    """Prices that agree with each other."""

    terms: Floats
    rows: Floats  # Of the outer problem, with the signs that `Whole` has.
    ties: Floats


class Bound(NamedTuple):
    """A lower bound on the objective, and what it shows besides."""

    value: float
    size: float  # Of its parts, against which rounding is judged.
    by_growing: Floats  # For each pair, what it would gain by having more trips.


class Lagrangian:
    """Prices the outer problem, and bounds the whole problem."""

    def __init__(self, outer: Outer, usual_size: Floats) -> None:
        whole = outer.whole
        terms = whole.problem.terms
        self._outer = outer
        self._usual_size = usual_size
        self._first_tie_row = whole.first_row[-1]

        # The least and the greatest price of each term.
        ends = terms.table[:, [T.LOW, T.HIGH]].T
        is_row = terms.table[:, T.KIND] == T.PENALTY
        is_curved = T.curved(terms)
        self._range = np.empty_like(ends)
        for side, endless in enumerate((-np.inf, np.inf)):
            is_finite = np.isfinite(ends[side])
            slope = evaluate(terms, np.where(is_finite, ends[side], 0.0), True)[1]
            of_curved = np.where(is_finite, slope, endless)
            of_others = np.where(
                is_row, np.where(is_finite, endless, 0.0), terms.table[:, T.LINEAR]
            )
            self._range[side] = np.where(is_curved, of_curved, of_others)
        self._joint_size = whole.joint.size if whole.joint else 0

        # The terms whose total is a single variable. If that is a sum of flows, its tie gives the term its price.
        self._unlifted = np.setdiff1d(np.arange(terms.size), whole.lifted)
        self._variable = whole.totals.indices[whole.totals.indptr[self._unlifted]]
        tie = places_of(outer.sums, whole.n)[self._variable]
        is_tied = (tie >= 0) & (self._unlifted >= self._joint_size)
        self._tied_terms = self._unlifted[is_tied]
        self._their_ties = tie[is_tied]

    def prices(self, v: Floats, of_rows: Floats, of_ties: Floats) -> Prices:
        """Mend an iterate's prices."""
        outer = self._outer
        whole = outer.whole
        totals = np.empty(whole.problem.terms.size)
        totals[self._unlifted] = v[self._variable]
        totals[whole.lifted] = v[whole.n :]
        prices = evaluate(whole.problem.terms, totals, True)[1]
        prices[whole.lifted] = -of_rows[self._first_tie_row :]
        prices = np.clip(prices, *self._range)
        prices[self._tied_terms] = 0.0
        if whole.joint is not None:
            prices[: self._joint_size] = whole.joint.tangent(v[whole.joint_columns])[1]

        unexplained = (of_ties - prices @ outer.multiples)[self._their_ties]
        prices[self._tied_terms] = np.clip(unexplained, *self._range[:, self._tied_terms])
        rows = np.append(of_rows[: self._first_tie_row], -prices[whole.lifted])
        return Prices(prices, rows, prices @ outer.multiples)

    def bound(self, v: Floats, prices: Prices, shortest: Floats) -> Bound:
        """Return the bound, given each pair's least cost at these prices."""
        outer = self._outer
        whole = outer.whole
        objective, size = whole.objective(v)
        paid = outer.amounts(v) * shortest
        residual, _ = outer.rows.residual(v)
        value = (
            objective + paid.sum() - dot(prices.ties, v[outer.sums]) + dot(prices.rows, residual)
        )
        size += float(np.abs(paid).sum())

        beyond = np.zeros(len(v))  # What the routes add to each variable's slope.
        beyond[outer.sums] = -prices.ties
        beyond[outer.trips] = shortest[outer.varying]
        gradient, _, parts = whole.slopes(v)
        reduced, noise = outer.rows.reduced(gradient + beyond, parts + np.abs(beyond), prices.rows)
        room = np.maximum(np.where(reduced > 0, v - whole.lower, whole.upper - v), 0.0)

        extent = np.maximum(np.abs(v), self._usual_size)
        is_level = np.abs(reduced) <= _CANCELLED * noise / outer.rows.column_rounding
        is_level |= np.abs(reduced) * extent <= _NEGLIGIBLE * size
        gain = np.abs(reduced) * np.where(is_level, np.minimum(room, extent), room)
        gain[reduced == 0] = 0.0

        terms = np.flatnonzero((~is_level & (room > 0))[whole.carrier])
        at = whole.carrier[terms]
        others = reduced[at] - whole.jets(v)[1, terms]
        gain[at] = gain_with_term(whole, terms, v[at], others, room[at])
        bound = value - float(gain.sum())

        by_growing = np.zeros(len(shortest))
        by_growing[outer.varying] = np.where(reduced < 0, gain, 0.0)[outer.trips]
        return Bound(bound if np.isfinite(bound) else -np.inf, size, by_growing)
