"""The manual's code runs, and its tables follow the code."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from pyomo_splt.cli import main
from pyomo_splt.core.options import DECLARED

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for code in blocks(page, "python"):
        exec(compile(code, str(page), "exec"), {"__name__": "__main__"})
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", [PAGES[0], ROOT / "docs" / "traffic.md"], ids=lambda p: p.name)
def test_commands_run(page, networks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(networks / "SiouxFalls", "SiouxFalls", copy_function=shutil.copyfile)
    lines = "".join(blocks(page, "sh")).splitlines()
    commands = [
        shlex.split(line)[1:]
        for line in lines
        if re.match("pyomo-splt (assign|check|compare)", line)
    ]
    assert commands and [main(command) for command in commands] == [0] * len(commands)


def test_the_options_table_follows_the_declarations():
    text = (ROOT / "docs" / "options.md").read_text(encoding="utf-8")
    for name, option in DECLARED.items():
        assert f"| `{name}` | `{option.default}` | {option.metadata['doc']} |" in text


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
