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
from pyomo_splt.core.arrays import Floats, Ints, Sparse, dot, largest, offsets
from pyomo_splt.core.budget import Budget, Stop
from pyomo_splt.core.evaluate import totals_at
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import LinearBlock, Problem
from pyomo_splt.core.scaling import equilibrate, scaled
from pyomo_splt.core.solution import Status
from pyomo_splt.solvers.columns.listing import Listing
from pyomo_splt.solvers.protocol import Context, Snapshot, Task


class MasterSolution(NamedTuple):
    x: Floats
    z: Floats
    prices: Floats
    duals: Floats  # Of x's own rows.
    objective: float
    bound: float  # Over the listed routes.
    excess: float = 0.0  # Over the coupling rows, in units of a usual part's flow.


def _by_column(matrix: sp.sparray) -> Sparse:
    columns = sp.csc_array(matrix)
    return Sparse.of(columns.indptr, columns.indices, columns.data)


def beside_routes(problem: Problem, listing: Listing) -> LinearBlock:
    """x as one block, with a row for each origin's total. A trip brings its key route's cost and totals."""
    n, terms = listing.networks, problem.terms.size
    varying = [(b.trips, int(b.trips.hub != b.source)) for b in n.blocks if b.trips]
    parts = n.others + [
        LinearBlock(
            "",
            _by_column(sp.csc_array(np.ones((held, len(trips.node))))),
            np.full(held, trips.total),
            trips.lower,
            trips.upper,
            trips.cost,
            trips.totals,
        )
        for trips, held in varying
    ]
    rhs, lower, upper, cost = (
        np.concatenate([np.zeros(0), *(getattr(part, name) for part in parts)])
        for name in ("rhs", "lower", "upper", "cost")
    )
    keys = sp.vstack(
        [sp.csr_array((len(cost) - len(listing.trips), len(n.cost))), listing.key[listing.trips]],
        format="csr",
    )
    totals = Sparse.join([part.totals for part in parts]).as_columns(terms) + (keys @ n.totals).T
    matrix = Sparse.join(
        [part.matrix for part in parts], offsets([len(part.rhs) for part in parts])
    )
    return LinearBlock(
        "beside the routes", matrix, rhs, lower, upper, cost + keys @ n.cost, _by_column(totals)
    )


