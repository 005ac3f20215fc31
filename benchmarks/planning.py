"""What turns, formulas and proportional flows cost, beside the plain solve. Prints Markdown.

Times are of whole calls on inputs that have been read, and are the medians of runs taken in turn.
"""

import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from common import files, machine, parser, table, verdict

from pyomo_splt import traffic

BPR = "free_flow_time * (1 + alpha * (flow / capacity)**beta)"
TAPED = "free_flow_time * (1 + alpha * (flow / capacity)**beta + 0.01 * flow / capacity)"


def penalties(network: traffic.Network) -> dict[Any, float]:
    """A seeded penalty on every turn, of up to a tenth of the mean link's time."""
    leaving: dict[Any, list[Any]] = {}
    for u, v in network.links:
        leaving.setdefault(u, []).append(v)
    turns = [(u, v, w) for u, v in network.links for w in leaving.get(v, ())]
    most = 0.1 * network.free_flow_time.mean()
    return dict(
        zip(turns, np.random.default_rng(0).uniform(0.1, 1, len(turns)) * most, strict=True)
    )


def timed(call: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    found = call(*arguments, **keywords)
    return time.perf_counter() - began, found


def rows(name: str, gap: float) -> Iterator[tuple[Any, ...]]:
    paths = files(given.networks, name)
    inputs = traffic.read_network(paths[0]), traffic.read_demand(paths[1])
    cases: dict[str, tuple[dict[str, Any], int]] = {
        "plain": ({}, 1),
        "a penalty on every turn": ({"turns": penalties(inputs[0])}, 5),
        "BPR as a formula": ({"delays": {"bpr": BPR}}, 2),
        "a formula that needs quadrature": ({"delays": {"bpr": TAPED}}, 2),
    }
    runs: dict[str, list[Any]] = {case: [] for case in (*cases, "proportional flows")}
    for _ in range(given.repeats):
        for case, (settings, _) in cases.items():
            seconds, result = timed(traffic.assign, *inputs, gap=gap, **settings)
            runs[case].append((seconds, result.solve_seconds))
            if case == "plain":
                runs["proportional flows"].append((timed(result.proportionality)[0],) * 2)
    medians = {
        case: [*map(statistics.median, zip(*own, strict=True))] for case, own in runs.items()
    }
    for case, (seconds, solving) in medians.items():
        ratios = seconds / medians["plain"][0], solving / medians["plain"][1]
        limit = cases[case][1] if case in cases else 10
        yield case, seconds, *ratios, limit, verdict(max(ratios) <= limit)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("name", nargs="?", default="ChicagoSketch")
    arguments.add_argument("--gap", type=float, default=1e-8)
    arguments.add_argument("--repeats", type=int, default=7)
    given = arguments.parse_args()
    print(machine())
    header = ["what", "s", "over plain", "in solve_seconds", "at most", ""]
    table(f"{given.name} to {given.gap:g}", header, rows(given.name, given.gap))
