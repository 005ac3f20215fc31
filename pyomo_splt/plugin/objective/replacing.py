"""Putting trees in the place of variables."""

from collections.abc import Mapping, Sequence

from pyomo_splt.plugin.reading.nodes import Family, Linear, Node, Product, Sources, Sum


class Replacer:
    """Copies trees that hold no family, and replaces the variables that are listed in `trees`.

    A node that several trees share is copied once. A copy gets the original's entry in `sources`.
    """

    def __init__(self, sources: Sources) -> None:
        self.trees: dict[int, Node] = {}  # The replacement of a variable, by the variable's id.
        self.sources = sources
        # By a node's id: the node, which keeps the id in use, and its copy.
        self._done: dict[int, tuple[Node, Node]] = {}

    def __call__(self, node: Node) -> Node:
        """Return the tree with the variables replaced."""
        if id(node) not in self._done:
            copy = self._copy(node)
            self._done[id(node)] = node, copy
            if id(node) in self.sources:
                expression, _ = self.sources[id(node)]
                self.sources[id(copy)] = expression, copy
        return self._done[id(node)][1]

    def _copy(self, node: Node) -> Node:
        if isinstance(node, Linear):
            return self._linear(node)
        if isinstance(node, Sum):
            return Sum(node.constant, tuple((c, self(child)) for c, child in node.parts))
        if isinstance(node, Product):
            return Product(self(node.left), self(node.right))
        assert not isinstance(node, Family)
        return node.applied_to(self(node.argument))

    def _linear(self, node: Linear) -> Node:
        """Return the sum of the replacements and the other variables, or the node itself if none is replaced."""
        parts = [(c, self.trees[key]) for key, c in node.coefficients.items() if key in self.trees]
        if not parts:
            return node
        kept = {key: c for key, c in node.coefficients.items() if key not in self.trees}
        parts.append((1.0, Linear(0.0, kept)))
        return Sum(node.constant, tuple(parts))


class Rekeyer(Replacer):
    """Copies trees that hold no family, and gives each variable the key that `keys` has for its old one."""

    def __init__(self, keys: Mapping[int, int] | Sequence[int]) -> None:
        super().__init__({})
        self._keys = keys

    def _linear(self, node: Linear) -> Node:
        return Linear(node.constant, {self._keys[key]: c for key, c in node.coefficients.items()})
