"""Logs and messages on a stream that lacks some characters, such as a pipe on Windows."""

import io
import os
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_splt
from pyomo_splt import cli, traffic
from pyomo_splt.core import console


@pytest.fixture(autouse=True)
def in_a_folder_with_links(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("links.csv").write_text("from,to,free_flow_time,capacity\n1,2,10,1000\n", "utf-8")


def pipe(encoding="cp1252"):
    return io.TextIOWrapper(io.BytesIO(), encoding, newline="", write_through=True)


def test_only_what_the_stream_lacks_is_escaped():
    stream = pipe()
    console.show("α ≥ 2 € in Zürich", stream)
    assert stream.buffer.getvalue().decode("cp1252") == "\\u03b1 \\u2265 2 € in Zürich\n"


@given(st.text(st.characters()), st.sampled_from(["ascii", "cp1252", "cp932", "utf-8"]))
def test_any_text_is_shown_once(text, encoding):
    stream = pipe(encoding)
    console.show(text, stream)
    assert stream.buffer.getvalue() == f"{text}\n".encode(encoding, "backslashreplace")


def test_analyze_on_a_windows_pipe():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(1, None))
    m.a = pyo.Constraint(expr=m.x[0] + m.x[1] == 5)
    m.b = pyo.Constraint(expr=m.x[2] - m.x[1] == 0)
    m.o = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    with redirect_stdout(pipe()) as stream:
        pyomo_splt.analyze(m)
    assert b"\\u2265" in stream.buffer.getvalue()


def test_the_solvers_log():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.add_component("α", pyo.Constraint(expr=m.x >= 2))
    m.o = pyo.Objective(expr=m.x**2)
    with redirect_stdout(pipe()) as stream:
        pyo.SolverFactory("splt").solve(m, tee=True, load_solutions=False)
    assert b"\\u03b1" in stream.buffer.getvalue()


@pytest.mark.parametrize("kind", ["switch", "stream", "function"])
def test_a_studys_log(kind):
    with redirect_stdout(pipe()) as stream:
        tee = {"switch": True, "stream": stream, "function": print}[kind]
        traffic.Study("links.csv", {"α": {(1, 2): 900}}).run("out", tee=tee)
    assert b"\\u03b1" in stream.buffer.getvalue()


@pytest.mark.parametrize("command", ["assign", "check", "estimate", "projects", "study"])
def test_help(command):
    with redirect_stdout(pipe("ascii")) as stream, pytest.raises(SystemExit, match="0"):
        cli.main([command, "--help"])
    assert b"usage" in stream.buffer.getvalue()


def test_the_command_depends_on_no_default_encoding():
    Path("trips.csv").write_text("origin,destination,trips\n1,2,900\n", "utf-8")
    command = [sys.executable, "-m", "pyomo_splt.cli", "assign", "links.csv", "trips.csv"]
    settings = {"PYTHONIOENCODING": "cp1252", "PYTHONWARNDEFAULTENCODING": "1"}
    done = subprocess.run(
        [*command, "--out", "α", "--report"], env=os.environ | settings, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    assert b"\\u03b1" in done.stdout
    warnings = [line for line in done.stderr.splitlines() if b"EncodingWarning" in line]
    assert [line for line in warnings if b"pyomo_splt" in line] == []
