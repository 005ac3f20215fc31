"""Handing a search's trials to the executor, a few to a task."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from pyomo_splt.cluster.executor import Executor, Supplies, Task, Workload
from pyomo_splt.cluster.feed import Count, Subject, write_link
from pyomo_splt.cluster.opening import open_executor
from pyomo_splt.core.budget import Budget, Deadline
from pyomo_splt.core.options import Options
from pyomo_splt.traffic.projects.trials import Finding, Job, Trials

# A parallel task costs about as much as one short job, and a long task leaves others waiting.
_JOBS_A_TASK = 6


def _run_jobs(supplies: Supplies, jobs: list[Job], deadline: Deadline) -> list[Finding]:
    """Run as many of the jobs as there is time for, on this thread's copy of the trials."""
    trials: Trials = supplies.state
    return trials.run(jobs, deadline)


class Runner:
    """Groups jobs into tasks for an executor, and pairs the findings with their jobs."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self.feed = executor.feed
        self._jobs_of: dict[Task[list[Finding]], list[Job]] = {}  # For each uncollected task.
        self._done_count = 0  # Of trials, as the search's record last counted them.
        self.jobs_a_task = _JOBS_A_TASK if executor.is_parallel else 1

    @property
    def workers(self) -> int:
        """The most dask workers that there have been at one time."""
        return self._executor.workers

    @property
    def has_room(self) -> bool:
        """Whether another task should be submitted."""
        return self._executor.has_room

    @property
    def width(self) -> int:
        """The number of jobs that keeps every processor busy."""
        return self.jobs_a_task * self._executor.capacity

    def show_count(self, done: int) -> None:
        """Tell the dashboard that so many trials are done, and how many are under way."""
        self._done_count = done
        running = sum(len(jobs) for jobs in self._jobs_of.values())
        self.feed.count(Count("trials", done, running))

    def submit(self, jobs: list[Job], budget: Budget) -> None:
        """Start one task for these jobs."""
        task = Task[list[Finding]](_run_jobs, (jobs, budget.deadline), "trials")
        self._jobs_of[task] = jobs
        self._executor.submit(task)

    def collect(self, budget: Budget) -> tuple[list[Job], list[Finding]]:
        """Wait for a task, and return its jobs and the findings of those that there was time for."""
        self.show_count(self._done_count)
        outcome = None
        while outcome is None:
            outcome = self._executor.collect(lambda: budget.ran_out)
        return self._jobs_of.pop(outcome.task), outcome.result()

    def map(self, jobs: Sequence[Job], budget: Budget) -> list[tuple[Job, Finding]]:
        """Return each job that there was time for, in order and with its finding.

        The findings of tasks that were submitted earlier are dropped.
        """
        even_share = math.ceil(len(jobs) / self._executor.capacity)
        size = max(min(self.jobs_a_task, even_share), 1)
        waiting = [list(jobs[first : first + size]) for first in range(0, len(jobs), size)]
        finding_of: dict[int, Finding] = {}  # By the job's identity, since a job holds an array.
        while waiting or self._jobs_of:
            while waiting and self.has_room:
                self.submit(waiting.pop(0), budget)
            ended, findings = self.collect(budget)
            for job, finding in zip(ended, findings, strict=False):
                finding_of[id(job)] = finding
        return [(job, finding_of[id(job)]) for job in jobs if id(job) in finding_of]

    def warm_up(self) -> None:
        """Have each dask worker load the trials, before the search's clock starts."""
        no_limit = Budget(None)
        for _ in range(self._executor.wait_for_workers()):
            self.submit([], no_limit)
        while self._jobs_of:
            self.collect(no_limit)


@contextmanager
def open_runner(
    trials: Trials, options: Options, name: str, write: Callable[[str], None]
) -> Iterator[Runner]:
    """Yield a runner on the threads or the workers that the options ask for.

    A cluster's dashboard shows the search under `name`, and `write` gets the link.
    """
    workload = Workload(Subject("search", name), state=trials, tasks_per_thread=2, in_order=True)
    with open_executor(options, workload) as executor:
        write_link(executor.dashboard, write)
        runner = Runner(executor)
        runner.warm_up()
        yield runner
