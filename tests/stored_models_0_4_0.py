"""The problems whose files commit 0cefe56 (0.4.0) wrote into tests/stored. They must never change.

Run with that commit on the path, this script writes the files.
"""

import sys
from pathlib import Path

import pyomo.environ as pyo
import stored_models
from stored_models import DEMAND, ROADS

from pyomo_splt import traffic

CHECKPOINTS = {
    "checkpoint-2-model-0.4.0.npz": stored_models.written_out,
    "checkpoint-3-flows.npz": stored_models.fixed_demand,
    "checkpoint-3-flows-trips.npz": stored_models.variable_demand,
}
RESULTS = {
    "result-4-gravity": {"demand_model": traffic.Gravity(0.2)},
    "result-4-logit": {"route_choice": traffic.Logit(0.5)},
}


def estimate():
    flow = traffic.assign(ROADS, DEMAND).flow
    counts = {a + 1: round(1.2 * flow[a], 1) for a in range(0, len(flow), 7)}
    return traffic.estimate_demand(ROADS, DEMAND, counts)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name, build in CHECKPOINTS.items():
        options = {"checkpoint": folder / name, "iteration_limit": 2}
        pyo.SolverFactory("splt").solve(build(), options=options)
    stored_models.assignment(checkpoint=folder / "checkpoint-3-assign.npz", iteration_limit=2)
    for name, settings in RESULTS.items():
        traffic.assign(ROADS, DEMAND, gap=1e-12, **settings).write(folder / name)
    estimate().write(folder / "estimate-1")
