"""Linear programs whose answers are evidence: of infeasibility, of a ray, or of room inside.

HiGHS's tolerances are absolute, so it gets each system equilibrated. What it returns is then checked
here, entry by entry and in the system's own numbers, before it counts as proof.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.highs import lp
from pyomo_splt.core import conjugate_gradients
from pyomo_splt.core.arrays import Flags, Floats, Sparse, dot, largest
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.scaling import equilibrate, scaled, usual_size

_CANCELLED = 1e-13  # A sum this far below its own parts is zero.
_NEARLY_CANCELLED = 1e-10  # A sum this far below its parts may be zero but for the solver's errors.
_SHARPENING_STEPS = 500
_CONTRADICTION = 1e-13  # Sides that differ by a smaller share may differ only by rounding.
_NEGLIGIBLE = 1e-11  # Beside the largest entry of a scaled solution.


class System(NamedTuple):
    """row_lower ≤ matrix·x ≤ row_upper and lower ≤ x ≤ upper."""

    matrix: sp.csr_array
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats

    def part(self, rows: list[int]) -> "System":
        """Return the system of these rows alone, over the variables that they hold."""
        matrix = self.matrix[np.array(rows, int)]
        used = np.unique(matrix.indices)
        sides = self.row_lower[rows], self.row_upper[rows]
        return System(matrix[:, used], *sides, self.lower[used], self.upper[used])

    def equilibrated(self) -> tuple["System", Floats, Floats, Floats]:
        """Return the system in z, where x = origin + unit·z; and the row scales, origin and unit."""
        origin = np.clip(0.0, self.lower, self.upper)
        activity = self.matrix @ origin
        low = self.row_lower - activity
        high = self.row_upper - activity
        # What the origin lacks of each row is scaled as one more column, so that z is near one.
        missing = np.clip(0.0, low, high)
        row, unit = equilibrate(sp.hstack([self.matrix, sp.csr_array(missing[:, None])]))
        row = row * unit[-1]
        unit = unit[:-1] / unit[-1]
        bounds = (self.lower - origin) / unit, (self.upper - origin) / unit
        plain = System(scaled(self.matrix, row, unit), low * row, high * row, *bounds)
        return plain, row, origin, unit

    def solve(self, cost: Floats, deadline: Deadline) -> lp.LpAnswer:
        """Minimise cost·x over the system as it stands, with no scaling."""
        matrix = Sparse.of_columns(self.matrix)
        program = lp.Program(matrix, cost, self.lower, self.upper, self.row_lower, self.row_upper)
        return lp.solve(program, None, deadline)


def minimise(system: System, cost: Floats, deadline: Deadline) -> lp.LpAnswer:
    """Minimise cost·x over the equilibrated system, and answer in the system's own units."""
    plain, row, origin, unit = system.equilibrated()
    size = largest(cost * unit) or 1.0
    answer = plain.solve(cost * unit / size, deadline)
    if len(answer.values):
        answer = answer._replace(values=origin + unit * answer.values)
    if len(answer.multipliers):
        answer = answer._replace(multipliers=answer.multipliers * row * size)
    return answer


def excess(system: System, y: Floats) -> tuple[float, float]:
    """Return how much more Σ y·rows demands than any x within the bounds can give.

    Also return the size of that sum's parts, by which to judge its rounding.
    """
    combined = system.matrix.T @ y
    parts = abs(system.matrix).T @ np.abs(y)
    significant = np.abs(combined) > _CANCELLED * parts
    best_bound = np.where(combined > 0, system.upper, system.lower)[significant]
    side = np.where(y > 0, system.row_lower, system.row_upper)[y != 0]
    least = np.abs(np.clip(0.0, system.lower, system.upper))
    least[significant] = np.abs(best_bound)
    size = dot(np.abs(y[y != 0]), np.abs(side)) + dot(parts, least)
    return dot(y[y != 0], side) - dot(combined[significant], best_bound), size


