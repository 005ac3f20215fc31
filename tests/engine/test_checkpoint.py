"""Checkpoints, and the stored formats that later releases must still open."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
import stored_models
import stored_models_0_4_0
from checks import objective, solve
from equilibrium import build
from roads import graph

from pyomo_splt import InputError, traffic

STORED = Path(__file__).parents[1] / "stored"
OPTIMUM = 16957.6746644


def test_a_killed_master_resumes(tmp_path):
    path, examples = tmp_path / "run.ckpt", Path(sys.modules["equilibrium"].__file__).parent
    code = (
        "import psutil, pyomo.environ as pyo, equilibrium\n"
        "die = lambda row: row.iteration == 3 and psutil.Process().kill()\n"
        f"options = dict(checkpoint={str(path)!r}, checkpoint_interval=0, callback=die)\n"
        "pyo.SolverFactory('splt').solve(equilibrium.build('steenbrink'), options=options)\n"
    )
    killed = signal.SIGTERM if sys.platform == "win32" else -signal.SIGKILL
    assert subprocess.run([sys.executable, "-c", code], cwd=examples).returncode == killed
    model, fresh = build("steenbrink"), solve(build("steenbrink")).history
    resumed = solve(model, checkpoint=path, subsolver="highs", threads=2).history
    assert resumed[0].iteration == 3 and resumed[0].objective == pytest.approx(fresh[3].objective)
    assert objective(model) == pytest.approx(OPTIMUM)
    assert solve(model, checkpoint=path).history[0].gap <= 1e-8
    assert [p.name for p in tmp_path.iterdir()] == ["run.ckpt"]


def test_multipliers_are_kept(tmp_path):
    m = build()
    m.limit = pyo.Constraint(expr=m.flow[5, 9] <= 300)
    assert len(solve(m, checkpoint=tmp_path / "c").history) > 3
    assert len(solve(m, checkpoint=tmp_path / "c").history) == 1


def test_bad_checkpoints_are_refused_and_left_alone(tmp_path):
    path = tmp_path / "run.ckpt"
    solve(build(), checkpoint=path)
    whole = path.read_bytes()
    with pytest.raises(InputError, match="another problem"):
        solve(build("steenbrink"), checkpoint=path)
    for damaged in (b"", whole[:100], whole[:-30], whole[:400] + bytes(50) + whole[450:], b"notes"):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="run.ckpt is truncated"):
            solve(build(), checkpoint=path)
        assert path.read_bytes() == damaged
    header = json.dumps({"format": "pyomo_splt checkpoint", "version": 99}).encode()
    with open(path, "wb") as file:
        np.savez(file, header=np.frombuffer(header, np.uint8))
    with pytest.raises(InputError, match="version 99"):
        solve(build(), checkpoint=path)


def test_version_1_of_the_checkpoint_opens(tmp_path):
    model = build("steenbrink")
    results = solve(model, checkpoint=shutil.copy(STORED / "checkpoint-1.npz", tmp_path))
    assert results.history[0].iteration == 2 and objective(model) == pytest.approx(OPTIMUM)


def test_version_1_of_the_result_opens():
    roads, stored = graph((1, 2, 1, 1), (1, 2, 2, 2)), STORED / "result-1.npz"
    result = traffic.assign(roads, {(1, 2): 10}, warm_start=stored)
    assert result.iterations == 0 and result.flow == pytest.approx([7, 3])
    assert sorted(
        link.flow_before for link in traffic.compare(stored, result).links
    ) == pytest.approx([3, 7])


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("checkpoint-2-model.npz", 4024.15323270743),
        ("checkpoint-1-flows.npz", 4478.729354675192),
        ("checkpoint-1-flows-trips.npz", -4930.087545742418),
    ],
)
def test_a_model_resumes_from_what_0_3_0_wrote(tmp_path, name, optimum):
    model = stored_models.CHECKPOINTS[name]()
    first = solve(model, checkpoint=shutil.copy(STORED / name, tmp_path)).history[0]
    assert first.iteration == 2 and first.objective == pytest.approx(optimum, rel=1e-2)
    assert objective(model) == pytest.approx(optimum, rel=1e-7)


def test_assign_resumes_from_what_0_3_0_wrote(tmp_path):
    result = stored_models.assignment(
        checkpoint=shutil.copy(STORED / "checkpoint-1-assign.npz", tmp_path)
    )
    assert result.history[0].iteration == 2
    assert result.history[0].objective == pytest.approx(4493.833342470798, rel=1e-12)
    assert result.objective == pytest.approx(4481.207099175961, rel=1e-7)


def test_version_3_of_the_result_opens():
    result = stored_models.assignment(warm_start=STORED / "result-3")
    assert result.history[0].objective == pytest.approx(4481.207099175961, rel=1e-12)
    links = traffic.compare(STORED / "result-3", result).links
    assert [link.flow_before for link in links] == pytest.approx(
        [link.flow_after for link in links], abs=1e-2
    )


def test_a_checkpoint_knows_the_bounds_and_the_costs_of_its_trips(tmp_path):
    solve(stored_models.variable_demand(), checkpoint=tmp_path / "c", rel_gap=1e-3)
    for edit in (lambda m, q: q.setub(0.01), lambda m, q: m.cost.set_value(m.cost.expr + q)):
        m = stored_models.variable_demand()
        edit(m, next(iter(m.roads.trips.values())))
        with pytest.raises(InputError, match="another problem"):
            solve(m, checkpoint=tmp_path / "c")


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("checkpoint-2-model-0.4.0.npz", 4024.15323270743),
        ("checkpoint-3-flows.npz", 4478.729354675192),
        ("checkpoint-3-flows-trips.npz", -4930.087545742418),
    ],
)
def test_a_model_resumes_from_what_0_4_0_wrote(tmp_path, name, optimum):
    model = stored_models_0_4_0.CHECKPOINTS[name]()
    first = solve(model, checkpoint=shutil.copy(STORED / name, tmp_path)).history[0]
    assert first.iteration == 2 and objective(model) == pytest.approx(optimum, rel=1e-7)


def test_assign_resumes_from_what_0_4_0_wrote(tmp_path):
    path = shutil.copy(STORED / "checkpoint-3-assign.npz", tmp_path)
    result = stored_models.assignment(checkpoint=path)
    assert result.history[0].iteration == 2
    assert result.objective == pytest.approx(4481.207099175961, rel=1e-7)


@pytest.mark.parametrize("name", [*stored_models_0_4_0.RESULTS, "estimate-1"])
def test_version_4_of_the_result_opens(name):
    folder, settings = STORED / name, stored_models_0_4_0.RESULTS.get(name, {})
    demand = stored_models.DEMAND if settings else folder / "trips.csv"
    result = traffic.assign(stored_models.ROADS, demand, warm_start=folder, gap=1e-11, **settings)
    summary = json.loads((folder / "summary.json").read_text("utf-8"))
    assert result.history[0].objective == pytest.approx(summary["objective"], rel=1e-9)
    comparison = traffic.compare(folder, result)
    assert abs(comparison.links[0].flow_change) < 1e-2 and abs(comparison.users_benefit) < 1e-3
    pivot = traffic.assign(
        stored_models.ROADS, demand, demand_model=traffic.Gravity(1, base=folder)
    )
    assert pivot.status == "converged"
    assert ("assign it again" in " ".join(pivot.notes)) == (name == "result-4-logit")
