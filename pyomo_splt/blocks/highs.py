"""The HiGHS subsolver: the piecewise-linear subproblem of any block (§5.3, step 2).

The mesh δ is the block's own: it doubles when the step reaches it, shrinks towards the step
otherwise, and is refined until the η-ratio holds. A mesh finer than the radius is searched two
segments at a time, moving their centre to each solution (Kamesam and Meyer).
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks import nullspace
from pyomo_splt.blocks.lp import Outcome
from pyomo_splt.blocks.messages import Proposal, Request
from pyomo_splt.blocks.network import NetworkSolver
from pyomo_splt.blocks.peeling import peel
from pyomo_splt.blocks.segments import Pricing, SegmentProgram
from pyomo_splt.core import moves
from pyomo_splt.core.arrays import Floats, Ints, Sparse, dot, indices, largest
from pyomo_splt.core.errors import SubsolverError
from pyomo_splt.core.evaluate import Totals, line_search, slopes
from pyomo_splt.core.jit import kernel
from pyomo_splt.core.problem import Block, NetworkBlock
from pyomo_splt.core.products import combine, dots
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
            offset, total = sigma * (d[v] + 0.5 * sign * width[side * n + v]), cost[v]
            for e in range(totals.ptr[v], totals.ptr[v + 1]):
                j, c = totals.idx[e], totals.value[e]
                total += c * (
                    at.g[j] if offset == 0.0 else slopes(terms, j, at.t[j] + c * offset)[0]
                )
            slope[side * n + v] = sign * total
    return slope


@kernel
def _moved(x: Floats, d: Floats, lower: Floats, upper: Floats) -> Floats:
    """x + d, with what rounding leaves beside a bound put on it."""
    new = x.copy()
    for v in range(len(x)):
        if d[v] != 0.0:
            bound = upper[v] if d[v] > 0.0 else lower[v]
            new[v] = bound if (bound - (x[v] + d[v])) / d[v] <= 1e-13 else x[v] + d[v]
    return new


@kernel
def _closable(
    reduced: Floats, noise: Floats, room: Floats, x: Floats, far: Floats
) -> tuple[float, bool]:
    """Σ (downhill slope × room), with `far` in place of endless room; and whether none was.

    A slope within rounding of zero is charged only for the size of its variable.
    """
    n, gap, bounded = len(x), 0.0, True
    for s in range(2 * n):
        if reduced[s] < 0.0 and room[s] > 0.0:
            if -reduced[s] <= noise[s]:
                gap -= reduced[s] * min(room[s], abs(x[s % n]))
            elif room[s] < np.inf:
                gap -= reduced[s] * room[s]
            else:
                gap, bounded = gap - reduced[s] * far[s % n], False
    return gap, bounded


class _Step(NamedTuple):
    d: Floats
    predicted: float


class HighsSolver:
    size = 1

    def __init__(self, block: Block, terms: int) -> None:
        self.network = block if isinstance(block, NetworkBlock) else None
        self.block = block.as_linear() if isinstance(block, NetworkBlock) else block
        self.terms, self.n, self.rows = terms, len(block.cost), len(self.block.rhs)
        self.program = SegmentProgram(self.block.matrix, self.rows)
        straight = np.diff(block.totals.ptr) == 0
        self.spacing = np.tile(self.program.unit * np.where(straight, _STRAIGHT_WIDTH, 1.0), 2)
        self.sides = largest(self.block.rhs * self.program.row_scale)
        self.mesh = math.inf

    def start(self, request: Request, guess: Sparse | None) -> Sparse | tuple[int, Ints]:
        """The point nearest the guess, or else the cheapest at the prices; or rows that no point satisfies."""
        assert request.prices is not None
        if self.network is not None:
            return self._plant_tree(request.prices, guess)
        block, cheapest = self.block, [self._tangent(request.prices)]
        magnitudes = block.matrix._replace(value=np.abs(block.matrix.value))
        x = np.clip(0.0, block.lower, block.upper)  # So that no huge bound sets the scale.
        if guess is not None:
            x, cheapest = np.clip(guess.dense(0, self.n), block.lower, block.upper), []
        for attempt in range(4):  # Later rounds remove what HiGHS's tolerance left of Ax − b.
            residual = block.rhs - combine(block.matrix, x, self.rows)
            size = combine(magnitudes, np.abs(x), self.rows) + np.abs(block.rhs)
            if (attempt or not cheapest) and (np.abs(residual) <= 1e-14 * size).all():
                break
            for slope in [*cheapest, np.ones(2 * self.n)]:
                answer, z = self.program.reach(slope, self._room(x), residual, request.seconds)
                if answer.outcome in (Outcome.kOptimal, Outcome.kInfeasible):
                    break
            if answer.outcome == Outcome.kOptimal:
                x, cheapest = _moved(x, z[: self.n] - z[self.n :], block.lower, block.upper), []
            elif (np.abs(residual) <= 1e-9 * np.maximum(size, 1e-3 * largest(size))).all():
                break
            elif answer.outcome in (Outcome.kInfeasible, Outcome.kModelEmpty):
                blame = np.abs(answer.multipliers if answer.multipliers.any() else residual)
                return 0, np.flatnonzero(blame > 1e-9 * blame.max())
            else:
                raise SubsolverError(
                    f"HiGHS found no start for {block.name}: {answer.outcome.name}"
                )
        return Sparse.from_dense(x)

    def _plant_tree(self, prices: Floats, guess: Sparse | None = None) -> Sparse | tuple[int, Ints]:
        """A network's starting basis is a shortest-path tree, and its point follows from that."""
        assert self.network is not None
        solver = NetworkSolver([self.network], self.terms)
        found, tree = solver.load(prices, guess), solver.forest.tree[0, : solver.forest.size[0]]
        self.program.begin_from(tree, self.network.graph.head[tree])
        # A node out of reach gets a multiplier high enough to keep its arcs priced out.
        self.program.y[self.program.slack] = np.abs(self._tangent(prices)).sum()
        self.program.y[self.network.source] = 0.0
        return found

    def solve(
        self, request: Request, point: Sparse, base: Totals, at: Totals, change: Floats
    ) -> Proposal:
        block, x, proposal = self.block, point.dense(0, self.n), Proposal(change)
        room = self._room(x)
        if self.network is not None and not self.program.side.any():
            self._plant_tree(at.g)
        if request.prices is not None:
            self._measure(request, x, room, proposal)
        if request.radius == 0:
            return proposal
        tangent = self._tangent(at.g)
        if request.prices is None:
            pricing = self.program.price(tangent, room, np.zeros(self.n, bool))
            typical = np.abs(x / self.program.unit).mean() or self._extent(x)
            proposal.gap, _ = _closable(*pricing[:2], room, x, typical * self.program.unit)
        if proposal.gap <= request.negligible:
            d, predicted = np.zeros(self.n), 0.0
        elif request.sigma == 0:
            d, predicted = self._linear_step(request, x, room, tangent)
        else:
            d, predicted = self._refined_step(request, x, room, tangent, at)
        shift = combine(block.totals, d, self.terms)
        term = indices(np.flatnonzero(shift))
        linear, fraction = dot(block.cost, d), 1.0
        if request.chained and request.sigma > 0:  # The block's own ratio check.
            fraction = line_search(request.terms, at, term, shift[term], linear, request.sigma, 1.0)
        change[term] += fraction * shift[term]
        proposal.linear, proposal.predicted = fraction * linear, predicted
        self._report(request, x, _moved(x, fraction * d, block.lower, block.upper), d, at, proposal)
        return proposal

    def _room(self, x: Floats) -> Floats:
        return np.maximum(np.concatenate([self.block.upper - x, x - self.block.lower]), 0.0)

    def _tangent(self, prices: Floats, with_cost: bool = True) -> Floats:
        slope = dots(self.block.totals, prices) + (self.block.cost if with_cost else 0.0)
        return np.concatenate([slope, -slope])

    def _extent(self, x: Floats) -> float:
        return max(float(np.abs(x / self.program.unit).max(initial=0.0)), self.sides) or 1.0

    def _measure(self, request: Request, x: Floats, room: Floats, proposal: Proposal) -> None:
        """−min h^L, read from the multipliers, so that it holds however well HiGHS did."""
        assert request.prices is not None
        program, extent = self.program, self._extent(x)
        slope, unit = self._tangent(request.prices, request.with_cost), np.tile(program.unit, 2)
        floor = 1e-15 * float(np.abs(slope * unit).max(initial=0.0)) / unit
        for stretch in (1e2, 1e7):  # A box keeps the program bounded; the multipliers ignore it.
            box = np.minimum(room, stretch * extent * unit)
            _, (reduced, noise, _) = program.solve(slope, box, extent, request.seconds)
            gap, proposal.bounded = _closable(
                reduced, 8 * noise + floor, room, x, extent * program.unit
            )
            if proposal.bounded or stretch == 1e2:
                proposal.gap = gap
            if proposal.bounded or gap > 1e4 * request.negligible > 0:
                break
        residual = combine(self.block.matrix, x, self.rows) - self.block.rhs
        proposal.gap += max(dot(program.y, residual), 0.0)
        proposal.duals = [program.y.copy()] if request.duals else []

    def _linear_step(self, request: Request, x: Floats, room: Floats, tangent: Floats) -> _Step:
        extent = self._extent(x)
        width = np.minimum(room, min(request.radius, 1e2 * extent) * self.spacing)
        z, _ = self.program.solve(tangent, width, min(request.radius, extent), request.seconds)
        return _Step(z[: self.n] - z[self.n :], dot(tangent, z))

    def _refined_step(
        self, request: Request, x: Floats, room: Floats, tangent: Floats, at: Totals
    ) -> _Step:
        extent = self._extent(x)
        if self.mesh == math.inf:
            self.mesh = 0.1 * extent
        self.mesh = min(self.mesh, request.radius)
        for _ in range(1 if request.moves else _REFINEMENTS):
            step, hoped = self._mesh_step(request, x, room, tangent, at)
            if step.predicted <= request.eta0 * hoped or self.mesh <= 1e-15 * extent:
                break
            self.mesh *= 0.5 if step.d.any() else 0.1
        length = float(np.abs(step.d / self.spacing[: self.n]).max(initial=0.0))
        if length >= 0.99 * self.mesh:
            self.mesh = 2 * length
        elif length > 0:
            self.mesh = max(2 * length, 0.15 * self.mesh)
        self.mesh = max(self.mesh, 1e-15 * extent)
        return step

    def _mesh_step(
        self, request: Request, x: Floats, room: Floats, tangent: Floats, at: Totals
    ) -> tuple[_Step, float]:
        """Solve PL_q(α, σ, δ), and estimate min h^S, the η-ratio's denominator."""
        block, n = self.block, self.n
        d, predicted, hoped = np.zeros(n), 0.0, 0.0
        for centre in range(_RECENTRINGS if request.full_mesh else 1):
            if centre:
                inside = request.radius * self.spacing - np.concatenate([d, -d])
                room = np.minimum(self._room(x + d), np.maximum(inside, 0.0))
            width = np.minimum(room, self.mesh * self.spacing)
            slope = _segment_slopes(
                block.totals, block.cost, request.terms, at, request.sigma, d, width
            )
            rounds = 1 if request.moves else None  # The sweep makes up for an inexact step.
            z, pricing = self.program.solve(slope, width, self.mesh, request.seconds, rounds)
            if centre == 0:
                hoped = _hidden_descent(pricing, slope, tangent, width)
            gain = dot(pricing.reduced, z)
            if not gain < 0:
                break
            d, predicted = d + z[:n] - z[n:], predicted + gain
        return _Step(d, predicted), hoped

    def _report(
        self, request: Request, x: Floats, new: Floats, d: Floats, at: Totals, proposal: Proposal
    ) -> None:
        """Fill in the new point and the moves from it."""
        block = self.block
        likely = new if request.chained else 0.5 * (x + new)  # The master may shorten the step.
        looseness = np.minimum(likely - block.lower, block.upper - likely)
        free = (looseness > 0) | (d != 0)
        if request.moves:  # The sweep may use what the mesh was too coarse for.
            wanted = np.zeros(self.n, bool)
            self.program.price(self._tangent(at.g), self._room(new), wanted)
            basic = self.program.side != 0
            free |= peel(block.matrix, free | wanted | basic, np.zeros(self.rows, bool))[0]
            looseness = np.where(basic, np.maximum(looseness, 1e-300), looseness)
        support = np.flatnonzero(free | (new != 0))
        proposal.point = Sparse.of([0, len(support)], support, new[support])
        proposal.changed = indices(np.flatnonzero(d[support]))
        proposal.before = x[support[proposal.changed]]
        if request.moves:
            direction = nullspace.null_basis(
                block.matrix, self.rows, free, looseness / self.program.unit
            )
            effect, linear = nullspace.effects(direction, block.totals, block.cost, self.terms)
            direction = direction._replace(idx=indices(np.searchsorted(support, direction.idx)))
            found = moves.collect(direction, effect, linear, len(support), self.terms)
            found.box[:, moves.LOWER] = block.lower[support[found.slot]]
            found.box[:, moves.UPPER] = block.upper[support[found.slot]]
            proposal.moves = found


def _hidden_descent(pricing: Pricing, slope: Floats, tangent: Floats, width: Floats) -> float:
    """Σ min over each segment of the parabola with its reduced tangent and its mean slope."""
    bend = slope - tangent
    start = pricing.reduced - bend + pricing.noise
    s = np.flatnonzero((start < 0) & (width > 0))
    return -0.25 * dot(start[s] ** 2 / np.maximum(bend[s], -start[s]), width[s])
