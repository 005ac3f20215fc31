"""`pyomo-splt`, its exit codes and the files that it writes."""

import http.server
import json
import os
import shutil
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
from commands import program
from roads import read_csv

from pyomo_splt import traffic
from pyomo_splt.cli import main

COMMAND = program("pyomo-splt", "pyomo_splt.cli")
EVIL = "=<img src=x onerror=alert(1)>"
FILES = {
    "net.csv": f"from,to,time,capacity,length\nA,{EVIL},1,10,2\n{EVIL},B,1,10,2\nA,B,3,10,5\nB,A,1,10,1\n",
    "od.csv": "origin,destination,trips\nA,B,30\nB,A,1\n",
    "nodes.csv": f"node,x,y\nA,0,0\nB,2,0\n{EVIL},1,1\n",
}
ASSIGN = ["assign", "net.csv", "od.csv"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)


def summary(folder="results"):
    return json.loads(Path(folder, "summary.json").read_text("utf-8"))


def test_every_output():
    flags = "--nodes nodes.csv --skims omx --routes --select-link A>B --geojson --tntp --report --gap 1e-12"
    assert main([*ASSIGN, *flags.split()]) == 0
    links, result = read_csv("results/links.csv"), traffic.assign("net.csv", "od.csv", gap=1e-12)
    assert list(links[0])[:4] == ["from", "to", "flow", "cost"] and links[1]["from"] == "'" + EVIL
    assert [float(row["flow"]) for row in links] == result.flow.tolist()
    assert {
        "lower_bound",
        "relative_gap",
        "algorithm",
        "subsolver",
        "workers",
        "solve_seconds",
    } <= set(summary())
    assert sorted(os.listdir("results")) == sorted([*summary()["files"], "summary.json"])
    assert summary()["proportionality"] < 1e-9 and "WGS 84" in summary()["notes"][0]
    with h5py.File("results/skims.omx") as file:
        assert file["lookup/zone"][:].tolist() == [b"A", b"B"]
        assert file["data/cost"][:] == pytest.approx(
            np.array([[0, result.time[2]], [result.time[3], 0]])
        )
    assert sum(float(row["flow"]) for row in read_csv("results/routes.csv")) == pytest.approx(31)
    assert float(read_csv("results/select_link_pairs.csv")[0]["flow"]) == pytest.approx(
        result.flow[2]
    )
    feature = json.loads(Path("results/links.geojson").read_text("utf-8"))["features"][0]
    assert (
        feature["geometry"]["coordinates"] == [[0, 0], [1, 1]]
        and feature["properties"]["to"] == EVIL
    )
    assert np.loadtxt("results/flows.tntp", skiprows=1, usecols=2).tolist() == result.flow.tolist()


def test_names_stay_text_in_the_report(page):
    assert main([*ASSIGN, "--report"]) == 0
    page.goto(Path("results/report.html").resolve().as_uri())
    assert page.locator("img").count() == 0 and EVIL in page.inner_text("#congested")
    assert len(json.loads(page.text_content("#links"))["ptr"]) == 5
    assert "http" not in Path("results/report.html").read_text("utf-8")


def test_classes_and_csv_skims():
    Path("classes.csv").write_text("name,demand,pce,closed\ncar,od.csv,,\ntruck,od.csv,2,A>B\n")
    assert main(["assign", "net.csv", "--classes", "classes.csv", "--skims", "csv"]) == 0
    links, skims = read_csv("results/links.csv"), read_csv("results/skims.csv")
    assert [float(row["flow_truck"]) for row in links] == [30, 30, 0, 1] and float(
        links[3]["flow"]
    ) == 3
    assert (skims[1]["origin"], skims[1]["destination"], skims[1]["distance_truck"]) == (
        "A",
        "B",
        "4.0",
    )


