"""Parallel block Gauss-Seidel (§7.3): the master checks one group while workers solve the next.

A group holds one batch from each lane. Replies are read in a fixed order, so the result does
not depend on timing.
"""

from itertools import zip_longest

from pyomo_splt.algorithms import trust


class ParallelBlockGaussSeidel(trust.Method):
    _replacement: trust.Replacement | None = None

    def iterate(self) -> None:
        state = self.state
        rows = zip_longest(*state.pool.queues())
        groups = [[batch for batch in row if batch is not None] for row in rows]
        if not self.accelerate:
            self._replacement = self._replacement or trust.Replacement(self, groups)
            groups = self._replacement.groups
            self._replacement.begin_cycle()  # Step 2.
        for t in range(len(groups) + 1):  # Step 3: start group t, then check group t − 1.
            if t < len(groups):
                radius = self._replacement.radii[t] if self._replacement else self.alpha
                for batch in groups[t]:
                    state.ask(batch, sigma=self.sigma, radius=radius, chained=self.accelerate)
            if t > 0:
                step = state.gather(groups[t - 1])
                if self._replacement:
                    self._replacement.replace(t - 1, step)
                else:
                    trust.settle(self, step, trust.lane_ceiling(state))
