"""Timing the exchange that a solve on many workers repeats: the totals go out, and as much comes back."""

import math
import time
import uuid
from contextlib import ExitStack, suppress
from typing import NamedTuple

from distributed import Future

from pyomo_splt.cluster import connection, members
from pyomo_splt.cluster.waiting import WAKE_EVERY
from pyomo_splt.core.options import Options

_TRIALS = 3  # The quickest counts, since the first also opens connections.


class RoundTrip(NamedTuple):
    """The time of one task for each worker, with its reply, and the size of the cluster."""

    seconds: float
    workers: int
    threads: int  # Of each worker.


def time_round_trip(options: Options, size: int) -> RoundTrip:
    """Time tasks that only echo `size` bytes, on the options' cluster."""
    with ExitStack() as stack:
        client = connection.connect(options, stack)
        workers = members.WorkerList(client, options.cluster_timeout)
        count = len(workers.wait_for_any(lambda: False))
        message = bytes(size)
        quickest = math.inf
        for _ in range(_TRIALS):
            members.require_connection(client)
            began = time.perf_counter()
            echoes = [client.submit(bytes, message, key=_new_key()) for _ in range(count)]
            for echo in echoes:
                stack.callback(echo.release)
            for echo in echoes:
                _fetch(echo, workers, options.cluster_timeout)
            quickest = min(quickest, time.perf_counter() - began)
        return RoundTrip(quickest, count, workers.threads)


def _fetch(echo: Future, workers: members.WorkerList, timeout: float) -> None:
    """Wait for a reply, for as long as the cluster has a worker that could give it."""
    while True:
        with suppress(TimeoutError):
            echo.exception(WAKE_EVERY)
            with suppress(TimeoutError):  # A reply that takes this long has been timed well enough.
                echo.result(timeout)
            return
        workers.wait_for_any(lambda: False)


def _new_key() -> str:
    return f"splt-echo-{uuid.uuid4().hex}"
