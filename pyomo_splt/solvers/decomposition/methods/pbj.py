"""SPLT, or parallel block Jacobi (§5.3, §7.2): all blocks solve at the same totals."""

from pyomo_splt.blocks.messages import StepRequest
from pyomo_splt.solvers.decomposition.methods import trust

_SMALLEST_RADIUS = 0.01  # The threshold for α, as a share of its first value.


class ParallelBlockJacobi(trust.Method):
    def iterate(self) -> None:
        state = self.state
        steps = self.steps
        options = self.options
        ceiling = max(float(len(state.problem.blocks)), options.sigma0)  # σ̄ = k, by Lemma 3.1.
        # Step 2: each block refines its mesh until the η-ratio holds.
        step = steps.ask_all(StepRequest(self.alpha, self.sigma, full_mesh=not self.accelerate))
        if self.accelerate:
            trust.settle(self, step, ceiling)
            return
        rho = steps.ratio(step)  # Step 3.
        if rho >= options.rho0:  # Step 4.
            fraction = 1.0
            shrink = options.gamma2 if rho <= options.rho1 else options.gamma1
            self.alpha *= shrink if rho <= options.rho2 else 1.0
        else:  # Step 5.
            fraction = trust.golden_section(steps, step, options)
            self.alpha *= options.gamma2
        if fraction > 0:
            steps.accept(step, fraction)
            self.alpha = max(self.alpha, _SMALLEST_RADIUS * state.scale)
        self.sigma = trust.next_sigma(self.sigma, rho, ceiling, options)
