"""Where a term is defined and convex: its domain, and what kind of end the domain has.

A guard is an operation that is not defined for every argument: a logarithm, a root or a negative power.
The interval that t can reach is cut wherever the argument of a guard is zero. Exactly one of the pieces
must be convex; t/(p − t) thus means its branch t < p.
"""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.terms import power_terms
from pyomo_splt.plugin.objective.curvature import curvature, is_power_of_abs
from pyomo_splt.plugin.objective.shapes import Shape
from pyomo_splt.plugin.objective.unary import FUNCTIONS, linear, power, tangent
from pyomo_splt.plugin.reading.nodes import Leaf, Power, Product, Resolved, Sum, Unary, children

_STEPS = np.geomspace(
    1e-12, 1e15, 541
)  # A grid's distances from zero and from the interval's ends.
_NEARBY_STEPS = _STEPS[(_STEPS > 1e-3) & (_STEPS < 1e4)]  # From a leaf's zero, in the leaf's units.
_HUGE = 1e140  # A value or a slope this large counts as an overflow.
Interval = tuple[float, float]
Cuts = dict[
    float, bool
]  # For each t where a guard's argument is zero, whether the slope may be infinite.


class Unusable(Exception):
    """The term is not smooth and convex on this interval. The text completes a sentence about the term."""


class Domain(NamedTuple):
    """Holds the interval on which a term is used. Its sides are numbered 0 for low and 1 for high."""

    low: float
    high: float
    proved: bool  # Whether the rules show convexity, and not merely a grid.
    poles: tuple[int, ...] = ()  # The sides where the slope is infinite.
    limits: tuple[int, ...] = ()  # The sides that a constraint must keep t from passing.


def find_domain(shape: Shape, low: float, high: float) -> Domain | None:
    """Return the term's domain within the reachable [low, high], or None if it is defined nowhere there."""
    guards = _guards(shape.written)
    if not guards and not shape.rest and proved(shape, low, high):
        return Domain(low, high, True)
    cuts = _cuts(shape, guards, low, high)
    pieces = _defined_pieces(guards, sorted({low, high, *cuts}), cuts)
    domains = []
    failure = None
    for piece in pieces:
        try:
            domains.append(_domain_of_piece(shape, piece, (low, high), cuts))
        except Unusable as error:
            failure = error
    if not domains:
        if failure:
            raise failure
        return None
    if len(domains) > 1 or (failure and not _infinite_between(shape, pieces)):
        raise Unusable(f"is not convex and smooth across t = {pieces[0][1]:g}, which t can reach")
    return domains[0]


def proved(shape: Shape, low: float, high: float) -> bool:
    """Tell whether the rules show each part of the shape to be convex on [low, high]."""
    for a, b, p, c in shape.curved():
        plainly_convex = c > 0 and p > 1 and (p % 2 == 0 or (a > 0 and low + b >= 0))
        if plainly_convex:
            continue
        base = linear(low + b, high + b).times(a)
        if not power(base, p).times(c).convex:
            return False
    return all(curvature(node, lambda _: (low, high)).times(c).convex for c, node in shape.rest)


def needed_square(shape: Shape, low: float, high: float) -> float:
    """Return how much of its t² the shape must keep to stay convex on [low, high]."""
    others = Shape(None)
    others.powers = {(a, b, p): c for (a, b, p), c in shape.powers.items() if p != 2}
    others.rest = shape.rest
    others.written = shape.written
    others.centres = shape.centres
    if not others.rest and not others.curved():
        return 0.0
    try:
        find_domain(others, low, high)
    except Unusable:
        _, _, bends = _sample(others, _grid(low, high, shape.centres))
        least_bend = float(bends[np.isfinite(bends)].min(initial=0.0))
        return -0.501 * least_bend  # c·t² adds 2c to f″; a little more is kept for safety.
    return 0.0


def _sample(shape: Shape, t: Floats) -> Floats:
    """Return the rows f, f′ and f″ of the shape as written, without its constant."""
    (slope, *first_power), tape = shape.row()
    term = power_terms([slope], *first_power, tapes={0: tape} if tape else None)
    copies = term._replace(table=np.repeat(term.table, len(t), axis=0))
    return evaluate(copies, t, False)


