"""What a solve of a Pyomo model ends with, in the model's own variables and rows."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.solution import Solution
from pyomo_splt.hiding import Solved
from pyomo_splt.plugin.by_rule.pooled import Pooled
from pyomo_splt.plugin.check.blocks import BlocksAudit
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.structure import Structure

Conflict = list[tuple[ConstraintData | VarData, float]]  # A certificate of infeasibility.


@dataclass(eq=False)
class Outcome:
    """The engine's solution, with the point x and the duals that it gives the model."""

    flat: FlatModel | None  # The model as typed; None if the time ran out while it was read.
    solution: Solution
    structure: Structure | None = None
    x: Floats | None = None
    suspects: list[int] = field(default_factory=list)  # Rows blamed for infeasibility, unproved.
    doubt: str = ""  # Why the last check withheld `optimal`.
    # For the last check: the size of the sums that each variable is in.
    scale: Floats = field(default_factory=lambda: np.zeros(0))
    # The model's own duals, where there is no structure, or only that of a relaxation.
    given_duals: tuple[Floats, Floats] | None = None
    solved: list[Solved] = field(default_factory=list)  # For each of the model's `components`.
    audits: list[BlocksAudit] = field(default_factory=list)  # For each Blocks.
    # The Blocks and the key of a block in which the engine has found no feasible point.
    blamed: tuple[Pooled, Hashable] | None = None
    refuted: Structure | None = None  # The structure in which the engine has found no point.
    conflict: Conflict = field(default_factory=list)

    @property
    def has_duals(self) -> bool:
        """Whether the duals can be worked out. Asking this does not work them out."""
        if self.given_duals is not None:
            return True
        if self.structure is None or self.x is None:
            return False
        return self.solution.duals is not None or not self.structure.wants_duals

    @cached_property
    def duals(self) -> tuple[Floats, Floats] | None:
        """The rows' duals and the reduced costs, with Pyomo's signs."""
        if self.given_duals is not None:
            return self.given_duals
        if self.structure is None or self.x is None or not self.has_duals:
            return None
        multipliers = self.structure.multipliers(self.solution)
        return self.structure.chain.duals(multipliers, self.x)
