"""Where a term is defined and convex: its domain, and what kind of end the domain has.

The interval that t can reach is cut wherever the argument of a logarithm, a root or a negative
power is zero. Exactly one of the pieces must be convex; t/(p − t) thus means its branch t < p.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.terms import power_terms
from pyomo_splt.plugin.objective.curvature import curvature, is_power_of_abs
from pyomo_splt.plugin.objective.shapes import Shape
from pyomo_splt.plugin.objective.unary import FUNCTIONS, Curvature, power, tangent
from pyomo_splt.plugin.reading.expressions import Node, children

_STEPS = np.geomspace(1e-12, 1e15, 541)
_NEARBY = (_STEPS > 1e-3) & (_STEPS < 1e4)  # In units of a leaf.


class Unusable(Exception):
    """The term is outside the class on this interval. The text completes a sentence about it."""


class Domain(NamedTuple):
    low: float
    high: float
    proved: bool  # Convex by the rules, and not merely on a grid.
    poles: tuple[int, ...] = ()  # The ends (0 low, 1 high) where the slope is infinite,
    limits: tuple[int, ...] = ()  # and those that a constraint must hold.


def _sample(shape: Shape, t: Floats) -> Floats:
    """Rows f, f′ and f″ of the shape as written, without its constant."""
    row, tape = shape.row()
    terms = power_terms([row[0]], *row[1:], tapes={0: tape} if tape else None)
    return evaluate(terms._replace(table=np.repeat(terms.table, len(t), axis=0)), t, False)


def _grid(low: float, high: float, around: Iterable[Node] = ()) -> Floats:
    """Points inside the interval, at every scale from its ends, from zero and from these leaves' zeros."""
    steps = _STEPS
    points: list[Any] = [steps, -steps, [0.0], low + steps, high - steps]
    points += [sign * steps[_NEARBY] / leaf[2] - leaf[3] for leaf in around for sign in (-1, 1)]
    if math.isfinite(high - low):
        points.append(np.linspace(low, high, 257))
    t = np.unique(np.concatenate(points))
    margin = 1e-9 * np.abs(np.where(np.isfinite(t), t, 0.0))
    return t[(t > low + margin) & (t < high - margin)]


def _values(node: Node, t: Floats) -> Floats:
    shape = Shape(None)
    shape.rest.append((1.0, node))
    return _sample(shape, t)[0]


def _guards(nodes: list[Node]) -> list[Node]:
    """The operations that are not defined for every argument."""
    found = []
    stack = list(nodes)
    while stack:
        node = stack.pop()
        is_limited = node[0] in FUNCTIONS and FUNCTIONS[node[0]].is_limited(*node[2:])
        if is_limited and not (is_power_of_abs(node) and node[2] < 1):
            found.append(node)
        stack += children(node)
    return found


def _zeros(argument: Node, low: float, high: float, around: Iterable[Node]) -> list[float]:
    if argument[0] == "t":
        return [-argument[3] + 0.0]
    parts = argument[2] if argument[0] == "sum" and argument[1] == 0 else ((1.0, argument),)
    if len(parts) == 1 and parts[0][1][0] in ("pow", "mul"):
        factors = children(parts[0][1])
        return [zero for factor in factors for zero in _zeros(factor, low, high, around)]
    if curvature(argument, lambda _: (low, high)).low > 0:
        return []
    from scipy.optimize import brentq  # It is slow to import, and seldom needed.

    t = np.concatenate([[low], _grid(low, high, around), [high]])
    t = t[np.isfinite(t)]
    u = _values(argument, t)
    crossings = np.flatnonzero(np.sign(u[:-1]) * np.sign(u[1:]) < 0)
    roots = [
        brentq(
            lambda s: _values(argument, np.array([s]))[0], t[i], t[i + 1], xtol=1e-300, disp=False
        )
        for i in crossings
    ]
    isolated = (u == 0) & (np.roll(u, 1) != 0) & (np.roll(u, -1) != 0)
    return roots + t[isolated].tolist()


def proved(shape: Shape, low: float, high: float) -> bool:
    for a, b, p, c in shape.curved():
        plainly = c > 0 and p > 1 and (p % 2 == 0 or (a > 0 and low + b >= 0))
        if (
            not plainly
            and not power(Curvature(True, True, low + b, high + b).times(a), p).times(c).convex
        ):
            return False
    return all(curvature(node, lambda _: (low, high)).times(c).convex for c, node in shape.rest)


