"""Frank-Wolfe (§2.1): solve the linearised problem, then search the segment to its solution."""

import math

from pyomo_splt.solvers.decomposition.methods import trust


class FrankWolfe(trust.Method):
    def iterate(self) -> None:
        self.sigma, self.alpha = 0.0, math.inf
        step = self.state.ask_all(sigma=self.sigma, radius=self.alpha)
        self.state.accept(step, self.state.best_fraction(step))
