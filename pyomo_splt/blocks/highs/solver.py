"""The HiGHS subsolver, for any block: its start, its gap, its step and its moves."""

import numpy as np

from pyomo_splt.blocks.batch import is_flexible
from pyomo_splt.blocks.highs import nullspace
from pyomo_splt.blocks.highs.lp import Outcome
from pyomo_splt.blocks.highs.mesh import Mesh
from pyomo_splt.blocks.highs.peeling import peel
from pyomo_splt.blocks.highs.segments import SegmentProgram
from pyomo_splt.blocks.highs.vectors import closable, moved, room_of, survey_step, tangent_of
from pyomo_splt.blocks.messages import MoveRequest, Proposal, Request, Stride
from pyomo_splt.blocks.network.graph_bundles import GraphBundles
from pyomo_splt.blocks.resident import Conflict, Start
from pyomo_splt.core import moves
from pyomo_splt.core.arrays import EPSILON, Floats, Sparse, dot, indices, largest, nonzero
from pyomo_splt.core.errors import SubsolverError
from pyomo_splt.core.evaluate import Totals, line_search
from pyomo_splt.core.problem import Block, NetworkBlock
from pyomo_splt.core.products import combine
from pyomo_splt.core.terms import Terms


class HighsSolver:
    def __init__(self, block: Block, terms: int) -> None:
        self.network = block if isinstance(block, NetworkBlock) and block.plain else None
        # The kernel keeps a copy of any other network, for its start, its gap and its trips.
        self.twin = GraphBundles([[block]], terms) if is_flexible(block) else None  # type: ignore[list-item]
        self.block = block.as_linear()
        self.terms = terms
        self.n = len(block.cost)
        self.rows = len(self.block.rhs)
        self.program = SegmentProgram(self.block.matrix, self.rows)
        self.mesh = Mesh(self.block, self.program)
        self.sides = largest(self.block.rhs * self.program.row_scale)

    def start(self, given: Start, guess: Sparse | None) -> Sparse | Conflict:
        """The point nearest the guess, or else the cheapest; or rows that no point satisfies."""
        if self.twin is not None:
            (bundle,) = self.twin.bundles
            return self.twin.start(bundle, given.prices, guess, given.trips) or bundle.export()
        if self.network is not None:
            return self._plant_tree(given.prices, guess)
        block = self.block
        cheapest = [self._tangent(given.prices)] if guess is None else []
        # Without a guess, begin near zero, so that no huge bound sets the scale.
        x = np.clip(0.0 if guess is None else guess.dense(0, self.n), block.lower, block.upper)
        for _ in range(4):  # Later rounds remove what HiGHS's tolerance left of Ax − b.
            residual = block.rhs - combine(block.matrix, x, self.rows)
            size = self._row_sizes(x)
            if not cheapest and (np.abs(residual) <= 1e-14 * size).all():
                break
            for slope in [*cheapest, np.ones(2 * self.n)]:
                answer, z = self.program.reach(slope, self._room(x), residual, given.deadline)
                if answer.outcome in (Outcome.kOptimal, Outcome.kInfeasible):
                    break
            if answer.outcome == Outcome.kOptimal:
                x = moved(x, z[: self.n] - z[self.n :], block.lower, block.upper)
                cheapest = []
            elif (np.abs(residual) <= 1e-9 * np.maximum(size, 1e-3 * largest(size))).all():
                break
            elif answer.outcome in (Outcome.kInfeasible, Outcome.kModelEmpty):
                blame = np.abs(answer.multipliers if answer.multipliers.any() else residual)
                return 0, np.flatnonzero(blame > 1e-9 * blame.max())
            else:
                raise SubsolverError(f"HiGHS found no start for {block.name}: {answer.outcome}")
        return Sparse.from_dense(x)

    def _plant_tree(self, prices: Floats, guess: Sparse | None = None) -> Sparse | Conflict:
        """A network's starting basis is a shortest-path tree, and its point follows from that."""
        assert self.network is not None
        group = GraphBundles([[self.network]], self.terms)
        (bundle,) = group.bundles
        found = group.start(bundle, prices, guess, np.zeros(0)) or bundle.export()
        tree = group.tree(bundle, prices)
        self.program.begin_from(tree, self.network.graph.head[tree])
        # A node out of reach gets a multiplier high enough to keep its arcs priced out.
        self.program.y[self.program.slack] = np.abs(self._tangent(prices)).sum()
        self.program.y[self.network.source] = 0.0
        return found

    def solve(
        self,
        request: Request,
        terms: Terms,
        point: Sparse,
        base: Totals,
        at: Totals,
        reply: Proposal,
    ) -> Stride | None:
        """Adds the block's figures to the `reply`."""
        block = self.block
        x = point.dense(0, self.n)
        step = request.step
        room = self._room(x)
        sizes = np.abs(x) / self.program.unit
        extent = max(float(sizes.max(initial=0.0)), self.sides) or 1.0
        if self.network is not None and not self.program.side.any():
            self._plant_tree(at.g)
        measured = Proposal(reply.change, duals=reply.duals, distances=reply.distances)
        if request.gap and self.twin is not None:
            self.twin.bundles[0].load(point)
            self.twin.solve(request._replace(step=None), terms, base, at, measured, lambda *_: None)
        elif request.gap:
            self._measure(request, x, room, extent, measured)
        if step:
            tangent = self._tangent(at.g)
        if not request.gap:
            reduced, noise, _ = self.program.price(tangent, room, np.zeros(self.n, bool))
            typical = (sizes.sum() / self.n or extent) * self.program.unit
            measured.gap, _ = closable(reduced, noise, room, x, typical)
        reply.gap += measured.gap
        reply.bounded &= measured.bounded
        reply.lifts += measured.lifts
        if not step:
            return None
        # A network whose gap was just measured holds its shortest-path tree. The sweep can use that tree's
        # cycles, so a small gap needs no step here.
        has_tree = request.gap and self.network
        moves = request.moves or MoveRequest()
        rests = measured.gap <= moves.negligible and not measured.lifts
        d = np.zeros(self.n)
        new = x
        if not (rests or (has_tree and measured.gap < moves.sweepable)):
            d, predicted = self.mesh.step(request, terms, at, room, tangent, extent)
            reply.predicted += predicted
        if d.any():
            shift = combine(block.totals, d, self.terms)
            linear = dot(block.cost, d)
            part = 1.0
            term = nonzero(shift)
            if step.chained and step.sigma > 0:  # Keep the part that lowers the objective most.
                part = line_search(terms, at, term, shift[term], linear, step.sigma, 1.0)
                tangent = self._tangent(at.g)
            reply.change[term] += part * shift[term]
            reply.linear += part * linear
            new = moved(x, part * d, block.lower, block.upper)
        return self._stride(request, x, new, d, tangent)

    def _row_sizes(self, x: Floats) -> Floats:
        magnitudes = self.block.matrix._replace(value=np.abs(self.block.matrix.value))
        return combine(magnitudes, np.abs(x), self.rows) + np.abs(self.block.rhs)

    def _room(self, x: Floats) -> Floats:
        return room_of(x, self.block.lower, self.block.upper)

    def _tangent(self, prices: Floats, with_cost: bool = True) -> Floats:
        return tangent_of(self.block.totals, self.block.cost, prices, with_cost)

    def _measure(
        self, request: Request, x: Floats, room: Floats, extent: float, proposal: Proposal
    ) -> None:
        """−min h^L, read from the multipliers, so that it holds however well HiGHS did."""
        assert request.gap is not None
        program = self.program
        slope = self._tangent(request.gap.prices, request.gap.with_cost)
        unit = np.concatenate([program.unit, program.unit])
        # Only in a network do all variables share a unit, and so the rounding of the largest slope.
        floor = 1e-15 * largest(slope * unit) / unit if self.network else 0.0
        for stretch in (1e2, 1e7):  # A box keeps the program bounded; the multipliers ignore it.
            box = np.minimum(room, stretch * extent * unit)
            _, (reduced, noise, _) = program.solve(slope, box, extent, request.deadline)
            far = extent * program.unit
            gap, proposal.bounded = closable(reduced, 8 * noise + floor, room, x, far)
            if proposal.bounded or stretch == 1e2:
                proposal.gap = gap
            if proposal.bounded or (request.moves and gap > 1e4 * request.moves.negligible > 0):
                break
        residual = combine(self.block.matrix, x, self.rows) - self.block.rhs
        if self.network:
            proposal.gap += max(dot(program.y, residual), 0.0)
        else:  # A point that is off its rows may lie below the optimum, and their sums are rounded.
            proposal.gap += dot(np.abs(program.y), np.abs(residual) + EPSILON * self._row_sizes(x))
        proposal.duals += [program.y.copy()] if request.gap.duals else []

    def _stride(
        self, request: Request, x: Floats, new: Floats, d: Floats, tangent: Floats
    ) -> Stride:
        """The new point, and the moves from it."""
        block = self.block
        program = self.program
        # The master may shorten a step that is not chained.
        likely = new if request.step and request.step.chained else 0.5 * (x + new)
        limits = block.lower, block.upper
        looseness, free = survey_step(likely, d, *limits, program.unit, program.side)
        if request.moves:  # The sweep may use attractive variables that the step left alone.
            wanted = free | (program.side != 0)
            program.price(tangent, self._room(new), wanted)
            core = peel(block.matrix, wanted, np.zeros(self.rows, bool))[0]
            free[core] = True
        support = np.flatnonzero(free | (new != 0))
        changed = nonzero(d[support])
        found = None
        if request.moves:
            direction = nullspace.null_basis(block.matrix, self.rows, core, looseness)
            effect, linear = nullspace.effects(direction, block.totals, block.cost, self.terms)
            direction = direction._replace(idx=indices(np.searchsorted(support, direction.idx)))
            found = moves.collect(direction, effect, linear, len(support), self.terms)
            found.box[:, moves.LOWER] = block.lower[support[found.slot]]
            found.box[:, moves.UPPER] = block.upper[support[found.slot]]
        return Stride(Sparse.single(support, new[support]), changed, x[support[changed]], found)
