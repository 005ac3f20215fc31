"""A model with equilibria, as functions of its design variables alone.

The vector x has each equilibrium's flows, times and total time, and then the design. A function's gradient in
the design takes one adjoint solve for each equilibrium that it uses.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from pyomo.core import Constraint, Objective, minimize
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from scipy.sparse.linalg import lsqr

from pyomo_splt.core.arrays import Floats, dot
from pyomo_splt.core.budget import Budget, Stop
from pyomo_splt.core.errors import ModelError
from pyomo_splt.core.evaluate import totals_at
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Status
from pyomo_splt.plugin.by_rule import component as by_rule
from pyomo_splt.plugin.design.functions import Functions
from pyomo_splt.plugin.reading.components import check_components
from pyomo_splt.traffic.assignment import solve_from
from pyomo_splt.traffic.components.component import Traffic, inputs_of
from pyomo_splt.traffic.components.equilibrium import DriversAnswer, Equilibrium, check_intact
from pyomo_splt.traffic.components.flows import is_expanded_flows, unexpanded
from pyomo_splt.traffic.components.keywords import Algebra
from pyomo_splt.traffic.projects.trials import answers
from pyomo_splt.traffic.result import Result, record_of

_GAP = 1e-9  # Each equilibrium is solved to this gap, unless a smaller one is asked for.
_NO_BOUND = 1e20  # By the convention of solvers, a bound this large is none.
_EMPTY = 1e-7  # A link is empty if it has less than this share of the largest flow.
# A link that is to draw traffic undercuts the cheapest route by this share of a usual trip's cost.
_OPENING = 1e-3
_ACCURACY = 1e-5  # The relative accuracy of a gradient.
# An exact term adds this share of itself to its row's size, which leaves room for its rounding alone.
_EXACT_SHARE = 1e-7


class Trial(NamedTuple):
    """The model at one design, with its equilibria solved."""

    x: Floats
    values: Floats  # The objective to minimise, and then each row.
    slopes: sp.csr_array  # The slopes of the values in x.
    results: list[Result]
    inputs: list[sp.csr_array]  # For each equilibrium, its inputs' slopes in x.


class DesignModel:
    """A Pyomo model with equilibria, read for a search.

    `variables` has the drivers' answers, and from `first` on the design. `lower`, `upper` and
    `is_binary` describe the design alone. `rows` has the constraints, and then the answers that have bounds.
    """

    def __init__(self, model: BlockData, equilibria: list[Equilibrium]) -> None:
        check_components(model, DriversAnswer)
        if flows := unexpanded(model):
            raise ModelError(
                f"Flows '{flows[0].name}' stands beside an Equilibrium; make it one too"
            )
        if blocks := by_rule.unexpanded(model):
            raise ModelError(f"Blocks '{blocks[0].name}' cannot stand beside an Equilibrium")
        for block in equilibria:
            check_intact(block)
        self.equilibria = equilibria
        self.variables: list[VarData] = []
        for block in equilibria:
            self.variables += [*block.flow.values(), *block.time.values(), block.total_time]
        self.column = {id(v): i for i, v in enumerate(self.variables)}
        self.first = len(self.variables)

        goals = list(model.component_data_objects(Objective, active=True))
        if len(goals) > 1:
            raise ModelError(f"Objectives '{goals[0].name}' and '{goals[1].name}' are both active")
        self.objective = goals[0] if goals else None
        self.sense = 1.0 if not goals or goals[0].sense == minimize else -1.0
        guards = {id(equilibrium.needs_splt) for equilibrium in equilibria}
        self.constraints = [
            c for c in model.component_data_objects(Constraint, active=True) if id(c) not in guards
        ]
        bounded = _bounded_answers(self.variables)
        self.rows = [*self.constraints, *bounded]

        # Reading the expressions appends the design's variables, as they are met.
        self._functions = self._objective_and_rows(bounded)
        self.row_lower, self.row_upper = _ends(self.rows)
        self._inputs = [self._inputs_of(e, inputs_of(e).expressions) for e in equilibria]
        self._built = [self._inputs_of(e, inputs_of(e).built) for e in equilibria]

        design = self.variables[self.first :]
        self.lower, self.upper = _ends(design)
        self.is_binary = np.array([not v.is_continuous() for v in design], bool)
        for block, built in zip(equilibria, self._built, strict=True):
            if not all(self.is_binary[k - self.first] for used in built.columns for k in used):
                raise ModelError(f"`built` of '{block.name}' uses a Var that is not binary")
        self.fixed = np.zeros(len(self.variables), bool)

    def _objective_and_rows(self, bounded: list[VarData]) -> Functions:
        """Read the objective to minimise, the constraints, and the answers that have bounds."""
        goal = (0.0, "")
        if self.objective is not None:
            goal = (self.sense * self.objective.expr, f"Objective '{self.objective.name}'")
        constraints = [(c.body, f"Constraint '{c.name}'") for c in self.constraints]
        bounds = [(v, v.name) for v in bounded]
        return Functions([goal, *constraints, *bounds], self._column_of)

    def _column_of(self, variable: VarData) -> int:
        """Return a variable's place in x. A new variable is checked, and joins the design."""
        if id(variable) in self.column:
            return self.column[id(variable)]
        block = variable.parent_block()
        if isinstance(block, Traffic) and not is_expanded_flows(block):
            raise ModelError(
                f"Var '{variable.name}' belongs to traffic that is not active in this model"
            )
        lower, upper = _ends([variable])
        is_binary = variable.is_integer() and 0 <= lower[0] <= upper[0] <= 1
        if not (variable.is_continuous() or is_binary):
            raise ModelError(
                f"Var '{variable.name}' is not continuous or binary, and a design's must be"
            )
        self.column[id(variable)] = len(self.variables)
        self.variables.append(variable)
        return self.column[id(variable)]

    def _inputs_of(self, equilibrium: Equilibrium, expressions: list[Algebra]) -> Functions:
        """Read some of an equilibrium's inputs, which may not use the drivers' answers."""
        owner = f"an input of '{equilibrium.name}'"
        functions = Functions([(expression, owner) for expression in expressions], self._column_of)
        if answered := [k for used in functions.columns for k in used if k < self.first]:
            name = self.variables[answered[0]].name
            raise ModelError(
                f"{owner} uses '{name}'; a cost that rises with flow belongs in a delay"
            )
        return functions

    @property
    def components(self) -> list[Equilibrium]:
        return self.equilibria

    @property
    def start(self) -> Floats:
        """The design that the Vars hold, moved into its bounds."""
        values = [v.value or 0.0 for v in self.variables[self.first :]]
        return np.clip(np.array(values, float), self.lower, self.upper)

    def inputs(self, i: int, x: Floats) -> Floats:
        """Return the values of equilibrium i's inputs."""
        return self._inputs[i].at(x)[0]

    def built(self, i: int, x: Floats) -> Floats:
        """Return 1 or 0 for each link that equilibrium i may build."""
        values = self._built[i].at(x)[0]
        if not np.isin(values, (0, 1)).all():
            raise ModelError(
                f"`built` of '{self.equilibria[i].name}' must be 0 or 1, as a binary Var or one minus it is"
            )
        return values

    def used_by(self, i: int) -> tuple[list[set[int]], list[set[int]]]:
        """Return the places in the design that each input, and each link to build, of equilibrium i uses."""

        def places(functions: Functions) -> list[set[int]]:
            return [{k - self.first for k in used} for used in functions.columns]

        return places(self._inputs[i]), places(self._built[i])

    def judged(self, x: Floats) -> tuple[float, float]:
        """Return the objective, and the relative violation of the rows."""
        values, slopes = self._functions.at(x)
        return float(values[0]), self.violation(x, values, slopes)

    def violation(self, x: Floats, values: Floats, slopes: sp.csr_array) -> float:
        """Return the largest violation of a row, relative to that row's size."""
        size = self.row_sizes(x, slopes)
        over = np.maximum(self.row_lower - values[1:], values[1:] - self.row_upper).clip(0.0)
        return float((over / np.maximum(size + over, 1e-300)).max(initial=0.0))

    def row_sizes(self, x: Floats, slopes: sp.csr_array) -> Floats:
        """Return what each row's tolerance is a share of. The first of the `slopes` is the objective's.

        That is Σ|slope·x|. But a binary or pinned Var is exact, so its term counts for no more than the row's other
        terms can. Otherwise the M of `toll ≤ M·(1 − y)` would leave room for a toll.
        """
        is_exact = np.append(
            np.zeros(self.first, bool), self.is_binary | (self.lower == self.upper)
        )
        weights = abs(slopes[1:])
        amounts = np.nan_to_num(np.abs(x), posinf=0.0)
        exact = weights @ np.where(is_exact, amounts, 0.0)
        inexact = weights @ np.where(is_exact, 0.0, amounts)
        usual = weights @ np.where(is_exact, 0.0, np.maximum(amounts, 1.0))
        return inexact + np.minimum(exact, usual) + _EXACT_SHARE * exact

    def trial(self, design: Floats, last: Trial | None, options: Options, budget: Budget) -> Trial:
        """Solve the equilibria at a design, from the last trial's. Raise a `Stop` if one is not reached."""
        x = np.append(np.zeros(self.first), design)
        results = []
        inputs = []
        first = 0
        for i, equilibrium in enumerate(self.equilibria):
            values, slopes = self._inputs[i].at(x)
            # The first trial has no time limit, so that there is always a design to return.
            inner = _inner(options, budget if last else Budget(None))
            instance = inputs_of(equilibrium).instance(values, self.built(i, x))
            result = solve_from(last.results[i] if last else None, instance, inner)
            if result.status != Status.CONVERGED:
                raise budget.stop or Stop(
                    Status.STALLED, f"the equilibrium '{equilibrium.name}' ended as {result.status}"
                )
            answer = answers([result])
            x[first : first + len(answer)] = answer
            first += len(answer)
            results.append(result)
            inputs.append(slopes)
        return Trial(x, *self._functions.at(x), results, inputs)

    def _each(self, trial: Trial) -> Iterator[tuple[Equilibrium, Result, sp.csr_array]]:
        """Pair each equilibrium with its result and its inputs' slopes."""
        return zip(self.equilibria, trial.results, trial.inputs, strict=True)

    def marginal_tolls(self, trial: Trial, options: Options, budget: Budget) -> Floats | None:
        """Return the design whose extra costs are nearest the tolls of the system optimum, if it has any to set.

        No gradient sees a route that nobody uses yet, and these tolls open the right ones.
        """
        rows = []
        wanted = []
        for equilibrium, result, slopes in self._each(trial):
            links = inputs_of(equilibrium).links["extra_cost"]
            instance = copy.copy(record_of(result).instance)
            if slopes[: len(links)].nnz and not (instance.has_models or instance.is_system_optimum):
                instance.settings = replace(instance.settings, objective="so")
                untolled = instance.varied(-instance.extra_cost, {}, None)
                best = solve_from(result, untolled, _inner(options, budget))
                toll = best.flow * totals_at(instance.delays.terms(False), best.flow).h
                extra = instance.extra_cost[links]
                rows.append(slopes[: len(links), self.first :])
                wanted.append(toll[links] - extra)
        if not rows:
            return None
        step = lsqr(sp.vstack(rows), np.nan_to_num(np.concatenate(wanted)))[0]
        return np.clip(trial.x[self.first :] + step, self.lower, self.upper)

    def natural_units(self, trial: Trial) -> Floats:
        """Return each design variable's change that doubles a trip's cost, a capacity or a pair's trips.

        It is NaN for a variable that no equilibrium uses.
        """
        rate = np.zeros(len(self.variables))
        for i, (equilibrium, result) in enumerate(zip(self.equilibria, trial.results, strict=True)):
            parts = inputs_of(equilibrium).split(np.abs(self._inputs[i].at(trial.x)[0]))
            for name in ("extra_cost", "free_flow_time"):
                parts[name][:] = _trip_cost(result)
            usual = result.flow[result.flow > 0].mean() if result.flow.any() else 1.0
            for name in ("capacity", "trips"):
                parts[name][:] = np.maximum(parts[name], usual)
            size = np.concatenate(list(parts.values()))
            if len(size):
                relative = abs(trial.inputs[i]).multiply(1 / size[:, None])
                rate = np.maximum(rate, relative.max(axis=0).toarray())
        return 1 / np.where(rate > 0, rate, np.nan)[self.first :]

    def reopening(self, trial: Trial) -> Floats | None:
        """Return the nearest design at which empty links begin to draw traffic, if their costs can fall that far.

        While a link is empty, every derivative in its cost is zero, so no gradient leads there.
        """
        design = trial.x[self.first :]
        step = np.zeros(len(self.lower))
        for equilibrium, result, slopes in self._each(trial):
            inputs = inputs_of(equilibrium)
            # Each input's link, with −1 for trips.
            links = np.concatenate([*inputs.links.values(), np.full(len(inputs.pairs), -1)])
            is_cost = np.zeros(len(links), bool)
            for name in ("extra_cost", "free_flow_time"):
                inputs.split(is_cost)[name][:] = True
            is_empty_cost = is_cost & (result.flow[links] <= _EMPTY * result.flow.max())
            if not is_empty_cost.any():
                continue
            excess = record_of(result).sensitivity.excess_cost()[links]
            fall = excess + _OPENING * _trip_cost(result)
            entries = sp.coo_array(slopes[:, self.first :])
            for i, k, slope in zip(entries.row, entries.col, entries.data, strict=True):
                if not (is_empty_cost[i] and slope):
                    continue
                change = -fall[i] / slope
                is_allowed = self.lower[k] <= design[k] + change <= self.upper[k]
                is_nearest = step[k] == 0 or abs(change) < abs(step[k])
                if np.isfinite(change) and is_allowed and is_nearest:
                    step[k] = change
        return design + step if step.any() else None

    def gradient(self, trial: Trial, row: int) -> Floats:
        """Return the gradient of one of the trial's values in the design, as the drivers answer it."""
        direct = trial.slopes[[row]].toarray()[0]
        gradient = direct.copy()
        first = 0
        for equilibrium, result, slopes in self._each(trial):
            links = len(result.flow)
            in_answers = direct[first : first + 2 * links + 1]
            first += len(in_answers)
            if in_answers.any() and slopes.nnz:
                by_flow = in_answers[:links]
                by_time = in_answers[links:-1]
                in_inputs = _in_inputs(equilibrium, result, by_flow, by_time, in_answers[-1])
                gradient += in_inputs @ slopes
        return gradient[self.first :]


