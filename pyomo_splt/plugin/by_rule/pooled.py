"""What a `Blocks` adds to the reading of the outer model: its totals' columns, and the range that they can have."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.plugin.by_rule.component import Blocks, read_blocks_of, variables_of
from pyomo_splt.plugin.by_rule.kept import ReadBlock
from pyomo_splt.plugin.by_rule.shares import Reach


class Pooled(NamedTuple):
    """A `Blocks` as the outer model's arrays see it."""

    component: Blocks
    columns: Ints  # Of the totals, and last of the cost.
    blocks: dict[Hashable, ReadBlock]
    reach: Reach  # The polyhedron's bounds on `columns` are narrowed to this.
    given_bounds: tuple[Floats, Floats]  # Those bounds as the model has them.

    @staticmethod
    def of(component: Blocks, column: dict[int, int], lower: Floats, upper: Floats) -> "Pooled":
        """Look up the variables' columns in `column`, which is keyed by id, and add up the blocks' reaches."""
        columns = np.array([column[id(variable)] for variable in variables_of(component)])
        blocks = read_blocks_of(component)
        nothing = np.zeros(len(columns))
        reach = Reach(nothing, nothing, nothing.astype(bool))
        for block in blocks.values():
            reach = reach.plus(block.reach.unpack())
        return Pooled(component, columns, blocks, reach, (lower[columns], upper[columns]))

    def narrow(self, lower: Floats, upper: Floats) -> None:
        """Narrow the bounds to the reach, which may prove terms convex.

        Bounds that lie beyond the reach stay as they are, and are left for the solve to find infeasible.
        """
        low, high = self.given_bounds
        lower[self.columns] = np.maximum(low, np.minimum(self.reach.least, high))
        upper[self.columns] = np.minimum(high, np.maximum(self.reach.most, low))

    def notes(self) -> list[str]:
        """Return the notes of the first block that has any, and say how many more have some."""
        noted = [key for key, block in self.blocks.items() if block.notes]
        if not noted:
            return []
        notes = [f"{self.describe(noted[0])}: {note}" for note in self.blocks[noted[0]].notes]
        if len(noted) > 1:
            notes.append(
                f"{len(noted) - 1:,} more blocks of '{self.component.name}' have such notes"
            )
        return notes

    def name_of(self, key: Hashable) -> str:
        """Return the text with which the names of a block's components begin."""
        return f"{self.component.name}[{key!r}]"

    def describe(self, key: Hashable) -> str:
        return f"block {key!r} of '{self.component.name}'"
