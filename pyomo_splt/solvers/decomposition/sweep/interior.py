"""The sweep's Newton step with every bound in force, by a primal-dual interior-point method.

    minimise  slope·z + ½‖Ez‖²    subject to  low ≤ Dz ≤ high

Column m of D is move m, and column m of E its effect scaled by √f″. The projected Newton step
bounds each move as if the others stood still. That fails where many moves lean on the same few
variables, as in dense blocks, and this slower step takes over. It needs each single move, so each
batch takes it in turn, over its own.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from pyomo_splt.blocks.move_kernel import advance
from pyomo_splt.core.arrays import Floats, dot, nonzero
from pyomo_splt.core.evaluate import Totals, line_search
from pyomo_splt.core.moves import LOWER, UPPER, VALUE, Moves
from pyomo_splt.core.products import combine
from pyomo_splt.core.terms import Terms

_DENSE = 2000  # The largest system that is factored as a dense matrix,
_FILL = 30_000_000  # and the most products that may go into a sparse one.
_ITERATIONS = 50
Solver = Callable[[Floats], Floats]


def _factor(b: sp.csr_array | Floats, weights: Floats, diagonal: Floats) -> Solver:
    """A solver for B·diag(weights)·Bᵀ + diag(diagonal)."""
    matrix: Any = (b * weights) @ b.T
    diagonal = diagonal + 1e-14 * matrix.diagonal()
    if len(diagonal) > _DENSE:
        matrix, symmetric = sp.csc_array(matrix + sp.diags_array(diagonal)), {"SymmetricMode": True}
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=symmetric).solve
    matrix = (matrix.toarray() if sp.issparse(matrix) else matrix) + np.diag(diagonal)
    return partial(
        scipy.linalg.cho_solve,
        scipy.linalg.cho_factor(matrix, check_finite=False),
        check_finite=False,
    )


def _envelope(b: sp.csr_array) -> float:
    """About the most steps that factoring B·Bᵀ takes: those within its band, once reordered."""
    pattern = sp.csr_array(abs(b) @ abs(b).T + sp.eye_array(b.shape[0]))
    place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
    return float((widths.astype(float) ** 2).sum())


class _Normal:
    """Solves Mᵀ·diag(w)·M z = r, over the moves or over the rows that they share: the fewer."""

    def __init__(self, m: sp.csr_array) -> None:
        self.m, self.shared = m, np.diff(m.indptr) > 1
        self.own, self.rows = m[~self.shared].power(2).T, m[self.shared]
        self.by_rows = 0 < 2 * self.rows.shape[0] < m.shape[1]
        b = self.rows if self.by_rows else sp.csr_array(self.rows.T)
        products = float((np.bincount(b.indices).astype(float) ** 2).sum())
        small = b.shape[0] <= _DENSE and b.shape[0] * b.shape[1] <= _FILL
        size, inner = map(float, b.shape)
        dense = size**2 * (inner / 8 + size / 20)
        self.cost = 25 * (
            dense if small else 10 * products + _envelope(b) if products <= _FILL else np.inf
        )
        self.b = b.toarray() if small and b.nnz > 0.03 * b.shape[0] * b.shape[1] else b

    def factor(self, w: Floats) -> Solver:
        diagonal, rows = self.own @ w[~self.shared], self.rows
        if not self.by_rows:
            return _factor(self.b, w[self.shared], diagonal)
        diagonal = diagonal + 1e-11 * (rows.power(2).T @ w[self.shared])
        inner = _factor(self.b, 1 / diagonal, 1 / w[self.shared])

        def once(r: Floats) -> Floats:
            return (r - rows.T @ inner(rows @ (r / diagonal))) / diagonal

        def refined(r: Floats) -> Floats:
            z = once(r)
            for _ in range(2):
                z += once(r - self.m.T @ (w * (self.m @ z)))
            return z

        return refined


def _longest(value: Floats, change: Floats) -> float:
    return 1 / max(float((-change / value).max()), 1.0)


def interior_step(
    reach: float, goal: float, allowance: float, moves: Moves, terms: Terms, at: Totals
) -> float:
    """Take the step, if the allowance is enough for it. Returns the change of the linear cost."""
    slope = moves.linear + at.g @ moves.effect.as_columns(len(at.t))
    with np.errstate(all="ignore"):  # A breakdown ends the method at its last finite point.
        amount = _newton_step(moves, slope, at.h, reach, goal, allowance)
    if amount is None:
        return 0.0
    z = np.bincount(moves.effect_of, moves.sign * amount, len(moves.linear))
    shift, linear = combine(moves.effect, z, len(at.t)), dot(moves.linear, z)
    term = nonzero(shift)
    step = line_search(terms, at, term, shift[term], linear, 1.0, 1.0)
    advance(moves.box, combine(moves.direction, amount, len(moves.box)), step)
    return step * linear


def _newton_step(
    moves: Moves, slope: Floats, curvature: Floats, reach: float, goal: float, allowance: float
) -> Floats | None:
    """The amount of each move; or None if that would take more than about `allowance` steps."""
    d, box = sp.csr_array(moves.direction.as_columns(len(moves.box))), moves.box
    e = moves.effect.as_columns(len(curvature))[:, moves.effect_of] * moves.sign
    e = sp.csr_array(sp.csr_array(e)[curvature > 0] * np.sqrt(curvature[curvature > 0])[:, None])
    normal, c = _Normal(sp.vstack([e, d], format="csr")), slope[moves.effect_of] * moves.sign
    if normal.cost > allowance:
        return None
    if not c.any():
        return np.zeros(len(c))
    # Row 0 is the lower bounds and row 1 the upper: sign·Dz + room = slack ≥ 0.
    room = np.minimum([box[:, VALUE] - box[:, LOWER], box[:, UPPER] - box[:, VALUE]], reach)
    sign, typical = np.array([[1.0], [-1.0]]), float(np.abs(box[:, VALUE]).mean()) or reach
    z, slack = np.zeros(len(c)), np.maximum(room, typical)
    price = float(np.abs(c).mean()) * typical / slack
    for _ in range(_ITERATIONS):
        primal, gap = sign * (d @ z) + room - slack, dot(slack, price)
        gradient = c + e.T @ (e @ z)
        dual = gradient - d.T @ (price[0] - price[1])
        if (
            gap + typical * np.abs(dual).sum() <= goal
            and np.abs(primal / (room + typical)).max() <= 1e-15
        ):
            break
        try:
            solve = normal.factor(
                np.concatenate([np.ones(e.shape[0]), (price / slack).sum(axis=0)])
            )
        except (np.linalg.LinAlgError, RuntimeError):
            break
        target = np.zeros_like(slack)
        for corrector in (False, True):  # Mehrotra's two solves.
            pull = (target - price * primal) / slack
            dz = solve(d.T @ (pull[0] - pull[1]) - gradient)
            ds = sign * (d @ dz) + primal
            dp = (target - price * ds) / slack - price
            step = min(_longest(slack, ds), _longest(price, dp))
            if not corrector:
                target = (
                    dot(slack + step * ds, price + step * dp) / gap
                ) ** 3 * gap / slack.size - ds * dp
        if not np.isfinite(dz.sum() + dp.sum() + step) or gap <= 1e-6 * goal:
            break
        z = z + 0.995 * step * dz
        slack = slack + 0.995 * step * ds
        price = price + 0.995 * step * dp
    push = -sign * (d @ z)
    over = push > room + 1e-14 * (room + typical)
    return z * float((room[over] / push[over]).min(initial=1.0))
