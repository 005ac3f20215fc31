"""Starting a local cluster, or joining one, and checking that it can run the blocks."""

import logging
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any

import dask
import numpy as np
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from pyomo_splt.core import spin
from pyomo_splt.core.errors import ClusterError
from pyomo_splt.core.options import Options
from pyomo_splt.core.version import VERSION

# Evaluated remotely. A function of this package could not even be unpickled where it is missing.
_VERSION_THERE = (
    "(lambda u: u.find_spec('pyomo_splt') and __import__('pyomo_splt').__version__)"
    "(__import__('importlib.util').util)"
)
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
# dask's periodic chores take a noticeable share of short passes, and our tasks are pinned.
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.active-memory-manager.start": False,
}
_START_SECONDS = 120.0


def connect(options: Options, stack: ExitStack) -> Any:
    """A client with at least one worker. `stack` closes whatever was opened here."""
    if options.workers:
        return _start(options, stack)
    client = options.scheduler
    if isinstance(client, str):
        try:
            client = Client(client, timeout=options.cluster_timeout, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise ClusterError(
                f"cannot reach the scheduler at {options.scheduler}: {error}"
            ) from None
        stack.enter_context(client)
    elif client.status != "running" or client.asynchronous:
        raise ClusterError("the Client given as 'scheduler' must be running and not asynchronous")
    _require(client.run_on_scheduler(eval, _VERSION_THERE), "the scheduler")
    return client


def _start(options: Options, stack: ExitStack) -> Any:
    chatter = logging.getLogger("distributed")  # It reports each worker that we stop as a fault.
    stack.callback(chatter.setLevel, chatter.level)
    chatter.setLevel(logging.CRITICAL)
    stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", "Sending large graph")
    with dask.config.set(_QUIET):
        warnings.filterwarnings("ignore", "Port .* is already in use")
        cluster = LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            protocol="tcp://",
            processes=False,
            dashboard_address=options.dashboard_address,
            silence_logs=logging.CRITICAL,
        )
    stack.enter_context(cluster)
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="splt-"))
    processes: list[subprocess.Popen[bytes]] = []
    stack.callback(_stop, processes)
    processes.extend(_launch(options.workers, cluster.scheduler_address, folder))
    client = stack.enter_context(Client(cluster, set_as_default=False, direct_to_workers=True))
    deadline = time.monotonic() + _START_SECONDS + options.workers
    while len(cluster.scheduler.running) < options.workers:  # One that has joined may not run yet.
        if any(process.poll() is not None for process in processes) or time.monotonic() > deadline:
            raise ClusterError("a local worker failed to start")
        time.sleep(0.02)
    return client


def _launch(count: int, scheduler: str, folder: str) -> Iterator[subprocess.Popen[bytes]]:
    """With a core for each, workers stay awake. If they fill the machine, each keeps to its core.

    Fewer are not pinned, or two solves could crowd onto the same cores and leave others idle.
    """
    environment = os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    environment |= {
        "DASK_" + key.upper().replace(".", "__").replace("-", "_"): str(value)
        for key, value in _QUIET.items()
    }
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    wakeful = count <= min(len(cores), CPU_COUNT)  # dask's count knows a container's quota.
    if wakeful:
        spin.give_way(np.zeros(1, np.int64), 0)  # Compiled once here, and not by every worker.
    for i in range(count):
        arguments = [scheduler, f"worker {i}", folder, "wakeful" * wakeful]
        command = [sys.executable, "-m", "pyomo_splt.cluster.worker", *arguments]
        # In its own group a worker does not get the terminal's Ctrl-C, which is the master's. It stays
        # in our session, or Linux might schedule it apart, and it could not give way to us.
        process = subprocess.Popen(command, stdin=subprocess.PIPE, env=environment, process_group=0)
        if wakeful and count == len(cores):
            with suppress(OSError):
                os.sched_setaffinity(process.pid, [cores[i]])
        yield process


def _stop(processes: list[subprocess.Popen[bytes]]) -> None:
    for process in processes:
        process.kill()
    for process in processes:
        process.communicate()


def _require(found: str | None, who: str) -> None:
    if found != VERSION:
        has = f"has pyomo_splt {found}" if found else "does not have pyomo_splt installed"
        raise ClusterError(f"{who} {has}; this process has {VERSION}, and they must agree")


def check_workers(client: Any, addresses: list[str]) -> list[str]:
    """Those of the workers that answer. Raises if one has another version, or none."""
    try:
        versions = client.run(eval, _VERSION_THERE, workers=addresses, on_error="return")
    except (OSError, KeyError):
        return []
    for address, found in versions.items():
        if not isinstance(found, OSError):
            _require(None if isinstance(found, Exception) else found, f"worker {address}")
    return [address for address, found in versions.items() if found == VERSION]
