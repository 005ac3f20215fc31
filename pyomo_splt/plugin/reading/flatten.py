"""A Pyomo model as arrays and one objective tree. Nothing here alters the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress, count
from operator import attrgetter
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.common.numeric_types import native_numeric_types, value
from pyomo.core import Objective, minimize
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
from pyomo_splt.plugin.reading.clock import Clock
from pyomo_splt.plugin.reading.components import active_constraints, check_components
from pyomo_splt.plugin.reading.conventions import Conventions
from pyomo_splt.plugin.reading.expressions import Linear, Node, Reader, is_number, leaves
from pyomo_splt.plugin.reading.families import (
    families_of,
    read_objective,
    with_proved_families,
    without_families,
)
from pyomo_splt.plugin.reading.hidden import Hidden
from pyomo_splt.plugin.reading.polyhedron import Polyhedron
from pyomo_splt.traffic.components.flows import (
    VARIABLES,
    check_intact,
    members,
    own_cost,
    owners,
    refresh,
    unexpanded,
)

# Below, `_lb` and `_ub` are read directly: the public properties cost several times more.
_NUMBERS: set[Any] = {int, float, np.float64}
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
    tree: Node  # Of the objective.
    sources: dict[int, Any]
    nonlinear: dict[int, list[tuple[float, Node]]]  # What rows hold beside their linear part.
    constants: Floats  # The size of the constants that were moved to each row's sides.
    logarithms: list[int]  # The variables whose logarithm is taken, alone or in a sum.
    notes: list[str]
    clock: Clock
    conventions: Conventions
    hidden: list[Hidden]  # One for each Flows.

    @property
    def components(self) -> list[Any]:
        return [hidden.flows for hidden in self.hidden]

    @property
    def is_whole(self) -> bool:
        """Whether `tree` is all of the objective, and lacks no Flows' cost."""
        return not any(hidden.weight for hidden in self.hidden)

    def hidden_variables(self) -> Ints:
        """Flags for the variables that the blocks of a Flows determine."""
        flags = np.zeros(len(self.variables), bool)
        for hidden in self.hidden:
            flags[hidden.on_links] = flags[hidden.trips] = flags[hidden.choice_cost] = True
        return flags

    def curved_variables(self) -> Ints:
        """Flags for the variables in the objective's nonlinear parts."""
        curved = np.zeros(len(self.variables), bool)
        stack = [self.tree]
        keys: list[int] = []
        while stack:
            node = stack.pop()
            if node.__class__ is Linear:
                continue
            if node[0] == "sum":
                stack += [child for _, child in node[2]]
            elif node[0] == "family":
                curved[node[1].columns] = True
            else:
                keys += [key for leaf in leaves(node) for key in leaf.coefficients]
        curved[list(map(self.column.__getitem__, keys))] = True
        return curved


