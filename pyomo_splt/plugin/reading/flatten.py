"""A Pyomo model as arrays and one objective tree. Nothing here alters the model."""

from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.common.numeric_types import native_numeric_types, value
from pyomo.core import Constraint, LogicalConstraint, Objective, SOSConstraint, minimize
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr import numeric_expr as E
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
)

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import ModelError
from pyomo_splt.plugin.reading.expressions import Linear, Node, Reader, is_number
from pyomo_splt.plugin.reading.polyhedron import Polyhedron

# Below, `_data`, `_lb` and `_ub` are read directly: the public routes cost several times more.
_NUMBERS = {int, float, np.float64}
_PLAIN = {type(None), *_NUMBERS}
_ITEMS = {VarData, ScalarVar, E.MonomialTermExpression, *_NUMBERS}


@dataclass(eq=False)
class FlatModel:
    name: str
    variables: list[Any]
    column: dict[int, int]  # A variable's place, by its id.
    fixed: Ints
    constraints: list[Any]
    polyhedron: Polyhedron
    objective: Any  # The component, or None.
    sense: float
    tree: Node  # Of the objective as written.
    sources: dict[int, Any]


def flatten(model: Any) -> FlatModel:
    _refuse_other_components(model)
    reader = Reader()
    objectives = list(model.component_data_objects(Objective, active=True))
    if len(objectives) > 1:
        names = " and ".join(f"'{objective.name}'" for objective in objectives[:2])
        raise ModelError(f"Objectives {names} are both active; deactivate all but one")
    objective = objectives[0] if objectives else None
    tree = Linear(0.0, {}) if objective is None else reader.read(objective.expr, objective)
    sense = 1.0 if objective is None or objective.sense == minimize else -1.0
    constraints = _active_constraints(model)
    rows = _Rows(reader, constraints)
    variables, matrix = rows.matrix()
    fixed = np.fromiter(map(attrgetter("fixed"), variables), bool, len(variables))
    lower, upper = _bounds(variables, fixed)
    polyhedron = Polyhedron(matrix, rows.lower, rows.upper, lower, upper)
    column = dict(zip(map(id, variables), range(len(variables)), strict=True))
    return FlatModel(
        model.name, variables, column, fixed, constraints, polyhedron, objective, sense, tree,
        reader.sources,
    )  # fmt: skip


def _refuse_other_components(model: Any) -> None:
    if not hasattr(model, "component_data_objects") or not hasattr(model, "is_constructed"):
        raise ModelError(f"expected a Pyomo model or Block, not {type(model).__name__}")
    if not model.is_constructed():
        raise ModelError(f"model '{model.name}' is abstract; pass model.create_instance(data)")
    for kind in model.collect_ctypes(active=True):
        if kind in (SOSConstraint, LogicalConstraint) or kind.__name__ in (
            "Disjunction", "Disjunct", "Complementarity", "Arc",
        ):  # fmt: skip
            for component in model.component_data_objects(kind, active=True):
                raise ModelError(
                    f"{kind.__name__} '{component.name}' is not a linear constraint; "
                    "transform or deactivate it"
                )


def _active_constraints(model: Any) -> list[Any]:
    """As `component_data_objects`, which spends most of its time walking the index sets."""
    indexed = list(model.component_objects(Constraint, active=True))
    if any(component.is_reference() for component in indexed):  # These repeat other components.
        return list(model.component_data_objects(Constraint, active=True))
    members = (c._data.values() if c.is_indexed() else c.values() for c in indexed)
    return [constraint for group in members for constraint in group if constraint.active]


