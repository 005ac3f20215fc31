"""The history: a row for each iteration, for the result, the log, the dashboard and the callback."""

import math
from collections.abc import Callable

from pyomo_splt.core.solution import Iteration
from pyomo_splt.engine.stopping import Judge, Standing
from pyomo_splt.methods.state import State
from pyomo_splt.methods.trust import Method


class History:
    def __init__(self, state: State, judge: Judge, report: Callable[[Iteration], None]) -> None:
        self.state, self.judge, self.report = state, judge, report
        self.rows: list[Iteration] = []
        self._counters = (0.0, 0.0, 0.0, 0)

    def add(
        self, number: int, now: Standing, distance: float, certified: bool, method: Method
    ) -> bool:
        """Returns whether the callback asks to stop."""
        state, pool, bound = self.state, self.state.pool, self.judge.bound
        counters = (state.budget.elapsed, state.waited, sum(pool.busy.values()), pool.bytes)
        elapsed, waited, busy, sent = (a - b for a, b in zip(counters, self._counters, strict=True))
        self._counters = counters
        row = Iteration(
            iteration=number,
            seconds=counters[0],
            objective=state.problem.sense * now.objective,
            bound=state.problem.sense * bound if bound > -math.inf else None,
            gap=self.judge.relative(now, distance),
            certified=certified,
            violation=now.violation,
            sigma=method.sigma,
            alpha=method.alpha,
            moves=sum(len(own.sign) for own in state.moves.values()),
            master_seconds=elapsed - waited,
            block_seconds=busy,
            bytes=int(sent),
            busy=dict(pool.busy),
        )
        self.rows.append(row)
        pool.publish(row)
        self.report(row)
        callback = self.judge.options.callback
        return bool(callback and callback(row))
