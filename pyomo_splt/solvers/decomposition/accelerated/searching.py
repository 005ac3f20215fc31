"""Taking the best part of a step, in place of the thesis's rejection of a poor one."""

from pyomo_splt.solvers.decomposition.method import Method
from pyomo_splt.solvers.decomposition.steps import Step

_LITTLE = 0.01  # The radius shrinks if less than this fraction of a step is taken.
_SMALLEST_RADIUS = 1e-6  # The threshold for α, as a share of its largest value.


class SearchingMethod(Method):
    """A method with an exact line search, whose radius grows back after a success."""

    def take_best_part(self, step: Step) -> None:
        """Take the best fraction of the step; or all of one that promised nothing and does no harm."""
        if step.predicted >= 0:
            is_harmful = self.steps.actual(step) > 0
            self.steps.accept(step, 0.0 if is_harmful else 1.0)
        else:
            self.take(step, self.steps.best_fraction(step))

    def take(self, step: Step, fraction: float) -> None:
        """Take this fraction of the step. Shrink α if the fraction is small, and otherwise double it."""
        reach = self.state.reach
        if 0 < fraction < _LITTLE:
            shorter = self.options.gamma2 * min(step.length, self.alpha)
            self.alpha = max(shorter, _SMALLEST_RADIUS * reach)
        else:
            self.alpha = min(2 * self.alpha, reach)
        self.steps.accept(step, fraction)
