"""The curved parts of a convex function, and the tangents that lie below them.

Each part k is a function of a few arguments u = forms·x. The master has a variable z_k for it, and a tangent is

    z_k ≥ intercept + slope·u.

A term f(t) may have a *switch*: a binary y whose zero forces t to zero. The tangent then takes its perspective
form, which is the same at y = 1, exact at y = 0, and much tighter in between:

    z_k ≥ f(0) + (intercept − f(0))·y + slope·t.

A tangent at or beside a pole would be too steep for a linear program. So a point is first drawn back towards an
anchor inside the domain, until its slope is a bounded multiple of the steepest so far.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Flags, Floats, Ints, dot, largest
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.terms import HIGH, LOW, Terms
from pyomo_splt.plugin.objective.joint import JointFunction
from pyomo_splt.plugin.objective.terms import ModelTerms

NO_SWITCH = -1
_GROWTH = 30.0  # A new tangent is at most so many times as steep as the steepest so far.
_STEEPEST = 1e7  # No tangent is steeper than this multiple of the slopes around the anchor.
_BISECTIONS = 50
_ROUNDING = 1e-13  # A tangent must gain this share of its own size to be worth a row.
_INSIDE = 0.01  # An anchor keeps this share of its term's spread away from a pole.
_FIRST_STEPS = (0.0, -1.0, 1.0, -0.5, 0.5, -0.25, 0.25)  # From the anchor, in spreads.


class Tangents(NamedTuple):
    """Holds the rows z[part] ≥ sides + slopes·u + switches·x."""

    part: Ints
    slopes: sp.csr_array
    switches: sp.csr_array
    sides: Floats


def _furthest_share(is_allowed: Callable[[Floats], Flags], count: int) -> Floats:
    """Return how far each of some points may go from its anchor (0) to its target (1)."""
    high = np.ones(count)
    low = np.where(is_allowed(high), 1.0, 0.0)
    if low.all():
        return low
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        allowed = is_allowed(middle)
        low = np.where(allowed, middle, low)
        high = np.where(allowed, high, middle)
    return low


class TermCurves:
    """Keeps the tangents of the terms f(c·x) of one function. `lower` and `upper` are their poles."""

    def __init__(self, terms: ModelTerms, find_switches: Callable[[sp.csr_array], Ints]) -> None:
        first = terms.joint.size if terms.joint else 0  # The terms before this one are zero.
        self._terms = Terms(np.ascontiguousarray(terms.table.table[first:]), terms.table.program)
        self.forms = sp.csr_array(terms.totals[first:])
        self.count = self._terms.size
        self._low = self._terms.table[:, LOW]
        self._high = self._terms.table[:, HIGH]
        self.lower = np.full(self.count, -np.inf)
        self.upper = np.full(self.count, np.inf)
        for term, side, _ in terms.poles:
            if side == 0:
                self.lower[term - first] = self._low[term - first]
            else:
                self.upper[term - first] = self._high[term - first]

        self._at_zero, _ = self._tangent(np.zeros(self.count))
        may_be_zero = (self._low <= 0) & (self._high >= 0) & np.isfinite(self._at_zero)
        self._switch = np.where(may_be_zero, find_switches(self.forms), NO_SWITCH)
        self._anchor = np.zeros(self.count)
        self._usual = np.ones(self.count)  # The size of each term's slopes around its anchor.
        self._steepest = np.ones(self.count)
        self._part = np.zeros(0, int)  # This and the next two have an entry for each tangent.
        self._slope = np.zeros(0)
        self._intercept = np.zeros(0)

    @property
    def usual_slope(self) -> float:
        """A typical size of the slopes."""
        return float(np.median(self._usual))

    def _tangent(self, t: Floats) -> tuple[Floats, Floats]:
        values, slopes, _ = evaluate(self._terms, t, False)
        return values, slopes

    def size(self, x: Floats) -> float:
        """Return the size of the terms at x, by which to judge their rounding."""
        t = np.clip(self.forms @ x, self._low, self._high)
        values, _ = self._tangent(t)
        return float(np.abs(values[np.isfinite(values)]).sum())

    def barriers_at(self, x: Floats) -> Iterator[tuple[Floats, float]]:
        """Yield c and b for each term that is finite only where c·x < b, and has x at that pole."""
        t = self.forms @ x
        for sign, poles in ((-1.0, self.lower), (1.0, self.upper)):
            has_pole = np.isfinite(poles)
            poles = np.where(has_pole, poles, self._anchor)
            values, _ = self._tangent(poles)
            is_near = np.abs(t - poles) <= _INSIDE * np.abs(self._anchor - poles)
            for term in np.flatnonzero(has_pole & is_near & np.isinf(values)).tolist():
                yield sign * self.forms[[term]].toarray()[0], sign * float(poles[term])

    def start(self, x: Floats, cost: float) -> None:
        """Anchor the terms at x, and add tangents on both sides. `cost` is the function's largest linear cost."""
        t = np.clip(self.forms @ x, self._low, self._high)
        spread = np.maximum(np.abs(t), np.abs(t).mean())
        spread = np.where(spread > 1e-9 * max(largest(x), 1.0), spread, 1.0)
        spread = np.minimum(spread, self._high - self._low)
        anchor = np.clip(t, self.lower + _INSIDE * spread, self.upper - _INSIDE * spread)
        self._anchor = anchor

        # The slope at the anchor may be zero, so the gentler of the slopes beside it counts too.
        beside = np.full(self.count, np.inf)
        for step in (-spread, spread):
            there = np.clip(anchor + step, 0.5 * (anchor + self._low), 0.5 * (anchor + self._high))
            has_moved = np.abs(there - anchor) >= 0.25 * spread
            beside = np.fmin(beside, np.where(has_moved, np.abs(self._tangent(there)[1]), np.inf))
        slopes = np.abs([beside, self._tangent(anchor)[1]])
        usual = np.maximum(np.where(np.isfinite(slopes), slopes, 0.0).max(axis=0), cost)
        self._usual = np.where(usual > 0, usual, 1.0)
        for share in _FIRST_STEPS:
            self._steepest = self._usual.copy()
            self._add(anchor + share * spread)

    def refine(self, x: Floats) -> int:
        """Add the tangents at x that the earlier ones do not imply. Return their number."""
        y = np.where(self._switch == NO_SWITCH, 1.0, x[self._switch])
        return self._add(self.forms @ x / np.where(y > 1e-6, y, 1.0))

    def _add(self, target: Floats) -> int:
        target = np.clip(target, self._low, self._high)
        limit = np.minimum(_GROWTH * self._steepest, _STEEPEST * self._usual)

        def at(share: Floats) -> Floats:
            return np.where(share == 1, target, self._anchor + share * (target - self._anchor))

        def is_allowed(share: Floats) -> Flags:
            values, slopes = self._tangent(at(share))
            return np.isfinite(values) & (np.abs(slopes) <= limit)

        t = at(_furthest_share(is_allowed, self.count))
        values, slopes = self._tangent(t)
        known = np.full(self.count, -np.inf)
        np.maximum.at(known, self._part, self._intercept + self._slope * t[self._part])
        with np.errstate(invalid="ignore"):
            size = np.abs(values) + np.abs(slopes * t)
            new = np.flatnonzero(np.isfinite(size) & (values - known > _ROUNDING * size))
        self._part = np.append(self._part, new)
        self._slope = np.append(self._slope, slopes[new])
        self._intercept = np.append(self._intercept, values[new] - slopes[new] * t[new])
        self._steepest[new] = np.maximum(self._steepest[new], np.abs(slopes[new]))
        return len(new)

    def tangents(self) -> Tangents:
        """Return all the tangents so far."""
        part = self._part
        rows = np.arange(len(part))
        slopes = sp.csr_array((self._slope, (rows, part)), (len(part), self.count))
        switch = self._switch[part]
        is_switched = switch != NO_SWITCH
        sides = np.where(is_switched, self._at_zero[part], self._intercept)
        entries = (self._intercept - sides)[is_switched], (rows[is_switched], switch[is_switched])
        switches = sp.csr_array(entries, (len(part), self.forms.shape[1]))
        return Tangents(part, slopes, switches, sides)


