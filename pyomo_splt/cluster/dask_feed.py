"""The feed that sends a job's news to the scheduler's board, as dask events."""

import json
import math
import threading
import uuid
from collections import deque
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict

from distributed import Client

from pyomo_splt.cluster import dashboard
from pyomo_splt.cluster.courier import Courier
from pyomo_splt.cluster.feed import Count, Feed, Subject, ending_of
from pyomo_splt.cluster.holding import waiting_hold
from pyomo_splt.cluster.tally import Tally
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.solution import Iteration, Solution, Status


class DaskFeed(Feed):
    """Shows a job on the dashboard of the client's cluster, until it ends or `stack` closes.

    `address` is the dashboard's, if the cluster has one.
    """

    def __init__(self, client: Client, subject: Subject, stack: ExitStack) -> None:
        self.address = dashboard.attach(client)
        self._client = client
        self._lock = threading.Lock()  # Guards the three attributes below.
        self._unsent: deque[Iteration] = deque(maxlen=dashboard.ROWS_KEPT)
        self._starts_again = False
        self._state = dashboard.JobState(
            id=uuid.uuid4().hex,
            kind=subject.kind,
            name=subject.name,
            count=None,
            facts={},
            lost=[],
            ending="",
            result=None,
        )
        self._send()
        self._courier = Courier(self._send)
        self._tally: Tally | None = None
        hold = waiting_hold()
        self._is_held = hold is not None
        if hold is not None:
            hold.feed = self
            stack = hold.stack
        stack.push(lambda kind, error, traceback: self.close(error))

    def add(self, row: Iteration) -> None:
        with self._lock:
            self._unsent.append(row)
        self._courier.notify()

    def start_again(self) -> None:
        with self._lock:
            self._unsent.clear()
            self._starts_again = True
        self._courier.notify()

    def count(self, count: Count) -> None:
        with self._lock:
            self._state["count"] = count._asdict()
        self._courier.notify()
        if self._tally is None:
            self._tally = Tally(self._client)
        self._tally.show(count)

    def describe(self, facts: Mapping[str, str]) -> None:
        with self._lock:
            self._state["facts"].update(facts)
        self._courier.notify()

    def lose(self, worker: str) -> None:
        with self._lock:
            if worker not in self._state["lost"]:
                self._state["lost"].append(worker)
        self._courier.notify()

    def end(self, ending: str) -> None:
        """Send the last news. This waits for the scheduler, since the connection may close next."""
        if self._state["ending"]:
            return
        self._courier.close()
        self._state["ending"] = ending
        self._send()

    def end_solve(self, solution: Solution, sense: float) -> None:
        if not self._is_held:
            self.end_with(solution, sense)

    def end_with(self, solution: Solution, sense: float = 1.0) -> None:
        objective = solution.objective
        bound = solution.bound
        figures = {
            "iterations": solution.iterations,
            "seconds": solution.seconds,
            "objective": None if objective is None else sense * objective,
            "bound": None if bound is None else sense * bound,
            "gap": solution.gap,
        }
        with self._lock:
            self._state["result"] = _without_infinities(figures)
        self.end(ending_of(solution))

    def close(self, error: BaseException | None) -> None:
        """End the job, unless it has ended. `error` is whatever has cut it short."""
        if self._tally is not None:
            self._tally.close()
        if error is None:
            self.end("done")
        elif isinstance(error, KeyboardInterrupt):
            self.end(ending_of(Solution(Status.INTERRUPTED, "interrupted")))
        elif isinstance(error, Stop):
            self.end(ending_of(error.as_solution()))
        else:
            self.describe({"Error": str(error)})
            self.end("stopped by an error")

    def _send(self) -> None:
        """Send the job's state and its new rows as one event."""
        with self._lock:
            news = dashboard.News(
                client=self._client.id,
                state=self._state,
                rows=[_without_infinities(asdict(row)) for row in self._unsent],
                starts_again=self._starts_again,
            )
            text = json.dumps(news)
            self._unsent.clear()
            self._starts_again = False
        # Dask's error for a lost scheduler may be of any type. It must cost only the page its news.
        with suppress(Exception):
            if self._client.status == "running":
                self._client.log_event(dashboard.TOPIC, {"json": text})


def _without_infinities(figures: Mapping[str, object]) -> dict[str, object]:
    """Return figures for JSON, which has null in place of infinities."""
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in figures.items()
    }
