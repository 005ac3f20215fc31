"""The two tasks that workers run, and the plugin that holds their residents.

Dask may spill a task's result to disk, or compute it anew, so nothing that changes can be one. A load's result is
only a key, and the plugin keeps the resident for as long as dask keeps that. Arguments and replies are pickled
here: left to dask, arrays would arrive as read-only views, for which numba would compile all over again.
"""

import pickle
from typing import Any, cast

from distributed import WorkerPlugin, get_worker

from pyomo_splt.blocks.kinds import resident_for
from pyomo_splt.blocks.resident import Resident, carry_out_all
from pyomo_splt.blocks.team import Team
from pyomo_splt.blocks.warmup import rehearse
from pyomo_splt.cluster.threads import start_team
from pyomo_splt.cluster.waiting import Threads, result_of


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
    A worker with several threads runs the orders as a team.
    """
    known = _residents(plugin)
    work = {}
    for i, (key, (earlier, order)) in enumerate(zip(keys, packed, strict=True)):
        if (resident := known.get(key.decode())) and resident.orders == earlier:
            work[i] = resident, pickle.loads(order)
    threads = get_worker().state.nthreads
    if min(threads, len(work)) > 1:
        with Threads(threads) as executor:
            started = start_team(list(work.values()), executor, threads)
        done = [result_of(future)[place] for future, place in started]
    else:
        done = carry_out_all(list(work.values()), Team(1).members[0] if len(work) > 1 else None)
    replies = dict(zip(work, done, strict=True))
    return [pack(replies[i]) if i in replies else None for i in range(len(keys))]
