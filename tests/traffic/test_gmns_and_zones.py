"""Planners' files, read as their authors meant them. Each folder of `cases` shows one trap."""

import csv
import shutil
import sqlite3
from pathlib import Path

import h5py
import numpy as np
import pytest
from commands import assign
from hypothesis import given
from hypothesis import strategies as st

from pyomo_splt import InputError, traffic
from pyomo_splt.cli import main

CASES = Path(__file__).parents[1] / "cases"
TABLES = "roads.csv od.csv"


@pytest.mark.parametrize(
    ("name", "arguments", "column", "right", "noted"),
    [
        ("allowed_use", ". --classes classes.csv", "flow", [0, 100], ""),
        ("blank_volume", ". --blank-as-zero", "flow", [10], "1 blank cells"),
        ("centroid_and_street", ".", "flow", [10, 10], "at their centroids"),
        ("centroid_and_street", ". --zone-nodes all", "flow", [0, 10], ""),
        ("changes_ignored", ". --changes widen.csv", "volume_capacity", [0.75], ""),
        ("changes_ignored", ". --changes widen.csv", "time", [2.094921875], ""),
        ("changes_ignored", ". --changes same_capacity.csv", "volume_capacity", [3], "total"),
        ("changes_ignored", ". --changes vdf.csv --drop-unreachable", "time", [2], "'auto'"),
        ("demand_header", f"{TABLES} --matrix total", "flow", [100], ""),
        ("dir_flag_reverses", ".", "flow", [100, 0], "dir_flag -1"),
        ("metres", ".", "time", [1], ""),
        ("nan_missing", ".", "flow", [10, 0], ""),
        ("near_twin_ids", TABLES, "flow", [0, 100, 100], "'north' and 'North'"),
        ("toll_unweighted", TABLES, "flow", [100, 0], "no toll weight"),
        ("turn_ban", ".", "flow", [0, 0, 100], "movement.csv"),
        ("unknown_zone", f"{TABLES} --drop-unreachable", "flow", [100], "lacks: 9"),
        ("use_group", ". --classes classes.csv", "flow", [100, 0], ""),
        ("vdf_type", ".", "time", [2], ""),
        ("walk_link_blank", ".", "flow", [10, 0], ""),
        ("zone_through", ".", "flow", [100, 100, 100, 0, 0], "no through traffic"),
        ("zone_through", ". --through-zones", "flow", [100, 0, 100, 100, 100], "as was asked"),
    ],
)
def test_cases(case, capsys, name, arguments, column, right, noted):
    case(name)
    values, notes = assign(arguments + " --report", column)
    assert values == pytest.approx(right) and noted in notes and noted in capsys.readouterr().err
    assert noted.replace("'", "&#x27;") in Path("results/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("blank_volume", ".", "--blank-as-zero"),
        (
            "closed_not_said",
            TABLES,
            "note: 1 links with no capacity or no finite time are closed: 1>2",
        ),
        ("unknown_zone", TABLES, "line 3: zone 9 is not in network"),
        ("unknown_zone", "od.csv roads.csv", "swapped"),
        ("unknown_zone", "roads.csv roads.csv", "swapped"),
        ("unknown_zone", "net.sqlite od.csv", "SQLite"),
        ("unknown_zone", "net.xml od.csv", "XML"),
        ("unknown_zone", "roads.csv od.aem", "AequilibraE"),
        ("walk_link_blank", ". --classes walk.csv", "link.csv, line 3"),
    ],
)
def test_refusals_and_check_agree(case, capsys, name, arguments, message):
    case(name, walk="name,demand\nwalk,demand.csv\n")
    sqlite3.connect("net.sqlite").execute("create table links (a)").connection.close()
    Path("net.xml").write_text('<?xml version="1.0"?>\n<network/>')
    Path("od.aem").write_bytes(bytes(range(40)))
    assert main(["assign", *arguments.split()]) == 2 and message in capsys.readouterr().err
    assert main(["check", *arguments.split()]) == 2
    assert message.removeprefix("note: ") in capsys.readouterr().out


def test_check_tells_columns_units_and_oddities(case, capsys):
    links = "from_node_id,to_node_id,length,free_speed,capacity,name,VDF_mu1\n1,2,1609,96,9,a,5\n2,1,900,96,0,b,5\n"
    case("metres", link=links)
    assert main(["check", "."]) == 0 and not Path("results").exists()
    shown = capsys.readouterr().out
    for text in (
        "from_node_id: read as from",
        "unused: name, VDF_mu1",
        "zones: 2",
        "islands",
        "zero capacity",
        "units that agree",
        "median link takes",
    ):
        assert text in shown
    assert traffic.check(".").ok and not traffic.check(".", {(1, 7): 1}).ok
    assert assign(". --length-unit m --speed-unit kph", "cost")[0][0] < 2


def test_skims_cover_the_networks_zones_in_its_order(case):
    case("skim_zones")
    result = traffic.assign(".", ".")
    assert result.zones == [1, 2, 3, 4] and result.skims()["time"][3] == pytest.approx([7, 6, 4, 0])
    assert {route.origin for route in result.routes()} == {2, 3}


