"""Starting a local cluster, or joining one, and checking that it can run the blocks."""

import logging
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from subprocess import PIPE
from typing import Any

from distributed import Client, KilledWorker, LocalCluster, Security

from pyomo_splt.cluster.members import check_scheduler, reporting_loss
from pyomo_splt.cluster.threads import start_module
from pyomo_splt.cluster.waiting import wait_for_exit
from pyomo_splt.core.errors import ClusterError, OptionError
from pyomo_splt.core.options import Options

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
_LOOK_EVERY = 0.5  # Seconds.
_START_SECONDS = 120.0
# In a group of its own a worker does not get the terminal's Ctrl-C, which is the master's.
_NEW_GROUP: dict[str, Any]
if sys.platform == "win32":
    _NEW_GROUP = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
else:
    _NEW_GROUP = {"process_group": 0}


def connect(options: Options, stack: ExitStack) -> Any:
    """A client of the cluster that the options ask for.

    `stack` closes whatever was opened here. An error that leaves it is a ClusterError if the scheduler was lost.
    """
    if options.workers:
        return _start(options, stack)
    client = options.scheduler
    if isinstance(client, str):
        try:
            client = Client(client, timeout=options.cluster_timeout, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise ClusterError(f"cannot reach the scheduler at {client}: {error}") from None
        stack.callback(_close, client)
    elif client.status != "running" or client.asynchronous:
        raise ClusterError("the Client given as 'scheduler' must be running and not asynchronous")
    stack.enter_context(reporting_loss(client))
    check_scheduler(client)
    return client


def _close(client: Any) -> None:
    with suppress(OSError):  # A scheduler that does not answer must not cost the caller its result.
        client.close()


def _start(options: Options, stack: ExitStack) -> Any:
    if Security().require_encryption:
        raise OptionError(
            "'workers' starts a cluster without TLS, but dask's distributed.comm.require-encryption "
            "is set; start a cluster with TLS and give it as 'scheduler', or use 'threads'"
        )
    chatter = logging.getLogger("distributed")  # It reports each worker that we stop as a fault.
    stack.callback(chatter.setLevel, chatter.level)
    chatter.setLevel(logging.CRITICAL)
    stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", "Sending large graph")
    warnings.filterwarnings("ignore", "Port .* is already in use")
    try:
        cluster = LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            protocol="tcp://",
            processes=False,
            dashboard_address=options.dashboard_address,
            silence_logs=logging.CRITICAL,
        )
    except RuntimeError as error:
        # The scheduler's own port is any free one, so only this address can fail.
        address = options.dashboard_address
        raise OptionError(f"no dashboard can be served at {address!r}: {error}") from None
    stack.enter_context(cluster)
    # Windows may hold a killed worker's files for a moment longer.
    scratch = tempfile.TemporaryDirectory(prefix="splt-", ignore_cleanup_errors=True)
    folder = stack.enter_context(scratch)
    processes: list[subprocess.Popen[bytes]] = []
    stack.callback(_stop, processes)
    for i in range(options.workers):
        words = "pyomo_splt.cluster.worker", cluster.scheduler_address, f"worker {i}", folder
        processes.append(start_module(*words, settings=_ONE_THREAD, stdin=PIPE, **_NEW_GROUP))
    client = stack.enter_context(Client(cluster, set_as_default=False, direct_to_workers=True))
    stack.enter_context(reporting_loss(client))
    deadline = time.monotonic() + _START_SECONDS + options.workers
    while len(cluster.scheduler.running) < options.workers:  # One that has joined may not run yet.
        if any(process.poll() is not None for process in processes) or time.monotonic() > deadline:
            raise ClusterError("a local worker failed to start")
        time.sleep(0.02)
    return client


def _stop(processes: list[subprocess.Popen[bytes]]) -> None:
    for process in processes:
        process.kill()
    for process in processes:
        if process.stdin:
            process.stdin.close()
        wait_for_exit(process)


def result(future: Any, waiting: Callable[[], Any], what: str = "a task") -> Any:
    """Of a task that dask may move to another worker. `waiting` is called meanwhile, and raises if none is left."""
    # Seconds for the reply to travel. Its worker may just have been lost, or the network be slow.
    patience = 10.0
    while True:
        try:
            future.exception(_LOOK_EVERY)
            return future.result(patience := 2 * patience)
        except TimeoutError:
            waiting()
        except KilledWorker:
            why = f"{what} kept killing its workers; they may be out of memory"
            raise ClusterError(why) from None
