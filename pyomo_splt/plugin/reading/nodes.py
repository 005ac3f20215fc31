"""The nodes of an expression tree.

A tree has two stages. As it is read from Pyomo it is a `Node`, whose leaves are `Linear` in the model's
variables. After the reductions it is `Resolved`: each leaf is a `Leaf`, which names a numbered linear form t.
Sums, products and functions serve both stages.

Nodes are never changed once built. They are not frozen, because frozen dataclasses are slower to build. Two
resolved trees are equal if their classes and their fields are. A `Linear` or a `Family` equals only itself.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from pyomo.core.expr.numeric_expr import NumericValue

from pyomo_splt.core.arrays import Flags, Floats, Ints
from pyomo_splt.plugin.reading.expansions import Expansion
from pyomo_splt.plugin.reading.templates import Template, for_members

Child = TypeVar("Child")
NewChild = TypeVar("NewChild")
# Pyomo lets a plain number stand wherever one of these can.
PyomoExpression: TypeAlias = NumericValue


@dataclass(slots=True, eq=False)
class Linear:
    """Stands for constant + Σ coefficient·variable, with the variables keyed by id."""

    constant: float
    coefficients: dict[int, float]


@dataclass(slots=True, unsafe_hash=True)
class Leaf:
    """Stands for scale·(t + shift), where t is the linear form whose number is `form`."""

    form: int
    scale: float = 1.0
    shift: float = 0.0


@dataclass(slots=True, unsafe_hash=True)
class Sum(Generic[Child]):
    """Stands for constant + Σ weight·child, where `parts` holds the pairs (weight, child)."""

    constant: float
    parts: Sequence[tuple[float, Child]]  # A tuple, if the sum is to be hashed.


@dataclass(slots=True, unsafe_hash=True)
class Product(Generic[Child]):
    """Stands for left·right."""

    left: Child
    right: Child


@dataclass(slots=True, unsafe_hash=True)
class Power(Generic[Child]):
    """Stands for its argument raised to a constant exponent."""

    name: ClassVar[str] = "pow"
    argument: Child
    exponent: float

    @property
    def constants(self) -> tuple[float, ...]:
        """The numbers that the function takes after its argument."""
        return (self.exponent,)

    def applied_to(self, argument: NewChild) -> "Power[NewChild]":
        return Power(argument, self.exponent)


@dataclass(slots=True, unsafe_hash=True)
class Exp(Generic[Child]):
    """Stands for the exponential of its argument."""

    name: ClassVar[str] = "exp"
    constants: ClassVar[tuple[float, ...]] = ()
    argument: Child

    def applied_to(self, argument: NewChild) -> "Exp[NewChild]":
        return Exp(argument)


@dataclass(slots=True, unsafe_hash=True)
class Log(Generic[Child]):
    """Stands for the natural logarithm of its argument."""

    name: ClassVar[str] = "log"
    constants: ClassVar[tuple[float, ...]] = ()
    argument: Child

    def applied_to(self, argument: NewChild) -> "Log[NewChild]":
        return Log(argument)


@dataclass(frozen=True, eq=False)
class Family:
    """Stands for Σ weight·template, over summands that differ only in their variable and their numbers.

    Every array has one entry for each member. A family occurs only in the top sum of the objective.
    """

    template: Template
    weights: Floats
    keys: Ints  # The ids of the members' variables.
    columns: Ints  # The places of those variables in the model, once the places are known.
    sources: NDArray[np.object_]  # The members' Pyomo expressions.
    expansion: Expansion  # Weight × template, in the form that the solver takes.
    read: Callable[[PyomoExpression], "Node"]  # Reads one member as an ordinary tree.

    def take(self, kept: Flags) -> "Family":
        """Return the family of the flagged members."""
        return replace(
            self,
            template=for_members(self.template, kept),
            weights=self.weights[kept],
            keys=self.keys[kept],
            columns=self.columns[kept],
            sources=self.sources[kept],
            expansion=self.expansion.take(kept),
        )

    def one_by_one(self) -> list[tuple[float, "Node"]]:
        """Return each member's weight, and the member as an ordinary tree."""
        return list(zip(self.weights.tolist(), map(self.read, self.sources), strict=True))


# A function of one argument.
Unary: TypeAlias = Power[Child] | Exp[Child] | Log[Child]
# A tree as it was read.
Node: TypeAlias = Linear | Family | Sum["Node"] | Product["Node"] | Unary["Node"]
# A tree over the numbered linear forms that remain after the reductions.
Resolved: TypeAlias = Leaf | Sum["Resolved"] | Product["Resolved"] | Unary["Resolved"]
# By a nonlinear node's id: its Pyomo expression, and the node itself, which keeps the id in use.
Sources: TypeAlias = dict[int, tuple[PyomoExpression, Node]]


def children(node: Sum[Child] | Product[Child] | Unary[Child]) -> list[Child]:
    """Return the operands of a node that is no leaf."""
    if isinstance(node, Sum):
        return [child for _, child in node.parts]
    if isinstance(node, Product):
        return [node.left, node.right]
    return [node.argument]


def variable_keys(node: Node) -> list[int]:
    """Return the ids of the tree's variables from left to right, once for each use."""
    if isinstance(node, Linear):
        return list(node.coefficients)
    if isinstance(node, Family):
        return node.keys.tolist()
    return [key for child in children(node) for key in variable_keys(child)]


def leaves(node: Resolved) -> list[Leaf]:
    """Return the leaves of a resolved tree, from left to right."""
    if isinstance(node, Leaf):
        return [node]
    return [leaf for child in children(node) for leaf in leaves(child)]


def form_numbers(node: Resolved) -> set[int]:
    """Return the numbers of the forms on which a resolved tree depends."""
    return {leaf.form for leaf in leaves(node)}
