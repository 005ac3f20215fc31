"""Long, independent tasks on dask workers, whose large inputs travel to each worker once."""

import queue
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

from dask.utils import key_split
from distributed import CancelledError

from pyomo_splt.cluster import connection, members
from pyomo_splt.core.errors import ClusterError
from pyomo_splt.core.options import Options

_LOOK_EVERY = 0.5  # Seconds between looks at which workers there are.


class LongTask(NamedTuple):
    """The call function(given, the file's bytes or None, *inputs)."""

    tag: Any
    name: str
    function: Callable[..., Any]
    given: bytes
    file: Path | None  # On the master.
    inputs: Mapping[str, bytes]  # Tasks share these by name.


def task_key(name: str) -> str:
    """A new key, under which the dashboard shows the whole of this name.

    Dask ends a key's name at an ASCII hyphen, unless a plain word follows. It also trims a name that does not
    begin with a letter, at a comma or a bracket.
    """
    shown = name.replace("-", "\N{HYPHEN}")
    suffix = uuid.uuid4().hex
    if key_split(f"{shown}-{suffix}") != shown:
        shown = f"run {shown}"
    return f"{shown}-{suffix}"


class LongTasks:
    """Dask does not know how long a task will take, and would queue it where its inputs are. So each is offered to
    a worker that is free. Dask moves it if that one is lost."""

    def __init__(self, options: Options, patience: float, stack: ExitStack) -> None:
        """A cluster that was joined may be without workers for `patience` seconds."""
        self._client = connection.connect(options, stack)
        self._is_ours = bool(options.workers)
        self._workers = members.WorkerList(self._client, options.cluster_timeout)
        self._patience = 0.0 if self._is_ours else patience
        self._seen = time.monotonic()
        self._present = self._workers.present()
        self._shared: dict[str, Any] = {}
        # Each of these is by a task's future.
        self._running: dict[Any, tuple[LongTask, str | None]] = {}  # With the worker offered it.
        self._ended: dict[Any, LongTask] = {}  # Its reply is still to be fetched.
        self._scattered: dict[Any, Any] = {}  # Its file, on a worker.
        self._done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.dashboard: str = self._client.dashboard_link or ""
        stack.callback(
            lambda: [
                future.release()
                for future in (*self._running, *self._ended, *self._shared.values())
            ]
        )

    @property
    def has_workers(self) -> bool:
        return bool(self._present)

    @property
    def has_room(self) -> bool:
        """A cluster that was joined gets twice as many tasks as it can run, so that an adaptive one grows."""
        slots = max(len(self._present), 1) * self._workers.threads
        return len(self._running) < slots * (1 if self._is_ours else 2)

    def submit(self, task: LongTask, may_scatter: bool = True) -> None:
        load = Counter(worker for _, worker in self._running.values())
        free = min(
            (address for address in self._present if load[address] < self._workers.threads),
            key=load.__getitem__,
            default=None,
        )
        where = {"workers": [free], "allow_other_workers": True} if free else {}
        for key in task.inputs.keys() - self._shared.keys():
            self._shared[key] = self._client.submit(
                bytes, task.inputs[key], key=f"input-{uuid.uuid4().hex}", **where
            )
        content = task.file and task.file.read_bytes()
        key = task_key(task.name)
        # The scheduler keeps a task's arguments, but nothing of what is scattered.
        if is_scattered := bool(content and free and may_scatter):
            with suppress(OSError, KeyError, TimeoutError):  # That worker has just gone.
                (content,) = self._client.scatter([content], [free], hash=False, timeout=1)
        shared = [self._shared[key] for key in task.inputs]
        future = self._client.submit(task.function, task.given, content, *shared, key=key, **where)
        self._running[future] = task, free
        if is_scattered:
            self._scattered[future] = content
        future.add_done_callback(self._done.put)

    def keep_only(self, needed: Iterable[str]) -> None:
        """Let go of the other inputs."""
        for key in self._shared.keys() - set(needed):
            self._shared.pop(key).release()

    def finished(self) -> tuple[Any, Any] | None:
        """A task's tag, and its reply or the words of its failure; or else None, after a moment.

        A task's end first gives None, so that the caller can give its worker the next while the reply travels.
        """
        if self._ended:
            return self._fetch(*self._ended.popitem())
        with suppress(queue.Empty):
            future = self._done.get(timeout=_LOOK_EVERY)
            self._ended[future] = self._running.pop(future)[0]
        self._look()
        return None

    def _fetch(self, future: Any, task: LongTask) -> tuple[Any, Any] | None:
        try:
            return task.tag, connection.result(future, self._look, "it")
        except CancelledError as error:
            self._look()
            if future not in self._scattered:
                raise ClusterError(f"the cluster gave up a task: {error}") from None
            self.submit(task, may_scatter=False)  # Its file was lost with a worker.
            return None
        except Exception as error:
            if isinstance(error, ClusterError) and not self._present:
                raise
            self._look()  # It raises if the scheduler is lost, which is no failure of this task.
            return task.tag, f"{type(error).__name__}: {error}"
        finally:
            self._scattered.pop(future, None)
            future.release()

    def _look(self) -> None:
        self._present = self._workers.present()
        if self._present:
            self._seen = time.monotonic()
        elif time.monotonic() > self._seen + self._patience:
            raise ClusterError(
                f"the cluster has had no workers for {time.monotonic() - self._seen:.0f} s"
            )
