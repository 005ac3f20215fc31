"""A file that another program holds open, as Excel does, leaves the output folder as it was."""

import os
import re
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from pyomo_splt import InputError, traffic
from pyomo_splt.core import files

LINKS = "from,to,free_flow_time,capacity\n1,2,10,1000\n2,1,10,1000\n"


@pytest.fixture(autouse=True)
def in_a_folder_with_links(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("links.csv").write_text(LINKS, "utf-8")


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path("out").rglob("*")}


@contextmanager
def locked(path):
    """Windows locks an open file by itself. Elsewhere, its refusal is imitated."""
    true_replace = os.replace

    def replace(source, target):
        if path.absolute() in (Path(source).absolute(), Path(target).absolute()):
            raise PermissionError(13, "Access is denied", str(target))
        true_replace(source, target)

    with open(path, "rb"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(files.time, "sleep", lambda seconds: None)
        if sys.platform != "win32":
            patch.setattr(os, "replace", replace)
        yield


def check_refused(name, write, error=InputError):
    before = contents()
    path = Path("out", name)
    with locked(path), pytest.raises(error, match=re.escape(f"{path} is open in another program")):
        write()
    assert contents() == before
    write()
    assert contents() != before


def assign(trips):
    return traffic.assign("links.csv", {(1, 2): trips})


@pytest.mark.parametrize("name", ["links.csv", "summary.json", "routes.csv"])
def test_a_result(name):
    assign(900).write("out", routes=True)
    check_refused(name, lambda: assign(1800).write("out", routes=True, subarea=[1, 2]))


def test_a_file_that_a_result_would_remove():
    assign(900).write("out", subarea=[1, 2])
    Path("out/subarea/turns.csv").write_text("from,via,to\n", "utf-8")
    check_refused("subarea/turns.csv", lambda: assign(1800).write("out", subarea=[1, 2]))
    assert not Path("out/subarea/turns.csv").exists()


@pytest.mark.parametrize(
    "name", ["base/daily.csv", "base/am/links.csv", "base/am/routes.csv", "base/pm/links.csv"]
)
def test_a_study(name):
    periods = {"am": {(1, 2): 900}, "pm": {(2, 1): 900}}
    traffic.Study("links.csv", periods, outputs={"routes": True}).run("out")
    check_refused(name, lambda: traffic.Study("links.csv", {"am": {(1, 2): 1800}}).run("out"))


def test_a_study_runs_while_a_file_that_it_keeps_is_open():
    study = traffic.Study("links.csv", {"am": {(1, 2): 900}})
    study.run("out")
    with locked(Path("out/base/am/links.csv")):
        assert study.run("out").ok


def test_an_estimate():
    def write(count):
        traffic.estimate_demand("links.csv", {(1, 2): 900}, {(1, 2): count}).write("out")

    write(1000)
    check_refused("trip_lengths.csv", lambda: write(1200))


def test_a_choice_of_projects():
    def write(trips):
        traffic.choose_projects("links.csv", {(1, 2): trips}, "projects.csv", 1).write("out")

    Path("projects.csv").write_text("project,cost,from,to,capacity\nwiden,1,1,2,2000\n", "utf-8")
    write(900)
    check_refused("projects.csv", lambda: write(1800))


def test_a_comparison():
    def write(trips):
        traffic.compare(assign(900), assign(trips)).write("out/changes.csv")

    write(1000)
    check_refused("changes.csv", lambda: write(1800), PermissionError)
