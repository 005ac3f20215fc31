"""Derivatives of trees in several variables, for PLTR and for the duals."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.plugin.objective.forms import Forms
from pyomo_splt.plugin.reading.expressions import Linear, Node, leaves

Jet = tuple[Any, Any, Any]  # The value, the gradient and the diagonal of the Hessian.


def _outer(node: Node, u: Any) -> Jet:
    if node[0] == "exp":
        return (np.exp(u),) * 3
    if node[0] == "log":
        return np.log(u), 1 / u, -1 / u**2
    p = node[2]
    return u**p, p * u ** (p - 1), p * (p - 1) * u ** (p - 2)


def _jet(node: Node, leaf: Callable[[Node], Jet]) -> Jet:
    if node[0] == "t":
        return leaf(node)
    if node[0] == "sum":
        f, g, h = node[1], 0.0, 0.0
        for c, child in node[2]:
            u, v, w = _jet(child, leaf)
            f, g, h = f + c * u, g + c * v, h + c * w
        return f, g, h
    if (
        node[0] == "log"
        and node[1][0] == "sum"
        and all(c > 0 and e[0] == "exp" for c, e in node[1][2])
    ):
        return _log_sum_exp(node[1], leaf)
    f, g, h = _jet(node[1], leaf)
    if node[0] == "mul":
        u, v, w = _jet(node[2], leaf)
        return f * u, f * v + g * u, f * w + 2 * g * v + h * u
    u, v, w = _outer(node, f)
    return u, v * g, w * g * g + v * h


def _log_sum_exp(total: Node, leaf: Callable[[Node], Jet]) -> Jet:
    """With the largest exponent taken out, so that nothing overflows."""
    parts = [(c, *_jet(e[1], leaf)) for c, e in total[2]]
    top = max(max(part[1] for part in parts), 0.0 if total[1] else -np.inf)
    f, g, h = total[1] * np.exp(-top) if total[1] else 0.0, 0.0, 0.0
    for c, u, v, w in parts:
        e = c * np.exp(u - top)
        f, g, h = f + e, g + e * v, h + e * (v * v + w)
    return top + np.log(f), g / f, h / f - (g / f) ** 2


class JointFunction:
    """Σ coefficient·node over several forms. Its totals are the variables `columns` themselves."""

    def __init__(self, parts: list[tuple[float, Node]], forms: Forms, convex: bool) -> None:
        self.convex = convex
        self._parts: list[tuple[float, Node, Ints, dict[int, Floats]]] = []
        numbers = [sorted({leaf[1] for leaf in leaves(node)}) for _, node in parts]
        self.columns = np.unique(forms.matrix([n for own in numbers for n in own]).indices)
        self.size = len(self.columns)
        for (c, node), own in zip(parts, numbers, strict=True):
            rows = forms.matrix(own)
            used = np.unique(rows.indices)
            dense = dict(zip(own, rows[:, used].toarray(), strict=True))
            self._parts.append((c, node, np.searchsorted(self.columns, used), dense))

    def __repr__(self) -> str:
        return repr(
            [
                (c, n, at.tolist(), [r.tolist() for r in rows.values()])
                for c, n, at, rows in self._parts
            ]
        )

    def jet(self, t: Floats) -> tuple[float, Floats, Floats]:
        value, gradient, diagonal = 0.0, np.zeros(self.size), np.zeros(self.size)
        for c, node, at, rows in self._parts:

            def leaf(u: Node, rows: dict[int, Floats] = rows, x: Floats = t[at]) -> Jet:
                return u[2] * (rows[u[1]] @ x + u[3]), u[2] * rows[u[1]], 0.0

            with np.errstate(all="ignore"):
                f, g, h = _jet(node, leaf)
            value, gradient[at], diagonal[at] = (
                value + c * f,
                gradient[at] + c * g,
                diagonal[at] + c * h,
            )
        defined = np.isfinite(value) and np.isfinite(gradient).all()
        return float(value) if defined else np.inf, gradient, np.nan_to_num(diagonal, posinf=0.0)

    def bends_down(self, centre: Floats, lower: Floats, upper: Floats) -> bool:
        """Whether seeded pairs of points within the bounds show a slope that falls."""
        random = np.random.default_rng(0)
        size = np.abs(centre).max(initial=0.0) or 1.0
        for radius in size * np.geomspace(1e-2, 1e1, 100):
            a, b = np.clip(centre + radius * random.normal(size=(2, self.size)), lower, upper)
            (fa, ga, _), (fb, gb, _) = self.jet(a), self.jet(b)
            if np.isfinite(fa + fb) and (gb - ga) @ (b - a) < -1e-9 * (abs(ga) + abs(gb)) @ abs(
                b - a
            ):
                return True
        return False


def gradient_as_written(tree: Node, column: dict[int, int], x: Floats) -> Floats:
    """The gradient of a tree whose leaves are `Linear`, by reverse accumulation."""
    point, gradient = x.tolist(), [0.0] * len(x)
    values: dict[int, Any] = {}

    def forward(node: Node) -> Any:
        if id(node) not in values:
            if node.__class__ is Linear:
                f = node.constant + sum(
                    c * point[column[key]] for key, c in node.coefficients.items()
                )
            elif node[0] == "sum":
                f = node[1] + sum(c * forward(child) for c, child in node[2])
            elif node[0] == "mul":
                f = forward(node[1]) * forward(node[2])
            else:
                f = _outer(node, forward(node[1]))[0]
            values[id(node)] = np.float64(f)
        return values[id(node)]

    stack = [(1.0, tree)]
    with np.errstate(all="ignore"):
        while stack:
            weight, node = stack.pop()
            if weight == 0:
                continue
            if node.__class__ is Linear:
                for key, c in node.coefficients.items():
                    gradient[column[key]] += weight * c
            elif node[0] == "sum":
                stack += [(weight * c, child) for c, child in node[2]]
            elif node[0] == "mul":
                stack += [
                    (weight * forward(node[2]), node[1]),
                    (weight * forward(node[1]), node[2]),
                ]
            else:
                stack.append((weight * _outer(node, forward(node[1]))[1], node[1]))
    return np.array(gradient, dtype=float)
