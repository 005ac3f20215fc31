"""The history: a row for each iteration, for the result, the log, the dashboard and the callback."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pyomo_splt.cluster.pool import Pool
from pyomo_splt.core.budget import Budget
from pyomo_splt.core.solution import Iteration
from pyomo_splt.solvers.protocol import Measurement


class _Counters(NamedTuple):
    """Running totals since the solve began. A row holds their growth since the row before."""

    seconds: float
    waited: float = 0.0  # The seconds that the master spent waiting for blocks.
    on_blocks: float = 0.0  # The seconds that all processors spent on blocks.
    bytes: float = 0.0


class History:
    """Turns the solvers' measurements into rows, with the objective's own sign."""

    def __init__(self, budget: Budget, sense: float, resumed_at: int) -> None:
        """`resumed_at` counts the iterations before the checkpoint that the solve resumes from."""
        self.rows: list[Iteration] = []
        self._budget = budget
        self._sense = sense
        self._resumed_at = resumed_at
        self._counters = _Counters(budget.elapsed)

    @property
    def count(self) -> int:
        """The number of rows, including those before the checkpoint."""
        return self._resumed_at + len(self.rows)

    def add(self, now: Measurement, pools: Sequence[Pool]) -> Iteration:
        """Append the row for a measurement, and return the row."""
        before = self._counters
        after = _Counters(
            seconds=self._budget.elapsed,
            waited=sum(pool.waited for pool in pools),
            on_blocks=sum(sum(pool.busy.values()) for pool in pools),
            bytes=sum(float(pool.bytes) for pool in pools),
        )
        self._counters = after
        seconds = after.seconds - before.seconds
        waited = after.waited - before.waited
        busy: dict[str, float] = {}
        for pool in pools:
            busy.update(pool.busy)
        row = Iteration(
            iteration=self.count,
            seconds=after.seconds,
            objective=self._sense * now.objective,
            bound=self._sense * now.bound if now.bound > -math.inf else None,
            gap=now.gap,
            certified=now.certified,
            violation=now.violation,
            sigma=now.sigma,
            alpha=now.alpha,
            moves=now.moves,
            master_seconds=seconds - waited,
            block_seconds=after.on_blocks - before.on_blocks,
            bytes=int(after.bytes - before.bytes),
            busy=busy,
        )
        self.rows.append(row)
        return row
