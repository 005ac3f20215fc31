"""Values and gradients of trees as they were read, for the duals and for the variables that rows define."""

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.plugin.objective.unary import tangent
from pyomo_splt.plugin.reading.expressions import Linear, Node


class Differentiator:
    """Sums the gradients of weighted trees at x, by reverse accumulation."""

    def __init__(self, column: dict[int, int], x: Floats) -> None:
        self.column = column
        self.point = x.tolist()
        self.gradient = [0.0] * len(x)
        self._values: dict[int, float] = {}

    def value(self, node: Node) -> float:
        if (f := self._values.get(id(node))) is not None:
            return f
        if node.__class__ is Linear:
            f = 0.0
            for key, c in node.coefficients.items():
                f += c * self.point[self.column[key]]
            f += node.constant
        elif node[0] == "sum":
            f = node[1] + sum(c * self.value(child) for c, child in node[2])
        elif node[0] == "family":
            f = float(node[1].expansion.values(np.take(self.point, node[1].columns)).sum())
        elif node[0] == "mul":
            a = self.value(node[1])
            b = self.value(node[2])
            f = a * b if a and b else 0.0
        else:
            f = tangent(node, self.value(node[1]))[0]
        self._values[id(node)] = f
        return f

    def add(self, factor: float, tree: Node) -> None:
        stack = [(float(factor), tree)]
        with np.errstate(all="ignore"):
            while stack:
                weight, node = stack.pop()
                if weight == 0:
                    continue
                if node.__class__ is Linear:
                    for key, c in node.coefficients.items():
                        self.gradient[self.column[key]] += weight * c
                elif node[0] == "sum":
                    stack += [(weight * c, child) for c, child in node[2]]
                elif node[0] == "family":
                    at = node[1].columns
                    slopes = weight * node[1].expansion.slopes(np.take(self.point, at))
                    self.gradient = (
                        np.bincount(at, slopes, len(self.point)) + self.gradient
                    ).tolist()
                elif node[0] == "mul":
                    stack.append((weight * self.value(node[2]), node[1]))
                    stack.append((weight * self.value(node[1]), node[2]))
                elif slope := tangent(node, self.value(node[1]))[1]:  # As in |0|^1.5.
                    stack.append((weight * slope, node[1]))
