"""Parallel block Gauss-Seidel (§7.3): the master checks one group while workers solve the next."""

from itertools import zip_longest

from pyomo_splt.core.options import Options
from pyomo_splt.solvers.decomposition.steps import Steps
from pyomo_splt.solvers.decomposition.thesis.replacement import ReplacementMethod


class ParallelBlockGaussSeidel(ReplacementMethod):
    """Solves one block on each processor at a time, and checks those blocks as a group."""

    def __init__(self, steps: Steps, options: Options, alpha: float) -> None:
        turns = zip_longest(*steps.state.pool.queues())
        groups = [[batch for batch in turn if batch is not None] for turn in turns]
        super().__init__(steps, options, alpha, groups)

    def iterate(self) -> None:
        self.begin_cycle()  # Step 2.
        # Step 3. A group starts before the previous one is checked, so it does not see that step.
        self.start_group(0)
        for group in range(1, len(self.groups)):
            self.start_group(group)
            self.check_group(group - 1)
        self.check_group(len(self.groups) - 1)
