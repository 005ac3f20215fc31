"""Derivatives, toll design and trips from counts, each beside a plain solve. Prints Markdown."""

import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from common import files, machine, median_run, parser, table, verdict

from pyomo_splt import traffic

# For Guo et al.'s instances: the highest toll, and the total time to reach.
TOLLS = {"Anaheim": (5, 1_404_000), "Winnipeg": (5, 913_000), "ChicagoSketch": (20, 18_200_000)}


def tolls() -> Iterator[tuple[Any, ...]]:
    for name, (highest, target) in TOLLS.items() if given.tolls else ():
        paths = [given.tolls / f"{name} network" / f"{kind}.txt" for kind in ("net", "demand")]
        network, demand = traffic.read_network(paths[0]), traffic.read_demand(paths[1])
        links, network.toll = np.flatnonzero(network.toll == 1).tolist(), 0 * network.toll
        plain, m = median_run(paths, 5), pyo.ConcreteModel()
        m.toll = pyo.Var(links, bounds=(0, highest))
        m.roads = traffic.Equilibrium(network, demand, extra_cost=m.toll)
        m.cost = pyo.Objective(expr=m.roads.total_time)
        results = pyo.SolverFactory("splt").solve(m)
        network.toll[links] = [toll.value for toll in m.toll.values()]
        total = traffic.assign(network, demand, toll_weight=1).summary()["total_time"]
        ratio = results.solver.time / plain.solve_seconds
        met = verdict(total <= target and ratio <= 300 and pyo.check_optimal_termination(results))
        yield (
            name,
            len(links),
            plain.summary()["total_time"],
            total,
            results.solver.iterations,
            results.solver.time,
            ratio,
            met,
        )


def derivatives() -> Iterator[tuple[Any, ...]]:
    cases = [(files(given.networks, name), {}) for name in ("SiouxFalls", *TOLLS)]
    for paths, weights in cases + [
        (given.region, {"toll_weight": 0.1, "distance_weight": 0.25})
    ] * bool(given.region):
        result, began = traffic.assign(*paths, **weights), time.perf_counter()
        result.gradient("total_time")
        seconds = time.perf_counter() - began
        if result.network.name != "SiouxFalls":  # That one loads the kernels.
            yield (
                result.network.name,
                result.solve_seconds,
                seconds,
                verdict(seconds <= result.solve_seconds),
            )


def estimated(paths: Any) -> tuple[list[float], list[float], int]:
    """%RMSE on counted and other links, before and after; and the equilibria that it took.

    The prior is off by origin, by destination and by pair, and a fifth of the links are counted.
    """
    network, truth, random = (
        traffic.read_network(paths[0]),
        traffic.read_demand(paths[1]),
        np.random.default_rng(0),
    )
    real, zones = traffic.assign(network, truth).flow, max(truth.zones)
    noise = random.lognormal(0, 0.2, (zones, 1)) * random.lognormal(0, 0.2, zones)
    noise *= random.lognormal(0, 0.2, (zones, zones))
    number, counted = np.array(truth.zones) - 1, random.random(len(real)) < 0.2
    prior = replace(
        truth, trips=truth.trips * noise[number[truth.origin], number[truth.destination]]
    )
    found = traffic.estimate_demand(
        network, prior, {int(a) + 1: real[a] for a in np.flatnonzero(counted)}
    )
    before, after = (
        [
            100 * np.sqrt(np.mean((own.flow - real)[k] ** 2)) / real[k].mean()
            for k in (counted, ~counted)
        ]
        for own in (found.prior, found.result)
    )
    return before, after, found.solves


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--tolls", type=Path, help="the folder PD/data of INFORMSJoC/2023.0144")
    arguments.add_argument("--region", type=Path, nargs=2, help="its network and its trips")
    given = arguments.parse_args()
    print(machine())
    table(
        "A gradient (target: no longer than a solve)",
        ["network", "solve, s", "gradient, s", ""],
        derivatives(),
    )
    header = ["network", "tolls", "untolled", "total time", "equilibria", "s", "over a solve", ""]
    table("Tolls (target: 300 times a solve)", header, tolls())
    before, after, solves = estimated(files(given.networks, "Winnipeg"))
    row = *before, *after, solves, verdict(after[0] < 2 and after[1] <= before[1] / 2)
    table(
        "%RMSE on Winnipeg",
        ["counted", "others", "counted, after", "others, after", "equilibria", ""],
        [row],
    )
