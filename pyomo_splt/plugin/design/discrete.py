"""A model with an `Equilibrium` and binary Vars, as a search over designs."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.repn import generate_standard_repn

from pyomo_splt.core.arrays import Flags, Floats
from pyomo_splt.core.budget import Budget
from pyomo_splt.core.options import Options
from pyomo_splt.plugin.design.fingerprints import fingerprint_of
from pyomo_splt.plugin.design.model import DesignModel
from pyomo_splt.plugin.design.search import FEASIBLE, Design, search_continuous
from pyomo_splt.traffic.assignment import solve_from
from pyomo_splt.traffic.components.component import inputs_of
from pyomo_splt.traffic.components.equilibrium import Equilibrium
from pyomo_splt.traffic.components.keywords import Algebra
from pyomo_splt.traffic.projects import bounds, local_search, searching
from pyomo_splt.traffic.projects.alternatives import (
    MOST_CHOICES_A_LINK,
    Alternatives,
    Variants,
    states,
)
from pyomo_splt.traffic.projects.record import Record, Tried
from pyomo_splt.traffic.projects.rows import DesignRows
from pyomo_splt.traffic.projects.runner import Runner, open_runner
from pyomo_splt.traffic.projects.trials import EXACT, Finding, Trials, answers


class _Linear(NamedTuple):
    """The function constant + weights·x."""

    constant: float
    weights: Floats  # One for each of the model's variables.


def solve_design(
    model: BlockData, equilibria: list[Equilibrium], options: Options, write: Callable[[str], None]
) -> Design:
    """Solve a model with equilibria, by the search that suits its variables."""
    flat = DesignModel(model, equilibria)
    if not flat.is_binary.any():
        return search_continuous(flat, options, write)
    searching.check_options(options)
    return _Discrete(flat, options, write).solve()


class _Discrete:
    """A search over the binary Vars. A design has a flag for each, and `columns` has their places in x."""

    def __init__(self, model: DesignModel, options: Options, write: Callable[[str], None]) -> None:
        self.model = model
        self.options = options
        self.write = write
        self.columns = model.first + np.flatnonzero(model.is_binary)
        low = np.ceil(model.lower[model.is_binary]) > 0
        high = np.floor(model.upper[model.is_binary]) > 0
        self.choices = searching.SearchSpace(low, high, np.rint(model.start[model.is_binary]) > 0)
        self.rows = self._rows_on_binaries()

    def _rows_on_binaries(self) -> DesignRows:
        """Gather the linear rows in binary Vars alone, which can be checked without an equilibrium."""
        model = self.model
        rows = []
        forms = []
        for i, row in enumerate(model.rows):
            form = self._linear(getattr(row, "body", row))
            if form is not None and not np.delete(form.weights, self.columns).any():
                rows.append(i)
                forms.append(form)
        self._has_other_rows = len(rows) < len(model.rows)
        shift = np.array([form.constant for form in forms])
        weights = np.array([form.weights[self.columns] for form in forms])
        weights = weights.reshape(len(rows), len(self.columns))
        return DesignRows(weights, model.row_lower[rows] - shift, model.row_upper[rows] - shift)

    def _linear(self, expression: Algebra) -> _Linear | None:
        """Return the expression as a linear form, or None if it is not linear."""
        found = generate_standard_repn(expression, quadratic=False)
        if not found.is_linear():
            return None
        columns = [self.model.column[id(v)] for v in found.linear_vars]
        weights = np.bincount(np.array(columns, int), found.linear_coefs, len(self.model.variables))
        return _Linear(float(found.constant), weights.astype(float))

    def _x(self, design: Flags, answers: Floats | None = None) -> Floats:
        """Return x for a design, with the continuous Vars at their start, and zero for unknown answers."""
        x = np.append(np.zeros(self.model.first) if answers is None else answers, self.model.start)
        x[self.columns] = design
        return x

    def _judged(self, x: Floats) -> Tried:
        """Return the objective at x, and the rows' violation if it is beyond the tolerance."""
        value, violation = self.model.judged(x)
        return Tried(violation if violation > FEASIBLE else 0.0, value, True)

    def _record(self, periods: list[Alternatives], runner: Runner | None = None) -> Record:
        """Open the record of the designs that are tried, which also keeps the checkpoint."""
        model = self.model
        names = [model.variables[k].name for k in self.columns]
        fingerprint = partial(fingerprint_of, model, periods)
        return Record(self.rows, names, fingerprint, self.options, self.write, model.sense, runner)

    def solve(self) -> Design:
        """Search with one equilibrium per design and period if possible, and else with inner searches."""
        periods = [self._alternatives(i) for i in range(len(self.model.equilibria))]
        if not self.model.is_binary.all() or None in periods:
            return self._with_inner_searches()
        return self._by_equilibria([period for period in periods if period])

    def _alternatives(self, i: int) -> Alternatives | None:
        """List the figures that each link of equilibrium i has under every design.

        Returns None if a link depends on too many Vars, or if the trips depend on the design.
        """
        model = self.model
        inputs = inputs_of(self.model.equilibria[i])
        if not model.is_binary.all():
            return None
        in_inputs, in_built = model.used_by(i)
        by_link = dict[int, set[int]]()  # The places in the design that each link depends on.
        links = np.concatenate([*inputs.links.values(), inputs.buildable]).tolist()
        on_links = len(links) - len(inputs.buildable)
        for link, used in zip(links, in_inputs[:on_links] + in_built, strict=True):
            by_link.setdefault(link, set()).update(used)
        trips_vary = any(in_inputs[on_links:])
        if trips_vary or any(len(used) > MOST_CHOICES_A_LINK for used in by_link.values()):
            return None
        known: dict[bytes, tuple[dict[str, Floats], Floats]] = {}

        def figures(design: Flags) -> tuple[dict[str, Floats], Floats]:
            """Return the inputs' values by kind, and which links are built."""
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
            is_open = is_open & (by_name.get("capacity", 1) != 0)
            variants.append(Variants(link, np.array(sorted(used), int), is_open, by_name))
        trips = figures(self.choices.start)[0]["trips"]
        return Alternatives(inputs.base.varied(None, {}, inputs.trips_at(trips)), variants)

    def _time_weights(self, goal: _Linear | None, periods: list[Alternatives]) -> Floats | None:
        """Return each period's weight, if the model only minimises total times plus the projects' costs."""
        if goal is None or self._has_other_rows:
            return None
        total_times = np.cumsum([2 * period.base.layout.links + 1 for period in periods]) - 1
        weights = goal.weights[total_times]
        uses_other_answers = np.delete(goal.weights[: self.model.first], total_times).any()
        if uses_other_answers or not (weights >= 0).all():
            return None
        return weights

    def _by_equilibria(self, periods: list[Alternatives]) -> Design:
        """Search over designs that are all binary, where a trial is one equilibrium for each period."""
        model = self.model
        objective = 0.0 if model.objective is None else model.sense * model.objective.expr
        goal = self._linear(objective)
        weights = self._time_weights(goal, periods)
        is_time = weights is not None
        if weights is not None:
            periods = [
                replace(period, weight=float(weight))
                for period, weight in zip(periods, weights, strict=True)
            ]
        trials = Trials(periods, len(self.columns), not is_time)

        def judge(design: Flags, found: Finding) -> Tried:
            return self._judged(self._x(design, found.answers))

        with open_runner(trials, self.options, "Search over designs", self.write) as runner:
            record = self._record(periods, runner)
            if goal is not None and is_time:
                solution = searching.least_time(
                    record, trials, runner, self.choices, goal.weights[self.columns], goal.constant
                )
            else:
                solution = searching.by_values(record, runner, self.choices, judge)
            solution.workers = runner.workers
            design = next((design for design, _ in record.ranked(1)), None)
            record.publish_end(solution, design)
        if design is None:
            return Design(model, solution)
        results = [
            solve_from(None, period.instance(design), Options(rel_gap=EXACT)) for period in periods
        ]
        return Design(model, solution, self._x(design, answers(results)), results)

    def _with_inner_searches(self) -> Design:
        """Give each design a search over the continuous Vars, in this process."""
        model = self.model
        found = dict[bytes, Design]()  # The inner search of the best design so far.
        inner = Options(rel_gap=self.options.rel_gap, threads=self.options.threads)
        if self.options.has_cluster:
            self.write("the inner searches need the Pyomo model, so they run in this process")
        record = self._record(
            [Alternatives(inputs_of(equilibrium).base, []) for equilibrium in model.equilibria]
        )

        def solved(design: Flags, budget: Budget) -> Design | None:
            """Search with the binary Vars fixed, or return None if the design leaves trips no route."""
            x = self._x(design)
            fixed = copy.copy(model)
            fixed.lower = np.where(model.is_binary, x[model.first :], model.lower)
            fixed.upper = np.where(model.is_binary, x[model.first :], model.upper)
            for i, equilibrium in enumerate(model.equilibria):
                instance = inputs_of(equilibrium).instance(model.inputs(i, x), model.built(i, x))
                if bounds.ways_out(Alternatives(instance, []), instance) is not None:
                    return None
            return search_continuous(fixed, budget.limiting(inner), lambda line: None)

        def attempt(designs: list[Flags]) -> None:
            """Search from each design, and record its value."""
            for design in designs:
                searched = solved(design, record.budget)
                if searched is None or searched.x is None:
                    record.add(design, Tried(0.0, math.inf, True))
                    continue
                record.add(design, self._judged(searched.x))
                found[design.tobytes()] = searched
                leader, _ = record.ranked(1)[0]
                for key in found.keys() - {leader.tobytes()}:
                    del found[key]

        is_exact = bool(model.is_binary.all())
        solution = record.run(
            lambda: local_search.search(record, *self.choices, attempt, 1, is_exact), "local search"
        )
        ranked = record.ranked(1)
        if not ranked:
            return Design(model, solution)
        design, _ = ranked[0]
        # A design that came from a checkpoint has to be searched again.
        best = found.get(design.tobytes()) or solved(design, Budget(None))
        if best is None:
            return Design(model, solution)
        return Design(model, solution, best.x, best.results)
