"""Fixed-charge network design beside HiGHS, and with congestion beside SCIP. Prints Markdown.

SCIP is optional: it takes part if pyscipopt can be imported.
"""

import argparse
import importlib.util
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import network_models
from common import machine, table, verdict
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_splt  # noqa: F401

MOST_RATIO = 1.3  # Of our time to HiGHS's, on the linear model.


class Run(NamedTuple):
    seconds: float
    status: str
    objective: str


def timed(solver: str, model: Any) -> Run:
    began = time.perf_counter()
    results = SolverFactory(solver).solve(
        model,
        rel_gap=given.gap,
        time_limit=given.limit,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    seconds = time.perf_counter() - began
    objective = results.incumbent_objective
    shown = "" if objective is None else f"{objective:,.3f}"
    return Run(seconds, results.solution_status.name, shown)


def in_turn(build: Callable[..., Any], seed: int, solvers: list[str]) -> list[Run]:
    """Each solver's run with the median time. They take turns, so that load affects them alike."""
    rounds = [[timed(name, build(seed=seed)) for name in solvers] for _ in range(given.repeats)]
    return [statistics.median_low(runs) for runs in zip(*rounds, strict=True)]


def linear_rows() -> Iterator[tuple[Any, ...]]:
    for seed in given.seeds:
        ours, highs = in_turn(network_models.fixed_charge_binary, seed, ["splt", "highs"])
        ratio = ours.seconds / highs.seconds
        yield seed, *ours, *highs, ratio, verdict(ratio <= MOST_RATIO and ours.status == "optimal")


def congested_rows() -> Iterator[tuple[Any, ...]]:
    has_scip = importlib.util.find_spec("pyscipopt") is not None
    solvers = ["splt", "scip_direct"] if has_scip else ["splt"]
    for seed in given.seeds:
        ours, *rivals = in_turn(network_models.fixed_charge_congested, seed, solvers)
        if rivals:
            yield seed, *ours, *rivals[0], ours.seconds / rivals[0].seconds
        else:
            yield seed, *ours, "", "not installed", "", ""


def header(rival: str) -> list[str]:
    figures = ["status", "objective"]
    return ["seed", "splt, s", *figures, f"{rival}, s", *figures, "ratio"]


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--seeds", type=int, nargs="+", default=[10, 11, 12])
    arguments.add_argument("--gap", type=float, default=1e-6, help="every solver's relative gap")
    arguments.add_argument("--limit", type=float, default=60, help="seconds for each solve")
    arguments.add_argument("--repeats", type=int, default=3)
    given = arguments.parse_args()
    timed("splt", network_models.fixed_charge_congested(4, 8, 3))  # Loads the kernels.
    print(machine())
    table(f"Fixed charges, to {given.gap:g}", [*header("HiGHS"), "target"], linear_rows())
    table(f"Fixed charges and BPR terms, to {given.gap:g}", header("SCIP"), congested_rows())
