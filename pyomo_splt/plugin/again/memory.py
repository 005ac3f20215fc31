"""What a solver object keeps from one solve to the next."""

import weakref
from typing import TYPE_CHECKING

from pyomo.core.base.block import BlockData

from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Status

if TYPE_CHECKING:
    from pyomo_splt.plugin.outcome import Outcome
    from pyomo_splt.plugin.reading.stencil import Stencil


class Memory:
    """Holds the last optimum of one model, for as long as that model lives."""

    def __init__(self) -> None:
        self.optimum: Outcome | None = None
        self.stencil: Stencil | None = None  # Of the rows as they were last read.
        self._model: weakref.ref[BlockData] | None = None
        self._method: tuple[object, ...] = ()

    def __reduce__(self) -> tuple[type["Memory"], tuple[()]]:
        return Memory, ()  # A copy of a solver starts with nothing.

    def forget(self) -> None:
        self.optimum = None
        self.stencil = None
        self._model = None

    def turn_to(self, model: BlockData, options: Options) -> None:
        """Prepare for a solve, and forget what does not belong to this model and this method.

        Whoever compares methods must see each start from nothing. A checkpoint is a start of its own.
        """
        method = options.algorithm, options.subsolver, options.accelerate
        is_same_model = self._model is not None and self._model() is model
        if is_same_model and method == self._method and not options.checkpoint:
            return
        self.forget()
        self._method = method
        if isinstance(model, BlockData):  # The solve refuses anything else.
            self._model = weakref.ref(model, self._on_death)

    def learn(self, outcome: "Outcome") -> None:
        """Keep an outcome if it is an optimum. After any other, the last optimum is the better start."""
        if outcome.solution.status == Status.CONVERGED and outcome.x is not None:
            self.optimum = outcome

    def _on_death(self, model: "weakref.ref[BlockData]") -> None:
        if model is self._model:
            self.forget()
