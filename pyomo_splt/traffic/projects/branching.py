"""Branch and bound, for an objective that is a positive sum of total times and a linear cost.

A node's bound is the best that any cut so far gives. The node then gets the cut of its most generous design, tries
the design that its best cut favours, and is split in two. While some nodes wait for their trials, others go on.
"""

import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.solution import Status
from pyomo_splt.traffic.projects.record import Record, Tried
from pyomo_splt.traffic.projects.rows import children
from pyomo_splt.traffic.projects.runner import Runner
from pyomo_splt.traffic.projects.trials import Finding, Job, Trials

_NEW, _HAS_CUT, _HAS_TRIED = range(3)
_FEW = 256  # Up to so many designs are listed, so that the log can count those that are left.


class _Node(NamedTuple):
    """The designs between `low` and `high`, none of which is worth less than `bound`."""

    bound: float
    serial: int
    low: Flags
    high: Flags
    stage: int = _NEW


class BranchAndBound:
    """Finds the best so many `places`, for the total time plus `constant + cost @ design`."""

    def __init__(
        self,
        record: Record,
        trials: Trials,
        runner: Runner,
        cost: Floats,
        constant: float,
        places: int = 1,
    ) -> None:
        self.record = record
        self._runner = runner
        self._places = places
        self._cost = cost
        self._constant = constant
        self._serial = itertools.count(0, -1)
        self._generous = sum(cut.helps() for cut in trials.cuts) > 0
        self._heap: list[_Node] = []
        self._waiting: dict[tuple[bytes, bool], list[_Node]] = {}  # By the trial under way.
        self._dropped = math.inf  # The least bound of all that was set aside.

    @property
    def _cutoff(self) -> float:
        return self.record.cutoff(self._places)

    def run(self, low: Flags, high: Flags) -> Stop:
        """Search the designs between `low` and `high`, and return how the search ended."""
        record = self.record
        if few := record.rows.few_designs(low, high, _FEW):
            record.count_down(few, self._places)
        self._heap = [
            _Node(self._constant + float(np.minimum(self._cost, 0.0).sum()), 0, low, high)
        ]
        while self._heap or self._waiting:
            while self._runner.has_room and (jobs := self._next_jobs()):
                self._runner.submit(jobs, record.budget)
            if self._waiting:
                self._take_in(*self._runner.collect(record.budget))
            elif self._heap and self._heap[0].bound >= self._cutoff:
                self._dropped = min(self._dropped, self._heap[0].bound)
                self._heap = []
            open_nodes = itertools.chain(self._heap[:1], *self._waiting.values())
            record.bound = min(self._dropped, record.value(), *(node.bound for node in open_nodes))
            if self._heap or self._waiting:
                record.report()
        if record.value() == math.inf:
            return Stop(Status.INFEASIBLE, "no design satisfies the rows and carries every trip")
        return Stop(Status.CONVERGED)

    def _next_jobs(self) -> list[Job]:
        """One task's trials, for the nodes of least bound. Nodes that need the same trial wait for it together."""
        jobs: list[Job] = []
        while self._heap and self._heap[0].bound < self._cutoff and not self.record.budget.stop:
            if step := self._advance(heapq.heappop(self._heap)):
                node, job = step
                if job.key not in self._waiting:
                    jobs.append(job)
                self._waiting.setdefault(job.key, []).append(node)
            if len(jobs) == self._runner.jobs_a_task:
                break
        return jobs

    def _take_in(self, jobs: list[Job], findings: list[Finding]) -> None:
        """Record a task's findings, and put back the nodes that waited for its jobs."""
        for job, found in zip(jobs, findings, strict=False):
            self._note(job, found)
        for job in jobs:
            for node in self._waiting.pop(job.key):
                heapq.heappush(self._heap, node)

    def _advance(self, node: _Node) -> tuple[_Node, Job] | None:
        """Drop the node or split it; or else return it with the trial that it needs first."""
        record = self.record
        rows = self.record.rows
        if (ends := rows.narrowed(node.low, node.high)) is None:
            return None
        low, high = ends
        bound, order, wanted = rows.least(record.constants, record.slopes, low, high)
        node = node._replace(bound=max(bound, node.bound), low=low, high=high)
        known = None if len(order) else self._settled(low)
        if node.bound >= self._cutoff or known is not None:
            self._dropped = min(
                self._dropped, node.bound if known is None else max(node.bound, known)
            )
            return None
        if not len(order):
            return node, self._trial_of(low)
        generous = np.where(self._generous, high, low)
        if node.stage == _NEW and generous.tobytes() not in record.cut_at:
            return node._replace(stage=_HAS_CUT), Job(generous, True)
        if node.stage != _HAS_TRIED:
            design = next(rows.designs(low, high, order, wanted, record.budget), None)
            if design is None:
                return None
            by_cuts = record.constants + record.slopes @ design
            hopeful = by_cuts.max(initial=-math.inf) < self._cutoff
            if hopeful and self._settled(design) is None:
                return node._replace(stage=_HAS_TRIED), self._trial_of(design)
        for ends in children(low, high, order[0]):
            heapq.heappush(self._heap, _Node(node.bound, next(self._serial), *ends))
        return None

    def _settled(self, design: Flags) -> float | None:
        """The least that the design can be worth, if it needs no further trial."""
        tried = self.record.tried.get(design.tobytes())
        return tried.least if tried and (tried.is_exact or tried.least >= self._cutoff) else None

    def _trial_of(self, design: Flags) -> Job:
        """Return a trial that may end as soon as it shows that the design cannot beat the cutoff."""
        return Job(design, False, self._cutoff - self._constant - float(self._cost @ design))

    def _note(self, job: Job, found: Finding) -> None:
        """Record a trial's finding: a cut, or the value of a design."""
        record = self.record
        design = job.design
        if found.ways_out is not None:
            record.add_cut_off(design, found.ways_out)
        if found.cut is not None:
            record.add_cut(
                design, found.cut.constant + self._constant, found.cut.slopes + self._cost
            )
        else:
            least = found.least + self._constant + float(self._cost @ design)
            least = least if found.is_exact else max(least, self._cutoff)  # Against rounding.
            record.add(design, Tried(0.0, least, found.is_exact))
