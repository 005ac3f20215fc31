"""One thread, in turn with a checkout of the last release. Prints Markdown.

Each solve is a process of its own, with its kernels compiled beforehand. A quick solve counts at its best of five,
and each row has the median of such processes.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from common import files, machine, parser, table, verdict
from generator import generate

HERE = Path(__file__).parent.parent
REGION = {"toll_weight": 0.1, "distance_weight": 0.25}
NO_SLOWER = 1 / 1.1
CITIES = ["Barcelona", "Winnipeg", "ChicagoSketch", "Terrassa", "BerlinCenter", "Austin"]
AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+popcnt,+lzcnt",
}
SOLVE = """
import hashlib, json, resource, sys, time
import numpy as np, pyomo.environ as pyo
from pyomo_splt import traffic
network, demand, keywords = traffic.read_network(sys.argv[1]), traffic.read_demand(sys.argv[2]), json.loads(sys.argv[3])
change, times, flow = keywords.pop("change", ""), [], np.zeros(0)
if change == "capacities":
    free = traffic.assign(network, demand)
    order = np.argsort((network.free_flow_time - free.time) * free.flow)
    worst = [a for a in order if not network.no_through & set(network.links[a])][:30]
    network.max_flow = np.full(len(free.flow), np.inf)
    network.max_flow[worst] = 0.95 * free.flow[worst]
model = traffic.build_model(network, demand) if change == "written out" else None
while len(times) < 5 and sum(times) < 3 + 30 * bool(change):
    if model is None:
        result = traffic.assign(network, demand, ban_u_turns=change == "turns", **keywords)
        assert result.status == "converged"
        times.append(result.solve_seconds)
        flow = result.flow
    else:
        began = time.perf_counter()
        pyo.assert_optimal_termination(pyo.SolverFactory("splt").solve(model))
        times.append(time.perf_counter() - began)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
print(json.dumps([min(times), peak, hashlib.sha1(flow.tobytes()).hexdigest()]))
"""
TYPED = """
import sys
from pathlib import Path
sys.path.append(sys.argv[1])
from flows import files, modelled, solved
for name in ("SiouxFalls", "Anaheim", "ChicagoSketch"):
    seconds = solved(modelled(files(Path(sys.argv[2]), name), sys.argv[3]))
print(seconds)
"""
TEXTBOOK = """
import json, sys, time
import pyomo.environ as pyo, pyomo_splt
sys.path.append(sys.argv[1])
import typed_models
best = {}
for make in 2 * [*typed_models.MODELS, *typed_models.OTHERS]:  # The first round loads the kernels.
    model = make()
    began = time.perf_counter()
    pyo.assert_optimal_termination(pyo.SolverFactory("splt").solve(model))
    best[make.__name__] = time.perf_counter() - began
