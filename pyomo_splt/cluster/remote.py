"""The pool whose processors are dask workers. An order runs in a task on its batch's worker."""

import itertools
import math
import pickle
import sys
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import distributed

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.mover import Mover
from pyomo_splt.blocks.network.bundles import Bundles
from pyomo_splt.blocks.resident import Order, Resident
from pyomo_splt.cluster import connection, members, tasks
from pyomo_splt.cluster.dask_feed import DaskFeed
from pyomo_splt.cluster.feed import Subject
from pyomo_splt.cluster.parcel import Parcel
from pyomo_splt.cluster.pool import BatchesLost, Pool
from pyomo_splt.cluster.waiting import WAKE_EVERY, result_of
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Iteration, Solution

# A batch moves if that shortens the pass by this share of it, plus this many seconds.
_LEAST_GAIN_SHARE = 0.15
_LEAST_GAIN_SECONDS = 0.05
_CLOSING_SECONDS = 2.0
_MOST_FETCHES = 64  # Replies that are awaited at once.
# What the dashboard calls the tasks of a method, where that is not the method's own name.
_TASK_NAMES: dict[object, str] = {
    Resident.count: "totals",
    Resident.export: "snapshot",
    Resident.pack: "snapshot",
    Bundles.export_by: "snapshot",
    Mover.survey: "sweep",
    Mover.share: "sweep",
    Mover.refine: "sweep",
}


@dataclass(eq=False)
class _Home:
    """Where a batch lives."""

    address: str  # Of its worker.
    resident: distributed.Future  # Of the task that loaded the batch.
    order_count: int = 0
    latest_task: distributed.Future | None = None  # Dask keeps the task while this is held.
    lost: bool = False


class _Awaited(NamedTuple):
    """An order whose reply has not been received."""

    fetch: Future[Any]  # Of all the replies of the order's task.
    name: str  # Of that task.
    place: int = 0  # Of this order's reply among the task's.


def _name_of(order: Order) -> str:
    """Return the name under which the dashboard shows an order's task."""
    method = order.work.method
    if method is Resident.solve:
        request: Any = order.work.arguments[0]
        return "subproblems" if request.step else "bound"
    return _TASK_NAMES.get(method, method.__name__)


