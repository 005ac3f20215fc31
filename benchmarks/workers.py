"""What threads and dask workers gain on a regional network, and a projection to more. Prints Markdown.

The time projected for W workers is

    start / W + iterations(W) × (block time / W + master time + tasks × their cost + bytes / bandwidth)

The start, the block time and the cost of a task are measured on two workers. The iterations, the master's
time, the tasks and the bytes are counted on W real workers, which share this machine's cores. Past 16
workers the iterations stay as on 16, and the other three go on growing at their rate from 4 to 16.
"""

import statistics
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import files, in_turn, machine, parser, table, verdict

from pyomo_splt import traffic
from pyomo_splt.cluster.remote import DaskPool

BANDWIDTH = 1.25e8  # Bytes a second: gigabit Ethernet.
SETTINGS: dict[str, Any] = {"gap": 1e-8, "toll_weight": 0.1, "distance_weight": 0.25}


class Run(NamedTuple):
    result: traffic.Result
    tasks: float  # In an iteration.
    processor: float  # Seconds of this process, which holds the master and the scheduler, likewise.

    def mean(self, name: str) -> float:
        return statistics.fmean(getattr(row, name) for row in self.result.history[1:])


def run(**options: Any) -> Run:
    submit, tasks, marks = DaskPool._task, [0], []

    def counted(*call: Any) -> Any:
        tasks[0] += 1
        return submit(*call)

    def mark(row: Any) -> None:
        marks.append((tasks[0], time.process_time()))

    DaskPool._task = counted  # type: ignore[method-assign, assignment]
    try:
        result = traffic.assign(network, demand, callback=mark, **SETTINGS, **options)
    finally:
        DaskPool._task = submit  # type: ignore[method-assign]
    return Run(result, *np.subtract(marks[-1], marks[0]) / (len(marks) - 1))


def measured() -> Iterator[tuple[Any, ...]]:
    for name, options in (
        ("one thread", {"threads": 1}),
        ("two threads", {"threads": 2}),
        ("two workers", {"workers": 2}),
    ):
        runs[name] = own = run(**options)
        rows, seconds = own.result.history, own.result.solve_seconds
        master, blocks = (
            sum(getattr(row, f"{part}_seconds") for row in rows) for part in ("master", "block")
        )
        share, megabytes = (
            master / (master + blocks),
            statistics.median(row.bytes for row in rows) / 1e6,
        )
        ratio = runs["one thread"].result.solve_seconds / seconds
        met = share <= 0.08 and megabytes <= 20 and (ratio >= 1.4 or name == "one thread")
        yield name, own.result.iterations, seconds, ratio, f"{share:.1%}", megabytes, verdict(met)


def projected() -> Iterator[tuple[Any, ...]]:
    two, counted = runs["two workers"], {}
    task = (two.processor - two.mean("master_seconds")) / two.tasks
    for count in (4, 16, 64):
        if count <= 16:
            own = run(workers=count)
            master = max(own.processor - task * own.tasks, two.mean("master_seconds"))
            steps, counted[count] = (
                own.result.iterations,
                np.array([master, own.tasks, own.mean("bytes")]),
            )
        master, tasks, size = (
            counted[min(count, 16)] + (counted.get(16, 0) - counted[4]) * max(count - 16, 0) / 12
        )
        each = two.mean("block_seconds") / count + master + tasks * task + size / BANDWIDTH
        seconds = two.result.history[0].block_seconds / count + steps * each
        ratio = runs["one thread"].result.solve_seconds / seconds
        yield (
            count,
            steps,
            master,
            round(tasks),
            1e3 * task,
            size / 1e6,
            seconds,
            ratio,
            verdict(ratio >= 6) * (count == 16),
        )


def on_highs() -> Iterator[tuple[Any, ...]]:
    paths, shared = files(given.networks, "ChicagoSketch"), {"gap": 1e-8, "subsolver": "highs"}
    one, two = in_turn(paths, shared, [{"threads": 1}, {"workers": 2}], given.repeats)
    ratio = one.solve_seconds / two.solve_seconds
    yield one.solve_seconds, two.solve_seconds, ratio, verdict(ratio >= 1.4)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("region", type=Path, nargs=2, help="its network and its trips")
    arguments.add_argument("--repeats", type=int, default=3, help="of the runs with HiGHS")
    given = arguments.parse_args()
    network, demand = traffic.read_network(given.region[0]), traffic.read_demand(given.region[1])
    runs: dict[str, Run] = {}
    print(machine())
    header = ["on", "iterations", "s", "speed-up", "master's share", "median MB", ""]
    table("To 1e-8 (targets: 1.4 times, 8% and 20 MB)", header, measured())
    header = ["workers", "iterations", "master, s", "tasks", "ms a task", "MB", "s", "speed-up", ""]
    table("Projection (not measured; target: 6 times on 16)", header, projected())
    table(
        "ChicagoSketch on HiGHS (target: 1.4 times)",
        ["one thread, s", "two workers, s", "ratio", ""],
        on_highs(),
    )
