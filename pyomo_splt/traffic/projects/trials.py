"""Trying one design: its system optimum for a cut, or its equilibrium for a value. Workers run this."""

import math
from collections import deque
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats, Ints, Sparse, stacked
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.errors import OutOfTime, SubsolverError
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Status
from pyomo_splt.engine import solving
from pyomo_splt.solvers.protocol import Snapshot
from pyomo_splt.traffic.analysis.benefits import benefits
from pyomo_splt.traffic.assignment import carried_over
from pyomo_splt.traffic.formats.pairs import Pairs
from pyomo_splt.traffic.instances.circuits import without_circuits
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.origins import UnservedTrips
from pyomo_splt.traffic.instances.problem import as_problem
from pyomo_splt.traffic.outputs import stored, summaries
from pyomo_splt.traffic.projects import bounds
from pyomo_splt.traffic.projects.alternatives import Alternatives
from pyomo_splt.traffic.projects.rebuilding import Rebuilt
from pyomo_splt.traffic.projects.rough import Rough, bundle_places
from pyomo_splt.traffic.result import Result, record_of

EXACT = 1e-12  # The gap at which an equilibrium's total time is taken for the design's.
_STALLED = 1e-9  # Or this, where rounding allows no less.
_FIRST_GAP = 1e-3  # The total time is then known to a few percent.
_CUT_GAP = 3e-4  # A cut is then within about 0.1% of its best.
_REMEMBERED = 8  # Points to start from.


class Job(NamedTuple):
    design: Flags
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
    benefit: float | None = None  # The users', weighted as the times are, where that is wanted.


class _Solved(NamedTuple):
    design: Flags
    instance: Instance
    point: Sparse


