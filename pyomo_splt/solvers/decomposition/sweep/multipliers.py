"""The method of multipliers, run over one sweep's moves.

An update then costs no pass, so the penalties can be mild enough for the moves to follow them.
"""

from typing import Protocol

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Ints, dot
from pyomo_splt.solvers.decomposition.sweep.descent import Descent

_UPDATES = 10  # The most updates of the multipliers in one sweep.
_ROUNDS = 6  # The most rounds, of a coordinate pass and a Newton step, after each update.
_ITERATIONS = 300  # The most conjugate gradients in one Newton step.
# The rounds may leave this share of what the next update is worth. More makes the multipliers wander.
_ACCURACY = 0.01
_SETTLED = 0.1  # An update that is worth this share of the sweep's goal is not made.


class CouplingRows(Protocol):
    """What the sweep needs of the master's coupling rows."""

    rows: Ints  # The places of the rows' penalty terms.
    size: Floats  # A typical size of each row.

    def adopt(self, terms: Ints, shifts: Floats) -> None:
        """Take the multipliers that these shifts of these penalty terms stand for."""


def find_multipliers(
    descent: Descent, coupling: CouplingRows, goal: float, fixed_trips: bool
) -> None:
    """Update the multipliers and descend in turn, and then hand the multipliers to `coupling`.

    Variable trips also respond to a multiplier, which the moves cannot show. They get only one update.
    """
    table = descent.terms.table
    terms = descent.term[descent.rows]
    weights = coupling.size[terms - coupling.rows[0]] * table[descent.rows, T.COEF]

    def worth_of_update() -> float:
        """Estimate how much another update would change the objective."""
        return dot(np.abs(descent.residuals()), weights)

    for _ in range(_UPDATES if fixed_trips else 1):
        descent.update_multipliers()
        for _ in range(_ROUNDS):
            descent.coordinate_pass()
            left = descent.left()
            wanted = max(goal, _ACCURACY * worth_of_update())
            if left <= wanted:
                break
            descent.newton_step(left, wanted, _ITERATIONS)
        if worth_of_update() <= _SETTLED * goal:
            break
    coupling.adopt(terms, table[descent.rows, T.SHIFT])
