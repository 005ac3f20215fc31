"""The master: the mixed-integer linear program in which tangents stand for every curve.

Its columns are the model's variables x, the binaries of the exclusions, the curves' arguments u, and their
values z. It is a relaxation of the model without the excluded choices, so its bound holds for all the others.

HiGHS's tolerances are absolute. So the objective, and any small variables and rows, are scaled by powers of two.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.highs import lp, mixed
from pyomo_splt.blocks.highs.mixed import Accuracy, Ending, MixedProgram, Progress
from pyomo_splt.core.arrays import Floats, Sparse, largest, stacked
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.scaling import equilibrate
from pyomo_splt.plugin.integers.convex_model import ConvexModel, Function
from pyomo_splt.plugin.integers.exclusions import Exclusions
from pyomo_splt.plugin.reading.polyhedron import Polyhedron, entry_rows

_USUAL_TOLERANCE = 1e-6  # HiGHS's default, for rows, whole numbers and pruning alike.
_TIGHT_TOLERANCE = 1e-9
_LEAST_SIZE = 2.0**10  # An objective of this size is resolved to nine digits.
_GREATEST_SIZE = 2.0**16  # Far beyond this, the tangents' rounding exceeds the tolerance.
_LARGEST_COST = 2.0**30
_SMALL_UNIT = 2.0**-7  # A variable whose rows suggest a smaller unit than this is scaled.


def _power_of_two(size: Floats | float) -> Floats:
    """Return the least power of two that is no smaller than the size."""
    return np.exp2(np.ceil(np.log2(size)))


class Master:
    """Builds the program from a convex model's present tangents, and solves it in the model's own units."""

    def __init__(self, model: ConvexModel) -> None:
        self.model = model
        self.exclusions = Exclusions(model.integers, model.p.lower, model.p.upper)
        self._unit = _units(model)
        self._tolerance = _USUAL_TOLERANCE
        self._objective_size = 0.0  # As far as it is known.

    def start(self, x: Floats) -> None:
        """Add the first tangents, around x."""
        for function in self.model.functions:
            for curves in function.curves:
                curves.start(x, largest(function.cost.data))

    def refine(self, x: Floats) -> int:
        """Add the tangents at x that are new, and return their number."""
        return sum(curves.refine(x) for curves in self.model.curves)

    def tighten(self) -> bool:
        """Hold HiGHS to a tighter tolerance from now on. Return False if that was done before."""
        was_usual = self._tolerance == _USUAL_TOLERANCE
        self._tolerance = _TIGHT_TOLERANCE
        return was_usual

    def expect(self, objective: float) -> None:
        """Scale later programs for an optimum of about this size."""
        self._objective_size = abs(objective)

    @property
    def resolution(self) -> float:
        """The least gain in the objective for which HiGHS would now go on searching."""
        return self._tolerance / self._scale

    @property
    def rounding(self) -> float:
        """A difference in the objective that HiGHS cannot resolve at any tolerance."""
        return _TIGHT_TOLERANCE / self._scale

    @property
    def _scale(self) -> float:
        """The factor on the objective."""
        slope = self._slope(self.model.objective)
        size = slope
        if self._objective_size > 1e-9 * slope:
            size = min(slope, self._objective_size)
        scale = np.clip(1.0, _LEAST_SIZE / size, _GREATEST_SIZE / size)
        return float(_power_of_two(min(scale, _LARGEST_COST / slope)))

    def _slope(self, function: Function) -> float:
        """Return the size of a function's coefficients."""
        cost = function.cost
        slopes = [largest(cost.data * self._unit[cost.indices])]
        for curves in function.curves:
            slopes.append(curves.usual_slope * largest(self._unit[curves.forms.indices]))
        return max(slopes) or 1.0

    def solve(
        self,
        gaps: tuple[float, float],
        deadline: Deadline,
        start: Floats | None,
        watch: Callable[[Progress], bool],
    ) -> tuple[Ending, Progress]:
        """Solve to a relative and an absolute gap, from the choice `start` if there is one."""
        rel_gap, abs_gap = gaps
        accuracy = Accuracy(rel_gap, abs_gap * self._scale, self._tolerance)
        known = None if start is None else (self.model.integers, start)
        ending, last = mixed.solve(
            self._program(), accuracy, deadline, known, lambda now: watch(self._unscaled(now))
        )
        return ending, self._unscaled(last)

    def relaxed_point(self, deadline: Deadline) -> Progress:
        """Solve with the integers relaxed. The result has no bound."""
        program = self._program()._replace(integers=np.zeros(0, int))
        _, last = mixed.solve(program, Accuracy(0.0, 0.0, self._tolerance), deadline)
        return self._unscaled(last)

    def any_point(self, deadline: Deadline) -> tuple[Ending, Floats | None]:
        """Look for a point with no regard to the objective."""
        program = self._program()
        linear = program.linear._replace(cost=np.zeros(len(program.linear.cost)))
        return self._point_of(program._replace(linear=linear), deadline)

    def point_near(self, x: Floats, radius: float, deadline: Deadline) -> Floats | None:
        """Return the best point within a box around x, for when too few tangents leave no best of all."""
        program = self._program()
        lower = program.linear.lower.copy()
        upper = program.linear.upper.copy()
        own = slice(len(x))
        lower[own] = np.maximum(lower[own], np.floor((x - radius) / self._unit))
        upper[own] = np.minimum(upper[own], np.ceil((x + radius) / self._unit))
        linear = program.linear._replace(lower=lower, upper=upper)
        _, point = self._point_of(program._replace(linear=linear), deadline)
        return point

    def _point_of(self, program: MixedProgram, deadline: Deadline) -> tuple[Ending, Floats | None]:
        ending, last = mixed.solve(program, Accuracy(1e-2, 0.0, self._tolerance), deadline)
        return ending, self._unscaled(last).values

    def _unscaled(self, progress: Progress) -> Progress:
        p = self.model.p
        x = progress.values
        if x is not None:
            x = np.clip(x[: len(self._unit)] * self._unit, p.lower, p.upper)
        scale = self._scale
        return Progress(x, progress.objective / scale, progress.bound / scale)

    def _program(self) -> MixedProgram:
        """Return the scaled program."""
        model = self.model
        p = self._polyhedron()
        binaries = self.exclusions.binaries
        units = [self._unit, np.ones(binaries)]
        units += [self._argument_units(curves.forms) for curves in model.curves]
        costs = [model.objective.cost.toarray()[0], np.zeros(sum(map(len, units[1:])))]
        for function in model.functions:
            count = sum(curves.count for curves in function.curves)
            is_objective = function is model.objective
            slope = self._slope(function)
            unit = 1 / self._scale if is_objective else np.clip(1.0, slope / _GREATEST_SIZE, slope)
            units.append(np.full(count, _power_of_two(unit)))
            costs.append(np.full(count, float(is_objective)))
        column_unit = stacked(units)

        matrix = sp.csr_array(p.matrix @ sp.diags_array(column_unit))
        row_scale = _row_scales(matrix, sum(curves.count for curves in model.curves))
        linear = lp.Program(
            Sparse.of_columns(sp.csr_array(sp.diags_array(row_scale) @ matrix)),
            stacked(costs) * column_unit * self._scale,
            p.lower / column_unit,
            p.upper / column_unit,
            p.row_lower * row_scale,
            p.row_upper * row_scale,
        )
        integers = np.append(model.integers, len(self._unit) + np.arange(binaries))
        return MixedProgram(linear, model.objective.constant * self._scale, integers)

    def _argument_units(self, forms: sp.csr_array) -> Floats:
        """Return for each form the largest unit of its variables."""
        units = np.zeros(forms.shape[0])
        np.maximum.at(units, entry_rows(forms), self._unit[forms.indices])
        return units

    def _polyhedron(self) -> Polyhedron:
        """Return the rows and bounds of the program, before it is scaled."""
        model = self.model
        all_curves = model.curves
        binaries = self.exclusions.binaries
        free = np.full(sum(curves.count for curves in all_curves), np.inf)
        lower = [model.p.lower, np.zeros(binaries), *(each.lower for each in all_curves), -free]
        upper = [model.p.upper, np.ones(binaries), *(each.upper for each in all_curves), free]
        rows = _Rows(sum(map(len, lower)))
        rows.add({0: model.p.matrix}, model.p.row_lower, model.p.row_upper)
        rows.add({0: self.exclusions.matrix()}, np.array(self.exclusions.sides), np.inf)

        u = len(model.p.lower) + binaries  # The next curves' first argument, and their first value.
        z = rows.width - len(free)
        for function in model.functions:
            first_value = z
            for curves in function.curves:
                arguments = curves.forms.shape[0]
                rows.add({0: curves.forms, u: -sp.eye_array(arguments, format="csr")}, 0.0, 0.0)
                tangents = curves.tangents()
                values = sp.eye_array(curves.count, format="csr")[tangents.part]
                pieces = {0: -tangents.switches, u: -tangents.slopes, z: values}
                rows.add(pieces, tangents.sides, np.inf)
                u += arguments
                z += curves.count
            if function is not model.objective:
                ones = sp.csr_array(np.ones((1, z - first_value)))
                rows.add({0: function.cost, first_value: ones}, -np.inf, -function.constant)
        matrix = sp.vstack(rows.matrices, format="csr")
        sides = stacked(rows.lower), stacked(rows.upper)
        return Polyhedron(matrix, *sides, stacked(lower), stacked(upper))


