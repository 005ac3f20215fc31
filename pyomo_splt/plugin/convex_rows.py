"""Convex rows g(x) ≤ b, by a sequence of models that have none.

Each is a relaxation, for any λ ≥ 0 and any points x₁, x₂, …, so its bound holds and so does a proof that it is
infeasible:

    minimise  f(x) + λ·(g(x) − b)    subject to  g(xₖ) + ∇g(xₖ)·(x − xₖ) ≤ b  for each k.

A row's multiplier is its λ and those of its tangents together. The next λ is a little less than that. So the
objective has nearly all of the Lagrangian's curvature, and the newest tangent still binds and holds the row. The
error then falls about tenfold with each model, and the violation a hundredfold.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Flags, Floats
from pyomo_splt.plugin.chain import Chain
from pyomo_splt.plugin.objective.definitions import Definitions
from pyomo_splt.plugin.objective.gradient import Differentiator
from pyomo_splt.plugin.objective.split import NotConvex, Split
from pyomo_splt.plugin.objective.terms import ModelTerms
from pyomo_splt.plugin.outcome import Conflict
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.nodes import Linear, Node, Sum
from pyomo_splt.plugin.reading.polyhedron import Infeasible, Polyhedron
from pyomo_splt.plugin.structure import forms_of

_KEPT = 0.9  # The share of a row's multiplier that becomes its next λ.
_SLACK = (
    0.2  # Replaces _KEPT, once for each successive model in which none of the row's tangents binds.
)


class _Row(NamedTuple):
    """Holds a convex row, as g(x) − b ≤ 0."""

    number: int  # Among the model's constraints.
    sign: float  # -1 for a row with a lower side.
    excess: Sum[Node]  # g − b.
    guarded: bool  # Whether g has a domain, which only a λ above zero enforces.


class _Tangent(NamedTuple):
    """Holds the cut slope·x ≤ side, a tangent of one convex row."""

    row: int  # The row's place among the convex rows.
    slope: sp.csr_array
    side: float


class ConvexRows:
    """Keeps the λ and the tangents of a model's convex rows, and builds each relaxed model from them."""

    def __init__(self, typed: FlatModel, rows: list[_Row]) -> None:
        self.typed = typed
        self.rows = rows
        self.weight = np.array([float(row.guarded) for row in rows])  # Each row's λ.
        self._tangents: list[_Tangent] = []
        # For each row, the number of successive models in which none of its tangents has bound.
        self._slack = np.zeros(len(rows), int)

    @staticmethod
    def find(typed: FlatModel) -> "ConvexRows | None":
        """Return the nonlinear inequalities, if there are any and all are shown to be convex."""
        p = typed.polyhedron
        inequalities = [row for row in typed.nonlinear if p.row_lower[row] != p.row_upper[row]]
        try:
            rows = list(_examined(typed, inequalities))
        except (NotConvex, Infeasible):
            return None
        return ConvexRows(typed, rows) if rows else None

    def excess(self, x: Floats) -> Floats:
        """Return g(x) − b for each row."""
        values = Differentiator(self.typed.column, x)
        return np.array([values.value(row.excess) for row in self.rows])

    @classmethod
    def in_place_of(cls, definitions: list[Definitions], typed: FlatModel) -> "ConvexRows | None":
        """Return convex rows to use where definitions have set limits aside in a model with a Flows.

        If such a limit turned out to bind, a long solve would have been wasted.
        """
        doubtful = typed.hides and any(reduction.has_limits for reduction in definitions)
        return cls.find(typed) if doubtful else None

    def cut_at_start(self, x: Floats) -> None:
        """Add the first tangents. Beside a Flows, only rows with a linear part in another variable get one."""
        typed = self.typed
        if not typed.hides:
            self.cut(x)
            return
        linear_parts = typed.polyhedron.matrix[[row.number for row in self.rows]]
        self.cut(x, abs(linear_parts) @ ~typed.hidden_variables() > 0)

    def cut(self, x: Floats, wanted: Flags | bool = True) -> Floats:
        """Add the tangents at x of the `wanted` rows, and return each row's size there."""
        slopes = Differentiator(self.typed.column, x)
        size = np.zeros(len(self.rows))
        is_wanted = np.broadcast_to(wanted, len(self.rows))
        for i, row in enumerate(self.rows):
            slopes.gradient = [0.0] * len(x)
            slopes.add(1.0, row.excess)
            slope = np.array(slopes.gradient, float)
            excess = slopes.value(row.excess)
            if not (np.isfinite(slope).all() and np.isfinite(excess)):
                continue
            size[i] = np.abs(slope) @ np.abs(x) + abs(row.excess.constant)
            if is_wanted[i] and (slope.any() or excess > 0):
                self._tangents.append(_Tangent(i, sp.csr_array(slope[None]), slope @ x - excess))
        return size

    def relaxed(self, proximal: Floats | None = None) -> FlatModel:
        """Return the model with tangents in place of the convex rows, and λ·(g − b) in its objective.

        Given a `proximal` point, the added terms lose their slopes at that point. The result is then no
        relaxation, but its curvature bounds a model that too few tangents leave unbounded.
        """
        typed = self.typed
        numbers = [row.number for row in self.rows]
        convex = set(numbers)
        # Messages name a tangent by its row, and a missing objective by the first convex row.
        tangent_owners = [typed.constraints[numbers[tangent.row]] for tangent in self._tangents]
        objective = typed.constraints[numbers[0]] if typed.objective is None else typed.objective
        return replace(
            typed,
            polyhedron=self._polyhedron(numbers),
            tree=self._lagrangian(proximal),
            objective=objective,
            constraints=[*typed.constraints, *tangent_owners],
            constants=np.append(typed.constants, [abs(tangent.side) for tangent in self._tangents]),
            nonlinear={row: parts for row, parts in typed.nonlinear.items() if row not in convex},
        )

    def _polyhedron(self, numbers: list[int]) -> Polyhedron:
        """Return the typed polyhedron without the rows of these numbers, and with the tangents."""
        is_convex = np.isin(np.arange(len(self.typed.constraints)), numbers)
        p = self.typed.polyhedron.only_rows(~is_convex)
        if not self._tangents:
            return p
        slopes = sp.vstack([tangent.slope for tangent in self._tangents])
        sides = np.array([tangent.side for tangent in self._tangents])
        return p.with_rows(slopes, np.full(len(sides), -np.inf), sides)

    def _lagrangian(self, proximal: Floats | None) -> Node:
        """Return the tree of the objective of `relaxed`."""
        typed = self.typed
        weights = self.weight if proximal is None else np.where(self.weight > 0, self.weight, 1.0)
        weighted_rows = zip(weights, self.rows, strict=True)
        added: Node = Sum(0.0, tuple((float(w), row.excess) for w, row in weighted_rows if w))
        parts = [(1.0, typed.tree), (typed.sense, added)]
        if proximal is not None:
            slopes = Differentiator(typed.column, proximal)
            slopes.add(1.0, added)
            slope = np.nan_to_num(np.array(slopes.gradient, float), posinf=0.0, neginf=0.0)
            coefficients = dict(zip(map(id, typed.variables), slope.tolist(), strict=True))
            parts.append((-typed.sense, Linear(0.0, coefficients)))
        return Sum(0.0, tuple(parts))

    def multipliers(self, duals: Floats) -> Floats:
        """Return each row's multiplier, from the last relaxed model's duals with Pyomo's signs."""
        tangent_duals = np.nan_to_num(duals[len(self.typed.constraints) :])
        of_tangents = np.maximum(-self.typed.sense * tangent_duals, 0.0)
        rows = np.array([tangent.row for tangent in self._tangents[: len(of_tangents)]], int)
        return self.weight + np.bincount(rows, of_tangents, len(self.rows))

    def typed_duals(self, duals: Floats) -> Floats:
        """Return the duals of the typed rows, from those of the last relaxed model."""
        y = duals[: len(self.typed.constraints)].copy()
        for row, multiplier in zip(self.rows, self.multipliers(duals), strict=True):
            y[row.number] = -self.typed.sense * row.sign * multiplier + 0.0
        return y

    def typed_conflict(self, conflict: Conflict) -> Conflict:
        """Return a relaxed model's certificate with one weight for each convex row: the sum of its tangents'."""
        signs = {id(self.typed.constraints[row.number]): row.sign for row in self.rows}
        sums: dict[int, float] = defaultdict(float)
        for member, weight in conflict:
            if id(member) in signs:
                sums[id(member)] += signs[id(member)] * weight
        curved = (self.typed.constraints[row.number] for row in self.rows)
        merged = [(row, sums[id(row)]) for row in curved if id(row) in sums]
        return merged + [pair for pair in conflict if id(pair[0]) not in signs]

    def update(self, multipliers: Floats) -> None:
        """Set the next λ from the rows' multipliers. An unguarded row that stays slack loses its λ."""
        binds = multipliers > self.weight * (1 + 1e-6)
        self._slack = np.where(binds, 0, self._slack + 1)
        share = np.where(binds, _KEPT, _SLACK**self._slack)
        dropped = (self._slack > 2) & [not row.guarded for row in self.rows]
        self.weight = np.where(dropped, 0.0, multipliers * share)


