"""Values and slopes of the typed expressions, with the sizes that say how exact they can be.

This repeats what `objective/gradient.py` does, on purpose: the reductions use that one.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.plugin.check.families import MemberFigures, members
from pyomo_splt.plugin.reading.expressions import Linear, Node


class Figures(NamedTuple):
    value: float
    size: float  # The value's rounding is about this times the unit roundoff.
    spread: float  # How much it changes, to first order, as each variable moves by its scale.
    bend: float  # The same to second order.


def _jet(node: Node, u: float) -> tuple[float, float, float]:
    """f, f′ and f″ of a power, an exponential or a logarithm."""
    try:
        if node[0] == "pow":
            p = node[2]
            f = math.pow(u, p)
            return (f, 2 * u, 2.0) if p == 2 else (f, p * f / u, p * (p - 1) * f / u / u)
        return (math.exp(u),) * 3 if node[0] == "exp" else (math.log(u), 1 / u, -1 / u / u)
    except (ArithmeticError, ValueError):  # NumPy gives the limits, or NaN.
        v = np.float64(u)
        p = node[-1]
        with np.errstate(all="ignore"):
            if node[0] == "pow":
                return float(v**p), float(p * v ** (p - 1)), float(p * (p - 1) * v ** (p - 2))
            return (math.inf,) * 3 if node[0] == "exp" else (float(np.log(v)), math.inf, -math.inf)


def _times(a: float, b: float) -> float:
    return a * b if a and b else 0.0


class Slopes:
    """Sums the gradients of weighted trees at x."""

    def __init__(self, column: dict[int, int], x: Floats, scale: Floats) -> None:
        self._column = column
        self._x = x.tolist()
        self._scale = scale.tolist()
        self._known: dict[int, tuple[float, float, float, float, float]] = {}
        self._gradient = [0.0] * len(x)
        self._of_families = np.zeros(len(x))
        self._arrays = (x, scale)
        self._members = dict[int, MemberFigures]()
        self.read = bytearray(len(x))  # Flags for the variables that any figure so far depends on.

    @property
    def gradient(self) -> Floats:
        return np.array(self._gradient, dtype=float) + self._of_families

    def figures(self, tree: Node) -> Figures:
        return Figures(*self._forward(tree)[:4])

    def _forward(self, node: Node) -> tuple[float, float, float, float, float]:
        """The figures, and the slope of a function in its argument."""
        bend = slope = 0.0
        if (known := self._known.get(id(node))) is not None:
            return known
        if node.__class__ is Linear:
            value = node.constant
            size = abs(node.constant)
            spread = 0.0
            for key, c in node.coefficients.items():
                k = self._column[key]
                part = c * self._x[k]
                self.read[k] = True
                value = value + part
                size = size + abs(part)
                spread = spread + abs(c) * self._scale[k]
        elif node[0] == "sum":
            value = node[1]
            size = abs(node[1])
            spread = 0.0
            for c, child in node[2]:
                inner = self._forward(child)
                weight = abs(c)
                value = value + c * inner[0]
                size = size + weight * inner[1]
                spread = spread + weight * inner[2]
                bend = bend + weight * inner[3]
        elif node[0] == "family":
            family = node[1]
            at = node[1].columns
            found = members(family.template, family.weights, *(array[at] for array in self._arrays))
            self._members[id(node)] = found
            np.frombuffer(self.read, bool)[at] = True
            value, size, spread, bend = (float(figure.sum()) for figure in found[:4])
        elif node[0] == "mul":
            a = self._forward(node[1])
            b = self._forward(node[2])
            value = _times(a[0], b[0])
            left = abs(a[0])
            right = abs(b[0])
            size = _times(left, b[1]) + _times(right, a[1])
            spread = _times(left, b[2]) + _times(right, a[2])
            bend = _times(left, b[3]) + _times(right, a[3]) + 2 * _times(a[2], b[2])
        else:
            u, size, spread, bend, _ = self._forward(node[1])
            value, slope, curvature = _jet(node, u)
            if node[0] == "log" or (node[0] == "pow" and node[2] < 2):  # Steep near zero.
                size = min(size, 1e16 * abs(u))
                spread = min(spread, abs(u))
            bend = _times(abs(slope), bend) + _times(abs(curvature), spread * spread)
            size = abs(value) + _times(abs(slope), size)
            spread = _times(abs(slope), spread)
        known = self._known[id(node)] = value, size, spread, bend, slope
        return known

    def add(self, weight: float, tree: Node) -> None:
        stack = [(weight, tree)]
        gradient = self._gradient
        column = self._column
        while stack:
            weight, node = stack.pop()
            if weight == 0:
                continue
            if node.__class__ is Linear:
                for key, c in node.coefficients.items():
                    gradient[column[key]] += weight * c
            elif node[0] == "sum":
                stack += [(weight * c, child) for c, child in node[2]]
            elif node[0] == "family":
                self._forward(node)
                np.add.at(
                    self._of_families, node[1].columns, weight * self._members[id(node)].slope
                )
            elif node[0] == "mul":
                stack.append((weight * self._forward(node[2])[0], node[1]))
                stack.append((weight * self._forward(node[1])[0], node[2]))
            else:
                stack.append((_times(weight, self._forward(node)[4]), node[1]))
