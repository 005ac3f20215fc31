"""Convex rows g(x) ≤ b, by a sequence of models that have none.

Each is a relaxation, for any λ ≥ 0 and any points x₁, x₂, …, so its bound holds and so does a proof that it is
infeasible:

    minimise  f(x) + λ·(g(x) − b)    subject to  g(xₖ) + ∇g(xₖ)·(x − xₖ) ≤ b  for each k.

A row's multiplier is its λ and those of its tangents together. The next λ is a little less than that. So the
objective has nearly all of the Lagrangian's curvature, and the newest tangent still binds and holds the row. The
error then falls about tenfold with each model, and the violation a hundredfold.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Floats
from pyomo_splt.plugin.chain import Chain
from pyomo_splt.plugin.objective.definitions import Definitions
from pyomo_splt.plugin.objective.gradient import Differentiator
from pyomo_splt.plugin.objective.split import NotConvex, Split
from pyomo_splt.plugin.objective.terms import ModelTerms
from pyomo_splt.plugin.reading.expressions import Linear, Node
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.polyhedron import Infeasible
from pyomo_splt.plugin.structure import forms_of

_KEPT = 0.9  # Of a multiplier, as the next λ,
_SLACK = 0.2  # and this share if no tangent binds.


class _Row(NamedTuple):
    number: int
    sign: float  # -1 for a row with a lower side.
    excess: Node  # g − b.
    guarded: bool  # Whether g has a domain, which only a λ above zero enforces.


class _Tangent(NamedTuple):
    row: int  # Among the convex ones.
    slope: sp.csr_array
    side: float


class ConvexRows:
    def __init__(self, typed: FlatModel, rows: list[_Row]) -> None:
        self.typed = typed
        self.rows = rows
        self.weight = np.array([float(row.guarded) for row in rows])
        self._tangents: list[_Tangent] = []
        self._slack = np.zeros(len(rows), int)  # For how many models in a row.

    @staticmethod
    def find(typed: FlatModel) -> "ConvexRows | None":
        """The nonlinear inequalities, if there are any and all are shown to be convex."""
        p = typed.polyhedron
        try:
            rows = list(
                _examined(typed, [r for r in typed.nonlinear if p.row_lower[r] != p.row_upper[r]])
            )
        except (NotConvex, Infeasible):
            return None
        return ConvexRows(typed, rows) if rows else None

    def excess(self, x: Floats) -> Floats:
        values = Differentiator(self.typed.column, x)
        return np.array([values.value(row.excess) for row in self.rows])

    @classmethod
    def in_place_of(cls, definitions: list[Definitions], typed: FlatModel) -> "ConvexRows | None":
        """Definitions set their variables' limits aside, which beside a Flows is too dear a gamble."""
        doubtful = typed.hidden and any(reduction.has_limits for reduction in definitions)
        return cls.find(typed) if doubtful else None

    def cut_at_start(self, x: Floats) -> None:
        """Beside a Flows, only the rows with a linear part in some other variable get a first cut."""
        typed = self.typed
        numbers = [row.number for row in self.rows]
        others = ~typed.hidden_variables()
        self.cut(x, not typed.hidden or abs(typed.polyhedron.matrix[numbers]) @ others > 0)

    def cut(self, x: Floats, wanted: Any = True) -> Floats:
        """Add the tangents at x of the `wanted` rows. Returns each row's size there."""
        slopes = Differentiator(self.typed.column, x)
        size = np.zeros(len(self.rows))
        for i, (row, asked) in enumerate(
            zip(self.rows, np.broadcast_to(wanted, len(size)), strict=True)
        ):
            slopes.gradient = [0.0] * len(x)
            slopes.add(1.0, row.excess)
            slope = np.array(slopes.gradient, float)
            excess = slopes.value(row.excess)
            if np.isfinite(slope).all() and np.isfinite(excess):
                size[i] = np.abs(slope) @ np.abs(x) + abs(row.excess[1])
                if asked and (slope.any() or excess > 0):
                    self._tangents.append(
                        _Tangent(i, sp.csr_array(slope[None]), slope @ x - excess)
                    )
        return size

    def relaxed(self, proximal: Floats | None = None) -> FlatModel:
        """Given a `proximal` point, the objective lacks the tangents there of its added terms.

        That is no relaxation, but its curvature bounds a model that too few tangents leave unbounded.
        """
        typed = self.typed
        tangents = self._tangents
        numbers = [row.number for row in self.rows]
        p = typed.polyhedron.only_rows(~np.isin(np.arange(len(typed.constraints)), numbers))
        if tangents:
            sides = np.array([tangent.side for tangent in tangents])
            p = p.with_rows(
                sp.vstack([tangent.slope for tangent in tangents]),
                np.full(len(sides), -np.inf),
                sides,
            )
        weights = self.weight if proximal is None else np.where(self.weight > 0, self.weight, 1.0)
        added = (
            "sum",
            0.0,
            tuple((float(w), row.excess) for w, row in zip(weights, self.rows, strict=True) if w),
        )
        parts = [(1.0, typed.tree), (typed.sense, added)]
        if proximal is not None:
            (slopes := Differentiator(typed.column, proximal)).add(1.0, added)
            slope = np.nan_to_num(np.array(slopes.gradient, float), posinf=0.0, neginf=0.0).tolist()
            parts.append(
                (-typed.sense, Linear(0.0, dict(zip(map(id, typed.variables), slope, strict=True))))
            )
        return replace(
            typed,
            polyhedron=p,
            tree=("sum", 0.0, tuple(parts)),
            objective=typed.constraints[numbers[0]] if typed.objective is None else typed.objective,
            constraints=[
                *typed.constraints,
                *(typed.constraints[numbers[tangent.row]] for tangent in tangents),
            ],
            constants=np.append(typed.constants, [abs(tangent.side) for tangent in tangents]),
            nonlinear={r: parts for r, parts in typed.nonlinear.items() if r not in set(numbers)},
        )

    def multipliers(self, duals: Floats) -> Floats:
        """From the duals of the last relaxed model, which have Pyomo's signs."""
        of_tangents = np.maximum(
            -self.typed.sense * np.nan_to_num(duals[len(self.typed.constraints) :]), 0.0
        )
        rows = np.array([tangent.row for tangent in self._tangents[: len(of_tangents)]], int)
        return self.weight + np.bincount(rows, of_tangents, len(self.rows))

    def typed_duals(self, duals: Floats) -> Floats:
        y = duals[: len(self.typed.constraints)].copy()
        for row, multiplier in zip(self.rows, self.multipliers(duals), strict=True):
            y[row.number] = -self.typed.sense * row.sign * multiplier + 0.0
        return y

    def update(self, multipliers: Floats) -> None:
        self._slack = np.where(multipliers > self.weight * (1 + 1e-6), 0, self._slack + 1)
        dropped = (self._slack > 2) & [not row.guarded for row in self.rows]
        self.weight = np.where(
            dropped, 0.0, multipliers * np.where(self._slack, _SLACK**self._slack, _KEPT)
        )


def _examined(typed: FlatModel, numbers: list[int]) -> Iterator[_Row]:
    p = typed.polyhedron
    linear = p.only_rows(~np.isin(np.arange(len(p.row_lower)), list(typed.nonlinear)))
    forms = forms_of(Chain.of(replace(typed, polyhedron=linear)))
    for r in numbers:
        if np.isfinite(p.row_lower[r]) == np.isfinite(p.row_upper[r]):
            raise NotConvex
        sign, side = (
            (1.0, p.row_upper[r]) if np.isfinite(p.row_upper[r]) else (-1.0, p.row_lower[r])
        )
        coefficients = {id(typed.variables[v]): c for v, c in p.entries(r).items()}
        parts = [*typed.nonlinear[r], (1.0, Linear(0.0, coefficients))]
        excess = ("sum", -sign * float(side), tuple((sign * c, node) for c, node in parts))
        alone = replace(typed, tree=excess, sense=1.0, objective=typed.constraints[r])
        terms = ModelTerms(Split(alone, forms), linear)
        if terms.joint and not terms.joint.convex:
            raise NotConvex
        yield _Row(r, sign, excess, bool(terms.poles or terms.limit_names))
