"""A key of a study's file, or a keyword, is refused by its name if its value has the wrong type."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from roads import read_csv

from pyomo_splt import OptionError
from pyomo_splt.cli import main
from pyomo_splt.traffic import Period, Scenario, Study
from pyomo_splt.traffic.studies import study_file
from pyomo_splt.traffic.studies.definitions import _KEYWORDS, Wanted

LINKS = (
    "link_id,from,to,free_flow_time,capacity\n1,5,6,1,99\n2,6,5,1,99\n12,1,2,5,999\n13,1,2,20,999\n"
)
SETTINGS = sorted(_KEYWORDS)
# Where a key may stand in a file, and the keys that may stand there.
PLACES = {
    "top": [*SETTINGS, *study_file._OF_NETWORK, *study_file._OF_DEMAND, "network", "counts"],
    "period": [*SETTINGS, *study_file._OF_DEMAND, "capacity_factor", "changes", "counts"],
    "class": [*study_file._OF_CLASS, *study_file._OF_DEMAND],
    "scenario": [*SETTINGS, "changes"],
    "outputs": Wanted._fields,
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("links.csv").write_text(LINKS)
    Path("trips.csv").write_text("origin,destination,trips\n1,2,100\n")


def file_with(place, key, value):
    tables = {name: {} for name in PLACES}
    tables["top"]["network"] = '"links.csv"'
    tables["class"] |= {"name": '"hgv"', "demand": '"trips.csv"'}
    tables[place][key] = value
    headers = {
        "top": "",
        "period": "[periods.am]",
        "class": "[[periods.am.classes]]",
        "scenario": "[scenarios.base]",
        "outputs": "[scenarios.base.outputs]" * (place == "outputs"),
    }
    lines = []
    for name, table in tables.items():
        lines += [headers[name], *(f"{key} = {value}" for key, value in table.items())]
    Path("study.toml").write_text("\n".join(lines))
    return "study.toml"


def faults_of(*entry):
    return "\n".join(study_file.StudyFile(Path(file_with(*entry))).faults)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("value", ["[[[true]]]", "2026-01-01"])
def test_every_key_refuses_a_value_of_the_wrong_type(place, value):
    for key in PLACES[place]:
        # These take ids, and any value that Python can hash may be a link's id.
        if key not in ("closed", "select_link", "select_any", "select_all", "subarea"):
            faults = faults_of(place, key, value)
            assert key in faults and "wrong kind" not in faults


@pytest.mark.parametrize(
    ("place", "key"),
    [
        ("top", "two_way"),
        ("top", "blank_as_zero"),
        ("period", "blank_as_zero"),
        ("class", "blank_as_zero"),
        ("scenario", "drop_unreachable"),
        *(("outputs", key) for key, default in Wanted._field_defaults.items() if default is False),
    ],
)
def test_no_in_a_study_file_does_not_mean_yes(place, key, capsys):
    assert main(["study", file_with(place, key, '"no"'), "--out", "out", "--quiet"]) == 2
    assert f"{key} must be True or False, not 'no'" in capsys.readouterr().err
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("place", "key", "value"),
    [
        ("class", "closed", "1"),
        ("class", "name", "true"),
        ("period", "matrix", '["a"]'),
        ("period", "encoding", "3"),
        ("period", "capacity_factor", "true"),
        ("outputs", "select_any", "3"),
        ("outputs", "select_link", "true"),
        ("outputs", "subarea", "3"),
        ("scenario", "turns", "true"),
    ],
)
def test_check_reports_a_value_of_the_wrong_kind(place, key, value, capsys):
    assert main(["check", file_with(place, key, value)]) == 2
    assert key in capsys.readouterr().out


def test_a_class_in_a_study_file_closes_the_link_that_it_names():
    for closed in ('"12"', "12"):
        assert "closed of class hgv must be a list of links" in faults_of("class", "closed", closed)
    for closed in ('["12"]', "[12]"):
        assert main(["study", file_with("class", "closed", closed), "--out", "out"]) == 0
        flows = {row["link_id"]: float(row["flow"]) for row in read_csv("out/base/daily.csv")}
        assert flows == {"1": 0, "2": 0, "12": 0, "13": 100}


def study(**keywords):
    return Study("links.csv", {"am": "trips.csv"}, **keywords)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Period("trips.csv", "2"), "capacity_factor must"),
        (lambda: Period("trips.csv", None), "capacity_factor must"),
        (lambda: Period("trips.csv", counts=3), "counts must"),
        (lambda: Period("trips.csv", changes=["a.csv", None]), "changes must"),
        (lambda: Scenario(outputs={"report": "no"}), "report must"),
        (lambda: Scenario(outputs={"select_link": iter([1])}), "select_link must"),
        (lambda: study(scenarios={"new": {"changes": "a.csv"}}), r"scenarios\['new'\]: changes"),
        (lambda: study(outputs=False), "outputs must"),
        (lambda: study(counts=True), "counts must"),
        (lambda: study(delays="flow"), "delays must"),
        (lambda: study().run(3), "folder must"),
        (lambda: study().run("out", progress="no"), "progress must"),
        (lambda: study().run("out", tee="no"), "tee must"),
    ],
)
def test_a_keyword_of_the_wrong_type_is_refused(make, message):
    with pytest.raises(OptionError, match=message):
        make()


def test_frames_and_numpy_scalars_serve():
    counts = pd.DataFrame({"link_id": [12], "count": [150]})
    period = Period(pd.read_csv("trips.csv"), np.int64(2), counts=counts, turns=np.False_)
    closure = pd.DataFrame({"link_id": [12], "free_flow_time": [50]})
    scenarios = {"base": None, "slow": Scenario(closure, demand_multiplier=np.float32(2))}
    whole = Study(pd.read_csv("links.csv"), {"am": period}, scenarios, counts=counts)
    assert whole.run("out").daily("slow").flow == pytest.approx([0, 0, 0, 200])
    assert float(read_csv("out/base/counts.csv")[0]["flow"]) == pytest.approx(100)
    assert whole.run("out").solved == []
