"""The two tasks that workers run for a `DaskPool`, and the plugin that holds their residents.

A resident is a batch with its point. Dask may spill a task's result to disk, or compute it anew, so
nothing that changes can be a result. The result of a load is therefore only a key, and the plugin
keeps the resident for as long as dask keeps that key.
"""

import pickle
from typing import Any, cast

from distributed import Worker, WorkerPlugin, get_worker

from pyomo_splt.blocks.kinds import resident_for
from pyomo_splt.blocks.resident import Order, Resident, carry_out_all
from pyomo_splt.blocks.team import Team
from pyomo_splt.blocks.warmup import rehearse
from pyomo_splt.cluster.connection import pack
from pyomo_splt.cluster.parcel import Parcel
from pyomo_splt.cluster.threads import start_team
from pyomo_splt.cluster.waiting import Threads


class ResidentStore(WorkerPlugin):
    """Holds a worker's residents, by the keys of the tasks that loaded them."""

    def __init__(self) -> None:
        self.residents: dict[str, Resident[Any]] = {}

    def transition(self, key: Any, start: str, finish: str, **_: object) -> None:
        """Drop a resident when dask drops the task that loaded it."""
        if finish in ("released", "forgotten"):
            self.residents.pop(key, None)

    def teardown(self, worker: Worker) -> None:
        self.residents.clear()


def _residents(plugin: str) -> dict[str, Resident[Any]]:
    return cast(ResidentStore, get_worker().plugins[plugin]).residents


def load(plugin: str, key: bytes, batch: Parcel) -> bytes:
    """Make a resident for a batch, and return its key.

    `key` is this task's own. As text, dask would take it for a reference to the task.
    """
    resident = resident_for(batch.opened())
    _residents(plugin)[key.decode()] = resident
    rehearse([resident.batch])
    return key


def carry_out(plugin: str, orders: list[tuple[int, bytes]], *keys: bytes) -> list[bytes | None]:
    """Carry out a pickled order on the resident of each key, and return the pickled replies.

    Each order comes with the number of orders that its resident was sent before. The reply is None
    if the resident has not seen them all, as when dask has loaded it afresh.
    """
    residents = _residents(plugin)
    work = {}
    for place, (key, (earlier_count, order)) in enumerate(zip(keys, orders, strict=True)):
        resident = residents.get(key.decode())
        if resident is not None and resident.orders == earlier_count:
            work[place] = (resident, pickle.loads(order))

    replies: list[bytes | None] = [None] * len(keys)
    for place, reply in zip(work, _carry_out_as_team(list(work.values())), strict=True):
        replies[place] = pack(reply)
    return replies


def _carry_out_as_team(work: list[tuple[Resident[Any], Order]]) -> list[tuple[Any, float]]:
    """Carry out the orders on all of this worker's threads. Return each reply with its seconds."""
    threads = get_worker().state.nthreads
    if threads > 1 and len(work) > 1:
        with Threads(threads) as executor:
            started = start_team(work, executor, threads)
        return [order.reply() for order in started]
    member = Team(1).members[0] if len(work) > 1 else None
    return carry_out_all(work, member)
