"""The end of the chain: terms, coupling rows and blocks for the engine, and the way back from them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, overload

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.batch import is_plain
from pyomo_splt.core.arrays import Flags, Floats, Ints, Sparse, indices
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

# A linear program with fewer variables is best left whole to the simplex method.
_WHOLE_LP = 200_000
# A linear program whose blocks are all networks is worth cutting from this many variables.
_WHOLE_NETWORK_LP = 5000


class Splitting(NamedTuple):
    """How hard to look for blocks, and which forms of block are allowed."""

    sought: bool = False  # Whether to look for coupling rows.
    always: bool = False  # Whether to look for them even in a small linear program.
    allowed: Allowed = Allowed()


class Structure:
    """Builds the engine's `Problem` from a chain, and maps points and duals between the two."""

    by_name = True  # Whether the model's own variables make up a whole point, and so a checkpoint.

    def __init__(self, chain: Chain, splitting: Splitting, split: Split | None = None) -> None:
        self.chain = chain
        self.flat = chain.flat
        self._splitting = splitting
        if split is None:
            split = Split(self.flat, forms_of(chain))
        self.terms = ModelTerms(split, chain.p)
        p = chain.p.with_rows(*self.terms.limits)
        if len(self.terms.limits[1]):
            p = self._single_limits_as_bounds(p)
        self.cut = self._cut(p)
        self.p = self.cut.coupled.p
        self.linking = self.cut.coupled.linking
        self.row_size = self.cut.coupled.size
        working = [part for part in self.cut.parts if not _is_idle(part)]
        self.idle = len(self.cut.parts) - len(working)
        self.parts = self._for_engine(working)
        self.problem = Problem(
            self.cut.terms,
            [*(part.block for part in self.parts), *self.cut.further],
            self.terms.constant + self.cut.constant,
            self.flat.name,
            self.flat.sense,
            _CouplingNames(self),
            self.terms.poles,
            self.terms.joint,
        )

    def _for_engine(self, parts: list[Part]) -> list[Part]:
        """Return the parts named, and on shared graphs where that is allowed."""
        if not parts and not self.cut.further:
            parts = [_empty_part()]
        if self._splitting.allowed.shared:
            definitions = None
            if self.chain.forward is not None:
                definitions = self.chain.forward[list(self.chain.defined.values())]
            parts = on_shared_graphs(parts, definitions)
        for part in parts:
            part.block.name = self._name(part)
        return parts

    def _cut(self, p: Polyhedron) -> Blocking:
        """Choose the coupling rows, which may be none, and cut the other rows into blocks."""
        splitting = self._splitting
        variables = len(p.lower)
        any_blocks_pay = splitting.always or self.terms.table.size > 0 or variables > _WHOLE_LP
        networks_pay = splitting.allowed.shared and variables > _WHOLE_NETWORK_LP
        may_split = splitting.sought and self.terms.joint is None
        if may_split and (any_blocks_pay or networks_pay):
            found = self._cut_along_best_rows(p)
            if any_blocks_pay or (found.all_networks and len(found.parts) > 1):
                return found
        no_rows = np.zeros(len(p.row_lower), bool)
        return self._cut_along(p, no_rows, Allowed(tiny=splitting.allowed.tiny))

    def _cut_along_best_rows(self, p: Polyhedron) -> Blocking:
        """Cut along the rows that link blocks; and along side rows too, if that leaves only networks."""
        allowed = self._splitting.allowed
        linking = find_linking(p, self.terms.totals, self._families(len(p.row_lower)))
        found = self._cut_along(p, linking, allowed)
        if not allowed.caps or len(found.parts) <= 1 or found.all_networks:
            return found
        side = side_rows(p, linking)
        if not side.any():
            return found
        further = self._cut_along(p, linking | side, allowed)
        return further if further.all_networks else found

    def _cut_along(self, p: Polyhedron, linking: Flags, allowed: Allowed) -> Blocking:
        coupled = Coupled.of(p, linking, self.terms.table, self.terms.totals)
        return cut(self.terms, coupled, allowed)

    def _single_limits_as_bounds(self, p: Polyhedron) -> Polyhedron:
        """Turn each domain's limit on one variable into a bound. As a row, it would make a block of its own."""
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
        """Number each row by the Pyomo component that it belongs to, in order of appearance."""
        owners = [id(constraint.parent_component()) for constraint in self.flat.constraints]
        owners += [0] * (rows - len(owners))
        _, first, family = np.unique(
            np.array(owners, np.int64), return_index=True, return_inverse=True
        )
        rank = np.argsort(np.argsort(first))
        return rank[family]

    # From the model to the blocks.

    @property
    def wants_duals(self) -> bool:
        """Whether `multipliers` needs the duals of the blocks' own rows."""
        return True

    def restart(self, last: Solution, x: Floats) -> Snapshot:
        """Return a start from the solution of a model that differs only in its objective and its rows."""
        return self.start(x)

    def start(self, values: Floats | None) -> Snapshot:
        """Return where to begin. `values` are those of a warm start, with NaN where a variable has none."""
        if values is not None and np.isfinite(values).any():
            return Snapshot(self.guess(np.where(np.isfinite(values), values, 0.0)))
        if self.terms.joint:
            return Snapshot(self.guess(self.terms.interior))
        return Snapshot()

    def guess(self, x: Floats) -> Sparse:
        """Return the model's values as a point of the blocks. The engine repairs it where it must."""
        p = self.p
        x = np.clip(x, p.lower, p.upper)
        activity = p.matrix @ x
        # Each inequality has a slack, which is measured from its side that is nearer to zero.
        loose = np.flatnonzero((np.diff(p.matrix.indptr) > 0) & (p.row_lower != p.row_upper))
        low = p.row_lower[loose]
        high = p.row_upper[loose]
        slack = np.where(np.abs(low) <= np.abs(high), activity[loose] - low, high - activity[loose])
        x = np.concatenate([x, np.clip(slack, 0.0, high - low)])
        return Sparse.join([part.into_block(x) for part in self.parts])

    # And back.

    def point(self, blocks: Sequence[Sparse]) -> Floats:
        """Join the blocks' vectors into the values of the variables that the chain has left."""
        p = self.p
        n = len(p.lower)
        x = np.zeros(n + len(p.row_lower))  # The rows' slacks follow the variables.
        x[:n] = np.where(p.lower == p.upper, p.lower, 0.0)
        for part, block in zip(self.parts, blocks, strict=False):
            x[part.columns] = part.out_of_block(block)
        return x[:n]

    def flow_sizes(self, x: Floats) -> Floats:
        """Return for each network's variable the size of the flows whose rounding may reach it, else NaN."""
        size = np.full(len(x), np.nan)
        for part in self.parts:
            if not isinstance(part.block, NetworkBlock) or not len(part.columns):
                continue
            is_typed = part.columns < len(x)
            columns = part.columns[is_typed]
            unit = np.abs(np.broadcast_to(part.scale, len(is_typed)))[is_typed]
            largest_flow = 0.0 if part.block.plain else np.max(np.abs(x[columns]) * unit)
            size[columns] = 10 * (part.block.demand.sum() + largest_flow) / unit
        return size

    def multipliers(self, solution: Solution) -> Multipliers:
        """Gather the duals of the blocks' rows and of the coupling rows, by the model's row numbers."""
        assert solution.prices is not None
        y = np.zeros(len(self.linking))
        n = len(self.p.lower)
        for part, duals in zip(self.parts, solution.duals or (), strict=False):
            y[part.rows] = part.row_duals(duals, solution.prices)
        first_row = len(solution.prices) - len(self.problem.coupling)
        prices = solution.prices[first_row:]
        y[self.linking] = -prices[: len(self.row_size)] / self.row_size
        return Multipliers(y[: len(self.flat.constraints)], np.zeros(n), np.zeros(n, bool))

    def solved_flows(self, solution: Solution, x: Floats) -> list[Solved]:
        """Return what each `Flows` keeps of a solution. A model that is written out has none."""
        return []

    # Names.

    def row_name(self, row: int) -> str:
        """Name a row for a message, in the words of the model as typed."""
        constraints = self.flat.constraints
        if row in self.chain.defined:  # All that is left of the row is its variable's bounds.
            return f"the bounds of {self.flat.variables[self.chain.defined[row]].name}"
        if row < len(constraints):
            return constraints[row].name
        return f"the domain of {self.terms.limit_names[row - len(constraints)]}"

    def limit_name(self, i: int) -> str:
        """Name the i-th of the coupling rows that are no rows of the model."""
        return f"the bounds of {self.flat.variables[self.cut.capped[i]].name}"

    def _name(self, part: Part) -> str:
        """Name a block after its first row, or else after its first variable."""
        if len(part.rows):
            return f"'{self.row_name(part.rows[0])}'"
        if len(part.columns):
            return f"'{self.flat.variables[part.columns[0]].name}'"
        return "(empty)"


