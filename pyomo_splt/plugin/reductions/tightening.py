"""The reduction that turns rows into bounds and takes out the variables that cannot move.

A row with one free variable is a bound. A row that only its variables' bounds can satisfy, such
as Σ x ≤ 0 over x ≥ 0, fixes them all. A row that the bounds imply is dropped. Left in, any of
these would hide a network.
"""

from dataclasses import replace

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats, Ints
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
    rounding = np.where(emptied, _TOLERANCE, 1e-14) * size

    def shifted(side: Floats) -> Floats:
        return np.where(np.abs(side - shift) <= rounding, 0.0, side - shift)

    return replace(
        p,
        matrix=keep_entries(p.matrix, ~gone),
        row_lower=shifted(p.row_lower),
        row_upper=shifted(p.row_upper),
    )


class Tightening(Unchanged):
    """One round of turning rows into bounds. It raises `Infeasible` if bounds or rows conflict."""

    def __init__(self, given: Polyhedron) -> None:
        no_rows = np.zeros(0, int)
        _check_bounds(given.lower, given.upper, no_rows, no_rows)
        p = without_fixed(given)
        self._matrix = p.matrix
        length = np.diff(p.matrix.indptr)

        self._single_rows = np.flatnonzero(length == 1)
        lower, upper = self._bounds_from_single_rows(p)
        self._bounds = lower.copy(), upper.copy()
        p = replace(p, lower=np.minimum(lower, upper), upper=upper)

        # A forcing row holds only when its sum is at the least, or the most, that the bounds allow.
        least, most = p.activity(p.matrix)
        at_top = (length > 1) & (least == p.row_upper)
        at_bottom = (length > 1) & (most == p.row_lower)
        forcing = at_top | at_bottom
        self._forcing_rows = np.flatnonzero(forcing)
        self._pressure = np.where(at_top, 1.0, -1.0)  # 1 where a row forces its sum down.
        self._fix_forced_variables(p, forcing)

        implied = (least >= p.row_lower) & (most <= p.row_upper) & ~forcing
        self.reduced = without_fixed(_without_rows(p, (length == 1) | implied))
        _check_rows(self.reduced)

    def _bounds_from_single_rows(self, p: Polyhedron) -> tuple[Floats, Floats]:
        """Return the variables' bounds, tightened by the rows that have one variable."""
        a = p.matrix
        rows = self._single_rows
        self._column = a.indices[a.indptr[rows]]
        self._entry = a.data[a.indptr[rows]]
        ends = np.array([p.row_lower[rows], p.row_upper[rows]]) / self._entry
        self._row_bounds = np.where(self._entry > 0, ends, ends[::-1])
        lower = p.lower.copy()
        upper = p.upper.copy()
        np.maximum.at(lower, self._column, self._row_bounds[0])
        np.minimum.at(upper, self._column, self._row_bounds[1])
        _check_bounds(lower, upper, rows, self._column)
        return lower, upper

    def _fix_forced_variables(self, p: Polyhedron, forcing: Flags) -> None:
        """Fix each variable of a forcing row, in p itself, at the bound that the row demands."""
        a = p.matrix
        lower, upper = self._bounds
        row = entry_rows(a)
        forced = np.flatnonzero(forcing[row])
        column = a.indices[forced]
        to_lower = self._pressure[row[forced]] * a.data[forced] > 0
        value = np.where(to_lower, lower[column], upper[column])
        p.lower[column] = value
        p.upper[column] = value

    def duals(self, y: Floats, gradient: Floats, x: Floats) -> Floats:
        """Give each row that was removed the part of the reduced costs that it bears."""
        a = self._matrix
        y = y.copy()
        reduced = gradient - a.T @ y
        for row in self._forcing_rows:
            span = slice(a.indptr[row], a.indptr[row + 1])
            column = a.indices[span]
            entry = a.data[span]
            sign = self._pressure[row]
            y[row] = sign * min(0.0, (sign * reduced[column] / entry).min())
            reduced[column] -= entry * y[row]

        # Of the rows that set a variable's lower or upper bound, the first bears its reduced cost.
        for of_row, bound, sign in zip(self._row_bounds, self._bounds, (1.0, -1.0), strict=True):
            binding = (of_row == bound[self._column]) & np.isfinite(of_row)
            bearers = np.flatnonzero(binding & (sign * reduced[self._column] > 0))
            bearers = bearers[np.unique(self._column[bearers], return_index=True)[1]]
            y[self._single_rows[bearers]] = reduced[self._column[bearers]] / self._entry[bearers]
        return y


def check_each(p: Polyhedron) -> None:
    """Raise `Infeasible` if one variable's bounds, or one row's sides, cannot hold by themselves."""
    no_rows = np.zeros(0, int)
    _check_bounds(p.lower, p.upper, no_rows, no_rows)
    _check_rows(p)


def _without_rows(p: Polyhedron, dropped: Flags) -> Polyhedron:
    """Leave the flagged rows empty and unbounded, so that all rows keep their numbers."""
    return replace(
        p,
        matrix=keep_rows(p.matrix, ~dropped),
        row_lower=np.where(dropped, -np.inf, p.row_lower),
        row_upper=np.where(dropped, np.inf, p.row_upper),
    )


def _check_bounds(lower: Floats, upper: Floats, rows: Ints, columns: Ints) -> None:
    """Raise `Infeasible` if a variable's bounds cross. Each of `rows` bounds one of `columns`."""
    with np.errstate(invalid="ignore"):
        crossed = lower - upper > _TOLERANCE * np.minimum(np.abs(lower), np.abs(upper))
    crossed |= (lower == np.inf) | (upper == -np.inf)
    if crossed.any():
        variable = int(crossed.argmax())
        raise Infeasible(rows[columns == variable].astype(int).tolist(), variable)


def _check_rows(p: Polyhedron) -> None:
    """Raise `Infeasible` if a row's sides cross, or exclude zero though the row is empty."""
    empty = np.diff(p.matrix.indptr) == 0
    broken = empty & ((p.row_lower > 0) | (p.row_upper < 0))
    broken |= p.row_lower > p.row_upper
    broken |= (p.row_lower == np.inf) | (p.row_upper == -np.inf)
    if broken.any():
        raise Infeasible(np.flatnonzero(broken).tolist())
