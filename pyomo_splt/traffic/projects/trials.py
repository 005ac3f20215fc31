"""Trying one design: its system optimum for a cut, or its equilibrium for a value. Workers run this."""

import math
from collections import deque
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, Sparse, stacked
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.errors import OutOfTime, SubsolverError
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.engine import solving
from pyomo_splt.solvers.protocol import Snapshot
from pyomo_splt.traffic.assignment import carried_over
from pyomo_splt.traffic.outputs import summaries
from pyomo_splt.traffic.projects import bounds
from pyomo_splt.traffic.projects.alternatives import Alternatives
from pyomo_splt.traffic.projects.rough import Rough, bundle_places
from pyomo_splt.traffic.result import Result
from pyomo_splt.traffic.scenario.instance import Instance
from pyomo_splt.traffic.scenario.problem import as_problem

EXACT = 1e-12  # The gap at which an equilibrium's total time is taken for the design's.
_STALLED = 1e-9  # Or this, where rounding allows no less.
_FIRST_GAP = 1e-3  # The total time is then known to a few percent.
_CUT_GAP = 3e-4  # A cut is then within about 0.1% of its best.
_REMEMBERED = 8  # Points to start from.


class Job(NamedTuple):
    design: Ints
    for_cut: bool
    cutoff: float = math.inf  # The trial may end once the time is proved to be no less.

    @property
    def key(self) -> tuple[bytes, bool]:
        return self.design.tobytes(), self.for_cut


class Finding(NamedTuple):
    """Times are the sum of the weighted total times."""

    least: float = -math.inf  # Infinite if the design has no equilibrium.
    is_exact: bool = False
    cut: bounds.Cut | None = None
    ways_out: list[int] | None = None
    # Each equilibrium's flows, times and total time, where those are wanted.
    answers: Floats | None = None


class _Solved(NamedTuple):
    design: Ints
    scenario: Instance
    point: Sparse


class Trials:
    def __init__(self, periods: list[Alternatives], choices: int, with_answers: bool) -> None:
        self.periods, self._choices, self._with_answers = periods, choices, with_answers
        self._places: dict[int, list[Ints]] = {}
        self._recent: dict[tuple[int, bool], deque[_Solved]] = {}

    @cached_property
    def cuts(self) -> list[bounds.Cuts]:
        return [bounds.Cuts(period, self._choices) for period in self.periods]

    def run(self, jobs: list[Job], deadline: Deadline) -> list[Finding]:
        """As many as there is time for."""
        found = []
        if not jobs:  # A worker's first task, before the clock starts.
            solving.solve(
                as_problem(self.periods[0].base), Options(iteration_limit=0), planners_gap=True
            )
        for job in jobs:
            try:
                found.append(self._try(job, deadline))
            except OutOfTime:
                break
        return found

    def _try(self, job: Job, deadline: Deadline) -> Finding:
        scenarios = [period.scenario(job.design, job.for_cut) for period in self.periods]
        if job.for_cut or (job.cutoff < math.inf and all(map(bounds.has_error_bound, scenarios))):
            roughs = [
                self._rough(i, job, scenario, deadline) for i, scenario in enumerate(scenarios)
            ]
            for i, rough in enumerate(roughs):
                if rough.is_cut_off:
                    return self._cut_off(i, scenarios[i])
            found = (
                self._cut(job, scenarios, roughs)
                if job.for_cut
                else self._refuted(job, scenarios, roughs)
            )
            for i, rough in enumerate(roughs):
                self._recent[i, job.for_cut].append(
                    _Solved(job.design, scenarios[i], rough.point())
                )
            if found:
                return found
        results = []
        for i, scenario in enumerate(scenarios):
            if (solution := self._exact(i, job, scenario, deadline)).status == Status.INFEASIBLE:
                return self._cut_off(i, scenario)
            results.append(Result(scenario, solution))
        total = sum(
            period.weight * summaries.total_time(r)
            for period, r in zip(self.periods, results, strict=True)
        )
        return Finding(total, True, answers=answers(results) if self._with_answers else None)

    def _cut_off(self, period: int, scenario: Instance) -> Finding:
        return Finding(math.inf, True, ways_out=bounds.ways_out(self.periods[period], scenario))

    def _cut(self, job: Job, scenarios: list[Instance], roughs: list[Rough]) -> Finding:
        constant, slopes = 0.0, np.zeros(self._choices)
        for cuts, scenario, rough in zip(self.cuts, scenarios, roughs, strict=True):
            rough.improve(_CUT_GAP)
            cut = cuts.at(job.design, scenario, rough.flow)
            constant, slopes = constant + cut.constant, slopes + cut.slopes
        return Finding(cut=bounds.Cut(constant, slopes))

    def _refuted(self, job: Job, scenarios: list[Instance], roughs: list[Rough]) -> Finding | None:
        """A lower bound that is past the cutoff, if rough flows can show one."""
        gap, weights = _FIRST_GAP, np.array([period.weight for period in self.periods])
        while gap > _STALLED:
            reached = [rough.improve(gap) for rough in roughs]
            total, error = weights @ [
                bounds.error_bound(scenario, rough.flow, rough.linear, rough.gap())
                for scenario, rough in zip(scenarios, roughs, strict=True)
            ]
            if total - error >= job.cutoff:
                return Finding(float(total - error))
            if total + error <= job.cutoff or not all(reached):
                break
            # The error falls as its root.
            gap *= np.clip(0.5 * ((total - job.cutoff) / error) ** 2, 0.03, 0.5)
        return None

    def _guess(self, period: int, job: Job, scenario: Instance) -> Sparse | None:
        """The flows of the recent design that differs least."""
        recent = self._recent.setdefault((period, job.for_cut), deque(maxlen=_REMEMBERED))
        if not recent:
            return None
        near = min(
            reversed(recent), key=lambda solved: np.count_nonzero(solved.design != job.design)
        )
        return carried_over(near.scenario, near.point, scenario)

    def _rough(self, period: int, job: Job, scenario: Instance, deadline: Deadline) -> Rough:
        problem = as_problem(scenario)
        if period not in self._places:
            self._places[period] = bundle_places(problem)
        return Rough(problem, self._places[period], self._guess(period, job, scenario), deadline)

    def _exact(self, period: int, job: Job, scenario: Instance, deadline: Deadline) -> Solution:
        deadline.check()
        options = Options(rel_gap=EXACT, time_limit=deadline.left)
        start = Snapshot(self._guess(period, job, scenario))
        found = solving.solve(as_problem(scenario), options, start=start, planners_gap=True)
        if found.status == Status.TIME_LIMIT:
            raise OutOfTime
        if found.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        if found.status != Status.INFEASIBLE:
            if found.point is None or not found.feasible or (found.gap or 0.0) > _STALLED:
                raise SubsolverError(
                    f"a design's equilibrium ended as {found.status}: {found.message}"
                )
            self._recent[period, False].append(
                _Solved(job.design, scenario, Sparse.join(found.point))
            )
        return found


def answers(results: list[Result]) -> Floats:
    return stacked(np.hstack([r.flow, r.time, summaries.total_time(r)]) for r in results)
