"""The reduction that substitutes variables that nonlinear rows define, like time == bpr(flow).

An equality defines a variable that it holds linearly. So does an inequality, if the objective always
pushes the variable against it. Linear rows that hold such a variable must define one in turn.

Bounds on a defined variable would be nonlinear constraints. They are set aside, and checked at the
end: an optimum that keeps them is the model's own.
"""

from collections import deque
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import ModelError
from pyomo_splt.plugin.objective.gradient import Differentiator
from pyomo_splt.plugin.objective.monotonicity import FALLS, RISES, Monotonicity
from pyomo_splt.plugin.objective.replacing import Replacer
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.nodes import Linear, Node, Sum, variable_keys
from pyomo_splt.plugin.reading.polyhedron import Polyhedron

_REWRITE = (
    "A nonlinear row is accepted only as z == f(x), as z >= f(x) with z minimised, or as f(x) <= b "
    "with f convex. Otherwise make it linear, or move it into the objective as a convex penalty"
    ". A cone x**2 <= y*z needs a lower bound above zero on y or z"
)


class NoDefinition(ModelError):
    """A nonlinear row is refused, unless it is convex."""


class _Definition(NamedTuple):
    """Says that a row makes the variable z in `column` equal to `tree`, or bounds z by it."""

    row: int
    column: int
    pivot: float  # The variable's coefficient in the row.
    tree: Node
    side: int  # 1 for z ≥ tree, -1 for z ≤ tree, 0 for an equality.


