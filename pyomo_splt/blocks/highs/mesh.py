"""Step 2 of §5.3 for one HiGHS block: solve PL_q(α, δ, x), and refine the mesh until the η-ratio
holds.

  d       the block's step, within the trust region of size α
  h^S     the separable approximation of the objective's change, scaled by σ
  h^PL    the piecewise-linear interpolation of h^S, on a mesh of size δ
  η       the ratio h^PL(d) / min h^S, which must be at least η₀

The thesis starts each iteration from δ = α, and halves δ. Here a block keeps its δ between
iterations: δ doubles when the step reaches it, and otherwise shrinks towards the step. The
denominator of η is an estimate from the multipliers. A mesh finer than α is searched two
segments at a time, with their centre moved to each solution (Kamesam and Meyer).
"""

import math

import numpy as np

from pyomo_splt.blocks.highs.segments import SegmentProgram
from pyomo_splt.blocks.messages import Request
from pyomo_splt.core.arrays import Floats, Sparse, dot
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.evaluate import Totals, slopes
from pyomo_splt.core.jit import kernel
from pyomo_splt.core.problem import LinearBlock
from pyomo_splt.core.terms import Terms

_REFINEMENTS = 12
_RECENTRINGS = 4
_FINEST = 1e-15  # The least δ, as a share of the magnitude of x.
_STRAIGHT_WIDTH = 16.0  # How much further than the mesh a variable that is in no term may go.


@kernel
def _segment_slopes(
    totals: Sparse, cost: Floats, terms: Terms, at: Totals, sigma: float, d: Floats, width: Floats
) -> Floats:
    """Return the slopes of h^S on the segments beside d, the up segments first.

    Each is f′ at the segment's middle, since differences of f would cancel.
    """
    n = len(cost)
    slope = np.empty(2 * n)
    for side in range(2):
        sign = 1.0 - 2.0 * side
        for v in range(n):
            offset = sigma * (d[v] + 0.5 * sign * width[side * n + v])
            total = cost[v]
            for e in range(totals.ptr[v], totals.ptr[v + 1]):
                term = totals.idx[e]
                weight = totals.value[e]
                price = at.g[term]
                if offset:
                    price = slopes(terms, term, at.t[term] + weight * offset)[0]
                total += weight * price
            slope[side * n + v] = sign * total
    return slope


@kernel
def _estimate_separable_minimum(
    reduced: Floats, noise: Floats, slope: Floats, tangent: Floats, width: Floats
) -> float:
    """Estimate min h^S, which is the denominator of the η-ratio.

    On each segment, h^S is taken as the parabola that has the reduced tangent at the start, and
    the segment's mean slope. The estimate is the sum of those parabolas' minima.
    """
    total = 0.0
    for s in range(len(slope)):
        bend = slope[s] - tangent[s]
        start = reduced[s] - bend + noise[s]
        if start * width[s] < 0.0:
            total -= 0.25 * start * start / max(bend, -start) * width[s]
    return total


class Mesh:
    """One block's mesh size δ, and the piecewise-linear programs on that mesh."""

    def __init__(self, block: LinearBlock, program: SegmentProgram) -> None:
        self.block = block
        self.program = program
        self.n = len(block.cost)
        straight = np.diff(block.totals.ptr) == 0
        # Each segment's width for δ = 1.
        self.spacing = np.tile(program.unit * np.where(straight, _STRAIGHT_WIDTH, 1.0), 2)
        self.delta = math.inf

    def step(
        self, request: Request, terms: Terms, at: Totals, room: Floats, tangent: Floats, size: float
    ) -> tuple[Floats, float]:
        """Return the step d and its value h^PL(d). `size` is the magnitude of x."""
        step = request.step
        assert step is not None
        if step.sigma == 0:
            return self._solve_linear(step.radius, room, tangent, size, request.deadline)

        if self.delta == math.inf:
            self.delta = 0.1 * size
        self.delta = min(self.delta, step.radius)
        finest = _FINEST * size

        # Refine the mesh until the η-ratio is satisfactory. Where a sweep follows, the sweep makes
        # up for a coarse mesh and for an inexact solve.
        refinements = 2 if request.moves else _REFINEMENTS
        for _ in range(refinements):
            d, h_pl, h_s = self._solve_piecewise_linear(request, terms, at, room, tangent)
            eta_ratio_holds = h_pl <= step.eta0 * h_s
            if eta_ratio_holds or self.delta <= finest:
                break
            if h_pl:
                self.delta *= 0.5
            else:  # The mesh is so coarse that it shows no descent at all.
                self.delta *= 0.1

        self._fit_next_mesh(d, finest)
        return d, h_pl

    def _solve_linear(
        self, radius: float, room: Floats, tangent: Floats, size: float, deadline: Deadline
    ) -> tuple[Floats, float]:
        """Return d and h^L(d) for the linear approximation, which needs no mesh."""
        width = np.minimum(room, min(radius, 1e2 * size) * self.spacing)
        z, _ = self.program.solve(tangent, width, min(radius, size), deadline)
        return z[: self.n] - z[self.n :], dot(tangent, z)

    def _fit_next_mesh(self, d: Floats, finest: float) -> None:
        """Set the next iteration's first δ to twice this step's length, unless that is far finer."""
        length = float(np.abs(d / self.spacing[: self.n]).max(initial=0.0))
        if length > 0:
            self.delta = max(2 * length, 0.15 * self.delta)
        self.delta = max(self.delta, finest)

    def _solve_piecewise_linear(
        self, request: Request, terms: Terms, at: Totals, room: Floats, tangent: Floats
    ) -> tuple[Floats, float, float]:
        """Solve PL_q on the present mesh. Return d, h^PL(d) and an estimate of min h^S."""
        # One round of sifting is enough before a sweep. But a block that steps while the gap is
        # measured may be the last with anything to gain, and a round would then cost a whole pass.
        rounds = 1 if request.moves and not request.gap else 0
        assert request.step is not None
        block = self.block
        n = self.n
        step = request.step
        d = np.zeros(n)
        h_pl = 0.0
        h_s = 0.0
        for centre in range(_RECENTRINGS if step.full_mesh else 1):
            left = room
            if centre:
                limit = np.minimum(room, step.radius * self.spacing)
                left = np.maximum(limit - np.concatenate([d, -d]), 0.0)
            width = np.minimum(left, self.delta * self.spacing)
            slope = _segment_slopes(block.totals, block.cost, terms, at, step.sigma, d, width)
            z, pricing = self.program.solve(slope, width, self.delta, request.deadline, rounds)
            if centre == 0:
                h_s = _estimate_separable_minimum(
                    pricing.reduced, pricing.noise, slope, tangent, width
                )
            gain = dot(pricing.reduced, z)
            if not gain < 0:
                break
            d = d + z[:n] - z[n:]
            h_pl += gain
        return d, h_pl, h_s
