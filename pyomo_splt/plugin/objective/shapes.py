"""A function of one total t, put into the engine's form: a sum of powers, and a tape for the rest.

A power is c·(a·(t + b))^p throughout this module.
"""

import math
from typing import NamedTuple

from pyomo_splt.core import terms as T
from pyomo_splt.plugin.objective.unary import FUNCTIONS
from pyomo_splt.plugin.reading.nodes import Leaf, Log, Node, Power, Product, Resolved, Sum

Powers = dict[tuple[float, float, float], float]  # A sum of powers: c, by (a, b, p).
PowerNumbers = tuple[float, float, float, float]  # One power, as (a, b, p, c).
Tape = list[
    tuple[float, float, float, float, float]
]  # Each step is an operation of core/terms.py and four numbers.
ONE = (1.0, 0.0, 0.0)
IDENTITY = (1.0, 0.0, 1.0)
_MOST_POWERS = 64  # A product that would have more stays on the tape.


def _put(powers: Powers, a: float, b: float, p: float, c: float) -> None:
    """Add a power to the sum, under a key that like powers share. A power that cancels is removed."""
    if p == 0:
        key = ONE
    elif p == 1:
        _put(powers, *ONE, c * a * b)
        key = IDENTITY
        c = c * a
    elif p == 2:
        key = (1.0, b, p)
        c = c * a * a
    else:
        key = (a, b, p)
    total = powers.get(key, 0.0) + c
    if abs(total) > 1e-15 * abs(c):
        powers[key] = total
    else:
        powers.pop(key, None)


def _listed(powers: Powers) -> list[PowerNumbers]:
    return [(*key, c) for key, c in powers.items()]


def _put_product(powers: Powers, first: PowerNumbers, second: PowerNumbers) -> bool:
    """Add the product of two powers to the sum. Return False if that product is no sum of powers."""
    # The simpler factor, with subscript 1, is rewritten in the base of the other.
    first_p = first[2]
    second_p = second[2]
    first_is_simpler = first_p in (0, 1) or (second_p not in (0, 1) and first_p.is_integer())
    if not first_is_simpler:
        first, second = second, first
    a1, b1, p1, c1 = first
    a, b, p, c = second
    if p1 == 0:
        _put(powers, a, b, p, c1 * c)
    elif p1 == 1:  # t = (a·(t + b))/a − b.
        _put(powers, a, b, p + 1, c1 * c / a)
        _put(powers, a, b, p, -c1 * c * b)
    elif math.isclose(b1, b, rel_tol=1e-15) and (a1 / a > 0 or p1.is_integer()):
        _put(powers, a, b, p + p1, c1 * c * (a1 / a) ** p1)
    else:
        return False
    return True


def as_powers(node: Resolved) -> Powers | None:
    """Return the node as a sum of powers, or None unless it is one wherever it is defined."""
    if isinstance(node, Power):
        return _power_as_powers(node)
    if isinstance(node, Product):
        return _product_as_powers(node)
    powers: Powers = {}
    if isinstance(node, Leaf):
        _put(powers, node.scale, node.shift, 1.0, 1.0)
        return powers
    if not isinstance(node, Sum):
        return None
    _put(powers, *ONE, node.constant)
    for weight, child in node.parts:
        part = as_powers(child)
        if part is None:
            return None
        for (a, b, p), c in part.items():
            _put(powers, a, b, p, weight * c)
    return powers


def _power_as_powers(node: Power[Resolved]) -> Powers | None:
    powers: Powers = {}
    q = node.exponent
    if isinstance(node.argument, Leaf):
        _put(powers, node.argument.scale, node.argument.shift, q, 1.0)
        return powers
    base = as_powers(node.argument)
    if base is None or len(base) != 1:
        return None
    a, b, p, c = _listed(base)[0]
    if not q.is_integer() and (c < 0 or p % 2 == 0):  # √(t²) is |t|, not t.
        return None
    _put(powers, a, b, p * q, c**q)
    return powers


def _product_as_powers(node: Product[Resolved]) -> Powers | None:
    left = node.left
    right = node.right
    if isinstance(left, Leaf) and isinstance(right, Leaf) and left.shift == right.shift:
        return {(1.0, left.shift, 2.0): left.scale * right.scale}
    left_powers = as_powers(left)
    right_powers = as_powers(right)
    if left_powers is None or right_powers is None:
        return None
    powers: Powers = {}
    for first in _listed(left_powers):
        for second in _listed(right_powers):
            if not _put_product(powers, first, second):
                return None
    return powers if len(powers) <= _MOST_POWERS else None


def _squared_leaf(node: Resolved) -> Leaf | None:
    """Return the leaf whose square the node is, or None."""
    if isinstance(node, Power) and node.exponent == 2 and isinstance(node.argument, Leaf):
        return node.argument
    return None


def is_square_of_leaf(node: Resolved) -> bool:
    return _squared_leaf(node) is not None


class Entropy(NamedTuple):
    """Stands for factor·u·log u, where u is the leaf `argument`."""

    factor: float
    argument: Leaf


