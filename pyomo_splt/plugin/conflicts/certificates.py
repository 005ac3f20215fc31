"""Certificates of infeasibility: weights on the rows and bounds of a linear system.

A positive weight w stands for w·body ≤ w·upper, and a negative one for w·body ≤ w·lower. In the sum of these
inequalities the variables cancel, which leaves 0 ≤ Σ w·side. The *shortfall* is −Σ w·side. If it is positive,
no point satisfies the system (Farkas's lemma).
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.highs import proofs
from pyomo_splt.core.arrays import Flags, Floats, Ints, dot, largest
from pyomo_splt.core.budget import Deadline
from pyomo_splt.plugin.reading.polyhedron import Polyhedron, components, keep_rows

_CANCELLED = 1e-11  # A variable has cancelled if its coefficient is this far below its own parts.
_ROUNDING = 1e-13  # A shortfall that is a smaller share of the sides may be only their rounding.


class Weights(NamedTuple):
    """Some rows or columns, each with a weight. One whose two sides cross is listed twice."""

    places: Ints = np.zeros(0, int)
    values: Floats = np.zeros(0)

    @staticmethod
    def of(dense: Floats) -> "Weights":
        """Return the entries that are not zero."""
        places = np.flatnonzero(dense)
        return Weights(places, dense[places])

    def sides(self, lower: Floats, upper: Floats) -> Floats:
        """Return the side that each weight's sign selects."""
        return np.where(self.values > 0, upper[self.places], lower[self.places])

    def divided(self, unit: float) -> "Weights":
        return Weights(self.places, self.values / unit)


class Certificate(NamedTuple):
    """The weights of the rows and of the bounds, and the shortfall that they show."""

    rows: Weights
    bounds: Weights
    shortfall: float

    def normalised(self) -> "Certificate":
        """Scale the certificate so that the largest weight of a row is ±1, or else that of a bound."""
        unit = largest(self.rows.values) or largest(self.bounds.values)
        return Certificate(
            self.rows.divided(unit), self.bounds.divided(unit), self.shortfall / unit
        )


def completed(p: Polyhedron, y: Floats, left: Floats | float = 0.0) -> tuple[Weights, Weights]:
    """Return the rows' weights y, and weights of bounds with which the variables' coefficients sum to `left`."""
    side = np.where(y > 0, p.row_upper, p.row_lower)
    y = np.where(np.isfinite(side), y, 0.0)
    of_bounds = left - p.matrix.T @ y
    parts = np.abs(left) + abs(p.matrix).T @ np.abs(y)
    of_bounds[np.abs(of_bounds) <= _CANCELLED * parts] = 0.0
    return Weights.of(y), Weights.of(of_bounds)


def verified(
    p: Polyhedron, rows: Weights, bounds: Weights, least: float = 0.0
) -> Certificate | None:
    """Return the certificate, or None unless the sides fall short of `least` by more than their rounding.

    `least` is a lower bound on the sum of the weighted bodies, which is zero if the variables cancel.
    """
    weights = np.append(rows.values, bounds.values)
    sides = np.append(rows.sides(p.row_lower, p.row_upper), bounds.sides(p.lower, p.upper))
    if not np.isfinite(sides).all():
        return None
    shortfall = least - dot(weights, sides)
    if not shortfall > _ROUNDING * dot(np.abs(weights), np.abs(sides)):
        return None
    return Certificate(rows, bounds, shortfall).normalised()


def of_crossed_sides(p: Polyhedron) -> Certificate | None:
    """Return the certificate of one variable or row whose own two sides conflict, if there is one."""
    crossing = _widest_crossing(p.lower, p.upper)
    if crossing is not None:
        weights, shortfall = crossing
        return Certificate(Weights(), weights, shortfall)
    crossing = _widest_crossing(p.row_lower, p.row_upper)
    if crossing is not None:
        weights, shortfall = crossing
        return Certificate(weights, Weights(), shortfall)
    return None


def _widest_crossing(lower: Floats, upper: Floats) -> tuple[Weights, float] | None:
    """Return the weights of the pair of sides that cross the most, and the distance between them."""
    for beyond_reach, weight in ((lower == np.inf, -1.0), (upper == -np.inf, 1.0)):
        if beyond_reach.any():
            return Weights(np.array([beyond_reach.argmax()]), np.array([weight])), np.inf
    overlap = lower - upper
    is_crossed = overlap > _ROUNDING * (np.abs(lower) + np.abs(upper))
    if not is_crossed.any():
        return None
    place = np.where(is_crossed, overlap, 0.0).argmax()
    return Weights(np.array([place, place]), np.array([1.0, -1.0])), float(overlap[place])


def among(p: Polyhedron, chosen: Flags, deadline: Deadline) -> Certificate | None:
    """Return a certificate that needs only the chosen rows and the bounds, or None if none is found."""
    rows = np.flatnonzero(chosen)
    for multipliers in proofs.suspected_weights(p.system.part(rows.tolist()), deadline):
        y = np.zeros(len(chosen))
        y[rows] = -multipliers  # HiGHS gives a lower side the positive sign.
        found = verified(p, *completed(p, y))
        if found is not None:
            return found
    return None


def first_among(p: Polyhedron, choices: Iterable[Flags], deadline: Deadline) -> Certificate | None:
    """Return a certificate from the first choice of rows that has one."""
    tried: list[Flags] = []
    for chosen in choices:
        if not chosen.any() or any((chosen <= earlier).all() for earlier in tried):
            continue
        tried.append(chosen)
        found = among(p, chosen, deadline)
        if found is not None:
            return found
    return None


def within_one_block(
    p: Polyhedron, found: Certificate, is_own: Flags, deadline: Deadline
) -> Certificate:
    """Return a certificate within one of the blocks that `found` touches, or else `found` itself.

    The blocks are the connected sets of the rows that `is_own` flags. A commodity whose supplies do not add up
    may also overload a capacity, but the capacity is then not to blame.
    """
    rows = found.rows.places
    if is_own[rows].all():
        return found
    block, _ = components(keep_rows(p.matrix, is_own))
    touched = is_own & np.isin(block, block[rows])
    if not touched.any():
        return found
    multipliers = proofs.dual_ray(p.system.part(np.flatnonzero(touched).tolist()), deadline)
    if multipliers is None:
        return found
    y = np.zeros(len(touched))
    y[touched] = -multipliers
    return verified(p, *completed(p, y)) or found