class Trials:
    """Tries designs on some periods. A design's value is a sum over the periods, each with its weight.

    Parameters
    ----------
    periods
        Each gives a design's instance. Cuts and cutoffs need them all to be `Alternatives`.
    choices
        How many flags a design has.
    with_answers
        Whether a finding has the equilibria's flows and times.
    baselines
        For each period, the trips and costs against which to measure the users' benefit, if that is wanted.
    """

    def __init__(
        self,
        periods: Sequence[Alternatives | Rebuilt],
        choices: int,
        with_answers: bool,
        baselines: Sequence[Pairs] = (),
    ) -> None:
        self.periods = periods
        self._choices = choices
        self._with_answers = with_answers
        self._baselines = baselines
        self._last: dict[int, Result] = {}  # For each rebuilt period, an equilibrium to start from.
        self._places: dict[int, list[Ints]] = {}
        self._recent: dict[tuple[int, bool], deque[_Solved]] = {}

    @property
    def _listed(self) -> list[Alternatives]:
        return [period for period in self.periods if isinstance(period, Alternatives)]

    @property
    def has_cuts(self) -> bool:
        """Whether the total time has bounds that hold for designs which were not tried."""
        return len(self._listed) == len(self.periods) and all(map(bounds.has_cuts, self._listed))

    @cached_property
    def cuts(self) -> list[bounds.Cuts]:
        return [bounds.Cuts(period, self._choices) for period in self._listed]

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
        deadline.check()
        try:
            instances = [
                period.instance(job.design, job.for_cut)
                if isinstance(period, Alternatives)
                else period.instance(job.design)
                for period in self.periods
            ]
        except UnservedTrips:
            return Finding(math.inf, True)
        if job.for_cut or (job.cutoff < math.inf and all(map(bounds.has_error_bound, instances))):
            roughs = [
                self._rough(i, job, instance, deadline) for i, instance in enumerate(instances)
            ]
            for i, rough in enumerate(roughs):
                if rough.is_cut_off:
                    return self._cut_off(i, instances[i])
            found = (
                self._cut(job, instances, roughs)
                if job.for_cut
                else self._refuted(job, instances, roughs)
            )
            for i, rough in enumerate(roughs):
                self._recent[i, job.for_cut].append(
                    _Solved(job.design, instances[i], rough.point())
                )
            if found:
                return found
        results = []
        for i, instance in enumerate(instances):
            result = self._exact(i, job, instance, deadline)
            if result is None:
                return self._cut_off(i, instance)
            results.append(result)
        exact = exact_finding(self.periods, results, self._baselines)
        return exact._replace(answers=answers(results)) if self._with_answers else exact

    def _cut_off(self, period: int, instance: Instance) -> Finding:
        listed = self.periods[period]
        ways_out = bounds.ways_out(listed, instance) if isinstance(listed, Alternatives) else None
        return Finding(math.inf, True, ways_out=ways_out)

    def _cut(self, job: Job, instances: list[Instance], roughs: list[Rough]) -> Finding:
        constant = 0.0
        slopes = np.zeros(self._choices)
        for cuts, instance, rough in zip(self.cuts, instances, roughs, strict=True):
            rough.improve(_CUT_GAP)
            cut = cuts.at(job.design, instance, rough.flow)
            constant = constant + cut.constant
            slopes = slopes + cut.slopes
        return Finding(cut=bounds.Cut(constant, slopes))

    def _refuted(self, job: Job, instances: list[Instance], roughs: list[Rough]) -> Finding | None:
        """A lower bound that is past the cutoff, if rough flows can show one."""
        gap = _FIRST_GAP
        weights = np.array([period.weight for period in self.periods])
        while gap > _STALLED:
            reached = [rough.improve(gap) for rough in roughs]
            total, error = weights @ [
                bounds.error_bound(instance, rough.flow, rough.linear, rough.gap())
                for instance, rough in zip(instances, roughs, strict=True)
            ]
            if total - error >= job.cutoff:
                return Finding(float(total - error))
            if total + error <= job.cutoff or not all(reached):
                break
            # The error falls as its root.
            gap *= np.clip(0.5 * ((total - job.cutoff) / error) ** 2, 0.03, 0.5)
        return None

    def _guess(self, period: int, job: Job, instance: Instance) -> Sparse | None:
        """The flows of the recent design that differs least."""
        if isinstance(self.periods[period], Rebuilt):  # Its designs have layouts of their own.
            last = self._last.get(period)
            return (
                stored.as_guess(stored.for_warm_start(record_of(last)), instance) if last else None
            )
        recent = self._recent.setdefault((period, job.for_cut), deque(maxlen=_REMEMBERED))
        if not recent:
            return None
        near = min(
            reversed(recent), key=lambda solved: np.count_nonzero(solved.design != job.design)
        )
        return carried_over(near.instance, near.point, instance)

    def _rough(self, period: int, job: Job, instance: Instance, deadline: Deadline) -> Rough:
        problem = as_problem(instance)
        if period not in self._places:
            self._places[period] = bundle_places(problem)
        return Rough(problem, self._places[period], self._guess(period, job, instance), deadline)

    def _exact(
        self, period: int, job: Job, instance: Instance, deadline: Deadline
    ) -> Result | None:
        """The equilibrium, or None if the instance cannot carry its trips."""
        deadline.check()
        options = Options(rel_gap=EXACT, time_limit=deadline.left)
        start = Snapshot(self._guess(period, job, instance))
        problem = as_problem(instance)
        found = solving.solve(problem, options, start=start, planners_gap=True)
        if found.status == Status.TIME_LIMIT:
            raise OutOfTime
        if found.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        if found.status == Status.INFEASIBLE:
            return None
        if found.point is None or not found.feasible or (found.gap or 0.0) > _STALLED:
            raise SubsolverError(f"a design's equilibrium ended as {found.status}: {found.message}")
        point = found.point
        if not instance.rule.spreads_trips:
            found = without_circuits(problem, found)
        result = Result(instance.with_trips(point), found)
        if isinstance(self.periods[period], Rebuilt):
            self._last[period] = result
        else:
            self._recent[period, False].append(_Solved(job.design, instance, Sparse.join(point)))
        return result


def exact_finding(
    periods: Sequence[Alternatives | Rebuilt], results: list[Result], baselines: Sequence[Pairs]
) -> Finding:
    """Add up the periods' equilibria. The finding has the users' benefit if there are `baselines`."""
    total = sum(
        period.weight * summaries.total_time(record_of(result))
        for period, result in zip(periods, results, strict=True)
    )
    if not baselines:
        return Finding(total, True)
    benefit = sum(
        period.weight * _users_benefit(baseline, result)
        for period, baseline, result in zip(periods, baselines, results, strict=True)
    )
    return Finding(total, True, benefit=benefit)


def _users_benefit(baseline: Pairs, result: Result) -> float:
    """By the rule of a half, as `compare` gives it."""
    total = benefits(baseline, stored.priced_pairs(record_of(result))).total
    assert total is not None  # Both have costs, for the same classes.
    return total


def answers(results: list[Result]) -> Floats:
    return stacked(np.hstack([r.flow, r.time, summaries.total_time(record_of(r))]) for r in results)
