"""Reading a model's constraints into a stencil of their matrix and its sides."""

import operator

import numpy as np
from pyomo.common.numeric_types import native_numeric_types, value
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr import numeric_expr as E
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
)

from pyomo_splt.core.arrays import Flags, Floats
from pyomo_splt.core.errors import ModelError
from pyomo_splt.plugin.reading.bounds import number_by_first_use
from pyomo_splt.plugin.reading.conventions import Conventions
from pyomo_splt.plugin.reading.expressions import Reader, is_number
from pyomo_splt.plugin.reading.nodes import (
    Linear,
    Node,
    PyomoExpression,
    Sum,
)
from pyomo_splt.plugin.reading.stencil import NUMBERS, Stencil, relation_of

_ITEMS = {VarData, ScalarVar, E.MonomialTermExpression, *NUMBERS}
_Body = list[tuple[float, PyomoExpression]]  # The weighted expressions whose sum is a row's body.


class Rows:
    """Reads constraints into a stencil, and keeps their nonlinear parts as trees.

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
        self.relations = list(map(relation_of, constraints))
        # Whether the relations and the Params' values are all that the rows depend on.
        self.has_only_params = True
        self.sides = self._collect(conventions.spreads_factors)

    def _collect(self, spreads_factors: bool) -> list[PyomoExpression]:
        """Fill `items` and `runs` from every constraint, and return each row's lower and upper side in turn."""
        # Local names make this long loop quicker.
        items = self.items
        runs = self.runs
        sides: list[PyomoExpression] = []
        flat_sum = E.LinearExpression
        nested_sum = E.SumExpression
        negation = E.NegationExpression
        product = E.ProductExpression if spreads_factors else None
        for row, constraint in enumerate(self.constraints):
            expr = self.relations[row]
            if expr.__class__ is EqualityExpression and expr.args[1].__class__ in NUMBERS:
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
                elif kind is product and part.args[0].__class__ in NUMBERS:
                    stack.append((factor * part.args[0], part.args[1]))
                else:
                    self._read_slowly(row, factor, part, constraint)
        return sides

    def _split(
        self, expr: PyomoExpression, constraint: ConstraintData
    ) -> tuple[_Body, PyomoExpression, PyomoExpression]:
        """Return the body and the sides as Pyomo takes them, since the sign of a dual depends on that."""
        if expr.__class__ in (EqualityExpression, InequalityExpression):
            left, right = expr.args
            is_equality = expr.__class__ is EqualityExpression
            if is_number(right):
                return [(1.0, left)], right if is_equality else -np.inf, right
            if is_number(left):
                return [(1.0, right)], left, left if is_equality else np.inf
            return [(1.0, left), (-1.0, right)], 0.0 if is_equality else -np.inf, 0.0
        if not isinstance(expr, RangedExpression):  # Constraint.Feasible or .Infeasible.
            self.has_only_params = False
            is_feasible = expr is None or value(expr)
            return [], 0.0 if is_feasible else 1.0, np.inf
        low, body, high = expr.args
        if low.__class__ in NUMBERS and high.__class__ in NUMBERS:
            return [(1.0, body)], low, high
        if any(hasattr(end, "is_fixed") and not end.is_fixed() for end in (low, high)):
            raise ModelError(
                f"Constraint '{constraint.name}' is a range with a variable end; write two inequalities"
            )
        if not (is_number(low) and is_number(high)):
            self.has_only_params = False
        low = -np.inf if low is None else low
        high = np.inf if high is None else high
        return [(1.0, body)], low, high

    def _read_slowly(
        self, row: int, factor: float, expr: PyomoExpression, constraint: ConstraintData
    ) -> None:
        """Read a part of a row as a tree. Its variables and its constant become runs of one item each."""
        self.has_only_params = False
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

    def stencil(self) -> Stencil:
        """Sort out the items and the sides. Call this once, since it alters `items`."""
        run_rows, run_factors, run_ends = np.array(self.runs, dtype=float).reshape(-1, 3).T
        lengths = np.diff(run_ends, prepend=0).astype(int)
        factor = np.repeat(run_factors, lengths)
        is_constant, open_factors = self._unwrap(factor)

        items = self.items
        places = np.flatnonzero(~is_constant)
        keys = np.fromiter(map(id, items), np.int64, len(items))[places]
        first, item_column = number_by_first_use(keys)

        sides = self.sides
        is_equation = np.fromiter(map(operator.is_, sides[::2], sides[1::2]), bool)
        for row in np.flatnonzero(is_equation).tolist():
            sides[2 * row] = np.nan  # So that the side is worked out only once.
        open_sides = {i: side for i, side in enumerate(sides) if side.__class__ not in NUMBERS}
        for i in open_sides:
            sides[i] = np.nan
        return Stencil(
            constraints=self.constraints,
            relations=self.relations if self.has_only_params else None,
            variables=list(map(items.__getitem__, places[first].tolist())),
            column=dict(zip(keys[first].tolist(), range(len(first)), strict=True)),
            item_row=np.repeat(run_rows.astype(np.int32), lengths),
            item_factor=factor,
            is_constant=is_constant,
            item_column=item_column,
            open_factors=open_factors,
            sides=np.array(sides, dtype=float),
            open_sides=open_sides,
            is_equation=is_equation,
        )

    def _unwrap(self, coefficient: Floats) -> tuple[Flags, dict[int, PyomoExpression]]:
        """Multiply the items' plain numbers into `coefficient`. Return flags for the constants, and the other factors.

        Each monomial among the items is replaced by its variable.
        """
        items = self.items
        wrapped = [i for i, item in enumerate(items) if item.__class__ is not VarData]
        factors = []
        is_constant = np.zeros(len(items), bool)
        open_factors = {}
        for i in wrapped:
            item = items[i]
            if item.__class__ is E.MonomialTermExpression:
                factor, variable = item.args
                items[i] = variable
            elif item.__class__ not in native_numeric_types and item.is_variable_type():
                factor = 1.0
            else:
                factor = item
                is_constant[i] = True
            if factor.__class__ not in NUMBERS:
                open_factors[i] = factor
                factor = 1.0
            factors.append(factor)
        coefficient[wrapped] *= factors
        return is_constant, open_factors
