"""The executor whose tasks run on dask workers.

Dask does not know how long a task will take, and would queue it where its inputs are. So each task
is offered to the least busy worker. Dask moves the task if that worker is lost.

A task that is queued behind a long one would still wait there when another worker falls idle. So the
caller holds tasks back until there is room. An adaptive cluster grows only for tasks that it can see,
and is therefore sent a *stand-in*, which does nothing, for each task that is held back.
"""

import pickle
import queue
import tempfile
import threading
import uuid
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dask.utils import key_split
from distributed import CancelledError, Future, KilledWorker

from pyomo_splt.cluster import connection, members
from pyomo_splt.cluster.dask_feed import DaskFeed
from pyomo_splt.cluster.executor import Executor, Outcome, Reply, Supplies, Task, Workload
from pyomo_splt.cluster.waiting import WAKE_EVERY
from pyomo_splt.core.errors import ClusterError
from pyomo_splt.core.options import Options

# The scheduler keeps several copies of a task, so dask warns of one with more bytes than this.
_LARGE_CALL = 10_000_000
_FIRST_FETCH_SECONDS = 20.0


def task_key(name: str) -> str:
    """Return a new key, under which the dashboard shows the whole of this name.

    Dask ends a key's name at an ASCII hyphen, unless a plain word follows. It also trims a name
    that does not begin with a letter, at a comma or a bracket.
    """
    shown = name.replace("-", "\N{HYPHEN}")
    suffix = uuid.uuid4().hex
    if key_split(f"{shown}-{suffix}") != shown:
        shown = f"run {shown}"
    return f"{shown}-{suffix}"


def _new_key(prefix: str) -> str:
    return f"{prefix}-{uuid.uuid4().hex}"


@dataclass
class _Sent:
    """A task that dask has been given."""

    task: Task[Any]
    worker: str | None  # The address of the worker that it was offered to.
    scattered: list[Future]  # The worker keeps a file or a large call for as long as this is held.


