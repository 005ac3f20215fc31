"""The pool whose lanes are dask workers.

A batch lives on one worker, in a future, and each request is a task pinned there. The master
owns the point and sends it with each request, so a worker holds only trees and bases. When one
is lost, its batches are placed on the others and their requests are sent again.
"""

import itertools
import pickle
import queue
import time
import uuid
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict
from typing import Any

import numpy as np
from distributed import KilledWorker
from distributed.client import FutureCancelledError

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.messages import Proposal, Request
from pyomo_splt.blocks.warmup import rehearse
from pyomo_splt.cluster import connection, dashboard
from pyomo_splt.cluster.pool import Pool
from pyomo_splt.core.errors import ClusterError
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Iteration

_PATIENCE = 0.5  # Seconds without a reply before the master looks at who is still there.
_ATTEMPTS = 6  # A request that is lost this often probably kills its worker.
_IMBALANCE = 0.08  # A batch moves if that shortens the pass by this share.


def _seal(content: Any) -> bytes:
    """dask would hand over arrays as read-only views, for which numba compiles all over again."""
    return pickle.dumps(content, protocol=4)


def _hold(sealed: bytes, subsolver: str) -> Batch:
    rehearse(subsolver)
    return pickle.loads(sealed)


def _run(batch: Batch, sealed: bytes) -> bytes:
    return _seal(batch.run(pickle.loads(sealed)))


class DaskPool(Pool):
    def __init__(self, options: Options, name: str) -> None:
        super().__init__()
        self._timeout, self._name, self._token = (
            options.cluster_timeout,
            name,
            uuid.uuid4().hex[:12],
        )
        self._names: dict[str, str] = {}  # Of the workers in use, by address.
        self._home: dict[int, str] = {}
        self._held: dict[int, Any] = {}
        self._flying: dict[int, tuple[Any, Request, int]] = {}  # Future, request and attempts.
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._ready: dict[int, Proposal | Exception] = {}
        self._seconds: dict[int, float] = {}  # A moving average of each batch's time.
        self._serial, self._subsolver, self._looked = itertools.count(), "", 0.0
        with ExitStack() as stack:
            self._client = connection.connect(options, stack)
            self._look()
            self.dashboard = dashboard.attach(self._client)
            self._stack = stack.pop_all()

    def load(self, batches: Sequence[Batch], subsolver: str) -> None:
        self.batches, self._subsolver = batches, subsolver
        for batch, address in zip(range(len(batches)), itertools.cycle(self._names)):
            self._place(batch, address)
        while not all(future.done() for future in self._held.values()):
            time.sleep(0.01)
            self._look(every=_PATIENCE)

    def queues(self) -> list[list[int]]:
        self._balance()
        return [[b for b in range(len(self.batches)) if self._home[b] == a] for a in self._names]

    def submit(self, batch: int, request: Request, attempts: int = 0) -> None:
        if attempts >= _ATTEMPTS:
            raise ClusterError(
                f"a batch was lost {attempts} times; its workers may be out of memory"
            )
        kind = "start" if request.point is None else "subproblems" if request.radius else "bound"
        sealed = _seal(request)
        future = self._task(kind, self._home[batch], _run, self._held[batch], sealed)
        self._flying[batch] = future, request, attempts
        self.bytes += len(sealed)
        future.add_done_callback(self._finished.put)

    def receive(self, batch: int | None = None) -> tuple[int, Proposal]:
        self._look(every=_PATIENCE)  # Now, while the workers are busy.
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
        """Tasks that have started run on, and the worker takes later ones only after them."""
        self._flying.clear()
        self._ready.clear()

    def publish(self, row: Iteration) -> None:
        dashboard.publish(self._client, self._token, self._name, asdict(row))

    def close(self) -> None:
        with self._stack, suppress(OSError, RuntimeError):
            futures = [entry[0] for entry in self._flying.values()] + list(self._held.values())
            self.discard()
            self._held.clear()
            if self._client.status == "running":
                self._client.cancel(futures)

    def _task(self, kind: str, address: str, *call: Any) -> Any:
        if self._client.status != "running":
            raise ClusterError("the connection to the scheduler was lost")
        key = f"splt-{kind}-{self._token}{next(self._serial):020x}"
        return self._client.submit(*call, key=key, workers=[address], allow_other_workers=False)

    def _place(self, batch: int, address: str) -> None:
        self._home[batch] = address
        self._held[batch] = self._task(
            "load", address, _hold, _seal(self.batches[batch]), self._subsolver
        )

    def _collect(self, future: Any) -> None:
        batch = next((b for b, entry in self._flying.items() if entry[0].key == future.key), None)
        if batch is None:
            return  # It was discarded, or sent again.
        try:
            sealed = future.result(timeout=_PATIENCE if future.status == "finished" else 0.01)
        except (TimeoutError, KilledWorker, FutureCancelledError):
            self._look()
            if self._flying[batch][0].key == future.key:
                if future.status in ("error", "cancelled"):
                    self._send_again(batch)
                else:
                    self._finished.put(future)  # Its data is slow to come, or is being remade.
            return
        except Exception as error:
            self._ready[batch] = error
        else:
            reply = pickle.loads(sealed)
            self._ready[batch] = self._credit(self._names.get(self._home[batch], "lost"), reply)
            self._seconds[batch] = (
                0.7 * self._seconds.get(batch, reply.seconds) + 0.3 * reply.seconds
            )
            self.bytes += len(sealed)
        del self._flying[batch]

    def _send_again(self, batch: int) -> None:
        """Place the batch on the least loaded worker, and repeat its request if it has one."""
        loads = self._loads()
        self._place(batch, min(loads, key=loads.__getitem__))
        if batch in self._flying:
            _, request, attempts = self._flying[batch]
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
        self.lanes = len(self._names)
        self.workers, self._looked = max(self.workers, self.lanes), time.monotonic()
        for batch, address in list(self._home.items()):
            if address not in self._names:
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
        for batch, address in self._home.items():
            if address in loads:
                loads[address] += self._seconds.get(batch, typical)
        return loads

    def _balance(self) -> None:
        """Move batches from the slowest worker to the quickest, by their measured times."""
        while self._seconds and not self._flying:
            loads = self._loads()
            slow, quick = max(loads, key=loads.__getitem__), min(loads, key=loads.__getitem__)
            lead = loads[slow] - loads[quick]
            own = {
                b: self._seconds.get(b, 0.0) for b, address in self._home.items() if address == slow
            }
            gains = {b: min(seconds, lead - seconds) for b, seconds in own.items()}
            best = max(gains, key=gains.__getitem__)
            if gains[best] <= (_IMBALANCE * loads[slow] + 0.02 if loads[quick] else 0.0):
                return
            self._place(best, quick)