def _examined(typed: FlatModel, numbers: list[int]) -> Iterator[_Row]:
    """Yield the inequalities of these numbers as convex rows. Raise NotConvex if one is not shown to be."""
    p = typed.polyhedron
    linear = p.only_rows(~np.isin(np.arange(len(p.row_lower)), list(typed.nonlinear)))
    forms = forms_of(Chain.of(replace(typed, polyhedron=linear)))
    for row in numbers:
        has_upper_side = np.isfinite(p.row_upper[row])
        if np.isfinite(p.row_lower[row]) == has_upper_side:
            raise NotConvex
        sign = 1.0 if has_upper_side else -1.0
        side = p.row_upper[row] if has_upper_side else p.row_lower[row]
        coefficients = {id(typed.variables[column]): c for column, c in p.entries(row).items()}
        parts = [*typed.nonlinear[row], (1.0, Linear(0.0, coefficients))]
        excess = Sum(-sign * float(side), tuple((sign * c, node) for c, node in parts))
        # The row is convex if it would be accepted as an objective.
        as_objective = replace(typed, tree=excess, sense=1.0, objective=typed.constraints[row])
        terms = ModelTerms(Split(as_objective, forms), linear)
        if terms.joint and not terms.joint.convex:
            raise NotConvex
        yield _Row(row, sign, excess, guarded=bool(terms.poles or terms.limit_names))
