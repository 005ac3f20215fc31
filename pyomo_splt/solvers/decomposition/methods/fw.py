"""Frank-Wolfe (§2.1): solve the linearised problem, then search the segment to its solution."""

import math

from pyomo_splt.blocks.messages import StepRequest
from pyomo_splt.solvers.decomposition.methods import trust


class FrankWolfe(trust.Method):
    def iterate(self) -> None:
        self.sigma = 0.0
        self.alpha = math.inf
        self.steps.accept_best(self.steps.ask_all(StepRequest(self.alpha, self.sigma)))