class DaskPool(Pool):
    """A pool of dask workers. Each batch stays on one worker, until it is lost or moved."""

    _under_way: dict[int, _Awaited]

    def __init__(self, options: Options, name: str) -> None:
        super().__init__()
        self._timeout = options.cluster_timeout
        self._token = uuid.uuid4().hex[:12]
        self._names: dict[str, str] = {}  # Of the workers in use, by address.
        self._homes: dict[int, _Home] = {}  # By batch.
        self._seconds: dict[int, float] = {}  # A moving average of each batch's pass.
        self._has_solution = False
        self._serial = itertools.count()
        self._last_look = 0.0
        with ExitStack() as stack:
            self._client = connection.connect(options, stack)
            self._feed = DaskFeed(self._client, Subject("solve", name), stack)
            self.dashboard = self._feed.address
            self._workers = members.WorkerList(
                self._client, self._timeout, on_loss=lambda _, worker: self._feed.lose(worker)
            )
            self._look()
            self._fetcher = ThreadPoolExecutor(_MOST_FETCHES, "splt")
            stack.callback(self._fetcher.shutdown, wait=False, cancel_futures=True)
            self._plugin = f"splt-{self._token}"
            self._client.register_plugin(tasks.ResidentStore(), self._plugin)
            self._stack = stack.pop_all()

    def load(self, batches: Sequence[Batch]) -> None:
        self.batches = batches
        addresses = list(self._names)
        # Neighbouring batches hold neighbouring origins, so each worker gets a run of batches.
        for batch in range(len(batches)):
            self._place(batch, addresses[batch * self.processors // len(batches)])
        for batch, home in self._homes.items():
            loading = self._fetcher.submit(home.resident.exception)
            self._under_way[batch] = _Awaited(loading, "load")
        self.drain()

    def queues(self) -> list[list[int]]:
        return [self._batches_on(address) for address in self._names]

    def _batches_on(self, address: str) -> list[int]:
        return [batch for batch, home in self._homes.items() if home.address == address]

    def _address(self, batch: int) -> str:
        return self._homes[batch].address

    def submit(self, batch: int, order: Order) -> None:
        self.submit_together({batch: order})

    def submit_together(self, orders: Mapping[int, Order]) -> None:
        """Send each worker its orders in one task, which may cost more than a batch's sweep."""
        by_worker = itertools.groupby(sorted(orders, key=self._address), self._address)
        for address, batches in by_worker:
            self._send(address, {batch: orders[batch] for batch in batches})

    def _send(self, address: str, orders: Mapping[int, Order]) -> None:
        """Start one task for the orders of a worker's batches, and a thread to fetch its replies."""
        name = _name_of(next(iter(orders.values())))
        residents = []
        packed_orders = []
        for batch, order in orders.items():
            packed = connection.pack(order)
            self.bytes += len(packed)
            residents.append(self._homes[batch].resident)
            packed_orders.append((self._homes[batch].order_count, packed))

        key = self._new_key(name)
        task = self._start(key, address, tasks.carry_out, self._plugin, packed_orders, *residents)
        fetch = self._fetcher.submit(task.result)
        for place, batch in enumerate(orders):
            self._homes[batch].latest_task = task
            self._homes[batch].order_count += 1
            self._under_way[batch] = _Awaited(fetch, name, place)

    def receive(self, batch: int | None = None) -> tuple[int, Any]:
        batch = self._wait_for_one(list(self._under_way) if batch is None else [batch])
        awaited = self._under_way.pop(batch)
        home = self._homes[batch]
        packed = None if home.lost else self._packed_reply(awaited)
        if packed is None:
            members.require_connection(self._client)
            home.lost = True
            raise BatchesLost

        reply, seconds = pickle.loads(packed)
        if awaited.name != "snapshot":
            self.bytes += len(packed)
        if awaited.name == "subproblems":
            self._seconds[batch] = 0.5 * (self._seconds.get(batch, seconds) + seconds)
        self._credit(self._names.get(home.address, "lost"), seconds)
        return batch, reply

    def _packed_reply(self, awaited: _Awaited) -> bytes | None:
        """Return an order's pickled reply, or None if its worker or its resident was lost."""
        with members.reporting_loss(self._client):
            try:
                return result_of(awaited.fetch)[awaited.place]
            except (distributed.KilledWorker, CancelledError, OSError):
                return None

    def drain(self) -> None:
        while self._under_way:
            batch = self._wait_for_one(list(self._under_way))
            fetch, name, place = self._under_way.pop(batch)
            has_replied = name != "load" and fetch.done() and not fetch.exception()
            if has_replied and result_of(fetch)[place] is None:
                self._homes[batch].lost = True

    def replace_lost(self) -> list[int]:
        self._look()
        lost = [batch for batch, home in self._homes.items() if home.lost]
        for batch in lost:
            self.move(batch)
        return lost

    def wants_to_move(self) -> int | None:
        """Return the batch whose move from the slowest worker to the quickest saves enough time."""
        loads = self._loads()
        slowest = max(loads, key=lambda address: loads[address])
        least_load = min(loads.values())
        gains = {
            batch: min(seconds, loads[slowest] - least_load - seconds)
            for batch, seconds in self._seconds.items()
            if self._address(batch) == slowest
        }
        if not gains:
            return None
        best = max(gains, key=lambda batch: gains[batch])
        least_gain = _LEAST_GAIN_SHARE * loads[slowest] + _LEAST_GAIN_SECONDS
        if not least_load:
            least_gain = 1e-9  # An idle worker takes any batch that shortens the pass at all.
        return best if gains[best] > least_gain else None

    def move(self, batch: int) -> None:
        loads = self._loads()
        old_home = self._homes[batch]
        self._place(batch, min(loads, key=lambda address: loads[address]))
        with members.reporting_loss(self._client):
            self._client.cancel([old_home.resident])  # This cancels the tasks that need it, too.

    def publish(self, row: Iteration) -> None:
        self._feed.add(row)

    def publish_end(self, solution: Solution, sense: float) -> None:
        self._has_solution = True
        self._feed.end_solve(solution, sense)

    def close(self) -> None:
        """Free the cluster. A scheduler that is lost by now must not cost the caller its result."""
        if not self._has_solution:
            self._feed.close(sys.exception())
        with self._stack, suppress(OSError, RuntimeError), members.reporting_loss(self._client):
            if self._client.status == "running":
                # Cancelling the residents cancels the tasks that need them, too.
                self._client.cancel([home.resident for home in self._homes.values()])
                # Removing the plugin asks every worker, and one of them may be out of reach.
                removal = self._fetcher.submit(self._client.unregister_worker_plugin, self._plugin)
                wait([removal], _CLOSING_SECONDS)
            self._homes.clear()

    def _new_key(self, name: str) -> str:
        """Return a key that ends in 32 hexadecimal digits, which the dashboard does not show."""
        return f"splt-{name}-{self._token}{next(self._serial):020x}"

    def _start(
        self, key: str, address: str, function: Callable[..., object], *arguments: object
    ) -> distributed.Future:
        """Start a task that only the worker at this address may run."""
        members.require_connection(self._client)
        with members.reporting_loss(self._client):
            return self._client.submit(
                function, *arguments, key=key, workers=[address], allow_other_workers=False
            )

    def _place(self, batch: int, address: str) -> None:
        """Send a batch to a worker, which becomes its home."""
        packed = Parcel(self.batches[batch])
        key = self._new_key("load")
        resident = self._start(key, address, tasks.load, self._plugin, key.encode(), packed)
        self._homes[batch] = _Home(address, resident)

    def _wait_for_one(self, batches: list[int]) -> int:
        """Return one of these batches whose reply has come, or whose worker has gone.

        Tasks heed the time limit themselves. If a worker is still silent `cluster_timeout` seconds
        after that limit, or after Ctrl-C, the solve goes on without that worker.
        """
        give_up_at = math.inf
        while True:
            if self.is_late():
                give_up_at = min(give_up_at, time.monotonic() + self._timeout)
            if time.monotonic() > give_up_at:
                self._workers.given_up.update(map(self._address, batches))
            if time.monotonic() > self._last_look + WAKE_EVERY:
                self._look()
            for batch in batches:
                if self._homes[batch].lost or self._under_way[batch].fetch.done():
                    return batch
            wait([self._under_way[batch].fetch for batch in batches], WAKE_EVERY, FIRST_COMPLETED)

    def _look(self) -> None:
        """Take in new workers, and mark the batches of lost ones. Wait a while if there is none."""
        self._names = self._workers.wait_for_any(self.is_late)
        self._last_look = time.monotonic()
        self.processors = len(self._names)
        self.workers = max(self.workers, self.processors)
        self.threads = self._workers.threads
        for home in self._homes.values():
            if home.address not in self._names:
                home.lost = True

    def _loads(self) -> dict[str, float]:
        """Return the seconds that each worker needs for a pass. An untimed batch counts as average."""
        average = sum(self._seconds.values()) / len(self._seconds) if self._seconds else 1.0
        loads = dict.fromkeys(self._names, 0.0)
        for batch, home in self._homes.items():
            if home.address in loads and not home.lost:
                loads[home.address] += self._seconds.get(batch, average)
        return loads
