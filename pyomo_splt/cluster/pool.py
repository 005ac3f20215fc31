"""What an algorithm sees of the place where blocks run, and that place when it is this process."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from typing import Any

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.messages import Proposal, Request
from pyomo_splt.cluster.crew import Crew
from pyomo_splt.core.solution import Iteration
from pyomo_splt.core.spread import in_turn


class Pool:
    """Runs batches on lanes: threads or workers. A batch has at most one request in flight.

    This class is the pool of one lane, the caller's own thread.
    """

    lanes = 1
    workers = 0
    dashboard: str | None = None

    def __init__(self) -> None:
        self.batches: Sequence[Batch] = []
        self.busy: dict[str, float] = {}  # Seconds on blocks, by lane.
        self.bytes = 0  # Sent to other processes and back.
        self._waiting: deque[tuple[int, Request]] = deque()

    def load(self, batches: Sequence[Batch], subsolver: str) -> None:
        self.batches = batches

    def queues(self) -> list[list[int]]:
        """For each lane, the batches that it runs in the next pass."""
        return [list(range(lane, len(self.batches), self.lanes)) for lane in range(self.lanes)]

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

    def _credit(self, lane: str, proposal: Proposal) -> Proposal:
        self.busy[lane] = self.busy.get(lane, 0.0) + proposal.seconds
        return proposal


class ThreadPool(Pool):
    """Lanes are threads, the master's among them. The kernels and HiGHS release the interpreter's lock."""

    def __init__(self, threads: int, cores: int) -> None:
        super().__init__()
        self.lanes = threads
        self._crew = Crew(threads, spinning=threads <= cores)
        self._running: dict[int, Future[Proposal]] = {}

    def submit(self, batch: int, request: Request) -> None:
        self._running[batch] = self._crew.submit(self.batches[batch].run, request)

    def receive(self, batch: int | None = None) -> tuple[int, Proposal]:
        if batch is None:
            self._crew.work_until(lambda: any(f.done() for f in self._running.values()))
            batch = next(b for b, future in self._running.items() if future.done())
        reply = self._result(self._running.pop(batch))
        return batch, self._credit(f"lane {batch % self.lanes}", reply)

    def follow(self, batches: Sequence[int], check: Callable[[int], None]) -> None:
        """The thread that ends a batch does the checks that waited for it."""
        turns, outcome = iter(range(len(batches))), Future[None]()

        def go_on(turn: int | None) -> None:
            try:
                if turn is not None:
                    check(turn)
                for later in turns:
                    reply = self._running[batches[later]]
                    if not reply.done():
                        reply.add_done_callback(lambda _, later=later: go_on(later))  # type: ignore[misc]
                        return
                    check(later)
                outcome.set_result(None)
            except BaseException as error:
                outcome.set_exception(error)

        go_on(None)
        self._result(outcome)

    def discard(self) -> None:
        started = [future for future in self._running.values() if not future.cancel()]
        self._crew.work_until(lambda: all(future.done() for future in started))
        self._running.clear()

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        return [self._result(f) for f in [self._crew.submit(function, item) for item in items]]

    def close(self) -> None:
        self._crew.close()

    def _result(self, future: Future[Any]) -> Any:
        self._crew.work_until(future.done)
        return future.result()
