"""Farkas's proof that no flows keep the coupling rows, in the problem's own numbers."""

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats
from pyomo_splt.solvers.columns.pairs import NOISE, Pairs

# A sum this far below its own parts is zero, to the accuracy of the masters.
_CANCELLED = 1e-9


def is_ray(pairs: Pairs, prices: Floats, duals: Floats, shortest: Floats) -> bool:
    """Say whether the rows' weighted sum fails, even if every trip takes its cheapest route at those weights.

    `prices` weighs the coupling rows and is zero for the other terms, and `duals` weighs x's own rows.
    `shortest` is the cost of each pair's cheapest route. No circuit may have a negative cost.
    """
    x = pairs.beside
    table = pairs.problem.terms.table
    priced = np.flatnonzero(prices)
    pressed = np.where(prices[priced] > 0, table[priced, T.HIGH], table[priced, T.LOW])
    totals = x.totals.as_columns(len(table))
    matrix = x.matrix.as_columns(len(x.rhs))

    # How fast the weighted sum changes with each variable, and the size of that rate's parts.
    of_trips = shortest[pairs.varies]
    on_routes = np.append(np.zeros(x.size - len(of_trips)), of_trips)
    rate = prices @ totals - duals @ matrix + on_routes
    parts = np.abs(prices) @ abs(totals) + np.abs(duals) @ abs(matrix) + np.abs(on_routes)
    counts = np.abs(rate) > _CANCELLED * parts
    sums = np.concatenate(
        [
            shortest * pairs.demand,
            duals * x.rhs,
            -prices[priced] * pressed,
            rate[counts] * np.where(rate > 0, x.lower, x.upper)[counts],
        ]
    )
    return bool(sums.sum() > NOISE * np.abs(sums).sum())
