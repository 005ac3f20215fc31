"""The pool whose lanes are dask workers.

A batch lives on one worker, in a future, and each request goes straight there (see `lane`). The master
owns the point and sends it with each request, so a worker holds only trees and bases. When one
is lost, its batches are placed on the others and their requests are sent again.
"""

import itertools
import queue
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.messages import Proposal, Request
from pyomo_splt.cluster import connection, dashboard
from pyomo_splt.cluster.channel import Channel, Home
from pyomo_splt.cluster.line import size, unseal
from pyomo_splt.cluster.pool import Pool
from pyomo_splt.cluster.route import Call
from pyomo_splt.core.errors import ClusterError
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Iteration

_PATIENCE = 0.5  # Seconds without a reply before the master looks at who is still there.
_ATTEMPTS = 6  # A request that is lost this often probably kills its worker.
_IMBALANCE = 0.08  # A batch moves if that shortens the pass by this share.


class _Flight(NamedTuple):
    call: Call
    request: Request
    attempts: int


class DaskPool(Pool):
    def __init__(self, options: Options, name: str) -> None:
        super().__init__()
        self._timeout = options.cluster_timeout
        self._names: dict[str, str] = {}  # Of the workers in use, by address.
        self._homes: dict[int, Home] = {}
        self._flying: dict[int, _Flight] = {}
        self._finished: queue.SimpleQueue[Call] = queue.SimpleQueue()
        self._ready: dict[int, Proposal | Exception] = {}
        self._seconds: dict[int, float] = {}  # A moving average of each batch's time.
        self._subsolver, self._looked, self._received = "", 0.0, 0
        with ExitStack() as stack:
            self._client = connection.connect(options, stack)
            self._channel = Channel(self._client)
            self._look()
            self.dashboard = dashboard.attach(self._client)
            self._feed = dashboard.Feed(self._client, self._channel.token, name)
            self._stack = stack.pop_all()

    def load(self, batches: Sequence[Batch], subsolver: str) -> None:
        self.batches, self._subsolver = batches, subsolver
        for batch, address in zip(range(len(batches)), itertools.cycle(self._names)):
            self._place(batch, address)
        while not all(home.held.done() for home in self._homes.values()):
            time.sleep(0.01)
            self._look(every=_PATIENCE)
        self._channel.open(self._homes.values())

    def queues(self) -> list[list[int]]:
        self._balance()
        return [[b for b, home in self._homes.items() if home.address == a] for a in self._names]

    def submit(self, batch: int, request: Request, attempts: int = 0) -> None:
        if attempts >= _ATTEMPTS:
            raise ClusterError(
                f"a batch was lost {attempts} times; its workers may be out of memory, or out of reach"
            )
        home = self._homes[batch]
        ahead = [self._homes[b] for b in self._flying if self._homes[b].address == home.address]
        call = self._channel.send(home, request, ahead[-1] if ahead else None)
        self._flying[batch] = _Flight(call, request, attempts)
        call.add_done_callback(self._finished.put)

    def receive(self, batch: int | None = None) -> tuple[int, Proposal]:
        self._channel.announce()  # Now, while the workers are busy.
        self._look(every=_PATIENCE)
        while not self._ready if batch is None else batch not in self._ready:
            try:
                self._collect(self._finished.get(timeout=_PATIENCE))
            except queue.Empty:
                self._look()
        batch = next(iter(self._ready)) if batch is None else batch
        reply = self._ready.pop(batch)
        if isinstance(reply, Exception):
            raise reply
        return batch, reply

    def discard(self) -> None:
        """Requests that were sent run on, and a worker takes later ones only after them."""
        for batch, flight in self._flying.items():
            flight.call.cancel()
            self._homes[batch].terms = None
        self._flying.clear()
        self._ready.clear()

    def publish(self, row: Iteration) -> None:
        self._feed.add(row)

    def close(self) -> None:
        with self._stack, suppress(OSError, RuntimeError):
            self.discard()
            self._feed.flush()
            self._channel.close(list(self._homes.values()))
            self._homes.clear()

    def _place(self, batch: int, address: str) -> None:
        self._homes[batch] = self._channel.place(self.batches[batch], self._subsolver, address)

    def _collect(self, call: Call) -> None:
        batch = next((b for b, flight in self._flying.items() if flight.call is call), None)
        if batch is None:
            return  # It was discarded, or sent again.
        home, sealed = self._homes[batch], None if call.cancelled() else call.result()
        reply = unseal(sealed) if sealed else None
        if not sealed or reply is None:
            home.check()
            time.sleep(0.05 * 2 ** self._flying[batch].attempts)  # For the scheduler to notice.
            self._look()
            if self._homes[batch] is home:
                self._send_again(batch)
            return
        self._ready[batch] = reply
        if isinstance(reply, Proposal):
            self._credit(self._names.get(home.address, "lost"), reply)
            usual = self._seconds.get(batch, reply.seconds)
            self._seconds[batch] = 0.7 * usual + 0.3 * reply.seconds
        self._received += size(sealed)
        self.bytes = self._channel.bytes + self._received
        del self._flying[batch]

    def _send_again(self, batch: int) -> None:
        """Place the batch on the least loaded worker, and repeat its request if it has one."""
        loads = self._loads()
        self._place(batch, min(loads, key=loads.__getitem__))
        if batch in self._flying:
            call, request, attempts = self._flying.pop(batch)
            call.cancel()
            self.submit(batch, request, attempts + 1)

    def _look(self, every: float = 0.0) -> None:
        """Take in new workers and replace lost ones. Waits a while if there is none."""
        if time.monotonic() - self._looked < every:
            return
        deadline = time.monotonic() + self._timeout
        while not self._roll_call():
            if time.monotonic() > deadline:
                raise ClusterError(f"the cluster has had no workers for {self._timeout:g} s")
            time.sleep(0.1)
        self._channel.keep(self._names)
        self.processors = len(self._names)
        self.workers, self._looked = max(self.workers, self.processors), time.monotonic()
        for batch, home in list(self._homes.items()):
            if home.address not in self._names:
                self._send_again(batch)

    def _roll_call(self) -> bool:
        try:
            if self._client.status != "running":
                raise OSError
            info = self._client.sync(
                self._client.scheduler.identity, n_workers=-1, callback_timeout=self._timeout
            )
        except (OSError, AttributeError):
            raise ClusterError("the connection to the scheduler was lost") from None
        present = {a: w for a, w in info["workers"].items() if w["status"] in ("running", "paused")}
        new = [address for address in present if address not in self._names]
        usable = {*self._names, *(connection.check_workers(self._client, new) if new else ())}
        self._names = {a: str(present[a]["name"]) for a in sorted(present) if a in usable}
        return bool(self._names)

    def _loads(self) -> dict[str, float]:
        typical = float(np.mean(list(self._seconds.values()) or [1.0]))
        loads = dict.fromkeys(self._names, 0.0)
        for batch, home in self._homes.items():
            if home.address in loads:
                loads[home.address] += self._seconds.get(batch, typical)
        return loads

    def _balance(self) -> None:
        """Move batches from the slowest worker to the quickest, by their measured times."""
        while self._seconds and not self._flying:
            loads = self._loads()
            slow, quick = max(loads, key=loads.__getitem__), min(loads, key=loads.__getitem__)
            lead = loads[slow] - loads[quick]
            own = {
                b: self._seconds.get(b, 0.0)
                for b, home in self._homes.items()
                if home.address == slow
            }
            gains = {b: min(seconds, lead - seconds) for b, seconds in own.items()}
            best = max(gains, key=gains.__getitem__)
            if gains[best] <= (_IMBALANCE * loads[slow] + 0.02 if loads[quick] else 0.0):
                return
            self._place(best, quick)
