"""The master's orders to the batches, and their replies."""

import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_splt.blocks.mover import Mover
from pyomo_splt.blocks.resident import Call, Order, Reply, Resident
from pyomo_splt.cluster.pool import Pool
from pyomo_splt.core.arrays import Ints, Sparse
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.terms import Terms

# The kinds of work for which a batch must have the present terms.
_NEED_TERMS: tuple[object, ...] = (Resident.start, Resident.solve, Mover.refine)


class Dispatch:
    """Sends work to the batches, with any updates that are waiting for them, and collects the replies."""

    def __init__(self, pool: Pool, places: list[Ints], terms: Terms) -> None:
        """`places` gives, for each batch, where its blocks stand in the problem."""
        self.pool = pool
        self.places = places
        self.terms = terms
        self._updates: list[list[Call[None]]] = [[] for _ in places]
        self._terms_of: dict[int, Terms] = {}  # The terms that each batch was last sent.

    def tell(self, batch: int, update: Call[None]) -> None:
        """Queue an update, which travels with the batch's next order."""
        self._updates[batch].append(update)

    def order(self, batch: int, work: Call[Reply]) -> None:
        """Send work to one batch, without waiting for the reply."""
        self.pool.submit(batch, self._with_updates(batch, work))

    def order_together(self, work: Mapping[int, Call[Reply]]) -> None:
        """Send each of several batches its work, without waiting for the replies."""
        self.pool.submit_together({b: self._with_updates(b, call) for b, call in work.items()})

    def _with_updates(self, batch: int, work: Call[Reply]) -> Order:
        """Make an order of the work and the batch's queued updates, with the terms if they have changed."""
        if work.method in _NEED_TERMS and self._terms_of.get(batch) is not self.terms:
            self._terms_of[batch] = self.terms
            self.tell(batch, Call(Resident.use_terms, self.terms))
        updates = self._updates[batch]
        self._updates[batch] = []
        return Order(updates, work)

    def reply(self, batch: int | None = None) -> tuple[int, Any]:
        """Wait for a reply from this batch, or from any. Return the batch and the result of its work."""
        began = time.perf_counter()
        try:
            batch, result = self.pool.receive(batch)
        finally:
            self.pool.waited += time.perf_counter() - began
        if isinstance(result, OutOfTime):
            raise result
        return batch, result

    def from_each(self, batches: Iterable[int], work: Call[Reply]) -> list[Reply]:
        """Send the same work to each of these batches, and return their replies."""
        return self.exchange(dict.fromkeys(batches, work))

    def exchange(self, work: Mapping[int, Call[Reply]]) -> list[Reply]:
        """Send each batch its own work, and return the replies in the order of the batches."""
        self.order_together(work)
        return [self.reply(batch)[1] for batch in work]

    def reassign(self, batch: int, update: Call[None] | None) -> None:
        """Note that a batch has a new worker, which knows only what this update tells it."""
        self._updates[batch] = [update] if update else []
        self._terms_of.pop(batch, None)

    def in_order(self, by_batch: list[list[Reply]]) -> list[Reply]:
        """Rearrange one item for each block from the batches' order into the problem's."""
        found = [reply for part in by_batch for reply in part]
        if not found:
            return []
        order = np.argsort(np.concatenate(self.places))
        return [found[i] for i in order.tolist()]

    def of_batch(self, batch: int, point: Sequence[Sparse]) -> list[Sparse]:
        """Pick the vectors of one batch's blocks from a point of the whole problem."""
        return [point[q] for q in self.places[batch].tolist()]
