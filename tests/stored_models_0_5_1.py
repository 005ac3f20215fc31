"""The problems whose files commit 71fb192 (0.5.1) wrote into tests/stored. They must never change.

Run with that commit on the path, this script writes the files.
"""

import sys
from pathlib import Path

import pyomo.environ as pyo
import stored_models
from stored_models import DEMAND, ROADS, TURNS

from pyomo_splt import traffic

MODELS = {
    "checkpoint-2-model-0.5.1.npz": stored_models.written_out,
    "checkpoint-3-flows-0.5.1.npz": stored_models.fixed_demand,
    "checkpoint-3-flows-trips-0.5.1.npz": stored_models.variable_demand,
}


def with_logit(**options):
    return traffic.assign(ROADS, DEMAND, route_choice=traffic.Logit(0.5), **options)


def with_gravity(**options):
    return traffic.assign(ROADS, DEMAND, demand_model=traffic.Gravity(0.2), **options)


def with_classes(**options):
    return traffic.assign(ROADS, stored_models.classes(), turns=TURNS, **options)


ASSIGNMENTS = {
    "checkpoint-3-assign-0.5.1.npz": stored_models.assignment,
    "checkpoint-3-logit-0.5.1.npz": with_logit,
    "checkpoint-3-gravity-0.5.1.npz": with_gravity,
}
RESULTS = {"result-5-classes": with_classes, "result-5-logit": with_logit}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    solver = pyo.SolverFactory("splt")
    for name, build in MODELS.items():
        solver.solve(build(), options={"checkpoint": folder / name, "iteration_limit": 2})
    for name, assign in ASSIGNMENTS.items():
        assign(checkpoint=folder / name, iteration_limit=2)
    for name, assign in RESULTS.items():
        assign(gap=1e-12).write(folder / name)
