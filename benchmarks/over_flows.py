"""The models of flow_models.py, beside a plain solve and beside other solvers on their expansions. Prints Markdown."""

import time
from collections.abc import Iterator
from typing import Any

import flow_models
import pyomo.environ as pyo
from common import files, machine, median_run, parser, table

from pyomo_splt import traffic


def timed(solver: str, model: Any, **keywords: Any) -> tuple[str, float]:
    began = time.perf_counter()
    results = pyo.SolverFactory(solver).solve(model, load_solutions=False, **keywords)
    return str(results.solver.termination_condition), time.perf_counter() - began


def rows() -> Iterator[tuple[Any, ...]]:
    for name in given.names:
        paths = files(given.networks, name)
        listed = traffic.read_demand(paths[1]).to_dict()
        trips = {(o, d): q for (o, d), q in listed.items() if q > 0 and o != d}
        inputs, plain = (traffic.read_network(paths[0]), trips), median_run(paths)
        for kind in given.kinds:
            model, peer = flow_models.build(kind, *inputs), ("", "")
            status, seconds = timed("splt", model, timelimit=given.limit)
            if given.peer_limit:
                pyo.TransformationFactory("splt.expand").apply_to(model)
                peer = (
                    timed("highs", model, options={"time_limit": given.peer_limit})
                    if kind in flow_models.LINEAR
                    else timed("pounce", model, options={"max_wall_time": given.peer_limit})
                )
            yield name, kind, status, seconds, seconds / plain.solve_seconds, *peer


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("names", nargs="*", default=["SiouxFalls", "Anaheim"])
    arguments.add_argument(
        "--kinds", nargs="+", default=[*flow_models.KINDS, *flow_models.OF_DEMAND]
    )
    arguments.add_argument("--limit", type=float, default=10, help="seconds for each solve")
    arguments.add_argument(
        "--peer-limit", type=float, help="also give HiGHS or POUNCE so long for the expansion"
    )
    given = arguments.parse_args()
    if given.peer_limit:
        import pyomo_pounce  # noqa: F401
    print(machine())
    table(
        "To 1e-8",
        ["network", "model", "status", "s", "over plain", "peer's status", "peer, s"],
        rows(),
    )
