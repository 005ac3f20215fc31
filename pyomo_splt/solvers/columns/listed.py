"""The pairs of a model whose paths are listed as variables. Each path is one arc, and pricing only looks them up.

A row that paths share becomes a coupling row. A variable between zero and a bound that stands in several such rows is
the only path of its pair, whose row has become that bound. It gets a pair again, with an idle path for what it leaves.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Ints, Sparse, offsets, stacked
from pyomo_splt.core.problem import LinearBlock, Problem
from pyomo_splt.solvers.columns.interior.products import heaviest
from pyomo_splt.solvers.columns.pairs import Offered, Pairs, random_names
from pyomo_splt.solvers.columns.path_rows import PathRows
from pyomo_splt.solvers.columns.routes import Routes, marks
from pyomo_splt.solvers.master.batching import prices_at_zero


def _slacks(found: PathRows) -> tuple[Ints, Ints]:
    """Return at most one slack of each shared row, and that row's place among the shared rows.

    A slack is a variable that is in one row, and has no cost and no total.
    """
    whole = found.block
    is_idle = (whole.cost == 0) & (np.diff(whole.totals.ptr) == 0) & (found.pair < 0)
    candidates = np.flatnonzero(is_idle & (found.matrix.count_nonzero(axis=0) == 1))
    entries = found.matrix[found.shared_rows][:, candidates].tocoo()
    rows, first = np.unique(entries.row, return_index=True)
    return candidates[entries.col[first]], rows


class ListedPaths(Pairs):
    """The pairs with their paths. It is its own `Pricing`."""

    def __init__(self, problem: Problem, found: PathRows) -> None:
        whole = found.block
        self._given = problem
        self._found = found
        self._first_columns = offsets([block.size for block in problem.blocks])
        shared = found.matrix[found.shared_rows]
        own = found.matrix[found.own_rows]
        sides = whole.rhs[found.shared_rows]
        of_terms = whole.totals.as_columns(problem.terms.size)
        totals = sp.csr_array(sp.vstack([of_terms, shared]).T)  # A row for each variable.

        # A shared row's slack becomes that row's range, so that flows which stay below a capacity keep it.
        self._shared = shared
        self._slacks, self._slack_rows = _slacks(found)
        is_slack = np.isin(np.arange(whole.size), self._slacks)
        self._slack_factors = totals.data[totals.indptr[self._slacks]]
        slack_ends = self._slack_factors * np.array([whole.lower, whole.upper])[:, self._slacks]
        low = sides.copy()
        high = sides.copy()
        low[self._slack_rows] -= slack_ends.max(axis=0)
        high[self._slack_rows] -= slack_ends.min(axis=0)
        self.problem = replace(
            problem,
            terms=T.with_penalties(problem.terms, low, high),
            coupling=[*problem.coupling, *["a row of the paths"] * len(sides)],
        )

        is_lone = (
            (found.pair < 0) & (whole.lower == 0) & (whole.upper > 0) & np.isfinite(whole.upper)
        )
        is_lone &= (np.diff(totals.indptr) > 1) & (own.count_nonzero(axis=0) == 0)
        lone_pairs = len(found.demand) + np.arange(is_lone.sum())
        pair = found.pair.copy()
        pair[is_lone] = lone_pairs

        # The arcs are the paths, and then the idle paths.
        self._paths = np.flatnonzero(pair >= 0)
        self._pair_of_arc = np.append(pair[self._paths], lone_pairs)
        self.cost = np.append(whole.cost[self._paths], np.zeros(len(lone_pairs)))
        self.totals = totals[self._paths]
        self.totals.resize(len(self.cost), totals.shape[1])
        self.names = random_names(len(self.cost))

        self.demand = np.append(found.demand, whole.upper[is_lone])
        self.block = np.zeros(len(self.demand), int)
        self.varies = np.zeros(len(self.demand), bool)
        self.listed_trips = np.zeros(0)

        others = np.flatnonzero((pair < 0) & ~is_slack)
        self._others = others
        self.beside = LinearBlock(
            "beside the paths",
            Sparse.of_columns(own[:, others]),
            whole.rhs[found.own_rows],
            whole.lower[others],
            whole.upper[others],
            whole.cost[others],
            Sparse.of_columns(totals[others].T),
        )

    def _as_routes(self, arcs: Ints, amount: Floats) -> Routes:
        each = np.arange(len(arcs))
        rows = marks(each, arcs, (len(arcs), len(self.cost)))
        return Routes(self._pair_of_arc[arcs], np.zeros(len(arcs), int), amount, rows)

    def _values(self, point: list[Sparse]) -> Floats:
        """Return the values of all the blocks' variables."""
        return stacked(
            x.dense(0, block.size) for x, block in zip(point, self._given.blocks, strict=True)
        )

    def x_of(self, point: list[Sparse]) -> Floats:
        return self._values(point)[self._others]

    def routes_of(self, point: list[Sparse]) -> Routes:
        flows = np.zeros(len(self.cost))
        flows[: len(self._paths)] = self._values(point)[self._paths]
        left = self.demand - np.bincount(self._pair_of_arc, flows, len(self.demand))
        flows[len(self._paths) :] = left[len(self._found.demand) :]
        used = np.flatnonzero(flows > 0)
        return self._as_routes(used, flows[used])

    def point(self, x: Floats, routes: Routes) -> list[Sparse]:
        whole = self._found.block
        values = np.zeros(whole.size)
        values[self._others] = x
        values[self._paths] = (routes.amount @ routes.arcs)[: len(self._paths)]
        left = whole.rhs[self._found.shared_rows] - self._shared @ values
        values[self._slacks] = left[self._slack_rows] / self._slack_factors
        values = np.clip(values, whole.lower, whole.upper)
        return list(map(Sparse.from_dense, np.split(values, self._first_columns[1:-1])))

    def _cheapest(self, cost: Floats) -> Ints:
        """Return each pair's cheapest arc."""
        arcs = np.flatnonzero(heaviest(self._pair_of_arc, -cost, len(self.demand)))
        cheapest = np.empty(len(self.demand), int)
        cheapest[self._pair_of_arc[arcs]] = arcs
        return cheapest

    def shortest(self) -> Routes:
        arcs = self._cheapest(self.cost + self.totals @ prices_at_zero(self.problem.terms))
        return self._as_routes(arcs, np.zeros(len(arcs)))

    def offers(self, prices: Floats, weight: float, paid: Floats) -> Offered:
        cost = weight * self.cost + self.totals @ prices
        arcs = self._cheapest(cost)
        arcs = arcs[cost[arcs] < paid]
        return Offered(
            self._as_routes(arcs, np.zeros(len(arcs))), self._as_routes(arcs[:0], np.zeros(0)), cost
        )

    def duals(self, prices: Floats, of_x: Floats) -> list[Floats]:
        found = self._found
        cost = self.cost + self.totals @ prices
        least_cost = cost[self._cheapest(cost)][: len(found.pair_rows)]
        duals = np.zeros(len(found.block.rhs))
        duals[found.pair_rows] = (
            least_cost / found.matrix.data[found.matrix.indptr[found.pair_rows]]
        )
        duals[found.shared_rows] = -prices[self._given.terms.size :]
        duals[found.own_rows] = of_x
        row_counts = [len(block.as_linear().rhs) for block in self._given.blocks]
        return np.split(duals, offsets(row_counts)[1:-1])

    def drain(self) -> None:
        """Do nothing, since no work is sent out."""
