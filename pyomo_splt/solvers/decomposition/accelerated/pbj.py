"""Parallel block Jacobi before a sweep: all blocks solve at the same totals."""

from pyomo_splt.blocks.messages import StepRequest
from pyomo_splt.solvers.decomposition.accelerated.searching import SearchingMethod
from pyomo_splt.solvers.decomposition.thesis.splt import SMALLEST_SIGMA, largest_sigma


class ParallelBlockJacobi(SearchingMethod):
    """Takes a step that passes the ρ-ratio check whole, and the best part of any other."""

    def iterate(self) -> None:
        step = self.steps.ask_all(StepRequest(self.alpha, self.sigma))
        if step.predicted < 0:
            rho = self.steps.ratio(step)
            self.sigma = self._next_sigma(rho)
            if rho >= self.options.rho0:
                self.take(step, 1.0)
                return
        self.take_best_part(step)

    def _next_sigma(self, rho: float) -> float:
        """Return the scale factor that §5.3 sets after a step with this ratio."""
        if rho <= self.options.rho1:
            return min(2 * self.sigma, largest_sigma(self.steps, self.options))
        if rho <= self.options.rho2:
            factor = 1.0
        elif rho <= self.options.rho3:
            factor = 0.75
        else:
            factor = 0.5
        return max(factor * self.sigma, SMALLEST_SIGMA)
