"""Starting a local cluster, or joining one, and checking that it can run our tasks."""

import logging
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import ExitStack, suppress
from typing import cast

from distributed import Client, LocalCluster, Security

from pyomo_splt.cluster.dashboard import Board
from pyomo_splt.cluster.holding import waiting_hold
from pyomo_splt.cluster.members import check_scheduler, reporting_loss
from pyomo_splt.cluster.threads import start_module
from pyomo_splt.cluster.waiting import wait_for_exit
from pyomo_splt.core.errors import ClusterError, OptionError
from pyomo_splt.core.options import Options

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
_START_SECONDS = 120.0
# In a group of its own a worker does not get the terminal's Ctrl-C, which is the master's.
if sys.platform == "win32":
    _NEW_GROUP = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
else:
    _NEW_GROUP = {"process_group": 0}


def pack(content: object) -> bytes:
    """Pickle an argument or a reply of a task.

    Left to dask, arrays would arrive as read-only views, for which numba would compile again.
    """
    return pickle.dumps(content, protocol=4)


def connect(options: Options, stack: ExitStack) -> Client:
    """Return a client of the cluster that the options ask for.

    `stack` closes whatever was opened here. If the scheduler is lost, the error that leaves the
    stack is a ClusterError. Inside `holding_cluster`, the hold's stack takes the place of `stack`.
    """
    if hold := waiting_hold():
        stack = hold.stack
    if options.workers:
        return _start_local_cluster(options, stack)
    if isinstance(options.scheduler, str):
        client = _join(options.scheduler, options.cluster_timeout)
        stack.callback(_close, client)
    else:
        client = cast(Client, options.scheduler)
        if client.status != "running" or client.asynchronous:
            raise ClusterError(
                "the Client given as 'scheduler' must be running and not asynchronous"
            )
    stack.enter_context(reporting_loss(client))
    check_scheduler(client)
    return client


def _join(address: str, timeout: float) -> Client:
    try:
        return Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(f"cannot reach the scheduler at {address}: {error}") from None


def _close(client: Client) -> None:
    with suppress(OSError):  # A scheduler that does not answer must not cost the caller its result.
        client.close()


def _start_local_cluster(options: Options, stack: ExitStack) -> Client:
    """Start a scheduler in this process and a process for each worker, and wait until all run."""
    if Security().require_encryption:
        raise OptionError(
            "'workers' starts a cluster without TLS, but dask's distributed.comm.require-encryption "
            "is set; start a cluster with TLS and give it as 'scheduler', or use 'threads'"
        )
    _silence_dask(stack)
    cluster = stack.enter_context(_start_scheduler(options.dashboard_address))
    processes = _start_workers(cluster.scheduler_address, options.workers, stack)
    client = stack.enter_context(Client(cluster, set_as_default=False, direct_to_workers=True))
    stack.enter_context(reporting_loss(client))

    deadline = time.monotonic() + _START_SECONDS + options.workers
    # A worker that has joined may not run yet, so only the running ones are counted.
    while len(cluster.scheduler.running) < options.workers:
        has_exited = any(process.poll() is not None for process in processes)
        if has_exited or time.monotonic() > deadline:
            raise ClusterError("a local worker failed to start")
        time.sleep(0.02)
    return client


def _silence_dask(stack: ExitStack) -> None:
    """Hide dask's log, which reports each worker that we stop as a fault, and two of its warnings."""
    logger = logging.getLogger("distributed")
    stack.callback(logger.setLevel, logger.level)
    logger.setLevel(logging.CRITICAL)
    stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", "Sending large graph")
    warnings.filterwarnings("ignore", "Port .* is already in use")


def _start_scheduler(dashboard_address: str) -> LocalCluster:
    try:
        return LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            protocol="tcp://",
            processes=False,
            dashboard_address=dashboard_address,
            silence_logs=logging.CRITICAL,
            # A page that is still open from an earlier cluster joins this one while the workers start.
            scheduler_kwargs={"plugins": [Board()]},
        )
    except RuntimeError as error:
        # The scheduler's own port is any free one, so only the dashboard's address can fail.
        raise OptionError(f"no dashboard can be served at {dashboard_address!r}: {error}") from None


def _start_workers(scheduler: str, count: int, stack: ExitStack) -> list[subprocess.Popen[bytes]]:
    """Start the workers' processes, which `stack` kills."""
    # Windows may hold a killed worker's files for a moment longer.
    scratch = tempfile.TemporaryDirectory(prefix="splt-", ignore_cleanup_errors=True)
    folder = stack.enter_context(scratch)
    processes: list[subprocess.Popen[bytes]] = []
    stack.callback(_kill, processes)
    for number in range(count):
        process = start_module(
            "pyomo_splt.cluster.worker",
            scheduler,
            f"worker {number}",
            folder,
            settings=_ONE_THREAD,
            stdin=subprocess.PIPE,
            **_NEW_GROUP,
        )
        processes.append(process)
    return processes


def _kill(processes: list[subprocess.Popen[bytes]]) -> None:
    for process in processes:
        process.kill()
    for process in processes:
        if process.stdin:
            process.stdin.close()
        wait_for_exit(process)
