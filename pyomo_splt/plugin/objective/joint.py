"""A function of several forms, with its gradient and a sparse Hessian, in time linear in its size.

The operations are sorted into layers, each of one kind. A layer's arguments are sparse combinations of
the forms and of earlier layers' results, so a layer is one matrix product and one NumPy call.
"""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Floats, Ints, dot
from pyomo_splt.plugin.objective.curvature import positive_sum_of
from pyomo_splt.plugin.objective.forms import Forms
from pyomo_splt.plugin.objective.unary import FUNCTIONS
from pyomo_splt.plugin.reading.expressions import Node, children, leaves

Affine = tuple[float, list[tuple[Any, float]]]  # A constant, and weights on (layer, place) pairs.
_FORMS = (0, "form")


class _Layer(NamedTuple):
    kind: str
    first: int  # Of its results among all values.
    matrix: sp.csr_array  # Its arguments, from the values before it.
    constant: Floats
    owner: Ints  # For each argument, its operation.
    constants: Floats  # A column for each operation, such as its exponent.

    def apply(self, u: Floats) -> tuple[Floats, Floats]:
        """The results, and their slopes by argument."""
        if self.kind == "mul":
            return u[::2] * u[1::2], u.reshape(-1, 2)[:, ::-1].ravel()
        if self.kind == "log-sum-exp":  # With the largest exponent taken out, against overflow.
            top = np.full(self.constants.shape[1], -np.inf)
            np.maximum.at(top, self.owner, u)
            parts = np.exp(u - top[self.owner])
            total = np.bincount(self.owner, parts)
            return top + np.log(total), parts / total[self.owner]
        return FUNCTIONS[self.kind].tangent(np, u, *self.constants)

    def bends(self, u: Floats, slope: Floats, du: sp.csr_array, weight: Floats) -> list[Any]:
        """Pairs (directions, weights): what these operations' own curvature adds to the Hessian."""
        if self.kind == "mul":  # 2ab = ((ka + b/k)² − (ka − b/k)²)/2, with k evening out the units.
            k = np.sqrt(np.abs(u[1::2] / u[::2]))
            k = np.where(np.isfinite(k) & (k > 0), k, 1.0)
            a = sp.diags_array(k) @ du[::2]
            b = sp.diags_array(1 / k) @ du[1::2]
            return [(a + b, 0.5 * weight), (a - b, -0.5 * weight)]
        if self.kind == "log-sum-exp":
            return [(du, weight[self.owner] * slope), (self.chain(slope) @ du, -weight)]
        return [(du, weight * FUNCTIONS[self.kind].bend(u, *self.constants))]

    def chain(self, slope: Floats) -> sp.csr_array:
        return sp.csr_array((slope, (self.owner, np.arange(len(slope)))))


