"""The two tasks that workers run, and the plugin that holds their residents.

Dask may spill a task's result to disk, or compute it anew, so nothing that changes can be one. A load's result is
only a key, and the plugin keeps the resident for as long as dask keeps that. Arguments and replies are pickled
here: left to dask, arrays would arrive as read-only views, for which numba would compile all over again.
"""

import pickle
from typing import Any, cast

from distributed import WorkerPlugin, get_worker

from pyomo_splt.blocks.kinds import resident_for
from pyomo_splt.blocks.resident import Resident
from pyomo_splt.blocks.warmup import rehearse


class ResidentStore(WorkerPlugin):
    def __init__(self) -> None:
        self.residents: dict[str, Resident[Any]] = {}

    def transition(self, key: Any, start: str, finish: str, **_: Any) -> None:
        if finish in ("released", "forgotten"):
            self.residents.pop(key, None)

    def teardown(self, worker: Any) -> None:
        self.residents.clear()


def _residents(plugin: str) -> dict[str, Resident[Any]]:
    return cast(ResidentStore, get_worker().plugins[plugin]).residents


def pack(content: Any) -> bytes:
    return pickle.dumps(content, protocol=4)


def load(plugin: str, key: bytes, batch: bytes) -> bytes:
    """`key` is this task's own. As text, dask would take it for a reference to the task."""
    resident = _residents(plugin)[key.decode()] = resident_for(pickle.loads(batch))
    rehearse([resident.batch])
    return key


def carry_out(plugin: str, packed: list[tuple[int, bytes]], *keys: bytes) -> list[bytes | None]:
    """Each resident's order comes with the number before it.

    The reply is None if the resident has not seen them all, as when dask has loaded it afresh.
    """
    known = _residents(plugin)
    return [
        pack(resident.carry_out(pickle.loads(order)))
        if resident and resident.orders == earlier
        else None
        for resident, (earlier, order) in zip(
            (known.get(key.decode()) for key in keys), packed, strict=True
        )
    ]