class _Rows:
    """The constraints' matrix. Flat sums are copied whole and sorted out afterwards by NumPy."""

    def __init__(self, reader: Reader, constraints: list[Any]) -> None:
        self.reader, self.constraints = reader, constraints
        self.items: list[Any] = []  # Variables, monomials and constants.
        self.runs: list[float] = []  # For each run of items: its row, its factor and its end.
        items, runs = self.items, self.runs
        sides: list[Any] = []
        flat_sum, nested_sum, negation = E.LinearExpression, E.SumExpression, E.NegationExpression
        for row, constraint in enumerate(constraints):
            expr = constraint.expr
            if expr.__class__ is EqualityExpression and expr.args[1].__class__ in _NUMBERS:
                body, side = expr.args
                stack = [(1.0, body)]
                sides += (side, side)
            else:
                stack, *both = self._split(expr, constraint)
                sides += both
            for factor, e in stack:  # The stack grows as it is walked.
                kind = e.__class__
                if kind is negation:
                    factor, e = -factor, e.args[0]
                    kind = e.__class__
                if kind is flat_sum:
                    items += e.args
                    runs += (row, factor, len(items))
                elif kind is nested_sum:
                    for arg in e.args:
                        stack.append((factor, arg))
                elif kind in _ITEMS:
                    items.append(e)
                    runs += (row, factor, len(items))
                else:
                    self._read_slowly(row, factor, e, constraint)
        self.lower, self.upper = np.array(sides, dtype=float).reshape(-1, 2).T.copy()

    def _split(self, expr: Any, constraint: Any) -> tuple[list[Any], float, float]:
        """The body and the sides as Pyomo takes them, since the sign of a dual depends on that."""
        number, inf = self.reader.number, np.inf
        if expr.__class__ in (EqualityExpression, InequalityExpression):
            (left, right), equal = expr.args, expr.__class__ is EqualityExpression
            if is_number(right):
                side = number(right, constraint)
                return [(1.0, left)], side if equal else -inf, side
            if is_number(left):
                side = number(left, constraint)
                return [(1.0, right)], side, side if equal else inf
            return [(1.0, left), (-1.0, right)], 0.0 if equal else -inf, 0.0
        if not isinstance(expr, RangedExpression):  # Constraint.Feasible or .Infeasible.
            return [], 0.0 if expr is None or value(expr) else 1.0, inf
        low, body, high = expr.args
        if any(hasattr(end, "is_fixed") and not end.is_fixed() for end in (low, high)):
            raise ModelError(f"Constraint '{constraint.name}' is a range with a variable end")
        low = -inf if low is None else number(low, constraint)
        return [(1.0, body)], low, inf if high is None else number(high, constraint)

    def _read_slowly(self, row: int, factor: float, expr: Any, constraint: Any) -> None:
        form = self.reader.read(expr, constraint)
        if form.__class__ is not Linear:
            raise ModelError(
                f"Constraint '{constraint.name}' is nonlinear; only the objective may be nonlinear"
            )
        for key, coefficient in [*form.coefficients.items(), (None, form.constant)]:
            self.items.append(1.0 if key is None else self.reader.variables[key])
            self.runs += (row, factor * coefficient, len(self.items))

    def matrix(self) -> tuple[list[Any], sp.csr_array]:
        """The variables in order of first use, and the matrix. Constants move to the sides."""
        items, runs = self.items, np.array(self.runs, dtype=float).reshape(-1, 3)
        lengths = np.diff(runs[:, 2], prepend=0).astype(int)
        row = np.repeat(runs[:, 0].astype(np.int32), lengths)
        coefficient, constants = np.repeat(runs[:, 1], lengths), self._unwrap(row)
        coefficient[self._wrapped] *= self._factors
        broken = np.isnan(self.lower) | np.isnan(self.upper)
        broken[row[~np.isfinite(coefficient)]] = True
        if broken.any():
            name = self.constraints[broken.argmax()].name
            raise ModelError(f"Constraint '{name}' has a NaN, or a coefficient that is infinite")
        shift = np.bincount(row[constants], coefficient[constants], len(self.lower))
        self.lower, self.upper = self.lower - shift, self.upper - shift
        items += self.reader.variables.values()
        at = np.delete(np.arange(len(items)), constants)
        first, column = _number_by_first_use(np.fromiter(map(id, items), np.int64, len(items))[at])
        variables = list(map(items.__getitem__, at[first].tolist()))
        at = at[at < len(row)]
        entries = coefficient[at], (row[at], column[: len(at)])
        matrix = sp.csr_array(entries, shape=(len(self.lower), len(variables)))
        matrix.eliminate_zeros()
        return variables, matrix

    def _unwrap(self, row: Ints) -> list[int]:
        """Leave each monomial's variable among the items and note its factor; list the constants."""
        items, constants = self.items, []
        self._wrapped = [i for i, item in enumerate(items) if item.__class__ is not VarData]
        self._factors: list[float] = []
        for i in self._wrapped:
            item = items[i]
            if item.__class__ is E.MonomialTermExpression:
                item, items[i] = item.args
            elif item.__class__ not in native_numeric_types and item.is_variable_type():
                item = 1.0
            else:
                constants.append(i)
            if item.__class__ not in _NUMBERS:
                item = self.reader.number(item, self.constraints[row[i]])
            self._factors.append(item)
        return constants


def _number_by_first_use(keys: Ints) -> tuple[Ints, Ints]:
    """The first position of each distinct key, ascending, and each key's rank among those."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order))
    return first[order], rank[inverse]


def _bounds(variables: list[Any], fixed: Ints) -> tuple[Floats, Floats]:
    """Bounds, with a fixed variable's value as both."""
    domains = list(map(attrgetter("domain"), variables))
    first, which = _number_by_first_use(np.fromiter(map(id, domains), np.int64, len(domains)))
    intervals = [domains[i].get_interval() for i in first]
    discrete = np.array([interval[2] != 0 for interval in intervals], bool)[which] & ~fixed
    if discrete.any():
        variable = variables[discrete.argmax()]
        raise ModelError(
            f"Var '{variable.name}' is integer (its domain is {variable.domain.name}); "
            "only continuous variables are accepted, so fix or relax it"
        )
    ends = []
    for side, (slot, tighter, endless) in enumerate(
        (("_lb", np.fmax, -np.inf), ("_ub", np.fmin, np.inf))
    ):
        own = list(map(attrgetter(slot), variables))
        if not set(map(type, own)) <= _PLAIN:
            pairs = zip(own, variables, strict=True)
            own = [b if b.__class__ in _PLAIN else Reader().number(b, v) for b, v in pairs]
        by_domain = np.array([interval[side] for interval in intervals], dtype=float)[which]
        ends.append(tighter(tighter(np.array(own, dtype=float), by_domain), endless))
    for i in np.flatnonzero(fixed).tolist():
        number = variables[i].value
        if number is None or not np.isfinite(number):
            raise ModelError(f"Var '{variables[i].name}' is fixed but has no finite value")
        ends[0][i] = ends[1][i] = number
    return ends[0], ends[1]
