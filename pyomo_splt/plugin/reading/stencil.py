"""The rows of a model with places left open for its Params, so that they can be filled in again."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import NPV_ProductExpression
from pyomo.core.expr.relational_expr import RangedExpression

from pyomo_splt.core.arrays import Flags, Floats, Ints
from pyomo_splt.core.errors import ModelError
from pyomo_splt.plugin.reading.bounds import open_ended
from pyomo_splt.plugin.reading.expressions import Reader
from pyomo_splt.plugin.reading.nodes import PyomoExpression

NUMBERS: set[object] = {int, float, np.float64}  # The classes of plain numbers.


class Filled(NamedTuple):
    """Holds the rows lower ≤ matrix·x ≤ upper, at the Params' present values."""

    matrix: sp.csr_array
    lower: Floats
    upper: Floats
    constants: Floats  # The size of the constants that were moved to each row's sides.


@dataclass(frozen=True, eq=False)
class Stencil:
    """Holds the rows' items, each of which is a multiple of a variable or a constant, and the rows' sides.

    Pyomo never changes an expression in place, except for a named one. So while each constraint has
    the same relation, only the Params' values can differ.
    """

    constraints: list[ConstraintData]
    # What each constraint held. None if a row may also depend on a named expression or on what is fixed.
    relations: list[PyomoExpression] | None
    variables: list[VarData]  # In order of first use.
    column: dict[int, int]  # A variable's place, by its id.
    item_row: Ints
    item_factor: Floats
    is_constant: Flags  # By item.
    item_column: Ints  # For the items that are no constants.
    open_factors: dict[int, PyomoExpression]  # A further factor, by the item's place.
    sides: Floats  # Each row's lower and upper side in turn.
    open_sides: dict[int, PyomoExpression]  # By their places in `sides`.
    is_equation: Flags  # By row: whether its upper side stands for both.

    def fits(self, constraints: list[ConstraintData]) -> bool:
        """Return whether these constraints are the stencil's own, and none has been rewritten."""
        if self.relations is None or len(constraints) != len(self.constraints):
            return False
        if not all(map(operator.is_, constraints, self.constraints)):
            return False
        return all(map(operator.is_, map(relation_of, constraints), self.relations))

    def fill(self, reader: Reader, infinity: float) -> Filled:
        """Return the rows in numbers. A side whose size is at least `infinity` is no side."""
        sides = self.sides.copy()
        places = np.fromiter(self.open_sides, int)
        sides[places] = self._values(reader, self.open_sides, places // 2)
        lower, upper = sides.reshape(-1, 2).T
        lower = np.where(self.is_equation, upper, lower)
        lower, upper = open_ended(lower, upper, infinity)

        row = self.item_row
        factor = self.item_factor.copy()
        places = np.fromiter(self.open_factors, int)
        factor[places] *= self._values(reader, self.open_factors, row[places])
        broken = np.isnan(lower) | np.isnan(upper)
        broken[row[~np.isfinite(factor)]] = True
        if broken.any():
            name = self.constraints[broken.argmax()].name
            raise ModelError(f"Constraint '{name}' has a NaN, or a coefficient that is infinite")

        is_constant = self.is_constant
        shift = np.bincount(row[is_constant], factor[is_constant], len(lower))
        constants = np.bincount(row[is_constant], np.abs(factor[is_constant]), len(lower))
        entries = factor[~is_constant], (row[~is_constant], self.item_column)
        matrix = sp.csr_array(entries, shape=(len(lower), len(self.variables)))
        matrix.eliminate_zeros()
        return Filled(matrix, lower - shift, upper - shift, constants)

    def _values(
        self, reader: Reader, expressions: dict[int, PyomoExpression], rows: Ints
    ) -> Floats:
        """Return the values of expressions that stand in these rows, or refuse one that has none."""
        given = list(expressions.values())
        values = np.fromiter(map(_plain_value, given), float, len(given))
        for i in np.flatnonzero(np.isnan(values)).tolist():
            values[i] = reader.number(given[i], self.constraints[rows[i]])
        return values


def _plain_value(expr: PyomoExpression) -> float:
    """Return the value of a Param, or of its product with a number, faster than Pyomo does. Anything else gives NaN."""
    if expr.__class__ in NUMBERS:
        return expr
    if expr.__class__ is NPV_ProductExpression:
        left, right = expr.args
        if NPV_ProductExpression not in (left.__class__, right.__class__):
            return _plain_value(left) * _plain_value(right)
    elif isinstance(expr, ParamData):
        number = expr(exception=False)
        if number.__class__ in NUMBERS:
            return number
    return np.nan


def relation_of(constraint: ConstraintData) -> PyomoExpression:
    """Return a constraint's relation, which must be built for a row of a matrix constraint."""
    is_plain = constraint.__class__ is ConstraintData
    if is_plain or not isinstance(constraint.parent_component(), Mapping):
        return constraint.expr
    return RangedExpression((constraint.lower, constraint.body, constraint.upper), (False, False))
