"""The history: a row for each iteration, for the result, the log, the dashboard and the callback."""

import math
from collections.abc import Callable

from pyomo_splt.core.solution import Iteration
from pyomo_splt.engine.stopping import Assessment, StoppingRule
from pyomo_splt.methods.state import State
from pyomo_splt.methods.trust import Method


class History:
    def __init__(
        self, state: State, rule: StoppingRule, report: Callable[[Iteration], None]
    ) -> None:
        self.state, self.rule, self.report = state, rule, report
        self.rows: list[Iteration] = []
        self._counters = (0.0, 0.0, 0)

    def add(
        self, number: int, now: Assessment, distance: float, certified: bool, method: Method
    ) -> bool:
        """Returns whether the callback asks to stop."""
        state, pool, bound = self.state, self.state.pool, self.rule.bound
        counters = (state.waited, sum(pool.busy.values()), pool.bytes)
        waited, busy, sent = (a - b for a, b in zip(counters, self._counters, strict=True))
        self._counters = counters
        row = Iteration(
            iteration=number,
            seconds=state.budget.elapsed,
            objective=state.problem.sense * now.objective,
            bound=state.problem.sense * bound if bound > -math.inf else None,
            gap=self.rule.relative(now, distance),
            certified=certified,
            violation=now.violation,
            sigma=method.sigma,
            alpha=method.alpha,
            moves=sum(state.moves.values()),
            master_seconds=state.budget.lap() - waited,
            block_seconds=busy,
            bytes=int(sent),
            busy=dict(pool.busy),
        )
        return self.append(row)

    def append(self, row: Iteration) -> bool:
        self.rows.append(row)
        self.state.pool.publish(row)
        self.report(row)
        callback = self.rule.options.callback
        return bool(callback and callback(row))
