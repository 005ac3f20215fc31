"""Reading a Pyomo expression into a small tree whose leaves are linear forms.

A node is a `Linear`, or one of these tuples:

    ("sum", constant, ((coefficient, node), ...))    ("mul", node, node)
    ("pow", node, exponent)    ("exp", node)    ("log", node)

The objective's top sum may also hold a ("family", Family), which families.py describes.
Later stages replace each `Linear` by ("t", form, a, b), which stands for a·(t_form + b).
"""

import math
from typing import Any

from pyomo.common.numeric_types import native_numeric_types, value
from pyomo.core import is_fixed
from pyomo.core.base.var import VarData
from pyomo.core.expr import ExternalFunctionExpression
from pyomo.core.expr import numeric_expr as E

from pyomo_splt.core.errors import ModelError
from pyomo_splt.plugin.reading.clock import Clock

Node = Any
NESTING_LIMIT = 100  # Of nonlinear operations. Sums and constant factors may nest without limit.
_PRODUCTS = (E.MonomialTermExpression, E.ProductExpression)


class Linear:
    """constant + Σ coefficient·variable, with the variables keyed by id."""

    __slots__ = ("constant", "coefficients")

    def __init__(self, constant: float, coefficients: dict[int, float]) -> None:
        self.constant = constant
        self.coefficients = coefficients


def is_constant(node: Node) -> bool:
    return node.__class__ is Linear and not node.coefficients


def is_number(expr: Any) -> bool:
    return expr.__class__ in native_numeric_types or not (
        hasattr(expr, "is_potentially_variable") and expr.is_potentially_variable()
    )


def brief(expr: Any) -> str:
    text = str(expr)
    return text if len(text) <= 70 else f"{text[:45]} ... {text[-20:]}"


def _is_plainly_curved(e: Any) -> bool:
    """A quick test for the commonest summands."""
    if e.__class__ is E.ProductExpression:
        return e.args[0].__class__ is VarData and not is_number(e.args[1])
    return e.__class__ in (E.PowExpression, E.UnaryFunctionExpression)


class _LogOfZero(ModelError):
    pass


def _is_zero(expr: Any) -> bool:
    try:
        return bool(is_fixed(expr) and value(expr, exception=False) == 0)
    except ValueError:
        return False


