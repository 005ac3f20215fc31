"""The linear program behind a HiGHS block: two segments for each variable, one up and one down.

    minimise  Σ slope·z    subject to  A(z_up − z_down) = 0,  0 ≤ z ≤ width

The block keeps its basis between solves. HiGHS sees only the working set (the basis and the
variables that price out as attractive) and only the core of that, started from the basis.
Its tolerances are absolute, so every solve is posed relative to the last: the multipliers are
taken off the slopes, the rest is scaled up, and z is in units of the mesh.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks import lp
from pyomo_splt.blocks.peeling import peel, substitute
from pyomo_splt.core.arrays import EPSILON, INDEX, Floats, Ints, Sparse, largest
from pyomo_splt.core.jit import kernel

_COST_CAP = 1e7  # Relative to the most attractive reduced slope.
_UNDERFLOW = 1e-200  # A smaller breach cannot be scaled up to one.
_SMALL = 200  # A block with fewer variables goes to HiGHS whole.
_SIFTING_ROUNDS = 6  # After these, so does any other.


class Pricing(NamedTuple):
    """Of the up segments and then the down segments."""

    reduced: Floats
    noise: Floats  # The rounding in `reduced`.
    worst: float  # The largest breach of complementary slackness, per unit of its variable.


@kernel
def _price(
    matrix: Sparse, y: Floats, slope: Floats, width: Floats, z: Floats, unit: Floats, wanted: Ints
) -> tuple[Floats, Floats, float]:
    """Also flags, in `wanted`, each variable that is in breach."""
    n, worst = len(unit), 0.0
    reduced, noise = np.empty(2 * n), np.empty(2 * n)
    for v in range(n):
        total = size = 0.0
        for e in range(matrix.ptr[v], matrix.ptr[v + 1]):
            total += matrix.value[e] * y[matrix.idx[e]]
            size += abs(matrix.value[e] * y[matrix.idx[e]])
        reduced[v], reduced[n + v] = slope[v] - total, slope[n + v] + total
        for s in (v, n + v):
            noise[s] = 4 * EPSILON * (size + abs(slope[s]))
            if (z[s] < width[s] and reduced[s] < -noise[s]) or (z[s] > 0 and reduced[s] > noise[s]):
                wanted[v], worst = True, max(worst, abs(reduced[s]) * unit[v])
    return reduced, noise, worst


@kernel
def _extract(
    scaled: Sparse, core: Ints, side: Ints, width: Floats, rows: int, every_row: bool
) -> tuple[Ints, Ints, Ints, Ints, Ints, Floats]:
    """The core's segments, which of them are basic, its rows, and its matrix."""
    n, count, entries = len(core), 0, 0
    segment, basic = np.empty(2 * n, np.int64), np.empty(2 * n, np.bool_)
    ptr, idx = np.zeros(2 * n + 1, INDEX), np.empty(2 * len(scaled.idx), INDEX)
    value, place, row = np.empty(len(idx)), np.full(rows, -1), np.arange(rows)
    used = rows if every_row else 0
    for v in range(n):
        for sign, s in ((1, v), (-1, n + v)):
            if core[v] and (width[s] > 0 or side[v] == sign):
                for e in range(scaled.ptr[v], scaled.ptr[v + 1]):
                    i = scaled.idx[e]
                    if place[i] < 0 and not every_row:
                        place[i], row[used] = used, i
                        used += 1
                    idx[entries] = i if every_row else place[i]
                    value[entries] = sign * scaled.value[e]
                    entries += 1
                segment[count], basic[count], ptr[count + 1] = s, side[v] == sign, entries
                count += 1
    return (
        segment[:count],
        basic[:count],
        row[:used],
        ptr[: count + 1],
        idx[:entries],
        value[:entries],
    )


@kernel
def _scale(segment: Ints, slope: Floats, width: Floats, unit: Floats, mesh: float) -> Floats:
    """Rows of the costs and the upper bounds that HiGHS sees, and of the unit of each value."""
    scaled = np.empty((3, len(segment)))
    for i, s in enumerate(segment):
        own = unit[s % len(unit)]
        scaled[0, i] = min(max(slope[s] * own, -_COST_CAP), _COST_CAP)
        scaled[1, i], scaled[2, i] = width[s] / (own * mesh), own * mesh
    return scaled


@kernel
def _read_back(
    segment: Ints,
    values: Floats,
    scaled: Floats,
    width: Floats,
    basic: Ints,
    row: Ints,
    z: Floats,
    side: Ints,
    slack: Ints,
) -> None:
    """Write HiGHS's solution into z, and its basis into `side` and `slack`."""
    for i, s in enumerate(segment):
        side[s % len(side)] = 0
        if values[i] >= scaled[1, i] * (1 - 1e-14):
            z[s] = width[s]
        elif values[i] > 1e-14:
            z[s] = values[i] * scaled[2, i]
    for i in row:
        slack[i] = False
    for k in basic:
        if k < 0:
            slack[row[-1 - k]] = True
        else:
            side[segment[k] % len(side)] = 1 if segment[k] < len(side) else -1


