"""Parallel block Gauss-Seidel (§7.3): the master checks one group while workers solve the next.

As published, a group holds one block from each processor. With the sweep there are no groups: each processor
chains all of its blocks in one order, and the master adds the changes. Threads tell one another of theirs as they
go (blocks/team.py). Workers cannot, so each has a district of neighbouring origins, and takes shorter steps.
"""

from functools import cached_property
from itertools import zip_longest

from pyomo_splt.blocks.messages import StepRequest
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
            self._all_together()
            return
        steps = self.steps
        replacement = self._replacement
        groups = replacement.groups
        replacement.begin_cycle()  # Step 2.
        for t in range(len(groups) + 1):  # Step 3: start group t, then check group t − 1.
            if t < len(groups):
                for batch in groups[t]:
                    steps.ask(batch, StepRequest(replacement.radii[t], self.sigma))
            if t > 0:
                replacement.replace(t - 1, steps.gather(groups[t - 1]))

    def _all_together(self) -> None:
        """Nothing is checked until a pass raises the objective. From then on such a pass is cut to its best part."""
        state = self.state
        steps = self.steps
        hosts = state.pool.processors if state.pool.workers else 1
        # Lemma 3.1 asks for σ = hosts if they all share the same links. Districts share about half.
        self.sigma = max(1.0, 0.5 * hosts + 0.3)
        self.alpha = state.reach
        step = steps.ask_all(
            StepRequest(self.alpha, self.sigma, chained=True, in_team=True, checked=self.checked)
        )
        has_risen = steps.actual(step) > 0
        steps.accept(step, steps.best_fraction(step) if has_risen and self.checked else 1.0)
        self.checked |= has_risen
