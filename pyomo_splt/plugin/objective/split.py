"""Splitting the objective into a constant, a linear cost, terms f(c·x) and a joint remainder."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import EPSILON, Flags, Floats, Ints
from pyomo_splt.core.errors import ModelError
from pyomo_splt.plugin.objective import quadratics
from pyomo_splt.plugin.objective.curvature import curvature
from pyomo_splt.plugin.objective.domains import needed_square
from pyomo_splt.plugin.objective.forms import Forms
from pyomo_splt.plugin.objective.shapes import IDENTITY, ONE, Shape, entropy_argument
from pyomo_splt.plugin.reading.expressions import brief
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.nodes import (
    Exp,
    Family,
    Leaf,
    Linear,
    Log,
    Node,
    Power,
    Product,
    PyomoExpression,
    Resolved,
    Sum,
    form_numbers,
    leaves,
)
from pyomo_splt.plugin.reading.polyhedron import Infeasible

# The node, as it was read, that a part came from. Messages name the part by it.
Source: TypeAlias = Node | None


class NotConvex(ModelError):
    """The objective is refused, unless the equalities make it convex."""


class JointPart(NamedTuple):
    """Holds weight × node, a part of the objective that depends on several forms."""

    weight: float
    node: Resolved
    source: Source


class _CrossTerm(NamedTuple):
    """Holds weight × the product of the two forms that have these numbers."""

    first: int
    second: int
    weight: float
    source: Source


class _Multiplied(NamedTuple):
    """Collects the weighted leaves that multiply one nonlinear function."""

    source: Source
    factors: list[tuple[float, Resolved | float]]


class Split:
    """Sorts the parts of the objective, which it signs to be minimised, by the forms that they depend on."""

    def __init__(self, flat: FlatModel, forms: Forms) -> None:
        self.flat = flat
        self.forms = forms
        self.constant = 0.0
        self.shapes: dict[int, Shape] = {}  # The function of each form, by the form's number.
        self.families: list[Family] = []  # Each member is all that is curved in its variable.
        self.joint: list[JointPart] = []
        self._written_cost = np.zeros(len(flat.variables))  # Linear, in the model's own variables.
        self._slopes: dict[int, float] = {}  # The linear cost of each form, by its number.
        self._products: dict[Resolved, _Multiplied] = {}
        self._cross: list[_CrossTerm] = []

        self._add_tree(flat.sense, flat.tree)
        self._thin_families()
        self._collect_products()
        self._join_entropies()
        self._factor_quadratics()

    @property
    def count(self) -> int:
        """The number of terms f(c·x)."""
        return len(self.shapes) + sum(len(family.columns) for family in self.families)

    def unproved_joint(self) -> list[Source]:
        """Return the sources of the joint parts that the rules do not show to be convex."""
        return [
            part.source
            for part in self.joint
            if not curvature(part.node, self.forms.reach).times(part.weight).convex
        ]

    def describe(self, source: Source | PyomoExpression) -> str:
        """Name a part for a message, given its source or, for a family's member, its Pyomo expression."""
        if source is None or isinstance(source, Sum | Product | Power | Exp | Log):
            known = self.flat.sources.get(id(source))
            part = f"the part {brief(known[0])}" if known else "a part"
        else:
            part = f"the part {brief(source)}"
        objective = self.flat.objective
        return f"{part} of {objective.ctype.__name__} '{objective.name}'"

    def refusal(self, source: Source, why: str) -> ModelError:
        """Return the error that refuses a part. `why` ends a sentence about it, worded for a minimisation."""
        advice = (
            "Bound its variables to where it is smooth and convex, or replace it by a convex fit"
        )
        if self.flat.sense < 0:
            why = why.replace("convex", "concave").replace("falls", "rises") + " (it is maximised)"
            advice = advice.replace("convex", "concave")
        part = self.describe(source)
        return NotConvex(f"{part[0].upper()}{part[1:]} {why}. {advice}")

    def cost(self) -> Floats:
        """Return the linear cost of the remaining variables. Call this once: it also settles `constant`."""
        # A form that has a term keeps its linear cost in that term.
        for number, shape in self.shapes.items():
            self.constant += shape.powers.pop(ONE, 0.0)
            slope = shape.powers.pop(IDENTITY, 0.0) + self._slopes.pop(number, 0.0)
            if slope:
                shape.powers[IDENTITY] = slope
        self.constant += math.fsum(self._written_cost * self.forms.offset)

        count = len(self._written_cost)
        ptr, columns, weights = self.forms.forward
        forward = sp.csr_array((weights, columns, ptr), (count, count))
        sloped_forms = self.forms.matrix(list(self._slopes))
        slopes = np.fromiter(self._slopes.values(), float)
        cost = forward.T @ self._written_cost + sloped_forms.T @ slopes
        size = abs(forward).T @ np.abs(self._written_cost) + abs(sloped_forms).T @ np.abs(slopes)
        return np.where(np.abs(cost) > self.flat.conventions.residue * EPSILON * size, cost, 0.0)

    def _add_tree(self, weight: float, tree: Node) -> None:
        """Add weight × a tree as it was read, summand by summand."""
        flat = self.flat
        stack = [(weight, tree)]
        while stack:
            flat.clock.check()
            weight, node = stack.pop()
            if isinstance(node, Linear):
                self.constant += weight * node.constant
                columns = [flat.column[key] for key in node.coefficients]
                coefficients = np.fromiter(node.coefficients.values(), float)
                self._written_cost[columns] += weight * coefficients
            elif isinstance(node, Sum):
                self.constant += weight * node.constant
                stack += [(weight * c, child) for c, child in reversed(node.parts)]
            elif isinstance(node, Family):
                self.families.append(node)
            else:
                self._add(weight, self.forms.resolve(node), node)

    def _add(self, weight: float, node: Resolved | float, source: Source) -> None:
        """Add weight × a resolved tree to the constant, the linear cost, a term or the joint parts."""
        if isinstance(node, float):
            if not math.isfinite(node):
                text = f"{self.describe(source)} is undefined at its fixed value"
                raise Infeasible([], text=text)
            self.constant += weight * node
        elif isinstance(node, Leaf):
            self._slopes[node.form] = self._slopes.get(node.form, 0.0) + weight * node.scale
            self.constant += weight * node.scale * node.shift
        elif isinstance(node, Sum):
            self.constant += weight * node.constant
            for c, child in node.parts:
                self._add(weight * c, child, source)
        else:
            node_leaves = leaves(node)
            if len({leaf.form for leaf in node_leaves}) == 1:
                self._add_to_term(weight, node, node_leaves, source)
            elif isinstance(node, Product):
                self._add_product(weight, node.left, node.right, source)
            else:
                self.joint.append(JointPart(weight, node, source))

    def _add_to_term(
        self, weight: float, node: Resolved, node_leaves: list[Leaf], source: Source
    ) -> None:
        """Add weight × a function of one form to the shape of that form."""
        number = node_leaves[0].form
        if number not in self.shapes:
            self.shapes[number] = Shape(source)
        shape = self.shapes[number]
        shape.add(weight, node)
        if len(shape.centres) < self.flat.conventions.centres:
            shape.centres.update(node_leaves)

    def _add_product(self, weight: float, a: Resolved, b: Resolved, source: Source) -> None:
        """Add weight·a·b, which depends on several forms. A leaf is multiplied into the other factor."""
        if not isinstance(a, Leaf):
            a, b = b, a
        if not isinstance(a, Leaf):
            self.joint.append(JointPart(weight, Product(a, b), source))
        elif isinstance(b, Leaf):  # k·(t₁ + s₁)(t₂ + s₂) = k·t₁·t₂ + k·s₂·(t₁ + s₁) + k·s₁·t₂.
            k = weight * a.scale * b.scale
            self._cross.append(_CrossTerm(a.form, b.form, k, source))
            self._add(k * b.shift, Leaf(a.form, 1.0, a.shift), source)
            self._add(k * a.shift, Leaf(b.form), source)
        elif isinstance(b, Sum):
            self._add(weight * b.constant, a, source)
            for c, child in b.parts:
                self._add(weight * c, Product(a, child), source)
        else:
            self._products.setdefault(b, _Multiplied(source, [])).factors.append((weight, a))

    def _thin_families(self) -> None:
        """Make ordinary parts of the members whose variable is gone, or is in another curved part too."""
        if not self.families:
            return
        forms = self.forms
        self._keep_members(forms.remains)
        columns = [family.columns for family in self.families]
        columns.append(forms.matrix(list(range(len(forms.entries)))).indices)
        uses = np.bincount(np.concatenate(columns), minlength=len(forms.remains))
        self._keep_members(uses == 1)

    def _keep_members(self, variables: Flags) -> None:
        """Leave in the families only the members in the flagged variables, and add the others one by one."""
        for i, family in enumerate(self.families):
            kept = variables[family.columns]
            self._add_tree(self.flat.sense, Sum(0.0, family.take(~kept).one_by_one()))
            self.families[i] = family.take(kept)

    def _collect_products(self) -> None:
        """Add up the linear factors that multiply the same function, so that Σ_q x_q·c(t) becomes t·c(t)."""
        for function, (source, factors) in self._products.items():
            factor = self.forms.add(0.0, factors)
            if isinstance(factor, float):
                self._add(factor, function, source)
            elif form_numbers(function) == form_numbers(factor):
                self._add(1.0, Product(factor, function), source)
            else:
                self.joint.append(JointPart(1.0, Product(factor, function), source))

    def _join_entropies(self) -> None:
        """Make a joint part of −s·log s in Σ x·log x − s·log s with s = Σ x: alone it is not convex."""
        for number, shape in self.shapes.items():
            if not shape.rest:
                continue
            concave = [part for part in shape.rest if _is_concave_entropy(*part)]
            columns, _ = self.forms.entries[number]
            if not concave or len(columns) == 1:
                continue
            if all(self.forms.variable(column) in self.shapes for column in columns):
                self.joint += [JointPart(c, node, shape.source) for c, node in concave]
                shape.rest = [part for part in shape.rest if part not in concave]
                shape.written = [Leaf(number)]

    def _factor_quadratics(self) -> None:
        """Rewrite the cross terms and the concave squares, with the squares that they need, as convex squares.

        A factorisation in the crossed forms is tried first, and then one of all squares in their variables.
        """
        concave = [
            number
            for number, shape in self.shapes.items()
            if _square(shape) < 0 and _is_quadratic(shape)
        ]
        if not self._cross and not concave:
            return
        crossed = {number for term in self._cross for number in (term.first, term.second)}
        if not concave:
            try:
                self._factor(sorted(crossed), by_variable=False)
                return
            except quadratics.Indefinite:
                pass
        squared = {number for number, shape in self.shapes.items() if _square(shape)}
        try:
            self._factor(sorted(crossed | squared), by_variable=True)
        except quadratics.Indefinite as failure:
            self._give_up(failure.members, concave)

    def _factor(self, pool: list[int], by_variable: bool) -> None:
        """Replace the quadratic in the forms of `pool` by a sum of squares, or raise Indefinite."""
        forms = self.forms
        # A term with other curved parts may need some of its own square to stay convex.
        kept = {
            number: needed_square(self.shapes[number], *forms.reach(number))
            for number in pool
            if number in self.shapes
        }
        q = self._quadratic(pool, kept)
        numbers = np.array(pool)  # Of the forms that the rows of q stand for.
        if by_variable:
            rows = forms.matrix(pool)
            used = np.unique(rows.indices)
            q = rows[:, used].T @ q @ rows[:, used]
            numbers = np.array([forms.variable(column) for column in used.tolist()])
        q = sp.csr_array(q)
        q.eliminate_zeros()
        try:
            vectors = quadratics.squares(q, self.flat.clock.check)
        except quadratics.Indefinite as failure:
            raise quadratics.Indefinite(numbers[failure.members]) from None

        source = self._cross[0].source if self._cross else self.shapes[pool[0]].source
        for number, square in kept.items():
            self._remove_squares(number)
            self._add(square, Power(Leaf(number), 2.0), source)
        for members, weights in vectors:
            by_form = dict(zip(numbers[members].tolist(), weights.tolist(), strict=True))
            leaf = forms.combine(by_form, 0.0)
            if isinstance(leaf, Leaf):
                self._add(1.0, Power(leaf, 2.0), source)

    def _quadratic(self, pool: list[int], kept: dict[int, float]) -> sp.csr_array:
        """Return the symmetric matrix of the cross terms and of the pool's squares, less what terms keep."""
        place = {number: i for i, number in enumerate(pool)}
        entries = [
            (place[number], place[number], _square(self.shapes[number]) - square)
            for number, square in kept.items()
        ]
        entries += [(place[term.first], place[term.second], term.weight) for term in self._cross]
        rows, columns, weights = (np.array(part) for part in zip(*entries, strict=True))
        half = sp.csr_array((0.5 * weights, (rows, columns)), (len(pool), len(pool)))
        return half + half.T

    def _remove_squares(self, number: int) -> None:
        """Take c·t² out of each c·(t + b)² of a form's shape, and leave the linear remainder."""
        shape = self.shapes[number]
        for a, b, p, c in shape.curved():
            if p == 2:
                del shape.powers[a, b, p]
                self._add(2 * c * b, Leaf(number, 1.0, b / 2), None)

    def _give_up(self, indefinite: Ints, concave: list[int]) -> None:
        """Refuse the quadratic in the `indefinite` forms, unless other curved parts share its variables.

        Those parts may yet make the whole convex, so the cross terms and concave squares become joint parts.
        """
        columns = self.forms.matrix(indefinite.tolist()).indices
        curved = [number for number, shape in self.shapes.items() if not _is_quadratic(shape)]
        curved += [leaf.form for part in self.joint for leaf in leaves(part.node)]
        if not np.isin(columns, self.forms.matrix(curved).indices).any():
            names = ", ".join(self.flat.variables[column].name for column in columns[:4])
            more = ", ..." if len(columns) > 4 else ""
            raise self.refusal(None, f"is a quadratic in {names}{more} that is not convex")
        for term in self._cross:
            product: Resolved = Product(Leaf(term.first), Leaf(term.second))
            self.joint.append(JointPart(term.weight, product, term.source))
        for number in concave:
            shape = self.shapes[number]
            self.joint.append(JointPart(_square(shape), Power(Leaf(number), 2.0), shape.source))
            self._remove_squares(number)


def _is_concave_entropy(weight: float, node: Resolved) -> bool:
    """Tell whether weight × node is a negative multiple of u·log u."""
    entropy = entropy_argument(node)
    return entropy is not None and weight * entropy.factor < 0


def _square(shape: Shape) -> float:
    """Return the coefficient of t² in a shape."""
    return sum(c for (_, _, p), c in shape.powers.items() if p == 2)


def _is_quadratic(shape: Shape) -> bool:
    return not shape.rest and all(p in (0, 1, 2) for _, _, p in shape.powers)
