"""A user's own delay function: parsed against an allow-list, and turned into a tape for the kernel.

Everything but `flow` is known for each link, so it folds into the tape's operands, which are arrays.
"""

import ast
import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.traffic.data.names import letters_and_digits, lowered

_FUNCTIONS = ("exp", "log", "sqrt", "abs", "min", "max")
_LONGEST_NAME = 32
_LONGEST = 2000  # Characters,
_DEEPEST = 100  # and levels of nesting, which the kernel's stack must hold.
_MOST_ROWS = 2 * _LONGEST  # Of a tape. Each abs repeats its argument, so nested ones double it.
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}


class Row(NamedTuple):
    """An operation of `core/terms.py`. Each operand is a number, or has one for each link."""

    operation: int
    a: Any = 0.0
    b: Any = 0.0


class Curve:
    """A function of the flow, as a tape. Arithmetic on curves writes longer tapes."""

    __array_ufunc__ = None  # So that array * curve comes here.

    def __init__(self, *rows: Row) -> None:
        self.rows = rows

    @staticmethod
    def of(value: Any) -> "Curve":
        return value if isinstance(value, Curve) else Curve(Row(T.AFFINE, 1.0)).times(0.0, value)

    def then(self, operation: int, a: Any = 0.0) -> "Curve":
        return Curve(*self.rows, Row(operation, a))

    def times(self, a: Any, b: Any) -> "Curve":
        last = self.rows[-1]
        if last.operation == T.TIMES:
            return Curve(*self.rows[:-1], Row(T.TIMES, a * last.a, a * last.b + b))
        return Curve(*self.rows, Row(T.TIMES, a, b))

    def join(self, operation: int, other: Any) -> "Curve":
        return Curve(*self.rows, *Curve.of(other).rows, Row(operation))

    def __add__(self, other: Any) -> "Curve":
        return self.join(T.ADD, other) if isinstance(other, Curve) else self.times(1.0, other)

    def __mul__(self, other: Any) -> "Curve":
        return self.join(T.MULTIPLY, other) if isinstance(other, Curve) else self.times(other, 0.0)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Curve":
        return self * -1.0

    def __sub__(self, other: Any) -> "Curve":
        return self + -other

    def __rsub__(self, other: Any) -> "Curve":
        return -self + other

    def __truediv__(self, other: Any) -> "Curve":
        return self * other**-1.0

    def __rtruediv__(self, other: Any) -> "Curve":
        return self**-1.0 * other

    def __pow__(self, other: Any) -> "Curve":
        if isinstance(other, Curve):
            return (other * self.then(T.LOG)).then(T.EXP)
        return self.then(T.RAISE, other)

    def __rpow__(self, other: Any) -> "Curve":
        return (self * np.log(other)).then(T.EXP)


def _larger(a: Any, b: Any) -> Any:
    curved = isinstance(a, Curve) or isinstance(b, Curve)
    return Curve.of(a).join(T.MAXIMUM, b) if curved else np.maximum(a, b)


def _call(name: str, arguments: list[Any]) -> Any:
    u = arguments[0]
    if name in ("min", "max"):
        sign = 1.0 if name == "max" else -1.0
        return sign * reduce(_larger, [sign * argument for argument in arguments])
    if name in ("abs", "sqrt"):
        return _larger(u, -u) if name == "abs" else u**0.5
    if isinstance(u, Curve):
        return u.then(T.EXP if name == "exp" else T.LOG)
    return getattr(np, name)(u)


class Formula:
    def __init__(self, name: str, text: Any) -> None:
        self.name = name
        self.text = text
        self.variables = set[str]()
        if not isinstance(text, str) or len(text) > _LONGEST:
            raise self._refusal(f"must be text of at most {_LONGEST:,} characters")
        try:
            self._tree = ast.parse(" ".join(text.replace("^", "**").split()), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refusal(f"cannot be read: {text!r}") from None
        self._check(self._tree, 0)

    def _refusal(self, why: str) -> InputError:
        return InputError(f"the formula of the delay {self.name!r} {why}")

    def _check(self, node: ast.expr, depth: int) -> None:
        if depth > _DEEPEST:
            raise self._refusal(f"nests more than {_DEEPEST} operations")
        parts: list[ast.expr] = []
        match node:
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
                pass
            case ast.Name(id=name):
                self.variables.add(name)
            case ast.UnaryOp(op=ast.UAdd() | ast.USub(), operand=operand):
                parts = [operand]
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                parts = [left, right]
            case ast.Call(func=ast.Name(id=name), args=parts, keywords=[]) if name in _FUNCTIONS:
                several = name in ("min", "max")
                if not parts or (len(parts) > 1) != several:
                    raise self._refusal(f"must give {name} {'two or more' if several else 'one'}")
            case _:
                raise self._refusal(
                    f"has {ast.unparse(node)!r}; it may hold only numbers, names, + - * / ** and "
                    + ", ".join(_FUNCTIONS)
                )
        for part in parts:
            self._check(part, depth + 1)

    def curve(self, value_of: Callable[[str], Any]) -> Curve:
        """`value_of` gives each name's array, or its Curve."""

        def value(node: Any) -> Any:
            if isinstance(node, ast.Constant):
                return np.float64(ast.literal_eval(node))
            if isinstance(node, ast.Name):
                return value_of(node.id)
            if isinstance(node, ast.UnaryOp):
                return value(node.operand) * (-1.0 if isinstance(node.op, ast.USub) else 1.0)
            if isinstance(node, ast.BinOp):
                return _ARITHMETIC[type(node.op)](value(node.left), value(node.right))
            result = _call(node.func.id, list(map(value, node.args)))
            if len(getattr(result, "rows", ())) > _MOST_ROWS:
                raise self._refusal(
                    f"nests abs so deeply that it has over {_MOST_ROWS:,} operations"
                )
            return result

        with np.errstate(all="ignore"):
            return Curve.of(value(self._tree))


def _is_word(name: str) -> bool:
    is_spelt = all(character in "_.-" or letters_and_digits(character) for character in name)
    return name[:1].isalnum() and is_spelt and len(name) <= _LONGEST_NAME


def parse_all(delays: Any) -> dict[str, Formula]:
    """The formulas of a mapping {name: text}, by their names in lower case."""
    if delays is None:
        return {}
    if not isinstance(delays, Mapping):
        raise OptionError(f"delays must map names to formulas, not be {delays!r}")
    for name in delays:
        if not _is_word(lowered(name)):
            raise OptionError(
                f"a delay's name must be a number or a word of at most 32 letters, not {name!r}"
            )
    return {lowered(name): Formula(lowered(name), text) for name, text in delays.items()}