def contradiction(system: System, deadline: Deadline, tolerance: float = 0.0) -> Floats | None:
    """Return weights whose sum of the rows no x within the bounds can satisfy, or None.

    By Farkas's lemma, such weights exist just when the system is infeasible.
    """
    for y in suspected_weights(system, deadline):
        surplus, size = excess(system, y)
        if surplus > max(_CONTRADICTION, tolerance) * size:
            return y
    return None


def suspected_weights(system: System, deadline: Deadline) -> Iterator[Floats]:
    """Yield weights of the rows that may show a contradiction, the cheapest first. They are not yet checked."""
    for find in (dual_ray, _prices_of_breaches):
        y = find(system, deadline)
        if y is not None:
            yield y


def dual_ray(system: System, deadline: Deadline) -> Floats | None:
    """Return the weights with which the dual simplex method finds the system infeasible, or None if it does not.

    They are a row of a basis's inverse, so they show one conflict and hold no row that it can do without.
    """
    system = _without_slacks(system)
    # The sides set only one common scale. Were they to scale single rows, a network's entries would no
    # longer be ±1, and the simplex method would take many times as long.
    row, unit = equilibrate(system.matrix)
    sides = np.append(system.row_lower * row, system.row_upper * row)
    size = usual_size(sides) or 1.0
    row = row / size
    unit = unit * size
    plain = System(
        scaled(system.matrix, row, unit),
        system.row_lower * row,
        system.row_upper * row,
        system.lower / unit,
        system.upper / unit,
    )
    answer = plain.solve(np.zeros(len(unit)), deadline)
    if answer.outcome != lp.Outcome.kInfeasible:
        return None
    return _sharpened(plain.matrix, _cleaned(answer.multipliers)) * row


def _sharpened(matrix: sp.csr_array, y: Floats) -> Floats:
    """Correct the weights by tiny shares, so that the columns which nearly cancel do so to rounding.

    After thousands of pivots, a ray is not exact enough to pass as a proof.
    """
    combined = matrix.T @ y
    parts = abs(matrix).T @ np.abs(y)
    cancelling = np.flatnonzero((parts > 0) & (np.abs(combined) <= _NEARLY_CANCELLED * parts))
    left = combined[cancelling] / parts[cancelling]
    if largest(left) <= _CANCELLED:
        return y
    effects = scaled(matrix[:, cancelling], y, 1 / parts[cancelling])
    transposed = effects.T
    steps = conjugate_gradients.iterates(lambda w: transposed @ (effects @ w), left)
    pulls = conjugate_gradients.solve(
        steps, lambda now, _: largest(now.residual) <= 0.1 * _CANCELLED, _SHARPENING_STEPS
    )
    return y * (1 - effects @ pulls)


def _without_slacks(system: System) -> System:
    """Move each variable that has just one entry into its row's sides. The rows' weights in a proof stay the same.

    The simplex method then starts with those variables in its basis.
    """
    columns = sp.csc_array(system.matrix)
    columns.eliminate_zeros()
    is_slack = (np.diff(columns.indptr) == 1) & (system.lower <= system.upper)
    if is_slack.all():  # HiGHS gives no ray for a program without variables.
        return system
    first = columns.indptr[:-1][is_slack]
    row = columns.indices[first]
    ends = columns.data[first] * [system.lower[is_slack], system.upper[is_slack]]
    count = len(system.row_lower)
    return System(
        sp.csr_array(columns[:, ~is_slack]),
        system.row_lower - np.bincount(row, ends.max(axis=0), count),
        system.row_upper - np.bincount(row, ends.min(axis=0), count),
        system.lower[~is_slack],
        system.upper[~is_slack],
    )


def _prices_of_breaches(system: System, deadline: Deadline) -> Floats | None:
    """Let each row be breached either way, minimise the breaches, and return the multipliers.

    This is far slower than `dual_ray`, but shows all conflicts at once, and those below HiGHS's tolerance too.
    """
    plain, row, _, _ = system.equilibrated()
    count, n = plain.matrix.shape
    eye = sp.eye_array(count)
    endless = np.full(2 * count, np.inf)
    elastic = plain._replace(
        matrix=sp.csr_array(sp.hstack([plain.matrix, eye, -eye])),
        lower=np.concatenate([plain.lower, np.zeros(2 * count)]),
        upper=np.concatenate([plain.upper, endless]),
    )
    answer = elastic.solve(np.concatenate([np.zeros(n), np.ones(2 * count)]), deadline)
    if answer.outcome != lp.Outcome.kOptimal:
        return None
    return _cleaned(answer.multipliers) * row


