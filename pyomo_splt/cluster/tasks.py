"""The two tasks that workers run. Their arguments and results are pickled here.

Left to dask, arrays would arrive as read-only views, for which numba would compile all over again.
"""

import pickle
from typing import Any

from pyomo_splt.blocks.batch import is_flexible
from pyomo_splt.blocks.resident import Resident
from pyomo_splt.blocks.warmup import rehearse, rehearse_flexible


def pack(content: Any) -> bytes:
    return pickle.dumps(content, protocol=4)


def load(batch: bytes, subsolver: str) -> Resident:
    """The result stays on the worker, in its future, and later tasks alter it."""
    rehearse(subsolver)
    resident = Resident(pickle.loads(batch))
    if any(map(is_flexible, resident.batch.blocks)):
        rehearse_flexible()
    return resident


def carry_out(resident: Resident, orders: int, order: bytes) -> bytes | None:
    """None if the resident has not seen all `orders` so far, as when dask has computed it afresh."""
    return pack(resident.carry_out(pickle.loads(order))) if resident.orders == orders else None
