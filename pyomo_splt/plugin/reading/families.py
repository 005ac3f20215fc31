"""Reading like summands of the objective once, as arrays.

Summands in one variable that differ only in their numbers are a `Family`. A family keeps only the members
that their bounds prove convex. All others are read one by one, and any error or refusal comes from there.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias, cast

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as E

from pyomo_splt.core.arrays import Flags, Floats
from pyomo_splt.plugin.reading.expansions import NoExpansion, expand
from pyomo_splt.plugin.reading.expressions import Reader, is_number
from pyomo_splt.plugin.reading.nodes import Family, Node, PyomoExpression, Sum
from pyomo_splt.plugin.reading.templates import (
    Numbers,
    Operation,
    Operator,
    Raised,
    Template,
    Variable,
)

_SMALLEST = 100  # Fewer members are read one by one in less time than NumPy's calls take.
_OPERATORS: dict[type, Operator] = {
    E.SumExpression: "sum",
    E.LinearExpression: "sum",
    E.NegationExpression: "neg",
    E.ProductExpression: "mul",
    E.MonomialTermExpression: "mul",
    E.DivisionExpression: "div",
}

# The dictionary key under which like summands meet: an operator's name, and then its operands' patterns.
# A power's pattern ends with the exponent. Every summand builds and hashes one, so it is a plain tuple.
_Pattern: TypeAlias = "tuple[str | float | _Pattern, ...]"
_VARIABLE: _Pattern = ("x",)
_NUMBER: _Pattern = ("number",)


class _Unlike(Exception):
    """The summand can be in no family."""


@dataclass(slots=True)
class _Group:
    """Collects the summands that have one pattern, in flat lists, which are the quickest to build."""

    places: list[int] = field(default_factory=list)  # Among all summands.
    numbers: list[float] = field(default_factory=list)  # Member after member.
    variables: list[VarData] = field(default_factory=list)


def _pattern(expr: PyomoExpression, numbers: list[float], variables: list[VarData]) -> _Pattern:
    """Return a summand's pattern, and append its numbers and each use of its variable to the lists."""
    kind = expr.__class__
    if kind in native_numeric_types:
        numbers.append(expr)
        return _NUMBER
    if operator := _OPERATORS.get(kind):
        return (operator, *[_pattern(argument, numbers, variables) for argument in expr.args])
    if kind is E.PowExpression and expr.args[1].__class__ in native_numeric_types:
        return ("pow", _pattern(expr.args[0], numbers, variables), float(expr.args[1]))
    if kind is E.UnaryFunctionExpression and expr.getname() == "log":
        return ("log", _pattern(expr.args[0], numbers, variables))
    if kind is not VarData and is_number(expr):
        numbers.append(float(expr(exception=False)))
        return _NUMBER
    if not expr.is_variable_type() or expr.fixed:
        raise _Unlike
    if variables and variables[0] is not expr:
        raise _Unlike
    variables.append(expr)
    return _VARIABLE


def _template(pattern: _Pattern, numbers: Iterator[Floats]) -> Template:
    """Build the template of a pattern, taking the next array from `numbers` for each of its constants."""
    if pattern == _VARIABLE:
        return Variable()
    if pattern == _NUMBER:
        return Numbers(next(numbers))
    operands = tuple(_template(part, numbers) for part in pattern if isinstance(part, tuple))
    if pattern[0] == "pow":
        return Raised(operands[0], cast(float, pattern[-1]))
    return Operation(cast(Operator, pattern[0]), operands)


def _grouped(summands: list[PyomoExpression]) -> dict[_Pattern, _Group]:
    """Group the summands in one variable by their patterns, and pass over all others."""
    groups: dict[_Pattern, _Group] = defaultdict(_Group)
    for place, summand in enumerate(summands):
        numbers: list[float] = []
        variables: list[VarData] = []
        try:
            group = groups[_pattern(summand, numbers, variables)]
        except (_Unlike, RecursionError, ArithmeticError, TypeError, ValueError):
            continue
        if variables:
            group.places.append(place)
            group.numbers += numbers
            group.variables.append(variables[0])
    return groups


def read_objective(reader: Reader, objective: ObjectiveData) -> Node:
    """Return the objective's tree, with a `Family` in the top sum for each large group of like summands."""
    linear_part, unread = reader.read_top(objective.expr, objective)
    summands = unread.summands
    if not summands:
        return linear_part
    if len(summands) < _SMALLEST:
        # The second reading counts the held expressions' weights anew.
        reader.held.update(dict.fromkeys(reader.held, 0.0))
        return reader.read(objective.expr, objective)
    groups = _grouped(summands)
    reader.clock.check()

    read = partial(reader.read, owner=objective)
    sources = np.fromiter(summands, object, len(summands))
    alone = np.ones(len(summands), bool)
    families: list[tuple[float, Node]] = []
    for pattern, group in groups.items():
        if len(group.places) < _SMALLEST:
            continue
        numbers_by_member = np.array(group.numbers, float).reshape(len(group.places), -1)
        template = _template(pattern, iter(numbers_by_member.T))
        weights = np.array(unread.weights)[group.places]
        try:
            expansion = expand(template, weights)
        except NoExpansion:
            continue
        reader.variables.update(zip(map(id, group.variables), group.variables, strict=True))
        keys = np.fromiter(map(id, group.variables), np.int64)
        alone[group.places] = False
        family = Family(template, weights, keys, keys, sources[group.places], expansion, read)
        families.append((1.0, family))
    singles = [(unread.weights[i], read(summands[i])) for i in np.flatnonzero(alone).tolist()]
    return Sum(0.0, (*singles, *families, (1.0, linear_part)))


def families_of(tree: Node) -> list[Family]:
    """Return the families in the top sum of an objective's tree."""
    if not isinstance(tree, Sum):
        return []
    return [node for _, node in tree.parts if isinstance(node, Family)]


def _narrowed(tree: Node, choose: Callable[[Family], tuple[Family, Flags]]) -> Node:
    """Leave in each family only the members that `choose` flags, and make ordinary nodes of the others."""
    if not isinstance(tree, Sum) or not families_of(tree):
        return tree
    parts: list[tuple[float, Node]] = []
    for weight, node in tree.parts:
        if isinstance(node, Family):
            family, kept = choose(node)
            parts += family.take(~kept).one_by_one()
            if kept.any():
                parts.append((weight, family.take(kept)))
        else:
            parts.append((weight, node))
    return Sum(tree.constant, tuple(parts))


def without_families(tree: Node) -> Node:
    """Return the tree with every member of a family as an ordinary node."""
    return _narrowed(tree, lambda family: (family, np.zeros(len(family.keys), bool)))


def with_proved_families(
    tree: Node, column: dict[int, int], sense: float, lower: Floats, upper: Floats
) -> Node:
    """Give the families their columns, and leave in them only the members that the bounds prove convex."""

    def convex_members(family: Family) -> tuple[Family, Flags]:
        columns = np.fromiter(map(column.__getitem__, family.keys.tolist()), int)
        convex = family.expansion.is_convex(sense, lower[columns], upper[columns])
        return replace(family, columns=columns), convex

    return _narrowed(tree, convex_members)