def _test(shape: Shape, low: float, high: float, sure: bool) -> tuple[float, float]:
    """Check on a grid that f′ never falls. Returns the interval less any part that overflows."""
    if sure and (np.abs(_sample(shape, np.array([low, high]))) < 1e140).all():
        return low, high
    t = _grid(low, high, shape.centres)
    f, g, h = _sample(shape, t)
    fine = (np.abs(f) < 1e140) & (np.abs(g) < 1e140) & np.isfinite(h)
    if not fine.any():
        if len(t):
            raise Unusable(f"cannot be evaluated for any t in [{low:g}, {high:g}]")
        return low, high
    far = np.abs(t - t[fine][np.abs(t[fine]).argmin()]) > 1e-6  # Not the approach to a pole.
    low = t[fine][0] if not fine[0] and far[0] and not fine[1] else low
    high = t[fine][-1] if not fine[-1] and far[-1] and not fine[-2] else high
    t = t[fine]
    f = f[fine]
    g = g[fine]
    h = h[fine]
    # Terms that cancel leave rounding of their own size, of which the largest slope is a guide.
    nearby = np.maximum(np.abs(g[:-1]), np.abs(g[1:])) + 1e-4 * np.median(np.abs(g))
    falls = np.maximum.accumulate(g)[:-1] - g[1:] > 1e-9 * nearby
    if falls.any() and not sure:
        at = t[1:][falls][np.abs(t[1:][falls]).argmin()]
        raise Unusable(
            f"is not convex: its slope falls near t = {at:.3g}, within [{low:g}, {high:g}]"
        )
    return low, high


def find_domain(shape: Shape, low: float, high: float) -> Domain | None:
    """The domain within the reachable [low, high]; None if the term is defined nowhere in it."""
    guards = _guards(shape.written)
    if not guards and not shape.rest and proved(shape, low, high):
        return Domain(low, high, True)
    cuts: dict[float, bool] = {}  # Whether the slope may be infinite there.
    for guard in guards:
        steep = not math.isfinite(tangent(guard, 0.0)[1])
        if not shape.rest:  # Products may have raised the exponent, as in t·√t.
            steep = any(p < 1 for _, _, p, _ in shape.curved())
        for zero in _zeros(guard[1], low, high, shape.centres):
            zero = next(
                (end for end in (low, high) if math.isclose(zero, end, rel_tol=1e-14)), zero
            )
            if low <= zero <= high:
                cuts[zero] = cuts.get(zero, False) or steep
    pieces = _defined_pieces(guards, sorted({low, high, *cuts}), cuts)
    domains = []
    failure = None
    for a, b in pieces:
        try:
            sure = proved(shape, a, b)
            ends = (a, b) if sure and not shape.rest else _test(shape, a, b, sure)
        except Unusable as error:
            failure = error
            continue
        ends = (a if a in cuts else ends[0], b if b in cuts else ends[1])
        poles = tuple(side for side in (0, 1) if cuts.get(ends[side]))
        limits = tuple(
            s for s in (0, 1) if cuts.get(ends[s]) is False and ends[s] != (low, high)[s]
        )
        domains.append(Domain(*ends, sure, poles, limits))
    if len(domains) > 1 or (domains and failure and not _infinite_between(shape, pieces)):
        raise Unusable(f"is not convex and smooth across t = {pieces[0][1]:g}, which t can reach")
    if failure and not domains:
        raise failure
    return domains[0] if domains else None


def needed_square(shape: Shape, low: float, high: float) -> float:
    """How much of its t² the shape must keep to stay convex."""
    others = Shape(None)
    others.powers = {key: c for key, c in shape.powers.items() if key[2] != 2}
    others.rest = shape.rest
    others.written = shape.written
    others.centres = shape.centres
    if not others.rest and not others.curved():
        return 0.0
    try:
        find_domain(others, low, high)
    except Unusable:
        h = _sample(others, _grid(low, high, shape.centres))[2]
        return -0.501 * float(h[np.isfinite(h)].min(initial=0.0))
    return 0.0


def _infinite_between(shape: Shape, pieces: list[tuple[float, float]]) -> bool:
    """Whether the pieces are branches, parted by places where the term is infinite."""
    return not (np.abs(_sample(shape, np.array([b for _, b in pieces[:-1]]))[0]) < 1e12).any()


def _defined_pieces(
    guards: list[Node], ends: list[float], cuts: dict[float, bool]
) -> list[tuple[float, float]]:
    pieces: list[tuple[float, float]] = []
    for a, b in zip(ends[:-1] or ends, ends[1:] or ends, strict=True):
        inside = min(
            max(0.0, a + min(0.5 * (b - a), 1 + abs(a)) if a > -math.inf else -math.inf),
            b - min(0.5 * (b - a), 1 + abs(b)) if b < math.inf else math.inf,
        )
        arguments = [
            g[1][2] * (inside + g[1][3]) if g[1][0] == "t" else _values(g[1], np.array([inside]))[0]
            for g in guards
            if math.isnan(tangent(g, -1.0)[0])
        ]
        if all(u >= 0 for u in arguments):
            if pieces and pieces[-1][1] == a and not cuts[a]:  # Smooth across, as (t²)^1.5 is.
                a = pieces.pop()[0]
            pieces.append((a, b))
    return pieces
