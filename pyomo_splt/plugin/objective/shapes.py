"""A function of one total, put into the engine's form: a sum of powers, and a tape for the rest."""

import math
from typing import Any

from pyomo_splt.core import terms as T
from pyomo_splt.plugin.objective.unary import FUNCTIONS
from pyomo_splt.plugin.reading.expressions import Node

# (a, b, p) -> c stands for c·(a·(t + b))^p.
Powers = dict[tuple[float, float, float], float]
ONE = (1.0, 0.0, 0.0)
IDENTITY = (1.0, 0.0, 1.0)


def _put(powers: Powers, a: float, b: float, p: float, c: float) -> None:
    if p == 1:
        _put(powers, 1.0, 0.0, 0.0, c * a * b)
        key = IDENTITY
        c = c * a
    elif p == 2:
        key = (1.0, b, p)
        c = c * a * a
    else:
        key = ONE if p == 0 else (a, b, p)
    total = powers.get(key, 0.0) + c
    if abs(total) > 1e-15 * abs(c):
        powers[key] = total
    else:
        powers.pop(key, None)


def _factors(powers: Powers) -> list[tuple[float, float, float, float]]:
    return [(*key, c) for key, c in powers.items()]


def _product(left: Powers, right: Powers) -> Powers | None:
    result: Powers = {}
    for first in _factors(left):
        for second in _factors(right):
            whole_first = first[2] in (0, 1) or (second[2] not in (0, 1) and first[2].is_integer())
            (a1, b1, p1, c1), (a, b, p, c) = (first, second) if whole_first else (second, first)
            if p1 == 0:
                _put(result, a, b, p, c1 * c)
            elif p1 == 1:  # t = (a·(t + b))/a − b.
                _put(result, a, b, p + 1, c1 * c / a)
                _put(result, a, b, p, -c1 * c * b)
            elif math.isclose(b1, b, rel_tol=1e-15) and (a1 / a > 0 or p1.is_integer()):
                _put(result, a, b, p + p1, c1 * c * (a1 / a) ** p1)
            else:
                return None
    return result if len(result) <= 64 else None


def as_powers(node: Node) -> Powers | None:
    """The node as a sum of powers, if it is one wherever it is defined."""
    result: Powers = {}
    if node[0] == "t":
        _put(result, node[2], node[3], 1.0, 1.0)
    elif node[0] == "pow" and node[1][0] == "t":
        _put(result, node[1][2], node[1][3], node[2], 1.0)
    elif node[0] == "pow":
        base = as_powers(node[1])
        if base is None or len(base) != 1:
            return None
        ((a, b, p, c),) = _factors(base)
        q = node[2]
        if not q.is_integer() and (c < 0 or p % 2 == 0):  # √(t²) is |t|, not t.
            return None
        _put(result, a, b, p * q, c**q)
    elif node[0] == "mul":
        if node[1][0] == node[2][0] == "t" and node[1][3] == node[2][3]:
            return {(1.0, node[1][3], 2.0): node[1][2] * node[2][2]}
        left = as_powers(node[1])
        right = as_powers(node[2])
        return None if left is None or right is None else _product(left, right)
    elif node[0] == "sum":
        _put(result, *ONE, node[1])
        for weight, child in node[2]:
            part = as_powers(child)
            if part is None:
                return None
            for a, b, p, c in _factors(part):
                _put(result, a, b, p, weight * c)
    else:
        return None
    return result


def entropy_argument(node: Node) -> tuple[float, Node] | None:
    """(k, u) if the node is k·u·log u for a leaf u."""
    if node[0] == "mul":
        for leaf, other in (node[1:], node[:0:-1]):
            if leaf[0] == "t" and other[0] == "log" and other[1][0] == "t":
                u = other[1]
                if u[1] == leaf[1] and math.isclose(u[3], leaf[3], rel_tol=1e-15):
                    return leaf[2] / u[2], u
    return None


def tape_of(node: Node) -> list[Any]:
    """Operations that push the node's value."""
    if node[0] == "t":
        return [(T.AFFINE, node[2], node[3], 0, 0)]
    if entropy := entropy_argument(node):
        return [*tape_of(entropy[1]), (T.XLOGX, 0, 0, 0, 0), (T.TIMES, entropy[0], 0, 0, 0)]
    if node[0] == "mul":
        return [*tape_of(node[1]), *tape_of(node[2]), (T.MULTIPLY, 0, 0, 0, 0)]
    if node[0] == "sum":
        tape: list[Any] = []
        for i, (weight, child) in enumerate(node[2]):
            tape += [*tape_of(child), (T.TIMES, weight, 0 if i else node[1], 0, 0)]
            tape += [(T.ADD, 0, 0, 0, 0)] if i else []
        return tape
    return [*tape_of(node[1]), (FUNCTIONS[node[0]].operation, *node[2:], 0, 0, 0, 0)[:5]]


class Shape:
    """f(t) = Σ powers + Σ coefficient·node, for one form."""

    __slots__ = ("powers", "rest", "written", "centres", "source")

    def __init__(self, source: Any) -> None:
        self.powers: Powers = {}
        self.rest: list[tuple[float, Node]] = []
        self.written: list[Node] = []  # The nodes as given, whose domains still apply.
        self.centres: set[Node] = set()  # Leaves, near whose zeros a grid must look closely.
        self.source = source

    def add(self, weight: float, node: Node) -> None:
        self.written.append(node)
        if node[0] == "pow" and node[1][0] == "t" and node[2] == 2:
            _put(self.powers, node[1][2], node[1][3], 2.0, weight)
        else:
            self._add(weight, node)

    @property
    def is_square(self) -> bool:
        """Whether it was written as one convex square, and so needs no look at its domain."""
        node = self.written[0] if len(self.written) == 1 else None
        plain = node is not None and node[0] == "pow" and node[1][0] == "t" and node[2] == 2
        return plain and self.powers.get((1.0, node[1][3], 2.0), 0.0) > 0  # type: ignore[index]

    def _add(self, weight: float, node: Node) -> None:
        try:
            powers = as_powers(node)
        except OverflowError:
            powers = None
        if powers is not None:
            for (a, b, p), c in powers.items():
                _put(self.powers, a, b, p, weight * c)
        elif node[0] == "sum":
            _put(self.powers, *ONE, weight * node[1])
            for inner, child in node[2]:
                self._add(weight * inner, child)
        elif node[0] == "mul" and sorted((node[1][0], node[2][0])) == ["sum", "t"]:
            total, leaf = sorted(node[1:], key=lambda part: part[0])  # As in t·(log t − 1).
            self._add(weight * total[1], leaf)
            for inner, child in total[2]:
                self._add(weight * inner, ("mul", leaf, child))
        else:
            self.rest.append((weight, node))

    def curved(self) -> list[tuple[float, float, float, float]]:
        """The powers other than the constant and t, as (a, b, p, c)."""
        return [(a, b, p, c) for (a, b, p), c in self.powers.items() if p != 0 and p != 1]

    def row(self) -> tuple[tuple[float, ...], list[Any]]:
        """LINEAR, COEF, POWER, SCALE and SHIFT, and the tape."""
        (a, b, p, c), *others = self.curved() or [(1.0, 0.0, 2.0, 0.0)]
        tape = tape_of(("sum", 0.0, tuple(self.rest))) if self.rest else []
        tape += [(T.ADD_POWER, c, p, a, b) for a, b, p, c in others]
        return (self.powers.get(IDENTITY, 0.0), c, p, a, b), tape
