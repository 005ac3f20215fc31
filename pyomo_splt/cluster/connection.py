"""Starting a local cluster, or joining one, and checking that it can run the blocks."""

import logging
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from subprocess import PIPE
from typing import Any

from distributed import Client, KilledWorker, LocalCluster

from pyomo_splt.cluster.threads import start_module
from pyomo_splt.core.errors import ClusterError, OptionError
from pyomo_splt.core.options import Options
from pyomo_splt.core.version import VERSION

# Evaluated remotely. A function of this package could not even be unpickled where it is missing.
_VERSION_THERE = (
    "(lambda u: u.find_spec('pyomo_splt') and __import__('pyomo_splt').__version__)"
    "(__import__('importlib.util').util)"
)
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
_LOOK_EVERY = 0.5  # Seconds.
_START_SECONDS = 120.0
_LEAST_SILENCE = 10.0  # Seconds. A large cluster's heartbeats are five apart.
# In a group of its own a worker does not get the terminal's Ctrl-C, which is the master's.
_NEW_GROUP: dict[str, Any]
if sys.platform == "win32":
    _NEW_GROUP = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
else:
    _NEW_GROUP = {"process_group": 0}


def connect(options: Options, stack: ExitStack) -> Any:
    """A client with at least one worker. `stack` closes whatever was opened here."""
    if options.workers:
        return _start(options, stack)
    client = options.scheduler
    if isinstance(client, str):
        try:
            client = Client(client, timeout=options.cluster_timeout, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise ClusterError(f"cannot reach the scheduler at {client}: {error}") from None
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
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="splt-"))
    processes: list[subprocess.Popen[bytes]] = []
    stack.callback(_stop, processes)
    for i in range(options.workers):
        words = "pyomo_splt.cluster.worker", cluster.scheduler_address, f"worker {i}", folder
        processes.append(start_module(*words, settings=_ONE_THREAD, stdin=PIPE, **_NEW_GROUP))
    client = stack.enter_context(Client(cluster, set_as_default=False, direct_to_workers=True))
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
        process.communicate()


def _require(found: str | None, who: str) -> None:
    if found != VERSION:
        has = f"has pyomo_splt {found}" if found else "does not have pyomo_splt installed"
        raise ClusterError(f"{who} {has}; this process has {VERSION}, and they must agree")


class WorkerList:
    """The workers that can take tasks: those that run, have this version, and are heard from."""

    def __init__(self, client: Any, timeout: float) -> None:
        self._client, self._timeout = client, timeout
        self._checked: set[str] = set()
        # The scheduler's last sight of each, and when that was new.
        self._heard: dict[str, tuple[Any, float]] = {}
        self.given_up: set[str] = set()
        # At the last look that found any: how many there were, and the most threads of one.
        self.count, self.threads = 0, 1

    def call(self, is_late: Callable[[], bool]) -> dict[str, str]:
        """Their names, by address. If there is none, waits out the timeout, unless the solve is late."""
        deadline = time.monotonic() + self._timeout
        while True:
            if usable := self.present():
                return usable
            if time.monotonic() > deadline or is_late():
                workers = self._workers()
                paused = f"; its {len(workers)} are paused for lack of memory, or silent"
                why = paused if workers else ""
                when = "when the solve had to end" if is_late() else f"for {self._timeout:g} s"
                raise ClusterError(f"the cluster has had no workers {when}{why}")
            time.sleep(0.1)

    def present(self) -> dict[str, str]:
        """The same, with no waiting."""
        workers = self._workers()
        heard = [address for address in workers if self._is_alive(address, workers[address])]
        if new := [address for address in heard if address not in self._checked]:
            self._checked.update(_check_workers(self._client, new))
        if usable := self._checked.intersection(heard) - self.given_up:
            self.count = len(usable)
            self.threads = max(workers[address]["nthreads"] for address in usable)
        return {address: str(workers[address]["name"]) for address in sorted(usable)}

    def _workers(self) -> dict[str, Any]:
        try:
            workers = self._client.scheduler_info(n_workers=-1).get("workers", {})
        except (OSError, RuntimeError, AttributeError):
            workers = None
        if workers is None or self._client.status != "running":
            raise ClusterError("the connection to the scheduler was lost")
        return dict(workers)

    def _is_alive(self, address: str, worker: dict[str, Any]) -> bool:
        """Dask itself waits five minutes for a heartbeat."""
        if self._heard.get(address, (None,))[0] != worker["last_seen"]:
            self._heard[address] = worker["last_seen"], time.monotonic()
        silence = time.monotonic() - self._heard[address][1]
        return worker["status"] == "running" and silence <= max(self._timeout, _LEAST_SILENCE)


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


def _check_workers(client: Any, addresses: list[str]) -> list[str]:
    """Those of the workers that answer. Raises if one has another version, or none."""
    try:
        versions = client.run(eval, _VERSION_THERE, workers=addresses, on_error="return")
    except (OSError, KeyError):
        return []
    for address, found in versions.items():
        if not isinstance(found, OSError):
            _require(None if isinstance(found, Exception) else found, f"worker {address}")
    return [address for address, found in versions.items() if found == VERSION]
