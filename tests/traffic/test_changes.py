"""A network that is read with changes equals the one that is read from the edited table."""

import copy
from dataclasses import fields
from pathlib import Path

import geopandas
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from random_edits import differences

from pyomo_splt import InputError, traffic
from pyomo_splt.traffic.data.extension import take_links
from pyomo_splt.traffic.formats.changes import apply_changes

HEADER = "link_id,from,to,free_flow_time,capacity"
ROADS = f"{HEADER}\n1,1,2,10,1000\n2,1,3,6,1000\n3,3,2,6,1000\n"
LANES = "link_id,from,to,length,free_speed,lanes,lane_capacity\n1,1,2,5,30,2,1000\n"
NO_IDS = "from,to,free_flow_time,capacity\n"


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Read a link table with tables of changes, all given as text."""
    monkeypatch.chdir(tmp_path)

    def read_texts(links, *changes, **keywords):
        Path("links.csv").write_text(links)
        names = [f"c{number}.csv" for number in range(len(changes))]
        for name, text in zip(names, changes, strict=True):
            Path(name).write_text(text)
        return traffic.read_network("links.csv", changes=names, **keywords)

    return read_texts


def notes(network):
    return " ".join(traffic.check(network).notes)


@settings(max_examples=120)
@given(st.integers(0, 1999))
def test_a_sequence_of_changes_equals_the_edited_table(tmp_path_factory, seed):
    assert differences(seed, tmp_path_factory.mktemp("edits")) == {}


def test_a_row_with_nodes_a_and_b_is_no_header(read):
    links = NO_IDS + "a,b,10,1000\na,c,7,2000\nc,b,7,2000\n"
    network = read(links, "from,to,capacity\na,c,500\na,b,1800\nc,b,700\n")
    assert network.capacity.tolist() == [1800, 500, 700]


def test_a_row_with_nodes_source_and_target_is_no_header(read):
    network = read("A,B,time,capacity\nx,source,1,10\nsource,target,2,20\n")
    assert network.links == [("x", "source"), ("source", "target")]


# Times and capacities


def test_a_second_widening_keeps_the_capacity_of_a_lane(read):
    network = read(LANES, "link_id,lanes,lane_capacity\n1,3,1200\n", "link_id,lanes\n1,4\n")
    assert network.capacity[0] == 4800


def test_a_new_road_may_give_a_length_and_a_speed(read):
    header = "from,to,free_flow_time,capacity,length,free_speed\n"
    network = read(header + "1,2,10,1000,5,30\n", header + "2,3,,1000,5,60\n")
    assert network.free_flow_time[1] == pytest.approx(5)
    assert "times are length / speed in minutes" in notes(network)


def test_capacity_beside_lanes_is_the_total_where_the_networks_is(read):
    network = read(f"{HEADER},lanes\n1,1,2,10,2000,2\n", "link_id,lanes,capacity\n1,3,3000\n")
    assert network.capacity[0] == 3000
    assert "capacity is the total of link 1" in notes(network)


def test_the_capacity_of_a_lane_replaces_a_total_where_the_network_has_no_such_column(read):
    network = read(f"{HEADER},lanes\n1,1,2,10,2000,2\n", "link_id,lane_capacity\n1,1200\n")
    assert network.capacity[0] == 2400


def test_a_speed_and_lanes_that_have_no_effect_are_named(read):
    network = read(ROADS, "link_id,free_speed,lanes\n1,50,3\n")
    assert (network.free_flow_time[0], network.capacity[0]) == (10, 1000)
    assert "link 1 has a free_flow_time of its own" in notes(network)
    assert "link 1 has a capacity of its own" in notes(network)


def test_a_road_of_constant_time_closes_and_opens_again(read):
    links = f"{HEADER},alpha\n1,1,2,10,1000,0\n"
    closing = "link_id,capacity\n1,0\n"
    assert read(links, closing).free_flow_time[0] == np.inf
    assert read(links, closing, "link_id,capacity\n1,50\n").free_flow_time[0] == 10


def test_a_footpath_that_is_opened_to_all_needs_its_figures(read):
    links = f"{HEADER},allowed_uses\n1,1,2,10,1000,\n2,1,2,,,walk\n"
    with pytest.raises(InputError, match="c0.csv, line 2: .* is blank"):
        read(links, "link_id,allowed_uses\n2,all\n")
    opened = read(links, "link_id,allowed_uses,time\n2,auto,1\n", "link_id,capacity\n2,1000\n")
    assert traffic.assign(opened, {(1, 2): 5}).flow.tolist() == [0, 5]


def test_edits_of_the_arrays_outlast_a_table_of_changes(read):
    network = read(LANES)
    network.capacity[0] = 123
    network.length[0] = 7
    Path("toll.csv").write_text("link_id,toll\n1,2\n")
    apply_changes(network, "toll.csv")
    figures = network.capacity, network.length, network.free_flow_time, network.toll
    assert [values[0] for values in figures] == [123, 7, 10, 2]


def test_a_column_of_the_network_is_no_misspelling(read):
    network = read(f"{HEADER},capacity_pm\n1,1,2,10,1000,800\n", "link_id,capacity_pm\n1,900\n")
    assert network.data.attributes["capacity_pm"].tolist() == [900]


# Directions


def test_capacity_ba_holds_the_way_back(read):
    links = "from,to,free_flow_time,capacity,capacity_ba,dir\n1,2,10,2000,900,0\n2,3,1,500,,0\n"
    network = read(links, columns={"direction": "dir"})
    assert network.capacity.tolist() == [2000, 900, 500, 500]


def test_a_street_is_made_one_way_by_the_table_that_adds_a_road(read):
    links = f"{HEADER},dir\n1,1,2,10,1000,0\n2,2,3,10,1000,0\n"
    change = f"{HEADER},dir\n1,,,,,1\n3,1,3,50,1000,0\n"
    network = read(links, change, columns={"direction": "dir"})
    assert network.links == [(1, 2), (2, 3), (3, 2), (1, 3), (3, 1)]
    assert traffic.assign(network, {(2, 1): 100}).flow.tolist() == [0, 100, 0, 0, 100]
    assert "removes 1 links: 2>1" in notes(network)


def test_a_direction_is_that_of_the_rows_own_nodes(read):
    links = f"{HEADER},dir\n1,1,2,10,1000,0\n"
    network = read(links, "from,to,dir\n2,1,1\n", columns={"direction": "dir"})
    assert network.links == [(2, 1)]


def test_a_turn_stays_with_its_links_when_another_road_changes_direction(case):
    case("turn_ban", two_way="link_id,directed\n1,false\n")
    before = traffic.read_network(".")
    after = traffic.read_network(".", changes="two_way.csv")
    assert len(after.links) == len(before.links) + 1
    turns = [
        [(network.links[turn.before], network.links[turn.after]) for turn in network.data.movements]
        for network in (before, after)
    ]
    assert turns[0] and turns[0] == turns[1]


# New roads and zones


def test_roads_from_two_tables_get_different_ids(read):
    network = read(ROADS, NO_IDS + "1,4,1,1000\n", NO_IDS + "2,5,1,1000\n")
    assert network.link_ids == [1, 2, 3, "added 1", "added 2"]


def test_two_rows_for_one_new_road_add_one_road(read):
    network = read(ROADS, f"{HEADER}\n9,2,4,3,500\n9,2,4,3,1000\n9,,,2,\n")
    assert (len(network.links), network.capacity[3], network.free_flow_time[3]) == (4, 1000, 2)


def test_a_zone_that_a_scenario_adds_is_a_centroid(read):
    links = NO_IDS + "1,10,1,9000\n10,11,10,1000\n11,2,1,9000\n"
    network = read(links, NO_IDS + "10,3,1,9000\n3,11,1,9000\n", first_through_node=10)
    result = traffic.assign(network, {(1, 2): 500})
    assert result.flow[network.find((10, 11))[0]] == pytest.approx(500)
    assert result.zones == [1, 2, 3]


def test_a_new_road_reaches_a_zone_that_only_the_file_of_nodes_had(read):
    Path("nodes.csv").write_text("node_id,zone_id,is_centroid\n1,a,1\n2,b,1\n3,,0\n4,c,1\n")
    network = read(ROADS, NO_IDS + "3,4,1,100\n", nodes="nodes.csv")
    assert network.zones == {"a": [1], "b": [2], "c": [4]}
    assert network.no_through == {1, 2, 4}


def test_a_layer_of_changes_brings_its_shapes(read):
    line = shapely.LineString([(0, 0), (1, 2), (3, 0)])
    layer = geopandas.GeoDataFrame({"link_id": [2]}, geometry=[line])
    read(ROADS)
    network = traffic.read_network("links.csv", changes=layer)
    assert network.data.shapes[1].tolist() == [[0, 0], [1, 2], [3, 0]]
    assert network.coordinates == {1: (0, 0), 3: (3, 0)}


def test_taking_links_leaves_out_no_field_that_has_an_entry_for_each(read):
    """A new field of that kind must be added to `take_links`."""
    rows = [f'{k},{k},{k + 1},1,9,5,0,3,x,4,bus,"LINESTRING (0 0, 1 {k})"' for k in range(1, 8)]
    header = f"{HEADER},capacity_ba,dir,grade,name,toll_bus,allowed_uses,geometry"
    network = read("\n".join([header, *rows]), columns={"direction": "dir"})
    untouched = copy.deepcopy(network)
    taken = take_links(network, np.array([2, 0]))

    def lengths(value):
        if isinstance(value, dict):
            return {length for part in value.values() for length in lengths(part)}
        if isinstance(value, tuple):
            return {length for part in value for length in lengths(part)}
        return {len(value)} if isinstance(value, list | np.ndarray) else set()

    for part in (taken, taken.data):
        assert [f.name for f in fields(part) if 14 in lengths(getattr(part, f.name))] == []
    assert taken.links == [(2, 3), (1, 2)]
    assert network.links == untouched.links


# Tolls


def test_an_exemption_on_one_bridge_leaves_the_other_tolled(read):
    links = f"{HEADER},toll_auto\n1,1,2,10,1000,1\n2,1,3,30,1000,2\n"
    network = read(links, "link_id,toll_hov\n1,0\n")
    classes = [traffic.TrafficClass("sov", {(1, 2): 10}), traffic.TrafficClass("hov", {(1, 3): 10})]
    result = traffic.assign(network, classes, toll_weight=1)
    assert result.summary()["toll_revenue"] == pytest.approx(30)
    assert "no tolls" not in " ".join(result.notes)


def test_a_new_toll_that_class_tolls_hide_is_named(read):
    network = read(f"{HEADER},toll_car,toll_truck\n1,1,2,10,1000,1,2\n", "link_id,toll\n1,5\n")
    classes = [traffic.TrafficClass(name, {(1, 2): 10}) for name in ("car", "truck")]
    result = traffic.assign(network, classes, toll_weight=1)
    assert result.summary()["toll_revenue"] == pytest.approx(30)
    assert "pay toll_car, toll_truck do not pay the new toll" in " ".join(result.notes)
