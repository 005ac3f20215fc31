"""The test for an unbounded problem."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.highs import lp
from pyomo_splt.core.arrays import Floats, Sparse, dot, largest
from pyomo_splt.core.problem import Block, NetworkBlock


def has_descent_ray(blocks: Sequence[Block], falling: Floats, rising: Floats) -> bool:
    """Whether a feasible ray d has cost·d + Σ rising·(Cd)₊ + falling·(Cd)₋ < 0.

    `rising` and `falling` are the terms' limiting rates of growth as t goes to +∞ and to −∞.
    """
    parts = [b.as_linear() if isinstance(b, NetworkBlock) else b for b in blocks]
    terms = len(rising)
    own = sp.block_diag([b.matrix.as_columns(len(b.rhs)) for b in parts])
    totals, eye = Sparse.join([b.totals for b in parts]).as_columns(terms), sp.eye_array(terms)
    matrix = sp.block_array([[own, None, None], [totals, -eye, eye]], format="csc")
    rates = np.concatenate([rising, falling])
    cost = np.concatenate([b.cost for b in parts] + [np.where(np.isfinite(rates), rates, 0.0)])
    lower = np.concatenate([-1.0 * np.isinf(b.lower) for b in parts] + [np.zeros(2 * terms)])
    upper = np.concatenate([1.0 * np.isinf(b.upper) for b in parts] + [1.0 * np.isfinite(rates)])
    cost /= largest(cost) or 1.0
    zero, columns = np.zeros(matrix.shape[0]), Sparse.of(matrix.indptr, matrix.indices, matrix.data)
    outcome, d, *_ = lp.solve(lp.Program(columns, cost, lower, upper, zero, zero))
    if outcome != lp.Outcome.kOptimal:
        return False
    return dot(cost, d) < -1e-9 * dot(np.abs(cost), np.abs(d)) - 1e-12
