"""A whole solve as one task of the dask executor, for a solve that many tasks would slow down.

While the task runs, its log and its rows travel to the caller as dask events, and Ctrl-C travels to
the task as a dask `Event`. If its worker is lost, dask runs the task afresh on another. Each such
run is an *attempt*.
"""

import pickle
import queue
import time
import uuid
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import NamedTuple

from distributed import Client, Event, get_worker

from pyomo_splt.cluster import connection, members
from pyomo_splt.cluster.dask_executor import DaskExecutor
from pyomo_splt.cluster.executor import Supplies, Task, Workload
from pyomo_splt.cluster.feed import Feed, Subject, Write, write_link
from pyomo_splt.cluster.waiting import WAKE_EVERY
from pyomo_splt.core.budget import Budget, Stop
from pyomo_splt.core.errors import ClusterError
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import Problem
from pyomo_splt.core.solution import Iteration, Solution, Status

Solve = Callable[[Options, Write], Solution]


class _Report(NamedTuple):
    """A stretch of one attempt's log and history."""

    attempt: str
    worker: str  # Its name.
    first_line: int  # The number of the attempt's lines that come before these.
    lines: list[str]
    first_row: int
    rows: list[Iteration]


def solve_on_a_worker(
    solve: Solve, options: Options, problem: Problem, why: str, write: Write
) -> Solution:
    """Call `solve` on a worker, and pass its log to `write`. Pickle must be able to send `solve`.

    `problem` is the one that it solves, and `why` tells the log why the solve is one task.
    """
    token = uuid.uuid4().hex[:12]
    budget = Budget(None)
    options_there = replace(options, workers=0, scheduler=None)
    with ExitStack() as stack:
        executor = DaskExecutor(Workload(Subject("solve", problem.name)), options, stack)
        executor.wait_for_workers()
        write(f"the solve is one task on one worker, since {why}")
        write_link(executor.dashboard, write)
        caller = _CallersEnd(executor.client, token, write, executor.feed)
        stack.callback(caller.close)
        executor.submit(Task(_solve_here, (solve, options_there, token), "solve"))

        with budget.catching_interrupts():
            while (outcome := executor.collect(lambda: budget.interrupted)) is None:
                caller.show_new_reports()
                if budget.interrupted:
                    caller.ask_to_stop()
        caller.show_new_reports()
        solution: Solution
        solution, whole = outcome.result()
        caller.show(whole)
        executor.feed.end_solve(solution, problem.sense)
    return solution


def _topic(token: str) -> str:
    return f"splt-log-{token}"


def _stop_name(token: str) -> str:
    return f"splt-{token}"


class _CallersEnd:
    """Shows the log and the rows of a remote solve, and asks that solve to stop."""

    def __init__(self, client: Client, token: str, write: Write, feed: Feed) -> None:
        self._client = client
        self._token = token
        self._write = write
        self._feed = feed
        self._stop = Event(_stop_name(token), client)
        self._has_asked = False
        self._workers: dict[str, str] = {}  # By attempt, the latest last.
        self._lines: list[str] = []  # Of the latest attempt.
        self._row_count = 0  # Of the latest attempt.
        self._earlier_lines: list[str] = []  # Of the attempts that were lost.
        self._events: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()
        client.subscribe_topic(_topic(token), self._events.put)

    def show_new_reports(self) -> None:
        """Show the reports that have arrived. Any that are missed come with the reply."""
        while not self._events.empty():
            _, packed = self._events.get()
            self.show(pickle.loads(packed))

    def show(self, report: _Report) -> None:
        """Pass on those of a report's lines and rows that are new."""
        if report.attempt not in self._workers:
            self._begin_attempt(report)
        if report.first_line > len(self._lines) or report.first_row > self._row_count:
            return  # An earlier report was missed.
        for line in report.lines[len(self._lines) - report.first_line :]:
            self._lines.append(line)
            if line not in self._earlier_lines:  # Every attempt begins with the same heading.
                self._write(line)
        for row in report.rows[self._row_count - report.first_row :]:
            self._row_count += 1
            self._feed.add(row)

    def _begin_attempt(self, report: _Report) -> None:
        if self._workers:
            lost = next(reversed(self._workers.values()))
            self._write(f"worker '{lost}' was lost, so the solve starts again on '{report.worker}'")
            self._feed.lose(lost)
            self._feed.start_again()
        self._workers[report.attempt] = report.worker
        self._earlier_lines += self._lines
        self._lines = []
        self._row_count = 0

    def ask_to_stop(self) -> None:
        self._stop.set()
        self._has_asked = True

    def close(self) -> None:
        """Free what the scheduler holds. A lost scheduler must not cost the caller its result."""
        with suppress(ClusterError), members.reporting_loss(self._client):
            members.require_connection(self._client)
            self._client.unsubscribe_topic(_topic(self._token))
            if self._has_asked:
                self._stop.clear()


class _WorkersEnd:
    """Sends the log and the history of one attempt from its worker, and hears a request to stop."""

    def __init__(self, token: str) -> None:
        self._worker = get_worker()
        self._name = str(self._worker.name)
        self._token = token
        self._attempt = uuid.uuid4().hex
        self.lines: list[str] = []
        self._rows: list[Iteration] = []
        self._sent_lines = 0
        self._sent_rows = 0
        self._send()  # So the caller knows the worker, even if that is lost before the first row.

    def after_iteration(self, row: Iteration) -> Stop | None:
        """Pass on a row of the history, and return a stop if the caller has had a Ctrl-C."""
        if "master" in row.busy:
            row.busy[self._name] = row.busy.pop("master")
        self._rows.append(row)
        if time.monotonic() < self._last_contact + WAKE_EVERY:
            return None
        self._send()
        if Event(_stop_name(self._token)).is_set():
            return Stop(Status.INTERRUPTED, "interrupted")
        return None

    def report(self, first_line: int = 0, first_row: int = 0) -> _Report:
        """Return the log and the history from these places on."""
        lines = self.lines[first_line:]
        rows = self._rows[first_row:]
        return _Report(self._attempt, self._name, first_line, lines, first_row, rows)

    def _send(self) -> None:
        report = self.report(self._sent_lines, self._sent_rows)
        self._worker.log_event(_topic(self._token), connection.pack(report))
        self._sent_lines = len(self.lines)
        self._sent_rows = len(self._rows)
        self._last_contact = time.monotonic()


def _solve_here(
    supplies: Supplies, solve: Solve, options: Options, token: str
) -> tuple[Solution, _Report]:
    """Solve on this worker, and return the solution with its whole log and history."""
    end = _WorkersEnd(token)
    solution = solve(replace(options, callback=end.after_iteration), end.lines.append)
    solution.workers = 1
    return solution, end.report()
