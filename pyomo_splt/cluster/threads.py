"""The pool whose processors are threads, and the helpers that start threads and processes.

Threads run side by side because the kernels and HiGHS release the interpreter's lock.
"""

import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future
from typing import Any, NamedTuple

from pyomo_splt.blocks.resident import Order, Resident, carry_out_all
from pyomo_splt.blocks.team import Team
from pyomo_splt.cluster.pool import Pool
from pyomo_splt.cluster.waiting import Threads, result_of, wait_for

# Importing Pyomo makes a multiprocessing lock. Under any start method but fork, that is a named semaphore, which
# a killed process leaks. Our processes start no others, so they choose fork before they import this package.
_RUN_MODULE = """\
import multiprocessing, runpy, sys
if "fork" in multiprocessing.get_all_start_methods():
    multiprocessing.set_start_method("fork", force=True)
runpy.run_module(sys.argv.pop(1), run_name="__main__", alter_sys=True)
"""


def cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def start_module(
    name: str, *words: str, settings: Mapping[str, str] | None = None, **keywords: Any
) -> subprocess.Popen[bytes]:
    """Start a process that runs a module, with this process's import path.

    `words` are the module's arguments, `settings` are further environment variables, and `keywords`
    go to `subprocess.Popen`.
    """
    # Python's own imports ignore an entry that is not a string.
    path = os.pathsep.join(entry for entry in sys.path if entry and isinstance(entry, str))
    environment = {**os.environ, **(settings or {}), "PYTHONPATH": path}
    # Without -P, a folder of the package's name in the working directory would be imported.
    command = [sys.executable, "-P", "-c", _RUN_MODULE, name, *words]
    return subprocess.Popen(command, env=environment, **keywords)


class StartedOrder(NamedTuple):
    """An order that a thread carries out, perhaps among others."""

    future: Future[list[tuple[Any, float]]]  # Of all the thread's replies.
    place: int  # Of this order's reply among those.

    def reply(self) -> tuple[Any, float]:
        """Wait for the order's reply, and return it with the seconds that it took."""
        return result_of(self.future)[self.place]


def start_team(
    work: Sequence[tuple[Resident[Any], Order]], executor: Threads, threads: int
) -> list[StartedOrder]:
    """Deal the orders in turn to at most so many threads, which carry them out as a team."""
    size = min(threads, len(work))
    members = Team(size).members if len(work) > 1 else [None] * size
    futures = [
        executor.submit(carry_out_all, work[first::size], member)
        for first, member in enumerate(members)
    ]
    return [StartedOrder(futures[i % size], i // size) for i in range(len(work))]


class ThreadPool(Pool):
    """A pool of threads, which share the batches in this process's memory."""

    _under_way: dict[int, StartedOrder]

    def __init__(self, threads: int) -> None:
        super().__init__()
        self.processors = threads
        self._executor = Threads(threads)

    def submit(self, batch: int, order: Order) -> None:
        self.submit_together({batch: order})

    def submit_together(self, orders: Mapping[int, Order]) -> None:
        work = [(self._residents[batch], order) for batch, order in orders.items()]
        started = start_team(work, self._executor, self.processors)
        self._under_way.update(zip(orders, started, strict=True))

    def receive(self, batch: int | None = None) -> tuple[int, Any]:
        if batch is None:
            batch = self._first_to_finish()
        reply, seconds = self._under_way.pop(batch).reply()
        self._credit(f"thread {batch % self.processors}", seconds)
        return batch, reply

    def _first_to_finish(self) -> int:
        """Wait until some batch has its reply, and return that batch."""
        done = wait_for({order.future for order in self._under_way.values()}, FIRST_COMPLETED)
        return next(batch for batch, order in self._under_way.items() if order.future in done)

    def drain(self) -> None:
        wait_for({order.future for order in self._under_way.values()})
        self._under_way.clear()

    def close(self) -> None:
        # Queued work is not cancelled: a member that never ran would keep its team waiting.
        self._executor.shutdown()
        super().close()
