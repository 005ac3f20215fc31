"""What the master keeps for any method of decomposition."""

from abc import ABC, abstractmethod

from pyomo_splt.blocks.messages import MoveRequest
from pyomo_splt.core.options import Options
from pyomo_splt.solvers.decomposition.steps import Steps


class Method(ABC):
    """A rule for stepping the blocks, with its radius α and its scale factor σ.

    No variable moves by more than α in one step. Each block acts as if its change of the totals were
    σ times as large, to allow for the other blocks' changes.
    """

    moves: MoveRequest | None = None  # The moves that the method needs even without the sweep.

    def __init__(self, steps: Steps, options: Options, alpha: float) -> None:
        self.steps = steps
        self.state = steps.state
        self.options = options
        self.alpha = alpha
        self.sigma = options.sigma0

    @abstractmethod
    def iterate(self) -> None:
        """Do one major iteration, in which every block is asked for a step."""
