"""The outer problem: all that is left when each distinct sum of flows is replaced by a free variable u.

Its variables v are x, u and the totals that `Whole` lifts. The routes are joined to it only by a *tie* for each u,
and by each pair's amount, which is its fixed demand plus any of x's trips.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Sparse
from pyomo_splt.core.problem import LinearBlock
from pyomo_splt.solvers.columns.pairs import Pairs
from pyomo_splt.solvers.columns.routes import distinct_rows
from pyomo_splt.solvers.whole.quadratic import Rows
from pyomo_splt.solvers.whole.system import Whole

_LEAST_SIZE = 1e-6
# Rounds in which sizes pass from variables to their rows, and on to other variables.
_SPREADINGS = 10


class Outer:
    """The outer problem as one system, with the places of the trips and the sums among its variables."""

    def __init__(self, pairs: Pairs) -> None:
        problem = pairs.problem
        terms = problem.terms
        is_tied = T.curved(terms) | (terms.table[:, T.KIND] == T.PENALTY)
        if problem.joint is not None:
            is_tied[: problem.joint.size] = True

        # A linear term of the flows needs no tie, since it only adds to the arcs' costs.
        self.fixed_prices = np.where(is_tied, 0.0, terms.table[:, T.LINEAR])
        self.arc_cost = pairs.cost + pairs.totals @ self.fixed_prices
        tied_totals = sp.csr_array(sp.diags_array(1.0 * is_tied) @ pairs.totals.T)
        # A total's flows are a multiple of one sum. `multiples` has a row for each term.
        sums, self.multiples = distinct_rows(tied_totals)
        self.sums_of_arcs = sp.csr_array(sums.T)

        beside = pairs.beside
        self.whole = Whole(replace(problem, blocks=[_with_sums(beside, self.multiples)]))
        self.rows = Rows(self.whole.matrix, self.whole.rhs)
        self.x_size = beside.size
        self.sums = beside.size + np.arange(sums.shape[0])

        self.varying = np.flatnonzero(pairs.varies)  # The pairs that have trips in x.
        self.trips = beside.size - len(self.varying) + np.arange(len(self.varying))
        self._demand = pairs.demand.copy()
        self._demand[self.varying] += self.whole.origin[self.trips]

    def amounts(self, v: Floats) -> Floats:
        """Return what each pair's routes must carry."""
        amounts = self._demand.copy()
        amounts[self.varying] += v[self.trips]
        return amounts

    def x_of(self, v: Floats) -> Floats:
        """Return the values of the variables beside the routes."""
        return (v[: self.whole.n] + self.whole.origin)[: self.x_size]

    def with_totals(self, v: Floats, sums: Floats) -> Floats:
        """Return v with these sums of flows, and with the totals that follow. Bounds may then be broken."""
        whole = self.whole
        v = v.copy()
        v[self.sums] = sums
        v[whole.n :] = (whole.totals @ v[: whole.n])[whole.lifted]
        return v

    def violation(self, v: Floats, usual_size: Floats) -> float:
        """Return the most by which a point from `with_totals` breaks a row or a bound, relative to its size."""
        whole = self.whole
        inside = np.clip(v, whole.lower, whole.upper)
        residual, size = self.rows.residual(inside)
        # A row whose parts all tend to zero is judged by their usual size.
        size += _LEAST_SIZE * self.rows.residual(usual_size)[1]
        of_rows = np.abs(residual) / np.where(size > 0, size, 1.0)
        of_bounds = np.abs(v - inside)[: whole.n] / usual_size[: whole.n]
        return float(np.append(of_rows, of_bounds).max(initial=0.0))

    def usual_sizes(self, known: Floats) -> Floats:
        """Guess the size of each variable, given those of the trips and the sums, and zero for the others.

        A variable is as large as it would have to be to balance any of its rows alone.
        """
        whole = self.whole
        entries = sp.coo_array(abs(whole.matrix))
        least = np.abs(np.clip(0.0, whole.lower, whole.upper))
        size = np.maximum(known, least)
        is_open = known == 0
        for _ in range(_SPREADINGS):
            row_size = entries @ size + np.abs(whole.rhs)
            alone = np.zeros(len(size))
            np.maximum.at(alone, entries.col, row_size[entries.row] / entries.data)
            reached = is_open & (alone > 0)
            if not reached.any():
                break
            size[reached] = np.maximum(alone, least)[reached]
            is_open &= ~reached
        size[size == 0] = 1.0
        width = whole.upper - whole.lower
        return np.where(width > 0, np.minimum(size, np.maximum(width, least)), size)


def _with_sums(beside: LinearBlock, multiples: sp.csr_array) -> LinearBlock:
    """Add a free variable to the block for each sum of flows."""
    count = multiples.shape[1]
    return LinearBlock(
        beside.name,
        Sparse.join([beside.matrix, Sparse.empty(count)]),
        beside.rhs,
        np.append(beside.lower, np.full(count, -np.inf)),
        np.append(beside.upper, np.full(count, np.inf)),
        np.append(beside.cost, np.zeros(count)),
        Sparse.join([beside.totals, Sparse.of_columns(multiples)]),
    )
