"""A whole solve as one task of the dask executor, for a solve that many tasks would slow down.

While the task runs, its log travels to the caller as dask events, and Ctrl-C travels to the task as
a dask `Event`.
"""

import time
import uuid
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace

from distributed import Client, Event, get_worker

from pyomo_splt.cluster import dashboard, members
from pyomo_splt.cluster.dask_executor import DaskExecutor
from pyomo_splt.cluster.executor import Supplies, Task, Workload
from pyomo_splt.cluster.waiting import WAKE_EVERY
from pyomo_splt.core.budget import Budget, by_callback
from pyomo_splt.core.errors import ClusterError
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Iteration, Solution

Write = Callable[[str], None]
Solve = Callable[[Options, Write], Solution]


def solve_on_a_worker(
    solve: Solve, options: Options, name: str, why: str, write: Write
) -> Solution:
    """Call `solve` on a worker, and pass its log to `write`. Pickle must be able to send `solve`.

    `name` is the solve's on the dashboard, and `why` tells the log why the solve is one task.
    """
    token = uuid.uuid4().hex[:12]
    budget = Budget(None)
    options_there = replace(options, workers=0, scheduler=None)
    with ExitStack() as stack:
        executor = DaskExecutor(Workload(), options, stack)
        executor.wait_for_workers()
        write(f"the solve is one task on one worker, since {why}")
        if address := dashboard.attach(executor.client):
            write(f"dashboard: {address}/status and {address}/splt")
        executor.submit(Task(_solve_here, (solve, options_there, token, name), "solve"))

        caller = _CallersEnd(executor.client, token, write)
        stack.callback(caller.close)
        with budget.catching_interrupts():
            while (outcome := executor.collect(lambda: budget.interrupted)) is None:
                caller.show_new_lines()
                if budget.interrupted:
                    caller.ask_to_stop()
        solution: Solution
        solution, lines = outcome.result()

    for line in lines[caller.shown_count :]:
        write(line)
    if budget.interrupted and solution.message == by_callback().message:
        solution.message = "interrupted"
    return solution


def _log_topic(token: str) -> str:
    return f"splt-log-{token}"


def _stop_name(token: str) -> str:
    return f"splt-{token}"


class _CallersEnd:
    """Shows the log of a remote solve, and asks that solve to stop."""

    def __init__(self, client: Client, token: str, write: Write) -> None:
        self._client = client
        self._token = token
        self._write = write
        self._stop = Event(_stop_name(token), client)
        self._has_asked = False
        self.shown_count = 0

    def show_new_lines(self) -> None:
        """Write the lines that have reached the scheduler. Any that are missed come with the reply."""
        with suppress(ClusterError), members.reporting_loss(self._client):
            members.require_connection(self._client)
            events = self._client.get_events(_log_topic(self._token))
            for _, line in events[self.shown_count :]:
                self.shown_count += 1
                self._write(line["text"])

    def ask_to_stop(self) -> None:
        self._stop.set()
        self._has_asked = True

    def close(self) -> None:
        """Free the event on the scheduler. A lost scheduler must not cost the caller its result."""
        if self._has_asked:
            with suppress(ClusterError), members.reporting_loss(self._client):
                members.require_connection(self._client)
                self._stop.clear()


class _WorkersEnd:
    """Sends the log and the history of a solve from its worker, and hears a request to stop."""

    def __init__(self, token: str, name: str) -> None:
        self._worker = get_worker()
        self._token = token
        self._last_contact = time.monotonic()
        self._sent_count = 0
        self.feed = dashboard.Feed(self._worker, token, name)
        self.lines: list[str] = []

    def after_iteration(self, row: Iteration) -> bool:
        """Publish a row of the history, and return whether the solve must stop."""
        if "master" in row.busy:
            row.busy[str(self._worker.name)] = row.busy.pop("master")
        self.feed.add(row)
        if time.monotonic() < self._last_contact + WAKE_EVERY:
            return False
        for line in self.lines[self._sent_count :]:
            self._worker.log_event(_log_topic(self._token), {"text": line})
        self._sent_count = len(self.lines)
        self._last_contact = time.monotonic()
        return bool(Event(_stop_name(self._token)).is_set())


def _solve_here(
    supplies: Supplies, solve: Solve, options: Options, token: str, name: str
) -> tuple[Solution, list[str]]:
    """Solve on this worker, and return the solution with its whole log."""
    end = _WorkersEnd(token, name)
    solution = solve(replace(options, callback=end.after_iteration), end.lines.append)
    solution.workers = 1
    end.feed.end(solution)
    return solution, end.lines
