"""The trips as the master sees them: fixed, or a demand side whose variables it holds itself."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, Sparse, dot, largest
from pyomo_splt.core.problem import NetworkBlock, Problem
from pyomo_splt.core.solution import Solution
from pyomo_splt.solvers.master.demand.separation import Separation
from pyomo_splt.solvers.master.demand.side import Choice, Gap


class TripFigures(NamedTuple):
    """What the trips add to an assessment."""

    value: float = 0.0
    size: float = 0.0  # The sum of the value's parts' magnitudes.
    utilities: float = 0.0  # The sum of the magnitudes of the parts that are not linear.
    violation: float = 0.0  # The largest violation of a row that the trips keep to.
    priced_violation: float = 0.0


class FixedTrips:
    """No variable is a number of trips, so every part that they could add is nothing."""

    vary = False
    choice: Choice | None = None
    gap: Gap | None = None  # The trips' gap at the last measurement.
    batches: Sequence[int] = ()  # The batches that have variable trips.

    def __init__(self, problem: Problem) -> None:
        self.whole = problem  # With the demand side.
        self.problem = problem  # Without the demand side.

    @property
    def scale(self) -> float:
        """A guess at the size of x, from the right-hand sides or else from the bounds."""
        if not self.problem.poles:
            return 1.0
        sides = bounds = 0.0
        for block in self.problem.blocks:
            if isinstance(block, NetworkBlock):
                sides = max(sides, largest(block.demand))
            else:
                sides = max(sides, largest(block.rhs))
                bounds = max(bounds, largest(block.lower), largest(block.upper))
        return sides or bounds or 1.0

    def deal(self, places: list[Ints]) -> None:
        """Learn which blocks each batch has."""

    def of_batch(self, batch: int, values: Floats | None = None) -> Floats:
        """The batch's part of a vector over the demand side's variables: by default, of their values."""
        return np.zeros(0)

    def take_from(self, point: list[Sparse]) -> list[Sparse]:
        """Adopt the trips of a point of the whole problem, and return the rest of it."""
        return point

    def joined(self, point: list[Sparse]) -> list[Sparse]:
        """Extend a point of the blocks with the trips, to make a point of the whole problem."""
        return point

    def totals(self, size: int) -> Floats:
        """Return what the trips add to the totals."""
        return np.zeros(size)

    def figures(self) -> TripFigures:
        """Return what the trips add to the objective and the violation."""
        return TripFigures()

    def measure(
        self, distances: list[list[Floats]], prices: Floats, unit: float | None
    ) -> tuple[float, bool]:
        """Return the trips' part of the gap, and whether it is finite. The arguments are as in `gaps.measure`."""
        return 0.0, True

    def restore(self, solution: Solution, unit: float) -> Solution:
        """Turn a solution of the blocks into one of the whole problem. `unit` divides a relative gap."""
        return solution


class VariableTrips(FixedTrips):
    """Trips that are variables. The master holds their values, and the networks see them as demands."""

    vary = True
    choice: Choice

    def __init__(self, problem: Problem) -> None:
        separation = Separation(problem)
        self._separation = separation
        self.whole = problem
        self.problem = separation.problem
        self.side = separation.side
        self.choice = separation.first
        self.has_start = separation.has_start

    @property
    def scale(self) -> float:
        return self.side.scale

    def deal(self, places: list[Ints]) -> None:
        ends = self.side.ends.tolist()
        varying = [getattr(block, "chosen", None) is not None for block in self.problem.blocks]
        self._slices = [
            [slice(*ends[q : q + 2]) for q in part.tolist() if varying[q]] for part in places
        ]
        self.batches = [batch for batch, slices in enumerate(self._slices) if slices]

    def of_batch(self, batch: int, values: Floats | None = None) -> Floats:
        values = self.choice.q if values is None else values
        return np.concatenate([values[:0], *(values[part] for part in self._slices[batch])])

    def by_variable(self, by_batch: list[list[Floats]]) -> Floats:
        """A vector over the variables from the parts of `batches`, with zero for a variable that is no trips."""
        values = np.zeros(len(self.choice.q))
        for batch, parts in zip(self.batches, by_batch, strict=True):
            joined = np.concatenate(parts)
            first = 0
            for part in self._slices[batch]:
                stop = first + part.stop - part.start
                values[part] = joined[first:stop]
                first = stop
        return values

    def take_from(self, point: list[Sparse]) -> list[Sparse]:
        point, self.choice = self._separation.split(point)
        return point

    def joined(self, point: list[Sparse]) -> list[Sparse]:
        return self._separation.join(point, self.choice.q)

    def totals(self, size: int) -> Floats:
        return self.side.totals(self.choice.q, size)

    def figures(self) -> TripFigures:
        now = self.choice
        priced = abs(sum(map(dot, now.mu, now.residuals)))
        violation = self.side.rows.violation(now.residuals)
        utilities = float(np.abs(now.utilities).sum())
        return TripFigures(now.value, now.size, utilities, violation, priced)

    def measure(
        self, distances: list[list[Floats]], prices: Floats, unit: float | None
    ) -> tuple[float, bool]:
        if unit is not None:
            return self.side.linear_gap(self.choice, self.by_variable(distances), prices, unit)
        self.gap = self.side.gap(self.choice, self.by_variable(distances), prices)
        return self.gap.gap, self.gap.bounded

    def restore(self, solution: Solution, unit: float) -> Solution:
        return self._separation.restore(solution, self.choice, self.gap, unit)


def trips_of(problem: Problem) -> FixedTrips:
    """Return the master's view of a problem's trips, fixed or variable."""
    return VariableTrips(problem) if problem.has_trips else FixedTrips(problem)
