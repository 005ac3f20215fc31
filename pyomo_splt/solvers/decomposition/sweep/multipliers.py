"""The method of multipliers, run over one sweep's moves.

An update then costs no pass, so the penalties can be mild enough for the moves to follow them.
"""

from typing import Protocol

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Ints, dot
from pyomo_splt.solvers.decomposition.sweep.descent import Descent

_UPDATES = 10
_ROUNDS = 6  # Of a coordinate pass and a Newton step, after each update.
_ITERATIONS = 300  # Of conjugate gradients in such a step.
_ACCURACY = 0.01  # They may leave this share of what the next update is worth. More makes λ wander.
_SETTLED = 0.1  # An update that is worth this share of the sweep's goal is not made.


class CouplingRows(Protocol):
    rows: Ints  # Their terms.
    size: Floats

    def adopt(self, terms: Ints, shifts: Floats) -> None: ...


def find_multipliers(descent: Descent, coupling: CouplingRows, goal: float, whole: bool) -> None:
    """Unless the moves are the `whole` answer to a multiplier, as they are not if trips vary, one update is all."""
    table = descent.terms.table
    terms = descent.term[descent.rows]
    worth = coupling.size[terms - coupling.rows[0]] * table[descent.rows, T.COEF]
    for _ in range(_UPDATES if whole else 1):
        descent.update_multipliers()
        for _ in range(_ROUNDS):
            descent.coordinate_pass()
            left = descent.left()
            wanted = max(goal, _ACCURACY * dot(np.abs(descent.residuals()), worth))
            if left <= wanted:
                break
            descent.newton_step(left, wanted, _ITERATIONS)
        if dot(np.abs(descent.residuals()), worth) <= _SETTLED * goal:
            break
    coupling.adopt(terms, table[descent.rows, T.SHIFT])
