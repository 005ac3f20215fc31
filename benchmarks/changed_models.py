"""The models that people change, each against plain equilibrium, to 1e-8. Prints Markdown."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import large_models
import numpy as np
import pyomo.environ as pyo
from common import files, machine, median_run, parser, table, verdict

from pyomo_splt import traffic

DEMAND = dict.fromkeys(("elastic", "destination_choice", "distribution", "counts"), 3)
TARGETS = {"Anaheim": DEMAND, "Winnipeg": DEMAND | {"capacities": 5, "own_limits": 5}}


def timed(kind: str, name: str) -> tuple[Any, float]:
    model = getattr(large_models, kind)(name)
    began = time.perf_counter()
    results = pyo.SolverFactory("splt").solve(model, options={"rel_gap": 1e-8}, timelimit=120)
    seconds = time.perf_counter() - began
    pyo.assert_optimal_termination(results)
    return results.history[-1], seconds


def in_pyomo() -> Iterator[tuple[Any, ...]]:
    for name, targets in TARGETS.items():
        plain = timed("plain", name)[1]
        for kind, target in targets.items():
            last, seconds = timed(kind, name)
            ratio = seconds / plain
            yield (
                name,
                kind,
                f"{last.objective:.6f}",
                last.iteration,
                seconds,
                ratio,
                verdict(ratio <= target),
            )


def by_assign() -> Iterator[tuple[Any, ...]]:
    for name in ("Anaheim", "Winnipeg", "ChicagoSketch"):
        net, trips = files(given.networks, name)
        selfish, best = large_models.flows(name), large_models.flows(name, "so")
        plain = median_run([net, trips], gap=1e-8, threads=1).solve_seconds
        for count in (100, 300):
            chosen = np.isin(np.arange(len(best)), np.argsort(best - selfish)[:count]) & (
                best < selfish - 1
            )
            caps = np.where(chosen, np.round((selfish + best) / 2, 3), np.inf)
            run = traffic.assign(
                replace(traffic.read_network(net), max_flow=caps), trips, gap=1e-8, threads=1
            )
            ratio = run.solve_seconds / plain
            yield (
                name,
                int(chosen.sum()),
                run.iterations,
                run.solve_seconds,
                ratio,
                verdict(ratio <= 30 and run.status == "converged"),
            )


if __name__ == "__main__":
    given = parser(__doc__).parse_args()
    large_models.NETWORKS = given.networks
    print(machine())
    timed("elastic", "SiouxFalls")  # Loads the kernels.
    header = ["network", "model", "optimum", "iterations", "s", "over plain", ""]
    table("solve() (targets: 3 times plain, and 5 with limits)", header, in_pyomo())
    header = ["network", "capacities", "iterations", "s", "over plain", ""]
    table("assign with capacities (target: 30 times)", header, by_assign())
