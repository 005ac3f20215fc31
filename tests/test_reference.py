"""Every public name has a NumPy-style docstring whose example runs, and keywords that an editor can check."""

import doctest
import importlib
import inspect
import re
import subprocess
import sys
from functools import cached_property
from pathlib import Path

import pytest

import pyomo_splt
from pyomo_splt import traffic
from pyomo_splt.core.keywords import OptionKeywords
from pyomo_splt.core.options import DECLARED
from pyomo_splt.traffic.data.keywords import AssignKeywords, SettingKeywords
from pyomo_splt.traffic.data.settings import SETTINGS

ROOT = Path(__file__).parent.parent
PAGE = (ROOT / "docs" / "reference.md").read_text("utf-8")
LISTED = re.findall(r"^\.\. auto(?:class|function|exception):: ([\w.]+)", PAGE, re.MULTILINE)


def named(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def methods_of(owner):
    """Return the public methods and properties that a class has from this package, by name."""
    found = {}
    for base in reversed(owner.__mro__):
        if base.__module__.startswith("pyomo_splt"):
            found |= vars(base)
    kinds = property | cached_property
    return {
        name: member
        for name, member in found.items()
        if not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, kinds))
    }


def documented(path):
    """Return a listed object and its documented members, by name."""
    found = {path: named(path)}
    if inspect.isclass(named(path)):
        members = methods_of(named(path)).items()
        found |= {f"{path}.{name}": member for name, member in members if member.__doc__}
    return found


def test_the_reference_lists_every_public_name():
    for module in (pyomo_splt, traffic):
        names = {f"{module.__name__}.{name}" for name in module.__all__ if name != "__version__"}
        assert names <= set(LISTED)


@pytest.mark.parametrize("path", LISTED)
def test_the_examples_run(path, tmp_path, monkeypatch):
    assert ">>>" in named(path).__doc__
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for name, member in documented(path).items():
        (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / name)
        examples = doctest.DocTestParser().get_doctest(inspect.getdoc(member), {}, name, None, 0)
        assert runner.run(examples).failed == 0, name


@pytest.mark.parametrize("path", [path for path in LISTED if inspect.isfunction(named(path))])
def test_a_function_describes_its_parameters_and_its_result(path):
    text = inspect.getdoc(named(path))
    assert "Parameters\n---" in text and "Returns\n---" in text
    for name in inspect.signature(named(path)).parameters:
        assert re.search(rf"^[\w*, ]*\b{name}\b", text, re.MULTILINE) or name == "keywords", name


def test_the_typed_keywords_follow_the_declarations():
    assert set(OptionKeywords.__annotations__) == set(DECLARED) - {"rel_gap"}
    assert list(SettingKeywords.__annotations__) == SETTINGS
    for name in AssignKeywords.__annotations__:
        assert re.search(rf"^[\w, ]*\b{name}\b.* : ", inspect.getdoc(traffic.assign), re.MULTILINE)


@pytest.mark.slow
def test_mypy_rejects_a_misspelt_keyword_of_assign(tmp_path):
    script = tmp_path / "script.py"
    lines = [
        "from pyomo_splt import traffic",
        'traffic.assign("links.csv", {(1, 2): 5}, toll_weight=1, time_limit=9)',
        'traffic.assign("links.csv", "trips.csv", toll_wieght=1)',
    ]
    script.write_text("\n".join(lines), "utf-8")
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(script)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    errors = [line for line in done.stdout.splitlines() if ": error:" in line]
    assert len(errors) == 1 and "script.py:3" in errors[0] and "toll_wieght" in errors[0], errors
