"""Parallel block Gauss-Seidel (§7.3): the master checks one group while workers solve the next.

As published, a group holds one block from each processor. With the sweep, a group is one batch, and
half as many again as there are processors are in flight: enough that no processor waits, and few enough that
their totals are recent. Replies are read in a fixed order, so the result does not depend on timing.
"""

from functools import cached_property
from itertools import zip_longest

from pyomo_splt.solvers.decomposition.methods import trust


class ParallelBlockGaussSeidel(trust.Method):
    @cached_property
    def _replacement(self) -> trust.Replacement:
        return trust.Replacement(self, self._groups())

    def _groups(self) -> list[list[int]]:
        rows = zip_longest(*self.state.pool.queues())
        return [[batch for batch in row if batch is not None] for row in rows]

    def iterate(self) -> None:
        if self.accelerate:
            self._slide()
            return
        state, replacement = self.state, self._replacement
        groups = replacement.groups
        replacement.begin_cycle()  # Step 2.
        for t in range(len(groups) + 1):  # Step 3: start group t, then check group t − 1.
            for batch in groups[t] if t < len(groups) else ():
                state.ask(batch, sigma=self.sigma, radius=replacement.radii[t])
            if t > 0:
                replacement.replace(t - 1, state.gather(groups[t - 1]))

    def _slide(self) -> None:
        state, order = self.state, [batch for group in self._groups() for batch in group]
        processors = state.pool.processors
        self.sigma = min(float(processors), trust.LARGEST_SIGMA)
        flying = processors + (processors + 1) // 2

        def ask(batches: list[int]) -> None:
            for batch in batches:
                state.ask(batch, sigma=self.sigma, radius=self.alpha, chained=True)

        ask(order[:flying])
        for i, batch in enumerate(order):
            trust.search(self, state.gather([batch]))
            ask(order[i + flying : i + flying + 1])
