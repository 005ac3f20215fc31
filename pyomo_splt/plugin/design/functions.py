"""Smooth Pyomo expressions as functions of a vector, with their gradients. The model's values stay as they are."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from pyomo.core import is_fixed, value
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as E
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor
from pyomo.core.pyomoobject import PyomoObject

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import ModelError
from pyomo_splt.traffic.components.keywords import Algebra

_SLOPES: dict[str, Callable[[float], float]] = {
    "exp": math.exp,
    "log": lambda u: 1 / u,
    "log10": lambda u: 1 / (u * math.log(10)),
    "sqrt": lambda u: 0.5 / math.sqrt(max(u, 1e-100)),
    "sin": math.cos,
    "cos": lambda u: -math.sin(u),
    "tan": lambda u: math.cos(u) ** -2,
    "sinh": math.cosh,
    "cosh": math.sinh,
    "tanh": lambda u: 1 - math.tanh(u) ** 2,
    "asin": lambda u: (1 - u * u) ** -0.5,
    "acos": lambda u: -((1 - u * u) ** -0.5),
    "atan": lambda u: 1 / (1 + u * u),
    "asinh": lambda u: (u * u + 1) ** -0.5,
    "acosh": lambda u: (u * u - 1) ** -0.5,
    "atanh": lambda u: 1 / (1 - u * u),
}
# An operation returns its value, and its slope in each argument.
Operation = Callable[..., tuple[float, Sequence[float]]]


def _power(u: float, p: float) -> tuple[float, Sequence[float]]:
    f = math.pow(u, p)
    base = 1e-100 if u == 0 and p < 1 else u  # The slope at zero would be infinite.
    return f, (p * math.pow(base, p - 1), f * math.log(u) if u > 0 else 0.0)


_OPERATIONS: dict[type, Operation] = {
    E.SumExpression: lambda *parts: (sum(parts), [1.0] * len(parts)),
    E.ProductExpression: lambda a, b: (a * b, (b, a)),
    E.DivisionExpression: lambda a, b: (a / b, (1 / b, -a / b / b)),
    E.NegationExpression: lambda a: (-a, (-1.0,)),
    E.PowExpression: _power,
}


def _operation(node: E.NumericExpression, owner: str) -> Operation:
    """Return the operation of an expression's node, and refuse one that is not smooth."""
    for kind, operation in _OPERATIONS.items():
        if isinstance(node, kind):
            return operation
    if not (isinstance(node, E.UnaryFunctionExpression) and node.getname() in _SLOPES):
        raise ModelError(f"{owner} uses '{node.getname()}', but a design needs smooth functions")
    f = getattr(math, node.getname())
    slope = _SLOPES[node.getname()]
    return lambda u: (f(u), (slope(u),))


class _Step(NamedTuple):
    """One step of a tape: an operation on earlier steps, or else a variable, or else a constant."""

    operation: Operation | None = None
    arguments: Sequence[int] = ()  # Places on the tape.
    column: int | None = None
    constant: float = 0.0


class Functions:
    """Expressions as tapes, which are run forwards for values and backwards for gradients.

    Each expression comes with its owner's name, for errors. `column_of` numbers the variables.
    """

    def __init__(
        self, owned: Sequence[tuple[Algebra, str]], column_of: Callable[[VarData], int]
    ) -> None:
        self._owners = [owner for _, owner in owned]
        self._tapes = [_tape(expression, owner, column_of) for expression, owner in owned]
        # For each function, the columns of the variables that it uses.
        self.columns = [
            {step.column for step in tape if step.column is not None} for tape in self._tapes
        ]

    def at(self, x: Floats) -> tuple[Floats, sp.csr_array]:
        """Return the functions' values at x, and a row of slopes for each function."""
        point = x.tolist()
        values = []
        ptr = [0]
        columns = []
        entries = []
        for tape, owner in zip(self._tapes, self._owners, strict=True):
            try:
                result, slopes = _forwards(tape, point)
            except (ArithmeticError, ValueError):
                raise ModelError(
                    f"{owner} has no value at a design within the bounds; narrow those"
                ) from None
            for column, entry in _backwards(tape, slopes):
                columns.append(column)
                entries.append(entry)
            values.append(result)
            ptr.append(len(columns))
        jacobian = sp.csr_array((entries, np.array(columns, int), ptr), (len(values), len(x)))
        return np.array(values), jacobian


def _forwards(tape: list[_Step], point: list[float]) -> tuple[float, list[Sequence[float]]]:
    """Return the tape's value, and each step's slopes in its arguments."""
    results: list[float] = []
    slopes: list[Sequence[float]] = []
    for operation, arguments, column, constant in tape:
        if operation is not None:
            result, slope = operation(*(results[i] for i in arguments))
        else:
            result = constant if column is None else point[column]
            slope = ()
        results.append(result)
        slopes.append(slope)
    return results[-1], slopes


def _backwards(tape: list[_Step], slopes: list[Sequence[float]]) -> list[tuple[int, float]]:
    """Apply the chain rule. Return the column and the slope of each use of a variable."""
    weight = [0.0] * len(tape)  # The slope of the tape's value in each step's result.
    weight[-1] = 1.0
    gradient = []
    for k in reversed(range(len(tape))):
        step = tape[k]
        if step.column is not None:
            gradient.append((step.column, weight[k]))
        elif step.arguments:
            for i, slope in zip(step.arguments, slopes[k], strict=True):
                weight[i] += weight[k] * slope
    return gradient


def _tape(expression: Algebra, owner: str, column_of: Callable[[VarData], int]) -> list[_Step]:
    """List the steps that compute an expression, each after its arguments."""
    tape: list[_Step] = []

    def write(step: _Step) -> int:
        tape.append(step)
        return len(tape) - 1

    def enter(node: Algebra) -> tuple[bool, int | None]:
        """Tell the walker whether to descend into the node; if not, write the node and give its place."""
        is_operation = isinstance(node, PyomoObject) and node.is_expression_type()
        if is_operation and is_potentially_variable(node):
            return True, None
        if not is_fixed(node):
            return False, write(_Step(column=column_of(node)))
        number = value(node, exception=False)
        if number is None:
            raise ModelError(f"{owner} uses {node}, which has no numeric value")
        return False, write(_Step(constant=float(number)))

    def leave(node: E.NumericExpression, arguments: list[int]) -> int:
        if node.is_named_expression_type():
            return arguments[0]
        return write(_Step(_operation(node, owner), arguments))

    walker = StreamBasedExpressionVisitor(
        initializeWalker=enter,
        beforeChild=lambda parent, child, position: enter(child),
        exitNode=leave,
    )
    walker.walk_expression(expression)
    return tape
