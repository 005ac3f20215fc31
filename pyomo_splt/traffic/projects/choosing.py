"""`choose_projects`: the set of projects, within a budget, whose equilibrium has the least total time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pyomo_splt.core import values
from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.budget import Budget
from pyomo_splt.core.errors import InputError
from pyomo_splt.core.files import PathLike, reporting_failure, staged, write_json
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Status, relative
from pyomo_splt.traffic.assignment import parse_keywords, solve_from, write_warnings, writer
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.formats import sources
from pyomo_splt.traffic.formats.table import as_rows, write_columns
from pyomo_splt.traffic.outputs import page
from pyomo_splt.traffic.projects import tables
from pyomo_splt.traffic.projects.alternatives import Alternatives
from pyomo_splt.traffic.projects.rows import DesignRows
from pyomo_splt.traffic.result import Result
from pyomo_splt.traffic.scenario.instance import Instance, as_network

_TIE = 1e-9  # Total times that differ by this share are equal, to the accuracy of their equilibria.


@dataclass(frozen=True, eq=False)
class ProjectChoice:
    """The `chosen` projects, their `cost`, and their equilibrium, `result`, with its `total_time`.

    No set within the budget takes less time than `lower_bound`. `status` is "optimal" if that is within the gap.
    `next_best` lists other sets, each with its total time. `benefit_alone` has the time that each project saves by
    itself, and `benefit_within` what it saves beside the other chosen ones. Those are None where a set cuts a pair off.
    """

    status: str
    message: str
    chosen: list[Id]
    cost: float
    budget: float
    total_time: float
    lower_bound: float | None
    relative_gap: float | None
    next_best: list[tuple[list[Id], float]]
    project_cost: dict[Id, float]
    benefit_alone: dict[Id, float | None]
    benefit_within: dict[Id, float | None]
    trials: int
    solve_seconds: float
    notes: list[str]
    result: Result

    def summary(self) -> dict[str, Any]:
        """The contents of projects.json."""
        apart = ("project_cost", "benefit_alone", "benefit_within", "result")
        return {
            "format_version": 1,
            **{name: value for name, value in vars(self).items() if name not in apart},
            "next_best": [
                {"projects": names, "total_time": time} for names, time in self.next_best
            ],
            "projects": as_rows(self.table()),
        }

    def table(self) -> dict[str, list[Any]]:
        """The columns of projects.csv."""
        return {
            "project": list(self.project_cost),
            "cost": list(self.project_cost.values()),
            "chosen": [name in self.chosen for name in self.project_cost],
            "benefit_alone": list(self.benefit_alone.values()),
            "benefit_within": list(self.benefit_within.values()),
        }

    def __str__(self) -> str:
        def listed(names: list[Id]) -> str:
            return ", ".join(map(str, names)) or "nothing"

        number = partial(page.number, form=",.1f")

        gap = "" if self.relative_gap is None else f", gap {self.relative_gap:.1e}"
        lines = [
            f"{self.status}: build {listed(self.chosen)}, for {self.cost:,g} of {self.budget:,g}",
            f"total time {number(self.total_time)}, bound {number(self.lower_bound)}{gap}, {self.trials:,} trials",
            *filter(None, [self.message]),
            *(f"next best: {listed(names)}, with {number(time)}" for names, time in self.next_best),
            f"\n{'project':<20}{'cost':>14}{'chosen':>8}{'benefit alone':>18}{'within the set':>18}",
        ]
        for name, cost, chosen, alone, within in zip(*self.table().values(), strict=True):
            lines.append(
                f"{name!s:<20}{cost:>14,g}{'yes' if chosen else 'no':>8}{number(alone):>18}{number(within):>18}"
            )
        return "\n".join(lines)

    def write(self, folder: PathLike) -> None:
        """projects.json and projects.csv, beside the files of the chosen set's equilibrium."""
        table = self.table()
        with reporting_failure(folder), staged(folder, "summary.json", "projects.json") as scratch:
            self.result.write(scratch)
            write_columns(scratch / "projects.csv", table)
            write_json(scratch / "projects.json", self.summary())


