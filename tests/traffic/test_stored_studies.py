"""A study's folder with version 1 of run.npz opens without a solve, unless its inputs changed."""

import shutil
from pathlib import Path

import pytest
from roads import read_csv
from stored_studies import NETWORKS, STORED, STUDIES, write_files

from pyomo_splt import traffic
from pyomo_splt.traffic.formats.changes import apply_table
from pyomo_splt.traffic.studies import released, runs
from pyomo_splt.traffic.studies.study_file import StudyFile

# The first digits of what commit 71fb192 computes. They must never be brought up to date.
NETWORK_DIGESTS = {
    "plain": "cff66e3b97f4f5ee",
    "nodes": "ed51291698ee3a95",
    "changed": "9b9192db50db06ef",
    "lanes": "bed1f3b02f542ca9",
    "changed lanes": "ad42f69ba5f51000",
    "timed": "749606c327fb1d92",
    "per lane": "b67e62acd60d417e",
    "own columns": "d6bd7473d5e16c5a",
    "gmns": "8dd4a6a9ca9ea17d",
    "tntp": "5354237e51911a75",
    "graph": "4210c285e2f61c8b",
}
RUN_DIGESTS = {
    "tntp": "a618ed92b346af45",
    "gmns": "6a363df343ae5afb",
    "changes": "83c934b6028c985c",
    "classes": "c8575e9b8cfb11cc",
    "settings": "90f567c4da5befaa",
    "options": "bb61c5d88f66ee3c",
    "outputs": "1d4b75baed5a0444",
    "pivot": "9ef170f83539772d",
    "fares in a file": "288263db0dc5fbc4",
    "fares in an array": "3e7d9427cbb66a66",
    "costs in a folder": "a4cc539a86463507",
}
# What version 2 of run.npz holds. A change to one of these needs a new version of that format.
RUN_DIGESTS_2 = {
    "tntp": "cb670aa49628f437",
    "gmns": "6c8307f5e93d5f3c",
    "changes": "856cda403a2ab6f2",
    "classes": "68f5e2a19fea26d3",
    "settings": "c1a3f614b35f62a0",
    "options": "89ea5eba3c91bd6f",
    "outputs": "42c59a33c5c2f2ee",
    "pivot": "0ae21910a203bb34",
    "fares in a file": "06826d5c9fa752a7",
    "fares in an array": "af22f537658d3781",
    "costs in a folder": "59126b961aa3884e",
}
AM = [("base", "am"), ("wider", "am")]
PM = [("base", "pm"), ("wider", "pm")]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    write_files()


def run_stored():
    return StudyFile(Path("inputs/study.toml")).study.run("out")


def edit(name, old, new):
    path = Path("inputs", name)
    assert old in path.read_text("utf-8")
    path.write_text(path.read_text("utf-8").replace(old, new))


@pytest.mark.parametrize("kind", NETWORK_DIGESTS)
def test_a_network_keeps_its_released_digest(kind):
    assert released.network_digest(NETWORKS[kind]())[:16] == NETWORK_DIGESTS[kind]


def test_a_network_whose_way_back_was_left_unread_has_another_digest():
    """Its released runs had the wrong capacity, so they must be solved again."""
    assert released.network_digest(NETWORKS["both ways"]())[:16] != "99dc77cf43ba7120"


@pytest.mark.parametrize("kind", STUDIES)
def test_a_run_keeps_its_released_digest(kind):
    plan = STUDIES[kind]()._plan()
    assert plan.digest_of((plan.outline.scenarios[-1], "am"), 1)[:16] == RUN_DIGESTS[kind]
    assert plan.digest_of((plan.outline.scenarios[-1], "am"), 2)[:16] == RUN_DIGESTS_2[kind]


def test_the_stored_study_opens_without_a_solve():
    results = run_stored()
    assert results.ok and results.solved == []
    for key in AM + PM:
        rows = read_csv(STORED.joinpath("out", *key, "links.csv"))
        for column in ("flow", "time"):
            written = [float(row[column]) for row in rows]
            assert getattr(results[key], column) == pytest.approx(written)
    assert read_csv("out/wider/daily.csv") == read_csv(STORED / "out/wider/daily.csv")
    assert results.compare("base", "wider").users_benefit > 0


@pytest.mark.parametrize(
    ("name", "old", "new", "solved"),
    [
        ("links.csv", "2,1,3,3,30,1", "2,1,3,3,30,2", AM + PM),
        ("lorries.csv", "150", "151", AM),
        ("toll.csv", "1,2", "1,3", PM),
        ("wider.csv", "1500", "1600", [("wider", "am"), ("wider", "pm")]),
        ("turns.csv", "0.5", "0.6", AM + PM),
        ("study.toml", "pce = 2", "pce = 3", AM),
    ],
)
def test_a_changed_input_of_the_stored_study_is_noticed(name, old, new, solved):
    edit(name, old, new)
    assert set(run_stored().solved) == set(solved)
    assert run_stored().solved == []


def test_a_stored_run_that_assign_wrote_over_is_solved_again():
    traffic.assign("inputs/links.csv", "inputs/lorries.csv").write("out/wider/pm")
    assert run_stored().solved == [("wider", "pm")]


@pytest.mark.parametrize("column", ["capacity", "toll"])
def test_a_stored_run_whose_changes_are_now_read_otherwise_is_solved_again(monkeypatch, column):
    """The tables and their digests stay as they are, and only their effect is made to differ."""

    def apply_otherwise(network, table):
        apply_table(network, table)
        if table.path.name == "wider.csv":
            getattr(network, column)[:] += 100

    monkeypatch.setattr(runs, "apply_table", apply_otherwise)
    assert set(run_stored().solved) == {("wider", "am"), ("wider", "pm")}
