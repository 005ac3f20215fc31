"""Demand models and logit route choice, each to 1e-8 and beside a plain solve. Prints Markdown."""

import resource
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from common import files, machine, median_run, parser, table, verdict

from pyomo_splt import traffic

REGION = {"toll_weight": 0.1, "distance_weight": 0.25}
MODELS: dict[str, Any] = {
    "Gravity": lambda base: traffic.Gravity(0.1),
    "Gravity, origins only": lambda base: traffic.Gravity(0.1, "origins"),
    "ModeChoice": lambda base: traffic.ModeChoice(0.1, 10 + 1.2 * base.skims()["cost"]),
    "Elastic": lambda base: traffic.Elastic(-0.5, base),
}


def with_demand(paths: list[Path], name: str) -> tuple[Any, ...]:
    """The peak memory includes the plain solve's result, where the model needs it."""
    network, demand = traffic.read_network(paths[0]), traffic.read_demand(paths[1])
    base = traffic.assign(network, demand, **REGION)
    model, plain = MODELS[name](base), base.solve_seconds
    del base
    result = traffic.assign(network, demand, demand_model=model, **REGION)
    ratio, megabytes = (
        result.solve_seconds / plain,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
    )
    met = verdict(result.status == "converged" and ratio <= 4 and megabytes <= 2000)
    return (
        name,
        f"{result.objective:.1f}",
        result.iterations,
        result.solve_seconds,
        ratio,
        megabytes,
        met,
    )


def demands(paths: list[Path]) -> Iterator[tuple[Any, ...]]:
    for name in MODELS:
        with ProcessPoolExecutor(1) as own:
            yield own.submit(with_demand, paths, name).result()


def logits() -> Iterator[tuple[Any, ...]]:
    cases: list[Any] = [
        (name, files(given.networks, name), 1, 5, 5, {}) for name in ("Winnipeg", "ChicagoSketch")
    ]
    cases += [("The region", given.region, 0.5, 6, 1, REGION)] if given.region else []
    for name, paths, theta, target, repeats, weights in cases:
        plain, logit = (
            median_run(paths, repeats, route_choice=own, **weights)
            for own in (None, traffic.Logit(theta))
        )
        ratio = logit.solve_seconds / plain.solve_seconds
        yield (
            name,
            theta,
            logit.iterations,
            logit.solve_seconds,
            ratio,
            target,
            verdict(ratio <= target),
        )


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--region", type=Path, nargs=2, help="its network and its trips")
    given = arguments.parse_args()
    print(machine())
    if given.region:
        header = ["model", "objective", "iterations", "s", "over plain", "peak MB", ""]
        table("Demand on the region (targets: 4 times, and 2 GB)", header, demands(given.region))
    table("Logit", ["network", "θ", "iterations", "s", "over plain", "target", ""], logits())
