"""Tables and layers as planners' tools save them, each class's own view, and mean skims."""

import json
from pathlib import Path

import geopandas as gpd
import h5py
import networkx as nx
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from roads import graph, grid, read_csv
from shapely import LineString, Point

from pyomo_splt import InputError, OptionError, traffic
from pyomo_splt.cli import main
from pyomo_splt.traffic import TrafficClass

LINKS = """link_id,from,to,free_flow_time,capacity,length,alpha,beta,hgv_fee,paved
1,1,2,10,10,20,1,1,8,20
2,1,2,20,20,10,1,1,0,0
"""
LINES = [
    LineString([(500_000 + 1000 * k, 4_000_000), (501_000 + 1000 * k, 4_000_000)]) for k in range(2)
]
TIMES = {"free_flow_time": [1.0, 2.0], "capacity": [100, 100]}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    """Two roads, whose times are 10 + flow and 20 + flow."""
    monkeypatch.chdir(tmp_path)
    Path("links.csv").write_text(LINKS)
    Path("od.csv").write_text("origin,destination,trips\n1,2,30\n")


def saved(name, text):
    Path(name).write_text(text)
    return name


def test_check_lists_each_change_and_a_note_gives_the_capacity_beside_lanes():
    network = traffic.read_network(
        "links.csv", changes=saved("c.csv", "link_id,lanes,capacity\n2,3,900\n")
    )
    found = traffic.check(network)
    assert (
        "c.csv: link 2 (1>2): capacity 20 becomes 2700" in found.facts
        and "is now 2,700" in " ".join(found.notes)
    )


def test_link_id_beside_linkid_and_counts_of_zero_or_of_several_links():
    network = traffic.read_network(saved("both.csv", LINKS.replace("paved", "LINKID")))
    result = traffic.assign(network, "od.csv")
    fit = result.compare_counts(saved("counts.csv", "link_id,count\n1+2,28\n2,0\n"))
    assert (
        network.link_ids == [1, 2]
        and fit.count.tolist() == [28, 0]
        and fit.flow == pytest.approx([30, 10])
    )
    assert result.compare_counts({frozenset({1, 2}): 28}).flow == pytest.approx([30])


def test_zones_on_line_ends_carry_no_through_traffic():
    around = LineString([(500_000, 4_000_000), (501_000, 4_001_000), (502_000, 4_000_000)])
    gpd.GeoDataFrame(
        {"free_flow_time": [1, 1, 9], "capacity": 99}, geometry=[*LINES, around], crs=32617
    ).to_file("r.gpkg")
    points = [Point(500_000 + 1000 * k, 4_000_000) for k in range(3)]
    gpd.GeoDataFrame({"zone_id": [7, 8, 9]}, geometry=points, crs=32617).to_file("z.gpkg")
    result = traffic.assign(traffic.read_network("r.gpkg", zones="z.gpkg"), {(7, 9): 5, (7, 8): 1})
    assert result.flow == pytest.approx([1, 0, 5])


@pytest.mark.filterwarnings("ignore:.*crs.*")
@pytest.mark.parametrize("name", ["now!/roads.gpkg", "roads.geojson"])
def test_a_layer_in_metres_with_no_system(name):
    Path("now!").mkdir()
    ids = pd.array([2**53 + 1, None], "Int64")
    gpd.GeoDataFrame({"from": [1, 2], "to": [2, 3], "way": ids} | TIMES, geometry=LINES).to_file(
        "plain" + Path(name).suffix
    )
    network = traffic.read_network(Path("plain" + Path(name).suffix).rename(name))
    assert network.coordinates[3] == (502_000, 4_000_000) and network.data.crs == ""
    assert ("too large for the degrees" in " ".join(network.provenance.notes)) == name.endswith(
        "geojson"
    )
    assert list(traffic.assign(network, {(1, 3): 1}).totals("way"))[0] == str(2**53 + 1)


def test_a_node_layer_keeps_its_own_system():
    gpd.GeoDataFrame({"from": [1, 2], "to": [2, 3]} | TIMES, geometry=LINES, crs=32617).to_file(
        "r.gpkg"
    )
    points = [Point(500_000 + 1000 * k, 4_000_000) for k in range(3)]
    gpd.GeoDataFrame({"node_id": [1, 2, 3]}, geometry=points, crs=32617).to_crs(3857).to_file(
        "n.gpkg"
    )
    traffic.assign(traffic.read_network("r.gpkg", nodes="n.gpkg"), {(1, 3): 1}).write(
        "out", geojson=True
    )
    first = json.loads(Path("out/links.geojson").read_text("utf-8"))["features"][0]["geometry"][
        "coordinates"
    ][0]
    assert first == pytest.approx([-81, 36.1447], abs=1e-3)


def test_omx_lookups_heed_dim_and_hold_long_ids():
    big = 2**53 + 1
    with h5py.File("t.omx", "w") as file:
        file["data/trips"] = [[5.0, 0], [0, 7]]
        for name, dim, ids in (("across", 1, [big, 1]), ("down", 0, [1, big])):
            file.create_dataset(f"lookup/{name}", data=np.array(ids, np.int64)).attrs["DIM"] = dim
    demand = traffic.read_demand("t.omx")
    demand.write("again.omx")
    assert (
        demand.to_dict() == traffic.read_demand("again.omx").to_dict() == {(1, big): 5, (big, 1): 7}
    )


