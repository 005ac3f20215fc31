"""Reading a Pyomo expression into a small tree whose leaves are linear. nodes.py has the tree's classes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from pyomo.common.numeric_types import native_numeric_types, value
from pyomo.core import is_fixed
from pyomo.core.base.component import ComponentData
from pyomo.core.base.var import VarData
from pyomo.core.expr import ExternalFunctionExpression
from pyomo.core.expr import numeric_expr as E

from pyomo_splt.core.errors import ModelError
from pyomo_splt.plugin.reading.clock import Clock
from pyomo_splt.plugin.reading.magnitudes import as_power_of_magnitude
from pyomo_splt.plugin.reading.nodes import (
    Exp,
    Linear,
    Log,
    Node,
    Power,
    Product,
    PyomoExpression,
    Sources,
    Sum,
)

NESTING_LIMIT = 100  # Of nonlinear operations. Sums and constant factors may nest without limit.
_PRODUCTS = (E.MonomialTermExpression, E.ProductExpression)
_BINARY = (E.ProductExpression, E.DivisionExpression, E.PowExpression)
Scaled = tuple[float, Node]  # A factor, and the node that it multiplies.


def _cosh(u: Node) -> Scaled:
    """Write cosh u as (exp(u) + exp(−u))/2."""
    rising: Node = Exp(u)
    falling: Node = Exp(Sum(0.0, ((-1.0, u),)))
    return 0.5, Sum(0.0, ((1.0, rising), (1.0, falling)))


# How each of Pyomo's functions is written with nodes, by the function's name.
_FUNCTIONS: dict[str, Callable[[Node], Scaled]] = {
    "exp": lambda u: (1.0, Exp(u)),
    "log": lambda u: (1.0, Log(u)),
    "log10": lambda u: (1 / math.log(10), Log(u)),
    "sqrt": lambda u: (1.0, Power(u, 0.5)),
    "cosh": _cosh,
}


def is_number(expr: PyomoExpression) -> bool:
    """Tell whether the expression holds no variable, not even a fixed one."""
    if expr.__class__ in native_numeric_types:
        return True
    return not (hasattr(expr, "is_potentially_variable") and expr.is_potentially_variable())


def brief(expr: PyomoExpression) -> str:
    """Return the expression's text, shortened to fit in a message."""
    text = str(expr)
    return text if len(text) <= 70 else f"{text[:45]} ... {text[-20:]}"


def _constant_of(node: Node) -> float | None:
    """Return the node's value if it is a constant, and otherwise None."""
    if isinstance(node, Linear) and not node.coefficients:
        return node.constant
    return None


def _is_plainly_curved(expr: PyomoExpression) -> bool:
    """Recognise the commonest nonlinear summands quickly. Others may be nonlinear too."""
    if expr.__class__ is E.ProductExpression:
        return expr.args[0].__class__ is VarData and not is_number(expr.args[1])
    return expr.__class__ in (E.PowExpression, E.UnaryFunctionExpression)


def _is_zero(expr: PyomoExpression) -> bool:
    """Tell whether the expression is fixed at zero."""
    try:
        return bool(is_fixed(expr) and value(expr, exception=False) == 0)
    except ValueError:
        return False


class _LogOfZero(ModelError):
    """The logarithm of a fixed zero was met, which is an error unless zero multiplies it."""


@dataclass
class Unread:
    """Lists the nonlinear summands that were left for later, and their weights."""

    weights: list[float] = field(default_factory=list)
    summands: list[PyomoExpression] = field(default_factory=list)


