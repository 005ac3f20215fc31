"""The worker's side of the pool: the batches that it holds, and the thread that runs them.

A dask task costs milliseconds at the scheduler, and a request may take only ten. So requests go
straight to the worker (see `route`), and one task spans each spell of them. That task takes up
the worker's thread in dask's books, and shows the work in the task stream and the progress bars.
"""

import asyncio
import pickle
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from distributed import get_worker
from distributed.core import Status
from distributed.protocol import to_serialize

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.messages import Proposal, Request
from pyomo_splt.blocks.warmup import rehearse
from pyomo_splt.cluster.line import Line, Sealed, seal, unseal
from pyomo_splt.core import spin
from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import ClusterError
from pyomo_splt.core.terms import Terms

EXTENSION, CALL, CONNECT = "splt", "splt", "splt-line"
LINGER = 0.05  # Seconds without a request that end a spell.
_AWAKE = 0.1  # Seconds. Beside a longer wait, waking up costs little.
_LOOKS = 100_000  # Some milliseconds.


@dataclass(eq=False)
class Resident:
    """A batch in a dask future. It keeps the terms, so a request omits them until they change."""

    batch: Batch
    terms: Terms | None = None


class Order(NamedTuple):
    key: str  # Of the batch's future.
    request: Request
    spell: str
    after: str | None  # The batch that runs just before, whose step the totals do not yet hold.


class Lane:
    """Runs one worker's orders in turn, whichever solve they belong to.

    A `wakeful` one spins for a while before it sleeps, for the reason that `spin` gives.
    """

    def __init__(self, worker: Any, wakeful: bool = False) -> None:
        self._worker, self._thread = worker, ThreadPoolExecutor(1, "splt")
        self._changed = threading.Condition()
        self._pending = np.zeros(1, np.int64)  # The orders that have no answer yet.
        self._spell, self._closed, self._wakeful = "", False, wakeful
        if wakeful:
            spin.give_way(self._pending, 0)  # Loads the kernel.
        self._lines: set[Line] = set()
        self._last_step: dict[str | None, Floats] = {}  # Its change of the totals, by batch.

    async def serve(self, sealed: Sealed) -> list[Any]:
        """Answer one order that came as a dask call."""
        reply: Future[Sealed] = Future()
        reply.set_running_or_notify_cancel()  # The order runs even if the caller goes away.
        self._take(sealed, reply.set_result)
        return [to_serialize(bytes(part)) for part in await asyncio.wrap_future(reply)]

    async def connect(self, comm: Any) -> Status:
        """Make this connection a line, and answer every order that comes on it."""
        await comm.write("OK")
        line = Line(comm)
        self._lines.add(line)
        line.listen(lambda sealed: self._take(sealed, line.send), lambda: self._lines.discard(line))
        return Status.dont_reply

    def attend(self, spell: str) -> None:
        """Return once another spell has begun, or no request has come for a while."""
        with self._changed:
            self._changed.wait_for(lambda: self._spell == spell, LINGER)
            while self._spell == spell and self._changed.wait(None if self._pending[0] else LINGER):
                pass

    def close(self) -> None:
        """The worker calls this when it closes."""
        for line in list(self._lines):  # First, as a refusal must not overtake an earlier reply.
            line.close()
        with self._changed:
            self._closed, self._spell = True, ""
            self._changed.notify_all()
        self._thread.shutdown(wait=False, cancel_futures=True)

    def _take(self, sealed: Sealed, answer: Callable[[Sealed], None]) -> None:
        order: Order = unseal(sealed)
        with self._changed:
            if self._closed:
                return answer(seal(None))
            self._pending[0] += 1
            self._spell = order.spell
            self._thread.submit(self._work, order, answer)
            self._changed.notify_all()

    def _work(self, order: Order, answer: Callable[[Sealed], None]) -> None:
        try:
            reply = seal(self._run(order))
        except Exception as error:
            reply = _seal_error(error)
        answer(reply)
        with self._changed:
            self._pending[0] -= 1
            self._changed.notify_all()
        deadline = time.monotonic() + _AWAKE
        while self._wakeful and not self._pending[0] and time.monotonic() < deadline:
            spin.give_way(self._pending, _LOOKS)

    def _run(self, order: Order) -> Proposal | None:
        """None if the batch is not here as it was left."""
        request, resident = order.request, self._worker.data.get(order.key)
        if resident is None:
            return None
        resident.terms = request.terms or resident.terms
        if resident.terms is None:
            return None
        totals = request.totals
        if request.chained and order.after in self._last_step:
            totals = totals + request.sigma * self._last_step[order.after]
        proposal = resident.batch.run(replace(request, terms=resident.terms, totals=totals))
        self._last_step = {order.key: proposal.change}
        return proposal


def _seal_error(error: Exception) -> Sealed:
    """Every order needs an answer, so an error that pickle cannot carry goes as text."""
    try:
        sealed = seal(error)
        unseal(sealed)
    except Exception:
        return seal(ClusterError(f"a worker failed with {error!r}"))
    return sealed


def hold(pickled: bytes, subsolver: str) -> Resident:
    """The task that places a batch. dask would hand over its arrays as read-only views."""
    worker = get_worker()
    lane = worker.extensions.setdefault(EXTENSION, Lane(worker))
    worker.handlers.update({CALL: lane.serve, CONNECT: lane.connect})
    rehearse(subsolver)
    return Resident(pickle.loads(pickled))


def attend() -> None:
    """The task that spans a spell of requests."""
    worker = get_worker()
    if EXTENSION in worker.extensions:
        worker.extensions[EXTENSION].attend(worker.get_current_task())
