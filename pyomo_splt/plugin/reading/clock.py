"""The time limit, as the steps before the engine see it."""

import math
import time

from pyomo_splt.core.errors import OutOfTime

_GRACE = 1.0  # Seconds that reading always gets, so that a small model has a point to return.


class Clock:
    def __init__(self, limit: float | None = None) -> None:
        self.began, self.limit = time.perf_counter(), math.inf if limit is None else limit
        self._deadline = self.began + max(self.limit, _GRACE)

    @property
    def left(self) -> float:
        return max(self.limit - (time.perf_counter() - self.began), 0.0)

    @property
    def left_to_read(self) -> float:
        return self._deadline - time.perf_counter()

    def check(self) -> None:
        if time.perf_counter() > self._deadline:
            raise OutOfTime