def test_parallel_links_match_by_id(case):
    case("compare_parallel")
    before = traffic.assign("before.csv", "od.csv")
    before.write("a")
    after = traffic.assign("after.csv", "od.csv", warm_start="a")
    changes = [link[2:5] for link in traffic.compare("a", after).links]
    assert sorted(changes, key=str) == [(0, None, 0), (100, 100, 0)]
    assert traffic.assign("before.csv", "od.csv", warm_start=after).iterations == 0


def test_one_selected_link_is_not_spelt_out(case):
    case("unknown_zone", roads="link_id,from,to,time,capacity\n1,1,2,9,9\n2,1,2,9,9\n12,1,2,1,99\n")
    traffic.assign("roads.csv", {(1, 2): 5}).write("out", select_link="12")
    assert Path("out/select_link.csv").read_text("utf-8").splitlines()[1:] == ["12,1,2,5.0,12"]


@pytest.mark.parametrize(
    ("extra", "cells", "noted"),
    [
        ("lanes", "2", "lanes; capacity is taken for the whole link"),
        ("VDF_gamma1", "2", "VDF_gamma1"),
        ("a,b", "1,2", "a, b"),
        ("oneway", "0", "oneway"),
        ("name,geometry,link_type,ref_volume", "x,y,1,70", None),
    ],
)
def test_unread_columns_are_named(case, extra, cells, noted):
    case("demand_header", roads=f"from,to,time,capacity,{extra}\n1,2,1,100,{cells}\n")
    times, notes = assign(f"{TABLES} --matrix total", "time")
    assert times == pytest.approx([1.15]) and (noted in notes if noted else not notes)


def test_class_tolls_preloads_and_modes(case):
    case(
        "allowed_use",
        link="from_node_id,to_node_id,vdf_fftt,capacity,VDF_preload,vdf_toll,toll_trk,toll_bus,allowed_use\n"
        "1,2,1,1000,500,1,9,1,\n1,2,5,1000,0,0,,,sov;trk\n2,1,1,1000,0,0,,,closed\n",
        mode_type="mode_type,name,vot,pce,demand_file\nsov,cars,60,1,demand.csv\ntrk,lorries,60,2,demand.csv\n",
    )
    ratios, notes = assign(". --classes mode_type.csv", "volume_capacity")
    assert ratios == pytest.approx([0.6, 0.2, 0]) and "toll_bus" in notes


def test_centroids_open_where_a_pair_has_no_other_route(case):
    case("zone_through", link="from_node_id,to_node_id,vdf_fftt,capacity\n1,3,1,99\n3,2,1,99\n")
    flows, notes = assign()
    assert flows == [100, 100] and "no other route" in notes
    with pytest.raises(InputError, match="unreachable"):
        traffic.assign(".", ".", through_zones=False)


def test_through_traffic_can_be_barred_in_a_plain_table(case):
    case("unknown_zone", roads="from,to,time,capacity\n1,3,1,99\n3,2,1,99\n1,2,9,99\n")
    result = traffic.assign("roads.csv", {(1, 2): 5, (1, 3): 1}, through_zones=False)
    assert result.flow.tolist() == [1, 0, 5]


def test_missing_cells_of_an_omx_matrix(tmp_path):
    with h5py.File(tmp_path / "od.omx", "w") as file:
        file["data/trips"] = np.array([[99999.9, 4], [99999.9, 0]], np.float32)
        file["data/trips"].attrs["NA"] = 99999.9
    assert traffic.read_demand(tmp_path / "od.omx").to_dict() == {(1, 2): 4}


def test_flags_name_the_demands_columns(case):
    case("demand_header", od="p,q,n,origin\n1,2,100,x\n")
    assert assign(f"{TABLES} --origin-column p --destination-column q --matrix n")[0] == [100]


@given(
    st.dictionaries(
        st.sampled_from(["lanes", "free_speed", "length", "VDF_alpha1", "VDF_cap1"]),
        st.integers(1, 9),
        min_size=1,
    )
)
def test_a_change_equals_editing_the_file(tmp_path_factory, change):
    def write(path, row):
        path.write_text(f"{','.join(row)}\n{','.join(map(str, row.values()))}\n")

    folder = shutil.copytree(CASES / "changes_ignored", tmp_path_factory.mktemp("gmns") / "net")
    write(folder / "change.csv", {"link_id": 1} | change)
    changed = traffic.read_network(folder, changes=folder / "change.csv")
    with open(folder / "link.csv") as file:
        row = next(csv.DictReader(file))
    write(folder / "link.csv", row | change)
    edited = traffic.read_network(folder)
    for name in ("capacity", "free_flow_time", "length", "alpha"):
        assert getattr(changed, name) == pytest.approx(getattr(edited, name))


def test_a_change_that_changes_nothing_is_named(case):
    case("changes_ignored", same="link_id,lanes,capacity,colour,toll\n1,2,1000,red,3\n")
    assert "change nothing: lanes, capacity, colour" in assign(". --changes same.csv")[1]
