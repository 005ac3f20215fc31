"""The search over projects, on the instances of github.com/davidrey123/DNDP-path. Prints Markdown.

FOLDER is that repository's `data`. In its network files, a link with a cost is a candidate. Without a FOLDER, only
the first bound is measured, on ChicagoSketch with lorries.
"""

import re
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from common import files, machine, parser, table, verdict
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_splt import traffic


def model(path: Path, share: float, multiplier: float = 1.0) -> Any:
    head, body = path.read_text("utf-8").split("<END OF METADATA>")
    rows = [
        line.replace(";", " ").split() for line in body.splitlines() if line.strip()[:1].isdigit()
    ]
    head = re.sub(
        r"<NUMBER OF NEW LINKS>.*",
        "",
        re.sub(r"(<NUMBER OF LINKS>)\s*\d+", rf"\1 {len(rows)}", head),
    )
    with tempfile.TemporaryDirectory() as folder:
        net = Path(folder, "net.tntp")
        net.write_text(
            head + "<END OF METADATA>\n" + "".join("\t".join(row[:10]) + "\t;\n" for row in rows),
            encoding="utf-8",
        )
        network = traffic.read_network(net)
    cost, m = np.array([float(row[10]) for row in rows]), pyo.ConcreteModel()
    m.build = pyo.Var(np.flatnonzero(cost).tolist(), within=pyo.Binary)
    m.roads = traffic.Equilibrium(
        network, path.with_name("trips.txt"), built=m.build, demand_multiplier=multiplier
    )
    m.budget = pyo.Constraint(
        expr=sum(float(cost[a]) * m.build[a] for a in m.build) <= float(share * cost.sum())
    )
    m.time = pyo.Objective(expr=m.roads.total_time)
    return m


def solved(m: Any, **options: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    found = SolverFactory("splt").solve(m, raise_exception_on_nonoptimal_result=False, **options)
    return found, time.perf_counter() - began


def ten_candidates() -> Iterator[tuple[Any, ...]]:
    for share in (0.25, 0.5, 0.75):
        runs = [
            solved(model(given.folder / f"SiouxFalls/SF_DNDP_10_{k}.txt", share))
            for k in range(1, 11)
        ]
        proved = sum(found.solution_status.name == "optimal" for found, _ in runs)
        trials = sum(found.extra_info.iterations for found, _ in runs)
        yield (
            f"{share:.0%}",
            f"{runs[0][0].incumbent_objective:,.1f}",
            proved,
            trials,
            sum(s for _, s in runs),
        )


def in_a_minute() -> Iterator[tuple[Any, ...]]:
    found, _ = solved(
        model(given.folder / "SiouxFalls/SF_DNDP_20_1.txt", 0.5), time_limit=given.seconds
    )
    info = found.extra_info
    yield (
        "SF_DNDP_20_1",
        0,
        f"{found.incumbent_objective:,.1f}",
        info.gap,
        info.iterations,
        verdict(found.incumbent_objective < 4_281_924),
    )
    counts = []
    for workers in (0, 2):
        m = model(given.folder / "Barcelona/B_DNDP_20_1.txt", 0.5, 2.0)
        found, _ = solved(m, time_limit=given.seconds, workers=workers)
        counts.append(found.extra_info.iterations / found.timing_info.solve_seconds)
        met = verdict(counts[1] >= 1.5 * counts[0]) if workers else ""
        yield (
            "B_DNDP_20_1",
            workers,
            f"{found.incumbent_objective:,.1f}",
            found.extra_info.gap,
            found.extra_info.iterations,
            met,
        )


def first_bound() -> Iterator[tuple[Any, ...]]:
    """A tenth of the trips are lorries. Any four of the eight most delayed links may be widened by half."""
    net, trips = files(given.networks, "ChicagoSketch")
    network = traffic.read_network(net)
    demand = traffic.read_demand(trips)
    today = traffic.assign(network, demand, gap=1e-4)
    candidates = np.argsort(today.flow * (today.time - network.free_flow_time))[-8:].tolist()
    for pce in (1.0, 2.0):
        classes = [
            traffic.TrafficClass("car", share_of(demand, 0.9)),
            traffic.TrafficClass("lorry", share_of(demand, 0.1), pce=pce),
        ]
        m = pyo.ConcreteModel()
        m.build = pyo.Var(candidates, within=pyo.Binary)
        wider = {a: network.capacity[a] * (1 + 0.5 * m.build[a]) for a in candidates}
        m.roads = traffic.Equilibrium(network, classes, capacity=wider)
        m.budget = pyo.Constraint(expr=sum(m.build.values()) <= 4)
        m.time = pyo.Objective(expr=m.roads.total_time)
        found, _ = solved(m, threads=1, callback=lambda row: row.gap < np.inf)
        gap = found.extra_info.gap
        yield f"{pce:g}", found.extra_info.iterations, f"{gap:.1%}", verdict(gap < 0.15)


def share_of(demand: traffic.Demand, share: float) -> traffic.Demand:
    return replace(demand, trips=share * demand.trips)


def published_instances() -> None:
    solved(model(given.folder / "SiouxFalls/SF_DNDP_10_1.txt", 0.1))  # It loads the kernels.
    table(
        "Ten instances on Sioux Falls",
        ["budget", "first optimum", "proved", "trials", "s"],
        ten_candidates(),
    )
    table(
        "At half of the cost, in limited time",
        ["instance", "workers", "best", "gap", "trials", "target"],
        in_a_minute(),
    )


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("folder", type=Path, metavar="FOLDER", nargs="?")
    arguments.add_argument("--seconds", type=float, default=60.0)
    given = arguments.parse_args()
    print(machine())
    table(
        "The first bound on ChicagoSketch",
        ["the lorries' PCE", "trials", "gap", "under 15%"],
        first_bound(),
    )
    if given.folder:
        published_instances()