def _equilibrate(matrix: Sparse, rows: int) -> tuple[Sparse, Floats, Floats]:
    """The matrix with entries near one, and the powers of two on its rows and columns."""
    row, column = np.zeros(rows), np.zeros(matrix.size)
    if (np.abs(matrix.value) != 1).any():
        size, owner = np.log2(np.abs(matrix.value)), matrix.owners()
        per_row = np.maximum(np.bincount(matrix.idx, minlength=rows), 1)
        per_column = np.maximum(np.diff(matrix.ptr), 1)
        for _ in range(4):
            row = -np.bincount(matrix.idx, size + column[owner], rows) / per_row
            column = -np.bincount(owner, size + row[matrix.idx], matrix.size) / per_column
        row, column = np.round(row), np.round(column)
        matrix = matrix._replace(value=matrix.value * np.exp2(row[matrix.idx] + column[owner]))
    return matrix, np.exp2(row), np.exp2(column)


class SegmentProgram:
    def __init__(self, matrix: Sparse, rows: int) -> None:
        self.matrix, self.n = matrix, matrix.size
        self._scaled, self.row_scale, self.unit = _equilibrate(matrix, rows)
        self.y = np.zeros(rows)
        self.side = np.zeros(self.n, np.int8)  # 1 or -1 where the up or the down segment is basic.
        self.slack = np.ones(rows, bool)  # The rows whose own slack is basic.

    def begin_from(self, columns: Ints, rows: Ints) -> None:
        """Make these columns basic, in place of these rows' slacks."""
        self.side[columns], self.slack[rows] = 1, False

    def price(self, slope: Floats, width: Floats, wanted: Ints) -> Pricing:
        """Price d = 0 with the basis as it stands, as far as that is triangular."""
        substitute(
            self.matrix, peel(self.matrix, self.side != 0, self.slack)[1], self.side, slope, self.y
        )
        return Pricing(
            *_price(self.matrix, self.y, slope, width, np.zeros(2 * self.n), self.unit, wanted)
        )

    def solve(
        self, slope: Floats, width: Floats, mesh: float, seconds: float, rounds: int | None = None
    ) -> tuple[Floats, Pricing]:
        """The best z; or, given `rounds`, the first z ≠ 0 after that many solves."""
        z, wanted = np.zeros(2 * self.n), np.zeros(self.n, bool)
        pricing = self.price(slope, width, wanted)
        for done in range(_SIFTING_ROUNDS + 4):
            if pricing.worst < _UNDERFLOW or (rounds and done >= rounds and z.any()):
                break
            wanted |= self.side != 0
            core, pairs = peel(self.matrix, wanted, self.slack)
            if not core.any():
                break  # Only rounding in the triangular part is in breach.
            if self.n < _SMALL or done >= _SIFTING_ROUNDS or len(pairs) < 0.05 * len(self.y):
                wanted[:], core, pairs = True, np.ones(self.n, bool), pairs[:0]
            answer, found = self._run(core, pricing.reduced / pricing.worst, width, mesh, seconds)
            if answer.outcome != lp.Outcome.kOptimal:
                break
            z = found
            self.y += answer.multipliers * pricing.worst
            substitute(self.matrix, pairs, self.side, slope, self.y)
            pricing = Pricing(*_price(self.matrix, self.y, slope, width, z, self.unit, wanted))
        return z, pricing

    def reach(
        self, slope: Floats, width: Floats, rhs: Floats, seconds: float
    ) -> tuple[lp.Answer, Floats]:
        """The cheapest z with A(z_up − z_down) = rhs, from no basis."""
        units = np.tile(self.unit, 2)
        mesh = largest(rhs * self.row_scale) or largest(width / units) or 1.0
        slope = slope / (largest(slope * units) or 1.0)
        return self._run(np.ones(self.n, bool), slope, width, mesh, seconds, rhs)

    def _run(
        self,
        core: Ints,
        slope: Floats,
        width: Floats,
        mesh: float,
        seconds: float,
        rhs: Floats | None = None,
    ) -> tuple[lp.Answer, Floats]:
        """One call of HiGHS. Its multipliers come back in the block's own rows and units."""
        cold = rhs is not None
        segment, basic, row, *matrix = _extract(
            self._scaled, core, self.side, width, len(self.y), cold
        )
        cost, upper, _ = scaled = _scale(segment, slope, width, self.unit, mesh)
        sides = np.zeros(len(row)) if rhs is None else rhs * self.row_scale / mesh
        program = lp.Program(Sparse(*matrix), cost, np.zeros(len(cost)), upper, sides, sides)
        answer = lp.solve(program, None if cold else (basic, self.slack[row]), seconds)
        z, y = np.zeros(2 * self.n), np.zeros(len(self.y))
        if answer.outcome != lp.Outcome.kOptimal:
            return answer, z
        y[row], now = answer.multipliers * self.row_scale[row], answer.basic.astype(np.int64)
        _read_back(segment, answer.values, scaled, width, now, row, z, self.side, self.slack)
        return answer._replace(multipliers=y), z
