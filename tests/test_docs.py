"""The manual's code runs, and its tables follow the code."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from pyomo_splt.cli import main
from pyomo_splt.core.options import DECLARED
from pyomo_splt.traffic.studies.study_file import StudyFile

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {"__name__": "__main__"})
    assert capsys.readouterr().out


def test_the_tutorial_quotes_what_it_computes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = ROOT / "docs" / "tutorial.md", {}
    exec("\n".join(blocks(page, "python")), names)
    figures = """{base.flow[north]:,.0f}, {base.flow[middle]:,.0f} and
        take {base.summary()['total_time']:,.0f} minutes
        gains {widened.flow[middle] - base.flow[middle]:,.0f} vehicles
        falls by {traffic.compare(base, widened).users_benefit:,.0f} minutes
        worth {toll:.2f} minutes
        draws {change.trips_change:.0f} new trips
        benefit is {change.users_benefit:,.0f} minutes
        toll of {d.toll[middle].value:.2f} minutes
        saves {base.summary()['total_time'] - d.roads.total_time.value:,.0f} minutes
        saves {day.users_benefit:,.0f} minutes a day"""
    text = " ".join(page.read_text(encoding="utf-8").split())
    for figure in figures.splitlines():
        assert eval(f'f"{figure.strip()}"', names) in text


def test_the_manuals_study_file_has_no_unknown_key(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(blocks(ROOT / "docs" / "studies.md", "toml")[0])
    faults = StudyFile(Path("study.toml")).faults
    missing = ["links.csv", "pm_classes.csv", "pm_classes_2040.csv", "pm_classes_2040.csv"]
    assert all(name in fault for name, fault in zip(missing, faults, strict=True))


@pytest.mark.parametrize(
    "page",
    [PAGES[0], ROOT / "docs" / "traffic.md", ROOT / "docs" / "demand.md"],
    ids=lambda p: p.name,
)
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
    for target, part in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text(encoding="utf-8")):
        assert (other := page.parent / target if target else page).exists(), target
        if part:
            headings = re.findall(r"^#+ (.*)", other.read_text(encoding="utf-8"), re.MULTILINE)
            assert part in [
                re.sub(r"[^\w -]", "", own).replace(" ", "-").lower() for own in headings
            ]
