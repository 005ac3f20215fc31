"""The restricted master: the problem with its networks confined to the listed routes.

Its variables are x, which has the other blocks' and then the trips, and z, the amounts of the columns. HiGHS
solves it if it is linear, and else Newton steps do. HiGHS also finds the first routes that keep the rows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.highs.growing import Growing
from pyomo_splt.blocks.highs.lp import Outcome
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Ints, Sparse, dot, largest, offsets, stacked
from pyomo_splt.core.budget import Budget, Stop
from pyomo_splt.core.evaluate import totals_at
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import LinearBlock, Problem
from pyomo_splt.core.scaling import equilibrate, scaled
from pyomo_splt.core.solution import Status
from pyomo_splt.solvers.columns.listing import Listing, marks
from pyomo_splt.solvers.protocol import Context, Snapshot, Task


class MasterSolution(NamedTuple):
    x: Floats
    z: Floats
    prices: Floats
    duals: Floats  # Of x's own rows.
    objective: float
    bound: float  # Over the listed routes.
    excess: float = 0.0  # Over the coupling rows, in units of a usual part's flow.


def beside_routes(problem: Problem, listing: Listing) -> LinearBlock:
    """x as one block, with a row for each origin's total. A trip brings its key route's cost and totals."""
    n = listing.networks
    terms = problem.terms.size
    parts = list(n.others)
    for block in n.blocks:
        if trips := block.trips:
            rhs = np.full(int(trips.hub != block.source), trips.total)
            ones = Sparse.of_columns(sp.csc_array(np.ones((len(rhs), len(trips.node)))))
            parts.append(
                LinearBlock("", ones, rhs, trips.lower, trips.upper, trips.cost, trips.totals)
            )
    names = "rhs", "lower", "upper", "cost"
    rhs, lower, upper, cost = (stacked(getattr(part, name) for part in parts) for name in names)
    none = sp.csr_array((len(cost) - len(listing.trips), len(n.cost)))
    keys = sp.vstack([none, listing.key[listing.trips]], format="csr")
    totals = Sparse.join([part.totals for part in parts]).as_columns(terms) + (keys @ n.totals).T
    first_rows = offsets([len(part.rhs) for part in parts])
    matrix = Sparse.join([part.matrix for part in parts], first_rows)
    cost = cost + keys @ n.cost
    totals = Sparse.of_columns(totals)
    return LinearBlock("beside the routes", matrix, rhs, lower, upper, cost, totals)


class LinearMaster:
    """Curved terms are replaced by their tangents at the key routes. Each coupling row may be exceeded, at a price.

    HiGHS's tolerances are absolute, and it drops small entries. So flows are in units of a usual part's, and so is
    each row that they are in. The other variables and rows are scaled to suit.
    """

    def __init__(self, problem: Problem, listing: Listing, beside: LinearBlock) -> None:
        n = listing.networks
        table = problem.terms.table
        self.listing = listing
        self.beside = beside
        self._program = Growing()
        self.rows = np.flatnonzero(table[:, T.KIND] == T.PENALTY)
        base = listing.base @ n.totals
        self.slopes = totals_at(problem.terms, base).g
        self.slopes[self.rows] = 0.0
        self._arc_cost = n.cost + n.totals @ self.slopes
        self._constant = problem.constant + dot(self._arc_cost, listing.base)
        listed = np.concatenate([n.demand, *(b.listed for b in n.blocks if b.listed is not None)])
        self.unit = float(listed[listed > 0].mean()) if listed.any() else 1.0
        totals = sp.csr_array(beside.totals.as_columns(len(table)))
        on_arcs = abs(n.totals).max(axis=0).toarray()[self.rows]
        of_beside = beside.matrix.as_columns(len(beside.rhs))
        matrix = sp.vstack([totals[self.rows], of_beside], format="csr")
        scale, self._x_unit = _scales(matrix, on_arcs * self.unit, len(listing.trips), self.unit)
        self.row_scale, self._beside_scale = np.split(scale, [len(self.rows)])
        self._on_rows = n.totals[:, self.rows] @ sp.diags_array(self.row_scale * self.unit)
        ties = self._share_totals()
        self._cost = (beside.cost + self.slopes @ totals) * self._x_unit
        size = dot(np.abs(self._arc_cost), listing.base) or float(np.abs(self._cost).sum()) or 1.0
        self.gain = len(listing.pair) / size  # The objective's scale.
        self._row_of = np.full(len(listing.pair), -1)  # By part.
        self._first_row = len(self.rows) + len(beside.rhs)
        self._count = self._first_row + ties.shape[0]
        none = np.zeros(ties.shape[0])
        ends = (table[self.rows][:, [T.LOW, T.HIGH]].T - base[self.rows]) * self.row_scale
        self._signs = np.where(np.isfinite(ends), [[-np.inf], [np.inf]], 0.0)
        rhs = beside.rhs * self._beside_scale
        self._program.add_rows(*(np.concatenate([end, rhs, none]) for end in ends))
        bounds = beside.lower / self._x_unit, beside.upper / self._x_unit
        entries = sp.csr_array(scaled(matrix, scale, self._x_unit).T)
        self._program.add_columns(self.gain * self._cost, *bounds, entries)
        self._program.add_columns(none, none - np.inf, none + np.inf, ties)
        self._first_excess = len(self._cost) + len(none)
        eye = sp.eye_array(len(self.rows), format="csr")
        (has_low, has_high) = np.isfinite(ends)
        over = sp.vstack([eye[has_low], -eye[has_high]], format="csr")
        self._excess = self._first_excess + np.arange(over.shape[0])
        none = np.zeros(over.shape[0])
        self._program.add_columns(none, none, none, over)
        self._costs = np.zeros(0)  # Of the columns, in their units.
        self.weight = 1.0
        self._price = 0.0

    def _share_totals(self) -> sp.csr_array:
        """Rows with the same sum of flows, as the pieces of a link's cost have, get it through one variable.

        Returns those variables' entries, and moves the arcs' own to the rows that define them.
        """
        by_row = sp.csr_array(self._on_rows.T)
        others = len(self.beside.rhs)
        name = np.round(by_row @ np.random.default_rng(0).random(by_row.shape[1]), 13)
        _, first, group, count = np.unique_all(name)
        is_alike = abs(by_row - by_row[first[group]]).sum(axis=1) < 1e-15
        shared = (count[group] > 1) & (name != 0) & is_alike
        leaders, total = np.unique(first[group][shared], return_inverse=True)
        members = marks(total, np.flatnonzero(shared), (len(leaders), len(name) + others))
        apart = sp.diags_array(1.0 * ~shared) @ by_row
        none = sp.csr_array((others, by_row.shape[1]))
        self._on_rows = sp.csr_array(sp.vstack([apart, none, by_row[leaders]]).T)
        return sp.csr_array(sp.hstack([members, -sp.eye_array(len(leaders))]))

    def price_excess(self, price: float, weight: float) -> None:
        """A `price` of zero forbids any. The true costs have this `weight`."""
        self._price = price
        self.weight = weight
        self._program.set_upper(self._excess, np.inf if price else 0.0)
        true = np.zeros(self._first_excess + len(self._excess))
        true[: len(self._cost)] = self._cost
        costs = self.gain * weight * np.append(true, self._costs)
        costs[self._excess] = price
        self._program.set_costs(costs)

    def _take_columns(self) -> None:
        listing = self.listing
        first = len(self._costs)
        part = listing.columns.part[first:]
        arcs = listing.columns.arcs[first:]
        new = np.unique(part[(part >= 0) & (self._row_of[part] < 0)])
        self._row_of[new], self._count = self._count + np.arange(len(new)), self._count + len(new)
        trips = -_trips_of(listing, new, len(self._cost))
        self._program.add_rows(np.full(len(new), -np.inf), listing.demand[new] / self.unit, trips)
        of_parts = np.flatnonzero(part >= 0)
        first = self._on_rows.shape[1]
        shares = marks(
            of_parts, self._row_of[part[of_parts]] - first, (len(part), self._count - first)
        )
        entries = sp.csr_array(sp.hstack([arcs @ self._on_rows, shares], format="csr"))
        entries.eliminate_zeros()
        cost = self.unit * (arcs @ self._arc_cost)
        self._costs = np.append(self._costs, cost)
        none = np.zeros(len(part))
        self._program.add_columns(self.gain * self.weight * cost, none, none + np.inf, entries)

    def solve(self, budget: Budget) -> MasterSolution | Outcome:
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
        return MasterSolution(x, self.unit * z, prices, duals, value, value, largest(excess))


def _scales(matrix: sp.csr_array, flows: Floats, trips: int, unit: float) -> tuple[Floats, Floats]:
    """A factor for each row of x's matrix, and a unit for each variable.

    The first rows have these sizes through their `flows`, if any. The last variables are `trips`, in this `unit`.
    """
    flows = np.pad(flows, (0, matrix.shape[0] - len(flows)))
    first = matrix.shape[1] - trips
    others = matrix[:, :first]
    of_trips = abs(matrix[:, first:])
    if trips and matrix.shape[0]:
        flows = np.where(flows > 0, flows, unit * of_trips.max(axis=1).toarray())
    row, column = equilibrate(sp.hstack([others, sp.csr_array(flows[:, None])]))
    row = row * column[-1]
    column = column[:-1] / column[-1]
    row[flows > 0] = 1 / flows[flows > 0]
    return row, np.append(column, np.full(trips, unit))


def _trips_of(listing: Listing, parts: Ints, width: int) -> sp.csr_array:
    """A row for each part, with a 1 for its variable in x if it has one."""
    varying = np.flatnonzero(listing.networks.varies[listing.pair[parts]])
    column = width - len(listing.trips) + np.searchsorted(listing.trips, parts[varying])
    return marks(varying, column, (len(parts), width))


class CurvedMaster:
    """A part of fixed demand with one column needs only a bound. Any other gets a row, and a variable for its key."""

    def __init__(
        self, problem: Problem, listing: Listing, beside: LinearBlock, options: Options
    ) -> None:
        self.problem = problem
        self.listing = listing
        self.beside = beside
        finer = replace(options, rel_gap=0.1 * options.rel_gap, abs_gap=0.1 * options.abs_gap)
        self._options = replace(finer, iteration_limit=None, time_limit=None)

    def solve(self, last: MasterSolution, context: Context) -> MasterSolution:
        listing = self.listing
        beside = self.beside
        n = listing.networks
        listed = listing.columns
        count = np.bincount(listed.part[listed.part >= 0], minlength=len(listing.pair))
        parts = np.flatnonzero((count > 1) | ((count > 0) & n.varies[listing.pair]))
        shared = np.flatnonzero(np.isin(listed.part, parts))
        width = len(beside.cost)
        columns = len(listed.part)
        shares = marks(np.searchsorted(parts, listed.part[shared]), shared, (len(parts), columns))
        trips = _trips_of(listing, parts, width)
        matrix = sp.block_array(
            [
                [
                    beside.matrix.as_columns(len(beside.rhs)),
                    None,
                    None,
                    sp.csr_array((len(beside.rhs), 1)),
                ],
                [-trips, shares, sp.eye_array(len(parts)), None],
            ]
        )
        effects = listed.arcs @ n.totals
        effects.eliminate_zeros()
        totals = [beside.totals, Sparse.of_columns(effects.T), Sparse.empty(len(parts))]
        totals.append(Sparse.from_dense(listing.base @ n.totals))
        upper = np.where(listed.part >= 0, listing.demand[listed.part], np.inf)
        upper[shared] = np.inf
        block = LinearBlock(
            "the routes",
            Sparse.of_columns(matrix),
            np.append(beside.rhs, listing.demand[parts]),
            np.concatenate([beside.lower, np.zeros(columns + len(parts)), [1.0]]),
            np.concatenate([beside.upper, upper, np.full(len(parts), np.inf), [1.0]]),
            np.concatenate(
                [
                    beside.cost,
                    listed.arcs @ n.cost,
                    np.zeros(len(parts)),
                    [dot(listing.base, n.cost)],
                ]
            ),
            Sparse.join(totals),
        )
        z = np.pad(last.z, (0, columns - len(last.z)))
        keys = listing.demand[parts] + trips @ last.x - shares @ z
        start = Snapshot(Sparse.from_dense(np.concatenate([last.x, z, keys, [1.0]])))
        task = Task(replace(self.problem, blocks=[block]), self._options, start)
        found = context.solve_aside("newton", task)
        if found.status == Status.UNBOUNDED or found.point is None:
            status = Status.STALLED if found.status == Status.INFEASIBLE else found.status
            raise Stop(status, found.message)
        assert found.prices is not None and found.duals and found.objective is not None
        x, z, _ = np.split(found.point[0].dense(0, block.size), [width, width + columns])
        joint = self.problem.joint
        bound = -np.inf if found.bound is None else found.bound
        if found.status == Status.CONVERGED and joint and not joint.convex:
            bound = found.objective  # It is no proof, and the solver passes it on as none.
        duals = found.duals[0][: len(beside.rhs)]
        return MasterSolution(x, z, found.prices, duals, found.objective, bound)
