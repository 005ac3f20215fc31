"""The linear program behind a HiGHS block: two segments for each variable, one up and one down.

    minimise  Σ slope·z    subject to  A(z_up − z_down) = 0,  0 ≤ z ≤ width

The block keeps its basis between solves. HiGHS sees only the working set (the basis and the
variables that price out as attractive) and only the chains in the core of that, started from the
basis. Its tolerances are absolute, so every solve is posed relative to the last: the multipliers are
taken off the slopes, the rest is scaled up, and z is in units of the mesh.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.highs import lp
from pyomo_splt.blocks.highs.chain_program import Segments, build_program, read_back
from pyomo_splt.blocks.highs.chains import Chains, apart, contract
from pyomo_splt.blocks.highs.peeling import peel, substitute
from pyomo_splt.core.arrays import EPSILON, Flags, Floats, Ints, Sparse, largest
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.jit import kernel

_DUST = 1e-15  # As a share of the largest multiplier, in the scaled rows.
_UNDERFLOW = 1e-200  # A smaller breach cannot be scaled up to one.
_SMALL = 200  # A block with fewer variables goes to HiGHS whole.
_SIFTING_ROUNDS = 6  # After so many solves of a working set, any block goes whole.


class SegmentPrices(NamedTuple):
    """The reduced slopes of the up segments and then the down segments."""

    reduced: Floats
    noise: Floats  # The rounding in `reduced`.
    worst: float  # The largest breach of complementary slackness, per unit of its variable.


@kernel
def _price(
    matrix: Sparse, y: Floats, slope: Floats, width: Floats, z: Floats, unit: Floats, wanted: Flags
) -> tuple[Floats, Floats, float]:
    """Return the parts of `SegmentPrices` at the multipliers y.

    Each variable that breaches complementary slackness is flagged in `wanted`.
    """
    n = len(unit)
    worst = 0.0
    reduced = np.empty(2 * n)
    noise = np.empty(2 * n)
    for v in range(n):
        total = 0.0
        size = 0.0
        for e in range(matrix.ptr[v], matrix.ptr[v + 1]):
            total += matrix.value[e] * y[matrix.idx[e]]
            size += abs(matrix.value[e] * y[matrix.idx[e]])
        reduced[v] = slope[v] - total
        reduced[n + v] = slope[n + v] + total
        for s in (v, n + v):
            noise[s] = 4 * EPSILON * (size + abs(slope[s]))
            should_grow = z[s] < width[s] and reduced[s] < -noise[s]
            if should_grow or (z[s] > 0 and reduced[s] > noise[s]):
                wanted[v] = True
                worst = max(worst, abs(reduced[s]) * unit[v])
    return reduced, noise, worst


def _equilibrate(matrix: Sparse, rows: int) -> tuple[Sparse, Floats, Floats]:
    """Scale the matrix to entries near one. Also return the powers of two on its rows and columns."""
    row = np.zeros(rows)
    column = np.zeros(matrix.size)
    if (np.abs(matrix.value) != 1).any():
        size = np.log2(np.abs(matrix.value))
        owner = matrix.owners()
        per_row = np.maximum(np.bincount(matrix.idx, minlength=rows), 1)
        per_column = np.maximum(np.diff(matrix.ptr), 1)
        for _ in range(4):
            row = -np.bincount(matrix.idx, size + column[owner], rows) / per_row
            column = -np.bincount(owner, size + row[matrix.idx], matrix.size) / per_column
        row = np.round(row)
        column = np.round(column)
        matrix = matrix._replace(value=matrix.value * np.exp2(row[matrix.idx] + column[owner]))
    return matrix, np.exp2(row), np.exp2(column)


class SegmentProgram:
    """One block's program over segments, with the basis and multipliers y of its last solve."""

    def __init__(self, matrix: Sparse, rows: int) -> None:
        self.matrix = matrix
        self.n = matrix.size
        self._scaled, self.row_scale, self.unit = _equilibrate(matrix, rows)
        self.y = np.zeros(rows)
        self.side = np.zeros(self.n, np.int8)  # 1 or -1 where the up or the down segment is basic.
        self.slack = np.ones(rows, bool)  # The rows whose own slack is basic.
        self._order: Ints | None = None  # The basis's peeling order, until it changes.

    def begin_from(self, columns: Ints, rows: Ints) -> None:
        """Make these columns basic, in place of these rows' slacks."""
        self.side[columns] = 1
        self.slack[rows] = False
        self._order = None

    def price(self, slope: Floats, width: Floats, wanted: Flags) -> SegmentPrices:
        """Price d = 0 with the basis as it stands, as far as that is triangular."""
        if self._order is None:
            self._order = peel(self.matrix, self.side != 0, self.slack)[1]
        substitute(self.matrix, self._order, self.side, slope, self.y)
        return self._prices(slope, width, np.zeros(2 * self.n), wanted)

    def without_dust(self, slope: Floats, width: Floats, z: Floats) -> SegmentPrices:
        """Set to zero the multipliers that are only rounding, and price z again.

        Such a multiplier makes its row's slack seem to gain without end. Any multipliers give a true bound.
        """
        sizes = np.abs(self.y / self.row_scale)
        self.y[sizes <= _DUST * largest(sizes)] = 0.0
        return self._prices(slope, width, z, np.zeros(self.n, bool))

    def _prices(self, slope: Floats, width: Floats, z: Floats, wanted: Flags) -> SegmentPrices:
        """Price z at the present multipliers."""
        return SegmentPrices(*_price(self.matrix, self.y, slope, width, z, self.unit, wanted))

    def solve(
        self, slope: Floats, width: Floats, mesh: float, deadline: Deadline, rounds: int = 0
    ) -> tuple[Floats, SegmentPrices]:
        """Return the best z and its prices, by sifting: solve a working set, price, and repeat.

        Given `rounds`, return the first z ≠ 0 after that many solves.
        """
        z = np.zeros(2 * self.n)
        wanted = np.zeros(self.n, bool)
        pricing = self.price(slope, width, wanted)
        for done in range(_SIFTING_ROUNDS + 4):
            if pricing.worst < _UNDERFLOW:
                break
            if rounds and done >= rounds and z.any():
                break
            wanted |= self.side != 0
            core, pairs = peel(self.matrix, wanted, self.slack)
            if not len(core):
                break  # Only rounding in the triangular part is in breach.
            if self.n < _SMALL or done >= _SIFTING_ROUNDS or len(pairs) < 0.05 * len(self.y):
                # Peeling saves too little, so HiGHS gets the whole block.
                wanted[:] = True
                chains = apart(self._scaled, len(self.y))
                pairs = pairs[:0]
            else:
                chains = contract(self._scaled, core, self.slack)
            given = Segments(pricing.reduced, width, self.unit, pricing.worst, mesh)
            answer, found = self._run(chains, given, deadline)
            if answer.outcome != lp.Outcome.kOptimal:
                break
            z = found
            self.y += answer.multipliers
            substitute(self.matrix, pairs, self.side, slope, self.y)
            pricing = self._prices(slope, width, z, wanted)
        return z, pricing

    def reach(
        self, slope: Floats, width: Floats, rhs: Floats, deadline: Deadline
    ) -> tuple[lp.LpAnswer, Floats]:
        """Find the cheapest z with A(z_up − z_down) = rhs, from no basis."""
        units = np.tile(self.unit, 2)
        mesh = largest(rhs * self.row_scale) or largest(width / units) or 1.0
        given = Segments(slope, width, self.unit, largest(slope * units) or 1.0, mesh)
        return self._run(apart(self._scaled, len(self.y)), given, deadline, rhs)

    def _run(
        self, chains: Chains, given: Segments, deadline: Deadline, rhs: Floats | None = None
    ) -> tuple[lp.LpAnswer, Floats]:
        """Call HiGHS once. Return its answer, with multipliers in the block's own rows, and z."""
        segment, basic, cost, upper, *matrix = build_program(chains, given, self.side)
        if rhs is None:
            sides = np.zeros(len(chains.row))
            basis = (basic, self.slack[chains.row])
        else:
            sides = rhs * self.row_scale / given.mesh
            basis = None
        program = lp.Program(Sparse(*matrix), cost, np.zeros(len(cost)), upper, sides, sides)
        answer = lp.solve(program, basis, deadline)
        if answer.outcome != lp.Outcome.kOptimal:
            return answer, np.zeros(2 * self.n)
        self._order = None
        found = answer.values, answer.multipliers, answer.basic.astype(np.int64)
        z, y = read_back(self._scaled, chains, given, segment, *found, self.side, self.slack)
        return answer._replace(multipliers=y * self.row_scale), z
