"""From a flat model to the engine's Problem: reductions, terms, coupling rows and blocks."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.batch import is_plain
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Ints, Sparse, indices
from pyomo_splt.core.errors import ModelError
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.problem import Graph, NetworkBlock, Problem
from pyomo_splt.plugin.flows.roads import Columns
from pyomo_splt.plugin.flows.routing import Routing
from pyomo_splt.plugin.objective.elimination import Elimination
from pyomo_splt.plugin.objective.forms import Forms
from pyomo_splt.plugin.objective.split import NotConvex, Split
from pyomo_splt.plugin.objective.terms import ModelTerms
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.polyhedron import Polyhedron, keep_entries, keep_rows
from pyomo_splt.plugin.reductions.linking import find_linking, side_rows
from pyomo_splt.plugin.reductions.nesting import Nesting
from pyomo_splt.plugin.reductions.networks import Part
from pyomo_splt.plugin.reductions.partition import Allowed, Partition
from pyomo_splt.plugin.reductions.substitution import Substitution
from pyomo_splt.plugin.reductions.tightening import Tightening, without_fixed

_CHAIN = 8  # Totals may be defined through other totals this many levels deep.
_TIGHTENINGS = 5
_WHOLE_LP = 200_000  # A linear program with no more variables is best left whole to the simplex.


def find_structure(flat: FlatModel, split: str = "auto", kernel: bool = True) -> "Structure":
    """An objective that is not convex as typed gets a second look, with the equalities used."""
    try:
        return Structure(flat, split, kernel)
    except NotConvex as refusal:
        elimination = Elimination(flat)
        with suppress(NotConvex):
            if elimination.replaced.any() and not flat.hidden:
                return Structure(elimination.reduced, split, kernel)
        raise ModelError(str(refusal)) from None
    except RecursionError:
        raise ModelError(f"model '{flat.name}' nests its definitions too deeply") from None


class Structure:
    """`split` is "auto", "always" or "never": whether to look for coupling rows.

    "unreduced" is "never", and also leaves every row as it was typed. Without `kernel`, nothing becomes a
    coupling row only so that a block suits the network kernel.
    """

    def __init__(self, flat: FlatModel, split: str = "auto", kernel: bool = True) -> None:
        self.flat = flat
        if flat.hidden:
            Tightening(flat.polyhedron)  # Only to find crossed bounds, and empty rows that fail.
        self.reductions: list[Any] = []
        self.defined: dict[int, int] = {}  # For each defining row, the total that it defined.
        self.p, forms = self._reduce(split != "unreduced")
        objective = Split(flat, forms)
        self.terms = ModelTerms(objective, self.p)
        p = self.p.with_rows(*self.terms.limits)
        if len(self.terms.limits[1]):
            p = self._single_limits_as_bounds(p)
        linking = np.zeros(len(p.row_lower), bool)
        self.routing = Routing(flat, p) if flat.hidden else None
        curved = self.terms.table.size > 0 or len(p.lower) > _WHOLE_LP
        splits = self.terms.joint is None and (split == "always" or (split == "auto" and curved))
        if self.routing:
            p = replace(
                p,
                matrix=keep_rows(
                    p.matrix, ~np.isin(np.arange(len(linking)), self.routing.kept_rows)
                ),
            )
            linking, splits = abs(p.matrix) @ self.routing.is_hidden > 0, False
        if splits:
            linking = find_linking(p, self.terms.totals, self._families(len(linking)))
        flexible = splits and not flat.as_released
        cut = self._cut(p, linking, Allowed(flexible, flexible and kernel, flat.as_released))
        if flexible and kernel and len(cut.parts) > 1 and not cut.all_networks:
            side = side_rows(p, linking)
            further = self._cut(p, linking | side, Allowed(True, True)) if side.any() else cut
            cut = further if further.all_networks else cut
        self.p, self.linking, self.row_size, self.capped, terms, parts, routed = cut
        # A network with no demand and no negative slope is solved by x = 0 and y = 0.
        self.parts = [
            p for p in parts if not is_plain(p.block) or len(getattr(p.block, "sinks", ()))
        ]
        self.idle = len(parts) - len(self.parts)
        self.parts = self.parts or ([] if routed else [_empty_part()])
        for part in self.parts:
            part.block.name = self._name(part)
        self.problem = Problem(
            terms,
            [*(part.block for part in self.parts), *routed],
            self.terms.constant + (self.routing.constant if self.routing else 0.0),
            flat.name,
            flat.sense,
            _CouplingNames(self),
            self.terms.poles,
            self.terms.joint,
        )

    def _cut(self, p: Polyhedron, linking: Ints, allowed: Allowed) -> "_Cut":
        rows = p.matrix[linking]
        size = abs(rows).max(axis=1).toarray() if rows.shape[0] else np.zeros(0)
        routing, terms, totals = self.routing, self.terms.table, self.terms.totals
        terms, totals = routing.with_costs(terms, totals) if routing else (terms, totals)
        curved, totals = (
            terms.size,
            sp.vstack([totals, sp.diags_array(1 / size) @ rows], format="csr"),
        )
        terms = T.with_penalties(terms, p.row_lower[linking] / size, p.row_upper[linking] / size)
        terms, totals = routing.with_limits(terms, totals) if routing else (terms, totals)
        p = replace(p, matrix=keep_rows(p.matrix, ~linking))
        loose = routing.relaxed(p) if routing else p
        slopes, cost = self._least_slopes(loose, terms, totals), self.terms.cost
        partition = Partition(loose, cost, totals, slopes, curved, self.flat.hidden_variables())
        parts, builder = partition.parts(allowed), partition.builder
        terms = T.with_penalties(
            terms, np.full(len(builder.capped), -np.inf), p.upper[builder.capped]
        )
        by_term = builder.private, builder.one_signed
        routed = (
            routing.blocks(Columns(cost, sp.csc_array(totals), slopes, *by_term)) if routing else []
        )
        return _Cut(p, linking, size, builder.capped, terms, parts, routed)

    def _reduce(self, rows_too: bool) -> tuple[Polyhedron, Forms]:
        flat, n = self.flat, len(self.flat.variables)
        nonlinear = flat.curved_variables()
        forward, offset = sp.eye_array(n, format="csr"), np.zeros(n)
        # A row that became a bound on a hidden variable would lose its dual.
        tighten = self._tighten if rows_too and not flat.hidden else without_fixed
        p = given = tighten(flat.polyhedron)
        for level in range(_CHAIN if rows_too else 0):
            found = Substitution.find(p, nonlinear, flat.hidden_variables())
            if found is None:
                break
            p, nonlinear = self._apply(found), found.nonlinear
            self.defined.update(zip(found.rows.tolist(), found.columns.tolist(), strict=True))
            offset = forward @ found.offset + offset
            forward = sp.csr_array(forward @ found.forward) if level else found.forward
        if p is not given:
            p = tighten(p)
        if rows_too and not (flat.as_released or flat.hidden) and (nesting := Nesting.find(p)):
            p = self._apply(nesting)
        fixed = p.lower == p.upper
        offset = offset + forward @ np.where(fixed, p.lower, 0.0)
        return p, Forms(flat, given, p, keep_entries(forward, ~fixed[forward.indices]), offset)

    def _tighten(self, p: Polyhedron) -> Polyhedron:
        """Fixing variables can leave further rows with just one, so repeat a few times."""
        for _ in range(_TIGHTENINGS):
            p = self._apply(Tightening(p))
            a = p.matrix
            single = np.flatnonzero(np.diff(a.indptr) == 1)
            alone = np.bincount(a.indices, minlength=a.shape[1])[a.indices[a.indptr[single]]] == 1
            if not (alone | (p.row_lower != p.row_upper)[single]).any():
                break  # What is left are the leaves of networks, which do no harm.
        return p

    def _apply(self, reduction: Any) -> Polyhedron:
        self.reductions.append(reduction)
        return reduction.reduced

    def _single_limits_as_bounds(self, p: Polyhedron) -> Polyhedron:
        """A domain's limit on one variable is a bound, and would otherwise make a block of it."""
        a, first = p.matrix, len(self.flat.constraints)
        single = np.flatnonzero(np.diff(a.indptr)[first:] == 1) + first
        lower, upper, column = p.lower.copy(), p.upper.copy(), a.indices[a.indptr[single]]
        lower[column] = np.maximum(lower[column], p.row_lower[single])
        upper[column] = np.minimum(upper[column], p.row_upper[single])
        return replace(
            p,
            matrix=keep_rows(a, ~np.isin(np.arange(a.shape[0]), single)),
            lower=lower,
            upper=upper,
        )

    def _families(self, rows: int) -> Ints:
        owners = [id(constraint.parent_component()) for constraint in self.flat.constraints]
        owners += [0] * (rows - len(owners))
        _, first, family = np.unique(
            np.array(owners, np.int64), return_index=True, return_inverse=True
        )
        return np.argsort(np.argsort(first))[family]

    def _least_slopes(self, p: Polyhedron, terms: T.Terms, totals: sp.csr_array) -> Floats:
        """For each variable, the least that the objective's slope can be within the bounds."""
        ends = []
        for side, (reach, edge) in enumerate(zip(p.activity(totals), (T.LOW, T.HIGH), strict=True)):
            steep = np.inf if side else -np.inf
            slope = evaluate(terms, np.where(np.isfinite(reach), reach, 0.0), True)[1]
            slope[~np.isfinite(reach) | np.isnan(slope)] = steep
            penalty = terms.table[:, T.KIND] == T.PENALTY
            slope[penalty] = np.where(np.isfinite(terms.table[penalty, edge]), steep, 0.0)
            slope[[term for term, end, _ in self.terms.poles if end == side]] = steep
            slope[: self.terms.joint.size if self.terms.joint else 0] = steep
            ends.append(slope)
        entries = totals.tocoo()
        least = entries.data * np.where(
            entries.data > 0, ends[0][entries.row], ends[1][entries.row]
        )
        total = self.terms.cost + np.bincount(entries.col, least, len(p.lower))
        return total + 1e-14 * np.abs(self.terms.cost)

    def row_name(self, row: int) -> str:
        constraints = self.flat.constraints
        if row in self.defined:  # All that is left of the row is its variable's bounds.
            return f"the bounds of {self.flat.variables[self.defined[row]].name}"
        if row < len(constraints):
            return constraints[row].name
        return f"the domain of {self.terms.limit_names[row - len(constraints)]}"

    def _name(self, part: Part) -> str:
        if len(part.rows):
            return f"'{self.row_name(part.rows[0])}'"
        return f"'{self.flat.variables[part.columns[0]].name}'" if len(part.columns) else "(empty)"


