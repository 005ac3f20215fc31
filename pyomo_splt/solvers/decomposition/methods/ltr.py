"""The linear trust-region method (§4.2), which the thesis's tables call FWTR."""

from pyomo_splt.blocks.messages import StepRequest
from pyomo_splt.solvers.decomposition.methods import trust
from pyomo_splt.solvers.decomposition.steps import Step

_BETA = 2.0
_RHO = 0.1, 0.3, 0.9  # ρ₀ < ρ₁ < ρ₂ < 1 of §4.2, which are not those of §7.2.
_SMALLEST_RADIUS = 1e-12  # The threshold for α, as a share of its first value.


class LinearTrustRegion(trust.Method):
    model_sigma = 0.0

    def iterate(self) -> None:
        state = self.state
        steps = self.steps
        self.sigma = self.model_sigma
        step = steps.ask_all(StepRequest(self.alpha, self.sigma))  # Step 2.
        rho = steps.ratio(step)  # Step 3.
        if rho < _RHO[0] or not self.acceptable(step, _RHO[0]):  # Step 4.
            self.alpha = min(self.alpha, step.length or self.alpha) / _BETA
            steps.accept(step, 0.0)
            return
        steps.accept(step)
        self.alpha *= 1 / _BETA if rho <= _RHO[1] else _BETA if rho >= _RHO[2] else 1.0
        self.alpha = min(max(self.alpha, _SMALLEST_RADIUS * state.scale), state.reach)

    def acceptable(self, step: Step, rho0: float) -> bool:
        return True