def choose_projects(
    network: Any, demand: Any, projects: Any, budget: float, *, gap: float = 1e-8, next_best: int = 3,
    tee: bool | Callable[[str], None] = False, **keywords: Any,
) -> ProjectChoice:  # fmt: skip
    """Choose among the projects of a table of changes that has the further columns `project` and `cost`.

    The search also proves so many `next_best` sets. Other keywords are those of `assign`. `gap` and the limits are
    for the search, and `workers`, `scheduler` and `threads` spread its trials.
    """
    from pyomo_splt.cluster.jobs import open_runner  # These load numba.
    from pyomo_splt.traffic.projects import searching
    from pyomo_splt.traffic.projects.record import Record
    from pyomo_splt.traffic.projects.trials import EXACT, Job, Trials

    if not sources.is_table(projects):
        raise values.refusal(projects, "projects", "a file or a frame")
    budget = values.amount(budget, "budget")
    next_best = values.whole_number(next_best, "next_best")
    settings, options = parse_keywords(gap, keywords)
    searching.check_options(options)
    found, write = tables.read(as_network(network, settings.delays), projects), writer(tee)
    roads = Alternatives(Instance(found.network, demand, settings), found.variants)
    write_warnings(write, notes := roads.base.notes + found.notes)
    count, trials = len(found.names), Trials([roads], len(found.names), False)
    nothing, single = np.zeros(count, bool), np.eye(count, dtype=bool)
    rows = DesignRows(found.cost[None], np.array([-np.inf]), np.array([float(budget)]))
    digest = (
        searching.digest_of([roads], found.cost, float(budget), next_best)
        if options.checkpoint
        else ""
    )
    with open_runner(trials, options) as runner:
        record = Record(rows, list(map(str, found.names)), digest, options, write)
        choices = searching.SearchSpace(nothing, ~nothing, nothing)
        solution = searching.least_time(
            record, trials, runner, choices, np.zeros(count), 0.0, 1 + next_best
        )
        if solution.status == Status.INFEASIBLE:
            raise InputError("no set of projects within the budget carries every trip")
        ranked = record.ranked(1 + next_best)
        best = ranked[0][0] if ranked else nothing  # A limit may have come before any trial ended.

        def total_times(*designs: Ints) -> Floats:
            jobs = [Job(design, False) for design in designs]
            return np.array([finding.least for _, finding in runner.map(jobs, Budget(None))])

        start, least = total_times(nothing, best)
        enough, alone = least * (1 + min(gap, _TIE)), total_times(*single)
        # A project that saves nothing is left out, the dearest first.
        while (idle := best & ((toggled := total_times(*best ^ single)) <= enough)).any():
            dearest = np.where(idle, found.cost, -1.0).argmax()
            best, least = best ^ single[dearest], toggled[dearest]
    start, least = float(start), float(least)
    if least == math.inf:
        raise InputError(
            f"{solution.message} before any set of projects was found that carries every trip"
        )

    def named(design: Ints) -> list[Id]:
        return [name for name, flag in zip(found.names, design, strict=True) if flag]

    def saving(without: float, with_it: float) -> float | None:
        return without - with_it if max(without, with_it) < math.inf else None

    within = (
        saving(other, least) if flag else saving(least, other)
        for other, flag in zip(toggled.tolist(), best, strict=True)
    )
    bound = None if solution.bound is None else min(solution.bound, least)
    return ProjectChoice(
        "optimal" if solution.status == Status.CONVERGED else str(solution.status),
        solution.message,
        named(best),
        float(found.cost @ best),
        float(budget),
        least,
        bound,
        None if bound is None else relative(least - bound, least),
        [(named(y), tried.least) for y, tried in ranked if (y != best).any()][:next_best],
        dict(zip(found.names, found.cost.tolist(), strict=True)),
        {name: saving(start, time) for name, time in zip(found.names, alone.tolist(), strict=True)},
        dict(zip(found.names, within, strict=True)),
        solution.iterations,
        solution.seconds,
        notes,
        solve_from(None, roads.scenario(best), Options(rel_gap=100 * EXACT)),
    )
