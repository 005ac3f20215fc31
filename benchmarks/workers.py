"""What threads and dask workers gain on a region with eight classes, and a projection to more. Prints Markdown.

Each class has an eighth of the trips and a distance weight of its own. The time projected for W workers is

    start / W + iterations(W) × (block time / W + master time + tasks × their cost + bytes / bandwidth)

The start, the block time and the cost of a task are measured on two workers. The iterations, the master's
time, the tasks and the bytes are counted on W real workers, which share this machine's cores.
"""

import argparse
import statistics
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import machine, table, verdict

from pyomo_splt import traffic
from pyomo_splt.cluster.remote import DaskPool

BANDWIDTH = 1.25e8  # Bytes a second: gigabit Ethernet.
SETTINGS: dict[str, Any] = {"gap": 1e-6, "toll_weight": 0.1, "distance_weight": 0.25}


class Run(NamedTuple):
    history: list[Any]
    seconds: float
    tasks: float  # In an iteration.
    processor: float  # Seconds of this process, which holds the master and the scheduler, likewise.

    def mean(self, name: str) -> float:
        return statistics.fmean(getattr(row, name) for row in self.history[1:])


def run(classes: int, **options: Any) -> Run:
    submit, tasks, marks = DaskPool._task, [0], []

    def counted(*call: Any) -> Any:
        tasks[0] += 1
        return submit(*call)

    def mark(row: Any) -> None:
        marks.append((tasks[0], time.process_time()))

    share = replace(demand, trips=demand.trips / classes)
    travellers = [
        traffic.TrafficClass(f"class{k}", share, distance_weight=0.25 + 0.05 * k)
        for k in range(classes)
    ]
    DaskPool._task = counted  # type: ignore[method-assign, assignment]
    try:
        result = traffic.assign(network, travellers, callback=mark, **SETTINGS, **options)
    finally:
        DaskPool._task = submit  # type: ignore[method-assign]
    assert result.status == "converged"
    return Run(
        result.history, result.solve_seconds, *np.subtract(marks[-1], marks[0]) / (len(marks) - 1)
    )


def measured() -> Iterator[tuple[Any, ...]]:
    for classes, kind, count, target in (
        (1, "threads", 1, 0), (1, "threads", 2, 1.4),
        (8, "threads", 1, 0), (8, "threads", 2, 1.6), (8, "workers", 2, 1.6),
    ):  # fmt: skip
        runs[classes, kind, count] = own = run(classes, **{kind: count})
        ratio = runs[classes, "threads", 1].seconds / own.seconds
        share = own.mean("master_seconds") / (
            own.mean("master_seconds") + own.mean("block_seconds")
        )
        met = verdict(ratio >= target) if target else ""
        yield classes, f"{kind}={count}", len(own.history), own.seconds, ratio, f"{share:.0%}", met


def projected() -> Iterator[tuple[Any, ...]]:
    one, two = runs[8, "threads", 1], runs[8, "workers", 2]
    task = (two.processor - two.mean("master_seconds")) / two.tasks
    for count in given.workers:
        own = run(8, workers=count)
        master, size = (
            max(own.processor - task * own.tasks, two.mean("master_seconds")),
            own.mean("bytes"),
        )
        each = two.mean("block_seconds") / count + master + own.tasks * task + size / BANDWIDTH
        seconds = two.history[0].block_seconds / count + len(own.history) * each
        ratio, longer = one.seconds / seconds, len(own.history) / len(one.history)
        met = verdict(ratio >= 4 and longer <= 1.3) if count == 16 else ""
        yield (
            count,
            len(own.history),
            master,
            own.tasks / count,
            1e3 * task,
            size / 1e6,
            seconds,
            ratio,
            met,
        )


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("region", type=Path, nargs=2, help="its network and its trips")
    arguments.add_argument("--workers", type=int, nargs="*", default=[16], help="to project to")
    given = arguments.parse_args()
    network, demand = traffic.read_network(given.region[0]), traffic.read_demand(given.region[1])
    runs: dict[tuple[int, str, int], Run] = {}
    print(machine())
    header = ["classes", "on", "iterations", "s", "speed-up", "master's share", ""]
    table("To 1e-6 (targets: 1.4 times with one class, and 1.6 with eight)", header, measured())
    header = [
        "workers",
        "iterations",
        "master, s",
        "tasks each",
        "ms a task",
        "MB",
        "s",
        "speed-up",
        "",
    ]
    table(
        "Projection (targets on 16: 4 times the speed, in 1.3 times the iterations)",
        header,
        projected(),
    )
