"""The checkpoints and the results that release 0.5.1 wrote open whole, and are resumed from."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from checks import objective, solve
from stored_models_0_5_1 import ASSIGNMENTS, MODELS, RESULTS

from pyomo_splt import traffic

STORED = Path(__file__).parents[1] / "stored"


def header_of(path):
    with np.load(path) as archive:
        return json.loads(archive["header"].tobytes())


@pytest.mark.parametrize("name", MODELS)
def test_a_model_resumes(tmp_path, name):
    fresh_model = MODELS[name]()
    fresh = solve(fresh_model).history
    model = MODELS[name]()
    resumed = solve(model, checkpoint=shutil.copy(STORED / name, tmp_path)).history
    optimum = objective(fresh_model)
    assert resumed[0].iteration == header_of(STORED / name)["iterations"] > 0
    assert abs(resumed[0].objective - optimum) < abs(fresh[0].objective - optimum)
    assert objective(model) == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize("name", ASSIGNMENTS)
def test_an_assignment_resumes(tmp_path, name):
    assign = ASSIGNMENTS[name]
    fresh = assign(gap=1e-9)
    resumed = assign(gap=1e-9, checkpoint=shutil.copy(STORED / name, tmp_path))
    first = resumed.history[0]
    assert first.iteration == header_of(STORED / name)["iterations"] > 0
    assert abs(first.objective - fresh.objective) < abs(
        fresh.history[0].objective - fresh.objective
    )
    assert resumed.objective == pytest.approx(fresh.objective, rel=1e-7)


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_is_a_warm_start_and_a_base_for_comparison(name):
    folder = STORED / name
    assert header_of(folder / "state.npz")["version"] == 5
    result = RESULTS[name](warm_start=folder, gap=1e-11)
    summary = json.loads((folder / "summary.json").read_text("utf-8"))
    assert result.history[0].objective == pytest.approx(summary["objective"], rel=1e-9)

    with open(folder / "links.csv") as file:
        written_flows = [float(row["flow"]) for row in csv.DictReader(file)]
    comparison = traffic.compare(folder, result)
    stored_flows = [link.flow_before for link in comparison.links]
    assert sorted(stored_flows) == pytest.approx(sorted(written_flows), abs=1e-6)
    assert max(abs(link.flow_change) for link in comparison.links) < 1e-2
    assert abs(comparison.users_benefit) < 1e-3
