"""The time limit, as the steps before the engine see it."""

import math
import time

from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.errors import OutOfTime

_GRACE = 1.0  # Seconds that reading always gets, so that a small model has a point to return.


class Clock:
    def __init__(self, limit: float | None = None) -> None:
        self.began, self.limit = time.perf_counter(), math.inf if limit is None else limit
        self.reading = Deadline(max(self.limit, _GRACE))

    @property
    def left(self) -> float:
        return max(self.limit - (time.perf_counter() - self.began), 0.0)

    def check(self) -> None:
        if self.reading.left < 0:
            raise OutOfTime
