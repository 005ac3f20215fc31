"""Choosing the rows that the trips keep to by projection, and sorting them into two families."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import INDEX, Flags, Floats, Ints, Sparse
from pyomo_splt.core.problem import NetworkBlock, Problem
from pyomo_splt.solvers.master.demand.rows import Multipliers, RowFamily


class _Builder:
    """Collects the rows of one family, no two of which share a variable."""

    def __init__(self, variables: int) -> None:
        self.row = np.zeros(variables, INDEX)
        self.coefficient = np.zeros(variables)
        self.rhs: list[float] = []

    def add(
        self,
        members: Ints | slice,
        row: Ints | int,
        coefficient: Floats | float,
        rhs: Iterable[float],
    ) -> int:
        """Add rows, and return the number of the first. `row` gives each member's row, counted from that first."""
        first = len(self.rhs)
        self.row[members] = first + row
        self.coefficient[members] = coefficient
        self.rhs += list(rhs)
        return first

    def family(self) -> RowFamily:
        count = len(self.row) if self.rhs else 0
        return RowFamily(self.row[:count], self.coefficient[:count], np.array(self.rhs, float))


class Holder:
    """Sorts the rows that the trips keep to into two families, and finds their multipliers again.

    The totals of blocks and of demand models are always held. So is each coupling row among the `candidates`
    that fits beside them.
    """

    def __init__(
        self, problem: Problem, ends: Ints, totals: Sparse, candidates: Flags, families: int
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
        """Add a row for each origin's total, and one for each destination of a model that keeps both ends."""
        # By group of such blocks: each one's place, destinations and listed trips.
        groups: dict[Hashable, list[tuple[int, Ints, Floats]]] = {}
        for q, block in enumerate(problem.blocks):
            if not isinstance(block, NetworkBlock) or not block.trips:
                continue
            trips = block.trips
            span = slice(ends[q], ends[q + 1])
            if trips.utility and trips.utility.totals:
                assert block.listed is not None
                self._origin[q] = origins.add(span, 0, 1.0, [float(block.listed.sum())])
                if trips.utility.totals == "both":
                    groups.setdefault(trips.utility.group, []).append((q, trips.node, block.listed))
            elif trips.hub != block.source:
                self._origin[q] = origins.add(span, 0, 1.0, [trips.total])

        for group in groups.values():
            members, nodes_by_block, listed_by_block = zip(*group, strict=True)
            node = np.concatenate(nodes_by_block)
            arrivals = np.bincount(node, np.concatenate(listed_by_block))
            nodes = np.flatnonzero(arrivals)
            row_of_node = np.cumsum(arrivals > 0) - 1
            pairs = np.concatenate([np.arange(ends[q], ends[q + 1]) for q in members])
            first = destinations.add(pairs, row_of_node[node], 1.0, arrivals[nodes])
            self._destinations |= dict.fromkeys(members, (nodes, first))

    def _add_terms(
        self, problem: Problem, totals: Sparse, candidates: Flags, builders: Sequence[_Builder]
    ) -> None:
        """Each family takes, in order, the rows that share no variable with it or with an earlier candidate."""
        entry = np.flatnonzero(candidates[totals.idx])
        term = totals.idx[entry].astype(int)
        owner = totals.owners()[entry]
        for number, builder in enumerate(builders):
            waiting = self._place[term, 0] < 0
            while True:
                clashes = waiting & (builder.coefficient[owner] != 0)
                waiting &= ~np.isin(term, term[clashes])
                if not waiting.any():
                    break
                earliest = np.full(totals.size, len(candidates))
                np.minimum.at(earliest, owner[waiting], term[waiting])
                comes_later = waiting & (earliest[owner] != term)
                taken = waiting & ~np.isin(term, term[comes_later])
                rows, row = np.unique(term[taken], return_inverse=True)
                sides = problem.terms.table[rows, T.LOW]
                first = builder.add(owner[taken], row, totals.value[entry[taken]], sides)
                self._place[rows, 0] = number
                self._place[rows, 1] = first + np.arange(len(rows))

    def ceiling(self, lower: Floats, upper: Floats) -> Floats:
        """Tighten the upper bounds by what the rows imply.

        In a row of positive coefficients, no variable can pass what the others' lower bounds leave.
        """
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
        """Return the multiplier of each block's total, and by block its destinations with their multipliers."""
        origins = np.append(mu[0], 0.0)[self._origin]
        destinations = {
            q: (nodes, mu[1][first : first + len(nodes)])
            for q, (nodes, first) in self._destinations.items()
        }
        return origins, destinations
