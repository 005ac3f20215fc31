"""The checkpoints of models with a `Blocks`."""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
import stored_models
from checks import objective, solve
from stored_blocks import NAME, freight, with_depots_and_roads
from stored_models import DEMAND

import pyomo_splt
from pyomo_splt import InputError, traffic
from pyomo_splt.plugin.by_rule import farming

STORED = Path(__file__).parents[1] / "stored"


def header_of(path):
    with np.load(path) as archive:
        return json.loads(archive["header"].tobytes())


def written_out(build=freight):
    """A model whose blocks cannot be kept apart, since a nonlinear row defines a block's variable."""

    def plant(block, size):
        block.output = pyo.Var(bounds=(0, size))
        block.fuel = pyo.Var()
        block.burn = pyo.Constraint(expr=block.fuel == (block.output - size) ** 2)
        block.cost = pyo.Objective(expr=block.fuel)
        return {"power": block.output}

    m = build()
    m.plants = pyomo_splt.Blocks([2, 5], totals=["power"], rule=plant)
    m.goal.expr += m.plants.cost + m.plants.total["power"] ** 2
    return m


def assert_resumes_at_the_optimum(build, path, **first_options):
    """Solve twice by decomposition, which unlike the barrier saves its multipliers too."""
    first = build()
    fresh = solve(first, checkpoint=path, algorithm="bgs", **first_options).history
    iterations = header_of(path)["iterations"]
    later = build()
    resumed = solve(later, checkpoint=path, algorithm="bgs").history
    optimum = objective(first)
    assert resumed[0].iteration == iterations > 0
    assert fresh[0].objective != pytest.approx(optimum, rel=1e-3)
    assert resumed[0].objective == pytest.approx(optimum, rel=1e-6)
    assert len(resumed) < len(fresh) / 2
    assert objective(later) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize(
    ("build", "version"),
    [
        (freight, 5),
        (with_depots_and_roads, 5),
        (written_out, 2),
        (partial(written_out, with_depots_and_roads), 4),
    ],
)
def test_a_model_resumes_where_it_ended(tmp_path, build, version):
    assert_resumes_at_the_optimum(build, tmp_path / "run")
    assert header_of(tmp_path / "run")["version"] == version


def test_the_file_suits_any_grouping_of_blocks_into_tasks(tmp_path, monkeypatch):
    fresh = solve(freight(), checkpoint=tmp_path / "run", algorithm="bgs").history
    monkeypatch.setattr(farming, "MOST_IN_A_TASK", 3)
    resumed = solve(freight(), checkpoint=tmp_path / "run", algorithm="bgs").history
    assert resumed[0].objective == pytest.approx(fresh[-1].objective, rel=1e-7)
    assert len(resumed) < len(fresh) / 2


@pytest.mark.slow
def test_a_file_from_workers_is_resumed_in_one_process(tmp_path):
    assert_resumes_at_the_optimum(
        freight, tmp_path / "run", workers=2, dashboard_address="127.0.0.1:0"
    )


def test_the_stored_file_is_resumed(tmp_path):
    fresh_model = with_depots_and_roads()
    fresh = solve(fresh_model).history
    model = with_depots_and_roads()
    resumed = solve(model, checkpoint=shutil.copy(STORED / NAME, tmp_path)).history
    optimum = objective(fresh_model)
    assert resumed[0].iteration == header_of(STORED / NAME)["iterations"] > 0
    assert abs(resumed[0].objective - optimum) < abs(fresh[0].objective - optimum) / 2
    assert objective(model) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("change", [{"load": 1.1}, {"weight": 2.0}, {"limit": 10.0}])
def test_a_change_of_a_block_or_of_the_outer_model_is_refused(tmp_path, change):
    path = tmp_path / "run"
    solve(freight(), checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(InputError, match="run is a checkpoint of another problem"):
        solve(freight(**change), checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "build",
    [
        partial(with_depots_and_roads, {pair: 2 * trips for pair, trips in DEMAND.items()}),
        freight,
        written_out,
        stored_models.written_out,
        stored_models.fixed_demand,
    ],
)
def test_other_models_refuse_the_stored_file(tmp_path, build):
    with pytest.raises(InputError, match="another problem"):
        solve(build(), checkpoint=shutil.copy(STORED / NAME, tmp_path))


def test_assign_refuses_the_stored_file(tmp_path):
    with pytest.raises(InputError, match="another problem"):
        traffic.assign(stored_models.ROADS, DEMAND, checkpoint=shutil.copy(STORED / NAME, tmp_path))


@pytest.mark.parametrize("build", [freight, written_out])
@pytest.mark.parametrize(
    "name", ["checkpoint-1.npz", "checkpoint-2-model.npz", "checkpoint-3-flows.npz"]
)
def test_the_files_of_other_kinds_of_model_are_refused(tmp_path, build, name):
    with pytest.raises(InputError, match="another problem"):
        solve(build(), checkpoint=shutil.copy(STORED / name, tmp_path))
