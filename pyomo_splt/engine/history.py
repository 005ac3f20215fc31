"""The history: a row for each iteration, for the result, the log, the dashboard and the callback."""

import math
from collections.abc import Sequence

from pyomo_splt.cluster.pool import Pool
from pyomo_splt.core.budget import Budget
from pyomo_splt.core.solution import Iteration
from pyomo_splt.solvers.protocol import Measurement


class History:
    def __init__(self, budget: Budget, sense: float) -> None:
        self.budget = budget
        self.sense = sense
        self.rows = list[Iteration]()
        self.first = 0  # The iterations before a checkpoint that the solve resumes from.
        self._counters = (budget.elapsed, 0.0, 0.0, 0.0)

    @property
    def count(self) -> int:
        return self.first + len(self.rows)

    def add(self, now: Measurement, pools: Sequence[Pool]) -> Iteration:
        busy = {name: seconds for pool in pools for name, seconds in pool.busy.items()}
        on_blocks = sum(sum(pool.busy.values()) for pool in pools)
        waited = sum(pool.waited for pool in pools)
        sent = sum(float(pool.bytes) for pool in pools)
        last = self._counters
        self._counters = (self.budget.elapsed, waited, on_blocks, sent)
        seconds, waited, on_blocks, sent = (
            a - b for a, b in zip(self._counters, last, strict=True)
        )
        row = Iteration(
            iteration=self.count,
            seconds=self._counters[0],
            objective=self.sense * now.objective,
            bound=self.sense * now.bound if now.bound > -math.inf else None,
            gap=now.gap,
            certified=now.certified,
            violation=now.violation,
            sigma=now.sigma,
            alpha=now.alpha,
            moves=now.moves,
            master_seconds=seconds - waited,
            block_seconds=on_blocks,
            bytes=int(sent),
            busy=busy,
        )
        self.rows.append(row)
        return row
