"""Where compiled kernels are kept, and the generator of benchmark networks."""

import gc
import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from pyomo_splt import traffic
from pyomo_splt.core import jit

ROOT = Path(__file__).parent.parent


def test_a_read_only_install_caches_elsewhere(tmp_path, monkeypatch):
    (tmp_path / "file").touch()  # Nobody, root included, can make a folder inside a file.
    monkeypatch.setattr(jit, "_PACKAGE", tmp_path / "file")
    monkeypatch.setattr(jit._numba.config, "CACHE_DIR", "")
    monkeypatch.delenv("LOCALAPPDATA", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert jit._cache_root() == tmp_path / "pyomo_splt"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert jit._cache_root() is None


def test_compiling_is_announced_and_works_without_a_cache(monkeypatch, capsys):
    def double(x):
        return 2 * x

    double.__module__ = "pyomo_splt.core.jit"
    monkeypatch.setattr(jit, "_ROOT", None)
    monkeypatch.setattr(jit, "_PROGRESS_SECONDS", 0)
    monkeypatch.setattr(jit._PROGRESS, "count", 0)
    assert jit.kernel(double)(4) == 8 and gc.isenabled()
    assert "NUMBA_CACHE_DIR)\nsplt: 1 functions compiled" in capsys.readouterr().err


def test_a_cache_follows_the_files_that_its_kernels_call(monkeypatch):
    names = [
        f"pyomo_splt.{name}"
        for name in ("blocks.network.sharing", "solvers.decomposition.sweep.box_qp")
    ]
    before, source = list(map(jit._digest, names)), jit._source
    for edited, stale in (
        ("blocks.network.cycles", [1, 0]),
        ("core.arrays", [1, 1]),
        ("cli", [0, 0]),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(
                jit,
                "_source",
                lambda m, e=edited: (source(m)[0] * (1 + m.endswith(e)), source(m)[1]),
            )
            assert [
                jit._digest(name) != old for name, old in zip(names, before, strict=True)
            ] == stale


@pytest.mark.parametrize("subsolver", ["network", "highs"])
@pytest.mark.slow
def test_cached_kernels_run_without_the_compiler(subsolver):
    if jit._numba.version_info.short not in jit._TRIED_NUMBA:
        pytest.skip("this numba loads its compiler anyway")
    script = f"""
import sys, networkx as nx
from pyomo_splt import traffic
roads = nx.cycle_graph(4)
nx.set_edge_attributes(roads, 1, "free_flow_time")
nx.set_edge_attributes(roads, 5, "capacity")
result = traffic.assign(roads, {{(0, 2): 10}}, gap=1e-12, subsolver="{subsolver}")
print(round(result.flow.max(), 6), "numba.np.arraymath" in sys.modules)
"""
    exec(script, {})  # This fills the cache, if need be.
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.split() == ["5.0", "False"]


def test_generated_networks_are_seeded_and_congested(tmp_path):
    generate = runpy.run_path(str(ROOT / "benchmarks" / "generator.py"))["generate"]
    first, same, other = (generate(tmp_path / str(i), 60, 1200, seed=i // 2) for i in range(3))
    assert first[0].read_text("utf-8") == same[0].read_text("utf-8") != other[0].read_text("utf-8")
    result = traffic.assign(*first, gap=1e-10)
    assert result.status == "converged" and (len(result.zones), len(result.flow)) == (60, 1200)
    assert (result.volume_capacity[result.network.alpha > 0] > 1).mean() > 0.1


def test_numba_may_be_disabled():
    script = """
import networkx as nx
from pyomo_splt import traffic
roads = nx.cycle_graph(4)
nx.set_edge_attributes(roads, 1, "free_flow_time")
nx.set_edge_attributes(roads, 5, "capacity")
print(round(traffic.assign(roads, {(0, 2): 10}, gap=1e-12).flow.max(), 6))
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment).split() == [
        b"5.0"
    ]
