"""A write that fails, or a damaged cache, loses nothing."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from small_networks import TRIPS, roads

from pyomo_splt import SpltError, traffic


def test_a_failed_write_leaves_no_old_summary_beside_new_flows(tmp_path):
    traffic.assign(roads(), TRIPS).write(tmp_path)
    (tmp_path / "skims.csv").mkdir()
    with pytest.raises((OSError, SpltError)):
        traffic.assign(roads(), {("a", "b"): 50}).write(tmp_path, skims="csv")
    new_flows = ",50.0," in (tmp_path / "links.csv").read_text("utf-8")
    summary = tmp_path / "summary.json"
    assert not (
        new_flows and summary.exists() and json.loads(summary.read_text("utf-8"))["objective"] > 1e4
    )


@pytest.mark.parametrize("output", ["--geopackage", "--skims omx", "--skims csv", "--parquet"])
def test_a_full_disk_is_a_message_and_leaves_the_last_result(tmp_path, output):
    """A limit on file size stands in for the disk. Only the output that is asked for exceeds it."""
    resource = pytest.importorskip("resource", reason="Windows has no limit on a file's size")
    net, trips, out = tmp_path / "net.csv", tmp_path / "trips.csv", tmp_path / "out"
    net.write_text("from,to,time,capacity\n" + "".join(f"{i},{i + 1},1.1,9\n" for i in range(25)))
    trips.write_text("origin,destination,trips\n" + "".join(f"0,{i + 1},1\n" for i in range(25)))
    traffic.assign(net, trips, demand_multiplier=2).write(out)
    before = {path.name: path.read_bytes() for path in out.iterdir()}
    size = 100 + max(map(len, before.values()))
    if output == "--parquet":
        size = 4000
    done = subprocess.run(
        [
            sys.executable,
            "-m",
            "pyomo_splt.cli",
            "assign",
            net,
            trips,
            "--out",
            out,
            *output.split(),
        ],
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)),
    )
    assert done.returncode == 2 and "cannot write" in done.stderr, done.stderr[-300:]
    assert "Traceback" not in done.stderr
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before


@pytest.mark.slow
def test_a_damaged_kernel_cache_costs_only_a_compile(tmp_path):
    code = "import numpy as np; from pyomo_splt.core import arrays as A, products as P; "
    code += "print(P.products(A.Sparse.of([0, 1], [0], [2]), np.array([3.0])), P.products.stats.cache_path)"

    def run(**more):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)} | more
        return subprocess.check_output(
            [sys.executable, "-c", code], env=environment, text=True
        ).split()

    answer, folder = run()
    for path in Path(folder).iterdir():
        path.write_bytes(path.read_bytes()[:20])
    assert run() == [answer, folder] and answer == "[6.]"
    assert run(NUMBA_CPU_NAME="generic")[1] != folder
