"""The linear program over the listed routes, which HiGHS solves.

Its variables are x, which has the other blocks' and then the trips, and z, the amounts of the columns.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.highs.growing import Growing
from pyomo_splt.blocks.highs.lp import Outcome
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Ints, Sparse, dot, largest
from pyomo_splt.core.budget import Budget
from pyomo_splt.core.evaluate import totals_at
from pyomo_splt.core.problem import LinearBlock, Problem
from pyomo_splt.core.scaling import equilibrate, scaled
from pyomo_splt.solvers.columns.routes import distinct_rows, marks
from pyomo_splt.solvers.columns.vertex.listing import Listing


class ProgramSolution(NamedTuple):
    """A solution of the program, with the prices of the problem's terms."""

    x: Floats
    z: Floats
    prices: Floats
    duals: Floats  # The multipliers of x's own rows.
    objective: float
    # The most by which a coupling row is exceeded, in units of a usual part's flow.
    excess: float


def _with_keys(listing: Listing) -> LinearBlock:
    """Return the block of x, in which each trip brings its key route's cost and totals."""
    pairs = listing.pairs
    beside = pairs.beside
    own_totals = beside.totals.as_columns(pairs.totals.shape[1])
    no_routes = sp.csr_array((beside.size - len(listing.trips), len(pairs.cost)))
    keys = sp.vstack([no_routes, listing.key[listing.trips]], format="csr")
    totals = Sparse.of_columns(own_totals + (keys @ pairs.totals).T)
    return replace(beside, cost=beside.cost + keys @ pairs.cost, totals=totals)


