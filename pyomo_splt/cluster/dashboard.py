"""The /splt page of the dask dashboard, served by the scheduler from the events of each solve."""

import json
import math
from importlib import resources
from typing import Any

from distributed import SchedulerPlugin
from tornado import web

_TOPIC = "splt"
_SHOWN = 4  # The most recent solves.


class _Page(web.RequestHandler):
    def get(self) -> None:
        self.write(resources.files(__package__).joinpath("dashboard.html").read_text("utf-8"))


class _Data(web.RequestHandler):
    def initialize(self, scheduler: Any) -> None:
        self.scheduler = scheduler

    def get(self) -> None:
        solves: dict[str, Any] = {}
        for _, text in self.scheduler.get_events(_TOPIC):
            token, name, row = json.loads(text)
            solves.setdefault(token, {"name": name, "rows": []})["rows"].append(row)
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


def publish(client: Any, token: str, name: str, row: dict[str, Any]) -> None:
    """Send a row without waiting for the scheduler. JSON has no infinities, so they become null."""
    row = {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
    client.loop.add_callback(client.log_event, _TOPIC, json.dumps([token, name, row]))
