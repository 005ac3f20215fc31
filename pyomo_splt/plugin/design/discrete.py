"""A model with an `Equilibrium` and binary Vars, as a search over designs."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyomo.repn import generate_standard_repn

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.budget import Budget
from pyomo_splt.core.options import Options
from pyomo_splt.plugin.design.fingerprints import fingerprint_of
from pyomo_splt.plugin.design.model import DesignModel
from pyomo_splt.plugin.design.search import FEASIBLE, Design, search_continuous
from pyomo_splt.traffic.assignment import solve_from
from pyomo_splt.traffic.components.component import inputs_of
from pyomo_splt.traffic.components.equilibrium import Equilibrium
from pyomo_splt.traffic.projects import bounds, local_search, searching
from pyomo_splt.traffic.projects.alternatives import (
    MOST_CHOICES_A_LINK,
    Alternatives,
    Variants,
    states,
)
from pyomo_splt.traffic.projects.record import Record, Tried
from pyomo_splt.traffic.projects.rows import DesignRows
from pyomo_splt.traffic.projects.runner import open_runner
from pyomo_splt.traffic.projects.trials import EXACT, Finding, Trials, answers


class _Linear(NamedTuple):
    constant: float
    weights: Floats  # Of all the model's variables.


def solve_design(
    model: Any, equilibria: list[Equilibrium], options: Options, write: Callable[[str], None]
) -> Design:
    flat = DesignModel(model, equilibria)
    if not flat.is_binary.any():
        return search_continuous(flat, options, write)
    searching.check_options(options)
    return _Discrete(flat, options, write).solve()


class _Discrete:
    def __init__(self, model: DesignModel, options: Options, write: Callable[[str], None]) -> None:
        self.model = model
        self.options = options
        self.write = write
        self.columns = model.first + np.flatnonzero(model.is_binary)
        low = np.ceil(model.lower[model.is_binary]) > 0
        high = np.floor(model.upper[model.is_binary]) > 0
        self.choices = searching.SearchSpace(low, high, np.rint(model.start[model.is_binary]) > 0)
        linear = [self._linear(getattr(row, "body", row)) for row in model.rows]
        plain = [
            i
            for i, form in enumerate(linear)
            if form is not None and not np.delete(form.weights, self.columns).any()
        ]
        forms: Any = [linear[i] for i in plain]
        shift = np.array([form.constant for form in forms])
        weights = np.array([form.weights[self.columns] for form in forms]).reshape(
            len(plain), len(self.columns)
        )
        self.rows = DesignRows(
            weights, model.row_lower[plain] - shift, model.row_upper[plain] - shift
        )
        self._has_other_rows = len(plain) < len(linear)

    def _linear(self, expression: Any) -> _Linear | None:
        found = generate_standard_repn(expression, quadratic=False)
        if not found.is_linear():
            return None
        columns = [self.model.column[id(v)] for v in found.linear_vars]
        weights = np.bincount(np.array(columns, int), found.linear_coefs, len(self.model.variables))
        return _Linear(float(found.constant), weights.astype(float))

    def _x(self, design: Ints, answers: Floats | None = None) -> Floats:
        x = np.append(np.zeros(self.model.first) if answers is None else answers, self.model.start)
        x[self.columns] = design
        return x

    def _judged(self, x: Floats) -> Tried:
        value, violation = self.model.judged(x)
        return Tried(violation if violation > FEASIBLE else 0.0, value, True)

    def _record(self, periods: list[Alternatives]) -> Record:
        model = self.model
        names = [model.variables[k].name for k in self.columns]
        fingerprint = partial(fingerprint_of, model, periods)
        return Record(self.rows, names, fingerprint, self.options, self.write, model.sense)

    def solve(self) -> Design:
        periods = [self._alternatives(i) for i in range(len(self.model.equilibria))]
        if not self.model.is_binary.all() or None in periods:
            return self._with_inner_searches()
        return self._by_equilibria([period for period in periods if period])

    def _alternatives(self, i: int) -> Alternatives | None:
        """None if the links' figures cannot be listed for every design, or the trips depend on it."""
        model = self.model
        inputs = inputs_of(self.model.equilibria[i])
        if not model.is_binary.all():
            return None
        (in_inputs, in_built) = model.used_by(i)
        by_link = dict[int, set[int]]()
        links = np.concatenate([*inputs.links.values(), inputs.buildable]).tolist()
        on_links = len(links) - len(inputs.buildable)
        for link, used in zip(links, in_inputs[:on_links] + in_built, strict=True):
            by_link.setdefault(link, set()).update(used)
        if any(in_inputs[on_links:]) or any(
            len(used) > MOST_CHOICES_A_LINK for used in by_link.values()
        ):
            return None
        known: dict[bytes, tuple[dict[str, Floats], Floats]] = {}

        def figures(design: Ints) -> tuple[dict[str, Floats], Floats]:
            if design.tobytes() not in known:
                x = self._x(design)
                known[design.tobytes()] = inputs.split(model.inputs(i, x)), model.built(i, x)
            return known[design.tobytes()]

        variants = []
        for link, used in by_link.items():
            found = [figures(design) for design in states(sorted(used), len(self.columns))]
            by_name = {
                name: np.array([parts[name][at == link][0] for parts, _ in found])
                for name, at in inputs.links.items()
                if link in at
            }
            inputs.refuse_bad(link, by_name)
            is_open = np.array([built[inputs.buildable == link].all() for _, built in found])
            variants.append(
                Variants(
                    link,
                    np.array(sorted(used), int),
                    is_open & (by_name.get("capacity", 1) != 0),
                    by_name,
                )
            )
        trips = figures(self.choices.start)[0]["trips"]
        return Alternatives(inputs.base.varied(None, {}, inputs.trips_at(trips)), variants)

    def _by_equilibria(self, periods: list[Alternatives]) -> Design:
        model = self.model
        goal = self._linear(
            model.sense * model.objective.expr if model.objective is not None else 0.0
        )
        # Of the total times.
        ends = np.cumsum([2 * period.base.layout.links + 1 for period in periods]) - 1
        is_time = goal is not None and not self._has_other_rows and (goal.weights[ends] >= 0).all()
        if goal is not None and (
            is_time := is_time and not np.delete(goal.weights[: model.first], ends).any()
        ):
            periods = [
                replace(period, weight=float(weight))
                for period, weight in zip(periods, goal.weights[ends], strict=True)
            ]
        trials = Trials(periods, len(self.columns), not is_time)

        def judge(design: Ints, found: Finding) -> Tried:
            return self._judged(self._x(design, found.answers))

        with open_runner(trials, self.options) as runner:
            record = self._record(periods)
            if goal is not None and is_time:
                solution = searching.least_time(
                    record, trials, runner, self.choices, goal.weights[self.columns], goal.constant
                )
            else:
                solution = searching.by_values(record, runner, self.choices, judge)
            solution.workers = runner.workers
        for design, _ in record.ranked(1):
            results = [
                solve_from(None, period.instance(design), Options(rel_gap=EXACT))
                for period in periods
            ]
            return Design(
                model,
                solution,
                self._x(design, answers(results)),
                results,
            )
        return Design(model, solution)

    def _with_inner_searches(self) -> Design:
        """Each design gets a search over the continuous Vars, in this process."""
        model = self.model
        found = dict[bytes, Design]()
        inner = Options(rel_gap=self.options.rel_gap, threads=self.options.threads)
        if self.options.has_cluster:
            self.write("the inner searches need the Pyomo model, so they run in this process")
        record = self._record(
            [Alternatives(inputs_of(equilibrium).base, []) for equilibrium in model.equilibria]
        )

        def solved(design: Ints, budget: Budget) -> Design | None:
            fixed = copy.copy(model)
            x = self._x(design)
            fixed.lower, fixed.upper = (
                np.where(model.is_binary, x[model.first :], end)
                for end in (model.lower, model.upper)
            )
            for i, equilibrium in enumerate(model.equilibria):
                instance = inputs_of(equilibrium).instance(model.inputs(i, x), model.built(i, x))
                if bounds.ways_out(Alternatives(instance, []), instance) is not None:
                    return None
            return search_continuous(fixed, budget.limiting(inner), lambda line: None)

        def attempt(designs: list[Ints]) -> None:
            for design in designs:
                searched = solved(design, record.budget)
                if searched is None or searched.x is None:
                    record.add(design, Tried(0.0, math.inf, True))
                    continue
                record.add(design, self._judged(searched.x))
                found[design.tobytes()] = searched
                for key in found.keys() - {record.ranked(1)[0][0].tobytes()}:
                    del found[key]

        is_exact = bool(model.is_binary.all())
        solution = record.run(
            lambda: local_search.search(record, *self.choices, attempt, 1, is_exact), "local search"
        )
        for design, _ in record.ranked(1):
            if best := found.get(design.tobytes()) or solved(design, Budget(None)):
                return Design(model, solution, best.x, best.results)
        return Design(model, solution)
