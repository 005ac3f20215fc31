"""Block Gauss-Seidel (§6.1): each block solves at the totals that the one before it left."""

from pyomo_splt.core.options import Options
from pyomo_splt.solvers.decomposition.steps import Steps
from pyomo_splt.solvers.decomposition.thesis.replacement import ReplacementMethod


class BlockGaussSeidel(ReplacementMethod):
    """Solves and checks one block at a time, so each block is a group of its own."""

    def __init__(self, steps: Steps, options: Options, alpha: float) -> None:
        super().__init__(steps, options, alpha, [[batch] for batch in steps.state.batches])

    def iterate(self) -> None:
        self.begin_cycle()  # Step 2.
        for block in range(len(self.groups)):  # Step 3.
            self.start_group(block)
            self.check_group(block)