def _is_idle(part: Part) -> bool:
    """Return whether a part is a network with no demand and no negative slope, which x = 0 solves."""
    block = part.block
    return isinstance(block, NetworkBlock) and is_plain(block) and not len(block.sinks)


def forms_of(chain: Chain) -> Forms:
    """Return the `Forms` that express the typed variables in those that the chain leaves free to move."""
    p = chain.p
    fixed = chain.p.lower == chain.p.upper
    forward = sp.eye_array(len(fixed), format="csr") if chain.forward is None else chain.forward
    offset = chain.offset + forward @ np.where(fixed, p.lower, 0.0)
    moving = keep_entries(forward, ~fixed[forward.indices])
    return Forms(chain.flat, chain.given or p, p, moving, offset)


class _CouplingNames(Sequence[str]):
    """The coupling rows' names, each made on demand, since Pyomo is slow to name a component."""

    def __init__(self, found: Structure) -> None:
        self._found = found
        self._rows = np.flatnonzero(found.linking).tolist()

    def __reduce__(self) -> tuple[type, tuple[list[str]]]:
        return list, (list(self),)  # Pickled as a list, so that the model is not sent along.

    def __len__(self) -> int:
        return self._found.cut.terms.size - self._found.cut.coupled.curved

    @overload
    def __getitem__(self, i: int) -> str: ...

    @overload
    def __getitem__(self, i: slice) -> list[str]: ...

    def __getitem__(self, i: int | slice) -> str | list[str]:
        if isinstance(i, slice):
            return [self[row] for row in range(len(self))[i]]
        if i >= len(self):
            raise IndexError(i)
        if i < len(self._rows):
            return self._found.row_name(self._rows[i])
        return self._found.limit_name(i - len(self._rows))


def _empty_part() -> Part:
    """Return a block with nothing in it. The engine needs one block, even where every variable is fixed."""
    graph = Graph(1, indices([]), indices([]), np.zeros(0), Sparse.empty(0))
    block = NetworkBlock("", graph, 0, indices([]), np.zeros(0))
    return Part(block, np.zeros(0, int), np.zeros(0, int), members=0)
