"""Values and gradients of trees as they were read, for the duals and for the variables that rows define."""

from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.plugin.reading.expressions import Linear, Node


def _outer(node: Node, u: Any) -> tuple[Any, Any]:
    if node[0] == "exp":
        return (np.exp(u),) * 2
    if node[0] == "log":
        return np.log(u), 1 / u
    return u ** node[2], node[2] * u ** (node[2] - 1)


class Differentiator:
    """Sums the gradients of weighted trees at x, by reverse accumulation."""

    def __init__(self, column: dict[int, int], x: Floats) -> None:
        self.column, self.point, self.gradient = column, x.tolist(), [0.0] * len(x)
        self._values: dict[int, Any] = {}

    def value(self, node: Node) -> Any:
        if id(node) not in self._values:
            if node.__class__ is Linear:
                point, column = self.point, self.column
                f = node.constant + sum(c * point[column[k]] for k, c in node.coefficients.items())
            elif node[0] == "sum":
                f = node[1] + sum(c * self.value(child) for c, child in node[2])
            elif node[0] == "mul":
                a, b = self.value(node[1]), self.value(node[2])
                f = a * b if a and b else 0.0
            else:
                with np.errstate(all="ignore"):
                    f = _outer(node, self.value(node[1]))[0]
            self._values[id(node)] = np.float64(f)
        return self._values[id(node)]

    def add(self, factor: float, tree: Node) -> None:
        stack = [(factor, tree)]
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
                elif node[0] == "mul":
                    stack.append((weight * self.value(node[2]), node[1]))
                    stack.append((weight * self.value(node[1]), node[2]))
                elif slope := _outer(node, self.value(node[1]))[1]:  # As in |0|^1.5.
                    stack.append((weight * slope, node[1]))
