"""The distinct linear forms c·x of the objective, after the reductions.

Forms that differ only by a factor and a constant are one form, so that t·c(t) is one term
however its two occurrences of t were typed.
"""

import math

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import EPSILON, INDEX, Floats, Ints, Sparse, offsets, stacked
from pyomo_splt.plugin.objective.unary import tangent
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.nodes import Family, Leaf, Linear, Node, Product, Resolved, Sum
from pyomo_splt.plugin.reading.polyhedron import Polyhedron

# A form's columns and weights. Those of a single variable are tuples, which are quicker to build.
Entries = tuple[Ints, Floats] | tuple[tuple[int], tuple[float]]
# Identifies a form: a single variable's column, or the columns and the rounded weights as bytes.
_Key = int | tuple[bytes, bytes, bytes]


def _range(lower: Floats, upper: Floats, weights: Floats) -> tuple[float, float]:
    """Return the least and the greatest value of weights·x within the bounds."""
    least = np.where(weights > 0, lower, upper)
    most = np.where(weights > 0, upper, lower)
    return float((weights * least).sum()), float((weights * most).sum())


def _merged(columns: Ints, weights: Floats) -> tuple[Ints, Floats]:
    """Sort a form's entries, add up those in one column, and drop those that cancel to rounding."""
    order = np.argsort(columns, kind="stable")
    columns = columns[order].astype(int)
    weights = weights[order]
    size = np.abs(weights)
    if (columns[1:] == columns[:-1]).any():
        columns, place = np.unique(columns, return_inverse=True)
        size = np.bincount(place, size)
        weights = np.bincount(place, weights)
    kept = np.abs(weights) > 1e-14 * size
    return columns[kept], weights[kept]


