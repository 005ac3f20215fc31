"""A model with equilibria, as functions of its design variables alone.

The vector x has each equilibrium's flows, times and total time, and then the design. A function's gradient in
the design takes one adjoint solve for each equilibrium that it uses.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from pyomo.core import Constraint, Objective, minimize
from scipy.sparse.linalg import lsqr

from pyomo_splt.core.arrays import Floats, dot
from pyomo_splt.core.budget import Budget, Stop
from pyomo_splt.core.errors import ModelError
from pyomo_splt.core.evaluate import totals_at
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Status
from pyomo_splt.plugin.design.functions import Functions
from pyomo_splt.plugin.reading.components import check_components
from pyomo_splt.traffic.assignment import solve_from
from pyomo_splt.traffic.components.component import Traffic, inputs_of
from pyomo_splt.traffic.components.equilibrium import DriversAnswer, Equilibrium, check_intact
from pyomo_splt.traffic.components.flows import unexpanded
from pyomo_splt.traffic.projects.trials import answers
from pyomo_splt.traffic.result import Result, record_of

_GAP = 1e-9  # Of each equilibrium, unless a smaller one is asked for.
_NO_BOUND = 1e20  # By the convention of solvers.
_EMPTY = 1e-7  # Of the largest flow.
_OPENING = 1e-3  # A link that is to draw traffic undercuts the cheapest route by this share of a usual trip's cost.
_ACCURACY = 1e-5  # Of a gradient.
_EXACT_SHARE = (
    1e-7  # With a tolerance of 1e-7, this leaves an exact term room for its rounding alone.
)


class Trial(NamedTuple):
    x: Floats
    values: Floats  # The objective to minimise, and then each row.
    slopes: sp.csr_array  # Of those, in x.
    results: list[Result]
    inputs: list[sp.csr_array]  # For each equilibrium, its inputs' slopes in x.


class DesignModel:
    def __init__(self, model: Any, equilibria: list[Equilibrium]) -> None:
        check_components(model, DriversAnswer)
        for flows in unexpanded(model):
            raise ModelError(f"Flows '{flows.name}' stands beside an Equilibrium; make it one too")
        for block in equilibria:
            check_intact(block)
        self.equilibria = equilibria
        self.variables = [
            v for e in equilibria for v in (*e.flow.values(), *e.time.values(), e.total_time)
        ]
        self.column = {id(v): i for i, v in enumerate(self.variables)}
        self.first = len(self.variables)  # Of the design.
        goals = list(model.component_data_objects(Objective, active=True))
        if len(goals) > 1:
            raise ModelError(f"Objectives '{goals[0].name}' and '{goals[1].name}' are both active")
        self.objective = goals[0] if goals else None
        self.sense = 1.0 if not goals or goals[0].sense == minimize else -1.0
        guards = {id(equilibrium.needs_splt) for equilibrium in equilibria}
        self.constraints = [
            c for c in model.component_data_objects(Constraint, active=True) if id(c) not in guards
        ]
        owned = [
            (self.sense * goals[0].expr, f"Objective '{goals[0].name}'") if goals else (0.0, "")
        ]
        owned += [(c.body, f"Constraint '{c.name}'") for c in self.constraints]
        lower, upper = _ends(self.variables)
        bounded = ((lower > -np.inf) & (lower != 0)) | (upper < np.inf)
        limited = [v for v, has in zip(self.variables, bounded, strict=True) if has or v.fixed]
        for v in limited:
            if v.fixed:
                raise ModelError(
                    f"Var '{v.name}' is the drivers' answer, and cannot be fixed; write a Constraint"
                )
        self.rows = [*self.constraints, *limited]
        self._functions = Functions(owned + [(v, v.name) for v in limited], self._column_of)
        self.row_lower, self.row_upper = _ends(self.rows)
        self._inputs = [self._inputs_of(e, inputs_of(e).expressions) for e in equilibria]
        self._built = [self._inputs_of(e, inputs_of(e).built) for e in equilibria]
        self.lower, self.upper = _ends(self.variables[self.first :])
        self.is_binary = np.array(
            [not v.is_continuous() for v in self.variables[self.first :]], bool
        )
        for block, built in zip(equilibria, self._built, strict=True):
            if not all(self.is_binary[k - self.first] for used in built.columns for k in used):
                raise ModelError(f"`built` of '{block.name}' uses a Var that is not binary")
        self.fixed = np.zeros(len(self.variables), bool)

    def _column_of(self, variable: Any) -> int:
        if id(variable) not in self.column:
            block = variable.parent_block()
            if isinstance(block, Traffic) and not getattr(block, "_is_expanded", False):
                raise ModelError(
                    f"Var '{variable.name}' belongs to traffic that is not active in this model"
                )
            (lower,), (upper,) = _ends([variable])
            is_binary = variable.is_integer() and 0 <= lower <= upper <= 1
            if not (variable.is_continuous() or is_binary):
                raise ModelError(
                    f"Var '{variable.name}' is not continuous or binary, and a design's must be"
                )
            self.column[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return self.column[id(variable)]

    def _inputs_of(self, equilibrium: Equilibrium, expressions: list[Any]) -> Functions:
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
        values = [v.value or 0.0 for v in self.variables[self.first :]]
        return np.clip(np.array(values, float), self.lower, self.upper)

    def inputs(self, i: int, x: Floats) -> Floats:
        return self._inputs[i].at(x)[0]

    def built(self, i: int, x: Floats) -> Floats:
        values = self._built[i].at(x)[0]
        if not np.isin(values, (0, 1)).all():
            raise ModelError(
                f"`built` of '{self.equilibria[i].name}' must be 0 or 1, as a binary Var or one minus it is"
            )
        return values

    def used_by(self, i: int) -> tuple[list[set[int]], list[set[int]]]:
        """For each of an equilibrium's inputs, and each link to build, the places in the design that it uses."""
        inputs, built = (
            [{k - self.first for k in used} for used in functions[i].columns]
            for functions in (self._inputs, self._built)
        )
        return inputs, built

    def judged(self, x: Floats) -> tuple[float, float]:
        """The objective, and the relative violation of the rows."""
        values, slopes = self._functions.at(x)
        return float(values[0]), self.violation(x, values, slopes)

    def violation(self, x: Floats, values: Floats, slopes: sp.csr_array) -> float:
        size = self.row_sizes(x, slopes)
        over = np.maximum(self.row_lower - values[1:], values[1:] - self.row_upper).clip(0.0)
        return float((over / np.maximum(size + over, 1e-300)).max(initial=0.0))

    def row_sizes(self, x: Floats, slopes: sp.csr_array) -> Floats:
        """What each row's tolerance is a share of. The first of the `slopes` is the objective's.

        That is Σ|slope·x|. But a binary or pinned Var is exact, so its term counts for no more than the row's other
        terms can. Otherwise the M of `toll ≤ M·(1 − y)` would leave room for a toll.
        """
        is_exact = np.append(
            np.zeros(self.first, bool), self.is_binary | (self.lower == self.upper)
        )
        weights = abs(slopes[1:])
        amounts = np.nan_to_num(np.abs(x), posinf=0.0)
        exact = weights @ (amounts * is_exact)
        inexact = weights @ (amounts * ~is_exact)
        usual = weights @ (np.maximum(amounts, 1.0) * ~is_exact)
        return inexact + np.minimum(exact, usual) + _EXACT_SHARE * exact

    def trial(self, design: Floats, last: Trial | None, options: Options, budget: Budget) -> Trial:
        """Raises a `Stop` if an equilibrium is not reached."""
        x = np.append(np.zeros(self.first), design)
        results = []
        inputs = []
        first = 0
        for i, equilibrium in enumerate(self.equilibria):
            values, slopes = self._inputs[i].at(x)
            inner = _inner(options, budget if last else Budget(None))
            instance = inputs_of(equilibrium).instance(values, self.built(i, x))
            result = solve_from(last.results[i] if last else None, instance, inner)
            if result.status != Status.CONVERGED:
                raise budget.stop or Stop(
                    Status.STALLED, f"the equilibrium '{equilibrium.name}' ended as {result.status}"
                )
            answer = answers([result])
            x[first : (first := first + len(answer))] = answer
            results.append(result)
            inputs.append(slopes)
        return Trial(x, *self._functions.at(x), results, inputs)

    def _each(self, trial: Trial) -> Iterator[tuple[Equilibrium, Result, sp.csr_array]]:
        return zip(self.equilibria, trial.results, trial.inputs, strict=True)

    def marginal_tolls(self, trial: Trial, options: Options, budget: Budget) -> Floats | None:
        """The design whose extra costs are nearest the tolls of the system optimum, if it has any to set.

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
        """For each design variable, the change that doubles a trip's cost, a capacity or a pair's trips."""
        rate = np.zeros(len(self.variables))
        for i, (equilibrium, result) in enumerate(zip(self.equilibria, trial.results, strict=True)):
            parts = inputs_of(equilibrium).split(np.abs(self._inputs[i].at(trial.x)[0]))
            parts["extra_cost"][:] = parts["free_flow_time"][:] = _trip_cost(result)
            usual = result.flow[result.flow > 0].mean() if result.flow.any() else 1.0
            for name in ("capacity", "trips"):
                parts[name][:] = np.maximum(parts[name], usual)
            size = np.concatenate(list(parts.values()))
            if len(size):
                relative = abs(trial.inputs[i]).multiply(1 / size[:, None])
                rate = np.maximum(rate, relative.max(axis=0).toarray())
        return 1 / np.where(rate > 0, rate, np.nan)[self.first :]

    def reopening(self, trial: Trial) -> Floats | None:
        """The nearest design at which empty links begin to draw traffic, if their costs can fall that far.

        While a link is empty, every derivative in its cost is zero, so no gradient leads there.
        """
        design = trial.x[self.first :]
        step = np.zeros(len(self.lower))
        for equilibrium, result, slopes in self._each(trial):
            links = np.concatenate(
                [
                    *inputs_of(equilibrium).links.values(),
                    np.full(len(inputs_of(equilibrium).pairs), -1),
                ]
            )
            is_cost = inputs_of(equilibrium).split(np.ones(len(links), bool))
            is_cost["capacity"][:] = is_cost["trips"][:] = False
            empty = np.concatenate(list(is_cost.values()))
            empty &= result.flow[links] <= _EMPTY * result.flow.max()
            if not empty.any():
                continue
            fall = record_of(result).sensitivity.excess_cost()[links] + _OPENING * _trip_cost(
                result
            )
            entries = sp.coo_array(slopes[:, self.first :])
            for i, k, slope in zip(entries.row, entries.col, entries.data, strict=True):
                change = -fall[i] / slope if empty[i] and slope else np.inf
                within = self.lower[k] <= design[k] + change <= self.upper[k]
                if np.isfinite(change) and within and not 0 < abs(step[k]) <= abs(change):
                    step[k] = change
        return design + step if step.any() else None

    def gradient(self, trial: Trial, row: int) -> Floats:
        """Of one of the trial's values, in the design."""
        direct = trial.slopes[[row]].toarray()[0]
        first = 0
        gradient = direct.copy()
        for equilibrium, result, slopes in self._each(trial):
            links = len(result.flow)
            part = direct[first : (first := first + 2 * links + 1)]
            if part.any() and slopes.nnz:
                gradient += (
                    _in_inputs(equilibrium, result, part[:links], part[links:-1], part[-1]) @ slopes
                )
        return gradient[self.first :]


