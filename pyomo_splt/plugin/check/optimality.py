"""Whether the point and the duals that the user will get hold up in the model as it was read.

With y the duals and r = ∇f − Σ y·∇row, the residual is what a first-order step could still gain:

    Σ_rows |y| × slack  +  Σ_variables |r| × min(room downhill, the variable's scale)  +  each Flows' gap
    +  the same sums within each block of a Blocks.

A point within ε of the optimum can leave a residual of about √(ε × bend), where the bend is the objective's
second-order change over those scales. So the check allows that much. It is no second certificate of the gap.
It is there to catch a solver that has solved another problem than the one that was typed.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats, dot
from pyomo_splt.plugin.check.blocks import BlocksAudit, Residual
from pyomo_splt.plugin.check.flows import Audit, audit
from pyomo_splt.plugin.check.slopes import Slopes
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.nodes import Sum
from pyomo_splt.traffic.result import Result

_ROUNDING = 1e-14  # Of a sum, as a share of its parts' sizes.
_DRIFT = 1e-6  # A variable's own size counts as at least this share of the sums that it is part of.
_MARGIN = 10.0  # On the tolerance, in the objective and in the residual.
# A flow's slope is taken this share of all flow above zero, where it may be infinite.
_INSIDE = 1e-10
_BESIDE_ZERO = 1e-300  # It stands for zero in x·log(x), which Pyomo cannot evaluate there.


class Answer(NamedTuple):
    """Holds the point to be checked, and the sizes by which it is judged."""

    x: Floats
    scale: Floats  # For each variable, the size of the sums that it is part of.
    excused: Floats | float  # For each row, a shift of its sides that the message declares.
    blocks: Sequence[BlocksAudit] = ()  # What the blocks of each Blocks were found to hold.


class Claim(NamedTuple):
    """Holds what a solve claims of its point, with the signs of a minimisation."""

    objective: float
    bound: float | None
    tolerance: float  # Of the objective.
    duals: Floats
    reduced_costs: Floats
    results: list[Result]  # One for each Flows.


class LastCheck:
    """Checks a point against the typed model: `breach` for feasibility, and `objection` for optimality."""

    def __init__(self, typed: FlatModel, answer: Answer, feasibility_tol: float) -> None:
        self.typed = typed
        self.x = answer.x
        self._blocks = list(zip(typed.pooled, answer.blocks, strict=True))
        # The solve's tolerance is for its own scaled rows, so the typed ones get a margin.
        self.feasibility = max(1e-7, 100 * feasibility_tol)
        self.scale = np.maximum(np.abs(answer.x), answer.scale)
        p = typed.polyhedron
        self.slopes = Slopes(typed.column, self.x, self.scale)
        self._magnitudes = abs(p.matrix)
        self.size = np.abs(self.x) + _DRIFT * answer.scale
        self._rows = p.matrix @ self.x
        self._row_size = self._magnitudes @ self.size
        self._curved = {row: Sum(0.0, parts) for row, parts in typed.nonlinear.items()}
        for row, tree in self._curved.items():
            figures = self.slopes.figures(tree)
            self._rows[row] += figures.value
            self._row_size[row] += figures.size
        self._excused = answer.excused + _ROUNDING * typed.constants

    @property
    def objective(self) -> float:
        """The objective to be minimised, less the cost of any Flows that was not read term by term."""
        return self.typed.sense * self.slopes.figures(self.typed.tree).value

    def breach(self) -> str:
        """Describe a row, a bound or an integer domain that the point breaks. The text is empty if none is."""
        typed = self.typed
        p = typed.polyhedron
        rows = np.maximum(p.row_lower - self._rows, self._rows - p.row_upper) - self._excused
        bounds = np.maximum(p.lower - self.x, self.x - p.upper) - _BESIDE_ZERO
        checks = ((rows, self._row_size, typed.constraints), (bounds, self.size, typed.variables))
        for excess, size, components in checks:
            excess = np.where(excess > 0, excess, 0.0)
            relative = excess / np.maximum(size + excess, 1e-300)
            if relative.max(initial=0.0) > self.feasibility:
                name = components[relative.argmax()].name
                return f"the final point breaks {name} by {relative.max():.1e}, relative"
        values = self.x[typed.integers]
        is_whole = np.abs(values - np.rint(values)) <= _ROUNDING
        if not is_whole.all():
            name = typed.variables[typed.integers[is_whole.argmin()]].name
            return f"the integer Var {name} is {values[is_whole.argmin()]:.12g} at the final point"
        for pooled, found in self._blocks:
            if found.breach:
                return found.breach
            columns = pooled.columns
            size = found.sizes + self.size[columns]
            is_sum = np.abs(found.sums - self.x[columns]) <= self.feasibility * size
            if not is_sum.all():
                name = typed.variables[columns[is_sum.argmin()]].name
                return f"the blocks' shares do not add up to {name}"
        return ""

    def objection(self, claim: Claim) -> str:
        """Say why the claim of an optimum cannot stand. The text is empty if it can."""
        typed = self.typed
        figures = self.slopes.figures(self.typed.tree)
        reduced = self._reduced(self._off_zero(), claim.duals)
        of_rows = dot(np.nan_to_num(np.abs(claim.duals), posinf=0.0), self._row_size)
        tolerance = claim.tolerance + _ROUNDING * (figures.size + of_rows)
        audits = [
            audit(hidden, result, self.x, reduced, claim.reduced_costs, tolerance, self.feasibility)
            for hidden, result in zip(typed.hidden, claim.results, strict=True)
        ]
        for found in audits:
            if found.fault:
                return found.fault

        tolerance += sum(_ROUNDING * found.size for found in audits)
        objective = self.objective + sum(found.cost for found in audits)
        for pooled, blocks in self._blocks:
            size = dot(np.abs(blocks.prices), blocks.sizes) + blocks.residual.size
            tolerance += _ROUNDING * size
            objective += dot(blocks.prices, blocks.sums - self.x[pooled.columns])
        doubt = _MARGIN * tolerance + sum(found.doubt for found in audits)
        if not abs(objective - claim.objective) <= doubt:
            return f"the objective as typed is {typed.sense * objective:.12g} at the final point"
        if claim.bound is not None and claim.bound > objective + doubt:
            return "the bound is past the objective as typed"

        bend = figures.bend + sum(found.bend for found in audits)
        bend += sum(blocks.residual.bend for _, blocks in self._blocks)
        for row, tree in self._curved.items():
            bend += abs(claim.duals[row]) * self.slopes.figures(tree).bend
        allowed = _MARGIN * tolerance + 3 * math.sqrt(tolerance * bend)
        return self._residual(claim, reduced, audits, allowed)

    def _off_zero(self) -> Slopes:
        """Return the slopes with each flow and trip just above zero, where they are finite."""
        x = self.x.copy()
        for hidden in self.typed.hidden:
            columns = np.append(hidden.on_links, hidden.trips)
            x[columns] = np.maximum(x[columns], _INSIDE * x[hidden.flow].max())
        matters = np.frombuffer(self.slopes.read, bool) & (x > self.x)
        return Slopes(self.typed.column, x, self.scale) if matters.any() else self.slopes

    def _reduced(self, slopes: Slopes, y: Floats) -> Floats:
        """Return r = ∇f − Σ y·∇row at the point of `slopes`."""
        slopes.add(self.typed.sense, self.typed.tree)
        for row, tree in self._curved.items():
            slopes.add(-y[row], tree)
        with np.errstate(invalid="ignore"):
            return slopes.gradient - self.typed.polyhedron.matrix.T @ y

    def _residual(self, claim: Claim, reduced: Floats, audits: list[Audit], allowed: float) -> str:
        """Name the part of the residual that exceeds `allowed`. The text is empty if none does."""
        typed = self.typed
        # What the hidden rows of each Flows and Blocks add to the reduced costs of its variables.
        beyond = np.zeros(len(self.x))
        for hidden, found in zip(typed.hidden, audits, strict=True):
            if not found.gap <= allowed:
                return f"the traffic of '{hidden.flows.name}' costs {found.gap:.3g} more than the cheapest"
            beyond[hidden.trips] = found.trip_costs
            beyond[hidden.choice_cost] = -reduced[hidden.choice_cost]
            beyond[hidden.on_links] = (claim.reduced_costs - reduced)[hidden.on_links]
        for pooled, blocks in self._blocks:
            if not blocks.residual.gain <= allowed:
                _, why = blocks.residual.worst
                return why or f"the blocks of '{pooled.component.name}' can still improve"
            beyond[pooled.columns] = -blocks.prices

        rows, gain = self._gains(claim.duals, reduced, beyond, allowed)
        if rows.sum() > allowed:
            return self._describe_row(rows)
        if gain.sum() > allowed:
            return self._describe_variable(gain)
        return ""

    def as_block(self, y: Floats, beyond: Floats, tolerance: float) -> Residual:
        """Return the residual of a block, whose variables have the further costs `beyond` from its totals."""
        rows, gain = self._gains(y, self._reduced(self.slopes, y), beyond, _MARGIN * tolerance)
        in_rows = float(rows.sum())
        in_variables = float(gain.sum())
        total = in_rows + in_variables
        size = dot(np.nan_to_num(np.abs(y), posinf=0.0), self._row_size)
        found = Residual(total, size, self.slopes.figures(self.typed.tree).bend)
        if total <= tolerance:
            return found
        why = self._describe_row(rows) if in_rows > in_variables else self._describe_variable(gain)
        return found._replace(worst=(total, why))

    def _describe_row(self, gains: Floats) -> str:
        return f"{self.typed.constraints[gains.argmax()].name} has a dual, but does not bind"

    def _describe_variable(self, gains: Floats) -> str:
        name = self.typed.variables[gains.argmax()].name
        return f"the objective as typed can still improve in {name}"

    def _gains(
        self, y: Floats, reduced: Floats, beyond: Floats, allowed: float
    ) -> tuple[Floats, Floats]:
        """Return the residual's summands: one for each row, and one for each variable."""
        p = self.typed.polyhedron
        reduced = np.where(self._beside_poles(reduced), 0.0, reduced + beyond)
        reach = self._magnitudes @ self.scale
        slack = np.where(y > 0, self._rows - p.row_lower, p.row_upper - self._rows) - self._excused
        rows = np.nan_to_num(np.abs(y), posinf=0.0) * np.clip(slack, 0.0, reach)

        room = np.clip(np.where(reduced > 0, self.x - p.lower, p.upper - self.x), 0.0, self.scale)
        gain = np.abs(reduced) * room
        if gain.sum() > allowed:
            gain[self._soon_level(reduced, gain, room, beyond, y, allowed)] = 0.0
        return rows, gain

    def _beside_poles(self, reduced: Floats) -> Flags:
        """Flag the variables at an infinite slope and those in a row with one: such rows have no duals to check."""
        pole = ~np.isfinite(reduced)
        logarithms = self.typed.logarithms
        pole[logarithms] |= self.x[logarithms] <= _BESIDE_ZERO
        beside = self._magnitudes.T @ (self._magnitudes @ pole) > 0
        return ~np.isfinite(reduced) | beside

    def _soon_level(
        self, reduced: Floats, gain: Floats, room: Floats, beyond: Floats, y: Floats, allowed: float
    ) -> Flags:
        """Flag the variables whose slope turns before they gain much, as it does near a pole."""
        suspect = gain > 0.5 * allowed / np.count_nonzero(gain)
        step = np.zeros(len(gain))
        step[suspect] = 0.5 * allowed / suspect.sum() / reduced[suspect]
        there = self.x - np.clip(step, -room, room)
        further = self._reduced(Slopes(self.typed.column, there, self.scale), y) + beyond
        return suspect & ~(further * reduced > 0)
