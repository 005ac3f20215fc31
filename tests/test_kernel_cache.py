"""Kernels where a folder is read-only, and on a version of numba that was not tried."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

from pyomo_splt import cli
from pyomo_splt.core import jit, lanes


class ReadOnlyOnWindows:
    """The module `os` as under Program Files: `access` ignores the permissions that `open` obeys."""

    name = "nt"

    def __init__(self, folder):
        self.folder = str(folder)
        self.tries = 0

    def __getattr__(self, name):
        return getattr(os, name)

    def access(self, *_):
        return True

    def open(self, path, *more):
        if not str(path).startswith(self.folder):
            return os.open(path, *more)
        self.tries += 1
        if self.tries > 1000:
            pytest.fail(f"it keeps trying {path}")
        raise PermissionError(13, "Access is denied")


@pytest.fixture
def read_only(tmp_path, monkeypatch):
    folder = tmp_path / "closed"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "_os", ReadOnlyOnWindows(folder))
    monkeypatch.setattr(tempfile, "_O_TMPFILE_WORKS", False, raising=False)
    monkeypatch.setattr(tempfile, "TMP_MAX", 2**31 - 1)
    return folder


def double(x):
    return 2 * x


def test_a_read_only_install_on_windows(read_only, tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "_PACKAGE", read_only)
    monkeypatch.setattr(jit, "_LONGEST_ROOT", 1000)
    monkeypatch.setattr(jit._numba.config, "CACHE_DIR", "")
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path))
    assert jit._cache_root() == tmp_path / "pyomo_splt"
    assert tempfile.TMP_MAX == 2**31 - 1


def test_a_kernel_whose_own_folder_is_read_only_is_not_cached(read_only, monkeypatch):
    monkeypatch.setattr(jit, "_folder", lambda module: str(read_only))
    compiled = jit.kernel(double)
    assert compiled(4) == 8 and compiled.stats.cache_path is None


def test_a_folder_that_becomes_read_only_before_the_kernel_is_saved(read_only, monkeypatch):
    monkeypatch.setattr(jit, "_folder", lambda module: str(read_only))
    with monkeypatch.context() as patch:
        patch.setattr(tempfile, "_os", os)
        compiled = jit.kernel(double)
    assert compiled(4) == 8 and tempfile._os.tries > 0


def test_the_command_refuses_a_read_only_folder_before_it_solves(read_only, tmp_path, capsys):
    links = tmp_path / "links.csv"
    links.write_text("from,to,free_flow_time,capacity\n1,2,10,1000\n", "utf-8")
    trips = tmp_path / "trips.csv"
    trips.write_text("origin,destination,trips\n1,2,900\n", "utf-8")
    assert cli.main(["assign", str(links), str(trips), "--out", str(read_only / "out")]) == 2
    assert "is not a writable folder" in capsys.readouterr().err


def test_an_untried_numba_gets_only_documented_options(tmp_path, monkeypatch):
    def copy_first_row(array):
        lanes.store(array, 1, lanes.load(array, 0))

    monkeypatch.setattr(jit, "_TRIED_NUMBA", set())
    monkeypatch.setattr(jit, "_folder", lambda module: str(tmp_path))
    monkeypatch.setattr(jit, "_skip_compiler_on_loading", None)
    documented = {"nopython", "nogil", "error_model", "forceinline", "boundscheck"}
    for decorate in (jit.kernel, jit.in_place, jit.leaf, jit.inline):
        compiled = decorate(copy_first_row)
        array = lanes.rows(2)
        array[0] = np.arange(lanes.LANES)
        compiled(array)
        assert array[1].tolist() == list(range(lanes.LANES))
        assert compiled.targetoptions.keys() <= documented
    assert compiled.stats.cache_hits


@pytest.mark.slow
def test_a_solve_on_an_untried_numba(tmp_path):
    script = """
import numba
numba.version_info = numba.version_info._replace(short=(9, 9))
from pyomo_splt import traffic
print(round(traffic.assign("links.csv", {(1, 2): 900}, gap=1e-12).flow[0], 4))
"""
    links = "from,to,free_flow_time,capacity\n1,2,10,200\n1,2,10,100\n"
    Path(tmp_path, "links.csv").write_text(links, "utf-8")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, cwd=tmp_path)
    assert float(printed) == 600


def test_importing_the_package_loads_no_kernel():
    script = "import sys, pyomo_splt.traffic; print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"False"