class LinearMaster:
    """Curved terms are replaced by their tangents at the key routes. Each coupling row may be exceeded, at a price.

    HiGHS's tolerances are absolute, and it drops small entries. So flows are in units of a usual part's, and so is
    each row that they are in. The other variables and rows are scaled to suit.
    """

    def __init__(self, problem: Problem, listing: Listing, beside: LinearBlock) -> None:
        n, table = listing.networks, problem.terms.table
        self.listing, self.beside, self._program = listing, beside, Growing()
        self.rows, base = np.flatnonzero(table[:, T.KIND] == T.PENALTY), listing.base @ n.totals
        self.slopes = totals_at(problem.terms, base).g
        self.slopes[self.rows] = 0.0
        self._arc_cost = n.cost + n.totals @ self.slopes
        self._constant = problem.constant + dot(self._arc_cost, listing.base)
        listed = np.concatenate([n.demand, *(b.listed for b in n.blocks if b.listed is not None)])
        self.unit = float(listed[listed > 0].mean()) if listed.any() else 1.0
        totals = sp.csr_array(beside.totals.as_columns(len(table)))
        on_arcs = abs(n.totals).max(axis=0).toarray()[self.rows]
        matrix = sp.csr_array(
            sp.vstack([totals[self.rows], beside.matrix.as_columns(len(beside.rhs))])
        )
        scale, self._x_unit = _scales(matrix, on_arcs * self.unit, len(listing.trips), self.unit)
        self.row_scale, self._beside_scale = np.split(scale, [len(self.rows)])
        self._on_rows = sp.csr_array(
            n.totals[:, self.rows] @ sp.diags_array(self.row_scale * self.unit)
        )
        ties = self._share_totals()
        self._cost = (beside.cost + self.slopes @ totals) * self._x_unit
        size = dot(np.abs(self._arc_cost), listing.base) or float(np.abs(self._cost).sum()) or 1.0
        self.gain = len(listing.pair) / size  # The objective's scale.
        self._row_of = np.full(len(listing.pair), -1)  # By part.
        self._first_row = len(self.rows) + len(beside.rhs)
        self._count, none = self._first_row + ties.shape[0], np.zeros(ties.shape[0])
        ends = (table[self.rows][:, [T.LOW, T.HIGH]].T - base[self.rows]) * self.row_scale
        self._signs = np.where(np.isfinite(ends), [[-np.inf], [np.inf]], 0.0)
        rhs = beside.rhs * self._beside_scale
        self._program.add_rows(*(np.concatenate([end, rhs, none]) for end in ends))
        self._program.add_columns(
            self.gain * self._cost,
            beside.lower / self._x_unit,
            beside.upper / self._x_unit,
            sp.csr_array(scaled(matrix, scale, self._x_unit).T),
        )
        self._program.add_columns(none, none - np.inf, none + np.inf, ties)
        self._first_excess = len(self._cost) + len(none)
        over = [
            sign * sp.eye_array(len(self.rows), format="csr")[np.isfinite(end)]
            for sign, end in zip((1, -1), ends, strict=True)
        ]
        self._excess = self._first_excess + np.arange(sum(entries.shape[0] for entries in over))
        none = np.zeros(len(self._excess))
        self._program.add_columns(none, none, none, sp.csr_array(sp.vstack(over, format="csr")))
        # The columns' own, in their units.
        self._costs, self.weight, self._price = (
            np.zeros(0),
            1.0,
            0.0,
        )

    def _share_totals(self) -> sp.csr_array:
        """Rows with the same sum of flows, as the pieces of a link's cost have, get it through one variable.

        Returns those variables' entries, and moves the arcs' own to the rows that define them.
        """
        by_row, others = sp.csr_array(self._on_rows.T), len(self.beside.rhs)
        name = np.round(by_row @ np.random.default_rng(0).random(by_row.shape[1]), 13)
        _, first, group, count = np.unique(
            name, return_index=True, return_inverse=True, return_counts=True
        )
        shared = (
            (count[group] > 1)
            & (name != 0)
            & (abs(by_row - by_row[first[group]]).sum(axis=1) < 1e-15)
        )
        leaders, total = np.unique(first[group][shared], return_inverse=True)
        members = sp.csr_array(
            (np.ones(len(total)), (total, np.flatnonzero(shared))), (len(leaders), len(name))
        )
        parts = [
            sp.diags_array(1.0 * ~shared) @ by_row,
            sp.csr_array((others, by_row.shape[1])),
            by_row[leaders],
        ]
        self._on_rows = sp.csr_array(sp.vstack(parts).T)
        return sp.csr_array(
            sp.hstack([members, sp.csr_array((len(leaders), others)), -sp.eye_array(len(leaders))])
        )

    def price_excess(self, price: float, weight: float) -> None:
        """A `price` of zero forbids any. The true costs have this `weight`."""
        self._price, self.weight = price, weight
        self._program.set_upper(self._excess, np.inf if price else 0.0)
        scale = self.gain * weight
        self._program.set_costs(
            np.concatenate(
                [
                    scale * self._cost,
                    np.zeros(self._first_excess - len(self._cost)),
                    np.full(len(self._excess), price),
                    scale * self._costs,
                ]
            )
        )

    def _take_columns(self) -> None:
        listing, first = self.listing, len(self._costs)
        part, arcs = listing.columns.part[first:], listing.columns.arcs[first:]
        new = np.unique(part[(part >= 0) & (self._row_of[part] < 0)])
        self._row_of[new], self._count = self._count + np.arange(len(new)), self._count + len(new)
        trips = -_trips_of(listing, new, len(self._cost))
        self._program.add_rows(np.full(len(new), -np.inf), listing.demand[new] / self.unit, trips)
        of_parts = np.flatnonzero(part >= 0)
        shares = sp.csr_array(
            (
                np.ones(len(of_parts)),
                (of_parts, self._row_of[part[of_parts]] - self._on_rows.shape[1]),
            ),
            (len(part), self._count - self._on_rows.shape[1]),
        )
        entries = sp.csr_array(sp.hstack([arcs @ self._on_rows, shares], format="csr"))
        entries.eliminate_zeros()
        cost = self.unit * (arcs @ self._arc_cost)
        self._costs = np.append(self._costs, cost)
        self._program.add_columns(
            self.gain * self.weight * cost, np.zeros(len(part)), np.full(len(part), np.inf), entries
        )

    def solve(self, budget: Budget) -> MasterSolution | Outcome:
        if len(self._costs) < len(self.listing.columns.part):
            self._take_columns()
        answer = self._program.solve(budget.deadline)
        if answer.outcome != Outcome.kOptimal:
            return answer.outcome
        x, _, excess, z = np.split(
            answer.values,
            [len(self._cost), self._first_excess, self._first_excess + len(self._excess)],
        )
        y, prices = answer.multipliers / self.gain, self.weight * self.slopes
        # A wrong sign, though within HiGHS's tolerance, would make circuits of negative cost.
        prices[self.rows] = np.clip(-y[: len(self.rows)], *self._signs) * self.row_scale
        value = (
            self.weight * (self._constant + dot(self._cost, x) + dot(self._costs, z))
            + self._price * float(excess.sum()) / self.gain
        )
        x = np.clip(x * self._x_unit, self.beside.lower, self.beside.upper)
        return MasterSolution(
            x,
            self.unit * z,
            prices,
            y[len(self.rows) : self._first_row] * self._beside_scale,
            value,
            value,
            largest(excess),
        )


