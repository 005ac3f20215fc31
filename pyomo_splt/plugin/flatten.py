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
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import ModelError
from pyomo_splt.plugin.expressions import Linear, Node, Reader
from pyomo_splt.plugin.polyhedron import Polyhedron

_VARIABLES = {VarData, ScalarVar}
_PLAIN = {type(None), int, float}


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
    constraints = list(model.component_data_objects(Constraint, active=True))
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


class _Rows:
    """The constraints' matrix. Flat sums are copied whole and sorted out afterwards by NumPy."""

    def __init__(self, reader: Reader, constraints: list[Any]) -> None:
        self.reader, self.constraints = reader, constraints
        self.items: list[Any] = []  # Variables, monomials and constants.
        self.runs: list[float] = []  # For each run of items: its row, its factor and its end.
        self.sides: list[float] = []
        for row, constraint in enumerate(constraints):
            self._read(row, constraint)
        self.lower, self.upper = np.array(self.sides, dtype=float).reshape(-1, 2).T.copy()

    def _read(self, row: int, constraint: Any) -> None:
        """Take the sides as Pyomo does, since the sign of a dual depends on which is the body."""
        expr, inf = constraint.expr, np.inf
        kind = expr.__class__
        if kind is EqualityExpression or kind is InequalityExpression:
            left, right = expr.args
            equal = kind is EqualityExpression
            if right.__class__ in native_numeric_types or not right.is_potentially_variable():
                stack, side = [(1.0, left)], self._side(right, constraint)
                self.sides += (side if equal else -inf, side)
            elif left.__class__ in native_numeric_types or not left.is_potentially_variable():
                stack, side = [(1.0, right)], self._side(left, constraint)
                self.sides += (side, side if equal else inf)
            else:
                stack = [(-1.0, right), (1.0, left)]
                self.sides += (0.0 if equal else -inf, 0.0)
        elif hasattr(expr, "nargs") and expr.nargs() == 3:
            low, body, high = expr.args
            if any(hasattr(end, "is_fixed") and not end.is_fixed() for end in (low, high)):
                raise ModelError(f"Constraint '{constraint.name}' is a range with a variable end")
            stack = [(1.0, body)]
            self.sides.append(-inf if low is None else self._side(low, constraint))
            self.sides.append(inf if high is None else self._side(high, constraint))
        else:  # Constraint.Feasible or Constraint.Infeasible.
            stack = []
            self.sides += (0.0 if expr is None or value(expr) else 1.0, inf)
        items, runs = self.items, self.runs
        while stack:
            factor, e = stack.pop()
            kind = e.__class__
            if kind is E.LinearExpression:
                items += e.args
            elif kind is E.SumExpression:
                stack += [(factor, arg) for arg in reversed(e.args)]
                continue
            elif kind is E.NegationExpression:
                stack.append((-factor, e.args[0]))
                continue
            elif kind in _VARIABLES or kind is E.MonomialTermExpression or kind in _PLAIN:
                items.append(e)
            else:
                self._read_slowly(row, factor, e, constraint)
                continue
            runs += (row, factor, len(items))

    def _side(self, expr: Any, constraint: Any) -> float:
        return expr if expr.__class__ in _PLAIN and expr == expr else self.reader.number(expr, constraint)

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
        row, coefficient = np.repeat(runs[:, 0].astype(np.int32), lengths), np.repeat(runs[:, 1], lengths)
        kinds = np.fromiter(map(id, map(type, items)), np.int64, len(items))
        variable = (kinds == id(VarData)) | (kinds == id(ScalarVar))
        others = np.flatnonzero(~variable)
        factors, constants = [], []
        for i in others.tolist():
            item = items[i]
            if item.__class__ is E.MonomialTermExpression:
                item, items[i] = item.args
            elif item.__class__ not in native_numeric_types and item.is_variable_type():
                item = 1.0
            else:
                constants.append(i)
            plain = item.__class__ in _PLAIN
            factors.append(item if plain else self.reader.number(item, self.constraints[row[i]]))
        coefficient[others] *= factors
        if not np.isfinite(coefficient).all():
            name = self.constraints[row[np.isfinite(coefficient).argmin()]].name
            raise ModelError(f"Constraint '{name}' has a coefficient that is not finite")
        shift = np.bincount(row[constants], coefficient[constants], len(self.lower))
        self.lower, self.upper = self.lower - shift, self.upper - shift
        keep = np.ones(len(items) + len(self.reader.variables), bool)
        keep[constants] = False
        items += self.reader.variables.values()
        at = np.flatnonzero(keep)
        first, column = _number_by_first_use(np.fromiter(map(id, items), np.int64, len(items))[at])
        variables = list(map(items.__getitem__, at[first].tolist()))
        at = at[at < len(row)]
        entries = coefficient[at], (row[at], column[: len(at)])
        matrix = sp.csr_array(entries, shape=(len(self.lower), len(variables)))
        matrix.eliminate_zeros()
        return variables, matrix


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
    for side, (slot, tighter, endless) in enumerate((("_lb", np.fmax, -np.inf), ("_ub", np.fmin, np.inf))):
        own = list(map(attrgetter(slot), variables))  # Ten times faster than the property.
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
