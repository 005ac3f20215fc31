"""The outer problem of a design, by SciPy's L-BFGS-B where there are only bounds, and else by its SLSQP.

An equilibrium has a kink wherever a route opens, so the gradient need not vanish at a local optimum. The search is
restarted, also from where empty links would draw traffic again, until a run gains next to nothing. The message says
which of two things was then shown: that the first-order conditions hold, or that steps of many lengths
along the projected gradient do not help.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.optimize import Bounds, OptimizeResult, lsq_linear, minimize

from pyomo_splt.core.arrays import Flags, Floats, Ints, largest
from pyomo_splt.core.budget import Budget, Stop, by_callback, out_of_iterations
from pyomo_splt.core.errors import ModelError
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Iteration, Solution, Status
from pyomo_splt.hiding import Solved
from pyomo_splt.plugin.design.model import DesignModel, Trial
from pyomo_splt.traffic.result import Result

FEASIBLE = 1e-7  # A row's relative tolerance. Rows on flows are no more exact than the equilibria.
_STATIONARY = 1e-6  # A projected gradient below this share of the first gradient counts as zero.
_GAIN = 1e-3  # A gain below this share of the whole search's gain is negligible.
_STEPS = 10  # A run ends once this many steps together have gained next to nothing.
_ROUNDING = 1e-9  # A gain below this share of the objective is negligible too.
_PROBES = 10.0 ** -np.arange(1, 6)  # Lengths of steps, in units of the variables' ranges.
_RUNS = 20  # The most runs of SciPy's method.
_SPARE = 0.3  # Of the gain that the message allows, the share that the last run may have made.
_WIDE = 10.0  # A range of more natural units than this says nothing of the variable's size.
# Rows nearer than this angle cannot be told apart, given the gradients' accuracy.
_DEPENDENT = 1e-4
_SUBPROBLEM_FAILURES = (2, 3, 4, 5, 6, 7)  # SLSQP's exit modes for its least-squares subproblem.
_FIRST_STEP = 0.01  # As a share of a range. A long first step would leap over the nearby optima.
_IGNORED = ("algorithm", "subsolver", "accelerate", "workers", "checkpoint")


@dataclass(eq=False)
class Design:
    """What the loader needs of a solve."""

    flat: DesignModel
    solution: Solution
    x: Floats | None = None
    results: Sequence[Result] = ()  # Of the equilibria.
    duals: tuple[Floats, Floats] | None = None

    @cached_property
    def solved(self) -> list[Solved]:
        return [Solved(result, {}) for result in self.results]

    @property
    def has_duals(self) -> bool:
        return self.duals is not None


class _Point(NamedTuple):
    """A design that the search has tried."""

    z: Floats  # The design, in units of its ranges.
    trial: Trial
    violation: float

    @property
    def rank(self) -> tuple[float, float]:
        """A key that sorts feasible points first, and those by their objective."""
        violation = self.violation if self.violation > FEASIBLE else 0.0
        return violation, self.trial.values[0]


def search_continuous(model: DesignModel, options: Options, write: Callable[[str], None]) -> Design:
    """Search for a local optimum over a design of continuous variables."""
    options.refuse(_IGNORED, "a model with an Equilibrium")
    search = _Search(model, options, write)
    return search.outcome(search.budget.run(search.run))


class _Search:
    """One search. SciPy sees z = design / `unit`, and `best` is the best point tried so far."""

    def __init__(self, model: DesignModel, options: Options, write: Callable[[str], None]) -> None:
        self.model = model
        self.options = options
        self.write = write
        self.budget = Budget(options.time_limit)
        span = model.upper - model.lower
        crossed = np.flatnonzero(span < 0)
        if len(crossed):
            name = model.variables[model.first + crossed[0]].name
            raise ModelError(f"the bounds of Var '{name}' cross")
        self._can_move = span > 0
        self._scale(np.ones(len(span)))
        self.history: list[Iteration] = []
        self.best: _Point | None = None
        self._last: _Point | None = None
        self._gradients: dict[int, Floats] = {}  # By row, at the last point.
        self._multipliers: tuple[Floats, Floats] | None = None

    def _scale(self, unit: Floats) -> None:
        """Measure each design variable in this unit from now on."""
        self.unit = unit
        self.bounds = Bounds(self.model.lower / unit, self.model.upper / unit)

    def _begin(self) -> _Point:
        """Try the start, and measure each variable by its range, unless that is far beyond its effects."""
        model = self.model
        first = self.at(self.model.start)
        natural = model.natural_units(first.trial)
        span = model.upper - model.lower
        usual = np.where(np.isnan(natural), np.maximum(np.abs(model.start), 1.0), natural)
        has_fair_range = (span > 0) & (span < np.inf) & ~(span > _WIDE * natural)
        self._scale(np.where(has_fair_range, span, usual))
        self.best = first._replace(z=first.z / self.unit)
        self._last = self.best
        return self.best

    def at(self, z: Floats) -> _Point:
        """Try a design, unless it is the last or the best one. Raise a `Stop` if a limit is reached."""
        z = np.clip(z, self.bounds.lb, self.bounds.ub)
        model = self.model
        if self._last and np.array_equal(z, self._last.z):
            return self._last
        if self.best and np.array_equal(z, self.best.z):
            self._last = self.best
            self._gradients = {}
            return self.best
        limit = self.options.iteration_limit
        if self.best and (stop := self.budget.stop):
            raise stop
        if self.best and limit is not None and len(self.history) > limit:
            raise out_of_iterations()
        design = np.clip(z * self.unit, model.lower, model.upper)
        trial = model.trial(
            design, self._last.trial if self._last else None, self.options, self.budget
        )
        point = _Point(z, trial, model.violation(trial.x, trial.values, trial.slopes))
        self._last = point
        self._gradients = {}
        if not self.best or point.rank < self.best.rank:
            self.best = point
        self._report(point)
        return point

    def _report(self, point: _Point) -> None:
        """Add a trial to the history and the log, and pass it to the user's callback."""
        objective = self.model.sense * float(point.trial.values[0])
        seconds = self.budget.elapsed
        row = Iteration(len(self.history), seconds, objective, None, np.inf, False, point.violation)
        self.history.append(row)
        self.write(
            f"{row.iteration:>5} {row.objective:>21.15g} {row.violation:>9.1e} {row.seconds:>8.3f}"
        )
        if self.options.callback and self.options.callback(row):
            raise by_callback()

    def gradient(self, z: Floats, row: int = 0) -> Floats:
        """Return the gradient of the objective (row 0) or of a row, in the variables that can move.

        A huge cost on a pinned variable must not set the scale of a row or a step.
        """
        return np.where(self._can_move, self._whole_gradient(z, row), 0.0)

    def _whole_gradient(self, z: Floats, row: int) -> Floats:
        """Return the gradient in all of z. Each is computed once at a point."""
        point = self.at(z)
        if row not in self._gradients:
            self._gradients[row] = self.model.gradient(point.trial, row) * self.unit
        return self._gradients[row]

    def _normals(self, z: Floats, rows: Ints) -> Floats:
        """Return the gradients of these rows of the model."""
        return np.array([self.gradient(z, 1 + row) for row in rows.tolist()])

    def run(self) -> Stop:
        """Restart SciPy's method until it gains next to nothing, and return why the search ended."""
        model = self.model
        self.write(
            f"design: {len(self.unit):,} variables, {len(model.rows):,} rows, {len(model.equilibria)} equilibria"
        )
        self.write(f"{'trial':>5} {'objective':>21} {'violation':>9} {'seconds':>8}")
        first = self._begin()
        steepness = self._steepness(first)
        self._first_value = first.trial.values[0]
        opened = None
        for run in range(_RUNS):
            before = self._leader
            solved = self._optimise(before) if len(self.unit) else True
            if run == 0:
                self._try(model.marginal_tolls(self._leader.trial, self.options, self.budget))
            if opened is None or self._has_gained(opened):
                self._try(model.reopening(self._leader.trial), optimise=True)
                opened = self._leader
            if self._has_gained(before):
                continue
            if self._leader.violation > FEASIBLE:
                return Stop(
                    Status.STALLED,
                    "no design was found that satisfies the rows, which does not show that there is none",
                )
            if stop := self._verdict(self._leader, steepness, solved):
                return stop
        return Stop(Status.STALLED, "the search kept finding small gains, and did not settle")

    @property
    def _leader(self) -> _Point:
        assert self.best is not None
        return self.best

    def _steepness(self, point: _Point) -> float:
        """Return a positive scale for the objective: its largest slope, if it has one."""
        return largest(self.gradient(point.z)) or abs(point.trial.values[0]) or 1.0

    def _try(self, design: Floats | None, optimise: bool = False) -> None:
        """Try a proposed design, if there is one, and perhaps run SciPy's method from there."""
        if design is not None:
            point = self.at(design / self.unit)
            if optimise:
                self._optimise(point)

    def _has_gained(self, before: _Point) -> bool:
        """Whether the best point is now clearly better. The margin leaves room for what a further run might gain."""
        best = self._leader
        if before.violation > FEASIBLE:
            return best.violation <= FEASIBLE or best.violation < 0.99 * before.violation
        return bool(before.trial.values[0] - best.trial.values[0] > _SPARE * self._negligible)

    @property
    def _negligible(self) -> float:
        """The gain in the objective that is too small to pursue."""
        value = self._leader.trial.values[0]
        return float(_GAIN * abs(self._first_value - value) + _ROUNDING * abs(value))

    def _optimise(self, start: _Point) -> bool:
        """Run SciPy's method once, and return whether its subproblems could all be solved."""
        model = self.model
        z = start.z
        trace = []
        steepness = max(self._steepness(start), self._negligible) / _FIRST_STEP

        def objective(z: Floats) -> tuple[float, Floats]:
            value = self.at(z).trial.values[0] - self._first_value
            return value / steepness, self.gradient(z) / steepness

        def watch(intermediate_result: OptimizeResult) -> None:
            """End the run once its latest steps have gained next to nothing."""
            trace.append(intermediate_result.fun * steepness)
            if len(trace) > _STEPS and trace[-1 - _STEPS] - trace[-1] <= _SPARE * self._negligible:
                raise StopIteration

        run = partial(minimize, objective, z, jac=True, bounds=self.bounds)
        if not model.rows:
            run(method="L-BFGS-B", callback=watch, options={"ftol": 0.0, "gtol": 0.1 * _STATIONARY})
            return True
        equal = model.row_lower == model.row_upper
        sides = [
            ("eq", self._independent(z, equal), 1.0, model.row_lower),
            ("ineq", np.isfinite(model.row_lower) & ~equal, 1.0, model.row_lower),
            ("ineq", np.isfinite(model.row_upper) & ~equal, -1.0, model.row_upper),
        ]
        rows = [
            self._rows(z, kind, np.flatnonzero(rows), sign, side)
            for kind, rows, sign, side in sides
            if rows.any()
        ]
        found = run(method="SLSQP", constraints=rows, options={"ftol": 1e-9, "maxiter": 100})
        return found.status not in _SUBPROBLEM_FAILURES

    def _independent(self, z: Floats, equal: Flags) -> Flags:
        """Flag as many of these rows as are linearly independent at z, which SLSQP needs them to be."""
        rows = np.flatnonzero(equal)
        kept = np.zeros(len(equal), bool)
        if len(rows):
            normals = self._normals(z, rows)
            normals /= np.maximum(np.linalg.norm(normals, axis=1), 1e-300)[:, None]
            triangle, order = qr(normals.T, mode="r", pivoting=True)
            rank = (np.abs(triangle.diagonal()) > _DEPENDENT).sum()
            kept[rows[order[:rank]]] = True
        return kept

    def _rows(
        self, z: Floats, kind: str, rows: Ints, sign: float, side: Floats
    ) -> dict[str, object]:
        """Describe rows for SLSQP as sign × (value − side), each scaled by its largest slope at z."""
        sizes = np.abs(self._normals(z, rows)).max(axis=1)
        scale = sign / np.where(sizes > 0, sizes, np.maximum(np.abs(side[rows]), 1.0))
        return {
            "type": kind,
            "fun": lambda z: scale * (self.at(z).trial.values[1 + rows] - side[rows]),
            "jac": lambda z: scale[:, None] * self._normals(z, rows),
        }

    def _verdict(self, point: _Point, steepness: float, solved: bool) -> Stop | None:
        """Say what the point is shown to be, or return None if a probe finds a better one."""
        downhill = -self._projected(point)
        allowed = self._negligible
        shown = f"a restart gains less than {allowed:.3g}, and "
        left = largest(downhill) / steepness
        if left <= _STATIONARY:
            shown += f"the first-order conditions hold to {left:.0e} of the first gradient"
        else:
            probes = [
                self.at(point.z + length * downhill / largest(downhill)) for length in _PROBES
            ]
            if self._has_gained(point):
                return None
            if not solved and all(probe.violation > FEASIBLE for probe in probes):
                return Stop(
                    Status.STALLED, "SLSQP failed on the rows, which may be nearly dependent"
                )
            shown += (
                f"no step along the projected gradient, of {_PROBES[-1]:g} to {_PROBES[0]:g} of the variables' "
                f"ranges, gains more than {allowed:.3g}"
            )
        return Stop(Status.LOCALLY_OPTIMAL, f"{shown}; another start may find a better design")

    def _projected(self, point: _Point) -> Floats:
        """Return the gradient, less what the binding rows and bounds can bear. Keep the multipliers."""
        model = self.model
        z = point.z
        gradient = self.gradient(point.z)
        low = z <= self.bounds.lb + 1e-9
        high = z >= self.bounds.ub - 1e-9
        values = point.trial.values[1:]
        y = np.zeros(len(model.rows))
        near = 100 * FEASIBLE * model.row_sizes(point.trial.x, point.trial.slopes)
        below = values <= model.row_lower + near
        above = values >= model.row_upper - near
        rows = np.flatnonzero(below | above)
        if len(rows) and len(z):
            # Fit the gradient with the binding normals, where each multiplier must have its side's sign.
            normals = self._normals(z, rows).T
            on_bound = low | high
            columns = np.hstack([normals, np.eye(len(z))[:, on_bound]])
            most = np.where(np.append(below[rows], low[on_bound]), np.inf, 0.0)
            least = np.where(np.append(above[rows], high[on_bound]), -np.inf, 0.0)
            y[rows] = lsq_linear(columns, gradient, (least, most), "bvls").x[: len(rows)]
            gradient = gradient - normals @ y[rows]
        reduced = self._whole_gradient(z, 0).copy()
        for row in np.flatnonzero(y).tolist():
            reduced -= y[row] * self._whole_gradient(z, 1 + row)
        self._multipliers = y, reduced / self.unit
        return np.where((low & (gradient > 0)) | (high & (gradient < 0)), 0.0, gradient)

    def outcome(self, stop: Stop) -> Design:
        """Return the best design, with duals if it is locally optimal."""
        model = self.model
        best = self.best
        solution = replace(
            stop.as_solution(),
            history=self.history,
            iterations=len(self.history),
            seconds=self.budget.elapsed,
            algorithm="slsqp" if model.rows else "l-bfgs-b",
            subsolver="network",
        )
        self.write(
            f"{stop.status} ({stop.message}) after {len(self.history)} trials and {solution.seconds:.3f} s"
        )
        if best is None:
            return Design(model, solution)
        solution.feasible = best.violation <= FEASIBLE
        solution.objective = float(best.trial.values[0])
        duals = None
        if stop.status == Status.LOCALLY_OPTIMAL and self._multipliers:
            duals = _model_duals(model, *self._multipliers)
        return Design(model, solution, best.trial.x, best.trial.results, duals)


def _model_duals(model: DesignModel, y: Floats, reduced: Floats) -> tuple[Floats, Floats]:
    """Return the constraints' duals and all variables' reduced costs, with the model's signs.

    A bound on one of the drivers' answers was a row, whose multiplier is that variable's reduced cost.
    """
    y = model.sense * y
    constraints = len(model.constraints)
    on_answers = np.zeros(model.first)
    on_answers[[model.column[id(v)] for v in model.rows[constraints:]]] = y[constraints:]
    return y[:constraints], np.append(on_answers, model.sense * reduced)
