"""A study's page and words do not flatter a scenario, and their advice works in a study."""

import json
import re
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import pytest
from studies import town_files

from pyomo_splt import traffic
from pyomo_splt.cli import main
from pyomo_splt.traffic import Period, Scenario, Study
from pyomo_splt.traffic.studies import advice, runs

FLAG = re.compile(r"(?<!\S)--[a-z][a-z-]+")
PACKAGE = Path(traffic.__file__).parent
UNFIT = {
    "cut": (Scenario("cut.csv", drop_unreachable=True), "trips with no route are left out"),
    "early": (Scenario(iteration_limit=1), "stopped early"),
    "logit": (Scenario(route_choice=traffic.Logit(5)), "rule of route choice differs"),
    "optimum": (Scenario(objective="so"), "objective differs"),
    "fewer": (Scenario(demand_multiplier=0.5), "listed trips differ"),
    "fuel": (Scenario(distance_weight=1), "differ in distance_weight"),
}


@pytest.fixture(autouse=True)
def town(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    town_files(tmp_path)
    Path("cut.csv").write_text("from,to,free_flow_time\n0,1,inf\n0,5,inf\n")
    Path("lane.csv").write_text("from,to,capacity\n0,1,70\n")


def run_study(scenarios, gap=1e-12):
    periods = {"am": Period("am.csv", weight=2), "pm": "pm.csv"}
    return Study("links.csv", periods, {"base": None} | scenarios, gap=gap).run("out")


def show(page):
    page.goto(Path("out/study.html").absolute().as_uri())


def row_of(page, title):
    """Return a row of the scenarios' table, by scenario."""
    names = page.locator("#scenarios th").all_inner_texts()
    cells = page.locator("#scenarios tr", has_text=title).locator("td").all_inner_texts()
    return dict(zip(names, cells, strict=True))


def test_the_page_ranks_only_what_can_be_compared(page):
    unfit = {name: scenario for name, (scenario, _) in UNFIT.items()}
    results = run_study({"lane": "lane.csv", "by/pass": "bypass.csv"} | unfit)
    show(page)
    for title in ("Total travel time", "Delay", "Distance", "Users' benefit"):
        marked = {name for name, cell in row_of(page, title).items() if "not comparable" in cell}
        assert marked == set(UNFIT)
    for name, (_, reason) in UNFIT.items():
        assert (
            page.locator("#objections li", has_text=f"to {name} (after)")
            .filter(has_text=reason)
            .count()
        )
        assert not results.compare("base", name).comparable
    assert "not comparable" in page.locator("#runs tr", has_text="cut / am").inner_text()

    best, second = (results.compare("base", name).users_benefit for name in ("by/pass", "lane"))
    saved = (
        results.daily("base").totals["total_time"] - results.daily("by/pass").totals["total_time"]
    )
    conclusion = page.inner_text(".conclusion")
    assert conclusion.startswith(
        f"“by/pass” gains most over “base”: a users' benefit of {best:,.0f}"
    )
    assert f"{best - second:,.0f} more than “lane”" in conclusion
    assert f"falls by {saved:,.0f}" in conclusion and "unit of time" in conclusion
    assert conclusion in str(results) and conclusion in str(traffic.read_study("out"))

    assert re.search(r"by/pass.*made on \d{4}-", page.inner_text("#byline"))
    changes = page.inner_text("#scenario-changes")
    assert re.search(r"lane: changes = lane.csv.*\(0>1\): capacity .* becomes 70", changes)
    assert "logit: route_choice = Logit(theta=5" in changes

    addresses = page.eval_on_selector_all("#runs a", "links => links.map(link => link.href)")
    linked = {Path(url2pathname(urlparse(address).path)).resolve() for address in addresses}
    assert linked == {
        path.resolve() for path in Path("out").glob("*/*/*") if path.name != "run.npz"
    }


def test_a_loose_gap_gives_no_winner_and_the_advised_one_does(page):
    rough = run_study({"lane": "lane.csv"}, gap=1e-2).compare("base", "lane")
    benefit = rough.accuracy["users_benefit"]
    errors = [rough[period].accuracy["users_benefit"].error for period in ("am", "pm")]
    assert not benefit.settled and benefit.error == pytest.approx(2 * errors[0] + errors[1])
    summary = json.loads(Path("out/study.json").read_text("utf-8"))
    assert summary["format_version"] == 1
    assert summary["comparisons"]["lane"]["accuracy"]["users_benefit"] == benefit._asdict()
    assert traffic.read_study("out").compare("base", "lane").accuracy == rough.accuracy

    show(page)
    remedy = f"a gap of {benefit.gap_needed:.0e}"
    assert page.inner_text(".conclusion").startswith("No gain over “base” is settled")
    assert remedy in page.locator(".warning").first.inner_text() and remedy in str(rough)
    assert "not settled" in row_of(page, "Users' benefit")["lane"]

    run_study({"lane": "lane.csv"}, gap=benefit.gap_needed)
    show(page)
    assert "not settled" not in row_of(page, "Users' benefit")["lane"]


def test_a_tie_has_no_winner():
    assert "over “two” is not settled" in str(run_study({"one": "bypass.csv", "two": "bypass.csv"}))


def test_a_demand_model_leaves_the_benefit_comparable_but_not_the_totals():
    elastic = Scenario("bypass.csv", demand_model=traffic.Elastic(-0.5, "base"))
    comparison = run_study({"induced": elastic}).compare("base", "induced")
    assert comparison.comparable and "total_time" in comparison.not_comparable


def study_file(*lines):
    text = ['network = "links.csv"', *lines, "[periods]", 'am = "am.csv"', 'pm = "pm.csv"']
    text += ["[scenarios]", 'base = ""', 'cut = "cut.csv"']
    Path("study.toml").write_text("\n".join(text))
    return ["study", "study.toml", "--out", "out"]


def test_an_interrupted_study_has_one_banner(page, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(runs, "solve", interrupt)
        assert main(study_file()) == 1
    assert "the same command goes on" in capsys.readouterr().err
    show(page)
    (banner,) = page.locator(".warning").all_inner_texts()
    assert "4 of its 4 runs still to do" in banner and "same folder" in banner


def test_a_studys_advice_works_in_its_file(page, capsys):
    assert main([*study_file("outputs = { report = true }"), "--verbose"]) == 1
    assert main(["check", "study.toml"]) == 2
    show(page)
    text = page.inner_text("body")
    written = [
        Path("out", name).read_text("utf-8") for name in ("study.json", "base/am/report.html")
    ]
    assert not FLAG.search(" ".join([text, *capsys.readouterr(), *written]))
    keys = set(re.findall(r"\w+ = (?:true|false)", text))
    assert keys == {"drop_unreachable = true", "through_zones = false"}
    assert main(study_file("drop_unreachable = true")) == 0


def test_every_flag_that_a_reader_names_has_its_key():
    sources = [
        path for part in ("formats", "data", "instances") for path in PACKAGE.glob(f"{part}/*.py")
    ]
    for flag in {flag for path in sources for flag in FLAG.findall(path.read_text("utf-8"))}:
        message = {"--column": "--column a=B", "--delay": "--delay (or `delays`)"}.get(flag, flag)
        assert not FLAG.search(advice.reworded(f"give {message}"))
    assert (
        advice.reworded("a--nodes.csv: give --column to=B")
        == 'a--nodes.csv: give columns = { "to" = "B" }'
    )


def test_a_command_names_the_old_pages_that_it_leaves(capsys):
    def warning_of(*words):
        assert main(list(words)) == 0
        return " ".join(
            line for line in capsys.readouterr().err.splitlines() if "left from" in line
        )

    assign = ["assign", "links.csv", "am.csv", "--out"]
    assert not warning_of(*assign, "out", "--report", "--tntp")
    said = warning_of(*assign, "out")
    assert "report.html" in said and "flows.tntp" in said and "links.csv" not in said
    assert "report.html" in warning_of(*assign, "out", "--quiet")
    assert not warning_of(*assign, "out", "--report")
    assert "report.html" in warning_of(*study_file("drop_unreachable = true"))
    assert "study.html" in warning_of(*assign, "out/base/am")
    assert not warning_of("compare", "out", "out", "--out", "changes.csv", "--report")
    assert "comparison.html" in warning_of("compare", "out", "out", "--out", "changes.csv")
