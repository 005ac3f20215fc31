"""Models in which capacities decide the routes, beside other solvers and an earlier release. Prints Markdown.

Our seconds are given for the engine alone, and for the whole of `solve`, which also reads the model. The rivals
take turns with us, and each figure is a median.
"""

import json
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import capacity_models
import flow_models
import network_models
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
from common import files, machine, parser, table, verdict
from pyomo.contrib.solver.common.factory import SolverFactory
from released import python

from pyomo_splt import traffic

HERE = Path(__file__).resolve().parent
CITIES = ["Anaheim", "Winnipeg", "Barcelona", "ChicagoSketch"]
NO_SLOWER = 1.1  # A ratio within the machine's noise.
LIMIT = 120

# Prints the seconds of the second of two solves, in whichever release is on the path.
IN_A_RELEASE = """
import sys, time
sys.path.append(sys.argv[1])
import flow_models, pyomo.environ as pyo
from pyomo_splt import traffic
for network, trips in (sys.argv[3:5], sys.argv[5:7]):
    listed = traffic.read_demand(trips).to_dict()
    trips = {pair: q for pair, q in listed.items() if q > 0 and pair[0] != pair[1]}
    model = flow_models.build(sys.argv[2], traffic.read_network(network), trips)
    began = time.perf_counter()
    pyo.SolverFactory("splt").solve(model, timelimit=120)
print(time.perf_counter() - began)
"""


def on_city(kind: str, name: str) -> pyo.ConcreteModel:
    network, trips = files(given.networks, name)
    listed = traffic.read_demand(trips).to_dict()
    between_zones = {pair: q for pair, q in listed.items() if q > 0 and pair[0] != pair[1]}
    return flow_models.build(kind, traffic.read_network(network), between_zones)


def seconds_of(call: Callable[[], object]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def ours(model: pyo.ConcreteModel, **options: float) -> tuple[float, float]:
    """Return the seconds of an optimal solve without the reading, and with it."""
    timing = (
        SolverFactory("splt")
        .solve(model, load_solutions=False, time_limit=LIMIT, **options)
        .timing_info
    )
    return timing.solve_seconds, timing.wall_time


def in_turn(model: pyo.ConcreteModel, rival: Callable[[], float]) -> tuple[float, float, float]:
    """Return the medians of our seconds without the reading and with it, and of the rival's."""
    rounds = [(*ours(model), rival()) for _ in range(given.repeats)]
    solving, whole, theirs = map(statistics.median, zip(*rounds, strict=True))
    return solving, whole, theirs


def reference(*arguments: object) -> float:
    """Run the reference script, and return the seconds that it reports."""
    printed = subprocess.check_output(
        [sys.executable, given.reference, *map(str, arguments)], text=True
    )
    return float(re.findall(r"seconds=([\d.]+)", printed)[-1])


def beside_reference() -> Iterator[tuple[object, ...]]:
    for kind, size in [
        ("all_pairs", 60),
        ("all_pairs", 100),
        ("piecewise", "Winnipeg"),
        ("piecewise", "Barcelona"),
    ]:
        model = capacity_models.all_pairs(size) if kind == "all_pairs" else on_city(kind, size)
        solving, whole, theirs = in_turn(model, partial(reference, kind, size))
        yield f"{kind}, {size}", solving, whole, theirs, verdict(solving <= theirs)


def highs(model: pyo.ConcreteModel) -> float:
    """Return the seconds of HiGHS's own run, without Pyomo's."""
    results = SolverFactory("highs").solve(model, load_solutions=False)
    return results.timing_info.highs_time


def listed_paths() -> Iterator[tuple[object, ...]]:
    tunnels = network_models.te_paths(197, 243, 4, 300_000)
    solving, whole, theirs = in_turn(tunnels, partial(highs, tunnels))
    yield "te_paths", solving, whole, "HiGHS's own run", theirs, verdict(3 * solving <= theirs)

    equilibrium = network_models.path_equilibrium()
    pounce = partial(pyo.SolverFactory("pounce").solve, equilibrium, load_solutions=False)
    solving, whole, theirs = in_turn(equilibrium, partial(seconds_of, pounce))
    yield "path_equilibrium", solving, whole, "POUNCE", theirs, verdict(whole <= theirs)


def beside_release() -> Iterator[tuple[object, ...]]:
    warm_up = files(given.networks, "Anaheim")
    for kind in ("minmax", "capacitated"):
        for name in CITIES:
            command = "-c", IN_A_RELEASE, HERE, kind, *warm_up, *files(given.networks, name)
            rounds = [
                [
                    json.loads(python(checkout, *command)[0])
                    for checkout in (given.release, HERE.parent)
                ]
                for _ in range(given.repeats)
            ]
            old, new = map(statistics.median, zip(*rounds, strict=True))
            yield kind, name, old, new, verdict(new <= NO_SLOWER * old)


def loose_gap() -> Iterator[tuple[float, float]]:
    yield ours(capacity_models.all_pairs(200), rel_gap=1e-2)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument(
        "--reference", type=Path, help="a script that takes KIND SIZE and prints seconds=S"
    )
    arguments.add_argument("--release", type=Path, help="a checkout of an earlier release")
    arguments.add_argument("--repeats", type=int, default=3)
    given = arguments.parse_args()
    print(machine())
    ours(capacity_models.all_pairs(20))  # This loads the kernels.
    if given.reference:
        table(
            "To 1e-8", ["model", "s", "with reading", "the reference's s", ""], beside_reference()
        )
    table("Listed paths", ["model", "s", "with reading", "rival", "its s", ""], listed_paths())
    table("all_pairs(200) to 1e-2", ["s", "with reading"], loose_gap())
    if given.release:
        table("Few binding rows", ["model", "network", "before, s", "now, s", ""], beside_release())