class _Cut(NamedTuple):
    p: Polyhedron  # Without the coupling rows.
    linking: Ints
    row_size: Floats
    capped: list[int]  # The variables whose upper bounds follow the coupling rows.
    terms: T.Terms
    parts: list[Part]
    routed: list[NetworkBlock]  # Those of any Flows.

    @property
    def all_networks(self) -> bool:
        return all(isinstance(p.block, NetworkBlock) or not len(p.rows) for p in self.parts)


class _CouplingNames(Sequence[str]):
    """Pyomo is slow to name a component, and few of these are ever asked for."""

    def __init__(self, found: Structure) -> None:
        self._found, self._rows = found, np.flatnonzero(found.linking).tolist()
        self._limits = found.routing.limit_names() if found.routing else []

    def __len__(self) -> int:
        return len(self._rows) + len(self._limits) + len(self._found.capped)

    def __getitem__(self, i: Any) -> Any:
        found = self._found
        if i < len(self._rows):
            return found.row_name(self._rows[i])
        if self._limits:
            return self._limits[i - len(self._rows)]
        return f"the bounds of {found.flat.variables[found.capped[i - len(self._rows)]].name}"


def _empty_part() -> Part:
    """The engine wants one block, even where every variable is fixed."""
    graph = Graph(1, indices([]), indices([]), np.zeros(0), Sparse.of([0], [], []))
    block = NetworkBlock("", graph, 0, indices([]), np.zeros(0))
    return Part(block, np.zeros(0, int), np.zeros(0, int), members=0)
