"""Which way a tree moves with each variable, by interval arithmetic on the trees as they were read."""

from collections import defaultdict

from pyomo_splt.plugin.objective.unary import composed, linear, tangent
from pyomo_splt.plugin.reading.nodes import Family, Linear, Node, Power, Product, Sum, Unary

Interval = tuple[float, float]
# The bits of a set of "ways". A slope of unknown sign has both.
RISES = 1
FALLS = 2


def _product(a: Interval, b: Interval) -> Interval:
    """Multiply two intervals, with 0·∞ taken as 0."""
    ends = [u * v if u and v else 0.0 for u in a for v in b]
    return min(ends), max(ends)


def _times(ways: int, factor: Interval) -> int:
    """Return the ways of a slope after it is multiplied by some number in the interval `factor`."""
    low, high = factor
    result = ways if high > 0 else 0
    if low < 0 and ways & RISES:
        result |= FALLS
    if low < 0 and ways & FALLS:
        result |= RISES
    return result


class Monotonicity:
    """Collects the ways in which the objective may move as each variable grows. Its trees hold no family."""

    def __init__(self, ranges: dict[int, Interval]) -> None:
        self.ranges = ranges  # By the variable's id.
        self.ways: dict[int, int] = defaultdict(int)  # By the variable's id.
        self._known: dict[int, Interval] = {}  # By the node's id.

    def interval(self, node: Node) -> Interval:
        """Return an interval that holds every value of the node."""
        if id(node) not in self._known:
            self._known[id(node)] = self._interval(node)
        return self._known[id(node)]

    def _interval(self, node: Node) -> Interval:
        assert not isinstance(node, Family)
        if isinstance(node, Linear):
            parts = [_product((c, c), self.ranges[key]) for key, c in node.coefficients.items()]
        elif isinstance(node, Sum):
            parts = [_product((c, c), self.interval(child)) for c, child in node.parts]
        elif isinstance(node, Product):
            return _product(self.interval(node.left), self.interval(node.right))
        else:
            found = composed(node, linear(*self.interval(node.argument)))
            return float(found.low), float(found.high)
        least = node.constant + sum(low for low, _ in parts)
        greatest = node.constant + sum(high for _, high in parts)
        return least, greatest

    def spread(self, ways: int, tree: Node) -> None:
        """Pass down to the variables the ways in which the objective moves with `tree`."""
        stack = [(ways, tree)]
        while stack:
            ways, node = stack.pop()
            assert not isinstance(node, Family)
            if isinstance(node, Linear):
                for key, c in node.coefficients.items():
                    self.ways[key] |= _times(ways, (c, c))
            elif isinstance(node, Sum):
                stack += [(_times(ways, (c, c)), child) for c, child in node.parts]
            elif isinstance(node, Product):
                stack.append((_times(ways, self.interval(node.right)), node.left))
                stack.append((_times(ways, self.interval(node.left)), node.right))
            else:
                stack.append((self._through_function(ways, node), node.argument))

    def _through_function(self, ways: int, node: Unary[Node]) -> int:
        """Return the ways in which the objective moves with a function's argument."""
        if isinstance(node, Power) and node.exponent.is_integer():
            least_base, _ = self.interval(node.argument)
            if least_base < 0:
                always_rises = node.exponent > 0 and node.exponent % 2 == 1
                return ways if always_rises else RISES | FALLS
        _, slope = tangent(node, 1.0)  # The slope has this sign throughout the argument's range.
        return _times(ways, (slope, slope))
