"""Speed and memory beside other codes, as ratios within this run. Prints Markdown.

    python benchmarks/speed.py --tap-b PATH --tapas PATH --itapas PATH --plot docs/pictures/gap_against_time.png

Parts whose peer is not given, or not installed, are left out.
"""

import importlib.util
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import peers
from common import files, in_turn, machine, median_run, parser, table, verdict
from generator import generate

from pyomo_splt import traffic

CITIES = ("Barcelona", "Winnipeg", "ChicagoSketch")
PEERS = ("tap-b", "TAPAS", "iTAPAS")
TARGETS = {1e-4: 8, 1e-12: 12}  # For each gap, times the quickest peer on the cities.
Rows = Iterator[tuple[Any, ...]]
# A child's peak memory starts from its parent's, so a small parent stands in between.
LAUNCHER = (
    "import resource, subprocess, sys, time; began = time.perf_counter(); "
    "subprocess.run(sys.argv[1:], stderr=subprocess.DEVNULL, check=True); "
    "print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


class Race(NamedTuple):
    """Each code's run with the median time. Ours is run to each gap, since it plans for that."""

    ours: dict[float, traffic.Result]
    theirs: dict[str, peers.Trace]


@cache
def race(name: str) -> Race:
    """The codes take turns, so that load affects them alike: 15 turns, or fewer if time is up."""
    paths, began = files(given.networks, name), time.perf_counter()
    arguments = paths, min(given.gaps), given.limit
    runners = {
        "tap-b": given.tap_b and (lambda: peers.tap_b(given.tap_b, *arguments)[0]),
        "TAPAS": given.tapas and (lambda: peers.tapas(given.tapas, *arguments)),
        "iTAPAS": given.itapas and (lambda: peers.itapas(given.itapas, *arguments)),
    }
    own: list[list[traffic.Result]] = []
    traces: dict[str, list[peers.Trace]] = defaultdict(list)
    while len(own) < 15 and (not own or time.perf_counter() - began < given.seconds):
        own.append(
            in_turn(paths, {}, [{"gap": gap} for gap in given.gaps], 3 if name in CITIES else 1)
        )
        for peer, run in runners.items():
            traces[peer] += [run()] if run else []
    middle = len(own) // 2
    by_gap = zip(given.gaps, zip(*own, strict=True), strict=True)
    return Race(
        {gap: sorted(runs, key=lambda run: run.solve_seconds)[middle] for gap, runs in by_gap},
        {
            peer: sorted(runs, key=lambda run: run[-1:])[middle]
            for peer, runs in traces.items()
            if runs
        },
    )


def time_to(trace: peers.Trace | None, gap: float) -> tuple[float, str]:
    """A peer's seconds. If it never reached the gap, how long it ran, which is a lower bound."""
    if not trace:
        return math.inf, "-"
    reached = [seconds for seconds, found in trace if found <= gap]
    return (
        (reached[0], f"{reached[0]:.3g}") if reached else (trace[-1][0], f"over {trace[-1][0]:.3g}")
    )


def against_c_codes() -> Rows:
    for name in given.names:
        for gap in given.gaps:
            ours, theirs = race(name).ours[gap], race(name).theirs
            seconds, texts = zip(*(time_to(theirs.get(peer), gap) for peer in PEERS), strict=True)
            ratio = min(seconds) / ours.solve_seconds
            met = verdict(ratio >= TARGETS[gap]) if name in CITIES else ""
            yield name, f"{gap:g}", ours.iterations, ours.solve_seconds, *texts, ratio, met


def threads() -> Rows:
    for name, repeats in (("BerlinCenter", 15), ("Austin", 5)):
        paths = files(given.networks, name)
        one, two = in_turn(paths, {"gap": 1e-12}, [{"threads": 1}, {"threads": 2}], repeats)
        seconds, ratio = (
            (one.solve_seconds, two.solve_seconds),
            one.solve_seconds / two.solve_seconds,
        )
        yield name, *seconds, f"{one.iterations}, {two.iterations}", ratio, verdict(ratio >= 1.4)


def process(paths: list[Path], *flags: str, **environment: str) -> tuple[float, float]:
    """The seconds and the peak MB of the whole command."""
    with tempfile.TemporaryDirectory() as out:
        command = [
            sys.executable,
            "-m",
            "pyomo_splt.cli",
            "assign",
            *paths,
            "--quiet",
            "--out",
            out,
            *flags,
        ]
        text = subprocess.check_output(
            [sys.executable, "-c", LAUNCHER, *command], env=os.environ | environment
        )
    return float(text.split()[0]), float(text.split()[1]) * (
        1e-6 if sys.platform == "darwin" else 1.024e-3
    )


def highs_and_tap_b(paths: list[Path], gap: float) -> Iterator[float]:
    """The median seconds of each. They take turns, so that load affects them alike."""
    pairs = []
    for _ in range(7):
        trace = peers.tap_b(given.tap_b, paths, gap, given.limit)[0]
        own = median_run(paths, 1, gap=gap, subsolver="highs").solve_seconds
        pairs.append((own, next((s for s, found in trace if found <= gap), trace[-1][0])))
    return map(statistics.median, zip(*pairs, strict=True))


def whole_processes(paths: list[Path]) -> Iterator[float]:
    """The median seconds of the command and of tap-b's process, in turn."""
    pairs = [
        (process(paths, "--gap=1e-12")[0], peers.tap_b(given.tap_b, paths, 1e-12, given.limit)[1])
        for _ in range(7)
    ]
    return map(statistics.median, zip(*pairs, strict=True))


def overheads() -> Rows:
    import pyomo.environ as pyo

    winnipeg, chicago = files(given.networks, "Winnipeg"), files(given.networks, "ChicagoSketch")
    if given.tap_b:
        seconds, b = highs_and_tap_b(winnipeg, 1e-10)
        yield (
            "HiGHS blocks, Winnipeg to 1e-10",
            seconds,
            "tap-b",
            b,
            seconds / b,
            "3",
            verdict(seconds <= 3 * b),
        )
        seconds, b = whole_processes(chicago)
        yield (
            "whole process, ChicagoSketch",
            seconds,
            "tap-b's process",
            b,
            seconds / b,
            "1",
            verdict(seconds < b),
        )
        with tempfile.TemporaryDirectory() as empty:
            seconds = process(chicago, "--gap=1e-12", NUMBA_CACHE_DIR=empty)[0]
        yield "the same, compiling the kernels", seconds, "tap-b's process", b, seconds / b, "", ""
    inputs, runs = (traffic.read_network(winnipeg[0]), traffic.read_demand(winnipeg[1])), []
    for _ in range(3):
        began = time.perf_counter()
        model = traffic.build_model(*inputs)
        built = time.perf_counter()
        pyo.assert_optimal_termination(
            pyo.SolverFactory("splt").solve(model, options={"rel_gap": 1e-12})
        )
        runs.append((time.perf_counter() - built, built - began))
        del model
    seconds, b = (statistics.median(times) for times in zip(*runs, strict=True))
    yield (
        "`solve()`, Winnipeg from Pyomo",
        seconds,
        "building the model",
        b,
        seconds / b,
        "0.5",
        verdict(seconds <= b / 2),
    )


def size() -> Rows:
    megabytes = process(files(given.networks, "Austin"), "--gap=1e-12")[1]
    yield "peak MB, Austin to 1e-12", megabytes, "600", verdict(megabytes < 600)
    with tempfile.TemporaryDirectory() as folder:
        each = []
        for zones, links in ((632, 12_650), (2000, 40_000)):
            paths = generate(Path(folder), zones, links)
            result = median_run(paths, 1, gap=1e-6)
            times = [row.seconds for row in result.history]
            each.append(statistics.median(b - a for a, b in zip(times, times[1:], strict=False)))
            yield (
                f"median seconds an iteration, {zones:,} zones and {links:,} links ({result.iterations} to 1e-6)",
                each[-1],
                "",
                "",
            )
        yield (
            "their ratio, for ten times the zones × links",
            each[1] / each[0],
            "10",
            verdict(each[1] <= 10 * each[0]),
        )
        megabytes = process(paths, "--gap=1e-6")[1]
    yield "peak MB, the larger one", megabytes, "1,500", verdict(megabytes < 1500)


def python_peers() -> Rows:
    for name in (
        ("SiouxFalls", "Anaheim", *CITIES) if importlib.util.find_spec("aequilibrae") else ()
    ):
        seconds, gap = peers.aequilibrae_bfw(files(given.networks, name), 1e-6)
        own = median_run(files(given.networks, name), gap=1e-6).solve_seconds
        yield "AequilibraE BFW", name, seconds, f"gap {gap:.1e}", own, "1e-6", seconds / own
    for name in ("SiouxFalls", "Anaheim") if importlib.util.find_spec("casadi") else ():
        seconds, objective, status = peers.ipopt(files(given.networks, name), given.limit)
        result = median_run(files(given.networks, name), gap=1e-12)
        own, error = result.solve_seconds, abs(objective / result.objective - 1)
        yield (
            "Ipopt",
            name,
            seconds,
            f"{status}, objective off by {error:.0e}",
            own,
            "1e-12",
            seconds / own,
        )


def plot(path: Path) -> None:
    from matplotlib.figure import Figure

    rows = math.ceil(len(given.names) / 3)
    figure = Figure(figsize=(10, 2.6 * rows + 0.5), layout="constrained")
    for axes, name in zip(figure.subplots(rows, 3, sharey=True).flat, given.names, strict=False):
        traces = {
            "splt": [(row.seconds, row.gap) for row in race(name).ours[min(given.gaps)].history]
        }
        for label, trace in (traces | race(name).theirs).items():
            axes.loglog(
                [s for s, _ in trace], [max(gap, 1e-14) for _, gap in trace], ".-", label=label
            )
        axes.set(title=name, xlabel="seconds", ylim=(1e-14, 1))
        axes.tick_params(which="minor", labelbottom=False)
        axes.grid(alpha=0.3)
    figure.legend(handles=list(figure.axes[0].lines), loc="outside upper center", ncols=4)
    figure.supylabel("relative gap")
    figure.savefig(path, dpi=90)


PARTS = {
    "c": (
        against_c_codes,
        "One thread (targets on the cities: 8 times to 1e-4, and 12 times to 1e-12)",
        "network|gap|iterations|splt, s|tap-b, s|TAPAS, s|iTAPAS, s|× the quickest|",
    ),
    "threads": (
        threads,
        "Two threads to 1e-12 (target: 1.4 times)",
        "network|one, s|two, s|iterations|ratio|",
    ),
    "overheads": (
        overheads,
        "The HiGHS path and the overheads",
        "what|splt, s|against|its s|ratio|at most|",
    ),
    "size": (size, "Size and memory", "what|measured|at most|"),
    "python": (
        python_peers,
        "What a Python user would pick instead",
        "peer|network|its s|it reached|splt, s|to|ratio",
    ),
}

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--tap-b", type=Path, help="tap-b's executable")
    arguments.add_argument("--tapas", type=Path, help="TAsK's executable")
    arguments.add_argument(
        "--itapas", type=Path, help="a driver of Open-TNM's iTAPAS; see peers.py"
    )
    arguments.add_argument(
        "--names", nargs="+", default=[*CITIES, "BerlinCenter", "Terrassa", "Austin"]
    )
    arguments.add_argument("--seconds", type=float, default=60, help="for the turns on one network")
    arguments.add_argument("--gaps", type=float, nargs="+", choices=TARGETS, default=list(TARGETS))
    arguments.add_argument("--limit", type=float, default=200, help="seconds for one run of a peer")
    arguments.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments.add_argument("--plot", type=Path, help="where to draw the gap against time")
    given = arguments.parse_args()
    print(machine())
    for part in given.only:
        rows, title, header = PARTS[part]
        if given.tap_b or part != "c":
            table(title, header.split("|"), rows())
    if given.plot:
        plot(given.plot)
