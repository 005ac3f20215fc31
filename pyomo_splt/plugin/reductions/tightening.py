"""The reduction that turns rows into bounds and takes out the variables that cannot move.

A row with one free variable is a bound. A row that only its variables' bounds can satisfy, such
as Σ x ≤ 0 over x ≥ 0, fixes them all. A row that the bounds imply is dropped. Left in, any of
these would hide a network.
"""

from dataclasses import replace

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.plugin.chain import Unchanged
from pyomo_splt.plugin.reading.polyhedron import (
    Infeasible,
    Polyhedron,
    entry_rows,
    keep_entries,
    keep_rows,
)

_TOLERANCE = 1e-11  # Relative to the sizes that were compared.


def without_fixed(p: Polyhedron) -> Polyhedron:
    """Move the variables whose bounds meet to the rows' sides."""
    fixed = p.lower == p.upper
    gone = fixed[p.matrix.indices]
    if not gone.any():
        return p
    x = np.where(fixed, p.lower, 0.0)
    shift = p.matrix @ x
    size = abs(p.matrix) @ np.abs(x)
    emptied = np.bincount(entry_rows(p.matrix), ~gone, len(shift)) == 0
    dust = np.where(emptied, _TOLERANCE, 1e-14) * size
    low, high = (
        np.where(np.abs(side - shift) <= dust, 0.0, side - shift)
        for side in (p.row_lower, p.row_upper)
    )
    return replace(p, matrix=keep_entries(p.matrix, ~gone), row_lower=low, row_upper=high)


class Tightening(Unchanged):
    def __init__(self, given: Polyhedron) -> None:
        self._check_bounds(given.lower, given.upper, np.zeros(0, int), np.zeros(0, int))
        p = without_fixed(given)
        self._matrix = a = p.matrix
        count = np.diff(a.indptr)
        self._single = single = np.flatnonzero(count == 1)
        self._column = a.indices[a.indptr[single]]
        self._entry = a.data[a.indptr[single]]
        ends = np.array([p.row_lower[single], p.row_upper[single]]) / self._entry
        self._ends = np.where(self._entry > 0, ends, ends[::-1])
        lower = p.lower.copy()
        upper = p.upper.copy()
        np.maximum.at(lower, self._column, self._ends[0])
        np.minimum.at(upper, self._column, self._ends[1])
        self._check_bounds(lower, upper, single, self._column)
        self._bounds = lower.copy(), upper.copy()
        p = replace(p, lower=np.minimum(lower, upper), upper=upper)
        least, most = p.activity(a)
        at_top = (count > 1) & (least == p.row_upper)
        at_bottom = (count > 1) & (most == p.row_lower)
        self._forcing = np.flatnonzero(at_top | at_bottom)
        self._pressure = np.where(at_top, 1.0, -1.0)
        row = entry_rows(a)
        forced = np.flatnonzero((at_top | at_bottom)[row])
        column = a.indices[forced]
        to_lower = self._pressure[row[forced]] * a.data[forced] > 0
        p.lower[column] = p.upper[column] = np.where(to_lower, lower[column], upper[column])
        gone = (count == 1) | (
            (least >= p.row_lower) & (most <= p.row_upper) & ~at_top & ~at_bottom
        )
        p = without_fixed(
            replace(
                p,
                matrix=keep_rows(a, ~gone),
                row_lower=np.where(gone, -np.inf, p.row_lower),
                row_upper=np.where(gone, np.inf, p.row_upper),
            )
        )
        empty = np.diff(p.matrix.indptr) == 0
        broken = (empty & ((p.row_lower > 0) | (p.row_upper < 0))) | (p.row_lower > p.row_upper)
        broken |= (p.row_lower == np.inf) | (p.row_upper == -np.inf)
        if broken.any():
            raise Infeasible(np.flatnonzero(broken).tolist())
        self.reduced = p

    @staticmethod
    def _check_bounds(lower: Floats, upper: Floats, rows: Floats, columns: Floats) -> None:
        with np.errstate(invalid="ignore"):
            crossed = lower - upper > _TOLERANCE * np.minimum(np.abs(lower), np.abs(upper))
        crossed |= (lower == np.inf) | (upper == -np.inf)
        if crossed.any():
            variable = int(crossed.argmax())
            raise Infeasible(rows[columns == variable].astype(int).tolist(), variable)

    def duals(self, y: Floats, gradient: Floats, x: Floats) -> Floats:
        """Give each row that was removed the part of the reduced costs that it bears."""
        a = self._matrix
        y = y.copy()
        reduced = gradient - a.T @ y
        for row in self._forcing:
            column, entry = (
                part[a.indptr[row] : a.indptr[row + 1]] for part in (a.indices, a.data)
            )
            sign = self._pressure[row]
            y[row] = sign * min(0.0, (sign * reduced[column] / entry).min())
            reduced[column] -= entry * y[row]
        for side, sign in enumerate((1.0, -1.0)):
            binding = (self._ends[side] == self._bounds[side][self._column]) & np.isfinite(
                self._ends[side]
            )
            bearers = np.flatnonzero(binding & (sign * reduced[self._column] > 0))
            bearers = bearers[np.unique(self._column[bearers], return_index=True)[1]]
            y[self._single[bearers]] = reduced[self._column[bearers]] / self._entry[bearers]
        return y
