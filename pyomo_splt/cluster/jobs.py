"""Many small, independent jobs for one object: in this thread, on threads, or on dask workers."""

import copy
import pickle
import threading
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol

from pyomo_splt.cluster.threads import cores
from pyomo_splt.core.budget import Budget, Deadline
from pyomo_splt.core.options import Options

# A task costs about as much as one short job, and a long one leaves others waiting.
_JOBS_A_TASK = 8


class Worker(Protocol):
    def run(self, jobs: list[Any], deadline: Deadline) -> list[Any]:
        """The replies to the first jobs, as many as there is time for. It may remember what helps later ones."""


class Runner:
    """This class runs them in the caller's thread."""

    processors, workers = 1, 0

    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    @property
    def width(self) -> int:
        """How many jobs are best given at once."""
        return self.processors * _JOBS_A_TASK if self.processors > 1 or self.workers else 1

    def map(self, jobs: Sequence[Any], budget: Budget) -> list[tuple[Any, Any]]:
        """Each job that there was time for, with its reply."""
        count = min(self.processors, len(jobs))
        parts = [
            list(jobs[i * len(jobs) // count : (i + 1) * len(jobs) // count]) for i in range(count)
        ]
        replies = self._run(parts, budget)
        return [
            pair
            for answered in zip(parts, replies, strict=True)
            for pair in zip(*answered, strict=False)
        ]

    def _run(self, parts: list[list[Any]], budget: Budget) -> list[list[Any]]:
        return [self._worker.run(part, budget.deadline) for part in parts]


class _OnThreads(Runner):
    def __init__(self, worker: Worker, threads: int, stack: ExitStack) -> None:
        self.processors, self._workers = threads, [copy.deepcopy(worker) for _ in range(threads)]
        self._executor = stack.enter_context(ThreadPoolExecutor(threads, "splt"))

    def _run(self, parts: list[list[Any]], budget: Budget) -> list[list[Any]]:
        return list(
            self._executor.map(
                lambda worker, part: worker.run(part, budget.deadline), self._workers, parts
            )
        )


class _OnDask(Runner):
    def __init__(self, worker: Worker, options: Options, stack: ExitStack) -> None:
        from pyomo_splt.cluster import connection  # dask loads only if needed.

        self._connection, self._client = connection, connection.connect(options, stack)
        self._present = connection.WorkerList(self._client, options.cluster_timeout)
        self.processors = self.workers = len(self._present.call(lambda: False))
        self._token = uuid.uuid4().hex
        self._packed = self._client.submit(
            bytes, pickle.dumps(worker), key=f"splt-load-{self._token}"
        )
        stack.callback(self._packed.release)
        warming = [
            self._submit([], Deadline(), workers=[address], allow_other_workers=True)
            for address in self._present.call(lambda: False)
        ]
        connection.results(warming, self._present, lambda: False)

    def _submit(self, part: list[Any], deadline: Deadline, **where: Any) -> Any:
        given, key = pickle.dumps((self._token, part, deadline)), f"splt-trials-{uuid.uuid4().hex}"
        return self._client.submit(_run_there, self._packed, given, key=key, **where)

    def _run(self, parts: list[list[Any]], budget: Budget) -> list[list[Any]]:
        futures = [self._submit(part, budget.deadline) for part in parts]
        found = self._connection.results(futures, self._present, lambda: budget.ran_out)
        self.processors = self._present.count
        self.workers = max(self.workers, self.processors)
        return list(map(pickle.loads, found))


# Each of a worker's threads keeps its own copy between tasks. Losing that costs only time.
_here = threading.local()


def _run_there(packed: bytes, given: bytes) -> bytes:
    token, jobs, deadline = pickle.loads(given)
    if getattr(_here, "token", None) != token:
        _here.token, _here.worker = token, pickle.loads(packed)
    return pickle.dumps(_here.worker.run(jobs, deadline))


@contextmanager
def open_runner(worker: Worker, options: Options) -> Iterator[Runner]:
    with ExitStack() as stack:
        if options.workers or options.scheduler is not None:
            yield _OnDask(worker, options, stack)
        elif (threads := options.threads or cores()) > 1:
            yield _OnThreads(worker, threads, stack)
        else:
            yield Runner(worker)
