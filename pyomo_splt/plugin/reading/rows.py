"""Reading a model's constraints into a matrix and its sides."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp
from pyomo.common.numeric_types import native_numeric_types, value
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr import numeric_expr as E
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
)

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import ModelError
from pyomo_splt.plugin.reading.bounds import number_by_first_use, open_ended
from pyomo_splt.plugin.reading.conventions import Conventions
from pyomo_splt.plugin.reading.expressions import Reader, is_number
from pyomo_splt.plugin.reading.nodes import (
    Linear,
    Node,
    PyomoExpression,
    Sum,
)

_NUMBERS: set[object] = {int, float, np.float64}  # The classes of plain numbers.
_ITEMS = {VarData, ScalarVar, E.MonomialTermExpression, *_NUMBERS}
_Body = list[tuple[float, PyomoExpression]]  # The weighted expressions whose sum is a row's body.


class Rows:
    """Reads constraints into a matrix, and keeps their nonlinear parts as trees.

    For speed, the items of flat sums are copied whole into one list, and NumPy sorts them out afterwards.
    A run is a stretch of that list whose items share a row and a factor.
    """

    def __init__(
        self, reader: Reader, constraints: list[ConstraintData], conventions: Conventions
    ) -> None:
        self.reader = reader
        self.constraints = constraints
        self.nonlinear: dict[int, list[tuple[float, Node]]] = {}
        self.items: list[PyomoExpression] = []  # Variables, monomials and constants.
        self.runs: list[float] = []  # For each run of items: its row, its factor and its end.
        sides = self._collect(conventions.spreads_factors)
        lower, upper = np.array(sides, dtype=float).reshape(-1, 2).T
        self.lower, self.upper = open_ended(lower, upper, conventions.infinity)

    def _collect(self, spreads_factors: bool) -> list[float]:
        """Fill `items` and `runs` from every constraint, and return each row's lower and upper side in turn."""
        # Local names make this long loop quicker.
        items = self.items
        runs = self.runs
        sides: list[float] = []
        flat_sum = E.LinearExpression
        nested_sum = E.SumExpression
        negation = E.NegationExpression
        product = E.ProductExpression if spreads_factors else None
        for row, constraint in enumerate(self.constraints):
            is_plain = constraint.__class__ is ConstraintData
            expr = constraint.expr if is_plain else _relation(constraint)
            if expr.__class__ is EqualityExpression and expr.args[1].__class__ in _NUMBERS:
                body, side = expr.args
                stack = [(1.0, body)]
                sides += (side, side)
            else:
                stack, low, high = self._split(expr, constraint)
                sides += (low, high)
            for factor, part in stack:  # The stack grows as it is walked.
                kind = part.__class__
                if kind is negation:
                    factor = -factor
                    part = part.args[0]
                    kind = part.__class__
                if kind is flat_sum:
                    items += part.args
                    runs += (row, factor, len(items))
                elif kind is nested_sum:
                    for arg in part.args:
                        stack.append((factor, arg))
                elif kind in _ITEMS:
                    items.append(part)
                    runs += (row, factor, len(items))
                elif kind is product and part.args[0].__class__ in _NUMBERS:
                    stack.append((factor * part.args[0], part.args[1]))
                else:
                    self._read_slowly(row, factor, part, constraint)
        return sides

    def _split(
        self, expr: PyomoExpression, constraint: ConstraintData
    ) -> tuple[_Body, float, float]:
        """Return the body and the sides as Pyomo takes them, since the sign of a dual depends on that."""
        number = self.reader.number
        if expr.__class__ in (EqualityExpression, InequalityExpression):
            left, right = expr.args
            is_equality = expr.__class__ is EqualityExpression
            if is_number(right):
                side = number(right, constraint)
                return [(1.0, left)], side if is_equality else -np.inf, side
            if is_number(left):
                side = number(left, constraint)
                return [(1.0, right)], side, side if is_equality else np.inf
            return [(1.0, left), (-1.0, right)], 0.0 if is_equality else -np.inf, 0.0
        if not isinstance(expr, RangedExpression):  # Constraint.Feasible or .Infeasible.
            is_feasible = expr is None or value(expr)
            return [], 0.0 if is_feasible else 1.0, np.inf
        low, body, high = expr.args
        if low.__class__ in _NUMBERS and high.__class__ in _NUMBERS:
            return [(1.0, body)], low, high
        if any(hasattr(end, "is_fixed") and not end.is_fixed() for end in (low, high)):
            raise ModelError(
                f"Constraint '{constraint.name}' is a range with a variable end; write two inequalities"
            )
        low = -np.inf if low is None else number(low, constraint)
        high = np.inf if high is None else number(high, constraint)
        return [(1.0, body)], low, high

    def _read_slowly(
        self, row: int, factor: float, expr: PyomoExpression, constraint: ConstraintData
    ) -> None:
        """Read a part of a row as a tree. Its variables and its constant become runs of one item each."""
        tree = self.reader.read(expr, constraint)
        linear = tree if isinstance(tree, Linear) else self._set_aside_curved(row, factor, tree)
        self.reader.clock.check()
        for key, coefficient in linear.coefficients.items():
            self.items.append(self.reader.variables[key])
            self.runs += (row, factor * coefficient, len(self.items))
        self.items.append(1.0)
        self.runs += (row, factor * linear.constant, len(self.items))

    def _set_aside_curved(self, row: int, factor: float, tree: Node) -> Linear:
        """Add the nonlinear summands of factor × tree to `nonlinear`, and return the tree's linear part."""
        total: Sum[Node] = tree if isinstance(tree, Sum) else Sum(0.0, ((1.0, tree),))
        curved = self.nonlinear.setdefault(row, [])
        coefficients = {}
        for c, node in total.parts:
            # The reader gives a sum one linear part at most, with weight 1.
            if isinstance(node, Linear):
                coefficients = node.coefficients
            else:
                curved.append((factor * c, node))
        return Linear(total.constant, coefficients)

    def matrix(self) -> tuple[list[VarData], sp.csr_array]:
        """Return the variables in order of first use, and the matrix. Call this once: it also settles the sides."""
        items = self.items
        run_rows, run_factors, run_ends = np.array(self.runs, dtype=float).reshape(-1, 3).T
        lengths = np.diff(run_ends, prepend=0).astype(int)
        row = np.repeat(run_rows.astype(np.int32), lengths)  # By item.
        coefficient = np.repeat(run_factors, lengths)
        constants = self._unwrap(row, coefficient)
        self._check_finite(row, coefficient)
        self._move_to_sides(row[constants], coefficient[constants])

        # The variables that only trees hold come after those of the matrix.
        items += self.reader.variables.values()
        places = np.delete(np.arange(len(items)), constants)
        keys = np.fromiter(map(id, items), np.int64, len(items))[places]
        first, column = number_by_first_use(keys)
        variables = list(map(items.__getitem__, places[first].tolist()))
        in_rows = places[places < len(row)]
        entries = coefficient[in_rows], (row[in_rows], column[: len(in_rows)])
        matrix = sp.csr_array(entries, shape=(len(self.lower), len(variables)))
        matrix.eliminate_zeros()
        return variables, matrix

    def _unwrap(self, row: Ints, coefficient: Floats) -> list[int]:
        """Multiply the items' own numbers into `coefficient`, and return the places of the constants.

        Each monomial among the items is replaced by its variable.
        """
        items = self.items
        wrapped = [i for i, item in enumerate(items) if item.__class__ is not VarData]
        factors = []
        constants = []
        for i in wrapped:
            item = items[i]
            if item.__class__ is E.MonomialTermExpression:
                factor, variable = item.args
                items[i] = variable
            elif item.__class__ not in native_numeric_types and item.is_variable_type():
                factor = 1.0
            else:
                factor = item
                constants.append(i)
            if factor.__class__ not in _NUMBERS:
                factor = self.reader.number(factor, self.constraints[row[i]])
            factors.append(factor)
        coefficient[wrapped] *= factors
        return constants

    def _check_finite(self, row: Ints, coefficient: Floats) -> None:
        broken = np.isnan(self.lower) | np.isnan(self.upper)
        broken[row[~np.isfinite(coefficient)]] = True
        if broken.any():
            name = self.constraints[broken.argmax()].name
            raise ModelError(f"Constraint '{name}' has a NaN, or a coefficient that is infinite")

    def _move_to_sides(self, row: Ints, constant: Floats) -> None:
        """Subtract constants from the sides of their rows, and note their sizes in `constants`."""
        shift = np.bincount(row, constant, len(self.lower))
        self.constants = np.bincount(row, np.abs(constant), len(shift))
        self.lower = self.lower - shift
        self.upper = self.upper - shift


def _relation(constraint: ConstraintData) -> PyomoExpression:
    """Return a constraint's relation, which must be built for a row of a matrix constraint."""
    if not isinstance(constraint.parent_component(), Mapping):
        return constraint.expr
    return RangedExpression((constraint.lower, constraint.body, constraint.upper), (False, False))
