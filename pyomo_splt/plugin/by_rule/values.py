"""The solution of the blocks of one `Blocks`, and the way from it to each block's own variables and rows."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats, Sparse, largest
from pyomo_splt.plugin.by_rule.kept import ReadBlock
from pyomo_splt.plugin.by_rule.packing import Packed
from pyomo_splt.plugin.by_rule.reducing import WayBack
from pyomo_splt.plugin.by_rule.typed import TypedBlock
from pyomo_splt.plugin.chain import Chain, Multipliers
from pyomo_splt.plugin.placement import Placement
from pyomo_splt.plugin.reading.clock import Clock
from pyomo_splt.plugin.tidying import tidied


class Values(NamedTuple):
    """A block's solution by column and by row, with Pyomo's signs."""

    x: Floats
    duals: tuple[Floats, Floats] | None  # The rows' duals, and the reduced costs.

    def typed_values(self) -> "Values":
        return self


class Worked(NamedTuple):
    """A block's solution with all that the last check needs. Its duals are signed as for a minimisation."""

    typed: TypedBlock
    values: Values
    scale: Floats  # For each variable, the size of the sums that it is in.


def _known_sizes(typed: TypedBlock, placement: Placement, x: Floats) -> Floats:
    """Return the size of the sums that each variable is in, or NaN where only its own rows can tell.

    A variable with a share is in a sum over all blocks, so its size is that of the block's largest value.
    """
    sizes = placement.flow_sizes(x)
    shares = typed.shares.matrix
    in_totals = shares.indices[: shares.indptr[-2]]  # The last share is that of the cost.
    sizes[in_totals] = np.where(np.isnan(sizes[in_totals]), largest(x), sizes[in_totals])
    return sizes


class InParts(NamedTuple):
    """A block's solution as the engine gave it. This is far smaller than its `Values`."""

    typed: Packed[TypedBlock]
    way_back: Packed[WayBack]
    point: list[Sparse]
    duals: list[Floats] | None
    prices: Floats  # Of the totals and the cost.
    own_prices: Floats  # Of the block's own terms.
    sense: float  # The outer objective's.
    feasibility_tol: float

    def worked_out(self) -> Worked:
        """Undo the block's reductions."""
        typed = self.typed.unpack()
        reductions, placement = self.way_back.unpack()
        flat = typed.as_model("", Clock(), weight=float(self.prices[-1]))
        chain = replace(Chain.of(flat), reductions=reductions)
        x = chain.point(placement.point(self.point))
        x, scale = tidied(flat, partial(_known_sizes, typed, placement), x, self.feasibility_tol)
        if self.duals is None:
            return Worked(typed, Values(x, None), scale)

        y = placement.row_duals(self.duals, np.append(self.prices, self.own_prices))
        nothing = np.zeros(len(x))
        multipliers = Multipliers(y[: len(typed.constants)], nothing, nothing.astype(bool))
        duals = chain.duals(multipliers, x, linear=typed.shares.matrix.T @ self.prices)
        return Worked(typed, Values(x, duals), scale)

    def typed_values(self) -> Values:
        x, duals = self.worked_out().values
        if duals is None:
            return Values(x, None)
        row_duals, reduced_costs = duals
        # Adding zero turns −0.0 into 0.0.
        return Values(x, (self.sense * row_duals + 0.0, self.sense * reduced_costs + 0.0))


@dataclass(frozen=True, eq=False)
class BlocksResult:
    """Holds each block as it was read for a solve, and its solution. Clones of a model share it."""

    blocks: dict[Hashable, ReadBlock]
    values: dict[Hashable, Any]  # An `InParts`, or `Values` if the blocks were written out.
    prices: Floats | None = None  # Of the totals and the cost, unless the blocks were written out.

    def __deepcopy__(self, memo: dict[int, Any]) -> "BlocksResult":
        return self
