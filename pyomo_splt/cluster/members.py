"""Whether a cluster's scheduler is still there, and which of its workers can take tasks."""

import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import NamedTuple

from distributed import Client, Scheduler

from pyomo_splt.core.errors import ClusterError, SpltError
from pyomo_splt.core.version import VERSION

# An expression for this package's version in another process, or None if it is not installed there.
# It is sent as text, since a function of this package could not be unpickled where that is missing.
_VERSION_THERE = (
    "(lambda u: u.find_spec('pyomo_splt') and __import__('pyomo_splt').__version__)"
    "(__import__('importlib.util').util)"
)
_LEAST_SILENCE = 10.0  # Seconds. A large cluster's heartbeats are five seconds apart.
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


def _scheduler_answers(client: Client) -> bool:
    """Ask the scheduler a small question, and return whether an answer came."""
    if client.status != "running":
        return False
    try:
        client.nthreads()
    except Exception:
        return False
    return bool(client.status == "running")


def check_scheduler(client: Client) -> None:
    """Raise if the scheduler has another version of this package, or none."""
    _require_version(client.run_on_scheduler(eval, _VERSION_THERE), "the scheduler")


def _require_version(found: str | None, who: str) -> None:
    if found != VERSION:
        has = f"has pyomo_splt {found}" if found else "does not have pyomo_splt installed"
        raise ClusterError(f"{who} {has}; this process has {VERSION}, and they must agree")


class _Description(NamedTuple):
    """What the scheduler knows of a worker."""

    name: str
    threads: int
    is_running: bool
    last_seen: float  # By the scheduler's clock.


class _Heartbeat(NamedTuple):
    """A worker's latest heartbeat."""

    last_seen: float  # By the scheduler's clock.
    noticed: float  # By this process's clock.


class WorkerList:
    """The workers that can take tasks: those that run, have this version, and are heard from.

    A worker may be silent for `timeout` seconds. The cluster may have no usable worker for
    `patience` seconds, which by default is the timeout too. `on_loss` is called with the address and
    the name of each worker that ceases to be usable.
    """

    def __init__(
        self,
        client: Client,
        timeout: float,
        patience: float | None = None,
        on_loss: Callable[[str, str], None] = lambda address, name: None,
    ) -> None:
        self._on_loss = on_loss
        self._names: dict[str, str] = {}  # Of the workers that were last usable, by address.
        self._client = client
        self._longest_silence = max(timeout, _LEAST_SILENCE)
        self._patience = timeout if patience is None else patience
        self._checked: set[str] = set()  # The addresses of those that have this version.
        self._heartbeats: dict[str, _Heartbeat] = {}
        self.given_up: set[str] = set()  # The addresses of those that the caller no longer uses.
        self.threads_of: dict[str, int] = {}  # Of each usable worker, by its address.
        self.threads = 1  # The most that one worker had, when there last were any workers.

    def wait_for_any(self, is_late: Callable[[], bool]) -> dict[str, str]:
        """Return the usable workers' names by address, as soon as there is one.

        Raise if there is none when the patience runs out, or when `is_late()` is true.
        """
        deadline = time.monotonic() + self._patience
        while True:
            if usable := self.present():
                return usable
            if is_late():
                raise self._lack_of_workers("when the solve had to end")
            if time.monotonic() > deadline:
                raise self._lack_of_workers(f"for {self._patience:g} s")
            time.sleep(0.1)

    def present(self) -> dict[str, str]:
        """Return the usable workers' names by address at once, even if there are none."""
        workers = self._describe()
        alive = [address for address in workers if self._is_alive(address, workers[address])]
        unchecked = [address for address in alive if address not in self._checked]
        if unchecked:
            with reporting_loss(self._client):
                self._checked.update(_check_workers(self._client, unchecked))
        usable = self._checked.intersection(alive) - self.given_up
        self.threads_of = {address: workers[address].threads for address in usable}
        self.threads = max(self.threads_of.values(), default=self.threads)
        for address in sorted(self._names.keys() - usable):
            self._on_loss(address, self._names[address])
        self._names = {address: workers[address].name for address in sorted(usable)}
        return self._names

    def _lack_of_workers(self, when: str) -> ClusterError:
        message = f"the cluster has had no workers {when}"
        if unusable := self._describe():
            message += f"; its {len(unusable)} are paused for lack of memory, or silent"
        return ClusterError(message)

    def _describe(self) -> dict[str, _Description]:
        """Ask the scheduler about all its workers, whether or not they are usable."""
        require_connection(self._client)
        with reporting_loss(self._client):
            try:
                found = self._client.run_on_scheduler(_describe_workers)
            except OSError:
                raise ClusterError(_LOST) from None
            return {address: _Description(*fields) for address, fields in found.items()}

    def _is_alive(self, address: str, worker: _Description) -> bool:
        """Return whether a worker runs and was heard lately. Dask itself would wait five minutes."""
        heartbeat = self._heartbeats.get(address)
        if heartbeat is None or heartbeat.last_seen != worker.last_seen:
            heartbeat = _Heartbeat(worker.last_seen, time.monotonic())
            self._heartbeats[address] = heartbeat
        silence = time.monotonic() - heartbeat.noticed
        return worker.is_running and silence <= self._longest_silence


def _describe_workers(dask_scheduler: Scheduler) -> dict[str, tuple[str, int, bool, float]]:
    """Run on the scheduler, and return the fields of a `_Description` for every worker.

    `Client.scheduler_info` may leave out some workers, or all.
    """
    logging.getLogger("distributed.worker").addFilter(_is_worth_logging)
    described = {}
    for address, worker in dask_scheduler.workers.items():
        is_running = worker.status.name == "running"
        described[address] = (str(worker.name), worker.nthreads, is_running, worker.last_seen)
    return described


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Filter out the line that the scheduler logs for each call of `_describe_workers`."""
    return record.levelno > logging.INFO or record.args != (_describe_workers.__name__,)


def _check_workers(client: Client, addresses: list[str]) -> list[str]:
    """Return those of the workers that answer. Raise if one has another version, or none."""
    try:
        versions = client.run(eval, _VERSION_THERE, workers=addresses, on_error="return")
    except (OSError, KeyError):
        return []
    for address, found in versions.items():
        if isinstance(found, OSError):  # The worker is out of reach.
            continue
        version = None if isinstance(found, Exception) else found
        _require_version(version, f"worker {address}")
    return [address for address, found in versions.items() if found == VERSION]
