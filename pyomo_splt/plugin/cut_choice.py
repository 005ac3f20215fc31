"""Choosing where to cut a model, by an estimate of the work that each cut leaves.

The simplex method makes about one pivot for each row, and a pivot looks at each variable. So a
block of r rows and n variables costs (1 + r)·n. The kernel meets all of a network's rows with one
tree from a heap, so there they count as log₂(1 + r). An upper bound that is held as a coupling row
counts as one more row of its network. Any other coupling row is a row of the problem that joins
the blocks, so it costs the variables of all the coupled blocks.

The estimate only ranks the cuts. Which solver goes first is a matter for `engine/choice.py`.
"""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Flags, Ints
from pyomo_splt.core.problem import NetworkBlock
from pyomo_splt.plugin.cutting import Blocking, Coupled, Cutter
from pyomo_splt.plugin.objective.terms import ModelTerms
from pyomo_splt.plugin.reading.polyhedron import Polyhedron, components, keep_rows
from pyomo_splt.plugin.reductions.declared import Declared
from pyomo_splt.plugin.reductions.linking import find_linking, side_rows
from pyomo_splt.plugin.reductions.partition import Allowed

UNCUT = "as the model falls apart by itself"
_BY_BLOCKS = "along the model's Pyomo Blocks"
_BY_INDEX_SET = "along an index set"
_BY_SEARCH = "along rows that join blocks"
_BY_SIDE_ROWS = "along the rows that spoil networks"


class Weighed(NamedTuple):
    """A cut, with the words that describe it and the estimate of its work."""

    name: str
    blocking: Blocking
    work: float


class Cuts:
    """The ways to cut the rows of `p` into blocks of the `allowed` forms."""

    def __init__(
        self, terms: ModelTerms, p: Polyhedron, declared: Declared, allowed: Allowed
    ) -> None:
        self._terms = terms
        self._p = p
        self._declared = declared
        self._allowed = allowed
        self._cutters: dict[bytes, Cutter] = {}  # By their coupling rows' flags.
        self._made: dict[tuple[bytes, Allowed], Blocking] = {}

    def cheapest(self) -> tuple[Blocking, str]:
        """Return the cut with the least work, and words that say which it is and why it won."""
        tried: list[Weighed] = []
        for name, linking in self._candidates():
            tried += self._weigh(name, linking)

        # Making the blocks is dear, so the uncut model's are made only if they might win.
        least = min((weighed.work for weighed in tried), default=np.inf)
        uncut_work = _least_uncut_work(self._p) if tried else 0.0
        rivals = [(uncut_work, UNCUT)]
        if uncut_work <= least:
            tried += self._weigh(UNCUT, np.zeros(len(self._p.row_lower), bool))
            rivals = []

        best = min(tried, key=lambda weighed: weighed.work)
        rivals += [(other.work, other.name) for other in tried if other is not best]
        if not rivals:
            return best.blocking, f"{best.name}, since no few rows split it further"
        work, name = min(rivals)
        why = f"its work is about {best.work:.2g}, against {work:.2g} {name}"
        return best.blocking, f"{best.name}, since {why}"

    def into_networks(self) -> Blocking:
        """Cut along the rows that join blocks; and along side rows too, if that leaves only networks."""
        found = self._along(self._searched, self._allowed)
        return self._with_side_rows(found) or found

    @cached_property
    def _searched(self) -> Flags:
        """The coupling rows that a search of the matrix finds."""
        return find_linking(self._p, self._terms.totals, self._declared.family)

    def _candidates(self) -> Iterator[tuple[str, Flags]]:
        """Yield each distinct set of coupling rows with its name, the modeller's own first."""
        declared = self._declared
        find = partial(find_linking, self._p, self._terms.totals, declared.family)
        linking_by_name = {
            _BY_BLOCKS: find(declared.outside_blocks()),
            _BY_INDEX_SET: find(declared.outside_index_sets()),
            _BY_SEARCH: self._searched,
        }
        seen = set()
        for name, linking in linking_by_name.items():
            if linking.any() and linking.tobytes() not in seen:
                seen.add(linking.tobytes())
                yield name, linking

    def _weigh(self, name: str, linking: Flags) -> list[Weighed]:
        """Weigh the cut along these rows, and its variants that leave more networks or fewer."""
        found = self._along(linking, self._allowed)
        variants = {name: found}
        if _has_more_caps_than_rows(self._p, found):
            without_caps = self._along(linking, self._allowed._replace(caps=False))
            variants = {f"{name}, with bounds as coupling rows": found, name: without_caps}
        further = self._with_side_rows(found)
        if further is not None:
            variants[_BY_SIDE_ROWS] = further
        return [Weighed(words, each, _work(self._p, each)) for words, each in variants.items()]

    def _with_side_rows(self, found: Blocking) -> Blocking | None:
        """Return the cut in which the blocks' side rows couple too, if that makes all of them networks."""
        if not self._allowed.caps or len(found.parts) <= 1 or found.all_networks:
            return None
        linking = found.coupled.linking
        side = side_rows(self._p, linking)
        if not side.any():
            return None
        further = self._along(linking | side, self._allowed)
        return further if further.all_networks else None

    def cutter(self, linking: Flags) -> Cutter:
        """Return the cutter of the rows that are left without the `linking` rows."""
        rows = linking.tobytes()
        if rows not in self._cutters:
            coupled = Coupled.of(self._p, linking, self._terms.table, self._terms.totals)
            self._cutters[rows] = Cutter(self._terms, coupled)
        return self._cutters[rows]

    def _along(self, linking: Flags, allowed: Allowed) -> Blocking:
        """Return the blocks that are left without the `linking` rows."""
        rows = linking.tobytes()
        if (rows, allowed) not in self._made:
            self._made[rows, allowed] = self.cutter(linking).cut(allowed)
        return self._made[rows, allowed]


