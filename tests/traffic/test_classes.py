"""Each class has its own view of the network, and its own outputs."""

import json
from pathlib import Path

import pytest
from roads import read_csv
from small_networks import LINKS, saved

from pyomo_splt import traffic
from pyomo_splt.cli import main
from pyomo_splt.traffic import TrafficClass


@pytest.mark.usefixtures("two_roads")
def test_a_class_has_its_own_tolls_speed_skims_and_selections():
    """At 60 an hour the first road takes a lorry 10 more, and its fee is 8. So 28 + x = 20 + (30 − x)."""
    saved(
        "classes.csv",
        "name,demand,pce,toll_weight,toll_column,max_speed\nlorry,half.csv,2,1,hgv_fee,60\n",
    )
    saved("half.csv", "origin,destination,trips\n1,2,15\n")
    command = "assign links.csv --classes classes.csv --skims csv --skim-column toll --skim-column paved --gap 1e-12"
    assert main(command.split()) == 0
    share = 11 / 30
    row = next(
        own
        for own in read_csv("results/skims.csv")
        if (own["origin"], own["destination"]) == ("1", "2")
    )
    due = {
        "cost": 39,
        "time": 39 - 8 * share,
        "toll": 8 * share,
        "paved": 20 * share,
        "distance": 10 + 10 * share,
    }
    assert {name: float(row[name]) for name in due} == pytest.approx(due)
    assert json.loads(Path("results/summary.json").read_text("utf-8"))[
        "toll_revenue"
    ] == pytest.approx(8 * 11 / 2)
    classes = [TrafficClass("car", "od.csv"), TrafficClass("lorry", "half.csv", pce=2)]
    selected = traffic.assign("links.csv", classes, gap=1e-12).select_link(1)["class_flow"]
    assert (selected["car"][0], selected["lorry"][0]) == pytest.approx((17.5, 8.75))


@pytest.mark.usefixtures("two_roads")
def test_an_estimate_takes_lorries():
    classes = [TrafficClass("car", "od.csv"), TrafficClass("lorry", "od.csv", pce=2)]
    found = traffic.estimate_demand("links.csv", classes, {1: 45, 2: 38}, prior_weight=1e-3)
    assert found.fit_after.flow == pytest.approx([45, 38], rel=0.02)


@pytest.mark.usefixtures("two_roads")
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("", "classes.csv: there are no classes"),
        ("car,od.csv,1,\nhgv,od.csv,inf,", "line 3: pce is inf"),
        ("car,od.csv,1,0", "line 2: max_speed is 0"),
    ],
)
def test_a_bad_class_is_named_by_its_line(rows, message, capsys):
    Path("net.csv").write_text(LINKS)
    Path("od.csv").write_text("origin,destination,trips\n1,2,10")
    Path("classes.csv").write_text(f"name,demand,pce,max_speed\n{rows}")
    assert main(["assign", "net.csv", "--classes", "classes.csv"]) == 2
    assert message in capsys.readouterr().err
