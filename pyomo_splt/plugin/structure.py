"""The end of the chain: terms, coupling rows and blocks for the engine, and the way back from them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, overload

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.batch import is_plain
from pyomo_splt.core.arrays import Floats, Sparse, indices
from pyomo_splt.core.problem import Graph, NetworkBlock, Problem
from pyomo_splt.core.solution import Solution
from pyomo_splt.hiding import Solved
from pyomo_splt.plugin.again.cut import ChosenCut
from pyomo_splt.plugin.chain import Chain, Multipliers
from pyomo_splt.plugin.cut_choice import UNCUT, Cuts
from pyomo_splt.plugin.cutting import Blocking, Coupled, Cutter
from pyomo_splt.plugin.objective.forms import Forms
from pyomo_splt.plugin.objective.split import Split
from pyomo_splt.plugin.objective.terms import ModelTerms
from pyomo_splt.plugin.placement import Placement
from pyomo_splt.plugin.reading.polyhedron import Polyhedron, keep_entries, keep_rows
from pyomo_splt.plugin.reductions.declared import Declared
from pyomo_splt.plugin.reductions.networks import Part
from pyomo_splt.plugin.reductions.partition import Allowed
from pyomo_splt.plugin.reductions.shared_graphs import on_shared_graphs
from pyomo_splt.solvers.protocol import Snapshot

# A linear program with fewer variables is best left whole to the simplex method.
_WHOLE_LP = 200_000
# A linear program whose blocks are all networks is worth cutting from this many variables.
_WHOLE_NETWORK_LP = 5000


class Splitting(NamedTuple):
    """How hard to look for blocks, and which forms of block are allowed."""

    sought: bool = False  # Whether to look for coupling rows.
    always: bool = False  # Whether to look for them even in a small linear program.
    allowed: Allowed = Allowed()
    by_work: bool = False  # Whether the cut with the least work wins, or any that leaves networks.
    known: ChosenCut | None = None  # The cut of an earlier solve.


class Structure:
    """Builds the engine's `Problem` from a chain, and maps points and duals between the two."""

    by_name = True  # Whether the model's own variables make up a whole point, and so a checkpoint.

    def __init__(self, chain: Chain, splitting: Splitting, terms: ModelTerms | None = None) -> None:
        self.chain = chain
        self.flat = chain.flat
        self._splitting = splitting
        self.terms = terms or ModelTerms(Split(self.flat, forms_of(chain)), chain.p)
        p = within_domains(chain.p, self.terms)
        self._uncut = p
        self.why_cut = f"{UNCUT}, since no coupling rows are sought"
        self.is_whole_lp = False  # Whether it is a linear program that is too small to be cut.
        self.chosen_cut: ChosenCut | None = None  # None unless coupling rows were sought.
        self.cut = self._cut(p)
        self._splitting = splitting._replace(known=None)  # The earlier solve's arrays may go.
        self.p = self.cut.coupled.p
        self.linking = self.cut.coupled.linking
        self.row_size = self.cut.coupled.size
        working = [part for part in self.cut.parts if not is_idle(part)]
        self.idle = len(self.cut.parts) - len(working)
        self.parts = self._for_engine(working)
        self._placement = Placement(self.p, self.parts)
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
        if splitting.sought and self.terms.joint is None:
            self.chosen_cut = self._known_or_best_cut(p, splitting.known)
            self.why_cut = self.chosen_cut.why
            if self.chosen_cut.blocking is not None:
                return self.chosen_cut.blocking
            self.is_whole_lp = True
        no_rows = np.zeros(len(p.row_lower), bool)
        coupled = Coupled.of(p, no_rows, self.terms.table, self.terms.totals)
        return Cutter(self.terms, coupled).cut(Allowed(tiny=splitting.allowed.tiny))

    def _known_or_best_cut(self, p: Polyhedron, known: ChosenCut | None) -> ChosenCut:
        """Cut as the earlier solve did if that still suits the model, and otherwise search."""
        carried = known.carried_to(self.terms, p, self._splitting.allowed) if known else None
        if carried is not None:
            return carried
        cuts = self.cuts()
        found = self._cut_if_it_pays(cuts, len(p.lower))
        if found is None:
            return ChosenCut(self.terms, p, self.why_cut)
        best, why = found
        return ChosenCut(self.terms, p, why, best, cuts.cutter(best.coupled.linking))

    def _cut_if_it_pays(self, cuts: Cuts, variables: int) -> tuple[Blocking, str] | None:
        """Return the best cut and the reason for it, or None for a linear program that is best left whole."""
        splitting = self._splitting
        if splitting.always or self.terms.table.size > 0 or variables > _WHOLE_LP:
            if splitting.by_work:
                return cuts.cheapest()
            return cuts.into_networks(), "so as to leave networks"
        if not splitting.allowed.shared or variables <= _WHOLE_NETWORK_LP:
            return None
        if not _is_several_networks(cuts.into_networks()):
            return None
        blocking, why = cuts.cheapest()
        return (blocking, why) if _is_several_networks(blocking) else None

    def cuts(self) -> Cuts:
        """Return the ways in which the model's rows may be cut."""
        declared = Declared(self.flat.constraints, len(self._uncut.row_lower))
        return Cuts(self.terms, self._uncut, declared, self._splitting.allowed)

    # From the model to the blocks.

    @property
    def wants_duals(self) -> bool:
        """Whether `multipliers` needs the duals of the blocks' own rows."""
        return True

    def restart(self, last: Solution, x: Floats, solved: list[Solved]) -> Snapshot:
        """Return a start from the solution of a model that differs only in its objective and its rows."""
        return self.start(x)

    def start(self, values: Floats | None) -> Snapshot:
        """Return where to begin. `values` are those of a warm start, with NaN where a variable has none."""
        if values is not None and np.isfinite(values).any():
            return Snapshot(self.guess(np.where(np.isfinite(values), values, 0.0)))
        if self.terms.joint:
            return Snapshot(self.guess(self.terms.interior), is_domain_point=True)
        return Snapshot()

    def guess(self, x: Floats) -> Sparse:
        """Return the model's values as a point of the blocks. The engine repairs it where it must."""
        return self._placement.guess(x)

    # And back.

    def point(self, blocks: Sequence[Sparse]) -> Floats:
        """Join the blocks' vectors into the values of the variables that the chain has left."""
        return self._placement.point(blocks)

    def flow_sizes(self, x: Floats) -> Floats:
        """Return for each network's variable the size of the flows whose rounding may reach it, else NaN."""
        return self._placement.flow_sizes(x)

    def multipliers(self, solution: Solution) -> Multipliers:
        """Gather the duals of the blocks' rows and of the coupling rows, by the model's row numbers."""
        assert solution.prices is not None
        y = self._placement.row_duals(solution.duals or (), solution.prices)
        n = len(self.p.lower)
        first_row = len(solution.prices) - len(self.problem.coupling)
        prices = solution.prices[first_row:]
        y[self.linking] = -prices[: len(self.row_size)] / self.row_size
        return Multipliers(y[: len(self.flat.constraints)], np.zeros(n), np.zeros(n, bool))

    def solved(self, solution: Solution, x: Floats, feasibility_tol: float) -> list[Solved]:
        """Return what each `Flows` and `Blocks` keeps of a solution. A model that is written out has none."""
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


def within_domains(p: Polyhedron, terms: ModelTerms) -> Polyhedron:
    """Add the limits that keep the terms within their domains.

    A limit on one variable becomes a bound, since as a row it would make a block of its own.
    """
    _, lower_sides, _ = terms.limits
    if not len(lower_sides):
        return p
    first = len(p.row_lower)
    p = p.with_rows(*terms.limits)
    a = p.matrix
    single = np.flatnonzero(np.diff(a.indptr)[first:] == 1) + first
    lower = p.lower.copy()
    upper = p.upper.copy()
    column = a.indices[a.indptr[single]]
    lower[column] = np.maximum(lower[column], p.row_lower[single])
    upper[column] = np.minimum(upper[column], p.row_upper[single])
    matrix = keep_rows(a, ~np.isin(np.arange(a.shape[0]), single))
    return replace(p, matrix=matrix, lower=lower, upper=upper)


def _is_several_networks(blocking: Blocking) -> bool:
    return blocking.all_networks and len(blocking.parts) > 1


def is_idle(part: Part) -> bool:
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
