"""The steps of `choose_projects`: the search, the projects' benefits, and the chosen set's equilibrium."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_splt.core.arrays import Flags
from pyomo_splt.core.budget import Budget, Deadline
from pyomo_splt.core.digests import digest
from pyomo_splt.core.errors import InputError, OutOfTime
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, Status, relative
from pyomo_splt.traffic.assignment import solve, write_warnings
from pyomo_splt.traffic.data.ids import Id, listed
from pyomo_splt.traffic.formats.pairs import Pairs
from pyomo_splt.traffic.instances.origins import UnservedTrips
from pyomo_splt.traffic.outputs import stored, summaries
from pyomo_splt.traffic.projects import fingerprints, released, searching
from pyomo_splt.traffic.projects.alternatives import Alternatives
from pyomo_splt.traffic.projects.appraisal import Appraisal, Measure, benefit_lost, time_taken
from pyomo_splt.traffic.projects.fingerprints import Fingerprint
from pyomo_splt.traffic.projects.listing import as_variants
from pyomo_splt.traffic.projects.outcome import ProjectChoice
from pyomo_splt.traffic.projects.rebuilding import Rebuilt
from pyomo_splt.traffic.projects.record import Record
from pyomo_splt.traffic.projects.rows import DesignRows
from pyomo_splt.traffic.projects.runner import Runner, open_runner
from pyomo_splt.traffic.projects.trials import EXACT, Finding, Trials, users_benefit
from pyomo_splt.traffic.result import Result, record_of

_TIE = 1e-9  # Total times that differ by this share are equal, to the accuracy of their equilibria.


class Selection:
    """One choice among a period's projects, with `budget` to spend and `next_best` further sets to find."""

    def __init__(
        self,
        period: Rebuilt,
        budget: float,
        next_best: int,
        options: Options,
        write: Callable[[str], None],
    ) -> None:
        self._period = period
        self._projects = period.projects
        self._budget = budget
        self._next_best = next_best
        self._options = options
        self._write = write
        self._notes = list(dict.fromkeys(period.base.notes + self._projects.notes))
        self._by_benefit = period.base.has_models
        self._listed: Alternatives | None = None
        self._results: dict[bytes, Result] = {}  # By design.
        self._baselines: list[Pairs] = []

    def _prepare(self) -> None:
        """Settle how designs are tried. The time that this takes counts towards the limit.

        With a checkpoint it does not: the digest needs the outcome, and each short run must get some trials done.
        """
        clock = Budget(None if self._options.checkpoint else self._options.time_limit)
        with suppress(OutOfTime):  # The search will then end at once.
            self._listed = as_variants(self._period, clock.deadline)
            if self._listed is None:
                self._check_samples(clock.deadline)
        if self._by_benefit:
            self._solve_baseline()
        if not self._options.checkpoint:
            self._options = clock.limiting(self._options)

    def _check_samples(self, deadline: Deadline) -> None:
        """Lay out every sample, so that a project which `assign` would refuse is refused before the search."""
        for _ in self._period.sample_instances():
            deadline.check()

    def run(self) -> ProjectChoice:
        self._prepare()
        write_warnings(self._write, self._notes)
        projects = self._projects
        trials = Trials([self._listed or self._period], len(projects.names), False, self._baselines)
        rows = DesignRows(projects.cost[None], np.array([-np.inf]), np.array([self._budget]))
        with open_runner(trials, self._options) as runner:
            record = Record(
                rows, list(map(str, projects.names)), self._fingerprint, self._options, self._write
            )
            appraisal = Appraisal(record, runner, benefit_lost if self._by_benefit else time_taken)
            solution = self._search(record, trials, runner, appraisal)
            ranked = [design for design, _ in record.ranked(1 + self._next_best)]
            # A limit may have come before any trial ended.
            best = ranked[0] if ranked else projects.design()
            single = np.eye(len(best), dtype=bool)
            with record.budget.catching_interrupts():
                best = appraisal.without_idle(best, projects.cost, min(self._options.rel_gap, _TIE))
                appraisal.try_all([*ranked, projects.design(), *(best ^ single), *single])
        return self._outcome(best, ranked, solution, appraisal)

    def _solve_baseline(self) -> None:
        """Find the equilibrium against which benefits are measured."""
        design = self._period.base_design
        self._baselines = [stored.priced_pairs(record_of(self._result(design)))]
        against = f"{listed(self._projects.named(design))} alone" if design.any() else "nothing"
        self._notes.append(
            "with a demand model, the least total time would reward driving trips off the road, so sets "
            f"are ranked by the users' benefit over building {against}"
        )

    def _result(self, design: Flags) -> Result:
        """The equilibrium of the network with just this design's tables."""
        key = design.tobytes()
        if key not in self._results:
            options = Options(rel_gap=100 * EXACT, threads=self._options.threads)
            self._results[key] = solve(self._period.instance(design), options, None, None)
        return self._results[key]

    def _fingerprint(self) -> Fingerprint:
        """What tells this search's checkpoint from another's."""
        samples = [
            digest(design, fingerprints.instance_content(instance))
            for design, instance in self._period.sample_instances()
        ]
        tables = [(table.header, table.rows) for table in self._projects.tables]
        key = digest(samples, tables, self._projects.cost, self._budget, self._next_best)
        has_variants = self._listed is not None
        inputs = self._period, has_variants, self._budget, self._next_best
        return Fingerprint(key, partial(released.version_one, *inputs))

    def _search(
        self, record: Record, trials: Trials, runner: Runner, appraisal: Appraisal
    ) -> Solution:
        nothing = self._projects.design()
        space = searching.SearchSpace(nothing, ~nothing, self._period.base_design)
        if self._by_benefit:
            solution = searching.by_values(record, runner, space, appraisal.judge)
        else:
            no_cost = np.zeros(len(nothing))
            places = 1 + self._next_best
            solution = searching.least_time(record, trials, runner, space, no_cost, 0.0, places)
        if solution.status == Status.INFEASIBLE:
            raise InputError("no set of projects within the budget carries every trip")
        return solution

    def _chosen_result(self, best: Flags, solution: Solution, appraisal: Appraisal) -> Result:
        """The chosen set's equilibrium, which is the answer and so is solved whatever the clock says."""
        found = appraisal.known(best)
        refusal = InputError(
            f"{solution.message} before any set of projects was found that carries every trip"
        )
        if found and found.least == math.inf:
            raise refusal
        try:
            result = self._result(best)
        except UnservedTrips:
            raise refusal from None
        if found is None:
            benefit = users_benefit(self._baselines[0], result) if self._by_benefit else None
            appraisal.judge(
                best, Finding(summaries.total_time(record_of(result)), True, benefit=benefit)
            )
        return result

    def _outcome(
        self, best: Flags, ranked: list[Flags], solution: Solution, appraisal: Appraisal
    ) -> ProjectChoice:
        projects = self._projects
        result = self._chosen_result(best, solution, appraisal)
        chosen = appraisal.known(best)
        assert chosen is not None
        others = [
            (projects.named(design), found)
            for design in ranked
            if (design != best).any() and (found := appraisal.known(design))
        ][: self._next_best]
        if not appraisal.is_complete:
            note = "the search was stopped before every benefit was worked out; those that were not are blank"
            self._notes.append(note)
            write_warnings(self._write, [note])
        bound = None
        gap = solution.gap
        if not self._by_benefit and solution.bound is not None:
            bound = min(solution.bound, chosen.least)
            gap = relative(chosen.least - bound, chosen.least)
        time_alone, time_within = self._savings(best, appraisal, time_taken)
        choice = ProjectChoice(
            status="optimal" if solution.status == Status.CONVERGED else str(solution.status),
            message=solution.message,
            chosen=projects.named(best),
            cost=float(projects.cost @ best),
            budget=self._budget,
            total_time=float(chosen.least),
            lower_bound=bound,
            relative_gap=gap,
            next_best=[(names, found.least) for names, found in others],
            project_cost=dict(zip(projects.names, projects.cost.tolist(), strict=True)),
            benefit_alone=time_alone,
            benefit_within=time_within,
            trials=solution.iterations,
            solve_seconds=solution.seconds,
            notes=self._notes,
            result=result,
        )
        if not self._by_benefit:
            return choice
        benefit_alone, benefit_within = self._savings(best, appraisal, benefit_lost)
        return replace(
            choice,
            criterion="users_benefit",
            users_benefit=chosen.benefit,
            next_best_users_benefit=[-benefit_lost(found) for _, found in others],
            users_benefit_alone=benefit_alone,
            users_benefit_within=benefit_within,
        )

    def _savings(
        self, best: Flags, appraisal: Appraisal, measure: Measure
    ) -> tuple[dict[Id, float | None], dict[Id, float | None]]:
        """What each project saves by itself, and beside the other chosen ones."""
        alone = {}
        within = {}
        for project, name in enumerate(self._projects.names):
            single = self._projects.design(project)
            alone[name] = appraisal.saving(self._projects.design(), single, measure)
            within[name] = appraisal.saving(best & ~single, best | single, measure)
        return alone, within
