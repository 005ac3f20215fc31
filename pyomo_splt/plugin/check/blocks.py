"""What the last check learns about the blocks of one `Blocks`, as sums over those blocks."""

from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats


class Residual(NamedTuple):
    """What a first-order step could still gain within some blocks, at given prices of their totals."""

    gain: float = 0.0
    size: float = 0.0  # Of the sums whose rounding is in `gain`.
    bend: float = 0.0  # Of the blocks' own costs.
    worst: tuple[float, str] = (0.0, "")  # The largest part of `gain`, and where that is.

    def plus(self, other: "Residual") -> "Residual":
        return Residual(
            self.gain + other.gain,
            self.size + other.size,
            self.bend + other.bend,
            max(self.worst, other.worst),
        )


class BlocksAudit(NamedTuple):
    """The findings for some blocks. Each array has an entry for each total, and last for the cost."""

    sums: Floats  # Of the blocks' shares, as they were typed.
    sizes: Floats  # Of the summands of those sums.
    breach: str = ""  # Describes a row or a bound that a block's point breaks, if there is one.
    residual: Residual = Residual()
    prices: Floats = np.zeros(0)  # At which the residual was found.

    def plus(self, other: "BlocksAudit") -> "BlocksAudit":
        return BlocksAudit(
            self.sums + other.sums,
            self.sizes + other.sizes,
            self.breach or other.breach,
            self.residual.plus(other.residual),
        )
