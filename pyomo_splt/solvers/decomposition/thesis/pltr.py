"""The piecewise-linear trust-region method (§4.3): LTR with a model of f along each axis.

It needs no sum of terms. For a joint function, `State.fit_joint` supplies the axis models.
"""

from pyomo_splt.core.arrays import dot
from pyomo_splt.solvers.decomposition.steps import Step
from pyomo_splt.solvers.decomposition.thesis.ltr import RHO0, LinearTrustRegion


class PiecewiseLinearTrustRegion(LinearTrustRegion):
    """Runs the steps of LTR on unscaled piecewise-linear subproblems."""

    model_sigma = 1.0

    def passes_second_test(self, step: Step) -> bool:
        """Return whether the step achieves the share ρ₀ of what the linearised objective predicts."""
        linear = step.linear + dot(self.state.prices(), step.change)
        return self.steps.actual(step) <= RHO0 * linear
