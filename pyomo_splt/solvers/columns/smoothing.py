"""A start for the master, from the sweep on a problem that has curvature where the true one has rows.

A linear program's prices fall on a few rows at a time, so from shortest paths it would take many rounds to find
the routes round every bottleneck. A smooth problem finds nearly all of them at once.
"""

from dataclasses import replace

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Sparse, indices, stacked
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import NetworkBlock, Problem
from pyomo_splt.core.solution import Solution
from pyomo_splt.core.term_sums import joined
from pyomo_splt.solvers.columns.listing import Networks
from pyomo_splt.solvers.master.state import with_joint_model
from pyomo_splt.solvers.protocol import Context, Snapshot, Task

_ROUNDED = 0.05
_POWER = 17.0  # A row's price doubles as it fills by another 4%.


def smoothed(
    problem: Problem, networks: Networks, context: Context, seconds: float | None
) -> Sparse | None:
    def solve(smooth: Problem, options: Options, guess: Sparse | None) -> Solution:
        return context.solve_aside("decomposition", Task(smooth, options, Snapshot(guess)))

    options = Options(
        algorithm="bgs", rel_gap=1e-6, feasibility_tol=1e-4, iteration_limit=15, time_limit=seconds
    )
    if (T.curved(problem.terms) & (networks.totals.count_nonzero(axis=0) > 0)).any():
        smooth = replace(problem, joint=None)  # The sweep's own penalties stand for the rows.
        found = solve(smooth, options, None)
        if problem.joint is not None and found.point and found.totals is not None:
            smooth.terms = with_joint_model(problem.terms, problem.joint, found.totals)
            found = solve(smooth, options, Sparse.join(found.point))
        return Sparse.join(found.point) if found.point else None
    soft = Problem(_soft_rows(problem, networks), list(map(_with_listed_trips, networks.blocks)))
    found = solve(soft, replace(options, rel_gap=1e-3), None)
    point = [Sparse.empty(1)] * len(problem.blocks)
    for q, block, flows in zip(networks.places, networks.blocks, found.point or (), strict=False):
        trips = np.zeros(0) if block.listed is None else block.listed
        point[q] = flows.followed_by(len(block.graph.cost), trips)
    return Sparse.join(point) if found.point else None


def _with_listed_trips(block: NetworkBlock) -> NetworkBlock:
    if block.trips is None or block.listed is None:
        return replace(block, trips=None)
    sinks = np.append(block.sinks, block.trips.node)
    demand = np.append(block.demand, block.listed)
    return replace(block, sinks=indices(sinks), demand=demand, trips=None, listed=None)


def _soft_rows(problem: Problem, networks: Networks) -> T.Terms:
    """Each upper limit on flows becomes a steep power of their share of it. Other rows are left out.

    The other variables count as zero. Where that leaves an arc no room in any row, they count as one. Otherwise,
    a row that one of them can relieve at a price becomes a rounded hinge with that slope.
    """
    table = problem.terms.table
    totals = networks.totals
    only_adds = (totals.min(axis=0).toarray() >= 0) & (totals.count_nonzero(axis=0) > 0)
    rows = (table[:, T.KIND] == T.PENALTY) & only_adds
    limit = np.where(rows & np.isfinite(table[:, T.HIGH]), table[:, T.HIGH], np.nan)
    beside = Sparse.join([block.totals for block in networks.others])
    relief: Floats = np.bincount(beside.idx, np.maximum(-beside.value, 0.0), len(table))
    roomless = (abs(totals) @ (limit > 0) == 0) @ abs(totals) > 0
    costs = stacked(block.cost for block in networks.others)[beside.owners()]
    price = np.full(len(table), np.inf)
    relieves = (beside.value < 0) & (costs > 0)
    np.minimum.at(price, beside.idx[relieves], (costs / -beside.value)[relieves])
    hinged = (limit >= 0) & ~roomless & np.isfinite(price)
    limit = np.where((limit == 0) & roomless, relief, limit)
    steep = (limit > 0) & ~hinged
    terms = table.copy()
    terms[table[:, T.KIND] == T.PENALTY] = T.power_terms([0.0]).table
    if steep.any():
        flow = limit[steep] / totals.max(axis=0).toarray()[steep]
        size = float(np.abs(networks.cost).mean() * np.median(flow)) or 1.0
        shape = size / _POWER, _POWER, 1 / limit[steep]
        terms[steep] = T.power_terms(np.zeros(len(flow)), *shape, low=0.0).table
    sides = enumerate(zip(limit[hinged], price[hinged], strict=True))
    tapes = {i: _root(side, 0.5 * slope) for i, (side, slope) in sides if side}
    hinges = T.power_terms(price[hinged] * np.where(limit[hinged] > 0, 0.5, 1.0), tapes=tapes)
    terms[hinged] = joined(problem.terms, hinges).table[len(table) :]
    return T.Terms(terms, joined(problem.terms, hinges).program)


def _root(side: float, factor: float) -> T.Tape:
    """factor × √((t − side)² + (a share of the side)²)."""
    inner = T.hypotenuse((T.AFFINE, 1, -side, 0, 0), (_ROUNDED * side) ** 2)
    return [*inner, (T.TIMES, factor, 0, 0, 0)]
