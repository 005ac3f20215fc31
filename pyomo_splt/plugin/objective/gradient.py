"""Values and gradients of trees as they were read, for the duals and for the variables that rows define."""

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.plugin.objective.unary import tangent
from pyomo_splt.plugin.reading.nodes import Family, Linear, Node, Product, Sum


class Differentiator:
    """Evaluates trees at x, and sums the gradients of weighted trees there by reverse accumulation."""

    def __init__(self, column: dict[int, int], x: Floats) -> None:
        self.column = column  # A variable's place in x, by its id.
        self.point = x.tolist()
        self.gradient = [0.0] * len(x)
        self._values: dict[int, float] = {}  # By the node's id.

    def value(self, node: Node) -> float:
        """Return the node's value, which is worked out only once. In a product, 0·∞ is 0."""
        value = self._values.get(id(node))
        if value is not None:
            return value
        if isinstance(node, Linear):
            value = 0.0
            for key, c in node.coefficients.items():
                value += c * self.point[self.column[key]]
            value += node.constant
        elif isinstance(node, Sum):
            value = node.constant + sum(c * self.value(child) for c, child in node.parts)
        elif isinstance(node, Product):
            left = self.value(node.left)
            right = self.value(node.right)
            value = left * right if left and right else 0.0
        elif isinstance(node, Family):
            value = float(node.expansion.values(np.take(self.point, node.columns)).sum())
        else:
            value, _ = tangent(node, self.value(node.argument))
        self._values[id(node)] = value
        return value

    def add(self, factor: float, tree: Node) -> None:
        """Add the gradient of factor × tree to `gradient`."""
        stack = [(float(factor), tree)]
        with np.errstate(all="ignore"):
            while stack:
                weight, node = stack.pop()
                if weight == 0:
                    continue
                if isinstance(node, Linear):
                    for key, c in node.coefficients.items():
                        self.gradient[self.column[key]] += weight * c
                elif isinstance(node, Sum):
                    stack += [(weight * c, child) for c, child in node.parts]
                elif isinstance(node, Product):
                    stack.append((weight * self.value(node.right), node.left))
                    stack.append((weight * self.value(node.left), node.right))
                elif isinstance(node, Family):
                    self._add_family(weight, node)
                else:
                    _, slope = tangent(node, self.value(node.argument))
                    if slope:  # A zero slope cancels an infinite weight, as in |0|^1.5.
                        stack.append((weight * slope, node.argument))

    def _add_family(self, weight: float, family: Family) -> None:
        slopes = weight * family.expansion.slopes(np.take(self.point, family.columns))
        by_variable = np.bincount(family.columns, slopes, len(self.point))
        self.gradient = (by_variable + self.gradient).tolist()
