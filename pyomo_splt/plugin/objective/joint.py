"""A function of several forms, with its gradient and a sparse Hessian, in time linear in its size.

The operations are sorted into layers, each of one kind. A layer's arguments u are sparse combinations of
the forms and of earlier layers' results, so a layer is one matrix product and one NumPy call. One vector
of values holds the forms, and then each layer's results.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Floats, Ints, dot
from pyomo_splt.plugin.objective.curvature import log_sum_exp_parts
from pyomo_splt.plugin.objective.forms import Forms
from pyomo_splt.plugin.objective.unary import FUNCTIONS
from pyomo_splt.plugin.reading.nodes import Leaf, Product, Resolved, Sum, children, form_numbers

_PRODUCT = "mul"
_LOG_SUM_EXP = "log-sum-exp"
_LayerKey = tuple[int, str]  # A layer's depth, and the kind of its operations.
_FORMS: _LayerKey = (0, "form")
# An affine function of values: a constant, and for each value its layer, its place there and its weight.
_Affine = tuple[float, list[tuple[_LayerKey, int, float]]]


class _Operation(NamedTuple):
    """Holds an operation until its layer is built."""

    constants: tuple[float, ...]
    arguments: list[_Affine]


class _Layer(NamedTuple):
    """Holds operations of one kind that do not depend on each other."""

    kind: str  # _PRODUCT, _LOG_SUM_EXP, or a name in FUNCTIONS.
    first: int  # The place of the layer's first result among all values.
    matrix: sp.csr_array  # The arguments are matrix·(the values before `first`) + constant.
    constant: Floats
    owner: Ints  # For each argument, its operation.
    constants: Floats  # A column for each operation, with such numbers as its exponent.

    @property
    def results(self) -> slice:
        """The places of the layer's results among all values."""
        return slice(self.first, self.first + self.constants.shape[1])

    def apply(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the operations' results, and for each argument the slope of its result."""
        if self.kind == _PRODUCT:
            other_factor = u.reshape(-1, 2)[:, ::-1].ravel()
            return u[::2] * u[1::2], other_factor
        if self.kind == _LOG_SUM_EXP:
            largest = np.full(self.constants.shape[1], -np.inf)  # Taken out, against overflow.
            np.maximum.at(largest, self.owner, u)
            parts = np.exp(u - largest[self.owner])
            total = np.bincount(self.owner, parts)
            return largest + np.log(total), parts / total[self.owner]
        return FUNCTIONS[self.kind].tangent(np, u, *self.constants)

    def bends(
        self, u: Floats, slope: Floats, du: sp.csr_array, weight: Floats
    ) -> list[tuple[sp.csr_array, Floats]]:
        """Return what the operations' own curvature adds to the Hessian, as pairs (directions, weights).

        `du` is the Jacobian of the arguments, and `weight` the whole function's slope in each result.
        """
        if (
            self.kind == _PRODUCT
        ):  # 2ab = ((ka + b/k)² − (ka − b/k)²)/2, where k evens out the units.
            k = np.sqrt(np.abs(u[1::2] / u[::2]))
            k = np.where(np.isfinite(k) & (k > 0), k, 1.0)
            a = sp.diags_array(k) @ du[::2]
            b = sp.diags_array(1 / k) @ du[1::2]
            return [(a + b, 0.5 * weight), (a - b, -0.5 * weight)]
        if self.kind == _LOG_SUM_EXP:
            return [(du, weight[self.owner] * slope), (self.chain(slope) @ du, -weight)]
        return [(du, weight * FUNCTIONS[self.kind].bend(u, *self.constants))]

    def chain(self, slope: Floats) -> sp.csr_array:
        """Return the Jacobian of the results in the arguments."""
        return sp.csr_array((slope, (self.owner, np.arange(len(slope)))))


class _Sweep(NamedTuple):
    """Holds what one pass forward and back through the layers finds."""

    value: float
    values: Floats  # The forms, and then each layer's results.
    weights: Floats  # The function's slope in each of the values.
    arguments: list[Floats]  # By layer.
    slopes: list[Floats]  # By layer, as `_Layer.apply` returns them.


class JointFunction:
    """Evaluates Σ coefficient·node over several forms. Its totals t are the variables `columns` themselves."""

    def __init__(self, parts: list[tuple[float, Resolved]], forms: Forms, convex: bool) -> None:
        self.convex = convex  # Whether the rules prove convexity.
        self._parts = parts
        self._forms = forms
        self._place: dict[int, int] = {}  # Of each form among the values, by the form's number.
        self._operations: dict[_LayerKey, list[_Operation]] = defaultdict(list)
        outputs = [self._affine(node) for node in self._output_trees()]

        rows = forms.matrix(list(self._place))
        self.columns = np.unique(rows.indices)
        self.size = len(self.columns)
        self._rows = rows[:, self.columns]  # The forms, as functions of t.
        self._first = {_FORMS: 0}  # The place of each layer's first value.
        self._count = len(self._place)  # Of the values in the layers that are built so far.
        self._layers = [self._layer(key) for key in sorted(self._operations)]
        # The function is _top·values + _constant.
        self._outputs, self._output_constants = self._matrix(outputs)
        self._top = self._outputs.sum(axis=0)
        self._constant = self._output_constants.sum()

    def _output_trees(self) -> list[Resolved]:
        """Return the trees whose values can be read apart. The function is their sum."""
        return [Sum(0.0, self._parts)]

    def _affine(self, node: Resolved) -> _Affine:
        """Return a node as an affine function of values, and file its operations under their layers."""
        if isinstance(node, Leaf):
            place = self._place.setdefault(node.form, len(self._place))
            return node.scale * node.shift, [(_FORMS, place, node.scale)]
        if isinstance(node, Sum):
            constant = node.constant
            entries = []
            for c, child in node.parts:
                child_constant, child_entries = self._affine(child)
                constant += c * child_constant
                entries += [(key, place, c * weight) for key, place, weight in child_entries]
            return constant, entries
        if isinstance(node, Product):
            return self._file(_PRODUCT, (), [self._affine(child) for child in children(node)])
        exponents = log_sum_exp_parts(node)
        if exponents and isinstance(node.argument, Sum):
            # c·exp(u) is exp(u + log c), and the sum's constant k is exp(log k).
            arguments = [self._affine(Sum(math.log(c), ((1.0, u),))) for c, u in exponents]
            if node.argument.constant:
                arguments.append((math.log(node.argument.constant), []))
            return self._file(_LOG_SUM_EXP, (), arguments)
        return self._file(node.name, node.constants, [self._affine(node.argument)])

    def _file(self, kind: str, constants: tuple[float, ...], arguments: list[_Affine]) -> _Affine:
        """Put an operation in the layer above its deepest argument, and return its result."""
        deepest = max(depth for _, entries in arguments for (depth, _), _, _ in entries)
        key = (deepest + 1, kind)
        place = len(self._operations[key])
        self._operations[key].append(_Operation(constants, arguments))
        return 0.0, [(key, place, 1.0)]

    def _matrix(self, sums: list[_Affine]) -> tuple[sp.csr_array, Floats]:
        """Return affine functions as a matrix over the values so far, and their constants."""
        rows = np.repeat(np.arange(len(sums)), [len(entries) for _, entries in sums])
        columns = [self._first[key] + place for _, entries in sums for key, place, _ in entries]
        weights = [weight for _, entries in sums for _, _, weight in entries]
        matrix = sp.csr_array((weights, (rows, columns)), (len(sums), self._count))
        return matrix, np.array([constant for constant, _ in sums])

    def _layer(self, key: _LayerKey) -> _Layer:
        """Build a layer, and give its results the next places among the values."""
        operations = self._operations[key]
        arguments = [argument for operation in operations for argument in operation.arguments]
        matrix, constant = self._matrix(arguments)
        counts = [len(operation.arguments) for operation in operations]
        owner = np.repeat(np.arange(len(operations)), counts)
        constants = np.array([operation.constants for operation in operations]).T
        self._first[key] = self._count
        self._count += len(operations)
        _, kind = key
        return _Layer(kind, self._first[key], matrix, constant, owner, constants)

    def __repr__(self) -> str:
        """Describe the function. Stored checkpoints hold a digest of exactly this text."""
        described = []
        for c, node in self._parts:
            rows = self._forms.matrix(sorted(form_numbers(node)))
            used = np.unique(rows.indices)
            places = np.searchsorted(self.columns, used).tolist()
            described.append((c, _as_digested(node), places, rows[:, used].toarray().tolist()))
        return repr(described)

    def _sweep(self, t: Floats) -> _Sweep:
        """Find the values layer by layer, and then the slopes in reverse."""
        values = np.empty(self._count)
        values[: len(self._place)] = self._rows @ t
        arguments = []
        slopes = []
        for layer in self._layers:
            u = layer.matrix @ values[: layer.first] + layer.constant
            results, slope = layer.apply(u)
            values[layer.results] = results
            arguments.append(u)
            slopes.append(slope)
        weights = self._top.copy()
        for layer, slope in zip(self._layers[::-1], slopes[::-1], strict=True):
            weights[: layer.first] += (weights[layer.first + layer.owner] * slope) @ layer.matrix
        used = self._top != 0
        value = self._constant + dot(self._top[used], values[used])
        return _Sweep(value, values, weights, arguments, slopes)

    def tangent(self, t: Floats) -> tuple[float, Floats]:
        """Return the value and the gradient at t. The value is infinite where either is not finite."""
        with np.errstate(all="ignore"):
            sweep = self._sweep(t)
            gradient = sweep.weights[: len(self._place)] @ self._rows
        if not np.isfinite(sweep.value + gradient.sum()):
            return np.inf, gradient
        return sweep.value, gradient

    def hessian(self, t: Floats) -> tuple[sp.csr_array, Floats]:
        """Return rows d and weights w such that the Hessian at t is Σ w·dᵀd."""
        jacobian = self._rows  # Of the values so far.
        pairs = []
        with np.errstate(all="ignore"):
            sweep = self._sweep(t)
            for layer, u, slope in zip(self._layers, sweep.arguments, sweep.slopes, strict=True):
                du = layer.matrix @ jacobian
                pairs += layer.bends(u, slope, du, sweep.weights[layer.results])
                jacobian = sp.vstack([jacobian, layer.chain(slope) @ du], format="csr")
        directions = sp.csr_array(sp.vstack([rows for rows, _ in pairs], format="csr"))
        weights = np.concatenate([part for _, part in pairs])
        kept = np.isfinite(weights + abs(directions).sum(axis=1)) & (weights != 0)
        return directions[kept], weights[kept]

    def widths(self, t: Floats) -> Floats:
        """Return each variable's unit: the largest move that changes an argument by its size, or by 1."""
        width = np.zeros(self.size)
        form_count = len(self._place)
        with np.errstate(all="ignore"):
            for layer, u in zip(self._layers, self._sweep(t).arguments, strict=True):
                rate = sp.coo_array(layer.matrix[:, :form_count] @ self._rows)
                size = np.fmax(np.abs(u), 1.0)
                np.fmax.at(width, rate.col, size[rate.row] / np.abs(rate.data))
        return width

    def bends_down(self, centre: Floats, lower: Floats, upper: Floats) -> bool:
        """Tell whether seeded pairs of points within the bounds show a slope that falls."""
        random = np.random.default_rng(0)
        size = np.abs(centre).max(initial=0.0) or 1.0
        for radius in size * np.geomspace(1e-2, 1e1, 100):
            a, b = np.clip(centre + radius * random.normal(size=(2, self.size)), lower, upper)
            value_a, gradient_a = self.tangent(a)
            value_b, gradient_b = self.tangent(b)
            if not np.isfinite(value_a + value_b):
                continue
            rise = dot(gradient_b - gradient_a, b - a)
            rounding = 1e-9 * dot(abs(gradient_a) + abs(gradient_b), abs(b - a))
            if rise < -rounding:
                return True
        return False


def _as_digested(node: Resolved) -> tuple[object, ...]:
    """Return a tree as the nested tuples whose text goes into a checkpoint's digest. These must not change."""
    if isinstance(node, Leaf):
        return ("t", node.form, node.scale, node.shift)
    if isinstance(node, Sum):
        return ("sum", node.constant, tuple((c, _as_digested(child)) for c, child in node.parts))
    if isinstance(node, Product):
        return ("mul", _as_digested(node.left), _as_digested(node.right))
    return (node.name, _as_digested(node.argument), *node.constants)
