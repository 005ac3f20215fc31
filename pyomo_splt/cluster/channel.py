"""The master's side of one solve's talk with its workers: tasks, and orders for their lanes."""

import itertools
import pickle
import time
import uuid
from collections.abc import Iterable
from concurrent.futures import wait
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from distributed import KilledWorker

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.messages import Request
from pyomo_splt.cluster import lane
from pyomo_splt.cluster.line import seal, size
from pyomo_splt.cluster.route import OPENING_SECONDS, Call, Route
from pyomo_splt.core.errors import ClusterError
from pyomo_splt.core.terms import Terms

_SPELL = 1.0  # Seconds. Quicker passes share a task.


@dataclass(eq=False)
class Home:
    """Where a batch lives."""

    address: str
    held: Any  # The dask future of its `lane.Resident`.
    terms: Terms | None = None  # Those that it has.

    def check(self) -> None:
        """Raise the error of loading the batch, unless that only took its worker down."""
        failure = self.held.exception() if self.held.status == "error" else None
        if failure is not None and not isinstance(failure, KilledWorker):
            raise failure


class _Spell(NamedTuple):
    key: str
    kind: str
    began: float


class Channel:
    def __init__(self, client: Any) -> None:
        self.client, self.token = client, uuid.uuid4().hex[:12]
        self.bytes = 0  # Of the requests.
        self._serial = itertools.count()
        self._routes: dict[str, Route] = {}
        self._spells: dict[str, _Spell] = {}  # Each worker's latest.
        self._attending: dict[str, Any] = {}  # Their tasks, and earlier ones that have not ended.
        self._unannounced: list[tuple[str, str]] = []

    def _require_scheduler(self) -> None:
        if self.client.status != "running":
            raise ClusterError("the connection to the scheduler was lost")

    def place(self, batch: Batch, subsolver: str, address: str) -> Home:
        key = self._key("load")
        return Home(address, self._task(key, address, lane.hold, pickle.dumps(batch, 4), subsolver))

    def send(self, home: Home, request: Request, after: Home | None) -> Call:
        """`after` is the batch whose request is just ahead of this one on the same worker."""
        self._require_scheduler()
        known, home.terms = home.terms is request.terms, request.terms
        kind = "start" if request.point is None else "subproblems" if request.radius else "bound"
        brief = replace(request, terms=None) if known else request  # type: ignore[arg-type]
        spell = self._spell(home.address, kind)
        sealed = seal(lane.Order(home.held.key, brief, spell, after.held.key if after else None))
        self.bytes += size(sealed)
        return self._route(home.address).call(sealed, home.held)

    def open(self, homes: Iterable[Home]) -> None:
        """Open the lines to these batches' workers now, and not during the first pass."""
        addresses = {home.address for home in homes if home.held.status == "finished"}
        wait([self._route(address).open() for address in addresses], OPENING_SECONDS)

    def keep(self, addresses: Iterable[str]) -> None:
        """Close the routes to every other worker."""
        for address in self._routes.keys() - addresses:
            self._routes.pop(address).close()

    def announce(self) -> None:
        """Submit the tasks of new spells. That takes a while, so it comes after the requests."""
        if not self._unannounced:
            return
        latest = {spell.key for spell in self._spells.values()}
        self._attending = {k: t for k, t in self._attending.items() if k in latest or not t.done()}
        for address, key in self._unannounced:
            self._attending[key] = self._task(key, address, lane.attend)
        self._unannounced.clear()

    def close(self, homes: list[Home]) -> None:
        """Free the batches, once the last spells have had time to end and reach the dashboard."""
        self.keep(())
        tasks, deadline = list(self._attending.values()), time.monotonic() + 4 * lane.LINGER
        while time.monotonic() < deadline and not all(task.done() for task in tasks):
            time.sleep(0.005)
        self._attending.clear()
        if self.client.status == "running":
            self.client.cancel(tasks + [home.held for home in homes])

    def _route(self, address: str) -> Route:
        if address not in self._routes:
            self._routes[address] = Route(self.client, address)
        return self._routes[address]

    def _key(self, kind: str) -> str:
        return f"splt-{kind}-{self.token}{next(self._serial):020x}"

    def _task(self, key: str, address: str, *call: Any) -> Any:
        self._require_scheduler()
        return self.client.submit(*call, key=key, workers=[address], allow_other_workers=False)

    def _spell(self, address: str, kind: str) -> str:
        """The key of the task that a request of this kind falls under."""
        spell, now = self._spells.get(address), time.monotonic()
        task = self._attending.get(spell.key) if spell else None
        if (
            spell is None
            or spell.kind != kind
            or now > spell.began + _SPELL
            or (task and task.done())
        ):
            spell = self._spells[address] = _Spell(self._key(kind), kind, now)
            self._unannounced.append((address, spell.key))
        return spell.key
