"""The template of a family: one expression in a variable x, whose numbers are arrays.

Each array has one entry for each member of the family. A template keeps the operations as they were typed.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from pyomo_splt.core.arrays import Flags, Floats

Operator = Literal["sum", "neg", "mul", "div", "log"]


@dataclass(frozen=True)
class Variable:
    """Stands for each member's own variable, x."""


@dataclass(frozen=True, eq=False)
class Numbers:
    """Holds a constant of the expression, with its value in each member."""

    values: Floats


@dataclass(frozen=True, eq=False)
class Operation:
    """Applies an arithmetic operator, or the logarithm, to its operands."""

    operator: Operator
    operands: tuple["Template", ...]


@dataclass(frozen=True, eq=False)
class Raised:
    """Raises its base to an exponent that all members share."""

    base: "Template"
    exponent: float


Template: TypeAlias = Variable | Numbers | Operation | Raised


def for_members(template: Template, kept: Flags) -> Template:
    """Return the template with only the numbers of the flagged members."""
    if isinstance(template, Numbers):
        return Numbers(template.values[kept])
    if isinstance(template, Raised):
        return Raised(for_members(template.base, kept), template.exponent)
    if isinstance(template, Operation):
        operands = tuple(for_members(operand, kept) for operand in template.operands)
        return Operation(template.operator, operands)
    return template


def holds_variable(template: Template) -> bool:
    """Tell whether x occurs anywhere in the template."""
    if isinstance(template, Raised):
        return holds_variable(template.base)
    if isinstance(template, Operation):
        return any(map(holds_variable, template.operands))
    return isinstance(template, Variable)
