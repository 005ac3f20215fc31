"""A study's folder holds its present runs, its last good report, and whatever the user put there."""

import json
import os
import shutil
from pathlib import Path

import pytest
from stored_studies import STORED

from pyomo_splt import InputError, traffic
from pyomo_splt.traffic import Study

TRIPS = {("h", "w"): 4000}
OF_A_RUN = ["links.csv", "run.npz", "state.npz", "summary.json"]
PLAIN = {"study.json", "study.html", "base/daily.csv", *(f"base/am/{name}" for name in OF_A_RUN)}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("links.csv").write_text(
        "from,to,free_flow_time,capacity\nh,w,10,1000\nh,r,7,2000\nr,w,7,2000\n"
    )


def run(**settings):
    return Study("links.csv", {"am": TRIPS}, **settings).run("out")


def run_larger():
    return Study(
        "links.csv",
        {"am": TRIPS, "pm": TRIPS},
        {"base": None, "other": None},
        counts={("h", "w"): 3000},
        outputs={"skims": "csv", "subarea": [("h", "w")]},
    ).run("out")


def contents():
    files = (path for path in Path("out").rglob("*") if path.is_file())
    return {path.relative_to("out").as_posix(): path.read_bytes() for path in files}


def test_a_study_notices_that_assign_has_written_over_a_run():
    first = run()
    traffic.assign("links.csv", TRIPS, demand_multiplier=2).write("out/base/am")
    with pytest.raises(InputError, match="no longer the file that the study wrote"):
        first["base", "am"]
    assert run().daily("base").totals["trips"] == 4000


@pytest.mark.parametrize("name", ["links.csv", "skims.csv", "subarea/trips.csv", "summary.json"])
def test_a_run_with_an_altered_file_is_solved_again(name):
    run_larger()
    path = Path("out/other/pm", name)
    path.write_text(path.read_text("utf-8") + "\n")
    assert run_larger().solved == [("other", "pm")]


@pytest.mark.parametrize("has_report", [True, False])
def test_no_file_of_an_earlier_definition_stays(has_report):
    run_larger()
    if not has_report:  # As when the master was killed.
        for path in [*Path("out").glob("*/*.*"), *Path("out").glob("*.*")]:
            path.unlink()
    run()
    assert contents().keys() == PLAIN
    assert [path.name for path in Path("out").rglob("*") if path.is_dir()] == ["base", "am"]


def test_no_file_of_a_stored_study_stays():
    shutil.copytree(STORED / "out", "out")
    run()
    assert contents().keys() == PLAIN


def test_the_users_own_files_stay():
    run_larger()
    shutil.copytree("out/other", "out/copy")
    own = ["notes.txt", "other/counts.csv", "other/pm/map.qgz", "base/am/skims.csv"]
    for name in own:
        Path("out", name).write_text("mine")
    copied = {name for name in contents() if name.startswith("copy/")}
    run()
    assert contents().keys() == PLAIN | copied | set(own)
    Path("out/base/counts.csv").write_text("mine")
    run(demand_multiplier=2)
    assert contents()["base/counts.csv"] == b"mine"


@pytest.mark.parametrize("settings", [{}, {"demand_multiplier": 2}], ids=["unchanged", "changed"])
def test_a_full_disk_leaves_the_report_of_an_unchanged_study(settings):
    resource = pytest.importorskip("resource", reason="Windows has no limit on a file's size")
    run()
    before = contents()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10, limits[1]))
    try:
        with pytest.raises(InputError, match="cannot write"):
            run(**settings)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents() == before


@pytest.mark.parametrize("name", ["daily.csv", "study.html", "study.json"])
def test_a_file_that_cannot_be_replaced_leaves_the_whole_report(name, monkeypatch):
    def fail_once(source, target):
        is_final = Path(target).name == name and ".tmp" not in str(target) and source != target
        if is_final and not failures:
            failures.append(target)
            raise OSError("the disk is gone")
        replace(source, target)

    run()
    before = contents()
    failures = []
    replace = os.replace
    monkeypatch.setattr(os, "replace", fail_once)
    with pytest.raises(InputError, match="the disk is gone"):
        run(counts={("h", "w"): 3000})
    assert contents() == before and json.loads(before["study.json"])["ok"]
