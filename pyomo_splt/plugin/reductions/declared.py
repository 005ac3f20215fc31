"""The coupling rows that the modeller's own Pyomo components suggest.

A modeller who writes a Block for each depot, or indexes the balance rows by commodity, has said
what the blocks are. The rows outside those Blocks, or without that index, may then couple them.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from pyomo.core.base.constraint import Constraint, ConstraintData

from pyomo_splt.core.arrays import Flags, Ints

_INDEX_SETS = 3  # The most index sets that are tried.


class Declared:
    """The Constraint components of a model's `rows`, of which the first are its `constraints`.

    `family` numbers each row by its component, in order of appearance.
    """

    def __init__(self, constraints: Sequence[ConstraintData], rows: int) -> None:
        owners = [id(constraint.parent_component()) for constraint in constraints]
        owners += [0] * (rows - len(owners))
        _, first, family = np.unique(
            np.array(owners, np.int64), return_index=True, return_inverse=True
        )
        rank = np.argsort(np.argsort(first))
        self.family: Ints = rank[family]
        self._components: dict[int, Constraint] = {}  # By the number of their family.
        for row in np.sort(first[first < len(constraints)]).tolist():
            component = constraints[row].parent_component()
            if isinstance(component, Constraint):
                self._components[int(self.family[row])] = component

    def outside_blocks(self) -> list[Flags]:
        """List the one candidate that Pyomo Blocks suggest, if there is one: the rows in no inner Block."""
        inner = [
            family
            for family, component in self._components.items()
            if component.parent_block() is not component.model()
        ]
        return self._outside([inner])

    def outside_index_sets(self) -> list[Flags]:
        """List a candidate for each of the sets that index the most rows: the rows without that index."""
        families_by_set = defaultdict(list)
        for family, component in self._components.items():
            if component.is_indexed():
                for index_set in component.index_set().subsets():
                    families_by_set[id(index_set)].append(family)
        size = np.bincount(self.family)
        distinct = dict.fromkeys(tuple(families) for families in families_by_set.values())
        largest_first = sorted(distinct, key=lambda families: -size[list(families)].sum())
        return self._outside(largest_first[:_INDEX_SETS])

    def _outside(self, groups: Sequence[Sequence[int]]) -> list[Flags]:
        """Flag the rows outside each group of families. A group with no row, or with all, is left out."""
        candidates = [~np.isin(self.family, families) for families in groups]
        return [rows for rows in candidates if rows.any() and not rows.all()]
