"""Where a study's jobs are carried out: here, on threads, or on a cluster that may share the study's folder."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_splt.cluster.executor import Executor, Supplies, Task, Workload
from pyomo_splt.cluster.feed import Feed, Subject
from pyomo_splt.core.files import reporting_failure
from pyomo_splt.core.options import Options
from pyomo_splt.traffic.studies import jobs
from pyomo_splt.traffic.studies import scratch as scratches
from pyomo_splt.traffic.studies.jobs import Done, Job, SentBack
from pyomo_splt.traffic.studies.runs import Inputs
from pyomo_splt.traffic.studies.scratch import Scratch

_PATIENCE = 900.0  # Seconds without a worker. A batch system's queue may take many minutes to give the first.


class Ended(NamedTuple):
    """How a job ended. With neither an answer nor an error, its worker could not see the folder."""

    job: Job
    done: Done | None = None
    error: Exception | None = None


class Site:
    """Has jobs carried out. The executor and the scratch folder are opened only when they are first needed.

    Workers are taken to share the folder until one replies that it does not. From then on every run
    travels through dask, and the master does the other jobs itself.
    """

    def __init__(self, folder: Path, options: Options, stack: ExitStack) -> None:
        self.folder = folder
        self.options = options
        self.patience = options.cluster_timeout or _PATIENCE
        self.inputs: Inputs = {}
        self.is_shared = True
        self.feed = Feed()  # The executor's takes its place, once that is open.
        self._stack = stack
        self._cluster_stack = ExitStack()
        self._under_way: dict[Task[Any], Job] = {}

    @cached_property
    def scratch(self) -> Scratch:
        return self._stack.enter_context(scratches.opened(self.folder))

    @cached_property
    def executor(self) -> Executor:
        from pyomo_splt.cluster.opening import open_executor  # It loads numba.

        # A local cluster gets no new workers, so there is nothing to wait for.
        patience = 0.0 if self.options.workers else self.patience
        workload = Workload(Subject("study", f"Study: {self.folder.name}"), patience=patience)
        # The executor is closed first, so that its tasks have ended when the scratch folder goes.
        self._cluster_stack.callback(self.scratch.marker.unlink, missing_ok=True)
        self._stack.push(self._cluster_stack)
        executor = self._cluster_stack.enter_context(open_executor(self.options, workload))
        self.feed = executor.feed
        return executor

    @contextmanager
    def closing_executor(self) -> Iterator[None]:
        """End all tasks after the block. The benches of finished jobs stay."""
        with self._cluster_stack:
            yield

    @property
    def is_busy(self) -> bool:
        """Whether any job has yet to be collected."""
        return bool(self._under_way)

    def submit(self, job: Job) -> None:
        """Start a job, in the way that the workers allow."""
        task = self._task(job)
        self._under_way[task] = job
        self.executor.submit(task)

    def _task(self, job: Job) -> Task[Any]:
        if self.executor.is_remote and self.is_shared:
            self._put_in_folder(job.needs)
            return Task(jobs.in_shared_folder, (job, self.scratch), "study", job.name)
        inputs = {name: self.inputs[name] for name in job.needs}
        state = job.reference.state if job.reference else None
        if self.executor.is_remote:
            return Task(jobs.apart, (job,), "study", job.name, inputs, state)
        return Task(jobs.in_master, (job, self.scratch), "study", job.name, inputs, state)

    def _put_in_folder(self, names: Iterable[str]) -> None:
        """Write those inputs that no worker has read and left there."""
        for name in names:
            file = self.scratch.file_of(name)
            if not file.exists():
                with reporting_failure(self.folder):
                    file.write_bytes(self.inputs[name])

    def collect(self) -> Ended | None:
        """Return a job that has ended, or None if there is none after a moment."""
        self.feed.describe({"Now": ", ".join(job.name for job in self._under_way.values())})
        outcome = self.executor.collect()
        if outcome is None:
            return None
        job = self._under_way.pop(outcome.task)
        if outcome.error is not None:
            return Ended(job, error=outcome.error)
        if outcome.reply is None:
            self.is_shared = False
            return Ended(job)
        if not isinstance(outcome.reply, SentBack):
            return Ended(job, outcome.reply)
        try:
            return Ended(job, outcome.reply.on_bench(self.scratch.new_bench()))
        except OSError as error:
            return Ended(job, error=error)

    def carry_out_all(self, waiting: list[Job]) -> Iterator[Ended]:
        """Yield these jobs as they end. If the folder proves not to be shared, the rest are dropped."""
        waiting = list(waiting)
        while self.is_busy or (waiting and self.is_shared):
            while waiting and self.is_shared and self.executor.has_room:
                self.submit(waiting.pop(0))
            if ended := self.collect():
                yield ended

    def do_here(self, job: Job) -> Done:
        """Carry out a job at once, in this thread."""
        with reporting_failure(self.folder):
            return jobs.in_master(Supplies(self.inputs, None, None), job, self.scratch)
