"""The terms f_j of the objective, as two arrays that compiled code can read.

Row j of `table` describes

    f_j(t) = LINEAR·t + COEF·(SCALE·(t + SHIFT))^POWER + tape_j(t)    for LOW ≤ t ≤ HIGH.

Outside that interval f_j continues as the quadratic that matches it at the nearer edge, so it is
finite and convex everywhere. A tape is rows START..STOP of `program`, run on a stack.
A PENALTY row is instead (COEF/2)·dist(t + SHIFT, [LOW, HIGH])².
"""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyomo_splt.core.arrays import Flags, Floats, offsets

KIND, LOW, HIGH, LINEAR, COEF, POWER, SCALE, SHIFT, START, STOP = range(10)
PLAIN, TAPED, PENALTY = range(3)

# A row of a tape is (operation, a, b, c, d).
AFFINE = 0  # push a·(t + b)
ADD_POWER = 1  # top += a·(c·(t + d))^b
ADD = 2  # pop two, and push their sum
MULTIPLY = 3  # pop two, and push their product
TIMES = 4  # top = a·top + b
RAISE = 5  # top = top^a
EXP = 6  # top = exp(top)
LOG = 7  # top = log(top)
XLOGX = 8  # top = top·log(top)
HYPERBOLA = 9  # top = ∫ √(u² + a) du at u = top
MAXIMUM = 10  # pop two, and push the greater
INTEGRATE = 11  # Only as the first row: the rest gives f′, and f is its integral from zero.
STACK_DEPTH = 256

TapeRow = tuple[float, float, float, float, float]
Tape = Sequence[TapeRow]


class Terms(NamedTuple):
    """All the terms of a problem: a row of `table` for each, and the rows of their tapes."""

    table: Floats
    program: Floats

    @property
    def size(self) -> int:
        """The number of terms."""
        return len(self.table)

    def copy(self) -> "Terms":
        """Return terms whose table may be edited. They share the tapes."""
        return Terms(self.table.copy(), self.program)


def power_terms(
    linear: Floats | Sequence[float],
    coef: ArrayLike = 0.0,
    power: ArrayLike = 2.0,
    scale: ArrayLike = 1.0,
    shift: ArrayLike = 0.0,
    low: ArrayLike = -np.inf,
    high: ArrayLike = np.inf,
    *,
    tapes: Mapping[int, Tape] | None = None,
) -> Terms:
    """Make one term for each entry of `linear`. `tapes` adds a tape to the terms that it numbers."""
    table = np.zeros((len(linear), STOP + 1))
    columns = (LINEAR, COEF, POWER, SCALE, SHIFT, LOW, HIGH)
    for column, values in zip(columns, (linear, coef, power, scale, shift, low, high), strict=True):
        table[:, column] = values
    table[table[:, COEF] == 0, POWER] = 2.0  # With no coefficient, the cheapest power serves.
    tapes = tapes or {}
    taped = list(tapes)
    ends = offsets([len(tape) for tape in tapes.values()])
    table[taped, KIND] = TAPED
    table[taped, START] = ends[:-1]
    table[taped, STOP] = ends[1:]
    numbers = chain.from_iterable(chain.from_iterable(tapes.values()))
    return Terms(table, np.fromiter(numbers, float).reshape(-1, 5))


def hypotenuse(u: TapeRow, k: float) -> Tape:
    """Return the tape of √(u² + k), where the row `u` pushes u."""
    return [u, (RAISE, 2, 0, 0, 0), (TIMES, 1, k, 0, 0), (RAISE, 0.5, 0, 0, 0)]


def with_penalties(terms: Terms, lower: Floats, upper: Floats) -> Terms:
    """Return the terms followed by a penalty for each coupling row, whose weight is zero so far."""
    rows = power_terms(np.zeros(len(lower)), low=lower, high=upper).table
    rows[:, KIND] = PENALTY
    return Terms(np.vstack([terms.table, rows]), terms.program)


def are_steepening(terms: Terms) -> bool:
    """Say whether every term is a power whose curvature never falls as its total grows from zero."""
    kind, power, scale, shift = terms.table[:, [KIND, POWER, SCALE, SHIFT]].T
    return bool(((kind == PLAIN) & (power >= 2) & (scale > 0) & (shift >= 0)).all())


def curved(terms: Terms) -> Flags:
    """Return flags for the terms that are neither linear nor penalties."""
    kind = terms.table[:, KIND]
    return (kind == TAPED) | ((kind == PLAIN) & (terms.table[:, COEF] != 0))
