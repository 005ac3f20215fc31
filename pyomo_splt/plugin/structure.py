"""The last reduction of the chain: terms, coupling rows and blocks for the engine, and the way back from them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.batch import is_plain
from pyomo_splt.core.arrays import Floats, Ints, Sparse, indices
from pyomo_splt.core.problem import Graph, NetworkBlock, Problem
from pyomo_splt.core.solution import Solution
from pyomo_splt.plugin.chain import Chain, Multipliers
from pyomo_splt.plugin.cutting import Blocking, Coupled, cut
from pyomo_splt.plugin.objective.forms import Forms
from pyomo_splt.plugin.objective.split import Split
from pyomo_splt.plugin.objective.terms import ModelTerms
from pyomo_splt.plugin.reading.polyhedron import Polyhedron, keep_entries, keep_rows
from pyomo_splt.plugin.reductions.linking import find_linking, side_rows
from pyomo_splt.plugin.reductions.networks import Part
from pyomo_splt.plugin.reductions.partition import Allowed
from pyomo_splt.plugin.reductions.shared_graphs import on_shared_graphs
from pyomo_splt.solvers.protocol import Snapshot
from pyomo_splt.traffic.components.component import Solved

# A linear program with fewer variables is best left whole to the simplex method. The second is for one whose
# blocks are all networks.
_WHOLE_LP = 200_000
_WHOLE_NETWORK_LP = 5000


class Splitting(NamedTuple):
    sought: bool = False  # Whether to look for coupling rows,
    always: bool = False  # even in a small linear program.
    allowed: Allowed = Allowed()


class Structure:
    by_name = True  # Whether the model's own variables make up a whole point, and so a checkpoint.

    def __init__(self, chain: Chain, splitting: Splitting, split: Split | None = None) -> None:
        self.chain = chain
        self.flat = chain.flat
        self._splitting = splitting
        self.terms = ModelTerms(split or Split(self.flat, forms_of(chain)), chain.p)
        p = chain.p.with_rows(*self.terms.limits)
        if len(self.terms.limits[1]):
            p = self._single_limits_as_bounds(p)
        self.cut = chosen = self._cut(p)
        self.p = chosen.coupled.p
        self.linking = chosen.coupled.linking
        self.row_size = chosen.coupled.size
        # A network with no demand and no negative slope is solved by x = 0 and y = 0.
        self.parts = [
            p for p in chosen.parts if not is_plain(p.block) or len(getattr(p.block, "sinks", ()))
        ]
        self.idle = len(chosen.parts) - len(self.parts)
        self.parts = self.parts or ([] if chosen.further else [_empty_part()])
        if splitting.allowed.shared:
            defined = list(chain.defined.values())
            defines = None if chain.forward is None else chain.forward[defined]
            self.parts = on_shared_graphs(self.parts, defines)
        for part in self.parts:
            part.block.name = self._name(part)
        self.problem = Problem(
            chosen.terms,
            [*(part.block for part in self.parts), *chosen.further],
            self.terms.constant + chosen.constant,
            self.flat.name,
            self.flat.sense,
            _CouplingNames(self),
            self.terms.poles,
            self.terms.joint,
        )

    def _cut(self, p: Polyhedron) -> Blocking:
        terms = self.terms
        (sought, always, allowed) = self._splitting

        def along(linking: Ints, allowed: Allowed) -> Blocking:
            return cut(terms, Coupled.of(p, linking, terms.table, terms.totals), allowed)

        def whole() -> Blocking:
            return along(np.zeros(len(p.row_lower), bool), Allowed(tiny=allowed.tiny))

        any_blocks = always or terms.table.size > 0 or len(p.lower) > _WHOLE_LP
        networks = allowed.shared and len(p.lower) > _WHOLE_NETWORK_LP
        if not (sought and terms.joint is None and (any_blocks or networks)):
            return whole()
        linking = find_linking(p, terms.totals, self._families(len(p.row_lower)))
        found = along(linking, allowed)
        worth_more = allowed.caps and len(found.parts) > 1 and not found.all_networks
        if worth_more and (side := side_rows(p, linking)).any():
            further = along(linking | side, allowed)
            found = further if further.all_networks else found
        return found if any_blocks or (found.all_networks and len(found.parts) > 1) else whole()

    def _single_limits_as_bounds(self, p: Polyhedron) -> Polyhedron:
        """A domain's limit on one variable is a bound, and would otherwise make a block of it."""
        a = p.matrix
        first = len(self.flat.constraints)
        single = np.flatnonzero(np.diff(a.indptr)[first:] == 1) + first
        lower = p.lower.copy()
        upper = p.upper.copy()
        column = a.indices[a.indptr[single]]
        lower[column] = np.maximum(lower[column], p.row_lower[single])
        upper[column] = np.minimum(upper[column], p.row_upper[single])
        matrix = keep_rows(a, ~np.isin(np.arange(a.shape[0]), single))
        return replace(p, matrix=matrix, lower=lower, upper=upper)

    def _families(self, rows: int) -> Ints:
        owners = [id(constraint.parent_component()) for constraint in self.flat.constraints]
        owners += [0] * (rows - len(owners))
        _, first, family = np.unique(
            np.array(owners, np.int64), return_index=True, return_inverse=True
        )
        return np.argsort(np.argsort(first))[family]

    # From the model to the blocks.

    @property
    def wants_duals(self) -> bool:
        """Whether `multipliers` needs those of the blocks' own rows."""
        return True

    def restart(self, last: Solution, x: Floats) -> Snapshot:
        """From the solution of a model that differs only in its objective and its rows."""
        return self.start(x)

    def start(self, values: Floats | None) -> Snapshot:
        """Where to begin, given the variables' values for a warm start, with NaN for none."""
        if values is not None and np.isfinite(values).any():
            return Snapshot(self.guess(np.where(np.isfinite(values), values, 0.0)))
        return Snapshot(self.guess(self.terms.interior) if self.terms.joint else None)

    def guess(self, x: Floats) -> Sparse:
        """The model's values as a point of the blocks; the engine repairs it where it must."""
        p = self.p
        x = np.clip(x, p.lower, p.upper)
        activity = p.matrix @ x
        loose = np.flatnonzero((np.diff(p.matrix.indptr) > 0) & (p.row_lower != p.row_upper))
        low = p.row_lower[loose]
        high = p.row_upper[loose]
        slack = np.where(np.abs(low) <= np.abs(high), activity[loose] - low, high - activity[loose])
        x = np.concatenate([x, np.clip(slack, 0.0, high - low)])
        return Sparse.join([part.into_block(x) for part in self.parts])

    # And back.

    def point(self, blocks: Sequence[Sparse]) -> Floats:
        """The values of the variables that the chain has left."""
        p, n = self.p, len(self.p.lower)
        x = np.zeros(n + len(p.row_lower))
        x[:n] = np.where(p.lower == p.upper, p.lower, 0.0)
        for part, block in zip(self.parts, blocks, strict=False):
            x[part.columns] = part.out_of_block(block)
        return x[:n]

    def flow_sizes(self, x: Floats) -> Floats:
        """For a network's variable, the size of the flows whose rounding may end up in it; else NaN."""
        size = np.full(len(x), np.nan)
        for part in self.parts:
            if isinstance(part.block, NetworkBlock) and len(part.columns):
                is_typed = part.columns < len(x)
                unit = np.abs(part.scale * np.ones(len(is_typed)))[is_typed]
                flows = 0.0 if part.block.plain else np.abs(x[part.columns[is_typed]]) * unit
                size[part.columns[is_typed]] = 10 * (part.block.demand.sum() + np.max(flows)) / unit
        return size

    def multipliers(self, solution: Solution) -> Multipliers:
        assert solution.prices is not None
        y = np.zeros(len(self.linking))
        n = len(self.p.lower)
        for part, duals in zip(self.parts, solution.duals or (), strict=False):
            y[part.rows] = part.row_duals(duals, solution.prices)
        prices = solution.prices[len(solution.prices) - len(self.problem.coupling) :]
        y[self.linking] = -prices[: len(self.row_size)] / self.row_size
        return Multipliers(y[: len(self.flat.constraints)], np.zeros(n), np.zeros(n, bool))

    def solved_flows(self, solution: Solution, x: Floats) -> list[Solved]:
        """What each `Flows` keeps of a solution."""
        return []

    # Names.

    def row_name(self, row: int) -> str:
        constraints = self.flat.constraints
        if row in self.chain.defined:  # All that is left of the row is its variable's bounds.
            return f"the bounds of {self.flat.variables[self.chain.defined[row]].name}"
        if row < len(constraints):
            return constraints[row].name
        return f"the domain of {self.terms.limit_names[row - len(constraints)]}"

    def limit_name(self, i: int) -> str:
        """Of a coupling row that is no row of the model."""
        return f"the bounds of {self.flat.variables[self.cut.capped[i]].name}"

    def _name(self, part: Part) -> str:
        if len(part.rows):
            return f"'{self.row_name(part.rows[0])}'"
        return f"'{self.flat.variables[part.columns[0]].name}'" if len(part.columns) else "(empty)"