def _values(node: Resolved, t: Floats) -> Floats:
    """Return the values at t of a function of one form."""
    shape = Shape(None)
    shape.rest.append((1.0, node))
    return _sample(shape, t)[0]


def _value(node: Resolved, t: float) -> float:
    if isinstance(node, Leaf):
        return node.scale * (t + node.shift)
    return _values(node, np.array([t]))[0]


def _grid(low: float, high: float, around: Iterable[Leaf]) -> Floats:
    """Return points inside the interval, at every scale from its ends, zero, and these leaves' zeros."""
    points = [_STEPS, -_STEPS, np.zeros(1), low + _STEPS, high - _STEPS]
    for leaf in around:
        points.append(-_NEARBY_STEPS / leaf.scale - leaf.shift)
        points.append(_NEARBY_STEPS / leaf.scale - leaf.shift)
    if math.isfinite(high - low):
        points.append(np.linspace(low, high, 257))
    t = np.unique(np.concatenate(points))
    margin = 1e-9 * np.abs(np.where(np.isfinite(t), t, 0.0))
    return t[(t > low + margin) & (t < high - margin)]


def _guards(nodes: list[Resolved]) -> list[Unary[Resolved]]:
    """Return the operations in these trees that are not defined for every argument."""
    found: list[Unary[Resolved]] = []
    stack = list(nodes)
    while stack:
        node = stack.pop()
        if isinstance(node, Leaf):
            continue
        stack += children(node)
        if isinstance(node, (Sum, Product)) or not FUNCTIONS[node.name].is_limited(*node.constants):
            continue
        is_smooth_root = isinstance(node, Power) and is_power_of_abs(node) and node.exponent < 1
        if not is_smooth_root:
            found.append(node)
    return found


def _cuts(shape: Shape, guards: list[Unary[Resolved]], low: float, high: float) -> Cuts:
    """Find the places in [low, high] where a guard's argument is zero."""
    cuts: Cuts = {}
    for guard in guards:
        if shape.rest:
            _, slope = tangent(guard, 0.0)
            steep = not math.isfinite(slope)
        else:  # Products may have raised the guard's exponent, as in t·√t.
            steep = any(p < 1 for _, _, p, _ in shape.curved())
        for zero in _zeros(guard.argument, low, high, shape.centres):
            if math.isclose(zero, low, rel_tol=1e-14):
                zero = low
            elif math.isclose(zero, high, rel_tol=1e-14):
                zero = high
            if low <= zero <= high:
                cuts[zero] = cuts.get(zero, False) or steep
    return cuts


def _zeros(node: Resolved, low: float, high: float, around: Iterable[Leaf]) -> list[float]:
    """Return the zeros of a function of one form. Some may lie outside [low, high]."""
    if isinstance(node, Leaf):
        return [-node.shift + 0.0]  # Adding zero turns −0 into 0.
    unscaled: Resolved = node
    if isinstance(node, Sum) and node.constant == 0 and len(node.parts) == 1:
        _, unscaled = node.parts[0]
    if isinstance(unscaled, (Power, Product)):
        return [zero for factor in children(unscaled) for zero in _zeros(factor, low, high, around)]
    if curvature(node, lambda _: (low, high)).low > 0:
        return []
    return _zeros_on_grid(node, low, high, around)


def _zeros_on_grid(node: Resolved, low: float, high: float, around: Iterable[Leaf]) -> list[float]:
    """Return a root for each change of sign on a grid, and the grid's points that are isolated zeros."""
    from scipy.optimize import brentq  # SciPy's optimisers are slow to import, and seldom needed.

    t = np.concatenate([[low], _grid(low, high, around), [high]])
    t = t[np.isfinite(t)]
    u = _values(node, t)
    crossings = np.flatnonzero(np.sign(u[:-1]) * np.sign(u[1:]) < 0)
    roots = [
        brentq(lambda s: _value(node, s), t[i], t[i + 1], xtol=1e-300, disp=False)
        for i in crossings
    ]
    isolated = (u == 0) & (np.roll(u, 1) != 0) & (np.roll(u, -1) != 0)
    return roots + t[isolated].tolist()


