"""Reading like summands of the objective once, as arrays.

Summands in one variable that differ only in their numbers are a family. Its `template` is one of

    ("x",)    ("number", array)    ("sum", a, b, ...)    ("neg", a)
    ("mul", a, b)    ("div", a, b)    ("pow", a, exponent)    ("log", a)

A family keeps only the members that their bounds prove convex. All others are read one by one, and any
error or refusal comes from there.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as E

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.plugin.reading.expansions import Expansion, NoExpansion, expand
from pyomo_splt.plugin.reading.expressions import Node, Reader, is_number

_SMALLEST = 100  # Fewer members are read one by one in less time than NumPy's calls take.
_OPERATIONS = {
    E.SumExpression: "sum",
    E.LinearExpression: "sum",
    E.NegationExpression: "neg",
    E.ProductExpression: "mul",
    E.MonomialTermExpression: "mul",
    E.DivisionExpression: "div",
}
_X = ("x",)
_NUMBER = ("number",)


@dataclass(frozen=True, eq=False)
class Family:
    """Σ weight × template. Every array has one entry for each member."""

    template: tuple[Any, ...]
    weights: Floats
    keys: Ints  # The ids of their variables,
    columns: Ints  # and their places, once those are known.
    sources: Ints  # Their Pyomo expressions.
    expansion: Expansion  # The same function, weight included, in the form that the solver takes.
    read: Callable[[Any], Node]

    def take(self, which: Ints) -> "Family":
        return replace(
            self,
            template=_taken(self.template, which),
            weights=self.weights[which],
            keys=self.keys[which],
            columns=self.columns[which],
            sources=self.sources[which],
            expansion=self.expansion.take(which),
        )

    def one_by_one(self) -> list[tuple[float, Node]]:
        """The members as ordinary nodes."""
        return list(zip(self.weights.tolist(), map(self.read, self.sources), strict=True))


def _taken(template: Any, which: Ints) -> Any:
    if isinstance(template, tuple):
        return tuple(_taken(part, which) for part in template)
    return template[which] if isinstance(template, np.ndarray) else template


class _Unlike(Exception):
    """The summand can be in no family."""


def _shape(e: Any, numbers: list[float], variables: list[Any]) -> tuple[Any, ...]:
    """The template without its numbers, which are added to the list, as is each use of a variable."""
    kind = e.__class__
    if kind in native_numeric_types:
        numbers.append(e)
        return _NUMBER
    if name := _OPERATIONS.get(kind):
        return (name, *[_shape(argument, numbers, variables) for argument in e.args])
    if kind is E.PowExpression and e.args[1].__class__ in native_numeric_types:
        return ("pow", _shape(e.args[0], numbers, variables), float(e.args[1]))
    if kind is E.UnaryFunctionExpression and e.getname() == "log":
        return ("log", _shape(e.args[0], numbers, variables))
    if kind is not VarData and is_number(e):
        numbers.append(float(e(exception=False)))
        return _NUMBER
    if not e.is_variable_type() or e.fixed or (variables and variables[0] is not e):
        raise _Unlike
    variables.append(e)
    return _X


def _filled(shape: Any, numbers: Iterator[Floats]) -> Any:
    if shape == _NUMBER:
        return ("number", next(numbers))
    return tuple(_filled(part, numbers) for part in shape) if isinstance(shape, tuple) else shape


def read_objective(reader: Reader, objective: Any) -> Node:
    """Its tree, with a ("family", Family) in the top sum for each large family."""
    rest, weights, summands = reader.read_top(objective.expr, objective)
    if len(summands) < _SMALLEST:
        reader.held.update(dict.fromkeys(reader.held, 0.0))
        return reader.read(objective.expr, objective)
    # By shape: the members' places, numbers and variables. Flat lists are much the quickest to build.
    found: dict[Any, tuple[list[int], list[float], list[Any]]] = defaultdict(lambda: ([], [], []))
    for i, summand in enumerate(summands):
        numbers: list[float] = []
        variables: list[Any] = []
        try:
            places, all_numbers, owners = found[_shape(summand, numbers, variables)]
        except (_Unlike, RecursionError, ArithmeticError, TypeError, ValueError):
            continue
        if variables:
            places.append(i)
            all_numbers += numbers
            owners.append(variables[0])
    reader.clock.check()
    read = partial(reader.read, owner=objective)
    alone = np.ones(len(summands), bool)
    sources = np.fromiter(summands, object, len(summands))
    families = []
    for shape, (places, numbers, owners) in found.items():
        if len(places) < _SMALLEST:
            continue
        template = _filled(shape, iter(np.array(numbers, float).reshape(len(places), -1).T))
        try:
            expansion = expand(template, member_weights := np.array(weights)[places])
        except NoExpansion:
            continue
        reader.variables.update(zip(map(id, owners), owners, strict=True))
        keys = np.fromiter(map(id, owners), np.int64)
        alone[places] = False
        family = Family(template, member_weights, keys, keys, sources[places], expansion, read)
        families.append((1.0, ("family", family)))
    singles = [(weights[i], read(summands[i])) for i in np.flatnonzero(alone).tolist()]
    return ("sum", 0.0, (*singles, *families, (1.0, rest)))


def families_of(tree: Node) -> list[Family]:
    parts = tree[2] if tree.__class__ is tuple and tree[0] == "sum" else ()
    return [node[1] for _, node in parts if node.__class__ is tuple and node[0] == "family"]


def narrowed(tree: Node, keep: Callable[[Family], tuple[Family, Ints]]) -> Node:
    """The tree with only the flagged members left in each family, and the others as ordinary nodes."""
    if not families_of(tree):
        return tree
    parts = []
    for weight, node in tree[2]:
        if node.__class__ is tuple and node[0] == "family":
            family, kept = keep(node[1])
            parts += family.take(~kept).one_by_one()
            parts += [(weight, ("family", family.take(kept)))] if kept.any() else []
        else:
            parts.append((weight, node))
    return ("sum", tree[1], tuple(parts))


def without_families(tree: Node) -> Node:
    return narrowed(tree, lambda family: (family, np.zeros(len(family.keys), bool)))


def with_proved_families(
    tree: Node, column: dict[int, int], sense: float, lower: Floats, upper: Floats
) -> Node:
    def keep(family: Family) -> tuple[Family, Ints]:
        at = np.fromiter(map(column.__getitem__, family.keys.tolist()), int)
        return replace(family, columns=at), family.expansion.is_convex(sense, lower[at], upper[at])

    return narrowed(tree, keep)