def _scales(matrix: sp.csr_array, flows: Floats, trips: int, unit: float) -> tuple[Floats, Floats]:
    """A factor for each row of x's matrix, and a unit for each variable.

    The first rows have these sizes through their `flows`, if any. The last variables are `trips`, in this `unit`.
    """
    flows = np.pad(flows, (0, matrix.shape[0] - len(flows)))
    others, of_trips = (
        matrix[:, : matrix.shape[1] - trips],
        abs(matrix[:, matrix.shape[1] - trips :]),
    )
    if trips and matrix.shape[0]:
        flows = np.where(flows > 0, flows, unit * of_trips.max(axis=1).toarray())
    row, column = equilibrate(sp.hstack([others, sp.csr_array(flows[:, None])]))
    row, column = row * column[-1], column[:-1] / column[-1]
    row[flows > 0] = 1 / flows[flows > 0]
    return row, np.append(column, np.full(trips, unit))


def _trips_of(listing: Listing, parts: Ints, width: int) -> sp.csr_array:
    """A row for each part, with a 1 for its variable in x if it has one."""
    varying = np.flatnonzero(listing.networks.varies[listing.pair[parts]])
    column = width - len(listing.trips) + np.searchsorted(listing.trips, parts[varying])
    return sp.csr_array((np.ones(len(varying)), (varying, column)), (len(parts), width))


class CurvedMaster:
    """A part of fixed demand with one column needs only a bound. Any other gets a row, and a variable for its key."""

    def __init__(
        self, problem: Problem, listing: Listing, beside: LinearBlock, options: Options
    ) -> None:
        self.problem, self.listing, self.beside = problem, listing, beside
        self._options = replace(
            options,
            rel_gap=0.1 * options.rel_gap,
            abs_gap=0.1 * options.abs_gap,
            iteration_limit=None,
            time_limit=None,
        )

    def solve(self, last: MasterSolution, context: Context) -> MasterSolution:
        listing = self.listing
        beside = self.beside
        n = self.listing.networks
        listed = self.listing.columns
        count = np.bincount(listed.part[listed.part >= 0], minlength=len(listing.pair))
        parts = np.flatnonzero((count > 1) | ((count > 0) & n.varies[listing.pair]))
        shared = np.flatnonzero(np.isin(listed.part, parts))
        width = len(beside.cost)
        columns = len(listed.part)
        shares = sp.csr_array(
            (np.ones(len(shared)), (np.searchsorted(parts, listed.part[shared]), shared)),
            (len(parts), columns),
        )
        trips = _trips_of(listing, parts, width)
        matrix = sp.block_array([
            [beside.matrix.as_columns(len(beside.rhs)), None, None, sp.csr_array((len(beside.rhs), 1))],
            [-trips, shares, sp.eye_array(len(parts)), None],
        ])  # fmt: skip
        effects = listed.arcs @ n.totals
        effects.eliminate_zeros()
        totals = [
            beside.totals,
            _by_column(effects.T),
            Sparse.of(np.zeros(len(parts) + 1), [], []),
            Sparse.from_dense(listing.base @ n.totals),
        ]
        upper = np.where(listed.part >= 0, listing.demand[listed.part], np.inf)
        upper[shared] = np.inf
        block = LinearBlock(
            "the routes", _by_column(matrix), np.append(beside.rhs, listing.demand[parts]),
            np.concatenate([beside.lower, np.zeros(columns + len(parts)), [1.0]]),
            np.concatenate([beside.upper, upper, np.full(len(parts), np.inf), [1.0]]),
            np.concatenate([beside.cost, listed.arcs @ n.cost, np.zeros(len(parts)), [dot(listing.base, n.cost)]]),
            Sparse.join(totals),
        )  # fmt: skip
        z = np.pad(last.z, (0, columns - len(last.z)))
        start = np.concatenate(
            [last.x, z, listing.demand[parts] + trips @ last.x - shares @ z, [1.0]]
        )
        task = Task(
            replace(self.problem, blocks=[block]), self._options, Snapshot(Sparse.from_dense(start))
        )
        found = context.solve_aside("newton", task)
        if found.status == Status.UNBOUNDED or found.point is None:
            status = Status.STALLED if found.status == Status.INFEASIBLE else found.status
            raise Stop(status, found.message)
        assert found.prices is not None and found.duals and found.objective is not None
        v, bound = found.point[0].dense(0, block.size), found.bound
        if (
            found.status == Status.CONVERGED
            and self.problem.joint
            and not self.problem.joint.convex
        ):
            bound = found.objective  # It is no proof, and the solver passes it on as none.
        return MasterSolution(
            v[:width],
            v[width : width + columns],
            found.prices,
            found.duals[0][: len(beside.rhs)],
            found.objective,
            -np.inf if bound is None else bound,
        )
