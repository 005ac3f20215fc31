"""Four periods under two scenarios on a region: what two running workers gain, and a projection. Prints Markdown.

The ceiling is what two independent processes gain, each with half of the periods. Every process has its
kernels loaded before the clock starts. The ways take turns, and each figure is a median.
"""

import argparse
import math
import multiprocessing
import pickle
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import machine, table, verdict
from distributed import Client, get_task_stream
from running import Spent, running_workers, spent_on

from pyomo_splt import traffic

# The factors of each period's trips and capacity.
PERIODS = {"am": (1.0, 1.0), "midday": (1.6, 2.0), "pm": (1.1, 1.0), "night": (1.2, 2.0)}
RUNS = 2 * len(PERIODS)
GIGABIT = 1.25e8  # Bytes a second.
WORKERS = 16


class Tasks(NamedTuple):
    """The seconds of one task of each kind on a worker, and the bytes of a run's files and of its trips."""

    read: float
    changes: float
    run: float
    benefit: float
    day: float
    page: float
    written: float
    trips: float


def prepare(network: Path, trips: Path, folder: Path) -> None:
    """Write each period's trips, and a scenario that widens a tenth of the links."""
    demand = traffic.read_demand(trips)
    for name, (share, _) in PERIODS.items():
        replace(demand, trips=share * demand.trips).write(folder / f"{name}.omx")
    capacity = traffic.read_network(network).capacity
    chosen = np.random.default_rng(1).choice(len(capacity), len(capacity) // 10, replace=False)
    rows = "".join(f"{i + 1},{1.3 * capacity[i]}\n" for i in chosen)
    (folder / "wider.csv").write_text(f"link_id,capacity\n{rows}", encoding="utf-8")


def warm_up() -> None:
    """Load the kernels that a study uses, on a ring of roads."""
    links = "".join(f"{i},{(i + 1) % 200},1,50,no\n" for i in range(200))
    trips = {(i, (i + 90) % 200): 5.0 for i in range(200)}
    with tempfile.TemporaryDirectory() as folder:
        ring = Path(folder, "ring.csv")
        ring.write_text(f"from,to,free_flow_time,capacity,directed\n{links}", encoding="utf-8")
        traffic.assign(ring, trips).write(Path(folder, "first"), demand="omx")
        traffic.assign(ring, trips, warm_start=Path(folder, "first"))


def run_study(network: Path, folder: Path, periods: list[str], client: Client | None = None) -> int:
    """Run the study for these periods, into a new folder. Return the bytes of one run's files."""
    named = {name: traffic.Period(folder / f"{name}.omx", PERIODS[name][1]) for name in periods}
    scenarios = {"base": None, "wider": folder / "wider.csv"}
    settings = {"gap": 1e-6, "toll_weight": 0.1, "distance_weight": 0.25}
    out = Path(tempfile.mkdtemp(dir=folder))
    results = traffic.Study(network, named, scenarios, **settings).run(out, scheduler=client)
    if not results.ok:
        raise RuntimeError(str(results))
    return sum(path.stat().st_size for path in (out / "base" / periods[0]).iterdir())


def in_processes(network: Path, folder: Path, parts: list[list[str]]) -> float:
    """Return the seconds that independent processes take, one for each part of the periods."""
    context = multiprocessing.get_context("spawn")
    pools = [ProcessPoolExecutor(1, context) for _ in parts]
    for pool in pools:
        pool.submit(warm_up).result()
    began = time.perf_counter()
    studies = [
        pool.submit(run_study, network, folder, part)
        for pool, part in zip(pools, parts, strict=True)
    ]
    for study in studies:
        study.result()
    seconds = time.perf_counter() - began
    for pool in pools:
        pool.shutdown()
    return seconds


def on_two_workers(network: Path, folder: Path) -> tuple[Spent, Tasks, float]:
    """Return what the study costs, its tasks' seconds, and the seconds in which only the master works."""
    written = []
    with running_workers(2, warm_up) as client, get_task_stream(client) as stream:
        spent = spent_on(
            lambda: written.append(run_study(network, folder, list(PERIODS), client)), client
        )
    spans = {
        task["key"]: (span["start"], span["stop"])
        for task in stream.data
        for span in task["startstops"]
        if span["action"] == "compute"
    }

    def mean_seconds(*prefixes: str) -> float:
        return statistics.mean(
            stop - start for key, (start, stop) in spans.items() if key.startswith(prefixes)
        )

    kinds = [("read",), ("try",), ("base", "wider"), ("benefit",), ("day",), ("the study",)]
    trips = len(pickle.dumps(traffic.read_demand(folder / "am.omx")))
    tasks = Tasks(*(mean_seconds(*prefixes) for prefixes in kinds), *written, trips)
    return spent, tasks, spent.seconds - covered(list(spans.values()))


def covered(spans: list[tuple[float, float]]) -> float:
    """Return the time that lies in at least one of the spans."""
    total = 0.0
    reached = -math.inf
    for start, stop in sorted(spans):
        total += max(stop - max(start, reached), 0.0)
        reached = max(reached, stop)
    return total


def projection(
    runs: int, gigabits: int, tasks: Tasks, alone: float, master_seconds: float
) -> tuple[object, ...]:
    """Project a study of four periods onto 16 workers, each of which has a host of its own.

    The stages follow one another: reading, the runs, the days and benefits, and the page. The folder is on a
    file server. A period's trips are written there once, and read by each run and by the master. A run writes
    its files, a benefit reads two runs' files, and a day reads only their small records. The master's
    time before the first run is serial. So is the rest of its processor time, which grows with the runs.
    One processor would do the same tasks in turn, with no transfers.
    """
    scenarios = runs // len(PERIODS)
    benefits = runs - len(PERIODS)
    page = tasks.page * scenarios / 2
    transfer = tasks.written / (gigabits * GIGABIT)
    fetching = tasks.trips / (gigabits * GIGABIT)
    bookkeeping = max(master_seconds - alone, 0.0) * runs / RUNS

    seconds = alone + len(PERIODS) * fetching + bookkeeping + page
    seconds += max(tasks.read + fetching, tasks.changes) * math.ceil(
        (len(PERIODS) + scenarios - 1) / WORKERS
    )
    seconds += (fetching + tasks.run + transfer) * math.ceil(runs / WORKERS)
    summing = max(tasks.day, tasks.benefit + 2 * transfer)
    seconds += summing * math.ceil((scenarios + benefits) / WORKERS)

    in_turn = alone + len(PERIODS) * tasks.read + (scenarios - 1) * tasks.changes
    in_turn += runs * tasks.run + scenarios * tasks.day + benefits * tasks.benefit + page
    return runs, gigabits, in_turn, seconds, in_turn / seconds, verdict(in_turn / seconds >= 9)


def main(network: Path, trips: Path, repeats: int) -> None:
    every = list(PERIODS)
    rounds = []
    warm_up()
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            prepare(network, trips, folder)
            one = in_processes(network, folder, [every])
            two = in_processes(network, folder, [every[:2], every[2:]])
            spent, tasks, alone = on_two_workers(network, folder)
        rounds.append((one, two, alone, *spent, *tasks))
    one, two, alone, *rest = map(statistics.median, zip(*rounds, strict=True))
    spent = Spent(*rest[:3])
    tasks = Tasks(*rest[3:])

    ways = {"one process": one, "two processes": two, "two workers": spent.seconds}
    table("To 1e-6", ["on", "s", "speed-up"], [(way, s, one / s) for way, s in ways.items()])
    reached = two / spent.seconds
    share = spent.master_seconds / spent.worker_seconds
    targets = [
        ("share of two processes' gain", reached, "at least 0.85", verdict(reached >= 0.85)),
        ("master's share of the workers' seconds", share, "at most 0.04", verdict(share <= 0.04)),
    ]
    table("Targets", ["what", "figure", "target", ""], targets)
    header = ["master's s", "of which alone", "workers' s", *Tasks._fields]
    table("Costs", header, [(spent.master_seconds, alone, spent.worker_seconds, *tasks)])
    rows = [
        projection(runs, gigabits, tasks, alone, spent.master_seconds)
        for gigabits in (10, 1)
        for runs in (16, 48)
    ]
    header = ["runs", "Gbit/s", "one, s", "s", "speed-up", ""]
    table(f"Projection for {WORKERS} workers", header, rows)


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("region", type=Path, nargs=2, help="its network and its trips")
    arguments.add_argument("--repeats", type=int, default=3)
    given = arguments.parse_args()
    print(machine())
    main(*(path.resolve() for path in given.region), given.repeats)
