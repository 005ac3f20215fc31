"""Frank-Wolfe (§2.1): solve the linearised problem, then search the segment to its solution."""

import math

from pyomo_splt.blocks.messages import StepRequest
from pyomo_splt.solvers.decomposition.method import Method


class FrankWolfe(Method):
    """Asks for linear subproblems (σ = 0) with no trust region."""

    def iterate(self) -> None:
        self.sigma = 0.0
        self.alpha = math.inf
        step = self.steps.ask_all(StepRequest(self.alpha, self.sigma))
        self.steps.accept_best(step)
