"""GIS layers of roads, nodes and zones, and graphs from OpenStreetMap."""

import json
from pathlib import Path

import geopandas as gpd
import networkx as nx
import pandas as pd
import pytest
from shapely import LineString, Point
from small_networks import LINES, TIMES, streets

from pyomo_splt import traffic


def test_osmnx_s_own_geopackage_reads_as_its_graph(tmp_path):
    """OSMnx merges the two directions, and draws each line from `from` to `to`, which may be from v to u."""
    pytest.importorskip("osmnx").save_graph_geopackage(streets(), tmp_path / "town.gpkg")
    network = traffic.read_network(tmp_path / "town.gpkg", layer="edges")
    assert sorted(network.links) == sorted(streets().edges())
    assert network.coordinates == {n: (own["x"], own["y"]) for n, own in streets().nodes.items()}


@pytest.mark.usefixtures("two_roads")
def test_zones_on_line_ends_carry_no_through_traffic():
    around = LineString([(500_000, 4_000_000), (501_000, 4_001_000), (502_000, 4_000_000)])
    gpd.GeoDataFrame(
        {"free_flow_time": [1, 1, 9], "capacity": 99}, geometry=[*LINES, around], crs=32617
    ).to_file("r.gpkg")
    points = [Point(500_000 + 1000 * k, 4_000_000) for k in range(3)]
    gpd.GeoDataFrame({"zone_id": [7, 8, 9]}, geometry=points, crs=32617).to_file("z.gpkg")
    result = traffic.assign(traffic.read_network("r.gpkg", zones="z.gpkg"), {(7, 9): 5, (7, 8): 1})
    assert result.flow == pytest.approx([1, 0, 5])


@pytest.mark.usefixtures("two_roads")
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


@pytest.mark.usefixtures("two_roads")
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


@pytest.mark.usefixtures("two_roads")
def test_a_graph_whose_ways_may_be_closed_to_cars():
    roads = nx.MultiDiGraph(
        [(1, 2, {"highway": "service", "length": 100, "osmid": 1})], crs="epsg:4326"
    )
    assert "motor_vehicle" in " ".join(traffic.check(roads).notes)