class RouteProgram:
    """The master as a linear program, in which each coupling row may be exceeded at a price.

    Curved terms are replaced by their tangents at the key routes. The program's rows are the coupling rows, x's own
    rows, the ties of shared totals, and one for each part that has a column. Its variables are x, the shared totals,
    the excesses, and z.

    HiGHS's tolerances are absolute, and it drops small entries. So flows are in units of a usual part's, and so is
    each row that they are in. The other variables and rows are scaled to suit.
    """

    def __init__(self, problem: Problem, listing: Listing) -> None:
        pairs = listing.pairs
        beside = _with_keys(listing)
        table = problem.terms.table
        self.listing = listing
        self.beside = beside
        self.rows = np.flatnonzero(table[:, T.KIND] == T.PENALTY)  # The coupling rows' terms.
        self.weight = 1.0  # The weight of the true costs.
        self._price = 0.0  # The price of a unit of excess.
        self._costs = np.zeros(0)  # The costs of the columns so far, in their units.
        self._row_of = np.full(
            len(listing.pair), -1
        )  # Each part's row in the program, if it has one.
        self._program = Growing()

        # The tangents at the key routes.
        base = listing.base @ pairs.totals
        self.slopes = totals_at(problem.terms, base).g
        self.slopes[self.rows] = 0.0
        self._arc_cost = pairs.cost + pairs.totals @ self.slopes
        self._constant = problem.constant + dot(self._arc_cost, listing.base)

        # The units of the flows, the rows, x and the objective.
        self.unit = pairs.usual_flow()
        totals = sp.csr_array(beside.totals.as_columns(len(table)))
        own_rows = beside.matrix.as_columns(len(beside.rhs))
        matrix = sp.vstack([totals[self.rows], own_rows], format="csr")
        on_arcs = abs(pairs.totals).max(axis=0).toarray()[self.rows]
        scale, self._x_unit = _scales(matrix, on_arcs * self.unit, len(listing.trips), self.unit)
        self.row_scale, self._beside_scale = np.split(scale, [len(self.rows)])
        self._on_rows = pairs.totals[:, self.rows] @ sp.diags_array(self.row_scale * self.unit)
        self._cost = (beside.cost + self.slopes @ totals) * self._x_unit
        size = dot(np.abs(self._arc_cost), listing.base) or float(np.abs(self._cost).sum()) or 1.0
        self.gain = len(listing.pair) / size  # The factor by which HiGHS sees the objective.

        # The lower and the upper end of each coupling row, less what the key routes take.
        ends = (table[self.rows][:, [T.LOW, T.HIGH]].T - base[self.rows]) * self.row_scale
        self._signs = np.where(
            np.isfinite(ends), [[-np.inf], [np.inf]], 0.0
        )  # Bounds on the rows' prices.
        self._add_rows_and_x(ends, sp.csr_array(scaled(matrix, scale, self._x_unit).T))
        self._add_excesses(ends)

    def _add_rows_and_x(self, ends: Floats, entries: sp.csr_array) -> None:
        """Give the program its first rows, then x with these entries, and then the shared totals."""
        beside = self.beside
        ties = self._share_totals()
        zeros = np.zeros(ties.shape[0])
        self._first_row = len(self.rows) + len(beside.rhs)  # The first row after x's own.
        self._row_count = self._first_row + len(zeros)
        self._first_excess = len(self._cost) + len(zeros)

        low, high = ends
        rhs = beside.rhs * self._beside_scale
        self._program.add_rows(
            np.concatenate([low, rhs, zeros]), np.concatenate([high, rhs, zeros])
        )
        lower = beside.lower / self._x_unit
        upper = beside.upper / self._x_unit
        self._program.add_columns(self.gain * self._cost, lower, upper, entries)
        self._program.add_columns(zeros, zeros - np.inf, zeros + np.inf, ties)

    def _add_excesses(self, ends: Floats) -> None:
        """Add a variable for the excess over each finite end of a coupling row. At first all are fixed at zero."""
        has_low, has_high = np.isfinite(ends)
        identity = sp.eye_array(len(self.rows), format="csr")
        entries = sp.vstack([identity[has_low], -identity[has_high]], format="csr")
        self._excess = self._first_excess + np.arange(entries.shape[0])
        zeros = np.zeros(entries.shape[0])
        self._program.add_columns(zeros, zeros, zeros, entries)

    def _share_totals(self) -> sp.csr_array:
        """Rows with the same sum of flows, as the pieces of a link's cost have, get it through one variable.

        Returns those variables' entries, and moves the arcs' own to the rows that define them.
        """
        by_row = sp.csr_array(self._on_rows.T)
        others = len(self.beside.rhs)
        sums, multiples = distinct_rows(by_row)
        leaders = np.flatnonzero(multiples.count_nonzero(axis=0) > 1)
        shared = multiples[:, leaders].count_nonzero(axis=1) > 0
        no_rows = sp.csr_array((others, len(leaders)))
        members = sp.vstack([multiples[:, leaders], no_rows]).T
        apart = sp.diags_array(1.0 * ~shared) @ by_row
        none = sp.csr_array((others, by_row.shape[1]))
        self._on_rows = sp.csr_array(sp.vstack([apart, none, sums[leaders]]).T)
        return sp.csr_array(sp.hstack([members, -sp.eye_array(len(leaders))]))

    def price_excess(self, price: float, weight: float) -> None:
        """Set the price of the rows' excess, and the weight of the true costs. A price of zero forbids excess."""
        self._price = price
        self.weight = weight
        self._program.set_upper(self._excess, np.inf if price else 0.0)
        true = np.zeros(self._first_excess + len(self._excess))
        true[: len(self._cost)] = self._cost
        costs = self.gain * weight * np.append(true, self._costs)
        costs[self._excess] = price
        self._program.set_costs(costs)

    def _take_columns(self) -> None:
        """Add the listing's new columns to the program, with a row for each part that had no column before."""
        listing = self.listing
        known = len(self._costs)
        part = listing.columns.part[known:]
        arcs = listing.columns.arcs[known:]

        # A part's columns together carry no more than its demand.
        new_parts = np.unique(part[(part >= 0) & (self._row_of[part] < 0)])
        self._row_of[new_parts] = self._row_count + np.arange(len(new_parts))
        self._row_count += len(new_parts)
        trips = -_trips_of(listing, new_parts, len(self._cost))
        self._program.add_rows(
            np.full(len(new_parts), -np.inf), listing.demand[new_parts] / self.unit, trips
        )

        detours = np.flatnonzero(part >= 0)
        first_part_row = self._on_rows.shape[1]
        shape = (len(part), self._row_count - first_part_row)
        shares = marks(detours, self._row_of[part[detours]] - first_part_row, shape)
        entries = sp.csr_array(sp.hstack([arcs @ self._on_rows, shares], format="csr"))
        entries.eliminate_zeros()
        cost = self.unit * (arcs @ self._arc_cost)
        self._costs = np.append(self._costs, cost)
        zeros = np.zeros(len(part))
        self._program.add_columns(self.gain * self.weight * cost, zeros, zeros + np.inf, entries)

    def solve(self, budget: Budget) -> ProgramSolution | Outcome:
        """Solve over all listed routes. Return the solution in the problem's units, or why there is none."""
        if len(self._costs) < len(self.listing.columns.part):
            self._take_columns()
        answer = self._program.solve(budget.deadline)
        if answer.outcome != Outcome.kOptimal:
            return answer.outcome
        x = answer.values[: len(self._cost)]
        excess = answer.values[self._excess]
        z = answer.values[self._first_excess + len(excess) :]
        y = answer.multipliers / self.gain
        prices = self.weight * self.slopes
        # A wrong sign, though within HiGHS's tolerance, would make circuits of negative cost.
        prices[self.rows] = np.clip(-y[: len(self.rows)], *self._signs) * self.row_scale
        value = self.weight * (self._constant + dot(self._cost, x) + dot(self._costs, z))
        value += self._price * float(excess.sum()) / self.gain
        x = np.clip(x * self._x_unit, self.beside.lower, self.beside.upper)
        duals = y[len(self.rows) : self._first_row] * self._beside_scale
        return ProgramSolution(x, self.unit * z, prices, duals, value, largest(excess))


def _scales(matrix: sp.csr_array, flows: Floats, trips: int, unit: float) -> tuple[Floats, Floats]:
    """Return a factor for each row of x's matrix, and a unit for each variable.

    The first rows have these sizes through their `flows`, if any. The last variables are `trips`, in this `unit`.
    """
    flows = np.pad(flows, (0, matrix.shape[0] - len(flows)))
    first = matrix.shape[1] - trips
    others = matrix[:, :first]
    of_trips = abs(matrix[:, first:])
    if trips and matrix.shape[0]:
        flows = np.where(flows > 0, flows, unit * of_trips.max(axis=1).toarray())
    # The flows take part as one more column, whose unit is then made one.
    row, column = equilibrate(sp.hstack([others, sp.csr_array(flows[:, None])]))
    row = row * column[-1]
    column = column[:-1] / column[-1]
    row[flows > 0] = 1 / flows[flows > 0]
    return row, np.append(column, np.full(trips, unit))


def _trips_of(listing: Listing, parts: Ints, width: int) -> sp.csr_array:
    """Build a row for each part, with a one for its variable in x if its trips vary."""
    varying = np.flatnonzero(listing.pairs.varies[listing.pair[parts]])
    column = width - len(listing.trips) + np.searchsorted(listing.trips, parts[varying])
    return marks(varying, column, (len(parts), width))