def _flag_columns(p: Polyhedron, columns: Ints | list[int]) -> Flags:
    """Flag these columns, among the variables and the rows' slacks that follow them."""
    flags = np.zeros(len(p.lower) + len(p.row_lower), bool)
    flags[columns] = True
    return flags


def _has_more_caps_than_rows(p: Polyhedron, blocking: Blocking) -> bool:
    """Return whether some network's upper bounds make it dearer than a general block would be."""
    is_capped = _flag_columns(p, blocking.capped)
    return any(is_capped[part.columns].sum() > len(part.rows) for part in blocking.parts)


def _work(p: Polyhedron, blocking: Blocking) -> float:
    """Estimate the work of a cut of `p`, as the top of this file explains."""
    linking = blocking.coupled.linking
    is_capped = _flag_columns(p, blocking.capped)
    is_coupled = _flag_columns(p, keep_rows(p.matrix, linking).indices)
    coupling_rows = int(linking.sum())

    work = 0.0
    for part in blocking.parts:
        if isinstance(part.block, NetworkBlock):
            rows = math.log2(1 + len(part.rows)) + int(is_capped[part.columns].sum())
        else:
            rows = len(part.rows) / max(part.members, 1)
        if is_coupled[part.columns].any():
            rows += coupling_rows
        work += (1 + rows) * len(part.columns)
    return work


def _least_uncut_work(p: Polyhedron) -> float:
    """Estimate the work with no coupling rows from below: a block that may be a network has no rows."""
    a = p.matrix
    row_label, label = components(a)
    count = max(row_label.max(), label.max()) + 1
    rows = np.bincount(row_label, minlength=count)
    variables = np.bincount(label, p.lower != p.upper, count)
    is_in_three_rows = np.bincount(a.indices, minlength=a.shape[1]) > 2
    is_no_network = np.bincount(label, is_in_three_rows, count) > 0
    return float(((1 + rows * is_no_network) * variables).sum())
