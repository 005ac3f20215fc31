"""Block Gauss-Seidel before a sweep, which is the default on one processor."""

from pyomo_splt.blocks.messages import StepRequest
from pyomo_splt.solvers.decomposition.method import Method


class BlockGaussSeidel(Method):
    """Has each batch solve its blocks in turn, and takes every step with no ratio check.

    With σ = 1, and each block seeing the steps before it, the subproblems are the true objective.
    """

    def iterate(self) -> None:
        self.sigma = 1.0
        self.alpha = self.state.reach
        for batch in self.state.batches:
            self.steps.ask(batch, StepRequest(self.alpha, chained=True, checked=False))
            self.steps.accept(self.steps.gather([batch]))
