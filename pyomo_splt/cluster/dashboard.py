"""The /splt page of the dask dashboard, served by the scheduler from the events of each solve."""

import asyncio
import inspect
import json
import math
import threading
from contextlib import suppress
from dataclasses import asdict
from importlib import resources
from typing import Any, TypedDict

from distributed import Client, Scheduler, SchedulerPlugin, Worker
from tornado import web

from pyomo_splt.core.solution import Iteration, Solution

_TOPIC = "splt"
_SOLVES_SHOWN = 4  # The page shows this many of the most recent solves.
_ROWS_SHOWN = 1000  # The page shows about this many rows in all.
_DELAY = 0.5  # Seconds that a row waits for others. An event costs the master a millisecond.


class _News(TypedDict):
    """One event: what has happened in a solve since its previous event."""

    token: str  # Tells the solve from others of the same name.
    name: str
    part: int  # The event's place among those of its solve. Events may arrive out of order.
    rows: list[dict[str, object]]
    ending: str  # Empty while the solve goes on.
    lost: list[str]


class _Page(web.RequestHandler):
    """Serves the page itself, whose script asks for the data."""

    def get(self) -> None:
        self.write(resources.files(__package__).joinpath("dashboard.html").read_text("utf-8"))


class _Data(web.RequestHandler):
    """Serves the histories of the most recent solves as JSON, the newest first."""

    def initialize(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler

    def get(self) -> None:
        events = self._recent_events()
        tokens = list(dict.fromkeys(event["token"] for event in events))
        newest_first = tokens[::-1][:_SOLVES_SHOWN]
        solves = [_history(token, events) for token in newest_first]
        self.set_header("Cache-Control", "no-store")
        self.write({"solves": solves})

    def _recent_events(self) -> list[_News]:
        """Return enough of the latest events to fill the page, the oldest first."""
        events: list[_News] = []
        row_count = 0
        for _, message in reversed(self.scheduler.get_events(_TOPIC)):
            event = json.loads(message["json"])
            events.append(event)
            row_count += len(event["rows"])
            if row_count >= _ROWS_SHOWN:
                break
        return events[::-1]


def _history(token: str, events: list[_News]) -> dict[str, object]:
    """Join the events of one solve."""
    parts = [event for event in events if event["token"] == token]
    parts.sort(key=lambda event: event["part"])
    latest = parts[-1]
    rows = [row for event in parts for row in event["rows"]]
    return {
        "name": latest["name"],
        "rows": rows,
        "ending": latest["ending"],
        "lost": latest["lost"],
    }


class _Plugin(SchedulerPlugin):
    """Adds the routes of the page and its data to the scheduler's web server."""

    name = "splt-page"
    idempotent = True

    async def start(self, scheduler: Scheduler) -> None:
        page = web.url("/splt/?", _Page)
        data = web.url("/splt.json", _Data, {"scheduler": scheduler})
        scheduler.http_application.add_application(web.Application([page, data]))


def attach(client: Client) -> str | None:
    """Add the page to the client's scheduler, and return the dashboard's address if it has one."""
    client.register_plugin(_Plugin())
    if not client.dashboard_link:
        return None
    return client.dashboard_link.removesuffix("/status")


class Feed:
    """Sends one solve's rows to the page, a few at a time and without waiting for the scheduler."""

    def __init__(self, sender: Client | Worker, token: str, name: str) -> None:
        self._sender: Any = sender  # Dask's annotations hide that `log_event` may give a coroutine.
        self._token = token
        self._name = name
        self._unsent: list[Iteration] = []
        self._lock = threading.Lock()
        self._part = 0
        self.lost: list[str] = []  # The names of workers that have gone.

    def add(self, row: Iteration) -> None:
        """Queue a row. The first row in the queue starts the timer that sends them all."""
        with self._lock:
            self._unsent.append(row)
            if len(self._unsent) == 1:
                loop = self._sender.loop
                loop.add_callback(loop.call_later, _DELAY, self._send)

    def end(self, solution: Solution | None) -> None:
        """Send the last rows and the status. A solve that raised an error has no solution.

        This waits for the scheduler, since the connection may close next.
        """
        if solution is None:
            self._send("stopped by an error")
        elif solution.message:
            self._send(f"{solution.status} ({solution.message})")
        else:
            self._send(f"{solution.status}")

    def _send(self, ending: str = "") -> None:
        """Send the queued rows as one event. A broken connection costs only the page its news."""
        with self._lock:
            self._part += 1
            news = _News(
                token=self._token,
                name=self._name,
                part=self._part,
                rows=[_plain(row) for row in self._unsent],
                ending=ending,
                lost=list(self.lost),
            )
            self._unsent = []
        if not news["rows"] and not ending:
            return
        with suppress(OSError, RuntimeError):
            call = self._sender.log_event(_TOPIC, {"json": json.dumps(news)})
            if inspect.isawaitable(call):  # On the event loop a client only starts the call.
                asyncio.ensure_future(call).add_done_callback(_ignore_failure)


def _ignore_failure(sending: asyncio.Future[object]) -> None:
    """Retrieve the error of a failed call, which asyncio would otherwise log."""
    if not sending.cancelled():
        sending.exception()


def _plain(row: Iteration) -> dict[str, object]:
    """Return a row's fields for JSON, which has null in place of infinities."""
    fields = asdict(row)
    for name, value in fields.items():
        if isinstance(value, float) and not math.isfinite(value):
            fields[name] = None
    return fields