class _Rows:
    """Gathers rows whose entries come in pieces, each of which begins at some column."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.matrices: list[sp.csr_array] = []
        self.lower: list[Floats] = []
        self.upper: list[Floats] = []

    def add(
        self, pieces: dict[int, sp.csr_array], lower: Floats | float, upper: Floats | float
    ) -> None:
        count = pieces[0].shape[0]
        shape = (count, self.width)
        matrix = sp.csr_array(shape)
        for first, piece in pieces.items():
            matrix += sp.csr_array((piece.data, piece.indices + first, piece.indptr), shape)
        self.matrices.append(matrix)
        self.lower.append(np.broadcast_to(lower, count))
        self.upper.append(np.broadcast_to(upper, count))


def _largest_entries(matrix: sp.csr_array) -> Floats:
    sizes = np.zeros(matrix.shape[0])
    np.maximum.at(sizes, entry_rows(matrix), np.abs(matrix.data))
    return sizes


def _row_scales(matrix: sp.csr_array, values: int) -> Floats:
    """Return the rows' factors. The last so many columns are the curves' `values`.

    A row with such a value is measured in that value's unit. Any other has its largest entry brought up to one.
    """
    of_values = _largest_entries(matrix[:, matrix.shape[1] - values :])
    sizes = np.where(of_values > 0, of_values, np.minimum(_largest_entries(matrix), 1.0))
    return _power_of_two(1 / np.where(sizes > 0, sizes, 1.0))


def _units(model: ConvexModel) -> Floats:
    """Return each variable's unit. It is one, unless the sides and the integers' terms show it to be tiny."""
    p = model.p
    continuous = np.setdiff1d(np.arange(len(p.lower)), model.integers)
    sides = np.abs([p.row_lower, p.row_upper])
    known = np.where(np.isfinite(sides), sides, 0.0).max(axis=0)
    known = np.maximum(known, _largest_entries(p.matrix[:, model.integers]))
    units = np.ones(len(p.lower))
    if known.any():
        _, found = equilibrate(sp.hstack([p.matrix[:, continuous], sp.csr_array(known[:, None])]))
        units[continuous] = found[:-1] / found[-1]
    reach = np.maximum(np.abs(p.lower), np.abs(p.upper))[continuous]
    units[continuous] = np.minimum(units[continuous], np.where(reach > 0, reach, 1.0))
    return np.where(units < _SMALL_UNIT, _power_of_two(units), 1.0)
