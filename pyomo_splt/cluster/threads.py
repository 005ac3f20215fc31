"""The pool whose processors are threads, the master's among them.

The kernels and HiGHS release the interpreter's lock. But where their calls are brief, as on small
blocks for HiGHS, handing the lock over costs more than a second thread gains. One thread then runs
all processors. The requests and their order stay the same, and so does the result.
"""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np

from pyomo_splt.blocks.batch import KERNEL_CALLS, Batch
from pyomo_splt.blocks.messages import Proposal, Request
from pyomo_splt.cluster.crew import Crew
from pyomo_splt.cluster.pool import Pool

_BRIEF_CALL = 1e-4  # Seconds. Two threads break even at about 10 ms for a block on HiGHS.


class ThreadPool(Pool):
    def __init__(self, threads: int, cores: int) -> None:
        super().__init__()
        self.processors = threads
        self._crew = Crew(threads, spinning=threads <= cores)
        self._running: dict[int, Future[Proposal]] = {}
        self._excess = np.zeros(0)  # Of each batch's last run, over a run of brief calls.

    def load(self, batches: Sequence[Batch], subsolver: str) -> None:
        super().load(batches, subsolver)
        self._excess = np.zeros(len(batches))
        self._crew.use_helpers(all(batch.calls <= KERNEL_CALLS for batch in batches))

    def submit(self, batch: int, request: Request) -> None:
        self._running[batch] = self._crew.submit(partial(self._run, batch), request)

    def receive(self, batch: int | None = None) -> tuple[int, Proposal]:
        if batch is None:
            self._crew.work_until(lambda: any(f.done() for f in self._running.values()))
            batch = next(b for b, future in self._running.items() if future.done())
        reply = self._result(self._running.pop(batch))
        return batch, self._credit(f"processor {batch % self.processors}", reply)

    def follow(self, batches: Sequence[int], check: Callable[[int], None]) -> None:
        """The thread that ends a batch does the checks that waited for it."""
        outcome = Future[None]()

        def go_on(first: int, *_: Any) -> None:
            try:
                for turn in range(first, len(batches)):
                    reply = self._running[batches[turn]]
                    if not reply.done():
                        reply.add_done_callback(partial(go_on, turn))
                        return
                    check(turn)
                outcome.set_result(None)
            except BaseException as error:
                outcome.set_exception(error)

        go_on(0)
        self._result(outcome)

    def discard(self) -> None:
        started = [future for future in self._running.values() if not future.cancel()]
        self._crew.work_until(lambda: all(future.done() for future in started))
        self._running.clear()

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        return [self._result(f) for f in [self._crew.submit(function, item) for item in items]]

    def close(self) -> None:
        self._crew.close()

    def _run(self, batch: int, request: Request) -> Proposal:
        reply = self.batches[batch].run(request)
        # Where two threads only break even, each takes twice as long as it would alone.
        alone = reply.seconds / (2 if self._crew.helped else 1)
        self._excess[batch] = alone - _BRIEF_CALL * self.batches[batch].calls
        self._crew.use_helpers(bool(self._excess.sum() >= 0))
        return reply

    def _result(self, future: Future[Any]) -> Any:
        self._crew.work_until(future.done)
        return future.result()
