"""The resident whose blocks HiGHS solves, one after another. It holds x as sparse vectors."""

from typing import Any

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
from pyomo_splt.core.products import add_combination, combine


class Programs(Mover[Sparse]):
    """A step replaces the point's arrays, and only the moves that came with it alter them."""

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._blocks: list[Any] = [block for group in batch.groups for block in group]
        self._solvers = [HighsSolver(block, batch.terms) for block in self._blocks]
        self.by_graph = [solver.twin for solver in self._solvers if solver.twin]
        self._point = Sparse.join([])
        self._stride: Stride | None = None  # The step that awaits the master's decision.
        self._moves: Any = None
        self._stale = False  # Whether the moves' box is ahead of the point.
        self._amounts = np.zeros(0)

    @property
    def point(self) -> Sparse:
        if self._stale:
            moves.write_values(self._moves.box, self._moves.slot, self._point.value)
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
        trips = given.trips
        points = []
        for q, solver in enumerate(self._solvers):
            mine, trips = np.split(trips, [solver.twin.trips if solver.twin else 0])
            found = solver.start(
                given._replace(trips=mine), given.guess[q] if given.guess else None
            )
            if not isinstance(found, Sparse):
                return q, found[1]
            points.append(found)
        self.load(points)
        return None

    def count(self) -> BatchTotals:
        t = np.zeros(self.batch.terms)
        linear = 0.0
        for block, point in zip(self._blocks, self.point.apart(), strict=True):
            x = point.dense(0, len(block.cost))
            add_combination(block.totals, x, t)
            linear += dot(block.cost, x)
        return BatchTotals(t, linear, largest(self.point.value))

    def _solve(self, request: Request, base: Totals, at: Totals, keep_up: KeepUp) -> Proposal:
        reply = Proposal(np.zeros(self.batch.terms))
        strides = []
        for solver, point in zip(self._solvers, self.point.apart(), strict=True):
            strides.append(solver.solve(request, self.terms, point, base, at, reply))
            keep_up(at, reply.change)
        if request.step:
            self._stride = joined = _joined(list(filter(None, strides)), self.batch.terms)
            reply.count = 0 if joined.moves is None else len(joined.moves.sign)
            if not request.step.chained:
                reply.length = largest(joined.point.value[joined.changed] - joined.before)
        return reply

    def take(self, fraction: float) -> None:
        assert self._stride is not None
        point, changed, before, self._moves = self._stride
        if fraction != 1.0:
            point.value[changed] = before + fraction * (point.value[changed] - before)
        self._point = point
        self._stale = False
        if self._moves is not None:
            moves.read_values(self._moves.box, self._moves.slot, point.value)

    def commit(self, fraction: float) -> None:
        super().commit(fraction)
        pairs = zip(self._solvers, self.point.apart(), strict=True)
        self.load([solver.twin.bundles[0].export() if solver.twin else x for solver, x in pairs])

    def _drop_step(self) -> None:
        self._stride = None

    def _effects(self) -> tuple[Sparse, Floats]:
        return self._moves.effect, self._moves.linear

    def room(self, reach: float) -> Floats:
        return move_kernel.find_room(self._moves, reach)

    def _share(self, wanted: Floats, reach: float, anew: bool) -> Floats:
        amounts, achieved = move_kernel.share_out(self._moves, wanted, reach, SHARING_ROUNDS)
        self._amounts = amounts if anew else self._amounts + amounts
        self._stale = True
        return achieved

    def retreat(self, fraction: float) -> None:
        kept = self._moves
        change = combine(kept.direction, self._amounts * kept.sign, len(kept.box))
        move_kernel.advance(kept.box, change, fraction - 1.0)
        self._stale = True

    def _refine(self, procedure: Procedure, at: Totals) -> float:
        self._stale = True
        return procedure(self._moves, self.terms, at)


def _joined(parts: list[Stride], terms: int) -> Stride:
    if len(parts) == 1:
        return parts[0]
    first = offsets([len(p.point.idx) for p in parts])
    found = [p.moves for p in parts if p.moves is not None]
    return Stride(
        Sparse.join([p.point for p in parts]),
        np.concatenate([p.changed + first[i] for i, p in enumerate(parts)]),
        np.concatenate([p.before for p in parts]),
        moves.join(found, terms, first) if found else None,
    )