@pytest.mark.parametrize(
    ("name", "content", "program"),
    [
        ("base.211", b"t nodes init\na* 1 0 0\nt links init\na 1 2 1.0 c 1 1 1\n", "Emme"),
        ("roads.net", b"NET PGM=NETWORK\0\0\1", "Cube"),
    ],
)
def test_other_programs_files_are_refused_by_name(name, content, program):
    Path(name).write_bytes(content)
    with pytest.raises(InputError, match=f"(?s){program}.*(export|Export)"):
        traffic.read_network(name)


def test_a_graph_whose_ways_may_be_closed_to_cars():
    roads = nx.MultiDiGraph(
        [(1, 2, {"highway": "service", "length": 100, "osmid": 1})], crs="epsg:4326"
    )
    assert "motor_vehicle" in " ".join(traffic.check(roads).notes)


def test_frames_and_arrays():
    frame, edit = (
        pd.read_csv("links.csv"),
        pd.DataFrame({"link_id": [2], "free_flow_time": [10.0], "capacity": [10]}),
    )
    network = traffic.read_network(frame, changes=edit)
    for demand in (
        pd.read_csv("od.csv"),
        traffic.read_demand(np.array([[0, 0], [30, 0]]), zones=[2, 1]),
    ):
        assert traffic.assign(network, demand).flow == pytest.approx([15, 15])
    layer = gpd.GeoDataFrame({"from": [1, 2], "to": [2, 3]} | TIMES, geometry=LINES, crs=32617)
    assert traffic.read_network(layer).coordinates[3] == (502_000, 4_000_000)
    with pytest.raises(OptionError, match="needs zones="):
        traffic.read_demand(np.eye(2))


@pytest.mark.parametrize("block", [traffic.Flows, traffic.Equilibrium])
def test_flow_and_time_by_two_nodes(block):
    m = pyo.ConcreteModel()
    m.roads = block(graph((5, 6, 1, 1), (6, 7, 1, 1)), {(5, 7): 1})
    assert m.roads.flow[6, 7] is m.roads.flow[1] and m.roads.time[5, 6] is m.roads.time[0]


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


def test_an_estimate_takes_lorries():
    classes = [TrafficClass("car", "od.csv"), TrafficClass("lorry", "od.csv", pce=2)]
    found = traffic.estimate_demand("links.csv", classes, {1: 45, 2: 38}, prior_weight=1e-3)
    assert found.fit_after.flow == pytest.approx([45, 38], rel=0.02)


def test_benefits_by_class_and_origin_beside_the_toll_revenue():
    roads = traffic.read_network(graph((1, 3, 10, 0), (2, 3, 10, 0)))
    classes = [
        TrafficClass("a", {(1, 3): 2, (2, 3): 1}, toll_weight=1),
        TrafficClass("b", {(1, 3): 5}, toll_weight=3),
    ]
    before = traffic.assign(roads, classes)
    roads.toll[0] = 4
    change = traffic.compare(before, traffic.assign(roads, classes))
    assert change.benefit_by_class == {"a": -8, "b": -60} and change.benefit_by_origin == {
        1: -68,
        2: 0,
    }
    assert change.toll_revenue_change == 28
    fewer = traffic.compare(
        before, traffic.assign(roads, [TrafficClass("a", {(1, 3): 2}), classes[1]])
    )
    assert "leaves out 1 pairs with 1 trips" in fewer.notes[0]


def test_skims_do_not_depend_on_the_order_of_the_input():
    roads, trips = grid(4)
    frame = pd.DataFrame({"from": u, "to": v} | own for u, v, own in roads.edges(data=True))
    found = []
    for seed in (0, 1):
        pairs = [list(trips)[k] for k in np.random.default_rng(seed).permutation(len(trips))]
        result = traffic.assign(
            frame.sample(frac=1, random_state=seed),
            {own: 3 * trips[own] for own in pairs},
            gap=1e-13,
        )
        order = np.argsort(result.zones)
        found.append(result.skims()["distance"][np.ix_(order, order)])
    assert found[0] == pytest.approx(found[1], rel=1e-6)


def test_trips_times_the_time_skim_is_each_classs_time_on_winnipeg(tntp):
    network, demand = (
        traffic.read_network(tntp("Winnipeg")[0]),
        traffic.read_demand(tntp("Winnipeg")[1]),
    )
    network.toll[::7] = 1.0
    classes = [
        TrafficClass(name, demand, toll_weight=weight) for name, weight in (("a", 0.2), ("b", 2.0))
    ]
    result = traffic.assign(network, classes, demand_multiplier=0.5, gap=1e-10)
    for name in "ab":
        trips, time = result.demand(name), result.skims(name)["time"]
        total = trips.trips @ time[trips.origin, trips.destination]
        assert total == pytest.approx(result.class_flow[name] @ result.time, rel=1e-6)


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


def test_a_row_of_totals_among_the_changes_is_named():
    Path("net.csv").write_text(LINKS)
    Path("new.csv").write_text("link_id,from,to,free_flow_time,capacity\n3,2,3,5,9\nTotal,2,3,5,9")
    notes = traffic.assign(traffic.read_network("net.csv", changes="new.csv"), {(1, 3): 1}).notes
    assert any("line 3 looks like a row of totals" in note for note in notes)


def test_a_comparison_gives_a_new_link_the_id_that_its_result_does():
    Path("net.csv").write_text("from,to,free_flow_time,capacity\n1,2,10,10")
    Path("new.csv").write_text("from,to,free_flow_time,capacity\n2,3,5,9")
    before, after = (
        traffic.assign(traffic.read_network("net.csv", changes=changes), {(1, 2): 5})
        for changes in (None, "new.csv")
    )
    traffic.compare(before, after).report("change.html")
    assert f"<td>{after.network.link_ids[1]}<" in Path("change.html").read_text(encoding="utf-8")
