"""Putting trees in the place of variables."""

from typing import Any

from pyomo_splt.plugin.reading.expressions import Linear, Node


class Replacer:
    """`trees` maps variables' ids to their replacements. Untouched nodes are kept as they are."""

    def __init__(self, sources: dict[int, Any]) -> None:
        self.trees: dict[int, Node] = {}
        self.sources = sources
        self._done: dict[int, tuple[Node, Node]] = {}

    def __call__(self, node: Node) -> Node:
        if id(node) not in self._done:
            new = self._linear(node) if node.__class__ is Linear else self._operation(node)
            self._done[id(node)] = node, new
            if id(node) in self.sources:
                self.sources[id(new)] = self.sources[id(node)][0], new
        return self._done[id(node)][1]

    def _linear(self, node: Linear) -> Node:
        parts = [(c, self.trees[key]) for key, c in node.coefficients.items() if key in self.trees]
        if not parts:
            return node
        rest = {key: c for key, c in node.coefficients.items() if key not in self.trees}
        return ("sum", node.constant, (*parts, (1.0, Linear(0.0, rest))))

    def _operation(self, node: Node) -> Node:
        if node[0] == "sum":
            return ("sum", node[1], tuple((c, self(child)) for c, child in node[2]))
        if node[0] == "mul":
            return ("mul", self(node[1]), self(node[2]))
        return (node[0], self(node[1]), *node[2:])
