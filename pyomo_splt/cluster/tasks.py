"""The two tasks that workers run. Their arguments and results are pickled here.

Left to dask, arrays would arrive as read-only views, for which numba would compile all over again.
"""

import pickle
from typing import Any

from pyomo_splt.blocks.housing import resident_for
from pyomo_splt.blocks.resident import Resident
from pyomo_splt.blocks.warmup import rehearse


def pack(content: Any) -> bytes:
    return pickle.dumps(content, protocol=4)


def load(batch: bytes) -> Resident[Any]:
    """The result stays on the worker, in its future, and later tasks alter it."""
    resident = resident_for(pickle.loads(batch))
    rehearse([resident.batch])
    return resident


def carry_out(packed: list[tuple[int, bytes]], *residents: Resident[Any]) -> list[bytes | None]:
    """Each resident's order comes with the number before it.

    The reply is None if the resident has not seen them all, as when dask has computed it afresh.
    """
    return [
        pack(resident.carry_out(pickle.loads(order))) if resident.orders == earlier else None
        for resident, (earlier, order) in zip(residents, packed, strict=True)
    ]
