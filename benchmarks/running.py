"""Workers that are running before a benchmark's clock starts, and the processor time of a call on them."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from distributed import Client

from pyomo_splt.cluster.opening import one_cluster
from pyomo_splt.core.options import Options


class Spent(NamedTuple):
    """The seconds of one call. The processor seconds of a process include all its threads."""

    seconds: float
    master_seconds: float  # Processor seconds, with the scheduler's.
    worker_seconds: float  # Processor seconds, over all workers.


@contextmanager
def running_workers(count: int, warm_up: Callable[[], None]) -> Iterator[Client | None]:
    """Start workers as the option `workers` does, and have each warm up. Yield None if the count is zero.

    The scheduler is in this process. Dask's own local cluster would also put each worker's nanny
    here, and the nannies' processor time would then count as the master's.
    """
    if not count:
        yield None
        return
    asked = Options(workers=count, dashboard_address="127.0.0.1:0")
    with one_cluster(asked, lambda line: None) as options:
        options.scheduler.run(warm_up)
        yield options.scheduler


def on_workers(client: Client | None, function: Callable[[], float]) -> list[float]:
    """Return what the function gives on each worker."""
    return list(client.run(function).values()) if client else []


def spent_on(call: Callable[[], object], client: Client | None) -> Spent:
    """Make the call, and return what it cost."""
    workers_before = sum(on_workers(client, time.process_time))
    master_before = time.process_time()
    began = time.perf_counter()
    call()
    seconds = time.perf_counter() - began
    master_seconds = time.process_time() - master_before
    worker_seconds = sum(on_workers(client, time.process_time)) - workers_before
    return Spent(seconds, master_seconds, worker_seconds)