def _trip_cost(result: Result) -> float:
    used = result.flow > 0
    return (
        dot(result.flow[used], result.cost[used]) / (record_of(result).instance.most_flow or 1.0)
        or 1.0
    )


def _inner(options: Options, budget: Budget) -> Options:
    gap = min(options.rel_gap, _GAP)
    return budget.limiting(
        Options(rel_gap=gap, threads=options.threads, scheduler=options.scheduler)
    )


def _in_inputs(
    equilibrium: Equilibrium, result: Result, by_flow: Floats, by_time: Floats, by_total_time: float
) -> Floats:
    sensitivity = record_of(result).sensitivity
    inputs = inputs_of(equilibrium)
    by_total = np.append(by_flow, 0.0)
    if by_total_time:
        totals, times = sensitivity.of_total_time()
        by_total = by_total + by_total_time * totals
        by_time = by_time + by_total_time * times
    found = sensitivity.adjoint(by_total, by_time, _ACCURACY)
    parts = [
        (found.flows if name == "extra_cost" else sensitivity.in_column(name, found, by_time))[
            links
        ]
        for name, links in inputs.links.items()
        if len(links)
    ]
    if len(inputs.pairs):
        slopes = sensitivity.in_trips(found)
        listed = inputs.base.origins  # Their trips are the demand's multiplier.
        parts.append(
            np.array([slopes[q][k] * listed[q].trips[k] for q, k in inputs.pairs.tolist()])
        )
    return np.concatenate(parts)


def _ends(items: list[Any]) -> tuple[Floats, Floats]:
    lower = np.array([-np.inf if item.lb is None else item.lb for item in items], float)
    upper = np.array([np.inf if item.ub is None else item.ub for item in items], float)
    lower[lower <= -_NO_BOUND] = -np.inf
    upper[upper >= _NO_BOUND] = np.inf
    return lower, upper
