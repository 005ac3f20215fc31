"""Smooth Pyomo expressions as functions of a vector, with their gradients. The model's values stay as they are."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core import is_fixed, value
from pyomo.core.expr import numeric_expr as E
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import ModelError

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
# Gives a value, and its slope in each argument.
Operation = Callable[..., tuple[float, Sequence[float]]]


def _power(u: float, p: float) -> tuple[float, Sequence[float]]:
    f = math.pow(u, p)
    base = 1e-100 if u == 0 and p < 1 else u  # The slope at zero would be infinite.
    return f, (p * math.pow(base, p - 1), f * math.log(u) if u > 0 else 0.0)


_OPERATIONS: dict[Any, Operation] = {
    E.SumExpression: lambda *parts: (sum(parts), [1.0] * len(parts)),
    E.ProductExpression: lambda a, b: (a * b, (b, a)),
    E.DivisionExpression: lambda a, b: (a / b, (1 / b, -a / b / b)),
    E.NegationExpression: lambda a: (-a, (-1.0,)),
    E.PowExpression: _power,
}


def _operation(node: Any, owner: str) -> Operation:
    for kind, operation in _OPERATIONS.items():
        if isinstance(node, kind):
            return operation
    if not (isinstance(node, E.UnaryFunctionExpression) and node.getname() in _SLOPES):
        raise ModelError(f"{owner} uses '{node.getname()}', but a design needs smooth functions")
    f = getattr(math, node.getname())
    slope = _SLOPES[node.getname()]
    return lambda u: (f(u), (slope(u),))


class Functions:
    def __init__(self, owned: Sequence[tuple[Any, str]], column_of: Callable[[Any], int]) -> None:
        """Each expression comes with its owner's name, for errors."""
        self._owners = [owner for _, owner in owned]
        self._tapes = [_tape(expression, owner, column_of) for expression, owner in owned]
        # For each function, those that it uses.
        self.columns = [{k for step, k in tape if step == "column"} for tape in self._tapes]

    def at(self, x: Floats) -> tuple[Floats, sp.csr_array]:
        """The values, and a row of slopes for each."""
        point = x.tolist()
        values = []
        ptr = [0]
        columns = list[int]()
        entries = list[float]()
        for tape, owner in zip(self._tapes, self._owners, strict=True):
            results = list[float]()
            slopes = list[Sequence[float]]()
            try:
                for operation, argument in tape:
                    if isinstance(operation, str):
                        result = point[argument] if operation == "column" else argument
                        slope = ()
                    else:
                        result, slope = operation(*(results[i] for i in argument))
                    results.append(result)
                    slopes.append(slope)
            except (ArithmeticError, ValueError):
                raise ModelError(
                    f"{owner} has no value at a design within the bounds; narrow those"
                ) from None
            weight = [0.0] * (len(tape) - 1) + [1.0]
            for k in range(len(tape) - 1, -1, -1):
                if tape[k][0] == "column":
                    columns.append(tape[k][1])
                    entries.append(weight[k])
                if slopes[k]:
                    for i, part in zip(tape[k][1], slopes[k], strict=True):
                        weight[i] += weight[k] * part
            values.append(results[-1])
            ptr.append(len(columns))
        return np.array(values), sp.csr_array(
            (entries, np.array(columns, int), ptr), (len(values), len(x))
        )


def _tape(expression: Any, owner: str, column_of: Callable[[Any], int]) -> list[tuple[Any, Any]]:
    """Steps in order: a column, a constant, or an operation with its arguments' places."""
    tape: list[tuple[Any, Any]] = []

    def write(*step: Any) -> int:
        tape.append(step)
        return len(tape) - 1

    def before(_: Any, node: Any, __: int) -> tuple[bool, int | None]:
        if getattr(node, "is_expression_type", bool)() and node.is_potentially_variable():
            return True, None
        if not is_fixed(node):
            return False, write("column", column_of(node))
        if (number := value(node, exception=False)) is None:
            raise ModelError(f"{owner} uses {node}, which has no numeric value")
        return False, write("constant", float(number))

    def leave(node: Any, arguments: list[int]) -> int:
        return (
            arguments[0]
            if node.is_named_expression_type()
            else write(_operation(node, owner), arguments)
        )

    walker = StreamBasedExpressionVisitor(
        initializeWalker=lambda e: before(None, e, 0), beforeChild=before, exitNode=leave
    )
    walker.walk_expression(expression)
    return tape
