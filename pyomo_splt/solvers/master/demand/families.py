"""Choosing the rows that the trips keep to by projection, and sorting them into two families."""

from typing import Any

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse
from pyomo_splt.core.problem import Problem
from pyomo_splt.solvers.master.demand.rows import Multipliers, RowFamily


class _Builder:
    def __init__(self, variables: int) -> None:
        self.row = np.zeros(variables, INDEX)
        self.coefficient = np.zeros(variables)
        self.rhs: list[float] = []

    def add(self, members: Any, row: Ints | int, coefficient: Floats | float, rhs: Any) -> int:
        """`row` counts from the first of these rows, whose number is returned."""
        first = len(self.rhs)
        self.row[members] = first + row
        self.coefficient[members] = coefficient
        self.rhs += list(rhs)
        return first

    def family(self) -> RowFamily:
        count = len(self.row) if self.rhs else 0
        return RowFamily(self.row[:count], self.coefficient[:count], np.array(self.rhs, float))


class Holder:
    """The totals of blocks and of demand models are always held. So are any `candidates` that fit beside them."""

    def __init__(
        self, problem: Problem, ends: Ints, totals: Sparse, candidates: Ints, families: int
    ) -> None:
        builders = _Builder(ends[-1]), _Builder(ends[-1])
        self._origin = np.full(len(problem.blocks), -1)  # By block, its row of the first family.
        # By block: its group's nodes, and their first row.
        self._destinations: dict[int, tuple[Ints, int]] = {}
        self._add_totals(problem, ends, *builders)
        self._place = np.full((problem.terms.size, 2), -1)  # By term: a family and a row.
        if candidates.any():
            self._add_terms(problem, totals, candidates, builders[:families])
        self.held = self._place[:, 0] >= 0
        self.families = builders[0].family(), builders[1].family()

    def _add_totals(
        self, problem: Problem, ends: Ints, origins: _Builder, destinations: _Builder
    ) -> None:
        groups: dict[Any, list[int]] = {}
        blocks: Any = problem.blocks
        for q, block in enumerate(blocks):
            if trips := getattr(block, "trips", None):
                span = slice(ends[q], ends[q + 1])
                kept = trips.utility.totals if trips.utility else ""
                if kept or trips.hub != block.source:
                    total = float(block.listed.sum()) if kept else trips.total
                    self._origin[q] = origins.add(span, 0, 1.0, [total])
                if kept == "both":
                    groups.setdefault(trips.utility.group, []).append(q)
        for members in groups.values():
            node = np.concatenate([blocks[q].trips.node for q in members])
            rhs = np.bincount(node, np.concatenate([blocks[q].listed for q in members]))
            nodes = np.flatnonzero(rhs)
            row = np.cumsum(rhs > 0) - 1
            pairs = np.concatenate([np.arange(ends[q], ends[q + 1]) for q in members])
            first = destinations.add(pairs, row[node], 1.0, rhs[nodes])
            self._destinations |= dict.fromkeys(members, (nodes, first))

    def _add_terms(self, problem: Problem, totals: Sparse, candidates: Ints, builders: Any) -> None:
        """Each family takes, in order, the rows that share no variable with it or with an earlier candidate."""
        entry = np.flatnonzero(candidates[totals.idx])
        term = totals.idx[entry].astype(int)
        owner = totals.owners()[entry]
        for number, builder in enumerate(builders):
            waiting = self._place[term, 0] < 0
            while True:
                waiting &= ~np.isin(term, term[waiting & (builder.coefficient[owner] != 0)])
                if not waiting.any():
                    break
                earliest = np.full(totals.size, len(candidates))
                np.minimum.at(earliest, owner[waiting], term[waiting])
                taken = waiting & ~np.isin(term, term[waiting & (earliest[owner] != term)])
                rows, row = np.unique(term[taken], return_inverse=True)
                sides = problem.terms.table[rows, T.LOW]
                first = builder.add(owner[taken], row, totals.value[entry[taken]], sides)
                self._place[rows, 0], self._place[rows, 1] = number, first + np.arange(len(rows))

    def ceiling(self, lower: Floats, upper: Floats) -> Floats:
        """In a row of positive coefficients, no variable can pass what the others' lower bounds leave."""
        for family in self.families:
            if not len(family.rhs):
                continue
            is_open = (family.coefficient < 0) | (np.isinf(lower) & (family.coefficient > 0))
            spare = family.rhs - family.sums(np.nan_to_num(lower, neginf=0.0))
            spare[family.row[is_open]] = np.inf
            with np.errstate(all="ignore"):
                implied = lower + spare[family.row] / family.coefficient
            upper = np.where(family.coefficient > 0, np.fmin(upper, implied), upper)
        return upper

    def of_terms(self, mu: Multipliers) -> Floats:
        """The multipliers of the coupling rows that are held."""
        family, row = self._place[self.held].T
        return np.concatenate(mu)[row + family * len(mu[0])]

    def of_blocks(self, mu: Multipliers) -> tuple[Floats, dict[int, tuple[Ints, Floats]]]:
        """Those of each block's total; and of the destinations' totals that it has a part in, by node."""
        origins = np.append(mu[0], 0.0)[self._origin]
        return origins, {
            q: (nodes, mu[1][first:][: len(nodes)])
            for q, (nodes, first) in self._destinations.items()
        }
