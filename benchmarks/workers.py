"""What threads and dask workers gain in one solve, and a projection to more. Prints Markdown.

The ceiling is what two independent solves gain when they run at once. With several classes, each has an equal share of
the trips and a distance weight of its own. With four, two running workers should be busy for three quarters of the
whole call of `assign`, and that call should be quicker than in one process. The time projected for W processors is

    iterations(W) / iterations(1) × (block time / W + the rest)

with the times of one thread. The iterations are counted on W real threads or workers, which share this machine's cores.
"""

import multiprocessing
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from common import files, machine, parser, table, verdict
from distributed import Client, LocalCluster, get_task_stream

from pyomo_splt import traffic

REGION = {"toll_weight": 0.1, "distance_weight": 0.25}
LEAST_BUSY = 0.75


class Case(NamedTuple):
    paths: list[Path]
    classes: int
    settings: dict[str, Any]


class Run(NamedTuple):
    seconds: float
    iterations: int
    block_seconds: float
    whole_call: float


def run(case: Case, together: Any = None, **options: Any) -> Run:
    network, demand = traffic.read_network(case.paths[0]), traffic.read_demand(case.paths[1])
    share = replace(demand, trips=demand.trips / case.classes)
    weights = [0.25 + 0.05 * k for k in range(case.classes)] if case.classes > 1 else [None]
    classes = [
        traffic.TrafficClass(f"class{k}", share, distance_weight=own)
        for k, own in enumerate(weights)
    ]
    if together:
        together.wait()
    began = time.perf_counter()
    result = traffic.assign(network, classes, gap=1e-6, **case.settings, **options)
    assert result.status == "converged"
    on_blocks = sum(row.block_seconds for row in result.history)
    return Run(result.solve_seconds, result.iterations, on_blocks, time.perf_counter() - began)


def two_at_once(case: Case) -> Run:
    """With the seconds for each solve."""
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, ProcessPoolExecutor(2, context) as pool:
        slower = max(pool.map(run, [case] * 2, [manager.Barrier(2)] * 2))
    return slower._replace(seconds=slower.seconds / 2)


def measured() -> Iterator[tuple[Any, ...]]:
    for name, case in cases.items():
        rounds = [
            (run(case), two_at_once(case), run(case, threads=2), run(case, workers=2))
            for _ in range(given.repeats)
        ]
        alone[name], *others = (
            Run(*map(statistics.median_low, zip(*own, strict=True)))
            for own in zip(*rounds, strict=True)
        )
        ceiling, threads, workers = (alone[name].seconds / own.seconds for own in others)
        targets = (
            (1.0, 0.8 * ceiling)
            if "HiGHS" in name
            else (0.8 * ceiling, 1.0 if case.classes > 1 else 1 / 1.3)
        )
        yield (
            name,
            alone[name].seconds,
            ceiling,
            threads,
            verdict(threads >= targets[0]),
            workers,
            verdict(workers >= targets[1]),
        )


@contextmanager
def two_running_workers() -> Iterator[Client]:
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        yield client


def on_workers(case: Case, client: Client) -> tuple[float, float, float]:
    """The call's seconds, and the shares of them that a worker spends in tasks and on a processor."""
    before = sum(client.run(time.process_time).values())
    with get_task_stream(client) as stream:
        seconds = run(case, scheduler=client).whole_call
    on_processors = sum(client.run(time.process_time).values()) - before
    spans = [span for task in stream.data for span in task["startstops"]]
    in_tasks = sum(span["stop"] - span["start"] for span in spans if span["action"] == "compute")
    return seconds, in_tasks / (2 * seconds), on_processors / (2 * seconds)


def kept_busy() -> Iterator[tuple[Any, ...]]:
    """The whole call with four classes, in one process and on workers in turn."""
    case = Case(given.region, 4, REGION)
    rounds = []
    with two_running_workers() as client:
        for where in ({}, {"scheduler": client, "algorithm": "pbgs"}):  # These load the kernels.
            run(Case(files(given.networks, "ChicagoSketch"), 2, {}), **where)
        for number in range(given.repeats):
            rounds.append((run(case).whole_call, *on_workers(case, client)))
            yield f"run {number + 1}", *rounds[-1], "", ""
    here, there, busy, on_processors = map(statistics.median, zip(*rounds, strict=True))
    verdicts = verdict(there < here), verdict(busy >= LEAST_BUSY)
    yield "median", here, there, busy, on_processors, *verdicts


def on_a_scheduler() -> Iterator[tuple[Any, ...]]:
    """Short solves, on a cluster that is already running."""
    city = files(given.networks, "ChicagoSketch")
    kinds: dict[str, Any] = {
        "fixed trips": {},
        "Gravity(0.1)": {"demand_model": traffic.Gravity(0.1)},
        "Logit(0.5)": {"route_choice": traffic.Logit(0.5)},
        "hard capacities": {"hard_capacity": 2.4},
    }
    short = {f"ChicagoSketch, {name}": Case(city, 1, settings) for name, settings in kinds.items()}
    short["Austin"] = Case(files(given.networks, "Austin"), 1, {})
    with two_running_workers() as client:
        for name, case in short.items():
            rounds = [
                [run(case, **where).whole_call for where in ({}, {"scheduler": client})]
                for _ in range(given.repeats)
            ]
            here, there = map(statistics.median, zip(*rounds, strict=True))
            yield name, here, there, verdict(there <= 1.3 * here + 1)


def projected() -> Iterator[tuple[Any, ...]]:
    one = alone.get("The region") or run(cases["The region"])
    for count in given.counts:
        threads, workers = (
            run(cases["The region"], **{kind: count}).iterations for kind in ("threads", "workers")
        )
        seconds = (
            threads / one.iterations * (one.block_seconds / count + one.seconds - one.block_seconds)
        )
        met = verdict(max(threads, workers) <= 1.5 * one.iterations)
        yield count, one.iterations, threads, workers, met, one.seconds / seconds


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("region", type=Path, nargs=2, help="its network and its trips")
    arguments.add_argument(
        "--counts", type=int, nargs="*", default=[4, 8, 16], help="to project to"
    )
    arguments.add_argument("--repeats", type=int, default=5)
    arguments.add_argument("--busy", action="store_true", help="only the table with four classes")
    given = arguments.parse_args()
    cases = {
        "ChicagoSketch with HiGHS": Case(
            files(given.networks, "ChicagoSketch"), 1, {"subsolver": "highs"}
        ),
        "The region": Case(given.region, 1, REGION),
        "The region with eight classes": Case(given.region, 8, REGION),
    }
    alone: dict[str, Run] = {}
    print(machine())
    header = [
        "",
        "in process, s",
        "on workers, s",
        "busy",
        "on a processor",
        "quicker",
        "busy enough",
    ]
    table("The region with four classes, on two running workers", header, kept_busy())
    if given.busy:
        raise SystemExit
    table(
        "Speed-ups to 1e-6",
        ["what", "one thread, s", "ceiling", "two threads", "", "two workers", ""],
        measured(),
    )
    table("With scheduler=", ["what", "in process, s", "on it, s", ""], on_a_scheduler())
    header = [
        "processors",
        "iterations on one",
        "on threads",
        "on workers",
        "",
        "projected speed-up on threads",
    ]
    table("The region on more processors", header, projected())
