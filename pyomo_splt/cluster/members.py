"""Whether a cluster's scheduler is still there, and which of its workers can take tasks."""

import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from distributed import Client, Scheduler

from pyomo_splt.core.errors import ClusterError, SpltError
from pyomo_splt.core.version import VERSION

# Evaluated remotely. A function of this package could not even be unpickled where it is missing.
_VERSION_THERE = (
    "(lambda u: u.find_spec('pyomo_splt') and __import__('pyomo_splt').__version__)"
    "(__import__('importlib.util').util)"
)
_LEAST_SILENCE = 10.0  # Seconds. A large cluster's heartbeats are five apart.
_LOST = "the connection to the scheduler was lost"


def require_connection(client: Client) -> None:
    """Raise if the client knows that it has lost its scheduler. This sends no message."""
    if client.status != "running":
        raise ClusterError(_LOST)


@contextmanager
def reporting_loss(client: Client) -> Iterator[None]:
    """Raise ClusterError in place of an error that comes of a lost scheduler or a cancelled task.

    Dask's own error may be of almost any type, by what the client was doing when the connection broke.
    """
    try:
        yield
    except SpltError:
        raise
    except Exception as error:
        if not _scheduler_answers(client):
            raise ClusterError(_LOST) from error
        if isinstance(error, CancelledError):
            raise ClusterError(f"the cluster gave up a task: {error}") from None
        raise


def _scheduler_answers(client: Any) -> bool:
    if client.status != "running":
        return False
    try:
        client.nthreads()
    except Exception:
        return False
    return bool(client.status == "running")


def check_scheduler(client: Any) -> None:
    """Raise if the scheduler has another version of this package, or none."""
    _require(client.run_on_scheduler(eval, _VERSION_THERE), "the scheduler")


def _require(found: str | None, who: str) -> None:
    if found != VERSION:
        has = f"has pyomo_splt {found}" if found else "does not have pyomo_splt installed"
        raise ClusterError(f"{who} {has}; this process has {VERSION}, and they must agree")


class WorkerList:
    """The workers that can take tasks: those that run, have this version, and are heard from."""

    def __init__(self, client: Any, timeout: float) -> None:
        self._client = client
        self._timeout = timeout
        self._checked: set[str] = set()
        # The scheduler's last sight of each, and when that was new.
        self._heard: dict[str, tuple[Any, float]] = {}
        self.given_up: set[str] = set()
        # At the last look that found any: how many there were, and the most threads of one.
        self.count = 0
        self.threads = 1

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
        """Return the usable workers at once, even if there are none."""
        workers = self._workers()
        heard = [address for address in workers if self._is_alive(address, workers[address])]
        if new := [address for address in heard if address not in self._checked]:
            with reporting_loss(self._client):
                self._checked.update(_check_workers(self._client, new))
        if usable := self._checked.intersection(heard) - self.given_up:
            self.count = len(usable)
            self.threads = max(workers[address]["nthreads"] for address in usable)
        return {address: str(workers[address]["name"]) for address in sorted(usable)}

    def _workers(self) -> dict[str, Any]:
        require_connection(self._client)
        with reporting_loss(self._client):
            try:
                return dict(self._client.run_on_scheduler(_describe_workers))
            except OSError:
                raise ClusterError(_LOST) from None

    def _is_alive(self, address: str, worker: dict[str, Any]) -> bool:
        """Dask itself waits five minutes for a heartbeat."""
        if self._heard.get(address, (None,))[0] != worker["last_seen"]:
            self._heard[address] = worker["last_seen"], time.monotonic()
        silence = time.monotonic() - self._heard[address][1]
        return worker["status"] == "running" and silence <= max(self._timeout, _LEAST_SILENCE)


def _describe_workers(dask_scheduler: Scheduler) -> dict[str, dict[str, Any]]:
    """Run on the scheduler, and describe every worker. `Client.scheduler_info` may leave out some, or all."""
    logging.getLogger("distributed.worker").addFilter(_is_worth_logging)
    return {
        address: {
            "name": worker.name,
            "nthreads": worker.nthreads,
            "status": worker.status.name,
            "last_seen": worker.last_seen,
        }
        for address, worker in dask_scheduler.workers.items()
    }


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """The scheduler logs each function that it is asked to run, and the looks at its workers would fill that log."""
    return record.levelno > logging.INFO or record.args != (_describe_workers.__name__,)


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
