"""What dask workers gain with HiGHS blocks: measured on two, and projected to more. Prints Markdown.

The projection for W workers is

    iterations(W) × (block time × ⌈blocks/W⌉/blocks + master time + overhead + bytes/bandwidth)

with each time the mean for an iteration on two workers. Overhead is what those two lost beyond
their share of the blocks. For each further request it grows by the processor time that the master
and the scheduler spend on one, found by comparing two workers with the most that are run.
"""

import math
import statistics
import time
from collections.abc import Iterator
from typing import Any

from common import files, in_turn, machine, median_run, parser, table, verdict

from pyomo_splt import traffic

NAMES = ("Barcelona", "Winnipeg")
SETTINGS: dict[str, Any] = {"gap": 1e-10, "subsolver": "highs"}
COUNTS = (2, 4, 8, 16)
REQUESTS = 2  # For each worker in a pass.
BANDWIDTH = 1.25e8  # Bytes a second: gigabit Ethernet.


def mean(result: traffic.Result, name: str) -> float:
    return statistics.fmean(getattr(row, name) for row in result.history)


def speed_up() -> Iterator[tuple[Any, ...]]:
    local = [{"algorithm": a} for a in ("bgs", "pbj", "pbgs", "async")]
    remote = [{"algorithm": a, "workers": 2} for a in ("auto", "pbgs", "pbj")]
    for name in NAMES:
        runs = in_turn(files(given.networks, name), SETTINGS, local + remote, repeats=9)
        here, there = runs[: len(local)], runs[len(local) :]
        alone[name], paired[name] = min(here, key=lambda run: run.solve_seconds), there[0]
        best = f"{alone[name].solve_seconds:.3g} ({alone[name].summary()['algorithm']})"
        for run in there:
            ratio, auto = alone[name].solve_seconds / run.solve_seconds, run is paired[name]
            method = run.summary()["algorithm"] + " (auto)" * auto
            yield (
                name,
                best,
                method,
                run.iterations,
                run.solve_seconds,
                ratio,
                verdict(ratio >= 1.6) * auto,
            )


def each_iteration() -> Iterator[tuple[Any, ...]]:
    history = paired[NAMES[-1]].history
    for row, before in zip(history, [0.0, *(row.seconds for row in history)], strict=False):
        times = (
            1e3 * value for value in (row.seconds - before, row.master_seconds, row.block_seconds)
        )
        yield row.iteration, *map(round, times), f"{row.bytes / 1e6:.1f}"


def clocked(name: str, workers: int) -> tuple[int, float]:
    """The iterations, and the processor time of this process in each."""
    clock: list[float] = []
    options = SETTINGS | {"callback": lambda row: clock.append(time.process_time())}
    run = median_run(files(given.networks, name), 1, workers=workers, **options)
    return run.iterations, (clock[-1] - clock[0]) / run.iterations


def iterations() -> Iterator[tuple[Any, ...]]:
    for name in NAMES:
        found, seconds = zip(*(clocked(name, count) for count in COUNTS), strict=True)
        counted[name] = dict(zip(COUNTS, found, strict=True))
        request_seconds[name] = (seconds[-1] - seconds[0]) / (REQUESTS * (COUNTS[-1] - COUNTS[0]))
        yield name, alone[name].iterations, *found, jacobi(name)


def jacobi(name: str) -> int:
    """With a worker for each block, every method is PBJ."""
    return median_run(files(given.networks, name), 1, algorithm="pbj", **SETTINGS).iterations


def projection() -> Iterator[tuple[Any, ...]]:
    for name in NAMES:
        run, demand = paired[name], traffic.read_demand(files(given.networks, name)[1])
        blocks = len({o for (o, d), trips in demand.to_dict().items() if trips and o != d})
        block, master = mean(run, "block_seconds"), mean(run, "master_seconds")
        overhead = max(run.solve_seconds / len(run.history) - master - block / 2, 0.0)
        for count in (16, 256):
            steps = counted[name].get(count) or max(jacobi(name), *counted[name].values())
            requests = min(REQUESTS * count, blocks)
            each = block * math.ceil(blocks / count) / blocks + master + overhead
            each += (
                request_seconds[name] * (requests - 2 * REQUESTS) + mean(run, "bytes") / BANDWIDTH
            )
            yield (
                name,
                blocks,
                1e3 * request_seconds[name],
                count,
                steps,
                (steps + 1) * each,
                alone[name].solve_seconds / ((steps + 1) * each),
            )


if __name__ == "__main__":
    given = parser(__doc__).parse_args()
    alone: dict[str, traffic.Result] = {}
    paired: dict[str, traffic.Result] = {}
    counted: dict[str, dict[int, int]] = {}
    request_seconds: dict[str, float] = {}
    print(machine())
    header = ["network", "best in process, s", "on two workers", "iterations", "s", "ratio", ""]
    table("Two workers, HiGHS blocks to 1e-10 (target: 1.6 times)", header, speed_up())
    header = ["iteration", "wall, ms", "master, ms", "blocks, ms", "MB moved"]
    table(f"Each iteration of {NAMES[-1]} on two workers", header, each_iteration())
    header = ["network", "in process", *map(str, COUNTS), "one for each block (PBJ)"]
    table("Iterations against workers", header, iterations())
    header = [
        "network",
        "blocks",
        "ms a request",
        "workers",
        "iterations",
        "projected s",
        "speed-up",
    ]
    table("Projection (not measured)", header, projection())
