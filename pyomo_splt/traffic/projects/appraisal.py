"""What each set of projects is worth, during the search and afterwards, while the search's clock allows."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats
from pyomo_splt.traffic.projects.record import Record, Tried
from pyomo_splt.traffic.projects.runner import Runner
from pyomo_splt.traffic.projects.trials import Finding, Job

# What a set is judged by, of which less is better. It is infinite for a set with no equilibrium.
Measure = Callable[[Finding], float]


def time_taken(found: Finding) -> float:
    return found.least


def benefit_lost(found: Finding) -> float:
    return math.inf if found.benefit is None else -found.benefit


class Appraisal:
    """The exact findings so far, by design.

    Attributes
    ----------
    is_complete
        Whether there was time for every design that was asked for.
    """

    def __init__(self, record: Record, runner: Runner, criterion: Measure) -> None:
        self._record = record
        self._runner = runner
        self._criterion = criterion
        self._found: dict[bytes, Finding] = {}
        self.is_complete = True

    def judge(self, design: Flags, found: Finding) -> Tried:
        """Keep a finding, and return it as the search records it."""
        self._found[design.tobytes()] = found
        return Tried(0.0, self._criterion(found), True)

    def known(self, design: Flags) -> Finding | None:
        key = design.tobytes()
        tried = self._record.tried.get(key)
        if self._criterion is time_taken and tried and tried.is_exact:
            return Finding(tried.least, True)
        return self._found.get(key)

    def try_all(self, designs: Iterable[Flags]) -> None:
        """Find the equilibria of those designs that are not known yet."""
        unknown = {design.tobytes(): design for design in designs if not self.known(design)}
        budget = self._record.budget
        jobs = [Job(design, False) for design in unknown.values()]
        replies = [] if budget.stop else self._runner.map(jobs, budget)
        for job, found in replies:
            self.judge(job.design, found)
        self.is_complete &= len(replies) == len(jobs)

    def saving(self, without: Flags, with_it: Flags, measure: Measure) -> float | None:
        """None unless both designs have a known equilibrium."""
        before = self.known(without)
        after = self.known(with_it)
        if before is None or after is None or max(before.least, after.least) == math.inf:
            return None
        return measure(before) - measure(after)

    def without_idle(self, design: Flags, cost: Floats, tie: float) -> Flags:
        """The design less the projects that gain nothing, the dearest first.

        Two values are taken for equal if they differ by the share `tie` of the total time.
        """
        self.try_all([design])
        found = self.known(design)
        if found is None or found.least == math.inf:
            return design
        enough = self._criterion(found) + tie * found.least
        single = np.eye(len(design), dtype=bool)
        while True:
            smaller = {project: design ^ single[project] for project in np.flatnonzero(design)}
            self.try_all(smaller.values())
            idle = [
                project
                for project, other in smaller.items()
                if (found := self.known(other)) and self._criterion(found) <= enough
            ]
            if not idle:
                return design
            design = smaller[max(idle, key=lambda project: cost[project])]
