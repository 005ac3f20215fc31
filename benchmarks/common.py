"""What the benchmark scripts share: their arguments, repeated runs and Markdown tables."""

import argparse
import os
import platform
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from pyomo_splt import traffic

End = TypeVar("End")


def parser(doc: str | None) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=doc, formatter_class=argparse.RawTextHelpFormatter)
    folder = os.environ.get("SPLT_NETWORKS")
    help_text = "a folder with NAME/NAME_net.tntp and NAME_trips.tntp (default $SPLT_NETWORKS)"
    made.add_argument("--networks", type=Path, default=folder, required=not folder, help=help_text)
    return made


def by_seed(judge: Callable[[int], End], doc: str | None, count: int) -> dict[int, End]:
    """How each seed that the command's arguments name ends. `count` is their number by default."""
    made = argparse.ArgumentParser(description=doc)
    made.add_argument("--count", type=int, default=count)
    made.add_argument("--first", type=int, default=0, help="the first seed")
    made.add_argument("--processes", type=int)
    given = made.parse_args()
    seeds = range(given.first, given.first + given.count)
    with ProcessPoolExecutor(given.processes) as pool:
        return dict(zip(seeds, pool.map(judge, seeds, chunksize=5), strict=True))


def files(folder: Path, name: str) -> list[Path]:
    return [(folder / name / f"{name}_{kind}.tntp").resolve() for kind in ("net", "trips")]


def in_turn(
    paths: Sequence[Path],
    shared: dict[str, Any],
    variants: Sequence[dict[str, Any]],
    repeats: int = 3,
) -> list[traffic.Result]:
    """Each variant's run with the median time. They take turns, so that load affects them alike."""
    network, demand = traffic.read_network(paths[0]), traffic.read_demand(paths[1])
    rounds = [
        [traffic.assign(network, demand, **shared, **own) for own in variants]
        for _ in range(repeats)
    ]
    if any(run.status != "converged" for runs in rounds for run in runs):
        raise RuntimeError(f"{network.name} did not converge with {shared} and each of {variants}")
    return [
        sorted(runs, key=lambda run: run.solve_seconds)[repeats // 2]
        for runs in zip(*rounds, strict=True)
    ]


def median_run(paths: Sequence[Path], repeats: int = 3, **options: Any) -> traffic.Result:
    return in_turn(paths, options, [{}], repeats)[0]


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print each row as soon as it is known."""

    def line(cells: Iterable[Any]) -> None:
        texts = (
            f"{c:.3g}"
            if isinstance(c, float) and abs(c) < 1e3
            else f"{c:,.0f}"
            if isinstance(c, float)
            else str(c)
            for c in cells
        )
        print("| " + " | ".join(texts) + " |", flush=True)

    print(f"\n### {title}\n")
    line(header)
    line(["---"] * len(header))
    for row in rows:
        line(row)


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def machine() -> str:
    return f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
