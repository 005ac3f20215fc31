"""Where the terms, the coupling rows and the blocks of a model's `Flows` stand in the problem."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import offsets
from pyomo_splt.core.errors import ModelError
from pyomo_splt.core.problem import NetworkBlock
from pyomo_splt.core.term_sums import joined
from pyomo_splt.plugin.flows.roads import Columns, Roads
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.polyhedron import Polyhedron


class Routing:
    """All of a model's Flows. Their terms follow the model's, and so do their coupling rows."""

    def __init__(self, flat: FlatModel, p: Polyhedron) -> None:
        self.flat, self.p, self.roads = flat, p, [Roads(hidden, p) for hidden in flat.hidden]
        self.is_hidden = flat.hidden_variables()
        for column in np.flatnonzero(self.is_hidden & (p.lower < 0))[:1]:
            raise ModelError(f"Var '{flat.variables[column].name}' of a Flows may not be negative")
        self.kept_rows = [row for roads in self.roads for row in roads.take_origin_totals()]
        self.on_links = np.concatenate([roads.hidden.on_links for roads in self.roads])
        limited = self.on_links[(p.lower[self.on_links] > 0) | np.isfinite(p.upper[self.on_links])]
        self.limited = np.setdiff1d(
            limited, np.concatenate([roads.closed() for roads in self.roads])
        )
        self.constant = sum(roads.constant for roads in self.roads)

    def relaxed(self, p: Polyhedron) -> Polyhedron:
        """The limits of flows hold only in the end."""
        lower, upper = p.lower.copy(), p.upper.copy()
        lower[self.limited], upper[self.limited] = 0.0, np.inf
        return replace(p, lower=lower, upper=upper)

    def with_costs(self, terms: T.Terms, totals: sp.csr_array) -> tuple[T.Terms, sp.csr_array]:
        for roads in self.roads:
            roads.first_term, terms = terms.size, joined(terms, roads.terms)
        return terms, _padded(totals, terms.size)

    def with_limits(self, terms: T.Terms, totals: sp.csr_array) -> tuple[T.Terms, sp.csr_array]:
        low, high = self.p.lower[self.limited], self.p.upper[self.limited]
        terms = T.with_penalties(terms, np.where(low > 0, low, -np.inf), high)
        totals = sp.vstack(
            [totals, sp.eye_array(totals.shape[1], format="csr")[self.limited]], format="csr"
        )
        for roads in self.roads:
            room = roads.scenario.room[roads.scenario.capped]
            roads.first_row, terms = (
                terms.size,
                T.with_penalties(terms, np.full(len(room), -np.inf), room),
            )
        return terms, _padded(totals, terms.size)

    def limit_names(self) -> list[str]:
        names = [f"the bounds of {self.flat.variables[v].name}" for v in self.limited.tolist()]
        for roads in self.roads:
            names += [
                f"the capacity of {roads.hidden.flows.flow[a].name}"
                for a in roads.scenario.capped.tolist()
            ]
        return names

    def blocks(self, columns: Columns) -> list[NetworkBlock]:
        for roads in self.roads:
            columns.one_signed[roads.first_term :][: roads.terms.size] = 1.0
            columns.one_signed[roads.first_row :][: len(roads.scenario.capped)] = 1.0
        return [block for roads in self.roads for block in roads.blocks(columns)]

    def sections(self, blocks: int) -> list[tuple[Roads, int, int]]:
        """Where each one's blocks lie, at the end of all the problem's."""
        first = offsets([len(roads.scenario.origins) for roads in self.roads]).astype(int)
        first += blocks - first[-1]
        return list(zip(self.roads, first.tolist(), first[1:].tolist(), strict=False))


def _padded(totals: sp.csr_array, rows: int) -> sp.csr_array:
    return sp.vstack(
        [totals, sp.csr_array((rows - totals.shape[0], totals.shape[1]))], format="csr"
    )
