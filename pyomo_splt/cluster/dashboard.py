"""The /splt page of the dask dashboard, served by the scheduler from the events of each solve."""

import json
import math
import threading
from dataclasses import asdict
from importlib import resources
from typing import Any

from distributed import SchedulerPlugin
from tornado import web

from pyomo_splt.core.solution import Iteration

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
        events, count = [], 0
        for _, text in reversed(self.scheduler.get_events(_TOPIC)):
            events.append(json.loads(text))
            count += len(events[-1][2])
            if count >= _ROWS:
                break
        for token, name, rows in reversed(events):
            solves.setdefault(token, {"name": name, "rows": []})["rows"].extend(rows)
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

    def __init__(self, client: Any, token: str, name: str) -> None:
        self._client, self._solve = client, (token, name)
        self._rows: list[Iteration] = []
        self._lock = threading.Lock()

    def add(self, row: Iteration) -> None:
        with self._lock:
            self._rows.append(row)
            if len(self._rows) == 1:
                self._client.loop.add_callback(self._client.loop.call_later, _DELAY, self.flush)

    def flush(self) -> None:
        with self._lock:
            rows, self._rows = [_plain(row) for row in self._rows], []
            if rows and self._client.status == "running":
                text = json.dumps([*self._solve, rows])
                self._client.loop.add_callback(self._client.log_event, _TOPIC, text)


def _plain(row: Iteration) -> dict[str, Any]:
    """JSON has no infinities, so they become null."""
    fields = asdict(row).items()
    return {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in fields}
