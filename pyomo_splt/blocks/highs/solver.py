"""The HiGHS subsolver, for any block: its start, its gap, its step and its moves."""

import numpy as np

from pyomo_splt.blocks.highs import nullspace
from pyomo_splt.blocks.highs.lp import Outcome
from pyomo_splt.blocks.highs.mesh import Mesh
from pyomo_splt.blocks.highs.peeling import peel
from pyomo_splt.blocks.highs.segments import SegmentProgram
from pyomo_splt.blocks.highs.vectors import closable, moved, room_of, survey_step, tangent_of
from pyomo_splt.blocks.messages import MoveRequest, Proposal, Request, StepRequest, Stride
from pyomo_splt.blocks.network.graph_bundles import GraphBundles
from pyomo_splt.blocks.resident import Conflict, Start
from pyomo_splt.core import moves
from pyomo_splt.core.arrays import EPSILON, Floats, Ints, Sparse, dot, indices, largest, nonzero
from pyomo_splt.core.errors import SubsolverError
from pyomo_splt.core.evaluate import Totals, line_search
from pyomo_splt.core.problem import Block, NetworkBlock
from pyomo_splt.core.products import combine
from pyomo_splt.core.terms import Terms


class HighsSolver:
    """Solves the subproblems of one block, and keeps the block's basis and mesh.

    The caller holds the block's point x. Vectors by segment, such as `room` and `tangent`, have
    the n up segments and then the n down segments.
    """

    def __init__(self, block: Block, terms: int) -> None:
        self.network = block if isinstance(block, NetworkBlock) and block.plain else None
        # The kernel keeps a copy of any other network, for its start, its gap and its trips.
        self.twin: GraphBundles | None = None
        if isinstance(block, NetworkBlock) and not block.plain:
            self.twin = GraphBundles([[block]], terms)
        self.block = block.as_linear()
        self.terms = terms
        self.n = len(block.cost)
        self.rows = len(self.block.rhs)
        self.program = SegmentProgram(self.block.matrix, self.rows)
        self.mesh = Mesh(self.block, self.program)
        self.largest_rhs = largest(self.block.rhs * self.program.row_scale)

    def start(self, given: Start, guess: Sparse | None) -> Sparse | Conflict:
        """Return the feasible point nearest the guess, or with no guess the cheapest one.

        If the block has no point, return the rows that show that.
        """
        if self.twin is not None:
            (bundle,) = self.twin.bundles
            conflict = self.twin.start(bundle, given.prices, guess, given.trips)
            if conflict:
                return conflict
            return bundle.export()
        if self.network is not None:
            return self._plant_tree(given.prices, guess)
        return self._reach_rows(given, guess)

    def _reach_rows(self, given: Start, guess: Sparse | None) -> Sparse | Conflict:
        """Find a general block's first point, by linear programs that close Ax − b."""
        block = self.block
        shortest = np.ones(2 * self.n)
        # The objectives to try in turn. The cheapest point may not exist, but the nearest does.
        objectives = [shortest]
        wants_cheapest = guess is None
        if wants_cheapest:
            objectives = [self._tangent(given.prices), shortest]
        # Without a guess, begin near zero, so that no huge bound sets the scale.
        x = np.clip(0.0 if guess is None else guess.dense(0, self.n), block.lower, block.upper)
        for _ in range(4):  # Later rounds remove what HiGHS's tolerance left of Ax − b.
            residual = block.rhs - combine(block.matrix, x, self.rows)
            size = self._row_sizes(x)
            if not wants_cheapest and (np.abs(residual) <= 1e-14 * size).all():
                break
            for slope in objectives:
                answer, z = self.program.reach(slope, self._room(x), residual, given.deadline)
                if answer.outcome in (Outcome.kOptimal, Outcome.kInfeasible):
                    break
            if answer.outcome == Outcome.kOptimal:
                x = moved(x, z[: self.n] - z[self.n :], block.lower, block.upper)
                wants_cheapest = False
                objectives = [shortest]
            elif (np.abs(residual) <= 1e-9 * np.maximum(size, 1e-3 * largest(size))).all():
                break
            elif answer.outcome in (Outcome.kInfeasible, Outcome.kModelEmpty):
                blame = np.abs(answer.multipliers if answer.multipliers.any() else residual)
                return 0, np.flatnonzero(blame > 1e-9 * blame.max())
            else:
                raise SubsolverError(f"HiGHS found no start for {block.name}: {answer.outcome}")
        return Sparse.from_dense(x)

    def _plant_tree(self, prices: Floats, guess: Sparse | None = None) -> Sparse | Conflict:
        """Make a shortest-path tree the network's basis, and return a first point."""
        assert self.network is not None
        group = GraphBundles([[self.network]], self.terms)
        (bundle,) = group.bundles
        conflict = group.start(bundle, prices, guess, np.zeros(0))
        found = conflict if conflict else bundle.export()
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
        """Add the block's gap and step to the `reply`, and return the step if one was asked for."""
        x = point.dense(0, self.n)
        step = request.step
        room = self._room(x)
        sizes = np.abs(x) / self.program.unit
        extent = max(float(sizes.max(initial=0.0)), self.largest_rhs) or 1.0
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
        if not request.gap:  # Estimate the gap from the basis as it stands.
            reduced, noise, _ = self.program.price(tangent, room, np.zeros(self.n, bool))
            typical = (sizes.sum() / self.n or extent) * self.program.unit
            measured.gap, _ = closable(reduced, noise, room, x, typical)
        reply.gap += measured.gap
        reply.bounded &= measured.bounded
        reply.lifts += measured.lifts
        if not step:
            return None

        if self._may_rest(request, measured):
            return self._stride(request, x, x, np.zeros(self.n), tangent)
        d, predicted = self.mesh.step(request, terms, at, room, tangent, extent)
        reply.predicted += predicted
        if not d.any():
            return self._stride(request, x, x, d, tangent)
        fraction = self._add_step(step, terms, at, d, reply)
        if step.chained and step.sigma > 0:  # The line search has moved the totals.
            tangent = self._tangent(at.g)
        new = moved(x, fraction * d, self.block.lower, self.block.upper)
        return self._stride(request, x, new, d, tangent)

    def _may_rest(self, request: Request, measured: Proposal) -> bool:
        """Return whether the block's gap is so small that the block needs no step."""
        limits = request.moves or MoveRequest()
        if measured.gap <= limits.negligible and not measured.lifts:
            return True
        # A network whose gap was just measured holds its shortest-path tree, and the sweep can use
        # that tree's cycles.
        has_tree = request.gap is not None and self.network is not None
        return has_tree and measured.gap < limits.sweepable

    def _add_step(
        self, step: StepRequest, terms: Terms, at: Totals, d: Floats, reply: Proposal
    ) -> float:
        """Add the effect of d to the reply, and return the fraction of d that was taken.

        A chained block takes the fraction that lowers the objective most, and `at` follows.
        """
        shift = combine(self.block.totals, d, self.terms)
        linear = dot(self.block.cost, d)
        changed = nonzero(shift)
        fraction = 1.0
        if step.chained and step.sigma > 0:
            fraction = line_search(terms, at, changed, shift[changed], linear, step.sigma, 1.0)
        reply.change[changed] += fraction * shift[changed]
        reply.linear += fraction * linear
        return fraction

    def _row_sizes(self, x: Floats) -> Floats:
        """Return |A|·|x| + |b|, the scale of each row's rounding."""
        magnitudes = self.block.matrix._replace(value=np.abs(self.block.matrix.value))
        return combine(magnitudes, np.abs(x), self.rows) + np.abs(self.block.rhs)

    def _room(self, x: Floats) -> Floats:
        return room_of(x, self.block.lower, self.block.upper)

    def _tangent(self, prices: Floats, with_cost: bool = True) -> Floats:
        return tangent_of(self.block.totals, self.block.cost, prices, with_cost)

    def _measure(
        self, request: Request, x: Floats, room: Floats, extent: float, proposal: Proposal
    ) -> None:
        """Write the block's gap, −min h^L, into the proposal.

        The gap is read from the multipliers, so it holds however well HiGHS did. `extent` is
        the magnitude of x.
        """
        assert request.gap is not None
        program = self.program
        slope = self._tangent(request.gap.prices, request.gap.with_cost)
        unit = np.concatenate([program.unit, program.unit])
        # Only in a network do all variables share a unit, and so the rounding of the largest slope.
        floor = 1e-15 * largest(slope * unit) / unit if self.network else 0.0
        for stretch in (1e2, 1e7):  # A box keeps the program bounded; the multipliers ignore it.
            box = np.minimum(room, stretch * extent * unit)
            z, (reduced, noise, _) = program.solve(slope, box, extent, request.deadline)
            far = extent * program.unit
            gap, proposal.bounded = closable(reduced, 8 * noise + floor, room, x, far)
            if not proposal.bounded:
                reduced, noise, _ = program.without_dust(slope, box, z)
                gap, proposal.bounded = closable(reduced, 8 * noise + floor, room, x, far)
            if proposal.bounded or stretch == 1e2:
                proposal.gap = gap
            if proposal.bounded:
                break
            if request.moves and gap > 1e4 * request.moves.negligible > 0:
                break  # So far from the optimum, a wider box is not worth its solve.
        residual = combine(self.block.matrix, x, self.rows) - self.block.rhs
        if self.network:
            proposal.gap += max(dot(program.y, residual), 0.0)
        else:  # A point that is off its rows may lie below the optimum, and their sums are rounded.
            proposal.gap += dot(np.abs(program.y), np.abs(residual) + EPSILON * self._row_sizes(x))
        if request.gap.duals:
            proposal.duals.append(program.y.copy())

    def _stride(
        self, request: Request, x: Floats, new: Floats, d: Floats, tangent: Floats
    ) -> Stride:
        """Package the step from x to `new`, with the moves from `new` if they are asked for."""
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
            found = self._moves_over(core, looseness, support)
        return Stride(Sparse.single(support, new[support]), changed, x[support[changed]], found)

    def _moves_over(self, core: Ints, looseness: Floats, support: Ints) -> moves.Moves:
        """Return the moves of the `core` variables, indexed by their places in `support`."""
        block = self.block
        direction = nullspace.null_basis(block.matrix, self.rows, core, looseness)
        effect, linear = nullspace.effects(direction, block.totals, block.cost, self.terms)
        direction = direction._replace(idx=indices(np.searchsorted(support, direction.idx)))
        found = moves.collect(direction, effect, linear, len(support), self.terms)
        found.box[:, moves.LOWER] = block.lower[support[found.slot]]
        found.box[:, moves.UPPER] = block.upper[support[found.slot]]
        return found
