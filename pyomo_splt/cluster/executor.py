"""The executor of independent tasks, in its serial and its threaded form.

A caller submits tasks while the executor has room, and collects their outcomes one at a time.
`dask_executor.py` has the third form, and `opening.open_executor` chooses among the three.
"""

import copy
import queue
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, wait
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar, cast

from pyomo_splt.cluster.feed import Feed, Subject
from pyomo_splt.cluster.waiting import WAKE_EVERY, Threads

Reply = TypeVar("Reply")


def _never() -> bool:
    return False


class Supplies(NamedTuple):
    """What the executor gives to a task's function, in the place where that runs."""

    inputs: Mapping[str, bytes]
    file: Path | None  # The task's file, or on a worker a copy of that file.
    state: Any  # This thread's own copy of the executor's state, which lasts from task to task.
    must_stop: Callable[[], bool] = _never  # Whether the caller no longer waits for the reply.


@dataclass(frozen=True, eq=False)
class Task(Generic[Reply]):
    """The call `function(supplies, *arguments)`. For a cluster, pickle must be able to send it."""

    function: Callable[..., Reply]
    arguments: tuple[object, ...]
    kind: str  # One word. The dashboard shows the task as "splt-<kind>", unless it has a name.
    name: str | None = None
    # Large inputs that tasks share by name. Each travels to a worker once.
    inputs: Mapping[str, bytes] = field(default_factory=dict)
    file: Path | None = None  # A file of the caller's that the function reads.


@dataclass(frozen=True)
class Outcome(Generic[Reply]):
    """How a task ended: with a reply, or with an error."""

    task: Task[Reply]
    reply: Reply | None = None
    error: Exception | None = None

    def result(self) -> Reply:
        """Return the task's reply, or raise its error."""
        if self.error is not None:
            raise self.error
        return cast(Reply, self.reply)


@dataclass(frozen=True)
class Workload:
    """What a caller asks of an executor."""

    subject: Subject = Subject("tasks", "Tasks")  # The job, as a cluster's dashboard shows it.
    # An object of which each thread keeps a copy. A copy may be lost, and is then made afresh.
    state: object = None
    # With two or more, the next task is at hand when a thread ends one.
    tasks_per_thread: int = 1
    # Whether threads give the outcomes in the order of their tasks, so that runs repeat exactly.
    in_order: bool = False
    # The seconds for which a cluster may have no workers. The default is `cluster_timeout`.
    patience: float | None = None


class Executor(ABC):
    """Runs tasks that do not depend on one another."""

    is_parallel = True
    is_remote = False  # Whether the tasks run where the caller's folders cannot be reached.
    capacity = 1  # The number of tasks that should be under way at once.
    workers = 0  # The most dask workers that there have been at one time.
    dashboard: str | None = None  # Its address.
    feed = Feed()  # Takes the caller's news for the dashboard.

    @property
    @abstractmethod
    def under_way(self) -> int:
        """The number of tasks that take up room."""

    @property
    def has_room(self) -> bool:
        """Whether the caller should submit another task."""
        return self.under_way < self.capacity

    @abstractmethod
    def submit(self, task: Task[Reply]) -> None:
        """Accept a task, without waiting for it to run."""

    @abstractmethod
    def collect(self, is_late: Callable[[], bool] = _never) -> Outcome[Any] | None:
        """Return the outcome of a task that has ended, or None if there is none after a moment.

        A cluster that has no workers is waited for, unless `is_late()` is true.
        """

    def wait_for_workers(self) -> int:
        """Wait until a cluster has workers, and return their number. Other executors have none."""
        return 0

    def hold_back(self, count: int) -> None:  # noqa: B027
        """Say how many tasks wait for room. A cluster that adapts then asks for more workers."""

    def keep_only(self, needed: Iterable[str]) -> None:  # noqa: B027
        """Free the copies of all inputs but these. Only a cluster holds any copies."""


def _run(task: Task[Reply], state: object, must_stop: Callable[[], bool]) -> Outcome[Reply]:
    """Run a task in this process."""
    supplies = Supplies(task.inputs, task.file, state, must_stop)
    try:
        return Outcome(task, task.function(supplies, *task.arguments))
    except Exception as error:
        return Outcome(task, error=error)


class SerialExecutor(Executor):
    """Runs each task in the caller's thread, when its outcome is collected."""

    is_parallel = False

    def __init__(self, workload: Workload) -> None:
        self._state = workload.state
        self._tasks: list[Task[Any]] = []

    @property
    def under_way(self) -> int:
        return len(self._tasks)

    def submit(self, task: Task[Reply]) -> None:
        self._tasks.append(task)

    def collect(self, is_late: Callable[[], bool] = _never) -> Outcome[Any]:
        return _run(self._tasks.pop(0), self._state, _never)


@dataclass(eq=False)
class _Lane:
    """One thread, with its copy of the state and the number of its uncollected tasks."""

    thread: Threads
    state: object
    load: int = 0


class ThreadedExecutor(Executor):
    """Runs tasks on threads. `stack` tells the tasks to stop, and waits for the threads."""

    def __init__(self, workload: Workload, threads: int, stack: ExitStack) -> None:
        self.capacity = threads * workload.tasks_per_thread
        self._in_order = workload.in_order
        # The lane that has gone longest without a new task comes first.
        self._lanes = [
            _Lane(stack.enter_context(Threads(1)), copy.deepcopy(workload.state))
            for _ in range(threads)
        ]
        self._lane_of: dict[Future[Outcome[Any]], _Lane] = {}  # The oldest task comes first.
        self._ended: queue.SimpleQueue[Future[Outcome[Any]]] = queue.SimpleQueue()
        self._closing = threading.Event()
        stack.callback(self._closing.set)

    @property
    def under_way(self) -> int:
        return len(self._lane_of)

    def submit(self, task: Task[Reply]) -> None:
        lane = min(self._lanes, key=lambda lane: lane.load)
        lane.load += 1
        self._lanes.remove(lane)
        self._lanes.append(lane)

        future = lane.thread.submit(_run, task, lane.state, self._closing.is_set)
        self._lane_of[future] = lane
        if not self._in_order:
            future.add_done_callback(self._ended.put)

    def collect(self, is_late: Callable[[], bool] = _never) -> Outcome[Any] | None:
        future = self._oldest_if_ended() if self._in_order else self._first_to_end()
        if future is None:
            return None
        self._lane_of.pop(future).load -= 1
        return future.result(timeout=0)

    def _oldest_if_ended(self) -> Future[Outcome[Any]] | None:
        oldest = next(iter(self._lane_of))
        done, _ = wait([oldest], WAKE_EVERY)
        return oldest if done else None

    def _first_to_end(self) -> Future[Outcome[Any]] | None:
        try:
            return self._ended.get(timeout=WAKE_EVERY)
        except queue.Empty:
            return None
