"""The steps of `choose_projects`: the search, the projects' benefits, and the chosen set's equilibria."""

import math
from collections.abc import Callable, Sequence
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
from pyomo_splt.traffic.outputs import stored
from pyomo_splt.traffic.projects import fingerprints, released, searching
from pyomo_splt.traffic.projects.alternatives import Alternatives
from pyomo_splt.traffic.projects.appraisal import Appraisal, Measure, benefit_lost, time_taken
from pyomo_splt.traffic.projects.fingerprints import Fingerprint
from pyomo_splt.traffic.projects.listing import as_variants
from pyomo_splt.traffic.projects.outcome import ProjectChoice
from pyomo_splt.traffic.projects.rebuilding import Rebuilt, common_design, naming_period
from pyomo_splt.traffic.projects.record import Record
from pyomo_splt.traffic.projects.rows import DesignRows
from pyomo_splt.traffic.projects.runner import Runner, open_runner
from pyomo_splt.traffic.projects.trials import EXACT, Trials, exact_finding
from pyomo_splt.traffic.result import Result, record_of

_TIE = 1e-9  # Total times that differ by this share are equal, to the accuracy of their equilibria.


class Selection:
    """One choice among projects, by the weighted sum over some periods.

    Parameters
    ----------
    periods
        Each has the same table of projects, read against its own network.
    budget, next_best
        The money to spend, and how many further sets to find.
    notes
        The warnings about the inputs.
    """

    def __init__(
        self,
        periods: Sequence[Rebuilt],
        budget: float,
        next_best: int,
        options: Options,
        write: Callable[[str], None],
        notes: Sequence[str],
    ) -> None:
        self._periods = periods
        self._projects = periods[
            0
        ].projects  # For the names and the costs, which all periods share.
        self._budget = budget
        self._next_best = next_best
        self._options = options
        self._write = write
        self._notes = list(dict.fromkeys(notes))
        # A period with fixed trips has a users' benefit too, so the periods can always be added.
        self._by_benefit = any(period.base.has_models for period in periods)
        self._base_design = common_design(periods)
        # Each period in the quickest form that equals `assign`.
        self._tried_as: list[Alternatives | Rebuilt] = list(periods)
        self._equilibria: dict[bytes, list[Result]] = {}  # By design, and then by period.
        self._baselines: list[Pairs] = []

    def _prepare(self) -> None:
        """Settle how designs are tried. The time that this takes counts towards the limit.

        With a checkpoint it does not: the digest needs the outcome, and each short run must get some trials done.
        """
        clock = Budget(None if self._options.checkpoint else self._options.time_limit)
        with suppress(OutOfTime):  # The search will then end at once.
            for place, period in enumerate(self._periods):
                with naming_period(period.name):
                    self._tried_as[place] = _quickest_form(period, clock.deadline)
        if self._by_benefit:
            self._solve_baseline()
        if not self._options.checkpoint:
            self._options = clock.limiting(self._options)

    def run(self) -> ProjectChoice:
        self._prepare()
        write_warnings(self._write, self._notes)
        projects = self._projects
        trials = Trials(self._tried_as, len(projects.names), False, self._baselines)
        rows = DesignRows(projects.cost[None], np.array([-np.inf]), np.array([self._budget]))
        with open_runner(trials, self._options, "Choice of projects", self._write) as runner:
            criterion = "minus the users' benefit" if self._by_benefit else "the total time"
            runner.feed.describe({"Objective": criterion})
            names = list(map(str, projects.names))
            record = Record(
                rows, names, self._fingerprint, self._options, self._write, runner=runner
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
            choice = self._outcome(best, ranked, solution, appraisal)
            record.publish_end(_with_figures_of(choice, solution), best)
        return choice

    def _solve_baseline(self) -> None:
        """Find the equilibria against which benefits are measured."""
        design = self._base_design
        self._baselines = [stored.priced_pairs(record_of(r)) for r in self._results(design)]
        against = f"{listed(self._projects.named(design))} alone" if design.any() else "nothing"
        self._notes.append(
            "with a demand model, the least total time would reward driving trips off the road, so sets "
            f"are ranked by the users' benefit over building {against}"
        )

    def _results(self, design: Flags) -> list[Result]:
        """Each period's equilibrium, on its network with just this design's tables."""
        key = design.tobytes()
        if key not in self._equilibria:
            options = Options(rel_gap=100 * EXACT, threads=self._options.threads)
            results = []
            for period in self._periods:
                with naming_period(period.name):
                    results.append(solve(period.instance(design), options, None, None))
            self._equilibria[key] = results
        return self._equilibria[key]

    def _fingerprint(self) -> Fingerprint:
        """What tells this search's checkpoint from another's."""
        tables = [(table.header, table.rows) for table in self._projects.tables]
        question = tables, self._projects.cost, self._budget, self._next_best
        first = self._periods[0]
        if first.name:  # Version 1 had no search over a study's periods.
            day = [
                (period.weight, fingerprints.instance_content(period.base), _samples(period))
                for period in self._periods
            ]
            return Fingerprint(digest(day, *question), lambda: None)
        has_variants = isinstance(self._tried_as[0], Alternatives)
        inputs = first, has_variants, self._budget, self._next_best
        return Fingerprint(
            digest(_samples(first), *question), partial(released.version_one, *inputs)
        )

    def _search(
        self, record: Record, trials: Trials, runner: Runner, appraisal: Appraisal
    ) -> Solution:
        nothing = self._projects.design()
        space = searching.SearchSpace(nothing, ~nothing, self._base_design)
        if self._by_benefit:
            solution = searching.by_values(record, runner, space, appraisal.judge)
        else:
            no_cost = np.zeros(len(nothing))
            places = 1 + self._next_best
            solution = searching.least_time(record, trials, runner, space, no_cost, 0.0, places)
        if solution.status == Status.INFEASIBLE:
            raise InputError("no set of projects within the budget carries every trip")
        return solution

    def _chosen_results(
        self, best: Flags, solution: Solution, appraisal: Appraisal
    ) -> list[Result]:
        """The chosen set's equilibria, which are the answer and so are solved whatever the clock says."""
        found = appraisal.known(best)
        refusal = InputError(
            f"{solution.message} before any set of projects was found that carries every trip"
        )
        if found and found.least == math.inf:
            raise refusal
        try:
            results = self._results(best)
        except UnservedTrips:
            raise refusal from None
        if found is None:
            appraisal.judge(best, exact_finding(self._periods, results, self._baselines))
        return results

    def _outcome(
        self, best: Flags, ranked: list[Flags], solution: Solution, appraisal: Appraisal
    ) -> ProjectChoice:
        projects = self._projects
        results = self._chosen_results(best, solution, appraisal)
        by_name = {p.name: result for p, result in zip(self._periods, results, strict=True)}
        nameless = by_name.pop("", None)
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
            result=nameless,
            results=by_name,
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


def _with_figures_of(choice: ProjectChoice, solution: Solution) -> Solution:
    """Return the search's solution with the figures of the set that was chosen in the end."""
    if choice.users_benefit is not None:
        return replace(solution, objective=-choice.users_benefit)
    return replace(
        solution, objective=choice.total_time, bound=choice.lower_bound, gap=choice.relative_gap
    )


def _quickest_form(period: Rebuilt, deadline: Deadline) -> Alternatives | Rebuilt:
    """The period as variants of links if it can be. Refuse a project that `assign` would refuse."""
    variants = as_variants(period, deadline)
    if variants:
        return variants
    for _ in period.sample_instances():
        deadline.check()
    return period


def _samples(period: Rebuilt) -> list[str]:
    """A digest of each sample design with its instance."""
    return [
        digest(design, fingerprints.instance_content(instance))
        for design, instance in period.sample_instances()
    ]
