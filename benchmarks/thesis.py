"""The experiments of the thesis, rerun without the move sweep. Prints Markdown.

§6.3 compares BGS, RG and FWTR, Table 7.1 gives PBJ's speed-up, and §7.4 gives PBGS's precision
against the number of workers. The thesis's figures stand beside ours.
"""

import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import networkx as nx
import pyomo.environ as pyo
from common import files, machine, parser, table

from pyomo_splt import traffic

sys.path.append(str(Path(__file__).parent.parent / "examples"))
import equilibrium  # noqa: E402

SMALL = {"A": "nguyen_dupuis", "B": "steenbrink", "C": "bertsekas_gafni"}
# Iterations, objective and CPU time on a MicroVAX II, for BGS, RG and FWTR.
SECTION_6_3 = {
    "A": ["14|85028.071|2.9 s", "21|85028.071|6.3 s", "24|85028.071|4 s"],
    "B": ["23|16957.674|18.8 s", "106|16957.674|32.9 s", "57|16957.685|33.1 s"],
    "C": ["23|5924.3427|14.9 s", "54|5924.3427|17.5 s", "35|5934.7617|17.6 s"],
    "Sioux Falls": [
        "75|721391.91|6 min 23 s",
        "733|721391.91|12 min 14 s",
        "100|730121.42|12 min 17 s",
    ],
}
# Iterations, and the speed-up on the fewest machines that the table gives (one is the master).
TABLE_7_1 = {
    "A": (21, "1.6 on 3"),
    "B": (37, "1.8 on 3"),
    "C": (35, "3.4 on 6"),
    "Sioux Falls": (100, "1.9 on 3"),
}
# Winnipeg after 20 iterations, by machines.
SECTION_7_4 = {
    1: 623103.62,
    10: 623278.96,
    16: 623371.54,
}


def gen() -> tuple[Any, dict[Any, float]]:
    """A grid of 24 by 8 nodes with Gen's costs: 192 nodes, 536 arcs and 24 commodities."""
    arcs = [((i, j), (i, j + 1)) for i in range(24) for j in range(7)]
    arcs += [((i + s, j), (i + 1 - s, j)) for i in range(23) for j in range(8) for s in (0, 1)]
    roads = nx.DiGraph(
        [(str(u), str(v), {"time": 1, "capacity": 1, "alpha": 1, "beta": 1}) for u, v in arcs]
    )
    return roads, {(str((o, 0)), str((d, 7))): 1.0 for o in range(24) for d in range(24)}


@cache
def inputs(name: str) -> tuple[Any, Any]:
    if name == "Gen":
        return gen()
    net, trips = files(given.networks, "SiouxFalls" if name == "Sioux Falls" else "Winnipeg")
    demand = {
        pair: flow
        for pair, flow in traffic.read_demand(trips).to_dict().items()
        if flow and pair[0] != pair[1]
    }
    origins = sorted({o for o, _ in demand})[: 24 if name == "Mini-Winnipeg" else None]
    return traffic.read_network(net), {
        pair: flow for pair, flow in demand.items() if pair[0] in origins
    }


def run(name: str, gap: float, **options: Any) -> tuple[int, float, float, float]:
    """Iterations, objective, certified gap and seconds."""
    options.setdefault("accelerate", False)
    if name in SMALL:
        model = equilibrium.build(SMALL[name])
        found = pyo.SolverFactory("splt").solve(model, options=options | {"rel_gap": gap})
        value, bound = found.problem.upper_bound, found.problem.lower_bound
        return found.solver.iterations, value, 1 - bound / value, found.timing_info["solve_seconds"]
    system = name == "Sioux Falls"  # The thesis's is a system optimum, in a tenth of these units.
    result = traffic.assign(*inputs(name), gap=gap, objective="so" if system else "ue", **options)
    value = result.objective / (10 if system else 1)
    return result.iterations, value, 1 - result.lower_bound / result.objective, result.solve_seconds


def sequential() -> Iterator[tuple[Any, ...]]:
    for name, printed in SECTION_6_3.items():
        for (label, algorithm), theirs in zip(
            {"BGS": "bgs", "RG": "rg", "FWTR": "ltr"}.items(), printed, strict=True
        ):
            steps, value, gap, seconds = run(
                name, 1e-6, algorithm=algorithm, subsolver="highs", iteration_limit=100
            )
            yield name, label, steps, f"{value:.8g}", f"{gap:.0e}", seconds, *theirs.split("|")


def jacobi() -> Iterator[tuple[Any, ...]]:
    for name, (steps, theirs) in (
        TABLE_7_1 | {"Gen": (20, "-"), "Mini-Winnipeg": (20, "-")}
    ).items():
        options = {"algorithm": "pbj", "subsolver": "highs", "iteration_limit": steps}
        alone = run(name, 0, **options)
        for count in range(2, max(min(os.cpu_count() or 1, 16), 2) + 1):
            seconds = run(name, 0, workers=count, **options)[3]
            yield (
                name,
                alone[0],
                f"{alone[1]:.8g}",
                alone[3],
                count,
                seconds,
                alone[3] / seconds,
                theirs,
            )


def precision() -> Iterator[tuple[Any, ...]]:
    """PBGS reads its replies in a fixed order, so threads give the iterates of as many workers."""
    for name in ("Sioux Falls", "Gen", "Mini-Winnipeg", "Winnipeg"):
        best = run(name, 1e-12, accelerate=True)[1]
        found = [
            run(
                name,
                0,
                algorithm="pbgs" if w > 1 else "bgs",
                threads=w,
                sigma0=(w + 1) / 2,
                iteration_limit=20,
            )[1]
            for w in (1, 2, 4, 9, 15)
        ]
        yield name, f"{best:.9g}", *(f"{value / best - 1:.1e}" for value in found)
    excess = [f"{value / 622643.35 - 1:.1e}" for value in SECTION_7_4.values()]
    yield (
        "Winnipeg in the thesis, over its best bound",
        "622643.35",
        excess[0],
        "-",
        "-",
        *excess[1:],
    )


if __name__ == "__main__":
    given = parser(__doc__).parse_args()
    print(machine())
    header = [
        "problem",
        "method",
        "iterations",
        "objective",
        "gap",
        "s",
        "thesis: iterations",
        "objective",
        "CPU",
    ]
    table("§6.3: HiGHS blocks, to a gap of 1e-6 or 100 iterations", header, sequential())
    header = [
        "problem",
        "iterations",
        "objective",
        "in process, s",
        "workers",
        "s",
        "speed-up",
        "thesis",
    ]
    table(
        "Table 7.1: PBJ with HiGHS blocks, for the thesis's number of iterations", header, jacobi()
    )
    header = ["problem", "optimum", "BGS", "2 workers", "4", "9", "15"]
    table(
        "§7.4: PBGS with the network kernel and σ = (workers + 1)/2, relative error after 20 iterations",
        header,
        precision(),
    )
    print(
        "\nThe Hull network was not found, so its rows are missing. Today's Sioux Falls and Winnipeg "
        "files have the thesis's dimensions but other optima. Gen has the thesis's size and costs; its "
        "shape and its demand are ours. The data of A and C are reconstructions. The figures that "
        "plot PBGS's precision are missing from the thesis's text, which tabulates only Winnipeg."
    )
