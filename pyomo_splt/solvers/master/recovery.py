"""Keeping a solve alive while workers come and go.

Blocks are independent, so any feasible point of a lost batch will do: its last snapshot, or a fresh
start. The other batches lose nothing.
"""

import math
from collections.abc import Callable
from typing import TypeVar

from pyomo_splt.blocks.mover import Mover
from pyomo_splt.blocks.resident import Call, Resident
from pyomo_splt.cluster.pool import BatchesLost
from pyomo_splt.core.arrays import Sparse
from pyomo_splt.core.errors import ClusterError
from pyomo_splt.solvers.master import start
from pyomo_splt.solvers.master.state import State

_Found = TypeVar("_Found")
_SNAPSHOT_SHARE = 0.03  # The share of the time that snapshots may take.
_FIRST_SNAPSHOT = 3e-8  # A guess at a snapshot's seconds for each variable.
# Batches that are lost this often within an iteration probably kill their workers.
_MOST_LOSSES = 6


class Recovery:
    """Takes snapshots of the batches, and restarts those whose workers are lost."""

    def __init__(
        self, state: State, on_loss: Callable[[], None] = lambda: None, snapshots: bool = True
    ) -> None:
        """Without `snapshots`, a lost batch always starts afresh at the present prices."""
        self._on_loss = on_loss
        self._snapshots = snapshots
        self.state = state
        self._losses = 0
        self.has_points = False
        self._damaged = False  # Whether a loss awaits repair.
        self._empty: set[int] = set()  # Batches that await a fresh start.
        self._snapshot: list[Sparse] = []
        self._due = _FIRST_SNAPSHOT * state.problem.size / _SNAPSHOT_SHARE

    def snapshot(self) -> list[Sparse]:
        """Fetch x. On a cluster, keep it for lost batches, and set when the next snapshot is due."""
        budget = self.state.budget
        began = budget.elapsed
        points = self.state.points()
        if self.state.pool.workers:
            self._snapshot = points
            self._due = began + (budget.elapsed - began) / _SNAPSHOT_SHARE
        return points

    def between_iterations(self) -> None:
        """Take a snapshot if one is due, and move batches to idle or quicker workers."""
        state = self.state
        if state.pool.workers and state.budget.elapsed >= self._due and self._snapshots:
            self.snapshot()
        for _ in state.batches:
            batch = state.pool.wants_to_move()
            if batch is None:
                return
            (points,) = state.dispatch.from_each([batch], Call(Resident.pack))
            state.pool.move(batch)
            state.moves.pop(batch, None)
            state.dispatch.reassign(batch, Call(Resident.unpack, points))

    def despite_losses(self, work: Callable[[], _Found]) -> _Found:
        """Repeat the work until it ends with no worker lost."""
        while True:
            try:
                self.recover()
                return work()
            except BatchesLost:
                self.note_loss()

    def note_iteration(self) -> None:
        """Start counting losses afresh, since an iteration has been completed."""
        self._losses = 0

    def note_loss(self) -> None:
        """Record that batches were lost, and give up if that keeps happening."""
        self._damaged = True
        self._losses += 1
        self._on_loss()
        if self._losses >= _MOST_LOSSES:
            raise ClusterError(
                f"batches were lost {self._losses} times; their workers may be out of memory or reach"
            )

    def recover(self) -> None:
        """After a loss, give each lost batch a point again and recount the totals."""
        state = self.state
        if not self._damaged:
            return
        state.pool.drain()
        for batch in state.pool.replace_lost():
            state.moves.pop(batch, None)
            # Variable trips have moved on since any snapshot, so their batches need a start that repairs it.
            if self._snapshots and self._snapshot and batch not in state.trips.batches:
                saved = state.dispatch.of_batch(batch, self._snapshot)
                state.dispatch.reassign(batch, Call(Mover.load, saved))
            else:
                state.dispatch.reassign(batch, None)
                self._empty.add(batch)
        if self.has_points:
            with state.budget.allowing(math.inf):
                guess = self._snapshot or None
                start.find_points(state, sorted(self._empty), guess, prices=state.prices())
            state.recount()
        self._empty = set()
        self._damaged = False