def _bounded_answers(variables: list[VarData]) -> list[VarData]:
    """List the drivers' answers that have bounds other than ≥ 0, and refuse any that is fixed."""
    for variable in variables:
        if variable.fixed:
            raise ModelError(
                f"Var '{variable.name}' is the drivers' answer, and cannot be fixed; write a Constraint"
            )
    lower, upper = _ends(variables)
    bounded = ((lower > -np.inf) & (lower != 0)) | (upper < np.inf)
    return [variables[i] for i in np.flatnonzero(bounded)]


def _trip_cost(result: Result) -> float:
    """Return the average cost of a trip, or 1 if that is zero."""
    used = result.flow > 0
    trips = record_of(result).instance.most_flow or 1.0
    return dot(result.flow[used], result.cost[used]) / trips or 1.0


def _inner(options: Options, budget: Budget) -> Options:
    """Return the options for solving one equilibrium within the budget."""
    gap = min(options.rel_gap, _GAP)
    return budget.limiting(
        Options(rel_gap=gap, threads=options.threads, scheduler=options.scheduler)
    )


def _in_inputs(
    equilibrium: Equilibrium, result: Result, by_flow: Floats, by_time: Floats, by_total_time: float
) -> Floats:
    """Turn a function's slopes in an equilibrium's answers into slopes in its inputs, by an adjoint solve."""
    sensitivity = record_of(result).sensitivity
    inputs = inputs_of(equilibrium)
    by_total = np.append(by_flow, 0.0)
    if by_total_time:
        totals, times = sensitivity.of_total_time()
        by_total = by_total + by_total_time * totals
        by_time = by_time + by_total_time * times
    found = sensitivity.adjoint(by_total, by_time, _ACCURACY)
    parts = []
    for name, links in inputs.links.items():
        if not len(links):
            continue
        if name == "extra_cost":
            parts.append(found.flows[links])
        else:
            parts.append(sensitivity.in_column(name, found, by_time)[links])
    if len(inputs.pairs):
        slopes = sensitivity.in_trips(found)
        listed = inputs.base.origins  # Their trips are the demand's multiplier.
        parts.append(
            np.array([slopes[q][k] * listed[q].trips[k] for q, k in inputs.pairs.tolist()])
        )
    return np.concatenate(parts)


def _ends(items: Sequence[VarData | ConstraintData]) -> tuple[Floats, Floats]:
    """Return the lower and upper bounds of variables or constraints, infinite where there is none."""
    lower = np.array([-np.inf if item.lb is None else item.lb for item in items], float)
    upper = np.array([np.inf if item.ub is None else item.ub for item in items], float)
    lower[lower <= -_NO_BOUND] = -np.inf
    upper[upper >= _NO_BOUND] = np.inf
    return lower, upper
