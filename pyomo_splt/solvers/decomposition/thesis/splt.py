"""SPLT, the scaled piecewise-linear trust-region algorithm (§5.3).

All blocks solve at the same totals, so §7.2 calls its parallel form parallel block Jacobi (PBJ).

    h(d)     the true change of the objective for a step d
    h^PL(d)  the change that the blocks' scaled piecewise-linear programs predict
    ρ        h(d) / h^PL(d)
    α, σ     the radius of the trust region, and the scale factor
"""

import math

from pyomo_splt.blocks.messages import StepRequest
from pyomo_splt.core.options import Options
from pyomo_splt.solvers.decomposition.method import Method
from pyomo_splt.solvers.decomposition.steps import Step, Steps

SMALLEST_SIGMA = 1e-3  # The thesis has no floor for σ.
_SMALLEST_RADIUS = 0.01  # The threshold for α, as a share of α⁰.
_GOLDEN = (math.sqrt(5) - 1) / 2


class Splt(Method):
    """Steps 0 to 5 of §5.3. The loop that calls `iterate` tests the tolerance."""

    def __init__(self, steps: Steps, options: Options, alpha: float) -> None:
        # Step 0: initialisation. The options hold γ₁, γ₂, ρ₀ to ρ₃, η₀, σ⁰ and L.
        super().__init__(steps, options, alpha)
        self.alpha_threshold = _SMALLEST_RADIUS * alpha
        self.sigma_bound = largest_sigma(steps, options)
        # Step 1: find a feasible solution. All methods share this step, which master/start.py has
        # done by now: each block took its cheapest point at the costs f′(0).

    def iterate(self) -> None:
        # Step 2: solve the piecewise-linear programs. Each block refines its mesh until the η-ratio holds.
        step = self.steps.ask_all(StepRequest(self.alpha, self.sigma, full_mesh=True))

        # Step 3: do the ρ-ratio check.
        rho = self.steps.ratio(step)
        if rho >= self.options.rho0:
            self._take_whole_step(step, rho)
        else:
            self._search_line(step)

    def _take_whole_step(self, step: Step, rho: float) -> None:
        """Step 4: no line search is needed, so take d, and update α and σ by the four cases."""
        options = self.options
        self.steps.accept(step)
        if rho <= options.rho1:
            self.alpha = max(options.gamma2 * self.alpha, self.alpha_threshold)
            self.sigma = min(2 * self.sigma, self.sigma_bound)
        elif rho <= options.rho2:
            self.alpha = max(options.gamma1 * self.alpha, self.alpha_threshold)
        elif rho <= options.rho3:
            self.sigma = 0.75 * self.sigma
        else:
            self.sigma = 0.5 * self.sigma

        # Remark 4: each new point starts with at least the threshold, even after rejected steps.
        self.alpha = max(self.alpha, self.alpha_threshold)
        if rho > options.rho1:
            self.sigma = max(self.sigma, SMALLEST_SIGMA)

    def _search_line(self, step: Step) -> None:
        """Step 5: take a part of d that passes the ρ-ratio check, or else contract the trust region."""
        fraction = self._golden_section(step)
        if fraction is not None:
            self.steps.accept(step, fraction)
            self.alpha = max(self.options.gamma2 * self.alpha, self.alpha_threshold)
        else:
            self.alpha = self.options.gamma2 * self.alpha
        self.sigma = min(2 * self.sigma, self.sigma_bound)

    def _golden_section(self, step: Step) -> float | None:
        """Return the first of L trial fractions of d whose ratio reaches ρ₀, if there is one."""
        near, far = 0.0, 1.0  # The best fraction lies between these.
        best = None  # The trial between them that has the highest ratio.
        best_ratio = -math.inf
        trial = 1 - _GOLDEN
        for _ in range(self.options.line_search_steps):
            rho = self.steps.ratio(step, trial)
            if rho >= self.options.rho0:
                return trial

            if best is None:
                best = trial
                best_ratio = rho
            else:
                worse = trial
                if rho > best_ratio:
                    worse = best
                    best = trial
                    best_ratio = rho
                if worse < best:
                    near = worse
                else:
                    far = worse

            if best_ratio > 0:
                trial = near + far - best
            else:
                # By convexity, every fraction that descends is shorter than the best trial.
                near, far = 0.0, min(best, far)
                best = None
                trial = (1 - _GOLDEN) * far
        return None


def largest_sigma(steps: Steps, options: Options) -> float:
    """Return the upper bound of σ. By Lemma 3.1, the number of blocks is always enough."""
    return max(float(len(steps.state.problem.blocks)), options.sigma0)
