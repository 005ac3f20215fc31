"""What an algorithm sees of the place where blocks run, and that place when it is this process."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.messages import Proposal, Request
from pyomo_splt.core.solution import Iteration
from pyomo_splt.core.spread import in_turn


class Pool:
    """Runs batches on processors: threads or workers. A batch has at most one request in flight.

    This class is the pool of one processor, the caller's own thread.
    """

    processors = 1
    workers = 0
    dashboard: str | None = None

    def __init__(self) -> None:
        self.batches: Sequence[Batch] = []
        self.busy: dict[str, float] = {}  # Seconds on blocks, by processor.
        self.bytes = 0  # Sent to other processes and back.
        self._waiting: deque[tuple[int, Request]] = deque()

    def load(self, batches: Sequence[Batch], subsolver: str) -> None:
        self.batches = batches

    def queues(self) -> list[list[int]]:
        """For each processor, the batches that it runs in the next pass."""
        return [
            list(range(processor, len(self.batches), self.processors))
            for processor in range(self.processors)
        ]

    def submit(self, batch: int, request: Request) -> None:
        self._waiting.append((batch, request))

    def receive(self, batch: int | None = None) -> tuple[int, Proposal]:
        """The reply of that batch; or, given none, of whichever finishes first."""
        entry = next(entry for entry in self._waiting if batch in (None, entry[0]))
        self._waiting.remove(entry)
        return entry[0], self._credit("master", self.batches[entry[0]].run(entry[1]))

    def follow(self, batches: Sequence[int], check: Callable[[int], None]) -> None:
        """Call check(0), check(1), ... in turn, perhaps on other threads. check(i) receives batches[i]."""
        for turn in range(len(batches)):
            check(turn)

    def discard(self) -> None:
        """Drop the requests in flight."""
        self._waiting.clear()

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """The master's own work, spread over its threads."""
        return in_turn(function, items)

    def publish(self, row: Iteration) -> None:
        """Show a row of the history on the dashboard, if there is one."""

    def close(self) -> None:
        self.discard()

    def _credit(self, processor: str, proposal: Proposal) -> Proposal:
        self.busy[processor] = self.busy.get(processor, 0.0) + proposal.seconds
        return proposal
