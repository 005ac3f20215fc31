"""`Flows` from an empty model to the answer, files included, beside `assign`. Prints Markdown."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import peers
import pyomo.environ as pyo
from common import files, machine, parser, table, verdict

from pyomo_splt import traffic

RACED = ("Winnipeg", "ChicagoSketch")


def modelled(paths: Any, kind: str = "plain") -> Any:
    m = pyo.ConcreteModel()
    m.roads = traffic.Flows(*paths, variable_demand=kind != "plain")
    m.toll, m.cost = pyo.Param(initialize=0, mutable=True), pyo.Objective(expr=m.roads.cost)
    if kind == "elastic":  # A pair makes its listed trips at half an hour, and none at an hour.
        m.cost.expr += sum(15 / q.value * q**2 - 60 * q for q in m.roads.trips.values())
    if kind == "distribution":
        ends: dict[Any, list[Any]] = {}
        for (_, o, d), q in m.roads.trips.items():
            for end in (("from", o), ("to", d)):
                ends.setdefault(end, []).append(q)
        m.totals = pyo.Constraint(
            list(ends), rule=lambda m, *k: sum(ends[k]) == sum(q.value for q in ends[k])
        )
        m.cost.expr += 10 * sum(q * pyo.log(q) - q for q in m.roads.trips.values())
    return m


def solved(m: Any, **keywords: Any) -> float:
    began = time.perf_counter()
    pyo.assert_optimal_termination(
        pyo.SolverFactory("splt").solve(m, options={"threads": 1}, **keywords)
    )
    return time.perf_counter() - began


def alone(how: str, name: str) -> list[float]:
    """Seconds and peak megabytes, in this process, once the kernels are loaded."""
    solved(modelled(files(given.networks, "SiouxFalls")))
    began, paths = time.perf_counter(), files(given.networks, name)
    if how == "assign":
        traffic.assign(*paths, threads=1)
    else:
        solved(modelled(paths))
    return [time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3]


def beside_assign() -> Iterator[tuple[Any, ...]]:
    for name in given.names:
        command = [sys.executable, __file__, "--networks", str(given.networks), name, "--alone"]
        theirs, ours = (
            json.loads(subprocess.check_output([*command, how])) for how in ("assign", "Flows")
        )
        seconds, memory = ours[0] / theirs[0], ours[1] / theirs[1]
        raced = given.tap_b and name in RACED
        peer = (
            ours[0] / peers.tap_b(given.tap_b, files(given.networks, name), 1e-8, 200)[1]
            if raced
            else 0
        )
        met = verdict(seconds <= 3 and memory <= 1.5 and peer < 1)
        yield name, theirs[0], ours[0], seconds, memory, peer or "", met


def changed() -> Iterator[tuple[Any, ...]]:
    paths = files(given.networks, "ChicagoSketch")
    base, pairs = traffic.assign(*paths), []
    for _ in range(5):
        m = modelled(paths)
        m.cost.expr += m.toll * m.roads.flow[int(np.argmax(base.flow * base.time))]
        first, m.toll = solved(m), 0.5
        pairs.append((first, solved(m, warmstart=True)))
    first, again = np.median(pairs, axis=0).tolist()
    yield "plain", first, 1.0, ""
    yield "after one toll changes", again, again / first, verdict(again <= first / 3)
    for kind in ("elastic", "distribution"):
        seconds = solved(modelled(paths, kind))
        yield kind, seconds, seconds / first, ""


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument(
        "names", nargs="*", default=["Winnipeg", "ChicagoSketch", "BerlinCenter", "Austin"]
    )
    arguments.add_argument(
        "--alone", choices=["assign", "Flows"], help="time one run, for this script"
    )
    arguments.add_argument("--tap-b", type=Path, help="tap-b's executable")
    arguments.add_argument("--sizes-only", action="store_true", help="leave out the changed models")
    given = arguments.parse_args()
    if given.alone:
        print(alone(given.alone, given.names[0]))
        sys.exit()
    print(machine())
    header = ["network", "assign, s", "Flows, s", "ratio", "of memory", "over tap-b's process", ""]
    table("To 1e-8 (targets: 3 times the time, and 1.5 the memory)", header, beside_assign())
    if not given.sizes_only:
        solved(modelled(files(given.networks, "SiouxFalls"), "elastic"))
        table("solve() on ChicagoSketch", ["model", "s", "over plain", ""], changed())
