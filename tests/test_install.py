"""Where compiled kernels are kept, and the generator of benchmark networks."""

import runpy
from pathlib import Path

from pyomo_splt import traffic
from pyomo_splt.core import jit

ROOT = Path(__file__).parent.parent


def test_a_read_only_install_caches_elsewhere(tmp_path, monkeypatch):
    (tmp_path / "file").touch()  # Nobody, root included, can make a folder inside a file.
    monkeypatch.setattr(jit, "_PACKAGE", tmp_path / "file")
    monkeypatch.setattr(jit._numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert Path(jit._cache_folder()).parent == tmp_path / "pyomo_splt"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert jit._cache_folder() is None


def test_compiling_is_announced_and_works_without_a_cache(monkeypatch, capsys):
    def double(x):
        return 2 * x

    double.__module__ = "pyomo_splt.core.jit"
    monkeypatch.setattr(jit, "_FOLDER", None)
    monkeypatch.setattr(jit._NOTICE, "given", False)
    assert jit.kernel(double)(4) == 8 and "compiling kernels" in capsys.readouterr().err


def test_generated_networks_are_seeded_and_congested(tmp_path):
    generate = runpy.run_path(str(ROOT / "benchmarks" / "generator.py"))["generate"]
    first, same, other = (generate(tmp_path / str(i), 60, 1200, seed=i // 2) for i in range(3))
    assert first[0].read_text() == same[0].read_text() != other[0].read_text()
    result = traffic.assign(*first, gap=1e-10)
    assert result.status == "converged" and (len(result.zones), len(result.flow)) == (60, 1200)
    assert (result.volume_capacity[result.network.alpha > 0] > 1).mean() > 0.1
