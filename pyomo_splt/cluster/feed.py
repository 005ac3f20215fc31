"""What a job tells the dashboard, and the line of its log that links to that.

A *job* is one entry on the page /splt: a solve, a study, a search, or one pass over the blocks of
a `Blocks`. This module does not load dask. `dask_feed.py` has the feed that reaches a scheduler.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from pyomo_splt.core.solution import Iteration, Solution, Status

Write = Callable[[str], None]

_logs_with_link: ContextVar[tuple[Write, ...]] = ContextVar("logs_with_link", default=())


class Subject(NamedTuple):
    """What a job is."""

    kind: str  # "solve", "study", "search" or "blocks".
    name: str


class Count(NamedTuple):
    """How far a job has come."""

    unit: str  # A plural, such as "runs".
    done: int
    running: int
    failed: int = 0
    total: int | None = None  # A search does not know its total.


class Feed:
    """Takes a job's news. This class drops it, and serves the jobs that have no cluster."""

    def add(self, row: Iteration) -> None:
        """Add a row to the job's history."""

    def start_again(self) -> None:
        """Drop the rows so far."""

    def count(self, count: Count) -> None:
        """Say how far the job has come."""

    def describe(self, facts: Mapping[str, str]) -> None:
        """Set these lines of text, by their labels. An empty text removes its line."""

    def lose(self, worker: str) -> None:
        """Name a worker that has gone."""

    def end(self, ending: str) -> None:
        """Say in words how the job has ended. Only the first ending counts."""

    def end_solve(self, solution: Solution, sense: float) -> None:
        """End with the engine's solution, unless a caller holds the job for its own result."""

    def end_with(self, solution: Solution, sense: float = 1.0) -> None:
        """End with a solution's status and figures. `sense` is -1 if the model maximises."""


def ending_of(solution: Solution) -> str:
    """Return a solution's status with its reason, as the log and the page give them."""
    reason = solution.message
    if solution.status == Status.INTERRUPTED and reason == "interrupted":
        reason = "Ctrl-C"
    return f"{solution.status} ({reason})" if reason else f"{solution.status}"


def write_link(address: str | None, write: Write) -> None:
    """Log the dashboard's address, if there is one and this log lacks it."""
    if address and write not in _logs_with_link.get():
        write(f"dashboard: {address}/status and {address}/splt")


@contextmanager
def one_link(address: str | None, write: Write) -> Iterator[None]:
    """Log the dashboard's address now, and not again for the jobs in this block."""
    write_link(address, write)
    token = _logs_with_link.set((*_logs_with_link.get(), write))
    try:
        yield
    finally:
        _logs_with_link.reset(token)
