"""A whole solve as one task on one worker, for those that many tasks would only slow down."""

import pickle
import time
import uuid
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

from distributed import Event, get_worker

from pyomo_splt.cluster import connection, dashboard, members, tasks
from pyomo_splt.core.budget import Budget, by_callback
from pyomo_splt.core.errors import ClusterError
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Iteration, Solution

Write = Callable[[str], None]
Solve = Callable[[Options, Write], Solution]
_LOOK_EVERY = 0.5  # Seconds between looks for Ctrl-C, and between the log's lines travelling.


def solve_on_a_worker(
    solve: Solve, options: Options, name: str, why: str, write: Write
) -> Solution:
    """`solve` must be one that pickle can send."""
    token = uuid.uuid4().hex[:12]
    budget = Budget(None)
    here = replace(options, workers=0, scheduler=None)
    with ExitStack() as stack:
        client = connection.connect(options, stack)
        workers = members.WorkerList(client, options.cluster_timeout)
        usable = list(workers.call(lambda: False))
        write(f"the solve is one task on one worker, since {why}")
        if address := dashboard.attach(client):
            write(f"dashboard: {address}/status and {address}/splt")
        future = client.submit(
            _solve,
            tasks.pack((solve, here, token, name)),
            key=f"splt-solve-{token}{0:020x}",
            workers=usable,
            allow_other_workers=True,
        )
        stack.callback(future.release)
        shown, stop = list[Any](), Event(f"splt-{token}", client)

        def waiting() -> None:
            workers.call(lambda: budget.interrupted)  # It raises if none is left.
            for _, line in client.get_events(f"splt-log-{token}")[len(shown) :]:
                shown.append(line)
                write(line["text"])
            if budget.interrupted:
                stop.set()
                stack.callback(_forget, stop)

        with budget.catching_interrupts():
            solution, lines = pickle.loads(connection.result(future, waiting, "the solve"))
    for line in lines[len(shown) :]:
        write(line)
    if budget.interrupted and solution.message == by_callback().message:
        solution.message = "interrupted"
    return solution


def _forget(stop: Any) -> None:
    """Free the event on the scheduler. A scheduler that is lost holds nothing, and must not cost the result."""
    with suppress(ClusterError), members.reporting_loss(stop.client):
        members.require_connection(stop.client)
        stop.clear()


def _solve(packed: bytes) -> bytes:
    (solve, options, token, name) = pickle.loads(packed)
    worker = get_worker()
    lines: list[str] = []
    feed = dashboard.Feed(worker, token, name)
    looked = time.monotonic()
    sent = 0

    def watch(row: Iteration) -> bool:
        nonlocal looked, sent
        if "master" in row.busy:
            row.busy[str(worker.name)] = row.busy.pop("master")
        feed.add(row)
        if time.monotonic() < looked + _LOOK_EVERY:
            return False
        for line in lines[sent:]:
            worker.log_event(f"splt-log-{token}", {"text": line})
        looked, sent = time.monotonic(), len(lines)
        return bool(Event(f"splt-{token}").is_set())

    solution: Any = solve(replace(options, callback=watch), lines.append)
    solution.workers = 1
    feed.end(solution)
    return tasks.pack((solution, lines))
