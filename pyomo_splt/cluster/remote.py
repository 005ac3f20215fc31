"""The pool whose processors are dask workers. An order runs in a task on its batch's worker."""

import itertools
import math
import pickle
import time
import uuid
from collections.abc import Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from distributed import KilledWorker

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.mover import Mover
from pyomo_splt.blocks.resident import Order, Resident
from pyomo_splt.cluster import connection, dashboard, members, tasks
from pyomo_splt.cluster.pool import BatchesLost, Pool
from pyomo_splt.cluster.waiting import result_of
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Iteration, Solution

_LOOK_EVERY = 0.5  # Seconds between looks at which workers are there.
_IMBALANCE = 0.15  # A batch moves if that shortens the pass by this share,
_WORTH_MOVING = 0.05  # and by this many seconds.
_CLOSING = 2.0  # Seconds.
_MOST_FETCHES = 64  # Replies that are awaited at once.
_TASK_NAMES: dict[Any, str] = {Resident.count: "totals"}
_TASK_NAMES |= dict.fromkeys((Resident.export, Resident.pack), "snapshot")
_TASK_NAMES |= dict.fromkeys((Mover.survey, Mover.share, Mover.refine), "sweep")


@dataclass(eq=False)
class _Placement:
    address: str
    resident: Any  # A dask future.
    orders: int = 0
    task: Any = None  # That of the latest order.
    lost: bool = False


class _Awaited(NamedTuple):
    fetch: Future[Any]
    name: str
    place: int = 0  # Among the task's replies.


def _name_of(order: Order) -> str:
    method = order.work.method
    if method is Resident.solve:
        request: Any = order.work.arguments[0]
        return "subproblems" if request.step else "bound"
    return _TASK_NAMES.get(method, method.__name__)


