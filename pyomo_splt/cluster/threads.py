"""The pool whose processors are threads. The kernels and HiGHS release the interpreter's lock."""

import os
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

from pyomo_splt.blocks.resident import Order
from pyomo_splt.cluster.pool import Pool


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ThreadPool(Pool):
    def __init__(self, threads: int) -> None:
        super().__init__()
        self.processors, self._executor = threads, ThreadPoolExecutor(threads, "splt")

    def submit(self, batch: int, order: Order) -> None:
        self._under_way[batch] = self._executor.submit(self._residents[batch].carry_out, order)

    def receive(self, batch: int | None = None) -> tuple[int, Any]:
        if batch is None:
            done = wait(self._under_way.values(), return_when=FIRST_COMPLETED).done
            batch = next(b for b, future in self._under_way.items() if future in done)
        reply = self._under_way.pop(batch).result()
        return batch, self._credit(f"thread {batch % self.processors}", *reply)

    def drain(self) -> None:
        wait(self._under_way.values())
        self._under_way.clear()

    def close(self) -> None:
        self._executor.shutdown(cancel_futures=True)
        super().close()