@pytest.mark.parametrize("limit", ["iteration_limit", "time_limit"])
def test_stopping_early_exits_1_with_results(limit):
    assert main([*ASSIGN, "--" + limit.replace("_", "-"), "0"]) == 1
    assert summary()["status"] == limit and summary()["relative_gap"] > 0.1
    assert [float(row["flow"]) for row in read_csv("results/links.csv")] == [30, 30, 0, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["assign", "missing.csv", "od.csv"], "missing.csv: No such file"),
        (["assign", "od.csv", "net.csv"], "od.csv, line 1"),
        (["assign", "net.csv"], "either a demand or --classes"),
        ([*ASSIGN, "--threads", "many"], "'threads' must be"),
        ([*ASSIGN, "--geojson"], "needs coordinates"),
        ([*ASSIGN, "--select-link", "B>C"], "no link 'B>C'"),
        ([*ASSIGN, "--warm-start", "od.csv"], "od.csv is truncated, damaged"),
        ([*ASSIGN, "--out", "od.csv/results"], "cannot write"),
        (["compare", "nowhere", "results"], "no such file"),
        (["fetch", "Winnipg"], "did you mean 'winnipeg'"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(arguments, message, capsys):
    assert main(arguments) == 2
    assert message in capsys.readouterr().err and sorted(os.listdir()) == sorted(FILES)


def test_an_unknown_flag_gets_a_suggestion():
    done = subprocess.run([*COMMAND, *ASSIGN, "--timelimit", "1"], capture_output=True, text=True)
    assert (
        done.returncode == 2 and "'--time-limit'" in done.stderr and "Traceback" not in done.stderr
    )


def test_progress_shows_on_a_terminal_only(capsys, monkeypatch):
    assert main(ASSIGN) == 0 and capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(ASSIGN) == 0 and " iter " in capsys.readouterr().err


def test_a_failed_write_keeps_the_earlier_file(monkeypatch):
    main(ASSIGN)
    before = {name: Path("results", name).read_bytes() for name in os.listdir("results")}

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert main([*ASSIGN, "--demand-multiplier", "2"]) == 2
    assert {name: Path("results", name).read_bytes() for name in os.listdir("results")} == before


def test_compare_after_a_warm_start(capsys):
    Path("more.csv").write_text(FILES["net.csv"] + "A,B,3,10,5\n")
    assert main([*ASSIGN, "--out", "a"]) == 0
    assert main(["assign", "more.csv", "od.csv", "--out", "b", "--warm-start", "a"]) == 0
    assert main(["compare", "a", "b", "--out", "change.csv"]) == 0
    assert "1 links added and 0 removed" in capsys.readouterr().out
    largest = read_csv("change.csv")[0]
    assert (
        largest["flow_before"] == ""
        and largest["flow_change"] == read_csv("b/links.csv")[4]["flow"]
    )


def test_fetch_from_a_local_server(capsys):
    served = Path("site/Braess-Example")
    served.mkdir(parents=True)
    (served / "Braess_net.tntp").write_text("<END OF METADATA>\n1 2 1 1 1 0 0 0 0 1;\n")
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=str(served.parent.resolve()))
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        fetch = ["fetch", "braess", "--source", f"http://127.0.0.1:{server.server_port}"]
        assert main(fetch) == 2 and "404" in capsys.readouterr().err and not Path("Braess").exists()
        (served / "Braess_trips.tntp").write_text("<END OF METADATA>\nOrigin 1\n2 : 6;\n")
        assert main(fetch) == 0 and "academic research only" in capsys.readouterr().out
        sketch = shutil.copytree(served, served.with_name("Chicago-Sketch"))
        for path in list(sketch.iterdir()):
            path.rename(sketch / path.name.replace("Braess", "ChicagoSketch"))
        assert main(["fetch", "ChicagoSketch", *fetch[2:]]) == 0  # It has no file of coordinates.
        assert "--toll-weight 0.02 --distance-weight 0.04" in capsys.readouterr().out
        server.shutdown()
    assert traffic.assign("Braess/Braess_net.tntp", "Braess/Braess_trips.tntp").flow == [6]
