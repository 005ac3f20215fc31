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
from pyomo_splt.core.arrays import Flags, Floats, Ints, Sparse, offsets
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.problem import Problem


class Whole:
    """The stacked system of a problem. The first `n` variables are x, and the rest are the `lifted` totals.

    Each of its `terms` is a function of one variable, its `carrier`. Each pole has its term in `pole_term`, its
    place in `pole`, and the sign of the way into the domain in `inward`.
    """

    def __init__(self, problem: Problem) -> None:
        blocks = [block.as_linear() for block in problem.blocks]
        table = problem.terms.table
        self.problem = problem
        self.joint = problem.joint
        self.first_column = offsets([len(block.cost) for block in blocks]).astype(int)
        self.first_row = offsets([len(block.rhs) for block in blocks]).astype(int)
        self.n = self.first_column[-1]
        self.totals = sp.csr_array(
            Sparse.join([block.totals for block in blocks]).as_columns(len(table))
        )

        # The variable of each total: one of x, or else a new one.
        is_row = table[:, T.KIND] == T.PENALTY
        first_term = (
            self.joint.size if self.joint else 0
        )  # The joint function's totals come before.
        alone = _single_variables(self.totals, is_row, first_term)
        self.lifted = np.setdiff1d(np.arange(len(table)), alone)
        variable_of = np.empty(len(table), int)
        variable_of[alone] = self.totals.indices[self.totals.indptr[alone]]
        variable_of[self.lifted] = self.n + np.arange(len(self.lifted))

        # The blocks' rows, and a tie for each new variable. A coupling row becomes its variable's bounds.
        of_blocks = Sparse.join([block.matrix for block in blocks], self.first_row)
        ties = [self.totals[self.lifted], -sp.eye_array(len(self.lifted))]
        self.matrix = sp.csr_array(
            sp.block_array([[of_blocks.as_columns(self.first_row[-1]), None], ties])
        )
        self.matrix.eliminate_zeros()
        zeros = np.zeros(len(self.lifted))
        self.rhs = np.concatenate([*(block.rhs for block in blocks), zeros])
        self.cost = np.concatenate([*(block.cost for block in blocks), zeros])
        self.lower = np.concatenate([*(block.lower for block in blocks), zeros - np.inf])
        self.upper = np.concatenate([*(block.upper for block in blocks), zeros + np.inf])
        self.lower[variable_of[is_row]] = table[is_row, T.LOW]
        self.upper[variable_of[is_row]] = table[is_row, T.HIGH]

        # The terms of the objective.
        self.joint_columns = variable_of[:first_term]
        is_term = ~is_row[first_term:]
        self.carrier = variable_of[first_term:][is_term]
        self.terms = T.Terms(table[first_term:][is_term], problem.terms.program)
        self.quadratic = (self.terms.table[:, [T.KIND, T.POWER]] == (T.PLAIN, 2)).all(axis=1)
        self.centre, self.width = _natural_scales(self.terms)

        # The poles, which bound their carriers.
        self.pinned = np.zeros(self.terms.size, bool)  # Terms that the rows hold at a pole.
        term, side = problem.pole_ends
        self.pole_term = term - first_term
        self.pole = self.terms.table[self.pole_term, T.LOW + side]
        self.inward = 1.0 - 2.0 * side
        self.lower, self.upper = self.short_of_poles(0.0)
        self.origin = self._slacks_as_activities()

    def _slacks_as_activities(self) -> Floats:
        """Move each row's side into its slack's bounds, and return the shift of each variable of x.

        Otherwise a remote side would set its row's scale.
        """
        columns = sp.csc_array(self.matrix)
        origin = np.zeros(self.n)
        # A slack is in one row with a coefficient of ±1, has no cost or total, and has a lower bound of zero.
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
        """Turn x into a point v within the bounds."""
        v = np.concatenate([x - self.origin, self.totals[self.lifted] @ x])
        return np.clip(v, self.lower, self.upper)

    def stack(self, point: Sparse) -> Floats:
        """Join a vector for each block into one dense x."""
        x = np.zeros(self.n)
        x[self.first_column[point.owners()] + point.idx] = point.value
        return x

    def unstack(self, v: Floats) -> Sparse:
        """Split the x of a point v into a vector for each block."""
        parts = np.split(v[: self.n] + self.origin, self.first_column[1:-1])
        return Sparse.join([Sparse.from_dense(x) for x in parts])

    def clearance(self, v: Floats) -> Floats:
        """Return how far each pole's total lies inside the domain."""
        return self.inward * (v[self.carrier[self.pole_term]] - self.pole)

    def joint_hessian(self, v: Floats) -> tuple[sp.csr_array, Floats]:
        """Return rows g over all variables and weights w, so that the joint function's Hessian is Σ w·g·gᵀ."""
        assert self.joint is not None
        rows, weights = self.joint.hessian(v[self.joint_columns])
        entries = rows.data, self.joint_columns[rows.indices], rows.indptr
        return sp.csr_array(entries, (len(weights), len(v))), weights

    def short_of_poles(self, margin: Floats | float) -> tuple[Floats, Floats]:
        """Return bounds that keep every total that is not pinned this far from its poles."""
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
        """Fix the totals of these poles at the poles themselves."""
        at = self.carrier[self.pole_term[poles]]
        self.lower[at] = self.pole[poles]
        self.upper[at] = self.pole[poles]
        self.pinned[self.pole_term[poles]] = True

    def jets(self, v: Floats) -> Floats:
        """Return the terms' values, slopes and curvatures as three rows. A pinned term has only a value."""
        t = v[self.carrier]
        jets = evaluate(self.terms, t, True)
        if self.pinned.any():
            jets[:, self.pinned] = 0.0
            jets[0, self.pinned] = evaluate(self.terms, t, False)[0, self.pinned]
        return jets

    def slopes(self, v: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the gradient, the terms' curvature, and the size of the gradient's parts, by variable."""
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
        """Return the objective at v, and the sum of its parts' magnitudes."""
        joint = self.joint.tangent(v[self.joint_columns])[0] if self.joint else 0.0
        linear = self.terms.table[:, T.LINEAR] * v[self.carrier]
        parts = np.concatenate([[self.problem.constant, joint], self.cost * v, self.jets(v)[0]])
        size = float(np.abs(parts).sum() + np.abs(linear).sum())
        value = math.fsum(parts) if math.isfinite(size) else math.inf
        return value, size


def _single_variables(totals: sp.csr_array, is_row: Flags, first_term: int) -> Ints:
    """Find the totals that are just one variable, and so need no variable of their own.

    A variable carries one term at most. Any further term on that variable gets a total of its own.
    """
    alone = np.flatnonzero((np.diff(totals.indptr) == 1) & ~is_row)
    alone = alone[totals.data[totals.indptr[alone]] == 1]
    of_joint = alone[alone < first_term]
    of_terms = alone[alone >= first_term]
    _, first_on_variable = np.unique(totals.indices[totals.indptr[of_terms]], return_index=True)
    return np.append(of_joint, of_terms[first_on_variable])


def _natural_scales(terms: T.Terms) -> tuple[Floats, Floats]:
    """Return where each term's argument a·(t + b) is zero, and how far t goes to change it by one."""
    table = terms.table
    a = table[:, T.SCALE].copy()
    b = table[:, T.SHIFT].copy()
    taped = np.flatnonzero(table[:, T.KIND] == T.TAPED)
    first = terms.program[table[taped, T.START].astype(int)]
    affine = first[:, 0] == T.AFFINE
    a[taped[affine]] = first[affine, 1]
    b[taped[affine]] = first[affine, 2]
    return -b, 1 / np.abs(a)