def flatten(
    model: Any, clock: Clock, conventions: Conventions, in_full: bool, outside: Sequence[Any] = ()
) -> FlatModel:
    """Unless `in_full`, a Flows' cost that is simply added to the objective is not read term by term.

    A Flows defines its variables, so one that lies `outside` the model counts if the model uses them.
    """
    check_components(model)
    reader = Reader(clock)
    objectives = list(model.component_data_objects(Objective, active=True))
    if len(objectives) > 1:
        names = " and ".join(f"'{objective.name}'" for objective in objectives[:2])
        raise ModelError(f"Objectives {names} are both active; deactivate all but one")
    objective = objectives[0] if objectives else None
    hiding = [*unexpanded(model), *outside]
    for flows in hiding:
        refresh(flows)
    costs = [own_cost(flows) for flows in hiding]
    reader.held = {id(cost): 0.0 for cost in costs if not (in_full or cost is None)}
    if objective is None:
        tree = Linear(0.0, {})
    elif conventions.families:
        tree = read_objective(reader, objective)
    else:
        tree = reader.read(objective.expr, objective)
    sense = 1.0 if objective is None or objective.sense == minimize else -1.0
    weights = [sense * reader.held.get(id(cost), 0.0) for cost in costs]
    reader.held = {}
    if not all(0 <= weight < np.inf for weight in weights):
        return flatten(model, clock, conventions, True, outside)
    constraints = active_constraints(model, hiding)
    rows = _Rows(reader, constraints, conventions)
    variables, matrix = rows.matrix()
    if further := [
        flows for flows in owners([*variables, *reader.fixed.values()]) if flows not in hiding
    ]:
        return flatten(model, clock, conventions, in_full, [*outside, *further])
    column = dict(zip(map(id, variables), range(len(variables)), strict=True))
    notes = [
        f"the turn penalties of '{flows.name}' have no effect, as the model uses neither its "
        "cost nor its turn_time"
        for flows, weight in zip(hiding, weights, strict=True)
        if not weight and any(id(v) not in column for v in members(flows, "turn_time"))
    ]
    for flows in hiding:
        check_intact(flows, cost_is_used=id(own_cost(flows)) in reader.entered)
        unused = [v for v in members(flows, *VARIABLES) if id(v) not in column]
        column.update(zip(map(id, unused), count(len(variables))))
        variables += unused
    matrix.resize((len(constraints), len(variables)))
    fixed = np.fromiter(map(attrgetter("fixed"), variables), bool, len(variables))
    lower, upper = _bounds(reader, variables, fixed, conventions.infinity)
    polyhedron = Polyhedron(matrix, rows.lower, rows.upper, lower, upper)
    notes += _fixed_outside(reader.fixed | {id(v): v for v in compress(variables, fixed.tolist())})
    hidden = [Hidden.of(flows, w, column) for flows, w in zip(hiding, weights, strict=True)]
    if rows.nonlinear:  # What such rows define is put into the tree, node by node.
        tree = without_families(tree)
    tree = with_proved_families(tree, column, sense, lower, upper)
    logarithms = [column[key] for key in reader.logarithms]
    for family in families_of(tree):
        expansion = family.expansion
        logarithms += family.columns[
            expansion.has_logarithm & (expansion.shift == 0) & (expansion.scale > 0)
        ].tolist()
    return FlatModel(
        model.name,
        variables,
        column,
        fixed,
        constraints,
        polyhedron,
        objective,
        sense,
        tree,
        reader.sources,
        rows.nonlinear,
        rows.constants,
        logarithms,
        notes,
        clock,
        conventions,
        hidden,
    )


def _fixed_outside(fixed: dict[int, Any]) -> list[str]:
    def outside(variable: Any) -> bool:
        (low, high) = variable.bounds
        at = variable.value
        slack = 1e-9 * abs(at)
        return (low is not None and at < low - slack) or (high is not None and at > high + slack)

    found = list(filter(outside, fixed.values()))
    if not found:
        return []
    more = f", as are {len(found) - 1:,} more" if len(found) > 1 else ""
    return [
        f"Var '{found[0].name}' is fixed at {found[0].value:g}, outside its bounds "
        f"{found[0].bounds}{more}. The fixed value is used"
    ]


def _open_ended(lower: Floats, upper: Floats, infinity: float) -> tuple[Floats, Floats]:
    ranged = lower != upper
    return (
        np.where(ranged & (lower <= -infinity), -np.inf, lower),
        np.where(ranged & (upper >= infinity), np.inf, upper),
    )


