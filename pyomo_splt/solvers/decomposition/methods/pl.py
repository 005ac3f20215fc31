"""Feijoo and Meyer's method (§2.3): the unscaled separable problem, no radius, a line search."""

import math

from pyomo_splt.solvers.decomposition.methods import trust


class PiecewiseLinear(trust.Method):
    def iterate(self) -> None:
        self.sigma, self.alpha = 1.0, math.inf
        step = self.state.ask_all(sigma=self.sigma, radius=self.alpha, full_mesh=True)  # Steps 1-3.
        self.state.accept(step, self.state.best_fraction(step))  # Step 4.
