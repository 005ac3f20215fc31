"""Starting and stopping the processes of `workers=N`, whatever the caller's settings."""

import os
import subprocess
import sys
from pathlib import Path

import dask
import pytest
from clusters import ANY_PORT
from roads import grid

from pyomo_splt import OptionError, traffic


def test_a_path_object_in_sys_path(monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path, Path("lib")])
    assert traffic.assign(*grid(1), workers=1, dashboard_address=ANY_PORT).status == "converged"


def test_local_workers_are_refused_where_dask_requires_encryption():
    with (
        dask.config.set({"distributed.comm.require-encryption": True}),
        pytest.raises(OptionError, match="require-encryption.*'scheduler'"),
    ):
        traffic.assign(*grid(1), workers=1, dashboard_address=ANY_PORT)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows frees a process's semaphores itself")
@pytest.mark.parametrize("method", ["spawn", pytest.param("forkserver", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_local_workers_leak_no_semaphore(tmp_path, method):
    """Spawn is the default on macOS, and forkserver on Linux from Python 3.14."""
    (tmp_path / "sitecustomize.py").write_text(
        f"import multiprocessing; multiprocessing.set_start_method({method!r})"
    )
    code = (
        "import roads\n"
        "from pyomo_splt import traffic\n"
        f"traffic.assign(*roads.grid(1), workers=1, dashboard_address={ANY_PORT!r})\n"
    )
    path = os.pathsep.join([str(tmp_path), *sys.path])
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert "leaked semaphore" not in done.stderr
