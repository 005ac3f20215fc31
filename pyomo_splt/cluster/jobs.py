"""Many small, independent jobs for one object: in this thread, on threads, or on dask workers."""

import copy
import pickle
import queue
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, Protocol

from pyomo_splt.cluster.threads import cores
from pyomo_splt.cluster.waiting import Threads, result_of
from pyomo_splt.core.budget import Budget, Deadline
from pyomo_splt.core.options import Options

# A task costs about as much as one short job, and a long one leaves others waiting.
_JOBS_A_TASK = 6
_TASKS_A_WORKER = 2  # The second is at hand when the first ends.
_LOOK_EVERY = 0.5  # Seconds between looks at whether any worker is left.


class Worker(Protocol):
    def run(self, jobs: list[Any], deadline: Deadline) -> list[Any]:
        """The replies to the first jobs, as many as there is time for. It may remember what helps later ones."""


class Runner:
    """A task is a few jobs. This class runs each in the caller's thread."""

    workers = 0
    jobs_a_task = 1
    most_tasks = 1

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._under_way: dict[Any, list[Any]] = {}  # Each task's jobs, by its future.

    @property
    def has_room(self) -> bool:
        return len(self._under_way) < self.most_tasks

    @property
    def width(self) -> int:
        """How many jobs keep every processor busy."""
        return self.jobs_a_task * self.most_tasks

    def submit(self, jobs: list[Any], budget: Budget) -> None:
        self._under_way[None] = jobs

    def collect(self, budget: Budget) -> tuple[list[Any], list[Any]]:
        """The jobs of the next task to end, and the replies to those that there was time for."""
        jobs = self._under_way.pop(None)
        return jobs, self._worker.run(jobs, budget.deadline)

    def map(self, jobs: Sequence[Any], budget: Budget) -> list[tuple[Any, Any]]:
        """Each job that there was time for, in order and with its reply. Earlier tasks' replies are dropped."""
        size = min(self.jobs_a_task, -(-len(jobs) // self.most_tasks)) or 1
        waiting = [list(jobs[i : i + size]) for i in range(0, len(jobs), size)]
        replies: dict[int, Any] = {}
        while waiting or self._under_way:
            while waiting and self.has_room:
                self.submit(waiting.pop(0), budget)
            ended, found = self.collect(budget)
            replies |= zip(map(id, ended), found, strict=False)
        return [(job, replies[id(job)]) for job in jobs if id(job) in replies]


class _OnThreads(Runner):
    """Replies are taken in the order of their tasks, and each thread has its own worker, so runs repeat exactly."""

    jobs_a_task = _JOBS_A_TASK

    def __init__(self, worker: Worker, threads: int, stack: ExitStack) -> None:
        super().__init__(worker)
        self.most_tasks = threads * _TASKS_A_WORKER
        self._turn = 0
        self._threads = [
            (stack.enter_context(Threads(1)), copy.deepcopy(worker)) for _ in range(threads)
        ]

    def submit(self, jobs: list[Any], budget: Budget) -> None:
        thread, worker = self._threads[self._turn % len(self._threads)]
        self._under_way[thread.submit(worker.run, jobs, budget.deadline)] = jobs
        self._turn += 1

    def collect(self, budget: Budget) -> tuple[list[Any], list[Any]]:
        future = next(iter(self._under_way))
        return self._under_way.pop(future), result_of(future)


class _OnDask(Runner):
    jobs_a_task = _JOBS_A_TASK

    def __init__(self, worker: Worker, options: Options, stack: ExitStack) -> None:
        from pyomo_splt.cluster import connection, members  # dask loads only if needed.

        super().__init__(worker)
        self._connection = connection
        self._client = connection.connect(options, stack)
        self._present = members.WorkerList(self._client, options.cluster_timeout)
        self._token = uuid.uuid4().hex
        self._ended = queue.SimpleQueue[Any]()
        self._packed = self._client.submit(
            bytes, pickle.dumps(worker), key=f"splt-load-{self._token}"
        )
        stack.callback(lambda: [future.release() for future in (*self._under_way, self._packed)])
        warming = [
            self._task([], Deadline(), workers=[address], allow_other_workers=True)
            for address in self._present.call(lambda: False)
        ]
        for future in warming:
            connection.result(future, partial(self._present.call, lambda: False))
        self._count_workers()

    def _count_workers(self) -> None:
        self.workers = max(self.workers, self._present.count)
        self.most_tasks = self._present.count * self._present.threads * _TASKS_A_WORKER

    def _task(self, jobs: list[Any], deadline: Deadline, **where: Any) -> Any:
        given = pickle.dumps((self._token, jobs, deadline))
        key = f"splt-trials-{uuid.uuid4().hex}"
        return self._client.submit(_run_there, self._packed, given, key=key, **where)

    def submit(self, jobs: list[Any], budget: Budget) -> None:
        self._under_way[future := self._task(jobs, budget.deadline)] = jobs
        future.add_done_callback(self._ended.put)

    def collect(self, budget: Budget) -> tuple[list[Any], list[Any]]:
        look = partial(self._present.call, lambda: budget.ran_out)  # It raises if none is left.
        while True:
            look()
            self._count_workers()
            with suppress(queue.Empty):
                future = self._ended.get(timeout=_LOOK_EVERY)
                return self._under_way.pop(future), pickle.loads(
                    self._connection.result(future, look)
                )


# Each of a worker's threads keeps its own copy between tasks. Losing that costs only time.
_here = threading.local()


def _run_there(packed: bytes, given: bytes) -> bytes:
    token, jobs, deadline = pickle.loads(given)
    if getattr(_here, "token", None) != token:
        _here.token = token
        _here.worker = pickle.loads(packed)
    return pickle.dumps(_here.worker.run(jobs, deadline))


@contextmanager
def open_runner(worker: Worker, options: Options) -> Iterator[Runner]:
    with ExitStack() as stack:
        if options.has_cluster:
            yield _OnDask(worker, options, stack)
        elif (threads := options.threads or cores()) > 1:
            yield _OnThreads(worker, threads, stack)
        else:
            yield Runner(worker)
