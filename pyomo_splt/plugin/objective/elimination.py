"""The reduction for an objective that is convex only where the equalities hold, like sold × price.

Gaussian elimination expresses some of the objective's variables by the others, and the objective is
rewritten in those. The rows stay, so the point is unchanged. Only their duals need putting right.
"""

import heapq
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from pyomo_splt.core.arrays import Flags, Floats
from pyomo_splt.plugin.chain import Unchanged
from pyomo_splt.plugin.objective.replacing import Replacer
from pyomo_splt.plugin.reading.families import without_families
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.nodes import Linear
from pyomo_splt.plugin.reductions.tightening import without_fixed

_CONSTANT = -1  # The key of a row's constant.
_CANCELLED = 1e-13  # An entry counts as zero if it falls to this share of what was added to it.
_STABLE = 0.01  # A pivot is at least this share of the largest that could serve.
# The most entries to update, beyond ten for each of the matrix's own. Rows after that go unused.
_WORK = 2_000_000
Row = dict[int, float]  # Coefficients, by column.


class Elimination(Unchanged):
    """Rewrites the objective in the variables that the equalities leave free, and corrects the duals for that."""

    def __init__(self, flat: FlatModel) -> None:
        p = without_fixed(flat.polyhedron)
        self.curved = flat.curved_variables()
        self._matrix = flat.polyhedron.matrix
        self._uses = np.diff(
            sp.csc_array(p.matrix).indptr
        )  # The number of rows that hold each variable.
        self._place: dict[int, int] = {}  # Of each pivot among `_solved`.
        self._solved: list[tuple[int, Row]] = []  # A pivot, and the others that it equals.
        self._rows = []  # The row that gave each pivot.
        self._work = _WORK + 10 * p.matrix.nnz
        equalities = np.flatnonzero(p.row_lower == p.row_upper)
        lengths = np.diff(p.matrix.indptr)[equalities]
        for row in equalities[np.argsort(lengths, kind="stable")]:
            flat.clock.check()
            if self._work <= 0:
                continue
            entries = self._reduce(p.entries(row) | {_CONSTANT: -p.row_lower[row]})
            column = self._choose_pivot(entries)
            if column is not None:
                self._solve_for(column, entries)
                self._rows.append(row)
        substitute = self._back_substitution(flat)
        # Flags for the pivots that the objective loses.
        self.replaced: Flags = self.curved[[column for column, _ in self._solved]]
        self.reduced = replace(flat, tree=substitute(without_families(flat.tree)))

    def _back_substitution(self, flat: FlatModel) -> Replacer:
        """Express each pivot of the nonlinear parts by variables that are no pivots."""
        substitute = Replacer(flat.sources)
        for place in reversed(range(len(self._solved))):
            column, others = self._solved[place]
            if not self.curved[column]:
                continue
            others = self._reduce(others)
            self._solved[place] = column, others
            form = {id(flat.variables[v]): c for v, c in others.items() if v != _CONSTANT}
            substitute.trees[id(flat.variables[column])] = Linear(others.get(_CONSTANT, 0.0), form)
        return substitute

    def _reduce(self, row: Row) -> Row:
        """Return the row with every pivot replaced by what it equals, earliest first."""
        row = dict(row)
        waiting = sorted(
            self._place[v] for v in row if v in self._place
        )  # A heap of pivots' places.
        while waiting:
            column, others = self._solved[heapq.heappop(waiting)]
            factor = row.pop(column, 0.0)
            self._work -= len(others)
            if not factor:
                continue
            for v, c in others.items():
                if v not in row and v in self._place:
                    heapq.heappush(waiting, self._place[v])
                total = row.get(v, 0.0) + factor * c
                row[v] = total if abs(total) > _CANCELLED * abs(factor * c) else 0.0
        return {v: c for v, c in row.items() if c}

    def _choose_pivot(self, row: Row) -> int | None:
        """Choose the stable pivot that is in the fewest rows, or return None if the row is empty.

        Variables outside the nonlinear parts go first, which leaves the relations among the rest.
        """
        columns = [v for v in row if v != _CONSTANT]
        if not columns:
            return None
        only_linear = [v for v in columns if not self.curved[v]]
        if only_linear:
            columns = only_linear
        least = _STABLE * max(abs(row[v]) for v in columns)
        return min((v for v in columns if abs(row[v]) >= least), key=self._uses.__getitem__)

    def _solve_for(self, column: int, row: Row) -> None:
        """Record what the variable in `column` equals where the row is zero."""
        pivot = row.pop(column)
        self._place[column] = len(self._solved)
        self._solved.append((column, {v: float(-c / pivot) for v, c in row.items()}))

    def gradient(self, gradient: Floats, x: Floats) -> Floats:
        """Return the gradient of the rewritten objective, given that of the original."""
        return gradient - self._matrix.T @ self._share(gradient)

    def duals(self, y: Floats, gradient: Floats, x: Floats) -> Floats:
        """Return the duals for the original objective, given those for the rewritten one."""
        return y + self._share(gradient)

    def _share(self, gradient: Floats) -> Floats:
        """Return the multipliers that take the replaced variables out of the gradient."""
        columns = [column for column, _ in self._solved]
        square = sp.csc_array(self._matrix[self._rows][:, columns].T)
        y = np.zeros(self._matrix.shape[0])
        y[self._rows] = spsolve(square, gradient[columns] * self.replaced)
        return y