class JointCurve:
    """Keeps the tangent planes of one convex function of several forms. Its arguments are variables."""

    count = 1

    def __init__(self, function: JointFunction, interior: Floats) -> None:
        """`interior` is a point of the model at which the function is finite."""
        self._function = function
        self._anchor = interior[function.columns]
        self.forms = sp.eye_array(len(interior), format="csr")[function.columns]
        self.lower = np.full(function.size, -np.inf)
        self.upper = np.full(function.size, np.inf)
        self.usual_slope = 1.0
        self._steepest = 1.0
        self._slopes = np.zeros((0, function.size))
        self._intercepts = np.zeros(0)

    def size(self, x: Floats) -> float:
        """Return the size of the function at x, by which to judge its rounding."""
        value, _ = self._function.tangent(self.forms @ x)
        return abs(value) if np.isfinite(value) else 0.0

    def start(self, x: Floats, cost: float) -> None:
        """Add the planes at the anchor and at x. `cost` is the function's largest linear cost."""
        _, gradient = self._function.tangent(self._anchor)
        self.usual_slope = max(largest(gradient), cost) or 1.0
        self._steepest = self.usual_slope
        self._add(self._anchor)
        self.refine(x)

    def refine(self, x: Floats) -> int:
        """Add the plane at x, unless the earlier ones imply it. Return the number added."""
        return self._add(self.forms @ x)

    def _add(self, target: Floats) -> int:
        limit = min(_GROWTH * self._steepest, _STEEPEST * self.usual_slope)
        way = target - self._anchor

        def is_allowed(share: Floats) -> Flags:
            value, gradient = self._function.tangent(self._anchor + share * way)
            return np.array([np.isfinite(value) and largest(gradient) <= limit])

        u = self._anchor + _furthest_share(is_allowed, 1) * way
        value, gradient = self._function.tangent(u)
        known = (self._intercepts + self._slopes @ u).max(initial=-np.inf)
        size = abs(value) + dot(np.abs(gradient), np.abs(u))
        if not (np.isfinite(size) and value - known > _ROUNDING * size):
            return 0
        self._slopes = np.vstack([self._slopes, gradient])
        self._intercepts = np.append(self._intercepts, value - dot(gradient, u))
        self._steepest = max(self._steepest, largest(gradient))
        return 1

    def tangents(self) -> Tangents:
        """Return all the planes so far."""
        count = len(self._intercepts)
        no_switches = sp.csr_array((count, self.forms.shape[1]))
        slopes = sp.csr_array(self._slopes)
        return Tangents(np.zeros(count, int), slopes, no_switches, self._intercepts)


Curves = TermCurves | JointCurve
