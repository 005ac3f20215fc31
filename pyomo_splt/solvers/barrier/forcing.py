"""Forcing rows: those that hold only with each of their variables at a bound.

The rows of a node that no flow can reach are such, as in the first and last steps of a network over time. They leave
the problem no interior, and a barrier's multipliers would grow without limit. So their variables are fixed beforehand.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats, Ints
from pyomo_splt.solvers.whole.system import Whole

_ROUNDS = 300  # Each looks at the whole matrix, and follows a chain of such rows one row further.


class _Round(NamedTuple):
    """The entries whose variables one round fixed. Their rows are at their least if `sign` is 1, else at their most."""

    sign: float
    row: Ints
    column: Ints
    value: Floats


class Forcing:
    """Fixes the variables of forcing rows. `lower` and `upper` are the bounds with those variables fixed."""

    def __init__(self, whole: Whole, is_curved: Flags | None = None) -> None:
        """`is_curved` flags the rows of which the matrix holds only a part, so that they force nothing."""
        self._whole = whole
        self._rounds: list[_Round] = []
        self.lower = whole.lower.copy()
        self.upper = whole.upper.copy()
        a = whole.matrix.tocoo()
        self._entries = a
        # A variable must not be fixed where its slope is infinite.
        steep = np.isin(a.col, np.append(whole.carrier[whole.pole_term], whole.joint_columns))
        self._may_force = np.bincount(a.row, steep, a.shape[0]) == 0
        if is_curved is not None:
            self._may_force &= ~is_curved
        for _ in range(_ROUNDS):
            fixed_at_least = self._fix(1.0)
            fixed_at_most = self._fix(-1.0)
            if not (fixed_at_least or fixed_at_most):
                break

    def _fix(self, sign: float) -> bool:
        """Fix the variables of rows that hold only at their least (sign 1) or most (−1). Say whether there were any."""
        a = self._entries
        lower = self.lower
        upper = self.upper
        end = np.where(sign * a.data > 0, lower[a.col], upper[a.col])
        is_forcing = np.bincount(a.row, a.data * end, a.shape[0]) == self._whole.rhs
        at = np.flatnonzero((is_forcing & self._may_force)[a.row] & (lower < upper)[a.col])
        if len(at):
            lower[a.col[at]] = end[at]
            upper[a.col[at]] = end[at]
            self._rounds.append(_Round(sign, a.row[at], a.col[at], a.data[at]))
        return bool(len(at))

    def multipliers(self, y: Floats, v: Floats, further_slopes: Floats | float = 0.0) -> Floats:
        """Return y, with the forcing rows' multipliers moved until each fixed variable presses on its bound."""
        if not self._rounds:
            return y
        gradient = self._whole.slopes(v)[0] + further_slopes
        y = y.copy()
        for sign, row, column, value in reversed(self._rounds):
            reduced = gradient - y @ self._whole.matrix
            shift = np.zeros(len(y))
            np.maximum.at(shift, row, -reduced[column] / (sign * value))
            y -= sign * shift
        return y
