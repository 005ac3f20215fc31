"""The cut that a solve has chosen, for a later solve whose rows have other numbers in the same places."""

from typing import NamedTuple

import numpy as np

from pyomo_splt.core.problem import NetworkBlock
from pyomo_splt.plugin.cutting import Blocking, Coupled, Cutter
from pyomo_splt.plugin.objective.terms import ModelTerms
from pyomo_splt.plugin.reading.polyhedron import Polyhedron
from pyomo_splt.plugin.reductions.partition import Allowed


class ChosenCut(NamedTuple):
    """Holds the result of a search for coupling rows, and the terms and the rows that were searched."""

    terms: ModelTerms
    p: Polyhedron
    why: str
    # Both are None for a linear program that is best left whole.
    blocking: Blocking | None = None
    cutter: Cutter | None = None

    def carried_to(self, terms: ModelTerms, p: Polyhedron, allowed: Allowed) -> "ChosenCut | None":
        """Return the cut of these terms and rows along the same coupling rows, or None if it does not suit them."""
        for before, now in ((self.p.matrix, p.matrix), (self.terms.totals, terms.totals)):
            has_same_counts = np.array_equal(before.indptr, now.indptr)
            if not (has_same_counts and np.array_equal(before.indices, now.indices)):
                return None
        if self.blocking is None or self.cutter is None:
            return ChosenCut(terms, p, self.why)

        coupled = Coupled.of(p, self.blocking.coupled.linking, terms.table, terms.totals)
        if terms is self.terms and _only_demands_differ(self.p, p, coupled):
            cutter = self.cutter.with_sides(coupled.p)
        else:
            cutter = Cutter(terms, coupled)
        blocking = cutter.cut(allowed._replace(caps=bool(self.blocking.capped)))
        if _count_networks(blocking) != _count_networks(self.blocking):
            return None
        return ChosenCut(terms, p, self.why, blocking, cutter)


def _only_demands_differ(before: Polyhedron, now: Polyhedron, coupled: Coupled) -> bool:
    """Return whether the blocks' rows are all equalities, and their sides are all that has changed."""
    in_blocks = np.diff(coupled.p.matrix.indptr) > 0
    if any((p.row_lower != p.row_upper)[in_blocks].any() for p in (before, now)):
        return False
    linking = coupled.linking
    pairs = [
        (before.matrix.data, now.matrix.data),
        (before.lower, now.lower),
        (before.upper, now.upper),
        (before.row_lower[linking], now.row_lower[linking]),
        (before.row_upper[linking], now.row_upper[linking]),
    ]
    return all(np.array_equal(*pair) for pair in pairs)


def _count_networks(blocking: Blocking) -> int:
    return sum(isinstance(part.block, NetworkBlock) for part in blocking.parts)
