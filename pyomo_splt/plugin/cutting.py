"""Turning chosen rows into coupling rows, and cutting what is left into blocks."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Flags, Floats
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.problem import Block, NetworkBlock
from pyomo_splt.plugin.objective.terms import ModelTerms
from pyomo_splt.plugin.reading.polyhedron import Polyhedron, keep_rows
from pyomo_splt.plugin.reductions.networks import NetworkBuilder, Part
from pyomo_splt.plugin.reductions.partition import Allowed, Partition


class Coupled(NamedTuple):
    """The model with a penalty in place of each coupling row."""

    p: Polyhedron  # Without the coupling rows.
    linking: Flags  # Which of the model's rows are coupling rows.
    size: Floats  # Each coupling row was divided by this, its largest coefficient.
    terms: T.Terms
    totals: sp.csr_array
    curved: int  # The number of terms that come before the penalties.

    @staticmethod
    def of(p: Polyhedron, linking: Flags, terms: T.Terms, totals: sp.csr_array) -> "Coupled":
        """Take the `linking` rows out of p, and give each a total and a penalty."""
        rows = p.matrix[linking]
        size = abs(rows).max(axis=1).toarray() if rows.shape[0] else np.zeros(0)
        rest = replace(p, matrix=keep_rows(p.matrix, ~linking))
        unpenalised = Coupled(rest, linking, size, terms, totals, terms.size)
        return unpenalised.with_rows(
            sp.diags_array(1 / size) @ rows,
            p.row_lower[linking] / size,
            p.row_upper[linking] / size,
        )

    def with_rows(self, rows: sp.csr_array, lower: Floats, upper: Floats) -> "Coupled":
        """Add a total and a penalty for each of these rows."""
        totals = sp.vstack([self.totals, rows], format="csr")
        return self._replace(terms=T.with_penalties(self.terms, lower, upper), totals=totals)


class Blocking(NamedTuple):
    """One way to cut a model into blocks."""

    coupled: Coupled
    terms: T.Terms  # With one more penalty for each capped variable.
    capped: list[int]  # The variables whose upper bounds are held as coupling rows are.
    parts: list[Part]
    least_slope: Floats  # Of the objective in each variable, within the bounds.
    builder: NetworkBuilder
    further: Sequence[Block] = ()  # Blocks whose variables the model does not show.
    constant: float = 0.0  # What the further blocks' terms add to the objective.

    @property
    def all_networks(self) -> bool:
        """Whether every block that has rows is a network."""
        return all(isinstance(part.block, NetworkBlock) for part in self.parts if len(part.rows))


class Cutter:
    """Cuts the rows that do not couple into blocks. `outside` flags the variables that belong to none of them."""

    def __init__(
        self, model_terms: ModelTerms, coupled: Coupled, outside: Flags | bool = False
    ) -> None:
        self._coupled = coupled
        self._slopes = _least_slopes(model_terms, coupled)
        self._partition = Partition(
            coupled.p,
            model_terms.cost,
            coupled.totals,
            self._slopes,
            coupled.curved,
            np.asarray(outside),
        )

    def with_sides(self, p: Polyhedron) -> "Cutter":
        """Return the cutter of p, whose rows are this one's equalities with other right-hand sides."""
        other = copy.copy(self)
        other._coupled = self._coupled._replace(p=p)
        other._partition = self._partition.with_sides(p.row_lower)
        return other

    def cut(self, allowed: Allowed) -> Blocking:
        """Return the blocks, in the forms that are allowed."""
        coupled = self._coupled
        parts = self._partition.parts(allowed)
        builder = self._partition.builder
        capped = builder.capped
        no_lower = np.full(len(capped), -np.inf)
        terms = T.with_penalties(coupled.terms, no_lower, coupled.p.upper[capped])
        return Blocking(coupled, terms, capped, parts, self._slopes, builder)


def _least_slopes(model_terms: ModelTerms, coupled: Coupled) -> Floats:
    """Return, for each variable, the least slope that the objective can have within the bounds."""
    lowest, highest = coupled.p.activity(coupled.totals)
    at_lowest = _slopes_at_end(model_terms, coupled, lowest, is_upper=False)
    at_highest = _slopes_at_end(model_terms, coupled, highest, is_upper=True)
    # A convex term's slope rises with its total, so a positive coefficient is least at the low end.
    entries = coupled.totals.tocoo()
    slope = np.where(entries.data > 0, at_lowest[entries.row], at_highest[entries.row])
    of_terms = np.bincount(entries.col, entries.data * slope, len(coupled.p.lower))
    rounding = 1e-14 * np.abs(model_terms.cost)
    return model_terms.cost + of_terms + rounding


def _slopes_at_end(
    model_terms: ModelTerms, coupled: Coupled, end: Floats, is_upper: bool
) -> Floats:
    """Return each term's slope at one end of its total's range. A slope with no limit is infinite."""
    terms = coupled.terms
    steep = np.inf if is_upper else -np.inf
    slope = evaluate(terms, np.where(np.isfinite(end), end, 0.0), True)[1]
    slope[~np.isfinite(end) | np.isnan(slope)] = steep
    is_penalty = terms.table[:, T.KIND] == T.PENALTY
    row_side = terms.table[is_penalty, T.HIGH if is_upper else T.LOW]
    slope[is_penalty] = np.where(np.isfinite(row_side), steep, 0.0)
    with_pole = [term for term, side, _ in model_terms.poles if side == int(is_upper)]
    slope[with_pole] = steep
    if model_terms.joint:
        slope[: model_terms.joint.size] = steep
    return slope
