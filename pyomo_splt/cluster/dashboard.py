"""The /splt page of the dask dashboard, served by the scheduler from the events of each solve."""

import asyncio
import inspect
import json
import math
import threading
from contextlib import suppress
from dataclasses import asdict
from importlib import resources
from typing import Any

from distributed import SchedulerPlugin
from tornado import web

from pyomo_splt.core.solution import Iteration, Solution

_TOPIC = "splt"
_SHOWN = 4  # The most recent solves,
_ROWS = 1000  # and about this many rows in all.
_DELAY = 0.5  # Seconds that a row waits for others. An event costs the master a millisecond.


class _Page(web.RequestHandler):
    def get(self) -> None:
        self.write(resources.files(__package__).joinpath("dashboard.html").read_text("utf-8"))


class _Data(web.RequestHandler):
    def initialize(self, scheduler: Any) -> None:
        self.scheduler = scheduler

    def get(self) -> None:
        solves: dict[str, Any] = {}
        events = []
        count = 0
        for _, event in reversed(self.scheduler.get_events(_TOPIC)):
            events.append(json.loads(event["json"]))
            count += len(events[-1]["rows"])
            if count >= _ROWS:
                break
        for event in reversed(events):
            solves.setdefault(event["token"], {"name": event["name"], "rows": []})
        for event in sorted(events, key=lambda event: event["part"]):
            solves[event["token"]]["rows"] += event["rows"]
            solves[event["token"]] |= {"ending": event["ending"], "lost": event["lost"]}
        self.set_header("Cache-Control", "no-store")
        self.write({"solves": list(solves.values())[::-1][:_SHOWN]})


class _Plugin(SchedulerPlugin):
    name = "splt-page"
    idempotent = True

    async def start(self, scheduler: Any) -> None:
        routes: Any = [("/splt/?", _Page), ("/splt.json", _Data, {"scheduler": scheduler})]
        scheduler.http_application.add_application(web.Application(routes))


def attach(client: Any) -> str | None:
    """Add the page to the client's scheduler. Returns the dashboard's address, if it has one."""
    client.register_plugin(_Plugin())
    return (client.dashboard_link or "").removesuffix("/status") or None


class Feed:
    """Sends one solve's rows to the page, a few at a time and without waiting for the scheduler."""

    def __init__(self, sender: Any, token: str, name: str) -> None:
        """The `sender` is a client or a worker."""
        self._sender = sender
        self._solve = {"token": token, "name": name}
        self._rows: list[Iteration] = []
        self._lock = threading.Lock()
        self._sent = 0
        self.lost: list[str] = []  # The names of workers that have gone.

    def add(self, row: Iteration) -> None:
        with self._lock:
            self._rows.append(row)
            if len(self._rows) == 1:
                self._sender.loop.add_callback(self._sender.loop.call_later, _DELAY, self._send)

    def end(self, solution: Solution | None) -> None:
        """Waits until the scheduler has it all, since the connection may close next. None is an error."""
        why = f" ({solution.message})" if solution and solution.message else ""
        self._send(f"{solution.status}{why}" if solution else "stopped by an error")

    def _send(self, ending: str = "") -> None:
        with self._lock:
            rows = [_plain(row) for row in self._rows]
            self._rows = []
            self._sent += 1
            news = {"rows": rows, "part": self._sent, "ending": ending, "lost": list(self.lost)}
        if rows or ending:
            with suppress(OSError, RuntimeError):
                call = self._sender.log_event(_TOPIC, {"json": json.dumps(self._solve | news)})
                if inspect.isawaitable(call):  # On the event loop a client only starts the call.
                    sending = asyncio.ensure_future(call)
                    sending.add_done_callback(lambda done: done.cancelled() or done.exception())


def _plain(row: Iteration) -> dict[str, Any]:
    """JSON has no infinities, so they become null."""
    fields = asdict(row).items()
    return {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in fields}
