"""Splitting the objective into a constant, a linear cost, terms f(c·x) and a joint remainder."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import EPSILON
from pyomo_splt.core.errors import ModelError
from pyomo_splt.plugin.objective import quadratics
from pyomo_splt.plugin.objective.curvature import curvature
from pyomo_splt.plugin.objective.domains import needed_square
from pyomo_splt.plugin.objective.forms import Forms
from pyomo_splt.plugin.objective.shapes import IDENTITY, ONE, Shape, entropy_argument
from pyomo_splt.plugin.reading.expressions import Linear, Node, brief, leaves
from pyomo_splt.plugin.reading.families import Family
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.polyhedron import Infeasible


class NotConvex(ModelError):
    """The objective is refused, unless the equalities make it convex."""


class Split:
    """The objective, to be minimised. A source is the raw node that a part came from."""

    def __init__(self, flat: FlatModel, forms: Forms) -> None:
        self.flat = flat
        self.forms = forms
        self.constant = 0.0
        self.shapes: dict[int, Shape] = {}
        self.joint: list[tuple[float, Node, Any]] = []
        self._written_cost = np.zeros(len(flat.variables))  # Over the model's own variables.
        self._slopes: dict[int, float] = {}  # The linear cost over forms.
        self._products: dict[Node, tuple[Any, list[tuple[float, Node]]]] = {}
        self._cross: list[tuple[int, int, float, Any]] = []
        self.families: list[Family] = []  # Each member is all that is curved in its variable.
        self._add_tree(flat.sense, flat.tree)
        self._thin_families()
        self._collect_products()
        self._join_entropies()
        self._factor_quadratics()

    def _add_tree(self, weight: float, tree: Node) -> None:
        flat = self.flat
        stack = [(weight, tree)]
        while stack:
            flat.clock.check()
            weight, node = stack.pop()
            if node.__class__ is Linear:
                self.constant += weight * node.constant
                columns = [flat.column[key] for key in node.coefficients]
                self._written_cost[columns] += weight * np.fromiter(
                    node.coefficients.values(), float
                )
            elif node[0] == "sum":
                self.constant += weight * node[1]
                stack += [(weight * c, child) for c, child in reversed(node[2])]
            elif node[0] == "family":
                self.families.append(node[1])
            else:
                self._add(weight, self.forms.resolve(node), node)

    def _thin_families(self) -> None:
        """Members become ordinary parts if their variable is gone, and then if it is in another curved part."""
        if not self.families:
            return
        forms = self.forms
        self._keep_members(forms.remains)
        columns = [family.columns for family in self.families]
        columns.append(forms.matrix(list(range(len(forms.entries)))).indices)
        self._keep_members(np.bincount(np.concatenate(columns), minlength=len(forms.remains)) == 1)

    def _keep_members(self, variables: np.ndarray) -> None:
        for i, family in enumerate(self.families):
            kept = variables[family.columns]
            self._add_tree(self.flat.sense, ("sum", 0.0, family.take(~kept).one_by_one()))
            self.families[i] = family.take(kept)

    @property
    def count(self) -> int:
        """Of the terms f(c·x)."""
        return len(self.shapes) + sum(len(family.columns) for family in self.families)

    def unproved_joint(self) -> list[Any]:
        """The sources of the joint parts that the rules do not show to be convex."""
        low = self.forms.low
        high = self.forms.high
        return [
            source
            for c, node, source in self.joint
            if not curvature(node, lambda n: (low[n], high[n])).times(c).convex
        ]

    def describe(self, source: Any) -> str:
        """`source` is a node, or a family member's own expression."""
        expr = self.flat.sources.get(id(source)) if isinstance(source, tuple | None) else [source]
        part = f"the part {brief(expr[0])}" if expr else "a part"
        return f"{part} of {self.flat.objective.ctype.__name__} '{self.flat.objective.name}'"

    def refusal(self, source: Any, why: str) -> ModelError:
        if self.flat.sense < 0:
            why = why.replace("convex", "concave").replace("falls", "rises") + " (it is maximised)"
        text = self.describe(source)
        advice = (
            "Bound its variables to where it is smooth and convex, or replace it by a convex fit"
        )
        advice = advice.replace("convex", "concave") if self.flat.sense < 0 else advice
        return NotConvex(f"{text[0].upper()}{text[1:]} {why}. {advice}")

    def cost(self) -> np.ndarray:
        """The linear cost of the remaining variables. Call once: it also settles the constant."""
        for number, shape in list(self.shapes.items()):
            self.constant += shape.powers.pop(ONE, 0.0)
            slope = shape.powers.pop(IDENTITY, 0.0) + self._slopes.pop(number, 0.0)
            if slope:
                shape.powers[IDENTITY] = slope
        forward = sp.csr_array(tuple(reversed(self.forms.forward)), (len(self._written_cost),) * 2)
        self.constant += math.fsum(self._written_cost * self.forms.offset)
        slopes = np.fromiter(self._slopes.values(), float)
        parts = (forward, self._written_cost), (self.forms.matrix(list(self._slopes)), slopes)
        cost = sum(matrix.T @ weights for matrix, weights in parts)
        size = sum(abs(matrix).T @ np.abs(weights) for matrix, weights in parts)
        return np.where(np.abs(cost) > self.flat.conventions.residue * EPSILON * size, cost, 0.0)

    def _add(self, weight: float, node: Node, source: Any) -> None:
        if node.__class__ is not tuple:
            if not math.isfinite(node):
                raise Infeasible(
                    [], text=f"{self.describe(source)} is undefined at its fixed value"
                )
            self.constant += weight * node
        elif node[0] == "t":
            self._slopes[node[1]] = self._slopes.get(node[1], 0.0) + weight * node[2]
            self.constant += weight * node[2] * node[3]
        elif node[0] == "sum":
            self.constant += weight * node[1]
            for c, child in node[2]:
                self._add(weight * c, child, source)
        elif len(numbers := {leaf[1] for leaf in leaves(node)}) == 1:
            number = numbers.pop()
            if number not in self.shapes:
                self.shapes[number] = Shape(source)
            shape = self.shapes[number]
            shape.add(weight, node)
            if len(shape.centres) < self.flat.conventions.centres:
                shape.centres.update(leaves(node))
        elif node[0] == "mul":
            self._add_product(weight, node[1], node[2], source)
        else:
            self.joint.append((weight, node, source))

    def _add_product(self, weight: float, a: Node, b: Node, source: Any) -> None:
        a, b = (a, b) if a[0] == "t" else (b, a)
        if a[0] != "t":
            self.joint.append((weight, ("mul", a, b), source))
        elif b[0] == "t":  # k·(t₁ + b₁)(t₂ + b₂).
            k = weight * a[2] * b[2]
            self._cross.append((a[1], b[1], k, source))
            self._add(k * b[3], ("t", a[1], 1.0, a[3]), source)
            self._add(k * a[3], ("t", b[1], 1.0, 0.0), source)
        elif b[0] == "sum":
            self._add(weight * b[1], a, source)
            for c, child in b[2]:
                self._add(weight * c, ("mul", a, child), source)
        else:
            self._products.setdefault(b, (source, []))[1].append((weight, a))

    def _collect_products(self) -> None:
        """Σ_q x_q·c(t) is t·c(t): add up the linear factors that multiply the same function."""
        for function, (source, factors) in self._products.items():
            numbers = {leaf[1] for leaf in leaves(function)}
            factor = self.forms.add(0.0, factors)
            if factor.__class__ is not tuple:
                self._add(factor, function, source)
            elif numbers == {factor[1]}:
                self._add(1.0, ("mul", factor, function), source)
            else:
                self.joint.append((1.0, ("mul", factor, function), source))

    def _join_entropies(self) -> None:
        """In Σ x·log x − s·log s with s = Σ x, the last term is convex only together with the others."""
        for number, shape in self.shapes.items():
            columns = self.forms.entries[number][0]
            concave = [
                (c, node) for c, node in shape.rest if c * (entropy_argument(node) or [0])[0] < 0
            ]
            if (
                concave
                and len(columns) > 1
                and all(self.forms.variable(v) in self.shapes for v in columns)
            ):
                self.joint += [(c, node, shape.source) for c, node in concave]
                shape.rest = [part for part in shape.rest if part not in concave]
                shape.written = [("t", number, 1.0, 0.0)]

    def _factor_quadratics(self) -> None:
        """Pool the cross terms with the squares that they need, and factor the pool."""
        concave = [
            n for n, shape in self.shapes.items() if _square(shape) < 0 and _only_squares(shape)
        ]
        if not self._cross and not concave:
            return
        crossed = {n for entry in self._cross for n in entry[:2]}
        try:
            if concave:
                raise quadratics.Indefinite(np.zeros(0, int))
            self._factor(sorted(crossed), by_variable=False)
        except quadratics.Indefinite:
            pool = sorted(crossed | {n for n, shape in self.shapes.items() if _square(shape)})
            try:
                self._factor(pool, by_variable=True)
            except quadratics.Indefinite as failure:
                self._give_up(failure.members, concave)

    def _factor(self, pool: list[int], by_variable: bool) -> None:
        place = {number: i for i, number in enumerate(pool)}
        shapes = {n: self.shapes[n] for n in pool if n in self.shapes}
        forms = self.forms
        kept = {n: needed_square(shape, forms.low[n], forms.high[n]) for n, shape in shapes.items()}
        entries = [(place[n], place[n], _square(shape) - kept[n]) for n, shape in shapes.items()]
        entries += [(place[a], place[b], k) for a, b, k, _ in self._cross]
        i, j, k = (np.array(part) for part in zip(*entries, strict=True))
        q = sp.csr_array((0.5 * k, (i, j)), (len(pool),) * 2)
        q = q + q.T
        atoms = np.array(pool)
        if by_variable:
            rows = self.forms.matrix(pool)
            used = np.unique(rows.indices)
            q = rows[:, used].T @ q @ rows[:, used]
            atoms = np.array([self.forms.variable(v) for v in used.tolist()])
        q = sp.csr_array(q)
        q.eliminate_zeros()
        try:
            vectors = quadratics.squares(q, self.flat.clock.check)
        except quadratics.Indefinite as failure:
            raise quadratics.Indefinite(atoms[failure.members]) from None
        source = self._cross[0][3] if self._cross else self.shapes[pool[0]].source
        for number, square in kept.items():
            self._remove_squares(number)
            self._add(square, ("pow", ("t", number, 1.0, 0.0), 2.0), source)
        for members, weights in vectors:
            leaf = self.forms.combine(
                dict(zip(atoms[members].tolist(), weights.tolist(), strict=True)), 0.0
            )
            if leaf.__class__ is tuple:
                self._add(1.0, ("pow", leaf, 2.0), source)

    def _remove_squares(self, number: int) -> None:
        """Take c·t² out of each c·(t + b)², and leave the rest."""
        shape = self.shapes[number]
        for a, b, p, c in shape.curved():
            if p == 2:
                del shape.powers[a, b, p]
                self._add(2 * c * b, ("t", number, 1.0, b / 2), None)

    def _give_up(self, members: np.ndarray, concave: list[int]) -> None:
        """The quadratic is not convex alone. Other curved parts may yet make the whole convex."""
        columns = self.forms.matrix(members.tolist()).indices
        curved = [n for n, shape in self.shapes.items() if not _only_squares(shape)]
        curved += [leaf[1] for _, node, _ in self.joint for leaf in leaves(node)]
        if not np.isin(columns, self.forms.matrix(curved).indices).any():
            names = ", ".join(self.flat.variables[v].name for v in columns[:4])
            more = ", ..." if len(columns) > 4 else ""
            raise self.refusal(None, f"is a quadratic in {names}{more} that is not convex")
        for a, b, k, source in self._cross:
            self.joint.append((k, ("mul", ("t", a, 1.0, 0.0), ("t", b, 1.0, 0.0)), source))
        for number in concave:
            shape = self.shapes[number]
            self.joint.append((_square(shape), ("pow", ("t", number, 1.0, 0.0), 2.0), shape.source))
            self._remove_squares(number)


def _square(shape: Shape) -> float:
    """The coefficient of t²."""
    return sum(c for (_, _, p), c in shape.powers.items() if p == 2)


def _only_squares(shape: Shape) -> bool:
    return not shape.rest and all(p in (0, 1, 2) for _, _, p in shape.powers)