class DaskExecutor(Executor):
    """Runs tasks on the cluster that the options ask for. `stack` frees all that they hold there."""

    is_remote = True

    def __init__(self, workload: Workload, options: Options, stack: ExitStack) -> None:
        self.client = connection.connect(options, stack)
        feed = DaskFeed(self.client, workload.subject, stack)
        self.feed = feed
        self.dashboard = feed.address
        self._workload = workload
        self._is_joined = not options.workers
        self._members = members.WorkerList(
            self.client, options.cluster_timeout, workload.patience, self._note_loss
        )
        self._present = self._members.present()
        self._count_workers()

        self._inputs: dict[str, Future] = {}  # By name.
        self._running: dict[Future, _Sent] = {}
        self._unfetched: dict[Future, _Sent] = {}  # These have ended, but their replies are remote.
        self._stand_ins: list[Future] = []
        self._ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._token = uuid.uuid4().hex
        self._state: Future | None = None
        stack.callback(self._release_all)
        if workload.state is not None:
            self._state = self._upload(connection.pack(workload.state), "splt-load", None)

    @property
    def under_way(self) -> int:
        return len(self._running)

    def wait_for_workers(self) -> int:
        if not self._present:
            self._look(lambda: False)
        return len(self._present)

    def submit(self, task: Task[Reply]) -> None:
        self._send(task, may_scatter=True)

    def collect(self, is_late: Callable[[], bool] = lambda: False) -> Outcome[Any] | None:
        """Return an outcome, or None if there is none after a moment.

        The end of a task first gives None, so that the caller can give the free worker its next
        task while the reply travels.
        """
        if self._unfetched:
            future, sent = self._unfetched.popitem()
            return self._fetch(future, sent, is_late)
        self._look(is_late)
        with suppress(queue.Empty):
            future = self._ended.get(timeout=WAKE_EVERY)
            self._unfetched[future] = self._running.pop(future)
        return None

    def hold_back(self, count: int) -> None:
        if not self._is_joined:  # A local cluster never grows.
            return
        wanted = min(count, self.capacity)  # So the cluster at most doubles at a time.
        kept = [future for future in self._stand_ins if not future.done()][:wanted]
        for future in set(self._stand_ins) - set(kept):
            future.release()
        while len(kept) < wanted:
            kept.append(self._offer(None, _new_key("splt-waiting"), bytes))
        self._stand_ins = kept

    def keep_only(self, needed: Iterable[str]) -> None:
        for name in self._inputs.keys() - set(needed):
            self._inputs.pop(name).release()

    def _look(self, is_late: Callable[[], bool]) -> None:
        """Find the usable workers. Raise if the scheduler is lost, or if no worker comes in time."""
        self._present = self._members.wait_for_any(is_late)
        self._count_workers()

    def _note_loss(self, address: str, name: str) -> None:
        """Name a worker that has gone with a task. An adaptive cluster retires idle ones."""
        if any(sent.worker == address for sent in self._running.values()):
            self.feed.lose(name)

    def _count_workers(self) -> None:
        self.workers = max(self.workers, len(self._present))
        threads = sum(self._members.threads_of.values()) or self._members.threads
        self.capacity = threads * self._workload.tasks_per_thread

    def _least_busy_worker(self) -> str | None:
        """Return the address of the worker with the fewest tasks, or None if all are full."""
        if any(sent.worker not in self._present for sent in self._running.values()):
            self._find_moved_tasks()
        load = Counter(sent.worker for sent in self._running.values())
        per_thread = self._workload.tasks_per_thread
        threads_of = self._members.threads_of
        free = [
            address for address in self._present if load[address] < per_thread * threads_of[address]
        ]
        return min(free, key=lambda address: load[address], default=None)

    def _find_moved_tasks(self) -> None:
        """Ask where dask has put the tasks that were offered to no worker, or to one that is lost."""
        processing = self.client.processing()
        worker_of = {key: address for address, keys in processing.items() for key in keys}
        for future, sent in self._running.items():
            sent.worker = worker_of.get(future.key, sent.worker)

    def _send(self, task: Task[Any], may_scatter: bool) -> None:
        """Give a task to dask, with its file and those inputs that the cluster lacks."""
        worker = self._least_busy_worker()
        for name in task.inputs.keys() - self._inputs.keys():
            self._inputs[name] = self._upload(task.inputs[name], "input", worker)
        inputs = [self._inputs[name] for name in task.inputs]

        scattered: list[Future] = []

        def sent_ahead(content: bytes) -> Future | bytes:
            future = self._scatter(content, worker) if content and worker and may_scatter else None
            if future is None:
                return content
            scattered.append(future)
            return future

        file = sent_ahead(task.file.read_bytes()) if task.file else None
        packed = connection.pack((task.function, task.arguments, list(task.inputs), self._token))
        call = sent_ahead(packed) if len(packed) > _LARGE_CALL else packed
        key = task_key(task.name) if task.name else _new_key(f"splt-{task.kind}")
        future = self._offer(worker, key, _run_on_worker, call, self._state, file, *inputs)
        self._running[future] = _Sent(task, worker, scattered)
        future.add_done_callback(self._ended.put)

    def _offer(
        self, worker: str | None, key: str, function: Callable[..., bytes], *arguments: object
    ) -> Future:
        """Submit a call, preferably to this worker."""
        if worker is None:
            return self.client.submit(function, *arguments, key=key)
        return self.client.submit(
            function, *arguments, key=key, workers=[worker], allow_other_workers=True
        )

    def _upload(self, content: bytes, prefix: str, worker: str | None) -> Future:
        """Put bytes on the cluster as a task's result, which dask restores if its worker is lost."""
        return self._offer(worker, _new_key(prefix), bytes, content)

    def _scatter(self, content: bytes, worker: str) -> Future | None:
        """Put bytes on a worker, with no copy on the scheduler. None means that the worker has gone."""
        try:
            futures = self.client.scatter([content], [worker], hash=False, timeout=1)
        except (OSError, KeyError, TimeoutError):
            return None
        return futures[0]

    def _fetch(
        self, future: Future, sent: _Sent, is_late: Callable[[], bool]
    ) -> Outcome[Any] | None:
        """Return the outcome of a task that has ended, or None if it had to be sent again."""
        task = sent.task
        try:
            return Outcome(task, pickle.loads(self._download(future, is_late)))
        except CancelledError as error:
            self._look(is_late)
            if not sent.scattered:
                raise ClusterError(f"the cluster gave up a task: {error}") from None
            self._send(task, may_scatter=False)  # The task's file or call was lost with a worker.
            return None
        except KilledWorker:
            why = "a task kept killing its workers; they may be out of memory"
            return Outcome(task, error=ClusterError(why))
        except ClusterError:
            raise
        except Exception as error:
            self._look(is_late)  # A lost scheduler raises here, and is no failure of this task.
            return Outcome(task, error=error)
        finally:
            future.release()

    def _download(self, future: Future, is_late: Callable[[], bool]) -> bytes:
        """Wait for a task's reply. Dask runs the task again if its worker has just been lost."""
        seconds = _FIRST_FETCH_SECONDS
        while True:
            with suppress(TimeoutError):
                future.exception(WAKE_EVERY)
                allowed = seconds
                seconds *= 2  # The network may be slow, so the next attempt gets longer.
                return future.result(allowed)
            self._look(is_late)

    def _release_all(self) -> None:
        tasks = (*self._running, *self._unfetched, *self._stand_ins)
        for future in (*tasks, *self._inputs.values()):
            future.release()
        if self._state is not None:
            self._state.release()


# Each thread of a worker keeps here its copy of the state, and the token of that state's executor.
_this_thread = threading.local()


def _state_of_this_thread(token: str, packed: bytes | None) -> object:
    """Return this thread's copy of an executor's state, which is unpickled on first use."""
    if packed is None:
        return None
    if getattr(_this_thread, "token", None) != token:
        _this_thread.state = pickle.loads(packed)
        _this_thread.token = token
    return _this_thread.state


def _run_on_worker(call: bytes, state: bytes | None, file: bytes | None, *inputs: bytes) -> bytes:
    """Unpack a task on a worker, run it, and return its pickled reply."""
    function, arguments, input_names, token = pickle.loads(call)
    with ExitStack() as stack:
        path = None
        if file is not None:
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="splt-"))
            path = Path(scratch, "file")
            path.write_bytes(file)
        named_inputs = dict(zip(input_names, inputs, strict=True))
        supplies = Supplies(named_inputs, path, _state_of_this_thread(token, state))
        return connection.pack(function(supplies, *arguments))
