"""Weighted sums of whole tables of terms."""

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import offsets
from pyomo_splt.core.terms import Terms


def joined(*parts: Terms) -> Terms:
    """Return one table with the terms of all these, in their order."""
    nothing = T.power_terms([])
    table = np.vstack([part.table for part in (nothing, *parts)])
    first_tape_row = offsets([len(part.program) for part in parts])[:-1]
    shift = np.repeat(first_tape_row, [part.size for part in parts])
    table[:, [T.START, T.STOP]] += shift[:, None]
    return Terms(table, np.vstack([part.program for part in (nothing, *parts)]))


def scaled(terms: Terms, weight: float) -> Terms:
    """Return the terms, each multiplied by a positive weight."""
    table = terms.table
    tapes = {}
    for j in np.flatnonzero(table[:, T.KIND] == T.TAPED).tolist():
        rows = terms.program[int(table[j, T.START]) : int(table[j, T.STOP])].tolist()
        tapes[j] = [*rows, (T.TIMES, weight, 0, 0, 0)]
    return T.power_terms(
        linear=weight * table[:, T.LINEAR],
        coef=weight * table[:, T.COEF],
        power=table[:, T.POWER],
        scale=table[:, T.SCALE],
        shift=table[:, T.SHIFT],
        low=table[:, T.LOW],
        high=table[:, T.HIGH],
        tapes=tapes,
    )
