"""Parallel block Gauss-Seidel before a sweep, which is the default on several processors.

Each processor solves all of its blocks in turn, and the master adds up their changes. Threads tell
one another of their changes as they go (blocks/team.py). Workers cannot, so each worker has a district
of neighbouring origins, and takes shorter steps.
"""

from pyomo_splt.blocks.messages import StepRequest
from pyomo_splt.core.options import Options
from pyomo_splt.solvers.decomposition.method import Method
from pyomo_splt.solvers.decomposition.steps import Steps


class ParallelBlockGaussSeidel(Method):
    """Takes whole passes until one raises the objective, and cuts any later such pass to its best part."""

    def __init__(self, steps: Steps, options: Options, alpha: float) -> None:
        super().__init__(steps, options, alpha)
        # Whether the blocks must keep their steps so that the master can shorten them. Only plain
        # networks with mild terms are trusted to begin without that.
        self.checked = self.state.plan.stiff or not self.state.plan.plain

    def iterate(self) -> None:
        pool = self.state.pool
        hosts = pool.processors if pool.workers else 1
        # Lemma 3.1 asks for σ = hosts if they all share the same links. Districts share about half.
        self.sigma = max(1.0, 0.5 * hosts + 0.3)
        self.alpha = self.state.reach
        step = self.steps.ask_all(
            StepRequest(self.alpha, self.sigma, chained=True, in_team=True, checked=self.checked)
        )
        has_risen = self.steps.actual(step) > 0
        if has_risen and self.checked:
            self.steps.accept_best(step)
        else:
            self.steps.accept(step)
        if has_risen:
            self.checked = True