class DaskPool(Pool):
    def __init__(self, options: Options, name: str) -> None:
        super().__init__()
        self._timeout = options.cluster_timeout
        self._token = uuid.uuid4().hex[:12]
        self._names: dict[str, str] = {}  # Of the workers in use, by address.
        self._placements: dict[int, _Placement] = {}
        self._seconds: dict[int, float] = {}  # A moving average of each batch's pass.
        self._solution: Solution | None = None
        self._serial = itertools.count()
        self._looked = 0.0
        with ExitStack() as stack:
            self._client = connection.connect(options, stack)
            self._workers = members.WorkerList(self._client, self._timeout)
            self._feed = dashboard.Feed(self._client, self._token, name)
            self._look()
            self.dashboard = dashboard.attach(self._client)
            self._fetcher = ThreadPoolExecutor(_MOST_FETCHES, "splt")
            stack.callback(self._fetcher.shutdown, wait=False, cancel_futures=True)
            self._plugin = f"splt-{self._token}"
            self._client.register_plugin(tasks.ResidentStore(), self._plugin)
            self._stack = stack.pop_all()

    def load(self, batches: Sequence[Batch]) -> None:
        self.batches = batches
        for batch in range(len(batches)):  # Neighbouring batches hold neighbouring origins.
            self._place(batch, list(self._names)[batch * self.processors // len(batches)])
        for batch, home in self._placements.items():
            self._under_way[batch] = _Awaited(self._fetcher.submit(home.resident.exception), "load")
        self.drain()

    def queues(self) -> list[list[int]]:
        return [
            [b for b, home in self._placements.items() if home.address == a] for a in self._names
        ]

    def submit(self, batch: int, order: Order) -> None:
        self.submit_together({batch: order})

    def submit_together(self, orders: Mapping[int, Order]) -> None:
        """One task for each worker, since a task may cost more than the sweep's work on a batch."""
        for address, group in itertools.groupby(sorted(orders, key=self._address), self._address):
            batches = list(group)
            homes = [self._placements[b] for b in batches]
            name = _name_of(orders[batches[0]])
            packed = [(self._placements[b].orders, tasks.pack(orders[b])) for b in batches]
            call = tasks.carry_out, self._plugin, packed, *(home.resident for home in homes)
            task = self._task(self._key(name), address, *call)
            fetch = self._fetcher.submit(task.result)
            for place, (batch, home) in enumerate(zip(batches, homes, strict=True)):
                home.task = task
                home.orders = home.orders + 1
                self._under_way[batch] = _Awaited(fetch, name, place)
            self.bytes += sum(len(order) for _, order in packed)

    def _address(self, batch: int) -> str:
        return self._placements[batch].address

    def receive(self, batch: int | None = None) -> tuple[int, Any]:
        batch = self._await(list(self._under_way) if batch is None else [batch])
        (fetch, name, place) = self._under_way.pop(batch)
        home = self._placements[batch]
        with members.reporting_loss(self._client):
            try:
                packed = None if home.lost else result_of(fetch)[place]
            except (KilledWorker, CancelledError, OSError):
                packed = None
        if packed is None:
            members.require_connection(self._client)
            home.lost = True
            raise BatchesLost
        reply, seconds = pickle.loads(packed)
        if name != "snapshot":
            self.bytes += len(packed)
        if name == "subproblems":
            self._seconds[batch] = 0.5 * (self._seconds.get(batch, seconds) + seconds)
        return batch, self._credit(self._names.get(home.address, "lost"), reply, seconds)

    def drain(self) -> None:
        while self._under_way:
            batch = self._await(list(self._under_way))
            fetch, name, place = self._under_way.pop(batch)
            if name != "load" and fetch.done() and not fetch.exception():
                self._placements[batch].lost |= result_of(fetch)[place] is None

    def replace_lost(self) -> list[int]:
        self._look()
        lost = [batch for batch, home in self._placements.items() if home.lost]
        for batch in lost:
            self.move(batch)
        return lost

    def wants_to_move(self) -> int | None:
        """From the slowest worker to the quickest, by the batches' measured times."""
        loads = self._loads()
        slow = max(loads, key=loads.__getitem__)
        quick = min(loads.values())
        on_slow = {b: s for b, s in self._seconds.items() if self._placements[b].address == slow}
        gains = {b: min(seconds, loads[slow] - quick - seconds) for b, seconds in on_slow.items()}
        best = max(gains, key=gains.__getitem__, default=None)
        least = _IMBALANCE * loads[slow] + _WORTH_MOVING if quick else 1e-9
        return best if best is not None and gains[best] > least else None

    def move(self, batch: int) -> None:
        loads = self._loads()
        old = self._placements[batch]
        self._place(batch, min(loads, key=loads.__getitem__))
        with members.reporting_loss(self._client):
            self._client.cancel([old.resident])  # And so any task that still needs it.

    def publish(self, row: Iteration) -> None:
        self._feed.add(row)

    def publish_end(self, solution: Solution) -> None:
        self._solution = solution

    def close(self) -> None:
        """A scheduler that is lost by now holds nothing to free, and must not cost the caller its result."""
        with self._stack, suppress(OSError, RuntimeError), members.reporting_loss(self._client):
            if self._client.status == "running":
                self._feed.end(self._solution)
                # This cancels the tasks that need them, too.
                self._client.cancel([home.resident for home in self._placements.values()])
                # That asks every worker, and one that is out of reach must not hold up the answer.
                leaving = self._fetcher.submit(self._client.unregister_worker_plugin, self._plugin)
                wait([leaving], _CLOSING)
            self._placements.clear()

    def _key(self, name: str) -> str:
        return f"splt-{name}-{self._token}{next(self._serial):020x}"

    def _task(self, key: str, address: str, *call: Any) -> Any:
        members.require_connection(self._client)
        with members.reporting_loss(self._client):
            return self._client.submit(*call, key=key, workers=[address], allow_other_workers=False)

    def _place(self, batch: int, address: str) -> None:
        packed = tasks.pack(self.batches[batch])
        key = self._key("load")
        resident = self._task(key, address, tasks.load, self._plugin, key.encode(), packed)
        self._placements[batch] = _Placement(address, resident)

    def _await(self, batches: list[int]) -> int:
        """One of these whose reply has come, or whose worker has gone; its task would wait for ever.

        Tasks heed the time limit themselves. If a worker is still silent `cluster_timeout` seconds after that limit,
        or after Ctrl-C, the solve goes on without that worker.
        """
        patience = math.inf
        while True:
            if self.is_late():
                patience = min(patience, time.monotonic() + self._timeout)
            if time.monotonic() > patience:
                self._workers.given_up.update(self._placements[b].address for b in batches)
            if time.monotonic() > self._looked + _LOOK_EVERY:
                self._look()
            for batch in batches:
                if self._placements[batch].lost or self._under_way[batch].fetch.done():
                    return batch
            wait([self._under_way[b].fetch for b in batches], _LOOK_EVERY, FIRST_COMPLETED)

    def _look(self) -> None:
        """Take in new workers, and note the batches of lost ones. Waits a while if there is none."""
        before = self._names
        self._names = self._workers.call(self.is_late)
        self._feed.lost += [name for address, name in before.items() if address not in self._names]
        self.processors = len(self._names)
        self._looked = time.monotonic()
        self.workers, self.threads = max(self.workers, self.processors), self._workers.threads
        for home in self._placements.values():
            home.lost |= home.address not in self._names

    def _loads(self) -> dict[str, float]:
        typical = sum(self._seconds.values()) / len(self._seconds) if self._seconds else 1.0
        loads = dict.fromkeys(self._names, 0.0)
        for batch, home in self._placements.items():
            if home.address in loads and not home.lost:
                loads[home.address] += self._seconds.get(batch, typical)
        return loads
