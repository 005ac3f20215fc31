"""The problem as one system, with its blocks stacked and its coupling rows in force.

    minimise  constant + cost·v + Σ_j f_j(v[carrier_j]) + joint(v)
    subject to  matrix·v = rhs  and  lower ≤ v ≤ upper

v is x followed by the totals that are no single variable, each tied to x by a row of its own. So the
Hessian of the terms is diagonal, and a fit is solved without squaring its condition number.
"""

import math

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.highs.proofs import System
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Ints, Sparse, offsets
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.problem import Problem


class Whole:
    def __init__(self, problem: Problem) -> None:
        blocks = [block.as_linear() for block in problem.blocks]
        self.problem = problem
        self.joint = problem.joint
        table = problem.terms.table
        self.first_column = offsets([len(b.cost) for b in blocks]).astype(int)
        self.first_row = offsets([len(b.rhs) for b in blocks]).astype(int)
        self.n, rows = self.first_column[-1], self.first_row[-1]
        of_blocks = Sparse.join([b.matrix for b in blocks], self.first_row).as_columns(rows)
        self.totals = sp.csr_array(Sparse.join([b.totals for b in blocks]).as_columns(len(table)))
        penalty = table[:, T.KIND] == T.PENALTY
        alone = np.flatnonzero((np.diff(self.totals.indptr) == 1) & ~penalty)
        alone = alone[self.totals.data[self.totals.indptr[alone]] == 1]
        # A variable carries one term at most. Any further one on it gets a total of its own.
        first = self.joint.size if self.joint else 0
        curved = alone[alone >= first]
        carrier = self.totals.indices[self.totals.indptr[curved]]
        alone = np.append(alone[alone < first], curved[np.unique(carrier, return_index=True)[1]])
        self.lifted = np.setdiff1d(np.arange(len(table)), alone)
        place = np.empty(len(table), int)
        count = len(self.lifted)
        place[alone] = self.totals.indices[self.totals.indptr[alone]]
        place[self.lifted] = self.n + np.arange(count)
        ties = [self.totals[self.lifted], -sp.eye_array(count)]
        self.matrix = sp.csr_array(sp.block_array([[of_blocks, None], ties]))
        self.matrix.eliminate_zeros()
        self.rhs, self.cost, self.lower, self.upper = (
            np.concatenate([*(getattr(b, name) for b in blocks), np.full(count, fill)])
            for name, fill in (("rhs", 0.0), ("cost", 0.0), ("lower", -np.inf), ("upper", np.inf))
        )
        self.lower[place[penalty]] = table[penalty, T.LOW]
        self.upper[place[penalty]] = table[penalty, T.HIGH]
        self.joint_columns = place[:first]
        self.carrier = place[first:][~penalty[first:]]
        self.terms = T.Terms(table[first:][~penalty[first:]], problem.terms.program)
        self.quadratic = (self.terms.table[:, [T.KIND, T.POWER]] == (T.PLAIN, 2)).all(axis=1)
        self.centre, self.width = _natural_scales(self.terms)
        self.pinned = np.zeros(self.terms.size, bool)  # Terms that the rows hold at a pole.
        term, side = problem.pole_ends
        self.pole_term = term - first
        self.pole = self.terms.table[self.pole_term, T.LOW + side]
        self.inward = 1.0 - 2.0 * side
        self.lower, self.upper = self.short_of_poles(0.0)
        self.origin = self._slacks_as_activities()

    def _slacks_as_activities(self) -> Floats:
        """Move each side into its slack's bounds, or a remote side would set its row's scale."""
        columns = sp.csc_array(self.matrix)
        origin = np.zeros(self.n)
        slack = np.flatnonzero(((np.diff(columns.indptr) == 1) & (self.cost == 0))[: self.n])
        slack = np.setdiff1d(slack, self.totals.indices)[::-1]
        slack = slack[(self.lower[slack] == 0) & (np.abs(columns.data[columns.indptr[slack]]) == 1)]
        row, last = np.unique(columns.indices[columns.indptr[slack]], return_index=True)
        origin[slack[last]] = self.rhs[row] / columns.data[columns.indptr[slack[last]]]
        self.rhs[row] = 0.0
        self.lower[: self.n] -= origin
        self.upper[: self.n] -= origin
        return origin

    @property
    def is_quadratic(self) -> bool:
        return self.joint is None and bool(self.quadratic.all())

    @property
    def system(self) -> System:
        return System(self.matrix, self.rhs, self.rhs, self.lower, self.upper)

    def lift(self, x: Floats) -> Floats:
        v = np.concatenate([x - self.origin, self.totals[self.lifted] @ x])
        return np.clip(v, self.lower, self.upper)

    def stack(self, point: Sparse) -> Floats:
        """x from one vector for each block."""
        x = np.zeros(self.n)
        x[self.first_column[point.owners()] + point.idx] = point.value
        return x

    def unstack(self, v: Floats) -> Sparse:
        parts = np.split(v[: self.n] + self.origin, self.first_column[1:-1])
        return Sparse.join([Sparse.from_dense(x) for x in parts])

    def clearance(self, v: Floats) -> Floats:
        """How far each pole is from its total."""
        return self.inward * (v[self.carrier[self.pole_term]] - self.pole)

    def joint_hessian(self, v: Floats) -> tuple[sp.csr_array, Floats]:
        """Rows g over all variables, and weights w, with Σ w·g·gᵀ for the joint function's Hessian."""
        assert self.joint is not None
        rows, weights = self.joint.hessian(v[self.joint_columns])
        entries = rows.data, self.joint_columns[rows.indices], rows.indptr
        return sp.csr_array(entries, (len(weights), len(v))), weights

    def short_of_poles(self, margin: Floats | float) -> tuple[Floats, Floats]:
        """The bounds, with every total that can move kept this far from its poles."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        at = self.carrier[self.pole_term]
        margin = np.where(self.pinned[self.pole_term], 0.0, margin)
        edge = self.pole + self.inward * margin
        low = self.inward > 0
        lower[at[low]] = np.maximum(lower[at[low]], edge[low])
        upper[at[~low]] = np.minimum(upper[at[~low]], edge[~low])
        return np.minimum(lower, upper), upper

    def pin(self, poles: Ints) -> None:
        at = self.carrier[self.pole_term[poles]]
        self.lower[at] = self.upper[at] = self.pole[poles]
        self.pinned[self.pole_term[poles]] = True

    def jets(self, v: Floats) -> Floats:
        """Rows f, f′ and f″ of the terms."""
        t = v[self.carrier]
        jets = evaluate(self.terms, t, True)
        if self.pinned.any():
            jets[:, self.pinned] = 0.0
            jets[0, self.pinned] = evaluate(self.terms, t, False)[0, self.pinned]
        return jets

    def slopes(self, v: Floats) -> tuple[Floats, Floats, Floats]:
        """The gradient, the terms' curvature, and the size of the gradient's parts, by variable."""
        _, g, h = self.jets(v)
        gradient = self.cost.copy()
        curvature = np.zeros(len(v))
        size = np.abs(self.cost)
        gradient[self.carrier] += g
        curvature[self.carrier] = h
        size[self.carrier] += np.abs(g) + np.abs(self.terms.table[:, T.LINEAR])
        if self.joint is not None:
            value, g = self.joint.tangent(v[self.joint_columns])
            gradient[self.joint_columns] += g if np.isfinite(value) else np.nan
            size[self.joint_columns] += np.abs(g)
        return gradient, curvature, size

    def objective(self, v: Floats) -> tuple[float, float]:
        """Its value, and the sum of its parts' magnitudes."""
        joint = self.joint.tangent(v[self.joint_columns])[0] if self.joint else 0.0
        linear = self.terms.table[:, T.LINEAR] * v[self.carrier]
        parts = np.concatenate([[self.problem.constant, joint], self.cost * v, self.jets(v)[0]])
        size = float(np.abs(parts).sum() + np.abs(linear).sum())
        return math.fsum(parts) if math.isfinite(size) else math.inf, size


def _natural_scales(terms: T.Terms) -> tuple[Floats, Floats]:
    """Where each term's argument a·(t + b) is zero, and how far t goes to change it by one."""
    table = terms.table
    a = table[:, T.SCALE].copy()
    b = table[:, T.SHIFT].copy()
    taped = np.flatnonzero(table[:, T.KIND] == T.TAPED)
    first = terms.program[table[taped, T.START].astype(int)]
    affine = first[:, 0] == T.AFFINE
    a[taped[affine]], b[taped[affine]] = first[affine, 1], first[affine, 2]
    return -b, 1 / np.abs(a)
