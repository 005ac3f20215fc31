"""A whole solve as one task on one worker, for those that many tasks would only slow down."""

import pickle
import time
import uuid
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

from distributed import Event, KilledWorker, get_worker

from pyomo_splt.cluster import connection, dashboard, tasks
from pyomo_splt.core.budget import Budget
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
    token, budget = uuid.uuid4().hex[:12], Budget(None)
    here = replace(options, workers=0, scheduler=None)
    with ExitStack() as stack:
        client = connection.connect(options, stack)
        workers = connection.WorkerList(client, options.cluster_timeout)
        usable = list(workers.call(lambda: False))
        write(f"the solve is one task on one worker, since {why}")
        if address := dashboard.attach(client):
            write(f"dashboard: {address}/status and {address}/splt")
        future = client.submit(
            _solve, tasks.pack((solve, here, token, name)), key=f"splt-solve-{token}{0:020x}",
            workers=usable, allow_other_workers=True,
        )  # fmt: skip
        stack.callback(future.release)
        shown, stop = 0, Event(f"splt-{token}", client)
        with budget.catching_interrupts():
            while not future.done():
                with suppress(TimeoutError):
                    future.exception(_LOOK_EVERY)
                if not future.done():
                    workers.call(lambda: budget.interrupted)  # It raises if none is left.
                    for _, line in client.get_events(f"splt-log-{token}")[shown:]:
                        write(line["text"])
                        shown += 1
                    if budget.interrupted:
                        stop.set()
                        stack.callback(stop.clear)
        try:
            solution, lines = pickle.loads(future.result())
        except KilledWorker:
            raise ClusterError(
                "the solve's workers kept dying; they may be out of memory"
            ) from None
    for line in lines[shown:]:
        write(line)
    if budget.interrupted and solution.message == "the callback asked to stop":
        solution.message = "interrupted"
    return solution


def _solve(packed: bytes) -> bytes:
    (solve, options, token, name), worker = pickle.loads(packed), get_worker()
    lines: list[str] = []
    feed, looked, sent = dashboard.Feed(worker, token, name), time.monotonic(), 0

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
