"""The search for the design of least total time and linear cost, by whichever method applies."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution
from pyomo_splt.traffic.projects import local_search
from pyomo_splt.traffic.projects.branching import BranchAndBound
from pyomo_splt.traffic.projects.record import Record, Tried
from pyomo_splt.traffic.projects.runner import Runner
from pyomo_splt.traffic.projects.trials import Finding, Job, Trials


class SearchSpace(NamedTuple):
    """The least and the most that each choice may be, and the design to start from."""

    low: Flags
    high: Flags
    start: Flags


def check_options(options: Options) -> None:
    options.refuse(("algorithm", "subsolver", "accelerate"), "a search over designs")


def least_time(
    record: Record,
    trials: Trials,
    runner: Runner,
    choices: SearchSpace,
    cost: Floats,
    constant: float,
    places: int = 1,
) -> Solution:
    """Minimise the total time plus `constant + cost @ design`, with bounds if the trials give any."""
    if not trials.has_cuts:
        return by_values(
            record,
            runner,
            choices,
            lambda y, found: Tried(0.0, found.least + constant + float(cost @ y), True),
        )
    method = BranchAndBound(record, trials, runner, cost, constant, places)
    return record.run(lambda: method.run(choices.low, choices.high), "branch and bound")


def by_values(
    record: Record, runner: Runner, choices: SearchSpace, judge: Callable[[Flags, Finding], Tried]
) -> Solution:
    """Search locally, for any objective, which `judge` finds from a design's equilibria."""

    def attempt(designs: list[Flags]) -> None:
        for job, found in runner.map([Job(design, False) for design in designs], record.budget):
            if found.ways_out is not None:
                record.add_cut_off(job.design, found.ways_out)
            has_answer = found.least < np.inf
            record.add(
                job.design, judge(job.design, found) if has_answer else Tried(0.0, np.inf, True)
            )

    return record.run(
        lambda: local_search.search(record, *choices, attempt, runner.width, True), "local search"
    )
