"""A study of four periods on a region: what two workers gain, the master's memory, and a projection. Prints Markdown.

The ceiling is what two independent processes gain, each with half of the periods. Each figure is of a whole command.
"""

import argparse
import json
import math
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from common import machine, table, verdict

from pyomo_splt import traffic

# Trips and capacity.
PERIODS = {
    "am": (1.0, 1.0),
    "midday": (1.6, 2.0),
    "pm": (1.1, 1.0),
    "night": (1.2, 2.0),
}
BANDWIDTH = 1.25e8  # Bytes a second: gigabit Ethernet.


class Measured(NamedTuple):
    seconds: float
    memory: float  # The master's peak, in MB.
    processor: float  # The master's seconds.
    written: float  # Bytes in a run's folder.


def prepare(folder: Path) -> None:
    """Each scenario widens another tenth of the links."""
    network, demand = traffic.read_network(given.region[0]), traffic.read_demand(given.region[1])
    for name, (share, _) in PERIODS.items():
        replace(demand, trips=share * demand.trips).write(folder / f"{name}.omx")
    for k in (1, 2):
        chosen = np.random.default_rng(k).choice(
            len(network.tail), len(network.tail) // 10, replace=False
        )
        rows = "".join(f"{i + 1},{1.3 * network.capacity[i]}\n" for i in chosen)
        (folder / f"s{k}.csv").write_text(f"link_id,capacity\n{rows}", encoding="utf-8")


def run(folder: Path, parts: Sequence[Sequence[str]], scenarios: int, *flags: str) -> Measured:
    """One process for each part of the periods."""
    with tempfile.TemporaryDirectory(dir=folder) as out:
        began, masters, peak, processor = time.perf_counter(), [], 0, 0.0
        for k, periods in enumerate(parts):
            lines = [f"network = {json.dumps(str(given.region[0].resolve()))}", "gap = 1e-6"]
            lines += ["toll_weight = 0.1", "distance_weight = 0.25", "[periods]"]
            lines += [
                f'{own} = {{ demand = "{own}.omx", capacity_factor = {PERIODS[own][1]} }}'
                for own in periods
            ]
            lines += [
                "[scenarios]",
                'base = ""',
                *(f's{s} = "s{s}.csv"' for s in range(1, scenarios)),
            ]
            (folder / f"{k}.toml").write_text("\n".join(lines), encoding="utf-8")
            command = [
                "-m",
                "pyomo_splt.cli",
                "study",
                str(folder / f"{k}.toml"),
                "--out",
                f"{out}/{k}",
                "--quiet",
            ]
            masters.append(
                psutil.Popen([sys.executable, *command, *flags], stderr=subprocess.DEVNULL)
            )
        while any(own.poll() is None for own in masters):
            if masters[0].poll() is None:
                peak, processor = (
                    max(peak, masters[0].memory_info().rss),
                    sum(masters[0].cpu_times()[:2]),
                )
            time.sleep(0.05)
        assert not any(own.returncode for own in masters)
        written = sum(path.stat().st_size for path in Path(out, "0/base/am").iterdir())
        return Measured(time.perf_counter() - began, peak / 1e6, processor, written)


def speeds(folder: Path) -> Iterator[tuple[Any, ...]]:
    every = list(PERIODS)
    ways: dict[str, Any] = {
        "one process": ([every], 2),
        "two processes": ([every[:2], every[2:]], 2),
        "two workers": ([every], 2, "--workers", "2"),
        "two threads": ([every], 2, "--threads", "2"),
    }
    rounds = [{name: run(folder, *own) for name, own in ways.items()} for _ in range(given.repeats)]
    for name in ways:
        found[name] = Measured(
            *map(statistics.median, zip(*(own[name] for own in rounds), strict=True))
        )
        gain = found["one process"].seconds / found[name].seconds
        ceiling = found["one process"].seconds / found.get("two processes", found[name]).seconds
        yield (
            name,
            found[name].seconds,
            gain,
            verdict(gain >= min(1.6, 0.85 * ceiling)) if "workers" in name else "",
        )


def memories(folder: Path) -> Iterator[tuple[Any, ...]]:
    four, twelve = (run(folder, [list(PERIODS)], count, "--workers", "2") for count in (1, 3))
    found["four"], found["twelve"] = four, twelve
    yield (
        four.memory,
        twelve.memory,
        twelve.memory / four.memory,
        verdict(twelve.memory <= 1.25 * four.memory),
    )


def projections() -> Iterator[tuple[Any, ...]]:
    """The master's work and the transfers are taken to overlap with nothing, and each run to start cold."""
    four, twelve = found["four"], found["twelve"]
    master = (twelve.processor - four.processor) / 8
    start = four.processor - 4 * master
    each = (four.seconds - start) / 2
    for runs in (16, 48):
        seconds = start + math.ceil(runs / 16) * each + runs * (master + four.written / BANDWIDTH)
        yield (
            runs,
            start,
            each,
            master,
            four.written / 1e6,
            seconds,
            runs * found["one process"].seconds / 8 / seconds,
        )


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("region", type=Path, nargs=2, help="its network and its trips")
    arguments.add_argument("--repeats", type=int, default=3)
    given = arguments.parse_args()
    found: dict[str, Measured] = {}
    print(machine())
    with tempfile.TemporaryDirectory() as scratch:
        prepare(Path(scratch))
        table(
            "Four periods under two scenarios, to 1e-6",
            ["on", "s", "speed-up", ""],
            speeds(Path(scratch)),
        )
        table(
            "The master's memory, in MB",
            ["four runs", "twelve", "ratio", ""],
            memories(Path(scratch)),
        )
    header = ["runs", "start, s", "a run, s", "master, s a run", "MB a run", "s", "speed-up"]
    table("Projection for 16 workers", header, projections())