def widest_margin(
    system: System, forms: sp.csr_array, least: Floats, deadline: Deadline
) -> tuple[Floats, Flags]:
    """Find the widest margins by which one point of the system has forms·x ≥ least.

    Return the margins, and a flag for each form that is proved to have no margin.
    """
    plain, row, origin, unit = system.equilibrated()
    width = abs(forms) @ unit
    count = len(row)
    # One more variable, between 0 and 1, is the margin of every form as a share of its width.
    ones = sp.csr_array(np.ones((len(least), 1)))
    matrix = sp.block_array([[plain.matrix, None], [scaled(forms, 1 / width, unit), -ones]])
    widened = System(
        sp.csr_array(matrix),
        np.concatenate([plain.row_lower, (least - forms @ origin) / width]),
        np.concatenate([plain.row_upper, np.full(len(least), np.inf)]),
        np.append(plain.lower, 0.0),
        np.append(plain.upper, 1.0),
    )
    answer = widened.solve(np.append(np.zeros(len(unit)), -1.0), deadline)
    if answer.outcome != lp.Outcome.kOptimal:
        return _NEGLIGIBLE * width, np.zeros(len(least), bool)
    # If the weighted sum of the rows and forms leaves no slack, each form in the sum is tight.
    y = _cleaned(answer.multipliers) * np.concatenate([row, 1 / width])
    both = system._replace(
        matrix=sp.csr_array(sp.vstack([system.matrix, forms])),
        row_lower=np.concatenate([system.row_lower, least]),
        row_upper=np.concatenate([system.row_upper, np.full(len(least), np.inf)]),
    )
    surplus, size = excess(both, y)
    is_tight = math.isfinite(size) and surplus >= -_CONTRADICTION * size
    forced = (y[count:] > 0) & is_tight
    return max(answer.values[-1], _NEGLIGIBLE) * width, forced


def has_descent_ray(
    system: System, cost: Floats, falling: Floats, rising: Floats, deadline: Deadline
) -> bool:
    """Return whether a ray d of the system has cost·d + rising·d₊ + falling·d₋ < 0.

    `rising` and `falling` are each variable's limiting rates of growth towards +∞ and −∞.
    """
    rates = np.concatenate([cost + rising, falling - cost])
    rates[np.abs(rates) < 1e3 * _CANCELLED * np.abs(np.concatenate([cost, cost]))] = 0.0
    unlimited = np.isinf(np.concatenate([system.upper, system.lower])) & np.isfinite(rates)
    if not (rates[unlimited] < 0).any():
        return False
    matrix = sp.csr_array(sp.hstack([system.matrix, -system.matrix]))[:, unlimited]
    rates = rates[unlimited]
    row, unit = equilibrate(sp.vstack([matrix, sp.csr_array(rates[None, :])]))
    low = np.where(np.isfinite(system.row_lower), 0.0, system.row_lower)
    high = np.where(np.isfinite(system.row_upper), 0.0, system.row_upper)
    box = np.zeros(len(unit)), np.ones(len(unit))
    cone = System(scaled(matrix, row[:-1], unit), low, high, *box)
    answer = cone.solve(rates * unit * row[-1], deadline)
    if answer.outcome != lp.Outcome.kOptimal:
        return False
    # Check the ray in the system's own numbers.
    d = np.maximum(_cleaned(answer.values), 0.0) * unit
    drift = matrix @ d
    slack = _CANCELLED * (abs(matrix) @ d)
    holds = ((drift >= low - slack) & (drift <= high + slack)).all()
    return bool(holds) and dot(rates, d) < -1e3 * _CANCELLED * dot(np.abs(rates), d)


def _cleaned(values: Floats) -> Floats:
    """Return the values, with zero for those that are negligible beside the largest."""
    return np.where(np.abs(values) > _NEGLIGIBLE * largest(values), values, 0.0)
