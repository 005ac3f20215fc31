"""Scaling down the flows that overfill a capacity, so that a solve which is cut short has a point.

A pair can shed flow if its trips vary, or if it has a *spare* route, which stands in no coupling row. Each of its
other routes is scaled by what its fullest row needs.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats
from pyomo_splt.solvers.columns.interior.outer import Outer
from pyomo_splt.solvers.columns.pairs import Pairs, Pricing
from pyomo_splt.solvers.columns.routes import Routes


def shed(
    outer: Outer, pairs: Pairs, pricing: Pricing, v: Floats, routes: Routes
) -> tuple[Floats, Routes]:
    """Return the outer point and the routes after the scaling. They may still break other rows."""
    table = pairs.problem.terms.table
    is_row = table[:, T.KIND] == T.PENALTY
    pair_count = len(pairs.demand)
    offered = pricing.offers(1.0 * is_row, 0.0, np.full(pair_count, np.inf)).routes
    is_spare = abs(offered.arcs @ pairs.totals) @ is_row == 0
    spares = offered.take(np.flatnonzero(is_spare & ~pairs.varies[offered.pair]))
    can_shed = np.append(pairs.varies, False)  # The last entry stands for the circuits.
    can_shed[spares.pair] = True

    # The share of the flow that can be shed which each row may keep.
    loads = sp.coo_array(routes.arcs @ pairs.totals)
    sheddable = (routes.amount * can_shed[routes.pair]) @ loads
    totals = routes.amount @ loads + outer.x_of(v) @ pairs.beside.totals.as_columns(len(table)).T
    excess = np.where(is_row & (sheddable > 0), totals - table[:, T.HIGH], 0.0)
    kept_of_row = np.where(excess > 0, np.maximum(1 - excess / sheddable, 0.0), 1.0)

    kept = np.ones(len(routes.pair))
    np.minimum.at(kept, loads.row, kept_of_row[loads.col])
    scaled = routes._replace(amount=routes.amount * np.where(can_shed[routes.pair], kept, 1.0))
    lost = routes.carried(pair_count) - scaled.carried(pair_count)
    v = v.copy()
    v[outer.trips] -= lost[outer.varying]
    return v, scaled.followed_by(spares._replace(amount=lost[spares.pair]))
