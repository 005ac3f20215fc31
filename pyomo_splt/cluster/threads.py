"""The pool whose processors are threads. The kernels and HiGHS release the interpreter's lock."""

import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future
from typing import Any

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
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def start_module(name: str, *words: str, settings: Any = (), **keywords: Any) -> Any:
    """A process that runs this module, with this one's import path and these further environment variables."""
    # Python's own imports ignore an entry that is not a string.
    path = os.pathsep.join(entry for entry in sys.path if entry and isinstance(entry, str))
    # Without -P, a folder of the package's name in the working directory would be imported.
    command = [sys.executable, "-P", "-c", _RUN_MODULE, name, *words]
    return subprocess.Popen(command, env=os.environ | dict(settings, PYTHONPATH=path), **keywords)


def start_team(
    work: Sequence[tuple[Resident[Any], Order]], executor: Threads, threads: int
) -> list[tuple[Future[Any], int]]:
    """For each order, the future of its thread's replies, and its place among them."""
    size = min(threads, len(work))
    members = Team(size).members if len(work) > 1 else [None] * size
    futures = [
        executor.submit(carry_out_all, work[i::size], member) for i, member in enumerate(members)
    ]
    return [(futures[i % size], i // size) for i in range(len(work))]


class ThreadPool(Pool):
    def __init__(self, threads: int) -> None:
        super().__init__()
        self.processors = threads
        self._executor = Threads(threads)

    def submit(self, batch: int, order: Order) -> None:
        self.submit_together({batch: order})

    def submit_together(self, orders: Mapping[int, Order]) -> None:
        work = [(self._residents[batch], order) for batch, order in orders.items()]
        started = start_team(work, self._executor, self.processors)
        self._under_way |= zip(orders, started, strict=True)

    def receive(self, batch: int | None = None) -> tuple[int, Any]:
        if batch is None:
            futures = {future for future, _ in self._under_way.values()}
            done = wait_for(futures, FIRST_COMPLETED)
            batch = next(b for b, (future, _) in self._under_way.items() if future in done)
        future, place = self._under_way.pop(batch)
        return batch, self._credit(f"thread {batch % self.processors}", *result_of(future)[place])

    def drain(self) -> None:
        wait_for({future for future, _ in self._under_way.values()})
        self._under_way.clear()

    def close(self) -> None:
        self._executor.shutdown()  # A member that never ran would keep its team waiting.
        super().close()
