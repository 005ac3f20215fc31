"""How far a point can be from the optimum, given multipliers y for the rows.

With r = ∇f(v) − matrixᵀ·y, the Lagrangian falls apart by variable, and

    f(v) − optimum ≤ |y·(matrix·v − rhs)| + Σ_k (what variable k alone can gain within its bounds).

A variable with no term gains |r_k| × room. One with a term gains only until the term's slope has made up
r_k, so free variables get a bound too. A joint function is replaced by its tangent. An r_k within the
rounding of its own sum counts as zero: the bound is then exact for coefficients that differ in their last
digit. Every figure is in the objective's units, so those of the variables and the rows cancel.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import EPSILON, Floats, Ints, dot
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.solvers.whole.quadratic import Rows
from pyomo_splt.solvers.whole.system import Whole

# Rounds of implied bounds. Each follows a chain of rows one further, as from one time step's stock to the next.
_IMPLICATIONS = 100
_DOUBLINGS = 700
_ENDLESS = 1e100
# Rounding leaves the optimum in doubt if it is a larger share of the objective than the first, or if the
# rounding of the parts and of the model's rows is more than the second, as at a needlessly remote point.
_SETTLED = 1e-6
_SUMMED = 2e-9
# Any rounding is accepted that is this share of the parts, here and at the start.
_CANCELLING = 1e-13
_ZERO = 1e-8  # An objective within rounding of zero must be this share of its first value.


class Evidence(NamedTuple):
    """What a point and its multipliers show about the distance from the optimum."""

    objective: float
    gap: float  # Infinite where these multipliers give no bound.
    rounding: float  # The objective's rounding error, through its parts and the rows.
    parts: float  # The sum of the parts' magnitudes.
    summed: float  # That sum plus the rows' parts, each times its multiplier.
    violation: float  # The largest residual of a row, relative to the row's size.

    def settled(self, first_objective: float, first_parts: float) -> bool:
        """Say whether doubles determine the optimum, so that rounding alone could not explain the answer."""
        size = abs(self.objective)
        if self.rounding <= _SETTLED * size and EPSILON * self.summed <= _SUMMED * size:
            return True
        if self.rounding <= _CANCELLING * min(self.parts, first_parts or np.inf):
            return True
        return self.parts <= 4 * self.rounding <= (_ZERO * abs(first_objective) or np.inf)


def implied_bounds(whole: Whole) -> tuple[Floats, Floats]:
    """Return the bounds, with those that are infinite replaced by what single rows imply."""
    entries = whole.matrix.tocoo()
    lower = whole.lower.copy()
    upper = whole.upper.copy()
    for _ in range(_IMPLICATIONS):
        implied_lower, implied_upper = _implied_once(entries, whole.rhs, lower, upper)
        new_lower = np.isinf(lower) & np.isfinite(implied_lower)
        new_upper = np.isinf(upper) & np.isfinite(implied_upper)
        if not (new_lower.any() or new_upper.any()):
            break
        lower = np.where(new_lower, implied_lower, lower)
        upper = np.where(new_upper, implied_upper, upper)
    return lower, upper


def _implied_once(
    a: sp.coo_array, rhs: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    """Bound each variable by what each of its rows leaves when the row's other variables take the least they can."""
    limits = np.full((2, len(lower)), np.inf)  # Upper limits on v, and on −v.
    for sign in (1.0, -1.0):  # An equation is two inequalities.
        coefficient = sign * a.data
        least = coefficient * np.where(coefficient > 0, lower[a.col], upper[a.col])
        is_endless = np.isinf(least)
        least = np.nan_to_num(least, neginf=0.0)
        left = (sign * rhs - np.bincount(a.row, least, len(rhs)))[a.row] + least
        row_size = np.abs(rhs) + np.bincount(a.row, np.abs(least), len(rhs))
        left += 1e-9 * row_size[a.row]  # An allowance for rounding.
        # An entry gets a limit only if no other entry of its row can fall without end.
        known = np.bincount(a.row, is_endless, len(rhs))[a.row] == is_endless
        side = np.where(coefficient < 0, 1, 0)
        np.minimum.at(limits, (side[known], a.col[known]), (left / np.abs(coefficient))[known])
    return -limits[1], limits[0]


