"""Sweeps of ten values of a Param, solved by one solver object, beside Pyomo's persistent HiGHS."""

import argparse
import math
import statistics
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import network_models
import pyomo.environ as pyo
from common import machine, table, verdict
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_splt  # noqa: F401

FACTORS = [1 + 0.01 * step for step in range(10)]
# The Param that each model's sweep multiplies by the factors, in all its entries.
SWEPT: dict[str, Callable[[pyo.ConcreteModel], pyo.Param]] = {
    "stochastic_sonet": lambda model: model.budget,
    "mnetgen": lambda model: model.u,
    "supply_chain": lambda model: model.d,
    "planar_kleinrock": lambda model: model.scale,
}
CURVED = "planar_kleinrock"


class Sweep(NamedTuple):
    """The seconds and the optimum of each solve."""

    seconds: list[float]
    optima: list[float]

    @property
    def total(self) -> float:
        return sum(self.seconds)

    @property
    def first(self) -> float:
        return self.seconds[0]

    @property
    def later(self) -> float:
        """The median of the solves after the first."""
        return statistics.median(self.seconds[1:])


def sweep(name: str, solver_name: str, keeps_solver: bool = True) -> Sweep:
    model = getattr(network_models, name)()
    swept = SWEPT[name](model)
    base = swept.extract_values()
    solver = SolverFactory(solver_name)
    found = Sweep([], [])
    for factor in FACTORS:
        for index, value in base.items():
            swept[index] = factor * value
        if not keeps_solver:
            solver = SolverFactory(solver_name)
        began = time.perf_counter()
        results = solver.solve(model)
        found.seconds.append(time.perf_counter() - began)
        found.optima.append(results.incumbent_objective)
    return found


def median(sweeps: list[Sweep]) -> Sweep:
    return sorted(sweeps, key=lambda each: each.total)[(len(sweeps) - 1) // 2]


def judged(ours: Sweep, theirs: Sweep, is_quick: bool) -> str:
    pairs = zip(ours.optima, theirs.optima, strict=True)
    is_right = all(math.isclose(a, b, rel_tol=1e-6, abs_tol=1e-9) for a, b in pairs)
    return verdict(is_quick) if is_right else "**wrong**"


def linear_rows(names: list[str], repeats: int) -> Iterator[tuple[object, ...]]:
    """A sweep may take 1.5 times as long as HiGHS's."""
    for name in names:
        rounds = [(sweep(name, "splt"), sweep(name, "highs")) for _ in range(repeats)]
        ours = median([ours for ours, _ in rounds])
        theirs = median([theirs for _, theirs in rounds])
        ratio = ours.total / theirs.total
        our_times = ours.first, ours.later, ours.total
        their_times = theirs.first, theirs.later, theirs.total
        yield name, *our_times, *their_times, ratio, judged(ours, theirs, ratio <= 1.5)


def curved_row(repeats: int) -> tuple[object, ...]:
    """A later solve may take half of the first's time. New solver objects check the optima."""
    afresh = sweep(CURVED, "splt", keeps_solver=False)
    sweeps = [sweep(CURVED, "splt") for _ in range(repeats)]
    first = statistics.median(each.first for each in sweeps)
    later = statistics.median(each.later for each in sweeps)
    ratio = later / first
    return CURVED, first, later, afresh.later, ratio, judged(sweeps[0], afresh, ratio <= 0.5)


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("names", nargs="*", default=list(SWEPT))
    arguments.add_argument("--repeats", type=int, default=3)
    given = arguments.parse_args()
    for small in (network_models.supply_chain(), network_models.pipe_network()):
        SolverFactory("splt").solve(small)  # Loads the kernels.

    print(machine())
    linear = [name for name in given.names if name != CURVED]
    header = ["model", "first", "later", "all ten", "HiGHS: first", "later", "all ten"]
    rows = linear_rows(linear, given.repeats)
    table("Seconds of a sweep of ten values", [*header, "ratio", "target"], rows)
    if CURVED in given.names:
        header = ["model", "first", "later", "later, by a new solver", "later / first", "target"]
        table("Seconds of a solve with a curved objective", header, [curved_row(given.repeats)])
