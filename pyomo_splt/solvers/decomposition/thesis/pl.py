"""Feijoo and Meyer's method (§2.3): the unscaled separable problem, no radius, a line search."""

import math

from pyomo_splt.blocks.messages import StepRequest
from pyomo_splt.solvers.decomposition.method import Method


class PiecewiseLinear(Method):
    """Asks for unscaled subproblems (σ = 1) with no trust region."""

    def iterate(self) -> None:
        self.sigma = 1.0
        self.alpha = math.inf
        step = self.steps.ask_all(StepRequest(self.alpha, self.sigma, full_mesh=True))  # Steps 1-3.
        self.steps.accept_best(step)  # Step 4.
