"""Weighted sums of whole tables of terms."""

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.terms import Terms


def joined(first: Terms, second: Terms) -> Terms:
    table = second.table.copy()
    table[:, [T.START, T.STOP]] += len(first.program)
    return Terms(np.vstack([first.table, table]), np.vstack([first.program, second.program]))


def scaled(terms: Terms, weight: float) -> Terms:
    """Each term times a positive weight."""
    tapes = {
        j: [*terms.program[int(start) : int(stop)].tolist(), (T.TIMES, weight, 0, 0, 0)]
        for j in np.flatnonzero(terms.table[:, T.KIND] == T.TAPED).tolist()
        for start, stop in [terms.table[j, [T.START, T.STOP]]]
    }
    linear, coef, *rest = terms.table[
        :, [T.LINEAR, T.COEF, T.POWER, T.SCALE, T.SHIFT, T.LOW, T.HIGH]
    ].T
    return T.power_terms(weight * linear, weight * coef, *rest, tapes=tapes)