class Definitions:
    """Puts the definitions of variables into the objective. `reduced` is the model without their rows."""

    def __init__(self, flat: FlatModel) -> None:
        self.flat = flat
        self._rows_of = flat.polyhedron.rows_of
        # For each row that goes, the nonlinear row that drew it in.
        self._cause = {row: row for row in flat.nonlinear}
        self._found: dict[int, _Definition] = {}  # By column.
        limiting_rows = self._find_definitions()
        self.order = self._sorted()
        self._refuse_hidden_variables()
        reach = self._check_inequalities()
        self._limits = self._set_aside(limiting_rows, reach)
        has_bounds = np.isfinite([self._limits.lower, self._limits.upper]).any()
        self.has_limits = bool(limiting_rows or has_bounds)
        self.reduced = self._substituted()

    def _find_definitions(self) -> list[int]:
        """Take a definition from each nonlinear row, and from each row that holds a defined variable.

        Return the rows that define nothing and only limit defined variables.
        """
        limiting_rows = []
        waiting = deque(self.flat.nonlinear)
        while waiting:
            self.flat.clock.check()
            row = waiting.popleft()
            definition = self._define(row)
            if definition is None:
                limiting_rows.append(row)
                continue
            self._found[definition.column] = definition
            for other in self._rows_of(definition.column):
                if other not in self._cause:
                    self._cause[other] = self._cause[row]
                    waiting.append(other)
        return limiting_rows

    def _refuse_hidden_variables(self) -> None:
        """Refuse a row that would define a variable that a Flows determines already."""
        hidden = self.flat.hidden_variables()
        for definition in self.order:
            if hidden[definition.column]:
                name = self.flat.constraints[definition.row].name
                variable = self.flat.variables[definition.column].name
                raise NoDefinition(f"Constraint '{name}' is a nonlinear limit on '{variable}'")

    def _refusal(self, row: int, why: str) -> ModelError:
        name = self.flat.constraints[self._cause[row]].name
        return NoDefinition(f"Constraint '{name}' is nonlinear, and {why}. {_REWRITE}")

    def _define(self, row: int) -> _Definition | None:
        """Solve a row for one variable. Return None for a linear inequality that only limits defined ones."""
        flat = self.flat
        p = flat.polyhedron
        entries = p.entries(row)
        parts = flat.nonlinear.get(row, [])
        curved_keys = {key for _, node in parts for key in variable_keys(node)}
        candidates = [
            column
            for column in entries
            if p.lower[column] != p.upper[column]
            and column not in self._found
            and id(flat.variables[column]) not in curved_keys
        ]
        low = p.row_lower[row]
        high = p.row_upper[row]
        if not parts and not candidates and low != high:
            return None
        is_range = low != high and np.isfinite(low) == np.isfinite(high)
        if not candidates or is_range:
            name = flat.constraints[row].name
            why = "defines no variable" if parts else f"its variable makes '{name}' nonlinear too"
            raise self._refusal(row, why)

        column = self._choose(row, candidates)
        pivot = entries.pop(column)
        others = Linear(0.0, {id(flat.variables[other]): c for other, c in entries.items()})
        terms = tuple((-c / pivot, node) for c, node in [*parts, (1.0, others)])
        if low == high:
            side = 0
        elif np.isfinite(low) == (pivot > 0):
            side = 1
        else:
            side = -1
        constant = float(low if np.isfinite(low) else high) / pivot
        return _Definition(row, column, pivot, Sum(constant, terms), side)

    def _choose(self, row: int, candidates: list[int]) -> int:
        """Choose the variable that a row defines.

        The best stands alone on one side. After that, fewer linear rows count, and then fewer bounds.
        """
        flat = self.flat
        p = flat.polyhedron
        sides = set(map(id, getattr(flat.constraints[row].expr, "args", ())))

        def drawback(column: int) -> tuple[int, bool, int]:
            bounds = int(np.isfinite(p.lower[column])) + int(np.isfinite(p.upper[column]))
            if id(flat.variables[column]) in sides:
                return 0, False, bounds
            linear_rows = sum(other not in self._cause for other in self._rows_of(column)[:3])
            return linear_rows, True, bounds

        return min(candidates, key=drawback)

    def _sorted(self) -> list[_Definition]:
        """Return the definitions, each after those that it uses."""
        column = self.flat.column
        graph = {}
        for v, definition in self._found.items():
            used = (column[key] for key in variable_keys(definition.tree))
            graph[v] = [u for u in used if u in self._found]
        try:
            return [self._found[v] for v in TopologicalSorter(graph).static_order()]
        except CycleError as error:
            circle = self._found[error.args[1][0]]
            name = self.flat.variables[circle.column].name
            raise self._refusal(circle.row, f"would define {name} by itself") from None

    def _check_inequalities(self) -> Floats:
        """Refuse an inequality unless the objective always pushes its variable against it.

        Return two rows: the least and the greatest value of each variable, once all are substituted.
        """
        flat = self.flat
        reach = np.array([flat.polyhedron.lower, flat.polyhedron.upper])
        ranges = map(tuple, reach.T.tolist())
        slopes = Monotonicity(dict(zip(map(id, flat.variables), ranges, strict=True)))
        for definition in self.order:
            low, high = slopes.interval(definition.tree)
            reach[:, definition.column] = low, high
            # Until an inequality is known to bind, its variable may lie anywhere on the open side.
            if definition.side < 0:
                low = -np.inf
            elif definition.side > 0:
                high = np.inf
            slopes.ranges[id(flat.variables[definition.column])] = low, high

        slopes.spread(RISES if flat.sense > 0 else FALLS, flat.tree)
        for definition in reversed(self.order):
            variable = flat.variables[definition.column]
            ways = slopes.ways[id(variable)]
            wrong_way = FALLS if definition.side > 0 else RISES
            if definition.side and ways & wrong_way:
                why = f"the objective may not push {variable.name} against it"
                raise self._refusal(definition.row, why)
            slopes.spread(ways, definition.tree)
        return reach

    def _set_aside(self, rows: list[int], reach: Floats) -> Polyhedron:
        """Return these rows, and those bounds on defined variables that could be broken, as a polyhedron."""
        p = self.flat.polyhedron
        defined = np.isin(np.arange(reach.shape[1]), list(self._found))
        lower = np.where(defined & (reach[0] < p.lower), p.lower, -np.inf)
        upper = np.where(defined & (reach[1] > p.upper), p.upper, np.inf)
        kept = np.isin(np.arange(len(p.row_lower)), rows)
        return replace(p.only_rows(kept), lower=lower, upper=upper)

    def _substituted(self) -> FlatModel:
        """Return the model with the definitions in its objective, and the defined variables fixed at zero."""
        flat = self.flat
        p = flat.polyhedron
        substitute = Replacer(self.flat.sources)
        for definition in self.order:
            flat.clock.check()
            substitute.trees[id(flat.variables[definition.column])] = substitute(definition.tree)
        lower = p.lower.copy()
        upper = p.upper.copy()
        lower[list(self._found)] = 0.0
        upper[list(self._found)] = 0.0
        linear = p.only_rows(~np.isin(np.arange(len(p.row_lower)), list(self._cause)))
        polyhedron = replace(linear, lower=lower, upper=upper)
        return replace(flat, tree=substitute(flat.tree), polyhedron=polyhedron, nonlinear={})

    def point(self, x: Floats) -> Floats:
        """Return x with each defined variable at the value of its definition."""
        values = Differentiator(self.flat.column, x)
        for definition in self.order:
            values.point[definition.column] = values.value(definition.tree)
        return np.array(values.point)

    def gradient(self, gradient: Floats, x: Floats) -> Floats:
        """Return the gradient of the substituted objective, given that of the typed one."""
        return self._carried(gradient, x)[0]

    def duals(self, y: Floats, gradient: Floats, x: Floats) -> Floats:
        """Return y with the duals of the defining rows filled in."""
        return y + self._carried(gradient, x)[1]

    def _carried(self, gradient: Floats, x: Floats) -> tuple[Floats, Floats]:
        """Carry each defined variable's slope into its definition. Return the new gradient and the rows' duals."""
        slopes = Differentiator(self.flat.column, x)
        y = np.zeros(len(self.flat.constraints))
        slopes.gradient = gradient.tolist()
        for definition in reversed(self.order):
            slope = slopes.gradient[definition.column]
            slopes.gradient[definition.column] = 0.0
            y[definition.row] = slope / definition.pivot
            slopes.add(slope, definition.tree)
        return np.array(slopes.gradient, dtype=float), y

    def broken_limit(self, x: Floats | None, tolerance: float) -> ModelError | None:
        """Return the refusal to give if x breaks a limit that was set aside; or, with no x, if one may bind."""
        if not self.has_limits:
            return None
        if x is None:
            return self._refusal(self.order[0].row, "only a bound on a defined variable holds it")
        breach, where = self._limits.breach(x, np.zeros(len(x)))
        if breach <= tolerance:
            return None
        if where >= 0:
            name = self.flat.constraints[where].name
            return self._refusal(where, f"'{name}' binds the variable that it defines")
        column = -1 - where
        name = self.flat.variables[column].name
        return self._refusal(self._found[column].row, f"a bound on {name} binds")
