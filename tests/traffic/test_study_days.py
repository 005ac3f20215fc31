"""A period of several hours, and a day of periods whose links and classes differ."""

from pathlib import Path

import pytest
from roads import read_csv

from pyomo_splt import OptionError, traffic
from pyomo_splt.traffic import Period, Study, TrafficClass

ROADS = "link_id,from,to,free_flow_time,capacity,kind\n1,1,2,10,1000,a\n2,1,3,6,1000,b\n3,3,2,6,1000,b\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("links.csv").write_text(ROADS)


def three_hours(columns, cells, **settings):
    """A single link at 90% of its capacity."""
    Path("link.csv").write_text(f"from,to,free_flow_time,capacity,{columns}\n1,2,1,1000,{cells}\n")
    network = traffic.read_network("link.csv", delays=settings.pop("named", None))
    return Study(network, {"pm": Period({(1, 2): 2700}, 3)}, **settings)


def test_a_daily_count_includes_the_peak_only_lane():
    Path("lane.csv").write_text("link_id,from,to,free_flow_time,capacity\n9,1,2,10,1000\n")
    Path("counts.csv").write_text("from,to,count\n1,2,2000\n")
    periods = {"am": Period({(1, 2): 1200}, changes="lane.csv"), "md": {(1, 2): 800}}
    Study("links.csv", periods, counts="counts.csv").run("out")
    assert float(read_csv("out/base/counts.csv")[0]["flow"]) == pytest.approx(2000)


def test_a_daily_count_may_name_a_link_of_one_period():
    header = "link_id,from,to,free_flow_time,capacity,preload\n"
    Path("in.csv").write_text(header + "8,1,2,10,1000,0\n")
    Path("out.csv").write_text(header + "9,2,4,10,1000,30\n")
    periods = {
        "am": Period({(1, 2): 1200}, changes="in.csv"),
        "pm": Period({(2, 4): 800}, changes="out.csv"),
    }
    counts = {8: 600, (2, 4): 830, 2: 0}
    study = Study("links.csv", periods, counts=counts)
    assert study.check().ok
    fit = study.run("out").daily("base").compare_counts(counts, by="kind")
    assert fit.flow == pytest.approx([600, 830, 0], abs=0.01)
    assert fit.table()["kind"] == ["", "", "b"]


def test_akcelik_delay_survives_a_capacity_factor():
    result = three_hours("delay", "akcelik").run("out")["base", "pm"]
    # Akcelik's formula in hours, for T = 3 h, an hourly capacity of 1000 and J = 0.4.
    hours = 3 / 4 * (-0.1 + (0.1**2 + 8 * 0.4 * 0.9 / (1000 * 3)) ** 0.5)
    assert result.time[0] - 1 == pytest.approx(60 * hours)
    assert result.notes == []


def test_an_akcelik_run_of_the_first_format_is_not_kept():
    assert three_hours("delay", "akcelik")._plan().digest_of(("base", "pm"), 1) is None
    assert three_hours("delay", "conical")._plan().digest_of(("base", "pm"), 1) is not None


@pytest.mark.parametrize("where", ["named", "delays"])
def test_a_formula_named_akcelik_keeps_its_beta(where):
    formula = {"akcelik": "t0 + beta * flow / capacity"}
    result = three_hours("delay,beta", "akcelik,2", **{where: formula}).run("out")["base", "pm"]
    assert result.time[0] == pytest.approx(1 + 2 * 0.9)
    assert not any("capacity factor" in note for note in result.notes)


@pytest.mark.parametrize("formula", ["t0 + flow / 1000", "t0 + flow / capacity^2"])
def test_a_formula_that_the_factor_does_not_stretch_is_named(formula):
    notes = three_hours("delay", "own", named={"own": formula}).check().notes
    assert any("'own' depends on more than flow / capacity" in note for note in notes)


def test_the_factor_multiplies_max_flow_and_names_the_preloads():
    result = three_hours("max_flow,preload", "1000,300").run("out")["base", "pm"]
    assert result.time[0] == pytest.approx(1.15)
    assert any("does not multiply the preloads" in note for note in result.notes)
    assert three_hours("max_flow", "899").run("out").failed


@pytest.mark.parametrize(
    ("periods", "classes", "column"),
    [
        (["am", "am_hgv"], ["car", "hgv"], "flow_am_hgv"),
        (["am"], ["car", "am_car"], "flow_am_car"),
        (["a", "a_b"], ["b_c", "c"], "flow_a_b_c"),
        (["bus", "class_bus"], ["car", "bus"], "flow_class_bus"),
    ],
)
def test_no_column_of_the_day_overwrites_another(periods, classes, column):
    demand = [TrafficClass(name, {(1, 2): 100}) for name in classes]
    study = Study("links.csv", dict.fromkeys(periods, demand))
    assert f"the column {column} of daily.csv" in study.check().error
    with pytest.raises(OptionError, match=column):
        study.run("out")
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "names", [["x" * 256], ["/" * 86], ["é" * 128], ["\ud800"], ["\u00e9", "e\u0301"]], ids=len
)
def test_a_name_that_no_folder_can_hold_is_refused(names):
    trips = {(1, 2): 100}
    for study in (
        Study("links.csv", dict.fromkeys(names, trips)),
        Study("links.csv", {"am": trips}, dict.fromkeys(names)),
    ):
        assert "cannot name a folder" in study.check().error
        with pytest.raises(OptionError, match="cannot name a folder"):
            study.run("out")


def test_the_longest_name_gets_its_folder():
    name = "x" * 255
    assert Study("links.csv", {name: {(1, 2): 100}}, {name: None}).run("out").ok