class Reader:
    """Reads expressions into trees, and remembers their variables. A named argument is read only once."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.variables: dict[int, VarData] = {}  # The free variables that were met, by id.
        self.fixed: dict[int, VarData] = {}  # The variables that were read as numbers, by id.
        # The ids of the variables x in log(c·x), which 0 would break.
        self.logarithms: list[int] = []
        self.sources: Sources = {}
        # The named expressions to leave out of a top sum, by id, with the weight that each had there.
        self.held: dict[int, float] = {}
        self.entered: set[int] = set()  # The ids of the named expressions that were met.
        self._named: dict[int, Node] = {}  # The trees of named expressions, by id.
        self._owner: ComponentData = None  # The component that errors name.

    def read(self, expr: PyomoExpression, owner: ComponentData) -> Node:
        """Return the tree of `expr`. Errors name `owner`, the component that holds the expression."""
        self._owner = owner
        try:
            return self._sum(expr, 0)
        except RecursionError:
            raise self._refusal("is nested too deeply for this Python's recursion limit") from None

    def read_top(self, expr: PyomoExpression, owner: ComponentData) -> tuple[Node, Unread]:
        """Return the linear part of a sum as a tree, and the other summands unread."""
        self._owner = owner
        unread = Unread()
        return self._sum(expr, 0, unread), unread

    def number(self, expr: PyomoExpression, owner: ComponentData | None = None) -> float:
        """Return the value of an expression without free variables, or refuse one that has no value."""
        if owner is not None:
            self._owner = owner
        try:
            result = value(expr, exception=False)
            number = math.nan if result is None else float(result)
        except (ArithmeticError, TypeError, ValueError):
            number = math.nan
        if math.isnan(number):
            raise self._refusal(f"uses {brief(expr)}, which has no numeric value")
        return number

    def _refusal(self, why: str) -> ModelError:
        return ModelError(f"{self._owner.ctype.__name__} '{self._owner.name}' {why}")

    def _sum(self, expr: PyomoExpression, depth: int, unread: Unread | None = None) -> Node:
        """Read an expression as constant + linear part + nonlinear parts.

        A stack opens sums and constant factors, so only nonlinear operations recurse; `depth` counts those.
        Given `unread`, the nonlinear summands are put there. This loop takes most of the time of reading,
        so its cases are written in place, with the commonest first.
        """
        constant = 0.0
        linear: dict[int, float] = {}
        parts: list[Scaled] = []
        variables = self.variables
        stack = [(1.0, expr)]
        while stack:
            factor, summand = stack.pop()
            kind = summand.__class__
            if kind in _PRODUCTS:
                first, second = summand.args
                # A NaN differs from itself, and is left for `number` to refuse.
                if first.__class__ in native_numeric_types and first == first:
                    factor = factor * float(first)
                    summand = second
                    kind = summand.__class__

            if kind is VarData and not summand.fixed:
                key = id(summand)
                variables[key] = summand
                linear[key] = linear.get(key, 0.0) + factor
            elif kind in native_numeric_types:
                constant += factor * float(summand)
            elif isinstance(summand, E.SumExpression):
                stack.extend([(factor, argument) for argument in reversed(summand.args)])
            elif unread is not None and _is_plainly_curved(summand) and 0 < abs(factor) < math.inf:
                unread.weights.append(factor)
                unread.summands.append(summand)
            elif (
                kind is E.PowExpression
                and stack
                and 0 < abs(factor) < math.inf
                and (power := self._power_of_variable(summand)) is not None
            ):
                parts.append((factor, power))
            elif is_number(summand):
                constant += factor * self.number(summand)
            elif summand.is_variable_type():
                key = id(summand)
                if summand.fixed:
                    constant += factor * self.number(summand)
                    self.fixed[key] = summand
                else:
                    variables[key] = summand
                    linear[key] = linear.get(key, 0.0) + factor
            elif isinstance(summand, E.NegationExpression):
                stack.append((-factor, summand.args[0]))
            elif isinstance(summand, E.ProductExpression) and any(map(is_number, summand.args)):
                number, other = summand.args
                if not is_number(number):
                    number, other = other, number
                stack.append((factor * self.number(number), other))
            elif depth == 0 and id(summand) in self.held:
                self.held[id(summand)] += factor
                self.entered.add(id(summand))
            elif summand.is_named_expression_type() and (depth == 0 or summand is not expr):
                stack.append((factor, self._body(summand)))
            elif unread is not None and 0 < abs(factor) < math.inf:
                unread.weights.append(factor)
                unread.summands.append(summand)
            else:
                scale, node = self._operation(summand, depth + 1)
                factor *= scale
                is_only_summand = not (stack or parts or linear) and constant == 0
                if is_only_summand and factor == 1:
                    return node
                if isinstance(node, Linear):
                    constant += factor * node.constant
                    for key, coefficient in node.coefficients.items():
                        linear[key] = linear.get(key, 0.0) + factor * coefficient
                elif not math.isfinite(factor):
                    raise self._refusal(f"multiplies {brief(summand)} by {factor}")
                elif factor != 0:
                    parts.append((factor, node))

        if not math.isfinite(constant + sum(linear.values())):
            raise self._refusal(f"has a coefficient that is not finite in {brief(expr)}")
        if not parts:
            return Linear(constant, linear)
        if linear:
            parts.append((1.0, Linear(0.0, linear)))
        return Sum(constant, tuple(parts))

    def _power_of_variable(self, expr: E.PowExpression) -> Node | None:
        """Read x^p with a plain p > 1, which is most of a large objective. Return None for other powers."""
        base, exponent = expr.args
        if base.__class__ is not VarData or base.fixed or exponent.__class__ not in (int, float):
            return None
        if not 1 < exponent < math.inf:
            return None
        self.clock.check()
        self.variables[id(base)] = base
        node: Node = Power(Linear(0.0, {id(base): 1.0}), float(exponent))
        self.sources[id(node)] = expr, node
        return node

    def _operation(self, expr: PyomoExpression, depth: int) -> Scaled:
        """Read an expression that is no sum, as a factor and a node."""
        self.clock.check()
        if depth > NESTING_LIMIT:
            raise self._refusal(f"nests more than {NESTING_LIMIT} operations; simplify it")
        if expr.is_named_expression_type():
            if id(expr) not in self._named:
                self._named[id(expr)] = self._sum(self._body(expr), depth - 1)
            return 1.0, self._named[id(expr)]
        if isinstance(expr, E.Expr_ifExpression):
            condition, if_true, if_false = expr.args
            if is_number(condition) or condition.is_fixed():
                branch = if_true if self.number(condition) else if_false
                return 1.0, self._sum(branch, depth)
        smooth = self._power_of_abs(expr, depth)
        if smooth is not None:
            return 1.0, smooth
        if expr.__class__ is E.ProductExpression and (found := as_power_of_magnitude(expr)):
            factor = math.prod(map(self.number, found.constants), start=1.0)
            return factor, self._magnitude(expr, found.argument, found.exponent, depth)

        is_binary = isinstance(expr, _BINARY)
        is_function = isinstance(expr, E.UnaryFunctionExpression) and expr.getname() in _FUNCTIONS
        if not (is_binary or is_function):
            if expr.is_fixed():
                return 1.0, Linear(self.number(expr), {})
            raise self._unknown_operation(expr)
        try:
            operands = [self._sum(argument, depth) for argument in expr.args]
        except _LogOfZero:  # x·log(x) is zero where x is.
            if isinstance(expr, E.ProductExpression) and any(map(_is_zero, expr.args)):
                return 1.0, Linear(0.0, {})
            raise
        constants = list(map(_constant_of, operands))
        if None not in constants:
            return 1.0, Linear(self._evaluate(expr, constants), {})
        if is_binary:
            scale, node = self._binary(expr, *operands)
        else:
            scale, node = _FUNCTIONS[expr.getname()](operands[0])
        self._remember(expr, node)
        return scale, node

    def _remember(self, expr: PyomoExpression, node: Node) -> None:
        """Note a nonlinear node's Pyomo expression, and the variables whose logarithm the node takes."""
        if isinstance(node, Linear):
            return
        if isinstance(node, Log):
            argument = node.argument
            if isinstance(argument, Linear) and not argument.constant:
                self.logarithms += [key for key, c in argument.coefficients.items() if c > 0]
        self.sources.setdefault(id(node), (expr, node))

    def _unknown_operation(self, expr: PyomoExpression) -> ModelError:
        if isinstance(expr, ExternalFunctionExpression):
            return self._refusal(
                f"calls the ExternalFunction '{expr.getname()}', whose convexity cannot be checked; "
                "write its formula with Pyomo's own operations"
            )
        return self._refusal(
            f"uses '{expr.getname()}' in {brief(expr)}. Only arithmetic, powers, exp, log, log10, "
            "sqrt, cosh and abs(x)**p with p > 1 are accepted; "
            "write a kink with a variable and linear inequalities"
        )

    def _power_of_abs(self, expr: PyomoExpression, depth: int) -> Node | None:
        """Read |u|^p with p > 1 as (u²)^(p/2), which has no kink. Return None for anything else."""
        if not isinstance(expr, E.PowExpression):
            return None
        base, exponent = expr.args
        if not isinstance(base, E.AbsExpression) or expr.is_fixed() or not is_fixed(exponent):
            return None
        p = self.number(exponent)
        if p <= 1:
            return None
        return self._magnitude(expr, base.args[0], p, depth)

    def _magnitude(self, expr: PyomoExpression, u: PyomoExpression, p: float, depth: int) -> Node:
        """Return the node of |u|^p, which stands for `expr`."""
        node: Node = Power(self._sum(u, depth), 2.0)
        if p != 2:
            node = Power(node, p / 2)
        self.sources[id(node)] = expr, node
        return node

    def _body(self, named: PyomoExpression) -> PyomoExpression:
        """Return what a named expression holds, and note that it was met."""
        self.entered.add(id(named))
        if named.expr is None:
            raise self._refusal(f"uses the Expression '{named.name}', which is empty")
        return named.expr

    def _evaluate(self, expr: PyomoExpression, operands: list[float | None]) -> float:
        """Apply the expression's own operation to constant operands."""
        try:
            return float(expr._apply_operation(operands))
        except (ArithmeticError, TypeError, ValueError):
            refusal = self._refusal(f"uses {brief(expr)}, which has no numeric value")
            if operands == [0] and "log" in expr.getname():
                raise _LogOfZero(refusal) from None
            raise refusal from None

    def _binary(self, expr: PyomoExpression, left: Node, right: Node) -> Scaled:
        """Join the operands of a power, a quotient or a product. At most one of them is constant."""
        if isinstance(expr, E.PowExpression):
            return 1.0, self._raised(expr, left, right)
        if isinstance(expr, E.DivisionExpression):
            right = self._reciprocal(expr, right)
        if (factor := _constant_of(left)) is not None:
            return factor, right
        if (factor := _constant_of(right)) is not None:
            return factor, left
        return 1.0, Product(left, right)

    def _reciprocal(self, expr: PyomoExpression, denominator: Node) -> Node:
        constant = _constant_of(denominator)
        if constant is None:
            return Power(denominator, -1.0)
        if constant == 0:
            raise self._refusal(f"divides by zero in {brief(expr)}")
        return Linear(1 / constant, {})

    def _raised(self, expr: PyomoExpression, base: Node, exponent: Node) -> Node:
        """Return the node of base^exponent. A variable exponent gives exp(exponent·log(base))."""
        p = _constant_of(exponent)
        if p == 0:
            return Linear(1.0, {})
        if p == 1:
            return base
        if p is not None:
            return Power(base, p)
        constant_base = _constant_of(base)
        if constant_base is None:
            return Exp(Product(exponent, Log(base)))
        if constant_base <= 0:
            raise self._refusal(f"raises a base that is not positive to a variable: {brief(expr)}")
        return Exp(Sum(0.0, ((math.log(constant_base), exponent),)))
