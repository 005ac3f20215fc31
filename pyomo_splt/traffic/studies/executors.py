"""Where a study's runs are carried out: in this thread, on threads, or on dask workers."""

import pickle
import queue
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from pyomo_splt.cluster.waiting import WAKE_EVERY, Threads, result_of
from pyomo_splt.core.errors import SpltError
from pyomo_splt.core.options import Options
from pyomo_splt.traffic.studies import runs
from pyomo_splt.traffic.studies.runs import Inputs, Key, Run, label

Outcome = tuple[Key, str | None]  # With the reason for a failure.


class RunTask(NamedTuple):
    key: Key
    run: Run
    # The state file of the base's run, if this one pivots on it or starts from it.
    base: Path | None
    warm: bool
    folder: Path

    def carry_out(self, inputs: Inputs, must_stop: Callable[[Any], bool] | None = None) -> Outcome:
        return self.key, runs.carry_out(
            self.run, inputs, self.base, self.warm, self.folder, must_stop
        )


class Executor(Protocol):
    @property
    def has_room(self) -> bool: ...
    def submit(self, task: RunTask) -> None: ...
    def finished(self, waiting: Iterable[Run]) -> Outcome | None:
        """The next run to end, or None after a moment. `waiting` has those that are still to be submitted."""


class InThisThread:
    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._tasks: list[RunTask] = []

    @property
    def has_room(self) -> bool:
        return not self._tasks

    def submit(self, task: RunTask) -> None:
        self._tasks.append(task)

    def finished(self, waiting: Iterable[Run]) -> Outcome:
        return self._tasks.pop().carry_out(self._inputs)


class OnThreads:
    def __init__(self, inputs: Inputs, threads: int, stack: ExitStack) -> None:
        self._inputs = inputs
        self._free = threads
        self._closing = threading.Event()
        self._done: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
        self._pool = stack.enter_context(Threads(threads))
        stack.callback(self._closing.set)

    @property
    def has_room(self) -> bool:
        return self._free > 0

    def submit(self, task: RunTask) -> None:
        self._free -= 1
        future = self._pool.submit(task.carry_out, self._inputs, lambda _: self._closing.is_set())
        future.add_done_callback(self._done.put)

    def finished(self, waiting: Iterable[Run]) -> Outcome | None:
        try:
            future = self._done.get(timeout=WAKE_EVERY)
        except queue.Empty:
            return None
        self._free += 1
        return result_of(future)


class OnDask:
    def __init__(
        self, inputs: Inputs, options: Options, patience: float, tell: Any, stack: ExitStack
    ) -> None:
        from pyomo_splt.cluster.long_tasks import LongTasks  # dask loads only if needed.

        self._inputs = inputs
        self._tasks = LongTasks(options, patience, stack)
        if self._tasks.dashboard:
            tell(f"dashboard: {self._tasks.dashboard}")
        if not self._tasks.has_workers:
            tell(f"the cluster has no workers yet; the runs wait up to {patience:g} s for one")

    @property
    def has_room(self) -> bool:
        return self._tasks.has_room

    def submit(self, task: RunTask) -> None:
        from pyomo_splt.cluster.long_tasks import LongTask

        given = pickle.dumps((task.run, task.warm))
        inputs = {name: self._inputs[name] for name in task.run.needs}
        self._tasks.submit(
            LongTask(task, label(task.key), runs.carry_out_remotely, given, task.base, inputs)
        )

    def finished(self, waiting: Iterable[Run]) -> Outcome | None:
        self._tasks.keep_only(name for run in waiting for name in run.needs)
        if (found := self._tasks.finished()) is None:
            return None
        task, reply = found
        if isinstance(reply, str):
            return task.key, reply
        try:
            runs.keep(reply, task.folder)
        except SpltError as error:
            return task.key, str(error)
        return task.key, None