class Reader:
    """Reads expressions and remembers their variables. A named argument is read only once."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.variables: dict[int, Any] = {}
        self.logarithms: list[int] = []  # Variables x in log(c·x), which 0 would break.
        self.fixed: dict[int, Any] = {}  # Variables that were read as numbers.
        self.sources: dict[int, Any] = {}  # The Pyomo expression behind a nonlinear node, by id.
        # Named parts, by id, whose weights are noted in their place.
        self.held: dict[int, float] = {}
        self.entered: set[int] = set()  # The named expressions that were met, by id.
        self._named: dict[int, Node] = {}
        self._owner: Any = None

    def read(self, expr: Any, owner: Any) -> Node:
        """The tree of `expr`. Errors name `owner`, the component that holds it."""
        self._owner = owner
        try:
            return self._sum(expr, 0)
        except RecursionError:
            raise self._refusal("is nested too deeply for this Python's recursion limit") from None

    def read_top(self, expr: Any, owner: Any) -> tuple[Node, list[float], list[Any]]:
        """The linear part of a sum; and its other summands, unread, with their weights."""
        self._owner = owner
        unread = list[Any]()
        return self._sum(expr, 0, unread), unread[::2], unread[1::2]

    def _refusal(self, why: str) -> ModelError:
        return ModelError(f"{self._owner.ctype.__name__} '{self._owner.name}' {why}")

    def number(self, expr: Any, owner: Any = None) -> float:
        self._owner = self._owner if owner is None else owner
        try:
            result = value(expr, exception=False)
            number = math.nan if result is None else float(result)
        except (ArithmeticError, TypeError, ValueError):
            number = math.nan
        if math.isnan(number):
            raise self._refusal(f"uses {brief(expr)}, which has no numeric value")
        return number

    def _sum(self, expr: Any, depth: int, unread: list[Any] | None = None) -> Node:
        """Flatten sums and constant factors with a stack, and recurse only into the rest."""
        constant = 0.0
        variables = self.variables
        parts: list[tuple[float, Node]] = []
        linear: dict[int, float] = {}
        stack = [(1.0, expr)]
        while stack:
            factor, e = stack.pop()
            kind = e.__class__
            if (
                kind in _PRODUCTS
                and e.args[0].__class__ in native_numeric_types
                and e.args[0] == e.args[0]
            ):
                factor = factor * float(e.args[0])
                e = e.args[1]
                kind = e.__class__
            if kind is VarData and not e.fixed:
                variables[id(e)] = e
                linear[id(e)] = linear.get(id(e), 0.0) + factor
            elif kind in native_numeric_types:
                constant += factor * float(e)
            elif isinstance(e, E.SumExpression):
                stack.extend([(factor, arg) for arg in reversed(e.args)])
            elif unread is not None and _is_plainly_curved(e) and 0 < abs(factor) < math.inf:
                unread += (factor, e)
            elif (
                kind is E.PowExpression
                and stack
                and 0 < abs(factor) < math.inf
                and (node := self._power(e))
            ):
                parts.append((factor, node))
            elif is_number(e):
                constant += factor * self.number(e)
            elif e.is_variable_type():
                if e.fixed:
                    constant += factor * self.number(e)
                    self.fixed[id(e)] = e
                else:
                    variables[id(e)] = e
                    linear[id(e)] = linear.get(id(e), 0.0) + factor
            elif isinstance(e, E.NegationExpression):
                stack.append((-factor, e.args[0]))
            elif isinstance(e, E.ProductExpression) and any(map(is_number, e.args)):
                number, other = e.args if is_number(e.args[0]) else e.args[::-1]
                stack.append((factor * self.number(number), other))
            elif depth == 0 and id(e) in self.held:
                self.held[id(e)] += factor
                self.entered.add(id(e))
            elif e.is_named_expression_type() and (depth == 0 or e is not expr):
                stack.append((factor, self._body(e)))
            elif unread is not None and 0 < abs(factor) < math.inf:
                unread += (factor, e)
            else:
                scale, node = self._operation(e, depth + 1)
                if not stack and not parts and not linear and constant == 0 and factor * scale == 1:
                    return node
                factor *= scale
                if node.__class__ is Linear:
                    constant += factor * node.constant
                    for key, coefficient in node.coefficients.items():
                        linear[key] = linear.get(key, 0.0) + factor * coefficient
                elif not math.isfinite(factor):
                    raise self._refusal(f"multiplies {brief(e)} by {factor}")
                elif factor != 0:
                    parts.append((factor, node))
        if not math.isfinite(constant + sum(linear.values())):
            raise self._refusal(f"has a coefficient that is not finite in {brief(expr)}")
        if not parts:
            return Linear(constant, linear)
        return ("sum", constant, (*parts, (1.0, Linear(0.0, linear))) if linear else tuple(parts))

    def _power(self, e: Any) -> Node | None:
        """The node of a variable to a plain power, which is most of a large objective; or None."""
        base, exponent = e.args
        if base.__class__ is not VarData or base.fixed or exponent.__class__ not in (int, float):
            return None
        if not 1 < exponent < math.inf:
            return None
        self.clock.check()
        self.variables[id(base)] = base
        node = ("pow", Linear(0.0, {id(base): 1.0}), float(exponent))
        self.sources[id(node)] = e, node
        return node

    def _operation(self, e: Any, depth: int) -> tuple[float, Node]:
        """A factor and a node, for an expression that is no sum."""
        self.clock.check()
        if depth > NESTING_LIMIT:
            raise self._refusal(f"nests more than {NESTING_LIMIT} operations; simplify it")
        if e.is_named_expression_type():
            if id(e) not in self._named:
                self._named[id(e)] = self._sum(self._body(e), depth - 1)
            return 1.0, self._named[id(e)]
        if isinstance(e, E.Expr_ifExpression) and (is_number(e.args[0]) or e.args[0].is_fixed()):
            return 1.0, self._sum(e.args[1 if self.number(e.args[0]) else 2], depth)
        if (smooth := self._power_of_abs(e, depth)) is not None:
            return 1.0, smooth
        known = isinstance(e, E.ProductExpression | E.DivisionExpression | E.PowExpression)
        if not known and not (
            isinstance(e, E.UnaryFunctionExpression) and e.getname() in _FUNCTIONS
        ):
            if e.is_fixed():
                return 1.0, Linear(self.number(e), {})
            if isinstance(e, ExternalFunctionExpression):
                raise self._refusal(
                    f"calls the ExternalFunction '{e.getname()}', whose convexity cannot be checked; "
                    "write its formula with Pyomo's own operations"
                )
            raise self._refusal(
                f"uses '{e.getname()}' in {brief(e)}. Only arithmetic, powers, exp, log, log10, "
                "sqrt, cosh and abs(x)**p with p > 1 are accepted; write a kink with a variable and linear inequalities"
            )
        try:
            args = [self._sum(arg, depth) for arg in e.args]
        except _LogOfZero:  # x·log(x) is zero where x is.
            if isinstance(e, E.ProductExpression) and any(_is_zero(a) for a in e.args):
                return 1.0, Linear(0.0, {})
            raise
        if all(map(is_constant, args)):
            return 1.0, Linear(self._apply(e, [arg.constant for arg in args]), {})
        scale, node = self._binary(e, *args) if known else _FUNCTIONS[e.getname()](args[0])
        if node.__class__ is tuple:
            if node[0] == "log" and node[1].__class__ is Linear and not node[1].constant:
                self.logarithms += [key for key, c in node[1].coefficients.items() if c > 0]
            self.sources.setdefault(id(node), (e, node))
        return scale, node

    def _power_of_abs(self, e: Any, depth: int) -> Node | None:
        """|u|^p is (u²)^(p/2), which has no kink if p > 1."""
        if not (isinstance(e, E.PowExpression) and isinstance(e.args[0], E.AbsExpression)):
            return None
        if e.is_fixed() or not (is_fixed(e.args[1]) and (p := self.number(e.args[1])) > 1):
            return None
        square = ("pow", self._sum(e.args[0].args[0], depth), 2.0)
        node = square if p == 2 else ("pow", square, p / 2)
        self.sources[id(node)] = e, node
        return node

    def _body(self, named: Any) -> Any:
        self.entered.add(id(named))
        if named.expr is None:
            raise self._refusal(f"uses the Expression '{named.name}', which is empty")
        return named.expr

    def _apply(self, e: Any, numbers: list[float]) -> float:
        try:
            return float(e._apply_operation(numbers))
        except (ArithmeticError, TypeError, ValueError):
            refusal = self._refusal(f"uses {brief(e)}, which has no numeric value")
            raise (
                _LogOfZero(refusal) if numbers == [0] and "log" in e.getname() else refusal
            ) from None

    def _binary(self, e: Any, a: Node, b: Node) -> tuple[float, Node]:
        if isinstance(e, E.PowExpression):
            if is_constant(b):
                if b.constant in (0, 1):
                    return 1.0, a if b.constant else Linear(1.0, {})
                return 1.0, ("pow", a, b.constant)
            if not is_constant(a):
                return 1.0, ("exp", ("mul", b, ("log", a)))
            if a.constant <= 0:
                raise self._refusal(f"raises a base that is not positive to a variable: {brief(e)}")
            return 1.0, ("exp", ("sum", 0.0, ((math.log(a.constant), b),)))
        if isinstance(e, E.DivisionExpression):
            if is_constant(b) and b.constant == 0:
                raise self._refusal(f"divides by zero in {brief(e)}")
            b = Linear(1 / b.constant, {}) if is_constant(b) else ("pow", b, -1.0)
        if is_constant(a) or is_constant(b):
            return (a.constant, b) if is_constant(a) else (b.constant, a)
        return 1.0, ("mul", a, b)


_FUNCTIONS = {
    "exp": lambda u: (1.0, ("exp", u)),
    "log": lambda u: (1.0, ("log", u)),
    "log10": lambda u: (1 / math.log(10), ("log", u)),
    "sqrt": lambda u: (1.0, ("pow", u, 0.5)),
    "cosh": lambda u: (
        0.5,
        ("sum", 0.0, ((1.0, ("exp", u)), (1.0, ("exp", ("sum", 0.0, ((-1.0, u),)))))),
    ),
}


def children(node: Node) -> list[Node]:
    if node.__class__ is Linear or node[0] == "t":
        return []
    if node[0] == "sum":
        return [child for _, child in node[2]]
    return list(node[1:]) if node[0] == "mul" else [node[1]]


def leaves(node: Node) -> list[Node]:
    parts = children(node)
    return [leaf for child in parts for leaf in leaves(child)] if parts else [node]
