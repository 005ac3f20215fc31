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
from pyomo_splt.core.term_sums import joined
from pyomo_splt.solvers.columns.networks import Networks
from pyomo_splt.solvers.protocol import Context, Task

_ROUNDED = 0.05  # A hinge is rounded over this share of its row's limit.
_POWER = 17.0  # A row's price doubles as it fills by another 4%.


def smoothed(
    problem: Problem, networks: Networks, context: Context, seconds: float | None
) -> Sparse | None:
    """Sweep the networks alone, with steep costs for the rows. The other blocks stay at zero.

    Return the rough solution, or None if no point was found.
    """
    options = Options(
        algorithm="bgs", rel_gap=1e-3, feasibility_tol=1e-4, iteration_limit=15, time_limit=seconds
    )
    soft = Problem(_soft_rows(problem, networks), list(map(_with_listed_trips, networks.blocks)))
    found = context.solve_aside("decomposition", Task(soft, options))
    if not found.point:
        return None
    point = [Sparse.empty(1)] * len(problem.blocks)
    for q, block, flows in zip(networks.places, networks.blocks, found.point, strict=False):
        trips = np.zeros(0) if block.listed is None else block.listed
        point[q] = flows.followed_by(len(block.graph.cost), trips)
    return Sparse.join(point)


def _with_listed_trips(block: NetworkBlock) -> NetworkBlock:
    """Fix a block's variable trips at their listed values, or drop them if none are listed."""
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

    # What the other variables can do for each row: make room in it, and at what least price.
    beside = Sparse.join([block.totals for block in networks.others])
    relief: Floats = np.bincount(beside.idx, np.maximum(-beside.value, 0.0), len(table))
    costs = stacked(block.cost for block in networks.others)[beside.owners()]
    relieves = (beside.value < 0) & (costs > 0)
    price = np.full(len(table), np.inf)
    np.minimum.at(price, beside.idx[relieves], (costs / -beside.value)[relieves])

    arc_has_no_room = abs(totals) @ (limit > 0) == 0
    roomless = arc_has_no_room @ abs(totals) > 0  # The rows that such an arc is in.
    hinged = (limit >= 0) & ~roomless & np.isfinite(price)
    limit = np.where((limit == 0) & roomless, relief, limit)
    steep = (limit > 0) & ~hinged

    soft = table.copy()
    soft[table[:, T.KIND] == T.PENALTY] = T.power_terms([0.0]).table
    if steep.any():
        full_flow = limit[steep] / totals.max(axis=0).toarray()[steep]
        size = float(np.abs(networks.cost).mean() * np.median(full_flow)) or 1.0
        powers = T.power_terms(
            np.zeros(len(full_flow)), size / _POWER, _POWER, 1 / limit[steep], low=0.0
        )
        soft[steep] = powers.table
    with_hinges = joined(problem.terms, _hinges(limit[hinged], price[hinged]))
    soft[hinged] = with_hinges.table[len(table) :]
    return T.Terms(soft, with_hinges.program)


def _hinges(limit: Floats, price: Floats) -> T.Terms:
    """Build terms whose slope rises from zero to `price` around `limit`. For a limit of zero, the term is linear."""
    tapes = {i: _root(limit[i], 0.5 * price[i]) for i in range(len(limit)) if limit[i]}
    return T.power_terms(price * np.where(limit > 0, 0.5, 1.0), tapes=tapes)


def _root(side: float, factor: float) -> T.Tape:
    """Return the tape of factor × √((t − side)² + (a share of the side)²)."""
    inner = T.hypotenuse((T.AFFINE, 1, -side, 0, 0), (_ROUNDED * side) ** 2)
    return [*inner, (T.TIMES, factor, 0, 0, 0)]
