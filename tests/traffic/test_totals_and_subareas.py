"""Totals, counts by group, select-link matrices and subareas."""

import json
from xml.etree import ElementTree

import h5py
import numpy as np
import pyarrow.parquet as pq
import pyogrio
import pytest
import shapely
from hypothesis import example, given, settings
from hypothesis import strategies as st
from roads import graph, grid, read_csv

from pyomo_splt import traffic
from pyomo_splt.cli import main


def corridor(slope=0.1):
    return graph(
        (1, 2, 10, slope, {"length": 3, "kind": "main", "name": "High Street"}),
        (2, 3, 10, slope, {"length": 2, "kind": "main", "name": "High Street"}),
        (3, 4, 5, 0.01, {"length": 1, "kind": "side", "name": "Mill Lane"}),
    )


def test_totals_counts_and_matrices(tmp_path, capsys):
    (tmp_path / "c.csv").write_text(
        "from,to,count,screenline\n1,2,90,river\n2,3,100,\n3,4,50,river\n"
    )
    trips = {(1, 4): 40, (1, 3): 60}
    result = traffic.assign(corridor(), trips)
    result.write(
        tmp_path / "a",
        by="kind",
        counts=tmp_path / "c.csv",
        select_link=["3>4"],
        select_matrices=True,
        report=True,
    )
    summary = json.loads((tmp_path / "a/summary.json").read_text("utf-8"))
    main_roads = {"vehicle_distance": 500, "vehicle_time": 4000, "vehicle_delay": 2000}
    assert summary["totals_by"]["kind"]["main"] == pytest.approx(main_roads)
    assert (summary["vehicle_distance"], summary["vehicle_delay"]) == pytest.approx((540, 2016))
    by = summary["counts"]["by"]
    assert by["screenline"]["river"]["flow"] == by["screenline"]["river"]["count"] == 140
    assert by["kind"]["side"]["flow_over_count"] == 0.8
    assert traffic.read_demand(tmp_path / "a/select_link.omx").to_dict() == {(1, 4): 40}
    assert "High Street: 1 → 2 → 3" in (tmp_path / "a/report.html").read_text("utf-8")
    traffic.assign(corridor(0.05), trips).write(tmp_path / "b")
    assert main(["compare", str(tmp_path / "a"), str(tmp_path / "b"), "--by", "kind"]) == 0
    line = next(own for own in capsys.readouterr().out.splitlines() if "main: vehicle_delay" in own)
    assert line.split()[2:] == ["2000", "1000", "-1000"]


def misfit(result, folder, *flags):
    result_ids = dict(zip(map(str, result.network.link_ids), result.flow, strict=True))
    command = [
        "assign",
        f"{folder}/subarea/links.csv",
        "--classes",
        f"{folder}/subarea/classes.csv",
        *flags,
    ]
    assert main([*command, "--gap", "1e-13", "--out", f"{folder}/again", "--quiet"]) == 0
    rows = read_csv(folder / "again/links.csv")
    return len(rows), max(abs(float(row["flow"]) - result_ids[row["link_id"]]) for row in rows)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_any_set_of_links_keeps_its_flows(tmp_path_factory, seed):
    (roads, trips), folder = grid(seed), tmp_path_factory.mktemp("subarea")
    classes = [
        traffic.TrafficClass("car", trips),
        traffic.TrafficClass("van", trips, 2, distance_weight=0.5, closed=[7]),
    ]
    result = traffic.assign(roads, classes, gap=1e-13)
    result.write(
        folder, subarea=(1 + np.random.default_rng(seed).choice(80, 50, replace=False)).tolist()
    )
    assert misfit(result, folder) == pytest.approx((50, 0), abs=1e-2)


def test_a_subarea_of_anaheim(tntp, tmp_path):
    result = traffic.assign(*tntp("Anaheim"), gap=1e-13)
    result.write(tmp_path, subarea=[link for link in result.network.links if 100 < max(link) < 300])
    count, worst = misfit(result, tmp_path)
    assert count > 300 and worst < 0.1


def test_a_polygon_takes_the_links_that_it_touches(tmp_path):
    roads, trips = grid(4)
    for v in roads:
        roads.nodes[v].update(x=100.0 * (v % 5), y=100.0 * (v // 5))
    result = traffic.assign(roads, trips, gap=1e-13)
    result.write(tmp_path, subarea=shapely.box(50, 50, 350, 350))
    assert misfit(result, tmp_path) == pytest.approx((48, 0), abs=1e-2)


@settings(max_examples=5)
@given(st.text(min_size=1).map(lambda text: f"a{text}z"))
@example('a\r\x00\x0b,"\n</script>/\ud800z')
def test_outputs_are_well_formed_whatever_an_id_holds(tmp_path_factory, name):
    folder, roads = tmp_path_factory.mktemp("ids"), graph((name, 2, 1, 1, {"link_id": name}))
    roads.add_nodes_from([(name, {"x": 0, "y": 0}), (2, {"x": 1, "y": 1})])
    result = traffic.assign(
        roads, [traffic.TrafficClass(own, {(name, 2): 5}) for own in (name, "b")]
    )
    flags = dict.fromkeys(
        ("routes", "geojson", "tntp", "report", "geopackage", "parquet", "select_matrices"), True
    )
    result.write(
        folder, skims="omx", demand="csv", counts={(name, 2): 9}, select_link=[(name, 2)], **flags
    )
    assert [row["flow"] for row in read_csv(folder / "links.csv")] == ["10.0"]
    assert (
        len(read_csv(folder / "routes.csv")) == 2
        and len((folder / "flows.tntp").read_text("utf-8").splitlines()) == 2
    )
    assert ElementTree.parse(folder / "counts.svg") and json.loads(
        (folder / "links.geojson").read_text("utf-8")
    )
    assert (
        len(pq.read_table(folder / "links.parquet"))
        == pyogrio.read_info(folder / "links.gpkg")["features"]
        == 1
    )
    with h5py.File(folder / "skims.omx") as file:
        assert len(file["data"]) == 6
    assert (folder / "report.html").read_text("utf-8").count("</script>") == 2
