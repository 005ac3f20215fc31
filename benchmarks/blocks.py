"""`Blocks` beside the same model written whole, from the rule to the answer. Prints Markdown.

Each run is a process of its own, with its kernels loaded and any workers running before the clock starts.
The scheduler is in the master's process. The runs take turns, and each figure is their median.
"""

import json
import os
import resource
import statistics
import subprocess
import sys
from typing import NamedTuple

import block_models
import pyomo.environ as pyo
from common import machine, parser, table, verdict
from running import on_workers, running_workers, spent_on

THESIS_EFFICIENCY = 0.74  # On 16 processors.


class Run(NamedTuple):
    """The figures of one solve. The processor seconds of a process include all its threads."""

    objective: float
    seconds: float
    master_seconds: float  # Processor seconds, with the scheduler's.
    worker_seconds: float  # Processor seconds, over all workers.
    megabytes: float  # The peak of the largest process.


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def solve(pieces: tuple, form: str, options: dict[str, object]) -> float:
    model = getattr(block_models, form)(*pieces)
    pyo.assert_optimal_termination(pyo.SolverFactory("splt").solve(model, options=options))
    return model.o()


def load_kernels() -> None:
    solve(block_models.transit(4), "by_blocks", {})
    solve(block_models.equilibrium("Anaheim"), "by_blocks", {})


def measure(name: str, form: str, workers: int) -> Run:
    """Solve a model in this process: a network's equilibrium, or "transit"."""
    pieces = block_models.transit(13) if name == "transit" else block_models.equilibrium(name)
    load_kernels()
    objectives = []
    with running_workers(workers, load_kernels) as client:
        options = {"scheduler": client}
        spent = spent_on(lambda: objectives.append(solve(pieces, form, options)), client)
        megabytes = max([peak_megabytes(), *on_workers(client, peak_megabytes)])
    return Run(*objectives, *spent, megabytes)


def in_turn(name: str, ways: list[tuple[str, int]], repeats: int) -> list[Run]:
    """Return the medians for each way to solve a model, which is a form and a number of workers."""
    runs: list[list[Run]] = [[] for _ in ways]
    for _ in range(repeats):
        for of_way, (form, workers) in zip(runs, ways, strict=True):
            command = [sys.executable, __file__, "--one", name, form, str(workers)]
            of_way.append(Run(*json.loads(subprocess.check_output(command))))
    medians = [Run(*map(statistics.median, zip(*of_way, strict=True))) for of_way in runs]
    if any(abs(run.objective / medians[0].objective - 1) > 1e-7 for run in medians):
        raise RuntimeError(f"the optima of {name} differ: {medians}")
    header = ["form", "workers", "objective", "s", "master's s", "workers' s", "peak MB"]
    table(name, header, [(*way, *run) for way, run in zip(ways, medians, strict=True)])
    return medians


def at_most(what: str, figure: float, target: float) -> tuple[object, ...]:
    return what, figure, f"at most {target:g}", verdict(figure <= target)


def gain_of_workers(name: str, alone: Run, spread: Run) -> tuple[object, ...]:
    gain = alone.seconds / spread.seconds
    return f"{name}: gain on two workers", gain, "at least 1.6", verdict(gain >= 1.6)


def chicago(repeats: int) -> list[tuple[object, ...]]:
    ways = [("whole", 0), ("by_blocks", 0), ("by_blocks", 2)]
    whole, alone, spread = in_turn("ChicagoSketch", ways, repeats)
    return [
        at_most("ChicagoSketch: time over whole's", alone.seconds / whole.seconds, 0.6),
        at_most("ChicagoSketch: memory over whole's", alone.megabytes / whole.megabytes, 0.25),
        gain_of_workers("ChicagoSketch", alone, spread),
    ]


def transit(repeats: int) -> list[tuple[object, ...]]:
    alone, spread = in_turn("transit", [("by_blocks", 0), ("by_blocks", 2)], repeats)
    return [gain_of_workers("transit(13)", alone, spread)]


def berlin(repeats: int) -> list[tuple[object, ...]]:
    """The projection takes the workers' seconds to divide among 16, and all the master's to stay serial."""
    (run,) = in_turn("BerlinCenter", [("by_blocks", 2)], repeats)
    work = run.worker_seconds + run.master_seconds
    efficiency = work / (run.worker_seconds / 16 + run.master_seconds) / 16
    share = run.master_seconds / run.worker_seconds
    return [
        at_most("BerlinCenter: peak MB of any process", run.megabytes, 1000),
        at_most("BerlinCenter: master's share of the workers' seconds", share, 0.04),
        ("Projected efficiency on 16 workers", efficiency, f"the thesis: {THESIS_EFFICIENCY}", ""),
    ]


PARTS = {"chicago": chicago, "transit": transit, "berlin": berlin}

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments.add_argument("--repeats", type=int, default=3)
    arguments.add_argument("--one", nargs=3, metavar=("NAME", "FORM", "WORKERS"), help="one run")
    given = arguments.parse_args()
    os.environ["SPLT_NETWORKS"] = str(given.networks)
    if given.one:
        model_name, model_form, worker_count = given.one
        print(json.dumps(measure(model_name, model_form, int(worker_count))))
    else:
        print(machine())
        targets = [row for part in given.only for row in PARTS[part](given.repeats)]
        table("Targets", ["what", "figure", "target", ""], targets)
