"""Block Gauss-Seidel (§6.1): each block solves at the totals that the one before it left."""

from functools import cached_property

from pyomo_splt.blocks.messages import StepRequest
from pyomo_splt.solvers.decomposition.methods import trust


class BlockGaussSeidel(trust.Method):
    @cached_property
    def _replacement(self) -> trust.Replacement:
        return trust.Replacement(self, [[batch] for batch in self.state.batches])

    def iterate(self) -> None:
        state = self.state
        steps = self.steps
        if self.accelerate:
            # With σ = 1 a chained batch checks each block's step on the true objective itself.
            self.sigma = 1.0
            self.alpha = state.reach
            for batch in state.batches:
                steps.ask(batch, StepRequest(self.alpha, chained=True, checked=False))
                steps.accept(steps.gather([batch]))
            return
        self._replacement.begin_cycle()  # Step 2.
        for batch in state.batches:  # Step 3. Here a batch is one block.
            steps.ask(batch, StepRequest(self._replacement.radii[batch], self.sigma))
            self._replacement.replace(batch, steps.gather([batch]))
