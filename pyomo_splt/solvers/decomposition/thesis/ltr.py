"""The linear trust-region method (§4.2), which the thesis's tables call FWTR."""

from pyomo_splt.blocks.messages import StepRequest
from pyomo_splt.solvers.decomposition.method import Method
from pyomo_splt.solvers.decomposition.steps import Step

_BETA = 2.0  # The factor by which α grows or shrinks.
# The thresholds for the ratio in §4.2, which are not those of §7.2.
RHO0 = 0.1
_RHO1 = 0.3
_RHO2 = 0.9
_SMALLEST_RADIUS = 1e-12  # The threshold for α, as a share of the largest starting x.


class LinearTrustRegion(Method):
    """Minimises a model within the radius α, and adjusts α by how well the model predicted."""

    model_sigma = 0.0  # The subproblems' σ. Zero makes them linear.

    def iterate(self) -> None:
        self.sigma = self.model_sigma
        step = self.steps.ask_all(StepRequest(self.alpha, self.sigma))  # Step 2.
        rho = self.steps.ratio(step)  # Step 3.

        # Step 4.
        if rho < RHO0 or not self.passes_second_test(step):
            if step.length > 0:
                self.alpha = min(self.alpha, step.length)
            self.alpha /= _BETA
            self.steps.accept(step, 0.0)
            return
        self.steps.accept(step)
        if rho <= _RHO1:
            self.alpha /= _BETA
        elif rho >= _RHO2:
            self.alpha *= _BETA
        self.alpha = max(self.alpha, _SMALLEST_RADIUS * self.state.scale)
        self.alpha = min(self.alpha, self.state.reach)

    def passes_second_test(self, step: Step) -> bool:
        """Return whether a step with a good ratio may be taken. Only PLTR has a second test."""
        return True