class Forms:
    """Numbers the linear forms, and rewrites trees in terms of them.

    x = `forward`·x′ + `offset` maps the variables that remain to those of the model. The polyhedron `given`
    bounds x, and `p` bounds x′. A tree in which nothing can move is returned as a float.
    """

    def __init__(
        self,
        flat: FlatModel,
        given: Polyhedron,
        p: Polyhedron,
        forward: sp.csr_array,
        offset: Floats,
    ) -> None:
        self.column = flat.column
        self.clock = flat.clock
        self.given = given
        self.p = p
        self.forward = Sparse(forward.indptr, forward.indices, forward.data)
        self.offset = offset
        # Flags for the variables that the reductions have left as they are.
        self.remains = (forward.diagonal() == 1) & (np.diff(forward.indptr) == 1)
        self._remains_list = self.remains.tolist()
        self.blurred = False  # Whether forms were merged that differ by more than rounding.
        self.entries: list[Entries] = []  # By the form's number.
        # What each form can reach: at first by its variables' bounds, until `narrow` knows more.
        self.low: list[float] = []
        self.high: list[float] = []
        self._numbers: dict[_Key, int] = {}
        # By a linear node's id: the node, which keeps the id in use, and its leaf.
        self._seen: dict[int, tuple[Linear, Leaf | float]] = {}

    def reach(self, number: int) -> tuple[float, float]:
        """Return the interval within which a form is known to stay."""
        return self.low[number], self.high[number]

    def narrow(self, number: int, low: float, high: float) -> None:
        """Note that a form stays within [low, high], unless that would leave it no value."""
        low = max(self.low[number], low)
        high = min(self.high[number], high)
        if low <= high:
            self.low[number] = low
            self.high[number] = high

    def variable(self, column: int) -> int:
        """Return the number of the form that is this one variable."""
        if column not in self._numbers:
            low = float(self.p.lower[column])
            high = float(self.p.upper[column])
            self._register(column, ((column,), (1.0,)), low, high)
        return self._numbers[column]

    def matrix(self, numbers: list[int]) -> sp.csr_array:
        """Return the matrix whose rows are these forms."""
        chosen = [self.entries[number] for number in numbers]
        ptr = offsets([len(columns) for columns, _ in chosen])
        columns = stacked((columns for columns, _ in chosen), INDEX)
        rows = Sparse.of(ptr, columns, stacked(weights for _, weights in chosen))
        return rows.as_columns(len(self.p.lower)).T

    def resolve(self, node: Node) -> Resolved | float:
        """Return the tree with numbered forms as its leaves, and with its constants folded."""
        if isinstance(node, Linear):
            return self._leaf(node)
        if isinstance(node, Sum):
            return self.add(node.constant, [(c, self.resolve(child)) for c, child in node.parts])
        if isinstance(node, Product):
            left = self.resolve(node.left)
            right = self.resolve(node.right)
            if isinstance(left, float):
                return self.add(0.0, [(left, right)])
            if isinstance(right, float):
                return self.add(0.0, [(right, left)])
            return Product(left, right)
        assert not isinstance(node, Family)
        argument = self.resolve(node.argument)
        if isinstance(argument, float):
            value, _ = tangent(node, argument)
            return value
        return node.applied_to(argument)

    def add(self, constant: float, parts: list[tuple[float, Resolved | float]]) -> Resolved | float:
        """Return constant + Σ weight·part as a flat sum with at most one leaf. This empties `parts`.

        0·∞ is 0, as in t·log t at zero.
        """
        weights: dict[int, float] = {}  # Of the forms, by their numbers.
        shift = 0.0
        curved: list[tuple[float, Resolved]] = []
        while parts:
            c, node = parts.pop()
            if c == 0:
                continue
            if isinstance(node, float):
                if node != 0:
                    constant += c * node
            elif isinstance(node, Leaf):
                weights[node.form] = weights.get(node.form, 0.0) + c * node.scale
                shift += c * node.scale * node.shift
            elif isinstance(node, Sum):
                constant += c * node.constant
                parts += [(c * inner, child) for inner, child in node.parts]
            else:
                curved.append((c, node))

        linear_part = self.combine(weights, constant + shift) if weights else constant
        if not curved:
            return linear_part
        if isinstance(linear_part, Leaf):
            return Sum(0.0, (*curved, (1.0, linear_part)))
        first_weight, first_node = curved[0]
        if len(curved) == 1 and first_weight == 1 and linear_part == 0:
            return first_node
        return Sum(linear_part, tuple(curved))

    def combine(self, weights: dict[int, float], constant: float) -> Leaf | float:
        """Return the leaf for constant + Σ weight·t, where `weights` is keyed by the forms' numbers."""
        if len(weights) == 1:
            number, weight = next(iter(weights.items()))
            return Leaf(number, weight, constant / weight) if weight else constant
        columns = stacked((self.entries[number][0] for number in weights), int)
        scaled = [
            weight * np.asarray(self.entries[number][1]) for number, weight in weights.items()
        ]
        return self._intern(columns, stacked(scaled), constant)

    def _leaf(self, node: Linear) -> Leaf | float:
        """Return the leaf for a linear function of the model's own variables."""
        if len(node.coefficients) == 1:
            ((key, weight),) = node.coefficients.items()
            column = self.column[key]
            if self._remains_list[column] and weight:
                return Leaf(self.variable(column), weight, node.constant / weight)
        if id(node) not in self._seen:
            self._seen[id(node)] = node, self._substituted(node)
        return self._seen[id(node)][1]

    def _substituted(self, node: Linear) -> Leaf | float:
        """Rewrite a linear function in the variables that remain, and return its leaf."""
        columns = np.array([self.column[key] for key in node.coefficients], dtype=int)
        weights = np.fromiter(node.coefficients.values(), float, len(columns))
        columns = columns[weights != 0]
        weights = weights[weights != 0]
        rows = self.forward.take(columns)
        shift = float(weights @ self.offset[columns])
        new_weights = rows.value * np.repeat(weights, np.diff(rows.ptr))
        leaf = self._intern(rows.idx, new_weights, node.constant + shift)
        if isinstance(leaf, Leaf):
            # A substituted total's own bounds may say more than its parts'.
            reach = _range(self.given.lower[columns], self.given.upper[columns], weights)
            low, high = sorted((end - shift) / leaf.scale for end in reach)
            self.narrow(leaf.form, low, high)
        return leaf

    def _intern(self, columns: Ints, weights: Floats, constant: float) -> Leaf | float:
        """Return the leaf for constant + weights·x′, and number its form if that is new."""
        self.clock.check()
        columns, weights = _merged(columns, weights)
        if not len(columns):
            return constant
        # A form is scaled so that its largest weight has size 1 and its first is positive.
        scale = math.copysign(float(np.abs(weights).max()), weights[0])
        if len(columns) == 1:
            return Leaf(self.variable(int(columns[0])), scale, constant / scale)
        return Leaf(self._number(columns, weights / scale), scale, constant / scale)

    def _number(self, columns: Ints, weights: Floats) -> int:
        """Return the number of a scaled form in several variables. Forms that agree to 13 digits share one."""
        # The odd factor keeps round weights away from the places where rounding jumps.
        mantissa, exponent = np.frexp(weights * (1 + 2.0**-20 / 3))
        key = columns.tobytes(), np.round(mantissa, 13).tobytes(), exponent.tobytes()
        if key not in self._numbers:
            low, high = _range(self.p.lower[columns], self.p.upper[columns], weights)
            self._register(key, (columns, weights), low, high)
            return self._numbers[key]
        number = self._numbers[key]
        if self.low[number] < 0 < self.high[number]:
            # Large variables that cancel in this form would magnify a difference in the weights.
            difference = np.abs(weights / self.entries[number][1] - 1).max()
            if difference > 4 * EPSILON:
                self.blurred = True
        return number

    def _register(self, key: _Key, entries: Entries, low: float, high: float) -> None:
        self._numbers[key] = len(self.entries)
        self.entries.append(entries)
        self.low.append(low)
        self.high.append(high)