print(json.dumps(best))
"""


def python(checkout: Path, *arguments: Any, **environment: str) -> tuple[str, float]:
    """What the process prints, and its seconds."""
    own, began = (
        os.environ | environment | {"PYTHONPATH": str(checkout.resolve())},
        time.perf_counter(),
    )
    command = [sys.executable, *map(str, arguments)]
    printed = subprocess.check_output(
        command, cwd=checkout, env=own, text=True, stderr=subprocess.DEVNULL
    )
    return printed, time.perf_counter() - began


def solved(checkout: Path, paths: list[Path], environment: Any = (), **keywords: Any) -> Any:
    """The seconds, the peak megabytes and a digest of the flows."""
    return json.loads(
        python(checkout, "-c", SOLVE, *paths, json.dumps(keywords), **dict(environment))[0]
    )


def row(name: str, old: float, new: float, target: float, memory: Any = "") -> tuple[Any, ...]:
    return name, old, new, old / new, target, memory, verdict(old >= target * new)


def compared(name: str, paths: list[Path], target: float, **keywords: Any) -> tuple[Any, ...]:
    rounds = [
        [solved(checkout, paths, **keywords) for checkout in both] for _ in range(given.repeats)
    ]
    old, new = (sorted(own)[given.repeats // 2] for own in zip(*rounds, strict=True))
    return row(name, old[0], new[0], target, f"{old[1]:,.0f} to {new[1]:,.0f}")


def cities() -> Iterator[tuple[Any, ...]]:
    times = []
    for checkout in both:
        with tempfile.TemporaryDirectory() as empty:
            times.append(python(checkout, "examples/equilibrium.py", NUMBA_CACHE_DIR=empty)[1])
        solved(checkout, files(given.networks, "Winnipeg"))
    yield row("The demo, with compilation", *times, NO_SLOWER)
    for name in CITIES:
        yield compared(f"{name} to 1e-12", files(given.networks, name), NO_SLOWER, gap=1e-12)
    for change in ("capacities", "turns", "written out"):
        yield compared(
            f"Winnipeg, {change}", files(given.networks, "Winnipeg"), NO_SLOWER, change=change
        )
    for kind in ("elastic", "distribution"):
        command = "-c", TYPED, HERE.resolve() / "benchmarks", given.networks.resolve(), kind
        times = [float(python(checkout, *command)[0]) for checkout in both]
        yield row(f"ChicagoSketch, {kind}, typed in Flows", times[0], times[1], NO_SLOWER)


def textbook() -> Iterator[tuple[Any, ...]]:
    command = "-c", TEXTBOOK, HERE.resolve() / "benchmarks"
    rounds = [
        [json.loads(python(checkout, *command)[0]) for checkout in both]
        for _ in range(given.repeats)
    ]
    for name in rounds[0][0]:
        old, new = (statistics.median(runs[i][name] for runs in rounds) for i in (0, 1))
        yield row(name, old, new, NO_SLOWER)


def region(paths: list[Path]) -> Iterator[tuple[Any, ...]]:
    for gap in (1e-6, 1e-12):
        yield compared(f"The region to {gap:.0e}", paths, NO_SLOWER, gap=gap, **REGION)
    with tempfile.TemporaryDirectory() as out:
        flags = [
            "--gap=1e-4",
            "--skims=omx",
            "--toll-weight=0.1",
            "--distance-weight=0.25",
            "--quiet",
            "--out",
        ]
        command = "-c", "import sys, pyomo_splt.cli as c; sys.exit(c.main())", "assign"
        for checkout in both:
            python(checkout, *command, *files(given.networks, "Winnipeg"), *flags, out)
        yield row(
            "Its whole command",
            *(python(own, *command, *paths, *flags, out)[1] for own in both),
            NO_SLOWER,
        )
    solved(HERE, files(given.networks, "Winnipeg"), AVX2)
    old, new, narrow = (
        solved(*own, gap=1e-4, **REGION)
        for own in ((both[0], paths), (HERE, paths), (HERE, paths, AVX2))
    )
    yield row(
        f"On AVX2 alone, with {'the same' if new[2] == narrow[2] else '**other**'} flows",
        old[0],
        narrow[0],
        NO_SLOWER,
    )


def largest() -> Iterator[tuple[Any, ...]]:
    with tempfile.TemporaryDirectory() as folder:
        seconds, megabytes, _ = solved(HERE, generate(Path(folder), 5000, 100_000), gap=1e-8)
    yield seconds, megabytes, verdict(megabytes <= 4000)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("checkout", type=Path, help="of the earlier release")
    arguments.add_argument("--region", type=Path, nargs=2, help="its network and its trips")
    arguments.add_argument("--largest", action="store_true", help="also solve 5,000 zones")
    arguments.add_argument("--repeats", type=int, default=3)
    given = arguments.parse_args()
    both = given.checkout, HERE
    print(machine())
    header = ["what", "before, s", "now, s", "speed-up", "target", "peak MB", ""]
    table("Cities", header, cities())
    table("Textbook models", header, textbook())
    if given.region:
        table("A region", header, region([path.resolve() for path in given.region]))
    if given.largest:
        table("5,000 zones and 100,000 links to 1e-8, within 4 GB", ["s", "peak MB", ""], largest())
