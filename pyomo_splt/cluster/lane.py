"""The worker's side of the pool: the batches that it holds, and the thread that runs them.

A dask task costs milliseconds at the scheduler, and a request may take only ten. So a request is a
call on the worker, as an actor's is, and one task spans each spell of requests. That task takes up
the worker's thread in dask's books, and shows the work in the task stream and the progress bars.
"""

import asyncio
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

from distributed import get_worker
from distributed.protocol import to_serialize

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.messages import Request
from pyomo_splt.blocks.warmup import rehearse
from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.terms import Terms

OPERATION = "splt"
LINGER = 0.05  # Seconds without a request that end a spell.


def seal(content: Any) -> bytes:
    """dask would hand over arrays as read-only views, for which numba compiles all over again."""
    return pickle.dumps(content, protocol=4)


@dataclass(eq=False)
class Resident:
    """A batch in a dask future. It keeps the terms, so a request omits them until they change."""

    batch: Batch
    terms: Terms | None = None


class Lane:
    """Runs one worker's requests in turn, whichever solve they belong to."""

    def __init__(self, worker: Any) -> None:
        self._worker, self._thread = worker, ThreadPoolExecutor(1, "splt")
        self._changed = threading.Condition()
        self._pending, self._spell, self._closed = 0, "", False
        self._last_step: dict[str | None, Floats] = {}  # Its change of the totals, by batch.

    async def serve(self, key: str, sealed: bytes, spell: str, after: str | None) -> Any:
        """The sealed reply, or None if the batch is not here as it was left.

        `after` is the batch that runs just before this one, whose step the totals do not yet hold.
        """
        resident = self._worker.data.get(key)
        if resident is None or self._closed:
            return None
        self._note(self._pending + 1, spell)
        try:
            reply = self._thread.submit(self._run, key, resident, sealed, after)
            return to_serialize(await asyncio.wrap_future(reply))
        finally:
            self._note(self._pending - 1, self._spell)

    def attend(self, spell: str) -> None:
        """Return once another spell has begun, or no request has come for a while."""
        with self._changed:
            self._changed.wait_for(lambda: self._spell == spell, LINGER)
            while self._spell == spell and self._changed.wait(None if self._pending else LINGER):
                pass

    def close(self) -> None:
        """The worker calls this when it closes."""
        self._closed = True
        self._thread.shutdown(wait=False, cancel_futures=True)
        self._note(self._pending, "")

    def _run(self, key: str, resident: Resident, sealed: bytes, after: str | None) -> bytes | None:
        request: Request = pickle.loads(sealed)
        resident.terms = request.terms or resident.terms
        if resident.terms is None:
            return None
        totals = request.totals
        if request.chained and after in self._last_step:
            totals = totals + request.sigma * self._last_step[after]
        try:
            proposal = resident.batch.run(replace(request, terms=resident.terms, totals=totals))
        except Exception as error:
            return seal(error)
        self._last_step = {key: proposal.change}
        return seal(proposal)

    def _note(self, pending: int, spell: str) -> None:
        with self._changed:
            self._pending, self._spell = pending, spell
            self._changed.notify_all()


def hold(sealed: bytes, subsolver: str) -> Resident:
    """The task that places a batch."""
    worker = get_worker()
    worker.handlers[OPERATION] = worker.extensions.setdefault(OPERATION, Lane(worker)).serve
    rehearse(subsolver)
    return Resident(pickle.loads(sealed))


def attend() -> None:
    """The task that spans a spell of requests."""
    worker = get_worker()
    if OPERATION in worker.extensions:
        worker.extensions[OPERATION].attend(worker.get_current_task())
