"""Where a reduced model's variables and rows lie in the engine's blocks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats, Sparse
from pyomo_splt.core.problem import NetworkBlock
from pyomo_splt.plugin.reading.polyhedron import Polyhedron
from pyomo_splt.plugin.reductions.networks import Part


class Placement(NamedTuple):
    """Maps points and duals between the polyhedron `p` and the parts into which it was cut."""

    p: Polyhedron
    parts: list[Part]

    def guess(self, x: Floats) -> Sparse:
        """Return the model's values as a point of the blocks. The engine repairs it where it must."""
        p = self.p
        x = np.clip(x, p.lower, p.upper)
        activity = p.matrix @ x
        # Each inequality has a slack, which is measured from its side that is nearer to zero.
        loose = np.flatnonzero((np.diff(p.matrix.indptr) > 0) & (p.row_lower != p.row_upper))
        low = p.row_lower[loose]
        high = p.row_upper[loose]
        slack = np.where(np.abs(low) <= np.abs(high), activity[loose] - low, high - activity[loose])
        x = np.concatenate([x, np.clip(slack, 0.0, high - low)])
        return Sparse.join([part.into_block(x) for part in self.parts])

    def point(self, blocks: Sequence[Sparse]) -> Floats:
        """Join the blocks' vectors into the values of the variables that the chain has left."""
        p = self.p
        n = len(p.lower)
        x = np.zeros(n + len(p.row_lower))  # The rows' slacks follow the variables.
        x[:n] = np.where(p.lower == p.upper, p.lower, 0.0)
        for part, block in zip(self.parts, blocks, strict=False):
            x[part.columns] = part.out_of_block(block)
        return x[:n]

    def flow_sizes(self, x: Floats) -> Floats:
        """Return for each network's variable the size of the flows whose rounding may reach it, else NaN."""
        size = np.full(len(x), np.nan)
        for part in self.parts:
            if not isinstance(part.block, NetworkBlock) or not len(part.columns):
                continue
            is_typed = part.columns < len(x)
            columns = part.columns[is_typed]
            unit = np.abs(np.broadcast_to(part.scale, len(is_typed)))[is_typed]
            largest_flow = 0.0 if part.block.plain else np.max(np.abs(x[columns]) * unit)
            size[columns] = 10 * (part.block.demand.sum() + largest_flow) / unit
        return size

    def row_duals(self, duals: Sequence[Floats], prices: Floats) -> Floats:
        """Return the duals of p's rows, given those of each block's rows and the terms' prices."""
        y = np.zeros(len(self.p.row_lower))
        for part, of_block in zip(self.parts, duals, strict=False):
            y[part.rows] = part.row_duals(of_block, prices)
        return y