def entropy_argument(node: Resolved) -> Entropy | None:
    """Recognise a multiple of u·log u for a leaf u. Return None for any other node."""
    if not isinstance(node, Product):
        return None
    for leaf, other in ((node.left, node.right), (node.right, node.left)):
        if isinstance(leaf, Leaf) and isinstance(other, Log) and isinstance(other.argument, Leaf):
            u = other.argument
            if u.form == leaf.form and math.isclose(u.shift, leaf.shift, rel_tol=1e-15):
                return Entropy(leaf.scale / u.scale, u)
    return None


def tape_of(node: Resolved) -> Tape:
    """Return the steps that push the node's value on to the engine's stack."""
    if isinstance(node, Leaf):
        return [(T.AFFINE, node.scale, node.shift, 0, 0)]
    if isinstance(node, Product):
        if entropy := entropy_argument(node):
            tape = tape_of(entropy.argument)
            return [*tape, (T.XLOGX, 0, 0, 0, 0), (T.TIMES, entropy.factor, 0, 0, 0)]
        return [*tape_of(node.left), *tape_of(node.right), (T.MULTIPLY, 0, 0, 0, 0)]
    if isinstance(node, Sum):
        tape = []
        for place, (weight, child) in enumerate(node.parts):
            tape += tape_of(child)
            if place == 0:
                tape.append((T.TIMES, weight, node.constant, 0, 0))
            else:
                tape.append((T.TIMES, weight, 0, 0, 0))
                tape.append((T.ADD, 0, 0, 0, 0))
        return tape
    exponent = node.exponent if isinstance(node, Power) else 0
    return [*tape_of(node.argument), (FUNCTIONS[node.name].operation, exponent, 0, 0, 0)]


class Shape:
    """Collects the objective's function of one form: f(t) = Σ powers + Σ coefficient·node."""

    __slots__ = ("powers", "rest", "written", "centres", "source")

    def __init__(self, source: Node | None) -> None:
        self.powers: Powers = {}
        self.rest: list[tuple[float, Resolved]] = []  # The parts that are no sums of powers.
        self.written: list[Resolved] = []  # The nodes as given, whose domains still apply.
        self.centres: set[Leaf] = set()  # The leaves near whose zeros a grid must look closely.
        self.source = source  # The node as it was read, by which messages name the term.

    def add(self, weight: float, node: Resolved) -> None:
        """Add weight × node to the function."""
        self.written.append(node)
        leaf = _squared_leaf(node)
        if leaf is None:
            self._add(weight, node)
        else:
            _put(self.powers, leaf.scale, leaf.shift, 2.0, weight)

    @property
    def is_square(self) -> bool:
        """Whether the function was written as one convex square, and so needs no look at its domain."""
        if len(self.written) != 1:
            return False
        leaf = _squared_leaf(self.written[0])
        return leaf is not None and self.powers.get((1.0, leaf.shift, 2.0), 0.0) > 0

    def _add(self, weight: float, node: Resolved) -> None:
        """Put as much of weight × node as possible among the powers, and the remainder in `rest`."""
        try:
            powers = as_powers(node)
        except OverflowError:
            powers = None
        if powers is not None:
            for (a, b, p), c in powers.items():
                _put(self.powers, a, b, p, weight * c)
        elif isinstance(node, Sum):
            _put(self.powers, *ONE, weight * node.constant)
            for c, child in node.parts:
                self._add(weight * c, child)
        elif factors := _leaf_times_sum(node):  # As in t·(log t − 1).
            leaf, total = factors
            self._add(weight * total.constant, leaf)
            for c, child in total.parts:
                self._add(weight * c, Product(leaf, child))
        else:
            self.rest.append((weight, node))

    def curved(self) -> list[PowerNumbers]:
        """Return the powers other than the constant and t."""
        return [(a, b, p, c) for (a, b, p), c in self.powers.items() if p != 0 and p != 1]

    def row(self) -> tuple[tuple[float, float, float, float, float], Tape]:
        """Return the term's LINEAR, COEF, POWER, SCALE and SHIFT in the engine's table, and its tape."""
        curved = self.curved()
        a, b, p, c = curved[0] if curved else (1.0, 0.0, 2.0, 0.0)
        row = (self.powers.get(IDENTITY, 0.0), c, p, a, b)
        tape = tape_of(Sum(0.0, self.rest)) if self.rest else []
        for a, b, p, c in curved[1:]:
            tape.append((T.ADD_POWER, c, p, a, b))
        return row, tape


def _leaf_times_sum(node: Resolved) -> tuple[Leaf, Sum[Resolved]] | None:
    """Return the factors of a product of a leaf and a sum, in that order, or None for any other node."""
    if isinstance(node, Product):
        if isinstance(node.left, Leaf) and isinstance(node.right, Sum):
            return node.left, node.right
        if isinstance(node.right, Leaf) and isinstance(node.left, Sum):
            return node.right, node.left
    return None
