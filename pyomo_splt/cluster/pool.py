"""What a method sees of the place where batches live, and that place when it is this thread."""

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
    threads = 1  # Of each processor.
    dashboard: str | None = None

    def __init__(self) -> None:
        self.batches: Sequence[Batch] = []
        self.busy: dict[str, float] = {}  # Seconds on blocks, by processor.
        self.waited = 0.0  # Seconds that the master has spent waiting for replies.
        self.bytes = 0  # Sent to other processes and back.
        self.budget: Budget | None = None  # The solve's, once that has begun.
        self._residents: list[Resident[Any]] = []
        self._under_way: dict[int, Any] = {}
        self._replies: dict[int, tuple[Any, float]] = {}

    def load(self, batches: Sequence[Batch]) -> None:
        self.batches = batches
        self._residents = [resident_for(batch) for batch in batches]

    def is_late(self) -> bool:
        return self.budget is not None and self.budget.ran_out

    def queues(self) -> list[list[int]]:
        """For each processor, the batches that it runs in the next pass."""
        return [list(range(p, len(self.batches), self.processors)) for p in range(self.processors)]

    def submit(self, batch: int, order: Order) -> None:
        self._under_way[batch] = order

    def submit_together(self, orders: Mapping[int, Order]) -> None:
        """Orders of one kind, all of whose replies are needed before any is used."""
        work = [(self._residents[batch], order) for batch, order in orders.items()]
        began = time.perf_counter()
        member = Team(1).members[0] if len(work) > 1 else None
        self._replies |= zip(orders, carry_out_all(work, member), strict=True)
        self.waited += time.perf_counter() - began

    def receive(self, batch: int | None = None) -> tuple[int, Any]:
        """The reply of that batch; or, given none, of whichever finishes first."""
        batch = next(iter(self._under_way)) if batch is None else batch
        resident = self._residents[batch]
        reply = self._replies.pop(batch, None) or resident.carry_out(self._under_way.pop(batch))
        return batch, self._credit("master", *reply)

    def drain(self) -> None:
        """Drop the replies that are outstanding. Their orders' updates are done all the same."""
        self._replies.clear()
        for batch in list(self._under_way):
            order = self._under_way.pop(batch)
            self._residents[batch].carry_out(order._replace(work=Call(Resident.rest)))

    def replace_lost(self) -> list[int]:
        """Give the lost batches new homes, where they have no point yet. Returns them."""
        return []

    def wants_to_move(self) -> int | None:
        """A batch that `move` should take to another processor."""
        return None

    def move(self, batch: int) -> None:
        """Its new home has no point yet."""

    def publish(self, row: Iteration) -> None:
        """Show a row of the history on the dashboard, if there is one."""

    def publish_end(self, solution: Solution) -> None:
        """Show how the solve ended."""

    def close(self) -> None:
        self._residents.clear()

    def _credit(self, processor: str, reply: Any, seconds: float) -> Any:
        self.busy[processor] = self.busy.get(processor, 0.0) + seconds
        return reply
