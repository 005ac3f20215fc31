"""The piecewise-linear subproblem PL_q(α, σ, δ) of a HiGHS block (§5.3, step 2).

The mesh δ is the block's own: it doubles when the step reaches it, shrinks towards the step
otherwise, and is refined until the η-ratio holds. A mesh finer than the radius is searched two
segments at a time, moving their centre to each solution (Kamesam and Meyer).
"""

import math

import numpy as np

from pyomo_splt.blocks.highs.segments import SegmentProgram
from pyomo_splt.blocks.messages import Request
from pyomo_splt.core.arrays import Floats, Sparse, dot
from pyomo_splt.core.evaluate import Totals, slopes
from pyomo_splt.core.jit import kernel
from pyomo_splt.core.problem import LinearBlock
from pyomo_splt.core.terms import Terms

_REFINEMENTS = 12
_RECENTRINGS = 4
_STRAIGHT_WIDTH = 16.0  # How much further than the mesh a variable that is in no term may go.


@kernel
def _segment_slopes(
    totals: Sparse, cost: Floats, terms: Terms, at: Totals, sigma: float, d: Floats, width: Floats
) -> Floats:
    """Slopes of h^S on the segments beside d. They come from f′, as differences of f cancel."""
    n = len(cost)
    slope = np.empty(2 * n)
    for side in range(2):
        sign = 1.0 - 2.0 * side
        for v in range(n):
            offset = sigma * (d[v] + 0.5 * sign * width[side * n + v])
            total = cost[v]
            for e in range(totals.ptr[v], totals.ptr[v + 1]):
                j = totals.idx[e]
                c = totals.value[e]
                total += c * (slopes(terms, j, at.t[j] + c * offset)[0] if offset else at.g[j])
            slope[side * n + v] = sign * total
    return slope


@kernel
def _hidden_descent(
    reduced: Floats, noise: Floats, slope: Floats, tangent: Floats, width: Floats
) -> float:
    """Σ min over each segment of the parabola with its reduced tangent and its mean slope."""
    total = 0.0
    for s in range(len(slope)):
        bend = slope[s] - tangent[s]
        start = reduced[s] - bend + noise[s]
        if start * width[s] < 0.0:
            total -= 0.25 * start * start / max(bend, -start) * width[s]
    return total


class Mesh:
    def __init__(self, block: LinearBlock, program: SegmentProgram) -> None:
        self.block = block
        self.program = program
        self.n = len(block.cost)
        straight = np.diff(block.totals.ptr) == 0
        self.spacing = np.tile(program.unit * np.where(straight, _STRAIGHT_WIDTH, 1.0), 2)
        self.delta = math.inf

    def step(
        self, request: Request, terms: Terms, at: Totals, room: Floats, tangent: Floats, size: float
    ) -> tuple[Floats, float]:
        """d and h^PL(d), for an x of this `size`."""
        assert request.step is not None
        n = self.n
        step = request.step
        if step.sigma == 0:
            width = np.minimum(room, min(step.radius, 1e2 * size) * self.spacing)
            z, _ = self.program.solve(tangent, width, min(step.radius, size), request.deadline)
            return z[:n] - z[n:], dot(tangent, z)
        self.delta = min(0.1 * size if self.delta == math.inf else self.delta, step.radius)
        # Where a sweep follows, it makes up for a coarse mesh and for an inexact solve.
        for _ in range(2 if request.moves else _REFINEMENTS):
            d, predicted, hoped = self._solve(request, terms, at, room, tangent)
            if predicted <= step.eta0 * hoped or self.delta <= 1e-15 * size:
                break
            self.delta *= 0.5 if predicted else 0.1
        length = float(np.abs(d / self.spacing[:n]).max(initial=0.0))
        if length > 0:
            self.delta = max(2 * length, 0.15 * self.delta)
        self.delta = max(self.delta, 1e-15 * size)
        return d, predicted

    def _solve(
        self, request: Request, terms: Terms, at: Totals, room: Floats, tangent: Floats
    ) -> tuple[Floats, float, float]:
        """d, h^PL(d), and an estimate of min h^S, which is the η-ratio's denominator."""
        # One round of sifting is enough before a sweep. But a block that steps while the gap is
        # measured may be the last with anything to gain, and a round would then cost a whole pass.
        rounds = 1 if request.moves and not request.gap else 0
        assert request.step is not None
        block = self.block
        n = self.n
        step = request.step
        d = np.zeros(n)
        predicted = 0.0
        hoped = 0.0
        for centre in range(_RECENTRINGS if step.full_mesh else 1):
            left = room
            if centre:
                limit = np.minimum(room, step.radius * self.spacing)
                left = np.maximum(limit - np.concatenate([d, -d]), 0.0)
            width = np.minimum(left, self.delta * self.spacing)
            slope = _segment_slopes(block.totals, block.cost, terms, at, step.sigma, d, width)
            z, pricing = self.program.solve(slope, width, self.delta, request.deadline, rounds)
            if centre == 0:
                hoped = _hidden_descent(pricing.reduced, pricing.noise, slope, tangent, width)
            gain = dot(pricing.reduced, z)
            if not gain < 0:
                break
            d = d + z[:n] - z[n:]
            predicted = predicted + gain
        return d, predicted, hoped
