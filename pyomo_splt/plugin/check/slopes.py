"""Values and slopes of the typed expressions, with the sizes that say how exact they can be.

This repeats what objective/gradient.py does, on purpose: the reductions use that module, and the check must not.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.plugin.check.families import members
from pyomo_splt.plugin.reading.nodes import (
    Exp,
    Family,
    Linear,
    Log,
    Node,
    Power,
    Product,
    Sum,
    Unary,
)


class Figures(NamedTuple):
    """Holds an expression's value at a point, and the sizes by which its errors are judged."""

    value: float
    size: float  # The value's rounding is about this times the unit roundoff.
    spread: float  # The value's first-order change as each variable moves by its scale.
    bend: float  # The value's second-order change as each variable moves by its scale.


# The fields of Figures in a plain tuple, which is quicker to build for each node.
_Figures = tuple[float, float, float, float]


def _derivatives(node: Unary[Node], u: float) -> tuple[float, float, float]:
    """Return f, f′ and f″ of a power, an exponential or a logarithm at u."""
    try:
        if isinstance(node, Power):
            p = node.exponent
            f = math.pow(u, p)
            if p == 2:
                return f, 2 * u, 2.0
            return f, p * f / u, p * (p - 1) * f / u / u
        if isinstance(node, Exp):
            f = math.exp(u)
            return f, f, f
        return math.log(u), 1 / u, -1 / u / u
    except (ArithmeticError, ValueError):
        return _limits(node, np.float64(u))


def _limits(node: Unary[Node], u: np.float64) -> tuple[float, float, float]:
    """Return the limits of f, f′ and f″ at the edge of f's domain or range, and NaN for f beyond it."""
    with np.errstate(all="ignore"):
        if isinstance(node, Power):
            p = node.exponent
            return float(u**p), float(p * u ** (p - 1)), float(p * (p - 1) * u ** (p - 2))
        if isinstance(node, Exp):
            return math.inf, math.inf, math.inf
        return float(np.log(u)), math.inf, -math.inf


def _times(a: float, b: float) -> float:
    """Multiply, with 0·∞ taken as 0."""
    return a * b if a and b else 0.0


class Slopes:
    """Finds the figures of trees at x, and sums the gradients of weighted trees there."""

    def __init__(self, column: dict[int, int], x: Floats, scale: Floats) -> None:
        self._column = column
        self._x_array = x
        self._scale_array = scale
        self._gradient = [0.0] * len(x)
        self._gradient_of_families = np.zeros(len(x))
        # What has been found of each node, by its id.
        self._known: dict[int, _Figures] = {}
        self._function_slopes: dict[int, float] = {}
        self._member_slopes: dict[int, Floats] = {}
        self.read = bytearray(len(x))  # Flags for the variables that any figure so far depends on.

    # Single entries are read more quickly from lists, which a model with no trees never needs.

    @cached_property
    def _x(self) -> list[float]:
        return self._x_array.tolist()

    @cached_property
    def _scale(self) -> list[float]:
        return self._scale_array.tolist()

    @property
    def gradient(self) -> Floats:
        """The sum of all the gradients that were added."""
        return np.array(self._gradient, dtype=float) + self._gradient_of_families

    def figures(self, tree: Node) -> Figures:
        return Figures(*self._figures(tree))

    def add(self, weight: float, tree: Node) -> None:
        """Add the gradient of weight × tree to `gradient`."""
        gradient = self._gradient
        column = self._column
        stack = [(weight, tree)]
        while stack:
            weight, node = stack.pop()
            if weight == 0:
                continue
            if isinstance(node, Linear):
                for key, c in node.coefficients.items():
                    gradient[column[key]] += weight * c
            elif isinstance(node, Sum):
                stack += [(weight * c, child) for c, child in node.parts]
            elif isinstance(node, Product):
                stack.append((weight * self._figures(node.right)[0], node.left))
                stack.append((weight * self._figures(node.left)[0], node.right))
            elif isinstance(node, Family):
                self._figures(node)  # Finds the members' slopes too.
                slopes = weight * self._member_slopes[id(node)]
                np.add.at(self._gradient_of_families, node.columns, slopes)
            else:
                self._figures(node)  # Finds the function's slope too.
                stack.append((_times(weight, self._function_slopes[id(node)]), node.argument))

    def _figures(self, node: Node) -> _Figures:
        """Return a node's figures, which are worked out only once."""
        found = self._known.get(id(node))
        if found is not None:
            return found
        if isinstance(node, Linear):
            found = self._of_linear(node)
        elif isinstance(node, Sum):
            found = self._of_sum(node)
        elif isinstance(node, Product):
            found = _of_product(self._figures(node.left), self._figures(node.right))
        elif isinstance(node, Family):
            found = self._of_family(node)
        else:
            found = self._of_function(node, self._figures(node.argument))
        self._known[id(node)] = found
        return found

    def _of_linear(self, node: Linear) -> _Figures:
        value = node.constant
        size = abs(node.constant)
        spread = 0.0
        for key, c in node.coefficients.items():
            column = self._column[key]
            self.read[column] = True
            part = c * self._x[column]
            value += part
            size += abs(part)
            spread += abs(c) * self._scale[column]
        return value, size, spread, 0.0

    def _of_sum(self, node: Sum[Node]) -> _Figures:
        value = node.constant
        size = abs(node.constant)
        spread = 0.0
        bend = 0.0
        for c, child in node.parts:
            part_value, part_size, part_spread, part_bend = self._figures(child)
            weight = abs(c)
            value += c * part_value
            size += weight * part_size
            spread += weight * part_spread
            bend += weight * part_bend
        return value, size, spread, bend

    def _of_family(self, family: Family) -> _Figures:
        columns = family.columns
        x = self._x_array[columns]
        found = members(family.template, family.weights, x, self._scale_array[columns])
        self._member_slopes[id(family)] = found.slope
        np.frombuffer(self.read, bool)[columns] = True
        return (
            float(found.value.sum()),
            float(found.size.sum()),
            float(found.spread.sum()),
            float(found.bend.sum()),
        )

    def _of_function(self, node: Unary[Node], argument: _Figures) -> _Figures:
        """Apply the chain rule to the figures of a function's argument."""
        u, size, spread, bend = argument
        value, slope, curvature = _derivatives(node, u)
        self._function_slopes[id(node)] = slope
        is_steep_near_zero = node.exponent < 2 if isinstance(node, Power) else isinstance(node, Log)
        if is_steep_near_zero:  # The derivatives hold only for moves smaller than u.
            size = min(size, 1e16 * abs(u))
            spread = min(spread, abs(u))
        bend = _times(abs(slope), bend) + _times(abs(curvature), spread * spread)
        size = abs(value) + _times(abs(slope), size)
        spread = _times(abs(slope), spread)
        return value, size, spread, bend


def _of_product(left: _Figures, right: _Figures) -> _Figures:
    """Return the figures of a product a·b, given those of its factors."""
    a, a_size, a_spread, a_bend = left
    b, b_size, b_spread, b_bend = right
    size = _times(abs(a), b_size) + _times(abs(b), a_size)
    spread = _times(abs(a), b_spread) + _times(abs(b), a_spread)
    bend = _times(abs(a), b_bend) + _times(abs(b), a_bend) + 2 * _times(a_spread, b_spread)
    return _times(a, b), size, spread, bend
