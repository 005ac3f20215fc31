"""The time of the steps before the engine: their limit, and sparing them the garbage collector."""

import gc
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.errors import OutOfTime

_GRACE = 1.0  # Seconds that reading always gets, so that a small model has a point to return.


class Clock:
    """Times a solve from its start, and stops the reading of a model when the time limit has passed."""

    def __init__(self, limit: float | None = None) -> None:
        self.began = time.perf_counter()
        self.limit = math.inf if limit is None else limit
        self.reading = Deadline(max(self.limit, _GRACE))

    @property
    def left(self) -> float:
        """The seconds that remain of the time limit."""
        return max(self.limit - (time.perf_counter() - self.began), 0.0)

    def check(self) -> None:
        """Raise OutOfTime if reading has used up its time."""
        if self.reading.left < 0:
            raise OutOfTime


@contextmanager
def no_collection() -> Iterator[None]:
    """Pause the garbage collector, which would rescan the whole model as reading makes many small objects."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
