"""Which way a tree moves with each variable, by interval arithmetic on the trees as they were read."""

from collections import defaultdict

from pyomo_splt.plugin.objective.unary import Curvature, composed, tangent
from pyomo_splt.plugin.reading.expressions import Linear, Node

Interval = tuple[float, float]
# Flags. A slope of unknown sign has both.
RISES = 1
FALLS = 2


def _product(a: Interval, b: Interval) -> Interval:
    ends = [u * v if u and v else 0.0 for u in a for v in b]
    return min(ends), max(ends)


def _times(ways: int, factor: Interval) -> int:
    flipped = (ways & RISES) * FALLS | (ways & FALLS) // FALLS
    return (ways if factor[1] > 0 else 0) | (flipped if factor[0] < 0 else 0)


class Monotonicity:
    """`ranges` holds each variable's interval, by id; `ways` collects the flags."""

    def __init__(self, ranges: dict[int, Interval]) -> None:
        self.ranges = ranges
        self.ways: dict[int, int] = defaultdict(int)
        self._known: dict[int, Interval] = {}

    def interval(self, node: Node) -> Interval:
        if id(node) not in self._known:
            self._known[id(node)] = self._interval(node)
        return self._known[id(node)]

    def _interval(self, node: Node) -> Interval:
        if node.__class__ is Linear:
            parts = [_product((c, c), self.ranges[key]) for key, c in node.coefficients.items()]
            constant = node.constant
        elif node[0] == "sum":
            parts = [_product((c, c), self.interval(child)) for c, child in node[2]]
            constant = node[1]
        else:
            return self._operation(node, *self.interval(node[1]))
        return constant + sum(p[0] for p in parts), constant + sum(p[1] for p in parts)

    def _operation(self, node: Node, low: float, high: float) -> Interval:
        if node[0] == "mul":
            return _product((low, high), self.interval(node[2]))
        found = composed(node, Curvature(True, True, low, high))
        return float(found.low), float(found.high)

    def spread(self, ways: int, tree: Node) -> None:
        """Pass down to the variables the ways in which the objective moves with `tree`."""
        stack = [(ways, tree)]
        while stack:
            ways, node = stack.pop()
            if node.__class__ is Linear:
                for key, c in node.coefficients.items():
                    self.ways[key] |= _times(ways, (c, c))
            elif node[0] == "sum":
                stack += [(_times(ways, (c, c)), child) for c, child in node[2]]
            elif node[0] == "mul":
                stack.append((_times(ways, self.interval(node[2])), node[1]))
                stack.append((_times(ways, self.interval(node[1])), node[2]))
            elif node[0] == "pow" and node[2].is_integer() and self.interval(node[1])[0] < 0:
                stack.append((ways if node[2] > 0 and node[2] % 2 else RISES | FALLS, node[1]))
            else:
                sign = tangent(node, 1.0)[1]
                stack.append((_times(ways, (sign, sign)), node[1]))
