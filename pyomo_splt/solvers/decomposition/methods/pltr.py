"""The piecewise-linear trust-region method (§4.3): LTR with a model of f along each axis.

It needs no sum of terms. For a joint function, `State.fit_joint` supplies the axis models.
"""

from pyomo_splt.core.arrays import dot
from pyomo_splt.solvers.decomposition.methods.ltr import LinearTrustRegion
from pyomo_splt.solvers.decomposition.steps import Step


class PiecewiseLinearTrustRegion(LinearTrustRegion):
    model_sigma = 1.0

    def acceptable(self, step: Step, rho0: float) -> bool:
        """Step 4's second test: h(d) / h^L(d) ≥ ρ₀."""
        linear = step.linear + dot(self.state.prices(), step.change)
        return self.steps.actual(step) <= rho0 * linear
