"""The pool, which keeps the batches of a solve and carries out a solver's orders on them.

A solver *submits* an order for a batch, and later *receives* the reply. `Pool` does the work in the
caller's thread. Its subclasses in `threads.py` and `remote.py` use threads and dask workers.
"""

import time
from collections.abc import Mapping, Sequence
from typing import Any

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.kinds import resident_for
from pyomo_splt.blocks.resident import Call, Order, Resident, carry_out_all
from pyomo_splt.blocks.team import Team
from pyomo_splt.core.budget import Budget
from pyomo_splt.core.solution import Iteration, Solution


class BatchesLost(Exception):
    """A worker has gone, and the points of its batches with it. See `Pool.replace_lost`."""


class Pool:
    """Runs orders on processors: threads or workers. A batch has at most one order under way.

    This class is the pool of one processor, the caller's own thread.
    """

    processors = 1
    workers = 0
    threads = 1  # The number that each processor has.
    dashboard: str | None = None

    def __init__(self) -> None:
        self.batches: Sequence[Batch] = []
        self.busy: dict[str, float] = {}  # Seconds on blocks, by processor.
        self.waited = 0.0  # Seconds that the master has spent waiting for replies.
        self.bytes = 0  # Sent to other processes and back.
        self.budget: Budget | None = None  # The solve's clock, once the solve has begun.
        self._residents: list[Resident[Any]] = []
        self._under_way: dict[int, Any] = {}  # By batch. Each kind of pool has its own entries.
        self._replies: dict[int, tuple[object, float]] = {}  # By batch, each with its seconds.

    def load(self, batches: Sequence[Batch]) -> None:
        """Give each batch a home, where it has no point yet."""
        self.batches = batches
        self._residents = [resident_for(batch) for batch in batches]

    def is_late(self) -> bool:
        """Return whether the time limit has passed, or Ctrl-C was pressed."""
        return self.budget is not None and self.budget.ran_out

    def queues(self) -> list[list[int]]:
        """Return, for each processor, the batches that it runs in the next pass."""
        count = len(self.batches)
        return [list(range(first, count, self.processors)) for first in range(self.processors)]

    def submit(self, batch: int, order: Order) -> None:
        """Give a batch an order, without waiting for the reply."""
        self._under_way[batch] = order

    def submit_together(self, orders: Mapping[int, Order]) -> None:
        """Submit orders of one kind, all of whose replies are needed before any is used."""
        work = [(self._residents[batch], order) for batch, order in orders.items()]
        began = time.perf_counter()
        member = Team(1).members[0] if len(work) > 1 else None
        replies = carry_out_all(work, member)
        self._replies.update(zip(orders, replies, strict=True))
        self.waited += time.perf_counter() - began

    def receive(self, batch: int | None = None) -> tuple[int, Any]:
        """Wait for the reply of this batch, or of the first to finish. Return the batch and reply."""
        if batch is None:
            batch = next(iter(self._under_way))
        if batch in self._replies:
            reply, seconds = self._replies.pop(batch)
        else:
            reply, seconds = self._residents[batch].carry_out(self._under_way.pop(batch))
        self._credit("master", seconds)
        return batch, reply

    def drain(self) -> None:
        """Drop the replies that are outstanding. Their orders' updates are done all the same."""
        self._replies.clear()
        for batch in list(self._under_way):
            order = self._under_way.pop(batch)
            self._residents[batch].carry_out(order._replace(work=Call(Resident.rest)))

    def replace_lost(self) -> list[int]:
        """Give the lost batches new homes, where they have no point yet. Return those batches."""
        return []

    def wants_to_move(self) -> int | None:
        """Return a batch that `move` should take to another processor, if there is one."""
        return None

    def move(self, batch: int) -> None:
        """Give a batch a home on the least busy processor, where it has no point yet."""

    def publish(self, row: Iteration) -> None:
        """Show a row of the history on the dashboard, if there is one."""

    def publish_end(self, solution: Solution, sense: float) -> None:
        """Show how the solve ended. `sense` is -1 if the model maximises."""

    def close(self) -> None:
        """Free the batches and the processors."""
        self._residents.clear()

    def _credit(self, processor: str, seconds: float) -> None:
        """Add the seconds of an order to its processor's total."""
        self.busy[processor] = self.busy.get(processor, 0.0) + seconds
