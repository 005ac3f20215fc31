"""Turning chosen rows into coupling rows, and cutting what is left into blocks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.problem import NetworkBlock
from pyomo_splt.plugin.objective.terms import ModelTerms
from pyomo_splt.plugin.reading.polyhedron import Polyhedron, keep_rows
from pyomo_splt.plugin.reductions.networks import NetworkBuilder, Part
from pyomo_splt.plugin.reductions.partition import Allowed, Partition


class Coupled(NamedTuple):
    """The model with a penalty in place of each coupling row."""

    p: Polyhedron  # Without those rows.
    linking: Ints  # Flags for them.
    size: Floats  # Each was divided by this.
    terms: T.Terms
    totals: sp.csr_array
    curved: int  # The terms that come before the penalties.

    @staticmethod
    def of(p: Polyhedron, linking: Ints, terms: T.Terms, totals: sp.csr_array) -> "Coupled":
        rows = p.matrix[linking]
        size = abs(rows).max(axis=1).toarray() if rows.shape[0] else np.zeros(0)
        rest = replace(p, matrix=keep_rows(p.matrix, ~linking))
        return Coupled(rest, linking, size, terms, totals, terms.size).with_rows(
            sp.diags_array(1 / size) @ rows,
            p.row_lower[linking] / size,
            p.row_upper[linking] / size,
        )

    def with_rows(self, rows: sp.csr_array, lower: Floats, upper: Floats) -> "Coupled":
        totals = sp.vstack([self.totals, rows], format="csr")
        return self._replace(terms=T.with_penalties(self.terms, lower, upper), totals=totals)


class Blocking(NamedTuple):
    coupled: Coupled
    terms: T.Terms  # With a penalty for each of the `capped`,
    capped: list[int]  # the variables whose upper bounds follow the coupling rows.
    parts: list[Part]
    least_slope: Floats  # Of the objective in each variable, within the bounds.
    builder: NetworkBuilder
    further: Sequence[NetworkBlock] = ()  # Blocks whose variables the model does not show,
    constant: float = 0.0  # and what their terms add to the objective.

    @property
    def all_networks(self) -> bool:
        return all(isinstance(p.block, NetworkBlock) or not len(p.rows) for p in self.parts)


def cut(
    model_terms: ModelTerms, coupled: Coupled, allowed: Allowed, outside: Ints | bool = False
) -> Blocking:
    """`outside` flags the variables that are to be in none of these blocks."""
    p = coupled.p
    slopes = _least_slopes(model_terms, coupled)
    partition = Partition(
        p, model_terms.cost, coupled.totals, slopes, coupled.curved, np.asarray(outside)
    )
    parts = partition.parts(allowed)
    capped = partition.builder.capped
    terms = T.with_penalties(coupled.terms, np.full(len(capped), -np.inf), p.upper[capped])
    return Blocking(coupled, terms, capped, parts, slopes, partition.builder)


def _least_slopes(model_terms: ModelTerms, coupled: Coupled) -> Floats:
    p = coupled.p
    terms = coupled.terms
    totals = coupled.totals
    ends = []
    for side, (reach, edge) in enumerate(zip(p.activity(totals), (T.LOW, T.HIGH), strict=True)):
        steep = np.inf if side else -np.inf
        slope = evaluate(terms, np.where(np.isfinite(reach), reach, 0.0), True)[1]
        slope[~np.isfinite(reach) | np.isnan(slope)] = steep
        penalty = terms.table[:, T.KIND] == T.PENALTY
        slope[penalty] = np.where(np.isfinite(terms.table[penalty, edge]), steep, 0.0)
        slope[[term for term, end, _ in model_terms.poles if end == side]] = steep
        slope[: model_terms.joint.size if model_terms.joint else 0] = steep
        ends.append(slope)
    entries = totals.tocoo()
    least = entries.data * np.where(entries.data > 0, ends[0][entries.row], ends[1][entries.row])
    total = model_terms.cost + np.bincount(entries.col, least, len(p.lower))
    return total + 1e-14 * np.abs(model_terms.cost)