def forms_of(chain: Chain) -> Forms:
    p = chain.p
    fixed = chain.p.lower == chain.p.upper
    forward = sp.eye_array(len(fixed), format="csr") if chain.forward is None else chain.forward
    offset = chain.offset + forward @ np.where(fixed, p.lower, 0.0)
    moving = keep_entries(forward, ~fixed[forward.indices])
    return Forms(chain.flat, chain.given or p, p, moving, offset)


class _CouplingNames(Sequence[str]):
    """Pyomo is slow to name a component, and few of these are ever asked for."""

    def __init__(self, found: Structure) -> None:
        self._found = found
        self._rows = np.flatnonzero(found.linking).tolist()

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)  # The model itself stays at home.

    def __len__(self) -> int:
        return self._found.cut.terms.size - self._found.cut.coupled.curved

    def __getitem__(self, i: Any) -> Any:
        if i >= len(self):
            raise IndexError(i)
        if i < len(self._rows):
            return self._found.row_name(self._rows[i])
        return self._found.limit_name(i - len(self._rows))


def _empty_part() -> Part:
    """The engine wants one block, even where every variable is fixed."""
    graph = Graph(1, indices([]), indices([]), np.zeros(0), Sparse.empty(0))
    block = NetworkBlock("", graph, 0, indices([]), np.zeros(0))
    return Part(block, np.zeros(0, int), np.zeros(0, int), members=0)