class JointFunction:
    """Σ coefficient·node over several forms. Its totals are the variables `columns` themselves."""

    def __init__(self, parts: list[tuple[float, Node]], forms: Forms, convex: bool) -> None:
        self.convex = convex
        self._parts = parts
        self._forms = forms
        self._place: dict[int, int] = {}  # Of each form.
        self._operations: dict[Any, list[tuple[Any, list[Affine]]]] = defaultdict(list)
        total = self._affine(("sum", 0.0, parts))
        rows = forms.matrix(list(self._place))
        self.columns = np.unique(rows.indices)
        self.size = len(self.columns)
        self._rows = rows[:, self.columns]
        self._first, self._count = {_FORMS: 0}, len(self._place)
        self._layers = [self._layer(key) for key in sorted(self._operations)]
        top, constant = self._matrix([total])
        self._top = top.toarray()[0]
        self._constant = constant[0]

    def _affine(self, node: Node) -> Affine:
        if node[0] == "t":
            place = self._place.setdefault(node[1], len(self._place))
            return node[2] * node[3], [((_FORMS, place), node[2])]
        if node[0] == "sum":
            constant = node[1]
            entries = []
            for c, child in node[2]:
                shift, linear = self._affine(child)
                constant += c * shift
                entries += [(at, c * weight) for at, weight in linear]
            return constant, entries
        kind = node[0]
        inner = node[1]
        if kind == "log" and positive_sum_of(inner, "exp"):
            kind = "log-sum-exp"
            arguments = [self._affine(("sum", math.log(c), ((1.0, e[1]),))) for c, e in inner[2]]
            arguments += [(math.log(inner[1]), [])] if inner[1] else []
        else:
            arguments = [self._affine(child) for child in children(node)]
        key = 1 + max(at[0][0] for _, entries in arguments for at, _ in entries), kind
        self._operations[key].append((node[2:] if kind in FUNCTIONS else (), arguments))
        return 0.0, [((key, len(self._operations[key]) - 1), 1.0)]

    def _matrix(self, sums: list[Affine]) -> tuple[sp.csr_array, Floats]:
        row = np.repeat(np.arange(len(sums)), [len(entries) for _, entries in sums])
        column = [self._first[key] + i for _, entries in sums for (key, i), _ in entries]
        weights = [weight for _, entries in sums for _, weight in entries]
        matrix = sp.csr_array((weights, (row, column)), (len(sums), self._count))
        return matrix, np.array([constant for constant, _ in sums])

    def _layer(self, key: Any) -> _Layer:
        numbers, arguments = zip(*self._operations[key], strict=True)
        matrix, constant = self._matrix([one for argument in arguments for one in argument])
        owner = np.repeat(np.arange(len(numbers)), [len(argument) for argument in arguments])
        self._first[key], self._count = self._count, self._count + len(numbers)
        return _Layer(key[1], self._first[key], matrix, constant, owner, np.array(numbers).T)

    def __repr__(self) -> str:
        """Version 1 of the checkpoint holds a digest of exactly this text."""
        described = []
        for c, node in self._parts:
            rows = self._forms.matrix(sorted({leaf[1] for leaf in leaves(node)}))
            used = np.unique(rows.indices)
            at = np.searchsorted(self.columns, used).tolist()
            described.append((c, node, at, rows[:, used].toarray().tolist()))
        return repr(described)

    def _sweep(self, t: Floats) -> tuple[float, Floats, list[tuple[Floats, Floats]]]:
        """The value, its slope by each intermediate value, and each layer's arguments and slopes."""
        values = np.empty(self._count)
        tape = []
        weight = self._top.copy()
        values[: len(self._place)] = self._rows @ t
        for layer in self._layers:
            u = layer.matrix @ values[: layer.first] + layer.constant
            results, slope = layer.apply(u)
            values[layer.first : layer.first + len(results)] = results
            tape.append((u, slope))
        for layer, (_, slope) in zip(self._layers[::-1], tape[::-1], strict=True):
            weight[: layer.first] += (weight[layer.first + layer.owner] * slope) @ layer.matrix
        used = self._top != 0
        return self._constant + dot(self._top[used], values[used]), weight, tape

    def tangent(self, t: Floats) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):
            value, weight, _ = self._sweep(t)
            gradient = weight[: len(self._place)] @ self._rows
        return value if np.isfinite(value + gradient.sum()) else np.inf, gradient

    def hessian(self, t: Floats) -> tuple[sp.csr_array, Floats]:
        jacobian = self._rows
        pairs = []
        with np.errstate(all="ignore"):
            _, weight, tape = self._sweep(t)
            for layer, (u, slope) in zip(self._layers, tape, strict=True):
                du = layer.matrix @ jacobian
                pairs += layer.bends(
                    u, slope, du, weight[layer.first :][: layer.constants.shape[1]]
                )
                jacobian = sp.vstack([jacobian, layer.chain(slope) @ du], format="csr")
        directions = sp.csr_array(sp.vstack([pair[0] for pair in pairs], format="csr"))
        weights = np.concatenate([pair[1] for pair in pairs])
        kept = np.isfinite(weights + abs(directions).sum(axis=1)) & (weights != 0)
        return directions[kept], weights[kept]

    def widths(self, t: Floats) -> Floats:
        width = np.zeros(self.size)
        forms = len(self._place)
        with np.errstate(all="ignore"):
            for layer, (u, _) in zip(self._layers, self._sweep(t)[2], strict=True):
                rate = sp.coo_array(layer.matrix[:, :forms] @ self._rows)
                np.fmax.at(width, rate.col, np.fmax(np.abs(u), 1.0)[rate.row] / np.abs(rate.data))
        return width

    def bends_down(self, centre: Floats, lower: Floats, upper: Floats) -> bool:
        """Whether seeded pairs of points within the bounds show a slope that falls."""
        random = np.random.default_rng(0)
        size = np.abs(centre).max(initial=0.0) or 1.0
        for radius in size * np.geomspace(1e-2, 1e1, 100):
            a, b = np.clip(centre + radius * random.normal(size=(2, self.size)), lower, upper)
            (fa, ga) = self.tangent(a)
            (fb, gb) = self.tangent(b)
            if np.isfinite(fa + fb) and dot(gb - ga, b - a) < -1e-9 * dot(
                abs(ga) + abs(gb), abs(b - a)
            ):
                return True
        return False
