"""The distinct linear forms c·x of the objective, after the reductions.

Forms that differ only by a factor and a constant are one form, so that t·c(t) is one term
however its two occurrences of t were typed.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import EPSILON, Floats, Ints, Sparse, stacked
from pyomo_splt.plugin.objective.unary import tangent
from pyomo_splt.plugin.reading.expressions import Linear, Node
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.polyhedron import Polyhedron


def _range(lower: Floats, upper: Floats, weights: Floats) -> tuple[float, float]:
    least = np.where(weights > 0, lower, upper)
    most = np.where(weights > 0, upper, lower)
    return float((weights * least).sum()), float((weights * most).sum())


class Forms:
    """x = `forward`·x′ + `offset` maps the variables that remain to those of the model."""

    def __init__(
        self,
        flat: FlatModel,
        given: Polyhedron,
        p: Polyhedron,
        forward: sp.csr_array,
        offset: Floats,
    ) -> None:
        self.column = flat.column
        self.clock = flat.clock
        self.given = given
        self.p = p
        self.blurred = False  # Whether forms were merged that differ by more than rounding.
        self.forward = Sparse(forward.indptr, forward.indices, forward.data)
        self.offset = offset
        self.entries: list[tuple[Any, Any]] = []  # Each form's columns and weights.
        self.low: list[float] = []  # What each form can reach, judged by bounds alone.
        self.high: list[float] = []
        self._numbers: dict[Any, int] = {}
        self._seen: dict[int, tuple[Linear, Node]] = {}
        self.remains = (forward.diagonal() == 1) & (np.diff(forward.indptr) == 1)  # By variable.
        self._itself = self.remains.tolist()

    def leaf(self, form: Linear) -> Node:
        """The form as ("t", number, a, b), or as a float if nothing in it can move."""
        if len(form.coefficients) == 1:
            ((key, weight),) = form.coefficients.items()
            v = self.column[key]
            if self._itself[v] and weight:
                return ("t", self.variable(v), weight, form.constant / weight)
        if id(form) not in self._seen:
            self._seen[id(form)] = form, self._expand(form)
        return self._seen[id(form)][1]

    def _expand(self, form: Linear) -> Node:
        columns = np.array([self.column[key] for key in form.coefficients], dtype=int)
        weights = np.fromiter(form.coefficients.values(), float, len(columns))
        columns = columns[weights != 0]
        weights = weights[weights != 0]
        rows = self.forward.take(columns)
        shift = float(weights @ self.offset[columns])
        leaf = self._intern(
            rows.idx, rows.value * np.repeat(weights, np.diff(rows.ptr)), form.constant + shift
        )
        # A substituted total's own bounds may say more than its parts'.
        if leaf.__class__ is tuple:
            reach = _range(self.given.lower[columns], self.given.upper[columns], weights)
            self.narrow(leaf[1], *sorted((end - shift) / leaf[2] for end in reach))
        return leaf

    def narrow(self, number: int, low: float, high: float) -> None:
        low = max(self.low[number], low)
        high = min(self.high[number], high)
        if low <= high:
            self.low[number] = low
            self.high[number] = high

    def variable(self, v: int) -> int:
        """The number of the form that is this one variable."""
        if v not in self._numbers:
            self._add(v, ((v,), (1.0,)), float(self.p.lower[v]), float(self.p.upper[v]))
        return self._numbers[v]

    def combine(self, weights: dict[int, float], constant: float) -> Node:
        """The leaf for constant + Σ weight·t over several forms."""
        if len(weights) == 1:
            ((number, weight),) = weights.items()
            return ("t", number, weight, constant / weight) if weight else constant
        columns = stacked((self.entries[number][0] for number in weights), int)
        scaled = [w * np.asarray(self.entries[number][1]) for number, w in weights.items()]
        return self._intern(columns, stacked(scaled), constant)

    def _intern(self, columns: Ints, weights: Floats, constant: float) -> Node:
        self.clock.check()
        order = np.argsort(columns, kind="stable")
        columns = columns[order].astype(int)
        weights = weights[order]
        size = np.abs(weights)
        if (columns[1:] == columns[:-1]).any():
            columns, place = np.unique(columns, return_inverse=True)
            size = np.bincount(place, size)
            weights = np.bincount(place, weights)
        keep = np.abs(weights) > 1e-14 * size
        columns = columns[keep]
        weights = weights[keep]
        if not len(columns):
            return constant
        factor = math.copysign(float(np.abs(weights).max()), weights[0])
        if len(columns) == 1:
            return ("t", self.variable(int(columns[0])), factor, constant / factor)
        weights = weights / factor
        mantissa, exponent = np.frexp(weights * (1 + 2.0**-20 / 3))  # Off the edges of rounding.
        key = columns.tobytes(), np.round(mantissa, 13).tobytes(), exponent.tobytes()
        if key not in self._numbers:
            self._add(
                key,
                (columns, weights),
                *_range(self.p.lower[columns], self.p.upper[columns], weights),
            )
        elif self.low[number := self._numbers[key]] < 0 < self.high[number]:
            # Large variables that cancel in this form would magnify the difference.
            apart = np.abs(weights / self.entries[number][1] - 1).max()
            self.blurred |= bool(apart > 4 * EPSILON)
        return ("t", self._numbers[key], factor, constant / factor)

    def _add(self, key: Any, entries: tuple[Any, Any], low: float, high: float) -> None:
        self._numbers[key] = len(self.entries)
        self.entries.append(entries)
        self.low.append(low)
        self.high.append(high)

    def matrix(self, numbers: list[int]) -> sp.csr_array:
        chosen = [self.entries[number] for number in numbers]
        rows = Sparse.of_lists([columns for columns, _ in chosen])
        return rows._replace(value=stacked(w for _, w in chosen)).as_columns(len(self.p.lower)).T

    def resolve(self, node: Node) -> Node:
        """The tree with its leaves interned and its constants folded; or a float."""
        if node.__class__ is Linear:
            return self.leaf(node)
        if node[0] == "sum":
            return self.add(node[1], [(c, self.resolve(child)) for c, child in node[2]])
        a = self.resolve(node[1])
        if node[0] == "mul":
            b = self.resolve(node[2])
            if a.__class__ is not tuple or b.__class__ is not tuple:
                return self.add(0.0, [(a, b) if a.__class__ is not tuple else (b, a)])
            return ("mul", a, b)
        if a.__class__ is tuple:
            return (node[0], a, *node[2:])
        return tangent(node, a)[0]

    def add(self, constant: float, parts: list[tuple[float, Node]]) -> Node:
        """A flat sum whose leaves are merged into one. 0·∞ is 0, as in t·log t at zero."""
        weights: dict[int, float] = {}
        rest = []
        shift = 0.0
        while parts:
            c, node = parts.pop()
            if c == 0 or node == 0:
                continue
            if node.__class__ is not tuple:
                constant += c * node
            elif node[0] == "t":
                weights[node[1]] = weights.get(node[1], 0.0) + c * node[2]
                shift += c * node[2] * node[3]
            elif node[0] == "sum":
                constant += c * node[1]
                parts += [(c * inner, child) for inner, child in node[2]]
            else:
                rest.append((c, node))
        leaf = self.combine(weights, constant + shift) if weights else constant
        if not rest:
            return leaf
        if leaf.__class__ is tuple:
            return ("sum", 0.0, (*rest, (1.0, leaf)))
        return (
            rest[0][1]
            if len(rest) == 1 and rest[0][0] == 1 and leaf == 0
            else ("sum", leaf, tuple(rest))
        )
