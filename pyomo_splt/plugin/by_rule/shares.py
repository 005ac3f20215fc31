"""A block's shares of the totals, and the range that its bounds give them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Flags, Floats
from pyomo_splt.plugin.reading.polyhedron import Polyhedron


class Shares(NamedTuple):
    """Says that a block adds matrix·x + constant to the totals."""

    matrix: sp.csr_array
    constant: Floats


class Reach(NamedTuple):
    """What the bounds of variables say of each total, or of one block's share of it."""

    least: Floats
    most: Floats
    has_negative_part: Flags  # Whether any summand, or the constant, can be negative.

    @staticmethod
    def of(shares: Shares, p: Polyhedron) -> "Reach":
        """Return the reach of shares whose variables lie within the bounds of p."""
        matrix, constant = shares
        least, most = p.activity(matrix)
        can_be_negative = np.where(
            matrix.data > 0, p.lower[matrix.indices] < 0, p.upper[matrix.indices] > 0
        )
        negative_so_far = np.append(0, np.cumsum(can_be_negative))
        has_negative_part = (np.diff(negative_so_far[matrix.indptr]) > 0) | (constant < 0)
        return Reach(least + constant, most + constant, has_negative_part)

    def plus(self, other: "Reach") -> "Reach":
        """Return the reach of the sum of two blocks' shares."""
        has_negative_part = self.has_negative_part | other.has_negative_part
        return Reach(self.least + other.least, self.most + other.most, has_negative_part)
