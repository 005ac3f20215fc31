"""The rewriting that substitutes variables that nonlinear rows define, like time == bpr(flow).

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
from pyomo_splt.plugin.reading.expressions import Linear, Node, leaves
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.polyhedron import Polyhedron

_REWRITE = (
    "A nonlinear row is accepted only as z == f(x), as z >= f(x) with z minimised, or as f(x) <= b "
    "with f convex. Otherwise make it linear, or move it into the objective as a convex penalty"
)


class NoDefinition(ModelError):
    """A nonlinear row is refused, unless it is convex."""


class _Definition(NamedTuple):
    row: int
    column: int
    pivot: float  # The variable's coefficient in the row.
    tree: Node
    side: int  # 1 for z ≥ tree, -1 for z ≤ tree, 0 for an equality.


class Definitions:
    def __init__(self, flat: FlatModel) -> None:
        self.flat = flat
        self._rows_of = flat.polyhedron.rows_of
        self._cause = {row: row for row in flat.nonlinear}  # The nonlinear row that drew each in.
        self._found: dict[int, _Definition] = {}
        limits = []
        waiting = deque(flat.nonlinear)
        while waiting:
            flat.clock.check()
            row = waiting.popleft()
            if definition := self._define(row):
                self._found[definition.column] = definition
                drawn = [r for r in self._rows_of(definition.column) if r not in self._cause]
                self._cause.update(dict.fromkeys(drawn, self._cause[row]))
                waiting += drawn
            else:
                limits.append(row)
        self.order = self._sorted()
        hidden = flat.hidden_variables()
        for d in self.order:
            if hidden[d.column]:
                name = flat.constraints[d.row].name
                variable = flat.variables[d.column].name
                raise NoDefinition(f"Constraint '{name}' is a nonlinear limit on '{variable}'")
        self._limits = self._set_aside(limits, self._check_inequalities())
        self.reduced = self._substituted()

    def _refusal(self, row: int, why: str) -> ModelError:
        name = self.flat.constraints[self._cause[row]].name
        return NoDefinition(f"Constraint '{name}' is nonlinear, and {why}. {_REWRITE}")

    def _define(self, row: int) -> _Definition | None:
        """None for a linear inequality that only limits variables that are defined already."""
        flat = self.flat
        p = self.flat.polyhedron
        entries = p.entries(row)
        parts = flat.nonlinear.get(row, [])
        inner = {key for _, node in parts for leaf in leaves(node) for key in leaf.coefficients}
        ids = {v: id(flat.variables[v]) for v in entries}
        free = [v for v in entries if p.lower[v] != p.upper[v] and v not in self._found]
        free = [v for v in free if ids[v] not in inner]
        low = p.row_lower[row]
        high = p.row_upper[row]
        if not parts and not free and low != high:
            return None
        if not free or (low != high and np.isfinite(low) == np.isfinite(high)):
            name = flat.constraints[row].name
            why = "defines no variable" if parts else f"its variable makes '{name}' nonlinear too"
            raise self._refusal(row, why)
        alone = set(map(id, getattr(flat.constraints[row].expr, "args", ())))

        def drawback(v: int) -> tuple[int, bool, int]:
            linear_rows = sum(r not in self._cause for r in self._rows_of(v)[:3])
            bounds = int(np.isfinite(p.lower[v])) + int(np.isfinite(p.upper[v]))
            return (0, False, bounds) if ids[v] in alone else (linear_rows, True, bounds)

        column = min(free, key=drawback)
        pivot = entries.pop(column)
        others = Linear(0.0, {ids[v]: c for v, c in entries.items()})
        terms = tuple((-c / pivot, node) for c, node in [*parts, (1.0, others)])
        side = 0 if low == high else 1 if np.isfinite(low) == (pivot > 0) else -1
        tree = ("sum", float(low if np.isfinite(low) else high) / pivot, terms)
        return _Definition(row, column, pivot, tree, side)

    def _sorted(self) -> list[_Definition]:
        """Each definition after those that it uses."""
        column = self.flat.column
        graph = {}
        for v, definition in self._found.items():
            used = (column[key] for leaf in leaves(definition.tree) for key in leaf.coefficients)
            graph[v] = [u for u in used if u in self._found]
        try:
            return [self._found[v] for v in TopologicalSorter(graph).static_order()]
        except CycleError as error:
            circle = self._found[error.args[1][0]]
            name = self.flat.variables[circle.column].name
            raise self._refusal(circle.row, f"would define {name} by itself") from None

    def _check_inequalities(self) -> Floats:
        """Returns the least and the greatest value of each variable, once all are substituted."""
        flat = self.flat
        p = self.flat.polyhedron
        reach = np.array([p.lower, p.upper])
        slopes = Monotonicity(
            dict(zip(map(id, flat.variables), map(tuple, reach.T.tolist()), strict=True))
        )
        for d in self.order:
            reach[:, d.column] = low, high = slopes.interval(d.tree)
            loose = -np.inf if d.side < 0 else low, np.inf if d.side > 0 else high
            slopes.ranges[id(flat.variables[d.column])] = loose
        slopes.spread(RISES if flat.sense > 0 else FALLS, flat.tree)
        for d in reversed(self.order):
            variable = flat.variables[d.column]
            ways = slopes.ways[id(variable)]
            if d.side and ways & (FALLS if d.side > 0 else RISES):
                raise self._refusal(d.row, f"the objective may not push {variable.name} against it")
            slopes.spread(ways, d.tree)
        return reach

    def _set_aside(self, rows: list[int], reach: Floats) -> Polyhedron:
        """The rows and the bounds on defined variables, less those that cannot be broken."""
        p = self.flat.polyhedron
        defined = np.isin(np.arange(reach.shape[1]), list(self._found))
        lower = np.where(defined & (reach[0] < p.lower), p.lower, -np.inf)
        upper = np.where(defined & (reach[1] > p.upper), p.upper, np.inf)
        kept = np.isin(np.arange(len(p.row_lower)), rows)
        self.has_limits = bool(rows) or bool(np.isfinite([lower, upper]).any())
        return replace(p.only_rows(kept), lower=lower, upper=upper)

    def _substituted(self) -> FlatModel:
        flat = self.flat
        p = self.flat.polyhedron
        put = Replacer(self.flat.sources)
        for d in self.order:
            flat.clock.check()
            put.trees[id(flat.variables[d.column])] = put(d.tree)
        lower = p.lower.copy()
        upper = p.upper.copy()
        lower[list(self._found)] = upper[list(self._found)] = 0.0
        linear = p.only_rows(~np.isin(np.arange(len(p.row_lower)), list(self._cause)))
        polyhedron = replace(linear, lower=lower, upper=upper)
        return replace(flat, tree=put(flat.tree), polyhedron=polyhedron, nonlinear={})

    def point(self, x: Floats) -> Floats:
        values = Differentiator(self.flat.column, x)
        for d in self.order:
            values.point[d.column] = values.value(d.tree)
        return np.array(values.point)

    def gradient(self, gradient: Floats, x: Floats) -> Floats:
        return self._carried(gradient, x)[0]

    def duals(self, y: Floats, gradient: Floats, x: Floats) -> Floats:
        return y + self._carried(gradient, x)[1]

    def _carried(self, gradient: Floats, x: Floats) -> tuple[Floats, Floats]:
        """The gradient of the substituted objective, and the defining rows' duals."""
        slopes = Differentiator(self.flat.column, x)
        y = np.zeros(len(self.flat.constraints))
        slopes.gradient = gradient.tolist()
        for d in reversed(self.order):
            slope = slopes.gradient[d.column]
            slopes.gradient[d.column] = 0.0
            y[d.row] = slope / d.pivot
            slopes.add(slope, d.tree)
        return np.array(slopes.gradient, dtype=float), y

    def broken_limit(self, x: Floats | None, tolerance: float) -> ModelError | None:
        """The refusal to give if x breaks a limit that was set aside; or, with no x, if one may bind."""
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
        name = self.flat.variables[-1 - where].name
        return self._refusal(self._found[-1 - where].row, f"a bound on {name} binds")
