"""The resident whose blocks HiGHS solves, one after another. It holds x as sparse vectors."""

import numpy as np

from pyomo_splt.blocks import move_kernel
from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.highs.solver import HighsSolver
from pyomo_splt.blocks.messages import KeepUp, Proposal, Request, Stride
from pyomo_splt.blocks.mover import SHARING_ROUNDS, Mover, Procedure
from pyomo_splt.blocks.resident import BatchTotals, Conflict, Start
from pyomo_splt.core import moves
from pyomo_splt.core.arrays import Floats, Sparse, dot, largest, offsets
from pyomo_splt.core.evaluate import Totals
from pyomo_splt.core.problem import Block
from pyomo_splt.core.products import add_combination, combine


class Programs(Mover[Sparse]):
    """A batch of blocks on HiGHS, with a sparse vector of x for each block.

    A step replaces the point's arrays. Only the moves that came with the step then alter those
    arrays.
    """

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._blocks: list[Block] = [block for group in batch.groups for block in group]
        self._solvers = [HighsSolver(block, batch.terms) for block in self._blocks]
        self.by_graph = [solver.twin for solver in self._solvers if solver.twin]
        self._point = Sparse.join([])
        self._stride: Stride | None = None  # The step that awaits the master's decision.
        self._moves: moves.Moves | None = None
        self._stale = False  # Whether the moves' box is ahead of the point.
        self._amounts = np.zeros(0)  # How far each move has gone since the last `anew`.

    @property
    def _kept(self) -> moves.Moves:
        """The moves of the last step, which must have been asked for."""
        assert self._moves is not None
        return self._moves

    @property
    def point(self) -> Sparse:
        """The point, brought up to date with what the sweep has done to the moves' box."""
        if self._stale:
            moves.write_values(self._kept.box, self._kept.slot, self._point.value)
            self._stale = False
        return self._point

    def export(self, last: bool = False) -> list[Sparse]:
        return self._saved().apart()

    def _saved(self) -> Sparse:
        return self.point._replace(value=self.point.value.copy())

    def _resume(self, saved: Sparse) -> None:
        self._point = saved
        self._moves = None
        self._stale = False

    def load(self, point: list[Sparse]) -> None:
        self._resume(Sparse.join(point))

    def start(self, given: Start) -> Conflict | None:
        """Find each block's first point, or return the first block that has none."""
        trips = given.trips
        points = []
        for q, solver in enumerate(self._solvers):
            own_count = solver.twin.trips if solver.twin else 0
            own_trips, trips = np.split(trips, [own_count])
            guess = given.guess[q] if given.guess else None
            found = solver.start(given._replace(trips=own_trips), guess)
            if not isinstance(found, Sparse):
                return q, found[1]
            points.append(found)
        self.load(points)
        return None

    def count(self) -> BatchTotals:
        """Sum the blocks' points into the totals and the linear cost."""
        t = np.zeros(self.batch.terms)
        linear = 0.0
        for block, point in zip(self._blocks, self.point.apart(), strict=True):
            x = point.dense(0, len(block.cost))
            add_combination(block.totals, x, t)
            linear += dot(block.cost, x)
        return BatchTotals(t, linear, largest(self.point.value))

    def _solve(self, request: Request, base: Totals, at: Totals, keep_up: KeepUp) -> Proposal:
        """Solve each block in turn, and keep their joined steps for the master's decision."""
        reply = Proposal(np.zeros(self.batch.terms))
        strides = []
        for solver, point in zip(self._solvers, self.point.apart(), strict=True):
            strides.append(solver.solve(request, self.terms, point, base, at, reply))
            keep_up(at, reply.change)
        if request.step:
            joined = _joined([stride for stride in strides if stride], self.batch.terms)
            self._stride = joined
            reply.count = 0 if joined.moves is None else len(joined.moves.sign)
            if not request.step.chained:
                reply.length = largest(joined.point.value[joined.changed] - joined.before)
        return reply

    def take(self, fraction: float) -> None:
        """Make the waiting step's end the point, after shortening the step to this fraction."""
        assert self._stride is not None
        point, changed, before, self._moves = self._stride
        if fraction != 1.0:
            point.value[changed] = before + fraction * (point.value[changed] - before)
        self._point = point
        self._stale = False
        if self._moves is not None:
            moves.read_values(self._moves.box, self._moves.slot, point.value)

    def commit(self, fraction: float) -> None:
        """Take this fraction of the change of trips, and copy the networks' new flows into x."""
        super().commit(fraction)
        pairs = zip(self._solvers, self.point.apart(), strict=True)
        self.load([solver.twin.bundles[0].export() if solver.twin else x for solver, x in pairs])

    def _drop_step(self) -> None:
        self._stride = None

    def _effects(self) -> tuple[Sparse, Floats]:
        return self._kept.effect, self._kept.linear

    def room(self, reach: float) -> Floats:
        return move_kernel.find_room(self._kept, reach)

    def _share(self, wanted: Floats, reach: float, anew: bool) -> Floats:
        amounts, achieved = move_kernel.share_out(self._kept, wanted, reach, SHARING_ROUNDS)
        self._amounts = amounts if anew else self._amounts + amounts
        self._stale = True
        return achieved

    def retreat(self, fraction: float) -> None:
        kept = self._kept
        change = combine(kept.direction, self._amounts * kept.sign, len(kept.box))
        move_kernel.advance(kept.box, change, fraction - 1.0)
        self._stale = True

    def _refine(self, procedure: Procedure, at: Totals) -> float:
        self._stale = True
        return procedure(self._kept, self.terms, at)


def _joined(parts: list[Stride], terms: int) -> Stride:
    """Join the blocks' steps into one step of the batch."""
    if len(parts) == 1:
        return parts[0]
    first = offsets([len(part.point.idx) for part in parts])
    found = [part.moves for part in parts if part.moves is not None]
    return Stride(
        Sparse.join([part.point for part in parts]),
        np.concatenate([part.changed + first[i] for i, part in enumerate(parts)]),
        np.concatenate([part.before for part in parts]),
        moves.join(found, terms, first) if found else None,
    )
