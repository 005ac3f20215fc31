"""Link tables and frames as planners' tools save them."""

from pathlib import Path

import geopandas as gpd
import h5py
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from roads import graph
from small_networks import LINES, LINKS, ROADS, TIMES, notes, saved

from pyomo_splt import InputError, OptionError, traffic


def test_two_way_does_not_double_a_road_that_lists_both_directions(save_table):
    network = traffic.read_network(save_table(ROADS), two_way=True)
    assert (
        len(network.find((1, 2))) == 1 or "parallel" in notes(network) or "twice" in notes(network)
    )


def test_mode_letters_keep_their_case(save_table):
    """In Emme, c and C are two modes."""
    network = traffic.read_network(
        save_table("from,to,time,capacity,modes\n1,2,5,1000,Cw\n1,3,8,1000,cw\n3,2,8,1000,cw\n")
    )
    assert traffic.assign(network, {(1, 2): 100}).flow[0] == 0


def test_a_row_of_totals_is_no_link(save_table):
    try:
        network = traffic.read_network(
            save_table("from,to,time,capacity\n1,2,10,1000\n2,3,5,500\nTotal,Total,15,1500\n")
        )
    except InputError:
        return
    assert len(network.links) == 2 or "total" in notes(network)


def test_a_count_on_a_reversed_link_follows_the_row(save_table):
    """Direction -1 means that traffic goes from B to A, so its count is the BA one."""
    network = traffic.read_network(
        save_table("link_id,from,to,time,capacity,dir\n5,2,1,10,1000,-1\n"),
        columns={"direction": "dir"},
    )
    fit = traffic.assign(network, {(1, 2): 300}).compare_counts(
        save_table("link_id,direction,count\n5,BA,300\n")
    )
    assert list(fit.table()["flow"]) == [300]


@pytest.mark.usefixtures("two_roads")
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


@pytest.mark.usefixtures("two_roads")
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


@pytest.mark.usefixtures("two_roads")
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


@pytest.mark.usefixtures("two_roads")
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


@pytest.mark.usefixtures("two_roads")
@pytest.mark.parametrize("block", [traffic.Flows, traffic.Equilibrium])
def test_flow_and_time_by_two_nodes(block):
    m = pyo.ConcreteModel()
    m.roads = block(graph((5, 6, 1, 1), (6, 7, 1, 1)), {(5, 7): 1})
    assert m.roads.flow[6, 7] is m.roads.flow[1] and m.roads.time[5, 6] is m.roads.time[0]
