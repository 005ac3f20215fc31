"""The rewriting for an objective that is convex only where the equalities hold, like sold × price.

Gaussian elimination expresses some of the objective's variables by the others, and the objective is
rewritten in those. The rows stay, so the point is unchanged. Only their duals need putting right.
"""

import heapq
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.plugin.chain import Unchanged
from pyomo_splt.plugin.objective.replacing import Replacer
from pyomo_splt.plugin.reading.expressions import Linear
from pyomo_splt.plugin.reading.families import without_families
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reductions.tightening import without_fixed

_CONSTANT = -1  # The key of a row's constant.
_CANCELLED = 1e-13
_STABLE = 0.01  # A pivot is at least this share of the largest that could serve.
# Entries updated, beyond a few for each of the matrix's own. Later rows go unused.
_WORK = 2_000_000
Row = dict[int, float]


class Elimination(Unchanged):
    def __init__(self, flat: FlatModel) -> None:
        p = without_fixed(flat.polyhedron)
        self.curved = flat.curved_variables()
        self._matrix = flat.polyhedron.matrix
        self._uses = np.diff(sp.csc_array(p.matrix).indptr)
        self._place: dict[int, int] = {}  # Of each pivot among `_solved`.
        self._solved: list[tuple[int, Row]] = []  # A pivot, and the others that it equals.
        self._rows = []
        self._work = _WORK + 10 * p.matrix.nnz
        equalities = np.flatnonzero(p.row_lower == p.row_upper)
        for row in equalities[np.argsort(np.diff(p.matrix.indptr)[equalities], kind="stable")]:
            flat.clock.check()
            entries = p.entries(row) | {_CONSTANT: -p.row_lower[row]}
            if self._work > 0 and self._pivot(self._reduce(entries)):
                self._rows.append(row)
        put = Replacer(flat.sources)
        for i in reversed(range(len(self._solved))):
            column, others = self._solved[i]
            if self.curved[column]:
                self._solved[i] = column, (others := self._reduce(others))
                form = {id(flat.variables[v]): c for v, c in others.items() if v != _CONSTANT}
                put.trees[id(flat.variables[column])] = Linear(others.get(_CONSTANT, 0.0), form)
        self.replaced: Ints = self.curved[[column for column, _ in self._solved]]
        self.reduced = replace(flat, tree=put(without_families(flat.tree)))

    def _reduce(self, row: Row) -> Row:
        """The row without any pivot."""
        row, waiting = dict(row), sorted(self._place[v] for v in row if v in self._place)
        while waiting:
            column, others = self._solved[heapq.heappop(waiting)]
            factor = row.pop(column, 0.0)
            self._work -= len(others)
            if factor:
                for v, c in others.items():
                    if v not in row and v in self._place:
                        heapq.heappush(waiting, self._place[v])
                    total = row.get(v, 0.0) + factor * c
                    row[v] = total if abs(total) > _CANCELLED * abs(factor * c) else 0.0
        return {v: c for v, c in row.items() if c}

    def _pivot(self, row: Row) -> bool:
        """Variables outside the nonlinear parts go first, which leaves the relations among the rest."""
        columns = [v for v in row if v != _CONSTANT]
        columns = [v for v in columns if not self.curved[v]] or columns
        if not columns:
            return False
        least = _STABLE * max(abs(row[v]) for v in columns)
        column = min((v for v in columns if abs(row[v]) >= least), key=self._uses.__getitem__)
        pivot = row.pop(column)
        self._place[column] = len(self._solved)
        self._solved.append((column, {v: float(-c / pivot) for v, c in row.items()}))
        return True

    def gradient(self, gradient: Floats, x: Floats) -> Floats:
        return gradient - self._matrix.T @ self._share(gradient)

    def duals(self, y: Floats, gradient: Floats, x: Floats) -> Floats:
        return y + self._share(gradient)

    def _share(self, gradient: Floats) -> Floats:
        """The multipliers that take the replaced variables out of the gradient."""
        columns = [column for column, _ in self._solved]
        square = sp.csc_array(self._matrix[self._rows][:, columns].T)
        y = np.zeros(self._matrix.shape[0])
        y[self._rows] = spsolve(square, gradient[columns] * self.replaced)
        return y