def examine(whole: Whole, rows: Rows, v: Floats, y: Floats, box: tuple[Floats, Floats]) -> Evidence:
    """Measure the gap, the rounding and the violation of the point v with multipliers y.

    A `box` round all feasible points gives a finite gap where a variable has no bound of its own.
    """
    lower, upper = box
    objective, parts = whole.objective(v)
    gradient, curvature, size = whole.slopes(v)
    reduced, noise = rows.reduced(gradient, size, y)
    residual, row_size = rows.residual(v)

    # What each variable alone could gain by going downhill within its room.
    room = np.maximum(np.where(reduced > 0, v - lower, upper - v), 0.0)
    wrong = np.abs(reduced) > noise
    gain = np.abs(reduced) * np.where(wrong, room, 0.0)
    gaining = np.flatnonzero((wrong & (room > 0))[whole.carrier])
    at = whole.carrier[gaining]
    others = whole.cost - rows.transposed @ y
    if whole.joint is not None:
        others[whole.joint_columns] += whole.joint.tangent(v[whole.joint_columns])[1]
    gain[at] = gain_with_term(whole, gaining, v[at], others[at], room[at])
    # A total is known only to the rounding of the sum that defines it.
    blur = EPSILON * np.abs(v)
    blur[whole.n :] = EPSILON * row_size[whole.first_row[-1] :]
    if whole.joint is not None:
        directions, weights = whole.joint.hessian(v[whole.joint_columns])
        curvature[whole.joint_columns] += np.abs(weights) @ directions.power(2)
    rounding = EPSILON * (parts + dot(np.abs(y), row_size)) + 16 * dot(curvature, blur**2)
    rounding += dot(np.where(room > 0, np.abs(reduced), 0.0), blur)

    # Residuals beyond their rows' rounding add to the gap.
    unexplained = np.abs(residual) > rows.row_rounding * row_size
    gap = float(gain.sum()) + dot(np.abs(y), np.where(unexplained, np.abs(residual), 0.0))
    if not gap >= 0:  # Not a number.
        gap = np.inf

    # The model's own rows are the blocks' and the coupling rows, without the ties of the terms' totals.
    tie_count = np.searchsorted(whole.lifted, whole.problem.first_row)
    priced = np.delete(np.abs(y) * row_size, whole.first_row[-1] + np.arange(tie_count))
    return Evidence(objective, gap, rounding, parts, parts + priced.sum(), rows.violation(v))


def gain_with_term(whole: Whole, term: Ints, t: Floats, others: Floats, room: Floats) -> Floats:
    """Bound what each of these terms' variables can gain by going downhill from t.

    The bound is an upper sum of the slope, in steps that double, until the slope turns or the room ends.
    `others` is the part of the slope that is not the term's.
    """
    table = whole.terms.table[term]
    _, derivative, curvature = evaluate(T.Terms(table, whole.terms.program), t, True)
    reduced = derivative + others
    way = -np.sign(reduced)

    # The first step is Newton's, but only a quadratic is trusted beyond its distance from the centre.
    from_centre = np.abs(t - whole.centre[term])
    from_centre = np.where(from_centre > 0, from_centre, 1e-30 * whole.width[term])
    with np.errstate(divide="ignore", over="ignore"):
        length = np.abs(reduced) / curvature
    length = np.where(whole.quadratic[term], length, np.minimum(length, from_centre))
    length = np.maximum(length, 2 * EPSILON * np.abs(t))
    gain = np.zeros(len(t))
    gone = np.zeros(len(t))
    slope = np.abs(reduced)
    live = np.arange(len(t))  # The variables that are still going downhill.
    for _ in range(_DOUBLINGS):
        stop = np.minimum(gone[live] + length[live], np.minimum(room[live], _ENDLESS))
        last = slope[live] * (stop - gone[live])
        gain[live] += last
        gain[live[(stop == _ENDLESS) & (last > EPSILON * gain[live])]] = np.inf
        gone[live] = stop
        length[live] = stop
        live = live[stop < np.minimum(room[live], _ENDLESS)]
        there = t[live] + way[live] * gone[live]
        derivative = evaluate(T.Terms(table[live], whole.terms.program), there, True)[1]
        slope[live] = -way[live] * (derivative + others[live])
        live = live[slope[live] > 8 * EPSILON * np.abs(others[live])]
        if not len(live):
            break
    gain[live] = np.inf
    return gain
