"""A scheduler and two workers on hosts of their own, which are network namespaces; and what Windows does otherwise."""

import json
import os
import shutil
import subprocess
import sys
import uuid
from contextlib import ExitStack
from pathlib import Path

import pyomo.environ as pyo
import pytest
from clusters import DASK
from roads import grid

from pyomo_splt import traffic

MASTER = """
import json, subprocess, sys, roads
from distributed import Client
from pyomo_splt import traffic

def cut(row):
    if row.iteration == 2:
        subprocess.run(["ip", "link", "set", "to1", "down"], check=True)

with Client(sys.argv[1], timeout=60) as client:
    client.wait_for_workers(2, timeout=60)
    result = traffic.assign(*roads.grid(3, side=8, zones=24), gap=1e-11, scheduler=client, callback=cut)
    print(json.dumps([result.status, result.objective, [row.busy for row in result.history]]), flush=True)
"""


def ip(*words):
    subprocess.run(["ip", *" ".join(words).split()], check=True, capture_output=True)


@pytest.fixture
def hosts():
    """Three, with a bridge on the first. They have no route to anywhere else."""
    names = [f"splt{uuid.uuid4().hex[:8]}" for _ in range(3)]
    with ExitStack() as stack:
        try:
            for name in names:
                ip("netns add", name)
                stack.callback(ip, "netns delete", name)
                ip("-n", name, "link set lo up")
            ip("-n", names[0], "link add hub type bridge")
            for i, name in enumerate(names):
                if i:
                    ip("-n", names[0], f"link add to{i} type veth peer name hub netns", name)
                    ip("-n", names[0], f"link set to{i} master hub up")
                ip("-n", name, f"address add 192.0.2.{i + 1}/24 dev hub")
                ip("-n", name, "link set hub up")
        except (OSError, subprocess.CalledProcessError):
            pytest.skip("network namespaces cannot be made here")
        yield names


@pytest.mark.slow
def test_a_link_is_cut_in_mid_solve(hosts, tmp_path):
    address, quiet = (
        "tcp://192.0.2.1:8786",
        ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )

    def start(i, *command):
        (folder := tmp_path / str(i)).mkdir()
        own = os.environ | {"TMPDIR": str(folder), "NUMBA_CACHE_DIR": str(folder)}
        if cache := os.environ.get("NUMBA_CACHE_DIR"):
            shutil.copytree(cache, folder, dirs_exist_ok=True)
        return subprocess.Popen(
            ["ip", "netns", "exec", hosts[i], *DASK, *command, *quiet],
            cwd=folder,
            env=own,
            stderr=subprocess.DEVNULL,
        )

    processes = [start(0, "scheduler", "--host", address)]
    try:
        for i in 1, 2:
            processes.append(
                start(
                    i,
                    "worker",
                    address,
                    "--host",
                    f"192.0.2.{i + 1}",
                    "--name",
                    f"w{i}",
                    "--no-nanny",
                    "--nthreads",
                    "1",
                )
            )
        command = ["ip", "netns", "exec", hosts[0], sys.executable, "-c", MASTER, address]
        status, objective, busy = json.loads(
            subprocess.check_output(command, cwd=Path(__file__).parents[1], timeout=300)
        )
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert status == "converged" and 0 < busy[4]["w1"] == busy[-1]["w1"]
    assert objective == pytest.approx(
        traffic.assign(*grid(3, side=8, zones=24), gap=1e-11).objective, rel=1e-11
    )


def test_an_options_string_keeps_the_backslashes_of_a_path():
    solver = pyo.SolverFactory("splt")
    for text, path in (
        (r"C:\runs\a.npz", r"C:\runs\a.npz"),
        (r'"C:\my runs\a"', r"C:\my runs\a"),
        (r"my\ run", "my run"),
    ):
        solver.set_options(f"rel_gap=1e-9 checkpoint={text}")
        assert solver.options["checkpoint"] == path


def test_a_checkpoint_that_is_held_open_only_delays_the_next(tmp_path, monkeypatch):
    def replace(*paths):
        calls.append(paths)
        if 2 <= len(calls) <= 5:
            raise PermissionError
        true(*paths)

    calls, true = [], os.replace
    monkeypatch.setattr(os, "replace", replace)
    first, again = (
        traffic.assign(*grid(1), checkpoint=tmp_path / "c", checkpoint_interval=0) for _ in range(2)
    )
    assert first.status == "converged" and again.history[0].iteration >= first.iterations
