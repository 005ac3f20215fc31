"""The replacement process, which block Gauss-Seidel (§6.1) and its parallel form (§7.3) share."""

from pyomo_splt.blocks.messages import StepRequest
from pyomo_splt.core.options import Options
from pyomo_splt.solvers.decomposition.method import Method
from pyomo_splt.solvers.decomposition.steps import Step, Steps

# A step was cramped if it used this share of its radius and achieved this share of its prediction.
_AT_THE_RADIUS = 0.99
_GOOD_RATIO = 0.75
_GROWTH = 1.5  # The threshold for α exceeds the radius of a cramped step by this factor.


class ReplacementMethod(Method):
    """A method that keeps or rejects the step of one group of blocks at a time.

    Each group has a radius of its own, and each batch is one block. A step d is kept if
    h(d)/θ > ρ₀/groups, where θ is the optimum of the linearised problem at the start of the cycle.
    """

    def __init__(
        self, steps: Steps, options: Options, alpha: float, groups: list[list[int]]
    ) -> None:
        super().__init__(steps, options, alpha)
        self.groups = groups
        self.radii = [alpha] * len(groups)
        self.theta = 0.0
        # Every radius is raised to this threshold when the next cycle begins.
        self.alpha_threshold = 0.0

    def begin_cycle(self) -> None:
        """Step 2: solve the linearised problem within the radii, to find θ."""
        self.radii = [max(radius, self.alpha_threshold) for radius in self.radii]
        self.alpha = max(self.radii)
        self.alpha_threshold = 0.0
        for group, radius in zip(self.groups, self.radii, strict=True):
            for batch in group:
                self.steps.ask(batch, StepRequest(radius, sigma=0.0))
        self.theta = self.steps.gather(self.state.batches).predicted

    def start_group(self, group: int) -> None:
        """Have the group's blocks solve their subproblems at the present totals."""
        for batch in self.groups[group]:
            self.steps.ask(batch, StepRequest(self.radii[group], self.sigma))

    def check_group(self, group: int) -> None:
        """Wait for the group's step. Take it if it passes the ratio check, or else shrink the radius."""
        step = self.steps.gather(self.groups[group])
        actual = self.steps.actual(step)
        required = min(self.options.rho0 / len(self.groups) * self.theta, 0.0)
        if actual < required:
            self._raise_threshold(step, actual, self.radii[group])
            self.steps.accept(step)
        else:
            self.radii[group] *= self.options.gamma1

    def _raise_threshold(self, step: Step, actual: float, radius: float) -> None:
        """Raise the threshold to a radius that succeeded, or beyond if it cramped a good step."""
        if step.length >= _AT_THE_RADIUS * radius and actual < _GOOD_RATIO * step.predicted:
            radius *= _GROWTH
        self.alpha_threshold = max(self.alpha_threshold, radius)