class _Rows:
    """The constraints' matrix. Flat sums are copied whole and sorted out afterwards by NumPy."""

    def __init__(self, reader: Reader, constraints: list[Any], conventions: Conventions) -> None:
        self.reader = reader
        self.constraints = constraints
        self.nonlinear: dict[int, list[tuple[float, Node]]] = {}
        self.items: list[Any] = []  # Variables, monomials and constants.
        self.runs: list[float] = []  # For each run of items: its row, its factor and its end.
        items = self.items
        runs = self.runs
        sides: list[Any] = []
        flat_sum = E.LinearExpression
        nested_sum = E.SumExpression
        negation = E.NegationExpression
        product = E.ProductExpression if conventions.spreads_factors else None
        for row, constraint in enumerate(constraints):
            # A matrix constraint's rows have no expression of their own.
            expr = (
                constraint.expr if constraint.__class__ is ConstraintData else _relation(constraint)
            )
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
                    factor = -factor
                    e = e.args[0]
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
                elif kind is product and e.args[0].__class__ in _NUMBERS:
                    stack.append((factor * e.args[0], e.args[1]))
                else:
                    self._read_slowly(row, factor, e, constraint)
        lower, upper = np.array(sides, dtype=float).reshape(-1, 2).T
        self.lower, self.upper = _open_ended(lower, upper, conventions.infinity)

    def _split(self, expr: Any, constraint: Any) -> tuple[list[Any], float, float]:
        """The body and the sides as Pyomo takes them, since the sign of a dual depends on that."""
        number = self.reader.number
        inf = np.inf
        if expr.__class__ is RangedExpression:
            low, body, high = expr.args
            if low.__class__ in _NUMBERS and high.__class__ in _NUMBERS:
                return [(1.0, body)], low, high
        if expr.__class__ in (EqualityExpression, InequalityExpression):
            (left, right) = expr.args
            equal = expr.__class__ is EqualityExpression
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
            raise ModelError(
                f"Constraint '{constraint.name}' is a range with a variable end; write two inequalities"
            )
        low = -inf if low is None else number(low, constraint)
        return [(1.0, body)], low, inf if high is None else number(high, constraint)

    def _read_slowly(self, row: int, factor: float, expr: Any, constraint: Any) -> None:
        form = self.reader.read(expr, constraint)
        if form.__class__ is not Linear:
            _, constant, parts = form if form[0] == "sum" else ("sum", 0.0, ((1.0, form),))
            curved = [(factor * c, node) for c, node in parts if node.__class__ is not Linear]
            self.nonlinear.setdefault(row, []).extend(curved)
            form = Linear(constant, parts[-1][1].coefficients if len(curved) < len(parts) else {})
        self.reader.clock.check()
        for key, coefficient in [*form.coefficients.items(), (None, form.constant)]:
            self.items.append(1.0 if key is None else self.reader.variables[key])
            self.runs += (row, factor * coefficient, len(self.items))

    def matrix(self) -> tuple[list[Any], sp.csr_array]:
        """The variables in order of first use, and the matrix. Constants move to the sides."""
        items = self.items
        runs = np.array(self.runs, dtype=float).reshape(-1, 3)
        lengths = np.diff(runs[:, 2], prepend=0).astype(int)
        row = np.repeat(runs[:, 0].astype(np.int32), lengths)
        coefficient = np.repeat(runs[:, 1], lengths)
        constants = self._unwrap(row)
        coefficient[self._wrapped] *= self._factors
        broken = np.isnan(self.lower) | np.isnan(self.upper)
        broken[row[~np.isfinite(coefficient)]] = True
        if broken.any():
            name = self.constraints[broken.argmax()].name
            raise ModelError(f"Constraint '{name}' has a NaN, or a coefficient that is infinite")
        shift = np.bincount(row[constants], coefficient[constants], len(self.lower))
        self.constants = np.bincount(row[constants], np.abs(coefficient[constants]), len(shift))
        self.lower = self.lower - shift
        self.upper = self.upper - shift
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
        items = self.items
        constants = []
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


def _relation(constraint: Any) -> Any:
    if not isinstance(constraint.parent_component(), Mapping):
        return constraint.expr
    return RangedExpression((constraint.lower, constraint.body, constraint.upper), (False, False))


def _number_by_first_use(keys: Ints) -> tuple[Ints, Ints]:
    """The first position of each distinct key, ascending, and each key's rank among those."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order))
    return first[order], rank[inverse]


def _bounds(
    reader: Reader, variables: list[Any], fixed: Ints, infinity: float
) -> tuple[Floats, Floats]:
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
        given = list(map(attrgetter(slot), variables))
        if not set(map(type, given)) <= _PLAIN:
            pairs = zip(given, variables, strict=True)
            given = [b if b.__class__ in _PLAIN else reader.number(b, v) for b, v in pairs]
        by_domain = np.array([interval[side] for interval in intervals], dtype=float)[which]
        numbers = np.array(given, dtype=float)
        if np.isnan(numbers).sum() > given.count(None):
            name = next(v.name for v, b in zip(variables, given, strict=True) if b != b)
            raise ModelError(f"Var '{name}' has a bound that is NaN; use None for no bound")
        ends.append(tighter(tighter(numbers, by_domain), endless))
    ends[:] = _open_ended(ends[0], ends[1], infinity)
    for i in np.flatnonzero(fixed).tolist():
        number = variables[i].value
        if number is None or not np.isfinite(number):
            raise ModelError(f"Var '{variables[i].name}' is fixed but has no finite value")
        ends[0][i] = ends[1][i] = number
    return ends[0], ends[1]
