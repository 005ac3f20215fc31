"""Running a function on every block, a few blocks to a task, here or on the options' cluster."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from pyomo.core.base.block import BlockData

from pyomo_splt.cluster.executor import Task, Workload
from pyomo_splt.cluster.feed import Count, Subject, ending_of
from pyomo_splt.cluster.opening import open_executor
from pyomo_splt.core.budget import Budget
from pyomo_splt.core.errors import ClusterError, SpltError
from pyomo_splt.core.options import Options
from pyomo_splt.core.progress import Bar
from pyomo_splt.plugin.by_rule.rules import Parcel

Item = TypeVar("Item")

# The blocks of one task share their graph, so there should be enough for a few of the kernel's bundles.
# With more, a lost worker would cost more.
MOST_IN_A_TASK = 32
_TITLES = {"build": "Building blocks", "check": "Checking blocks", "map": "Mapping blocks"}


class Job(NamedTuple):
    """The call `function(supplies, items, deadline)` for runs of items. `supplies.state` is `state`."""

    function: Callable[..., Any]
    kind: str  # One word, by which the dashboard shows the tasks.
    state: object  # It travels to each worker once, without any part of `model`.
    model: BlockData | None
    what: str  # Names the state in an error.


def replies(
    job: Job, items: Sequence[Item], options: Options, budget: Budget
) -> Iterator[tuple[Sequence[Item], Any]]:
    """Yield each run of items with its reply, as the replies come. Raise a `Stop` once the budget is spent."""
    state = Parcel(job.state, job.model, job.what) if options.has_cluster else job.state
    subject = Subject("blocks", f"{_TITLES[job.kind]}: {job.what}")
    workload = Workload(subject, state, tasks_per_thread=2)
    # Threads would only queue for Python's lock.
    without_threads = replace(options, threads=1)
    with open_executor(without_threads, workload) as executor, Bar("blocks", len(items)) as bar:
        runs: dict[Task[Any], Sequence[Item]] = {}
        sent = 0
        done = 0
        while done < len(items):
            budget.check()
            while sent < len(items) and executor.has_room:
                size = MOST_IN_A_TASK
                if executor.is_parallel:
                    # The runs shrink towards the end, so that the workers finish together.
                    size = min(size, math.ceil((len(items) - sent) / (2 * executor.capacity)))
                run = items[sent : sent + size]
                sent += len(run)
                travelling = Parcel(run, None, "a key") if executor.is_remote else run
                task: Task[Any] = Task(job.function, (travelling, budget.deadline), job.kind)
                runs[task] = run
                executor.submit(task)

            executor.feed.count(Count("blocks", done, sent - done, total=len(items)))
            outcome = executor.collect(lambda: budget.ran_out)
            if outcome is None:
                continue
            error = outcome.error
            if executor.is_remote and error is not None and not isinstance(error, SpltError):
                raise ClusterError(f"a worker could not use {job.what}: {error!r}") from error
            run = runs.pop(outcome.task)
            done += len(run)
            bar.show(done, job.kind)
            yield run, outcome.result()
        if stop := budget.stop:  # The last run may have been cut short, so it is not counted.
            executor.feed.end(ending_of(stop.as_solution()))
        else:
            executor.feed.count(Count("blocks", done, 0, total=len(items)))
