"""The scheduler's side of the page /splt: a board of the jobs' news, and the routes that serve it.

An open page holds a stream of server-sent events, down which each change is pushed. A scheduler
that closes first flushes those streams, so a page gets the ending of a job whose cluster goes with it.
"""

import asyncio
import json
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import resources
from typing import Any, TypedDict

from distributed import Client, Scheduler, SchedulerPlugin
from tornado import web
from tornado.iostream import StreamClosedError

TOPIC = "splt"
ROWS_KEPT = 1000  # Of each job.
_ENDED_JOBS_KEPT = 12
_SOLVES_LISTED = 4  # Under "solves" in /splt.json.
_HEARTBEAT_SECONDS = 2.0  # A page takes a far longer silence for a loss of contact.
_RETRY_MILLISECONDS = 200  # How soon a browser looks for the next cluster at this address.
_FLUSH_SECONDS = 2.0  # The longest that a page which does not read can hold up the closing.
_MASTER_LOST = "lost (its master has gone without a result)"


class JobState(TypedDict):
    """All that is shown of a job, but its rows."""

    id: str
    kind: str
    name: str
    count: dict[str, object] | None  # The fields of a `Count`.
    facts: dict[str, str]
    lost: list[str]  # The names of workers that have gone.
    ending: str  # Empty while the job goes on.
    result: dict[str, object] | None  # The figures of the solution with which it has ended.


class News(TypedDict):
    """One event: a job's present state, and the rows since its previous event."""

    client: str  # The id of the master's client.
    state: JobState
    rows: list[dict[str, object]]
    starts_again: bool  # Whether the earlier rows are void.


@dataclass(eq=False)
class _Job:
    client: str
    state: JobState
    rows: deque[dict[str, object]] = field(default_factory=lambda: deque(maxlen=ROWS_KEPT))

    def for_json(self) -> dict[str, object]:
        return {**self.state, "rows": list(self.rows)}


class Board(SchedulerPlugin):
    """Keeps the running and the recent jobs, and adds the page's routes to the scheduler's server."""

    name = "splt-page"
    idempotent = True

    async def start(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self.jobs: dict[str, _Job] = {}  # By id, the oldest first.
        self.streams: set[_Stream] = set()
        self.is_closing = False
        routes = [
            web.url("/splt/?", _Page),
            web.url("/splt.json", _Data, {"board": self}),
            web.url("/splt.events", _Stream, {"board": self}),
        ]
        scheduler.http_application.add_application(web.Application(routes))

    def log_event(self, topic: str, msg: Any) -> None:
        """Take in a job's news."""
        if topic != TOPIC:
            return
        news: News = json.loads(msg["json"])
        state = news["state"]
        job = self.jobs.setdefault(state["id"], _Job(news["client"], state))
        if not state["ending"] and job.state["ending"] not in ("", _MASTER_LOST):
            return  # The job's ending has overtaken this event.
        if not state["ending"] and job.client not in self._scheduler.clients:
            state["ending"] = _MASTER_LOST
        job.state = state
        if news["starts_again"]:
            job.rows.clear()
        job.rows.extend(news["rows"])
        self._publish(job)

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        """End the running jobs of a master that has gone."""
        for job in list(self.jobs.values()):
            if job.client == client and not job.state["ending"]:
                job.state["ending"] = _MASTER_LOST
                self._publish(job)

    async def before_close(self) -> None:
        """Wait until every open page has been sent all the news."""
        self.is_closing = True
        for stream in self.streams:
            stream.wake.set()
        with suppress(TimeoutError):
            async with asyncio.timeout(_FLUSH_SECONDS):
                for stream in list(self.streams):
                    await stream.has_ended.wait()

    def _publish(self, job: _Job) -> None:
        """Queue a changed job for the open pages, and forget the oldest of those that have ended."""
        for stream in self.streams:
            stream.unsent[job] = None
            stream.wake.set()
        others = [key for key, old in self.jobs.items() if old.state["ending"] and old is not job]
        for key in others[:-_ENDED_JOBS_KEPT]:
            del self.jobs[key]


class _Page(web.RequestHandler):
    """Serves the page itself, whose script opens the stream."""

    def get(self) -> None:
        self.write(resources.files(__package__).joinpath("dashboard.html").read_text("utf-8"))


class _Data(web.RequestHandler):
    """Serves the jobs as JSON, the newest first."""

    def initialize(self, board: Board) -> None:
        self._board = board

    def get(self) -> None:
        jobs = [job.for_json() for job in reversed(self._board.jobs.values())]
        solves = [job for job in jobs if job["kind"] == "solve"]
        self.set_header("Cache-Control", "no-store")
        self.write({"solves": solves[:_SOLVES_LISTED], "jobs": jobs})


class _Stream(web.RequestHandler):
    """Pushes lists of jobs to one page: first all of them, and then those that have changed."""

    def initialize(self, board: Board) -> None:
        self._board = board
        self.unsent = dict.fromkeys(board.jobs.values())
        self.wake = asyncio.Event()
        self.has_ended = asyncio.Event()

    async def get(self) -> None:
        self.set_header("Content-Type", "text/event-stream")
        self.set_header("Cache-Control", "no-store")
        self.set_header("X-Accel-Buffering", "no")  # A proxy must not hold events back.
        self.write(f"retry: {_RETRY_MILLISECONDS}\n")
        self._board.streams.add(self)
        try:
            with suppress(StreamClosedError):
                await self._push_until_closing()
                # A connection that stayed open would take the page's next request to a dead server.
                self.detach().close()
        finally:
            self._board.streams.remove(self)
            self.has_ended.set()

    async def _push_until_closing(self) -> None:
        while True:
            is_last = self._board.is_closing
            jobs = [job.for_json() for job in self.unsent]
            self.unsent.clear()
            self.wake.clear()
            self.write(f"data: {json.dumps(jobs)}\n\n")
            await self.flush()
            if is_last:
                return
            with suppress(TimeoutError):
                async with asyncio.timeout(_HEARTBEAT_SECONDS):
                    await self.wake.wait()


def attach(client: Client) -> str | None:
    """Add the page to the client's scheduler, and return the dashboard's address if it has one."""
    client.register_plugin(Board())
    if not client.dashboard_link:
        return None
    return client.dashboard_link.removesuffix("/status")
