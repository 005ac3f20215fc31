"""The models of typed_models.py with the default options, beside a peer in the same run. Prints Markdown."""

import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import large_models
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import typed_models
from common import files, machine, median_run, parser, table, verdict


def timed(make: Callable[[], Any], solver: str) -> tuple[float, float, float, Any]:
    """The seconds to build and to solve, the optimum, and the results."""
    began = time.perf_counter()
    model, built = make(), time.perf_counter()
    results = pyo.SolverFactory(solver).solve(model)
    pyo.assert_optimal_termination(results)
    return built - began, time.perf_counter() - built, pyo.value(model.o), results


def beside_peers(models: Any, most: float, least_mean: float) -> Iterator[tuple[Any, ...]]:
    """Each model may take `most` times its peer's time."""
    gains = []
    for make in models:
        peer = "highs" if make in typed_models.LINEAR else "pounce"
        runs = [[timed(make, own) for own in ("splt", peer)] for _ in range(given.repeats)]
        ours, theirs = (statistics.median(run[i][1] for run in runs) for i in (0, 1))
        gains.append(theirs / ours)
        met = verdict(ours <= most * theirs and abs(runs[0][0][2] / runs[0][1][2] - 1) < 1e-6)
        yield make.__name__, ours, peer, theirs, gains[-1], met
    mean = statistics.geometric_mean(gains)
    yield "geometric mean", "", "", "", mean, verdict(mean >= least_mean)


def beside_building() -> Iterator[tuple[Any, ...]]:
    for make in (typed_models.elastic, typed_models.gravity):
        runs = [timed(make, "splt")[:2] for _ in range(given.repeats)]
        build, solve = map(statistics.median, zip(*runs, strict=True))
        yield make.__name__, build, solve, solve / build, verdict(solve <= 1.5 * build)


def beside_assign() -> Iterator[tuple[Any, ...]]:
    plain = median_run(files(given.networks, "Winnipeg"), threads=1).solve_seconds
    for kind in ("plain", "capacities"):
        results = timed(lambda kind=kind: getattr(large_models, kind)("Winnipeg"), "splt")[3]
        engine = results.history[-1].seconds
        yield kind, engine, engine / plain, verdict(engine <= 2 * plain) if kind == "plain" else ""


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--repeats", type=int, default=3)
    given = arguments.parse_args()
    print(machine())
    header = ["model", "splt", "peer", "its s", "speed-up", "target"]
    table("Seconds of solve()", header, beside_peers(typed_models.MODELS, 1.5, 1.5))
    table("Other models of these kinds", header, beside_peers(typed_models.OTHERS, 2.0, 0.5))
    table(
        "Over Flows on ChicagoSketch",
        ["model", "build, s", "solve, s", "ratio", "target"],
        beside_building(),
    )
    table(
        "Written out on Winnipeg", ["model", "engine, s", "over assign", "target"], beside_assign()
    )