def _defined_pieces(guards: list[Unary[Resolved]], ends: list[float], cuts: Cuts) -> list[Interval]:
    """Return the intervals between neighbouring ends on which every guard is defined."""
    # A negative integer power is defined on both sides of zero, but a root or a logarithm is not.
    one_sided = [guard for guard in guards if math.isnan(tangent(guard, -1.0)[0])]
    intervals = list(pairwise(ends)) if len(ends) > 1 else [(ends[0], ends[0])]
    pieces: list[Interval] = []
    for start, stop in intervals:
        inside = _point_inside(start, stop)
        if not all(_value(guard.argument, inside) >= 0 for guard in one_sided):
            continue
        adjoins_last = bool(pieces) and pieces[-1][1] == start
        if adjoins_last and not cuts[start]:  # The term is smooth across this cut, as (t²)^1.5 is.
            start, _ = pieces.pop()
        pieces.append((start, stop))
    return pieces


def _point_inside(low: float, high: float) -> float:
    """Return the point nearest to zero that is well inside the interval."""
    half_width = 0.5 * (high - low)
    least = low + min(half_width, 1 + abs(low)) if low > -math.inf else -math.inf
    greatest = high - min(half_width, 1 + abs(high)) if high < math.inf else math.inf
    return min(max(0.0, least), greatest)


def _domain_of_piece(shape: Shape, piece: Interval, reach: Interval, cuts: Cuts) -> Domain:
    """Return the domain that one piece of the reach gives. Raise Unusable if the term is not convex there."""
    low, high = piece
    is_proved = proved(shape, low, high)
    if shape.rest or not is_proved:
        finite_low, finite_high = _test_on_grid(shape, low, high, is_proved)
        if low not in cuts:
            low = finite_low
        if high not in cuts:
            high = finite_high
    poles = []
    limits = []
    for side, end in enumerate((low, high)):
        if cuts.get(end):
            poles.append(side)
        elif end in cuts and end != reach[side]:
            limits.append(side)
    return Domain(low, high, is_proved, tuple(poles), tuple(limits))


def _test_on_grid(shape: Shape, low: float, high: float, is_proved: bool) -> Interval:
    """Return the interval less any end that overflows. Without a proof, check too that f′ never falls."""
    if is_proved and (np.abs(_sample(shape, np.array([low, high]))) < _HUGE).all():
        return low, high
    t = _grid(low, high, shape.centres)
    values, slopes, bends = _sample(shape, t)
    finite = (np.abs(values) < _HUGE) & (np.abs(slopes) < _HUGE) & np.isfinite(bends)
    if not finite.any():
        if len(t):
            raise Unusable(f"cannot be evaluated for any t in [{low:g}, {high:g}]")
        return low, high
    good = t[finite]
    # An overflow close to the smallest good point is only the approach to a pole.
    far = np.abs(t - good[np.abs(good).argmin()]) > 1e-6
    if not finite[0] and far[0] and not finite[1]:
        low = good[0]
    if not finite[-1] and far[-1] and not finite[-2]:
        high = good[-1]
    if is_proved:
        return low, high

    slopes = slopes[finite]
    # Parts that cancel leave rounding of their own size, of which the nearby slopes are a guide.
    size = np.maximum(np.abs(slopes[:-1]), np.abs(slopes[1:])) + 1e-4 * np.median(np.abs(slopes))
    falls = np.maximum.accumulate(slopes)[:-1] - slopes[1:] > 1e-9 * size
    if falls.any():
        places = good[1:][falls]
        at = places[np.abs(places).argmin()]
        raise Unusable(
            f"is not convex: its slope falls near t = {at:.3g}, within [{low:g}, {high:g}]"
        )
    return low, high


def _infinite_between(shape: Shape, pieces: list[Interval]) -> bool:
    """Tell whether the pieces are branches, parted by places where the term is infinite."""
    borders = np.array([stop for _, stop in pieces[:-1]])
    values = _sample(shape, borders)[0]
    return not (np.abs(values) < 1e12).any()
