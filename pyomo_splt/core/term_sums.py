"""Weighted sums of whole tables of terms."""

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.terms import Terms


def joined(first: Terms, second: Terms) -> Terms:
    """Return one table with the terms of the first, and then those of the second."""
    table = second.table.copy()
    table[:, [T.START, T.STOP]] += len(first.program)
    return Terms(np.vstack([first.table, table]), np.vstack([first.program, second.program]))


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
