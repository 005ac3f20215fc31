"""A planner's own link tables, GIS layers and OSM graphs."""

import json
from pathlib import Path

import h5py
import networkx as nx
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pytest
import shapely
from commands import assign
from roads import read_csv

from pyomo_splt import InputError, traffic
from pyomo_splt.cli import main

NET = "net.csv od.csv"
BY_3 = [0, 0, 1000, 1000, 300]
TIMES = "od.csv --column free_flow_time=time_ab --column capacity=cap_ab"


@pytest.mark.parametrize(
    ("name", "arguments", "right", "noted"),
    [
        ("a_b_headers", "ab.csv od.csv --turns turns.csv", BY_3, ""),
        ("a_b_headers", f"{NET} --turns bans.csv", BY_3, "each turn in it is banned"),
        (
            "centroid_shortcut_no_note",
            NET,
            [510, 0, 500, 510, 500],
            "500 trips pass through the zone at 3",
        ),
        ("centroid_shortcut_no_note", f"{NET} --no-through-zones", [510, 500, 500, 10, 0], ""),
        (
            "centroid_without_trips",
            f"{NET} --no-through-zones",
            [500, 0, 500, 500, 500],
            "only the 2 nodes",
        ),
        ("centroid_without_trips", f"{NET} --first-through-node 4", [500, 500, 500, 0, 0], ""),
        ("flag_between_files", "net.csv --report od.csv", None, ""),
        ("modes_in_link_table", f"filled.csv {TIMES}", [1000, 1000, 300, 0], ""),
        (
            "modes_in_link_table",
            f"filled.csv {TIMES} --column open_to=modes",
            [1000, 1000, 300, 0],
            "",
        ),
        ("modes_in_link_table", f"blank.csv {TIMES}", [1000, 1000, 300, 0], ""),
        ("numbered_delay_functions", "signal.csv od.csv --column delay=", [1000, 300], "DELAY"),
        ("turn_ban_overridden", f"{NET} --turns typed.csv", BY_3, ""),
        (
            "turn_ban_overridden",
            f"{NET} --turns twice.csv",
            None,
            "line 3: this row allows a turn that another bans",
        ),
        ("ids_are_row_numbers", f"{NET} --select-link 1", None, "--column link_id=model_link_id"),
        (
            "ids_are_row_numbers",
            f"{NET} --counts counts.csv",
            None,
            "counts.csv: ids are matched to row numbers",
        ),
    ],
)
def test_cases(case, name, arguments, right, noted):
    case(name)
    flows, notes = assign(arguments)
    assert noted in notes and (right is None or flows == pytest.approx(right))


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("nested_abs", f"{NET} --delay bpr=t0+{'abs(' * 40}flow{')' * 40}", "nests abs so deeply"),
        ("numbered_delay_functions", "signal.csv od.csv", "--column delay= sets the column aside"),
        ("gis_no_node_columns", "net.geojson od.csv", "--zones, to make nodes"),
        ("a_b_headers", f"{NET} --distance-weight 1", "line 2: link 1>2 has no length"),
        (
            "a_b_headers",
            f"{NET} --delay bpr=t0+length*flow",
            "has no length, which its delay 'bpr' needs",
        ),
        ("a_b_headers", f"{NET} --column counts.count=x", "there is no --counts"),
        ("ids_are_row_numbers", f"{NET} --column free_speed=model_link_id", "has no effect"),
        ("ids_are_row_numbers", f"{NET} --column capacity_ba=model_link_id", "has no effect"),
    ],
)
def test_refusals(case, capsys, name, arguments, message):
    case(name)
    assert main(["assign", *arguments.split()]) == 2 and message in capsys.readouterr().err


def test_numbered_delays(case):
    case("numbered_delay_functions")
    x = assign(f"{NET} --delay 1=t0*(1+flow/capacity) --delay 2=t0*(1+(flow/capacity)^2)")[0][0]
    assert 5 * (1 + x / 800) == pytest.approx(6 * (1 + ((1000 - x) / 800) ** 2), rel=1e-4)


@pytest.mark.parametrize("name", ["by_direction", "two_way", "model_and_observed"])
def test_counts_that_fit_exactly(case, name):
    case("counts_unread_columns")
    assign(f"{NET} --column direction=dir --counts {name}.csv")
    assert all(float(row["difference"]) == 0 for row in read_csv("results/counts.csv"))


def test_notes_and_names_reach_every_file(case, capsys):
    case("counts_unread_columns", kinds="kind,file\ncar,od.csv\n", bans="i,j,k,secs\n1,2,1,5\n")
    assert main(f"check {NET} --column direction=dir --counts by_period.csv".split()) == 0
    shown = capsys.readouterr().out
    assert "could change the answer: period" in shown and "counted more than once" in shown
    names = "direction=dir counts.count=volume classes.name=kind classes.demand=file turns.from=i turns.via=j"
    flags = "".join(f" --column {own}" for own in f"{names} turns.to=k turns.penalty=secs".split())
    notes = assign(
        f"net.csv --classes kinds.csv --turns bans.csv --counts model_and_observed.csv{flags}"
    )[1]
    assert "obs_count" in notes and read_csv("results/counts.csv")[0]["count"] == "640.0"
    case("a_b_headers")
    assign(f"{NET} --counts counts.csv")
    assert read_csv("results/counts.csv")[0]["flow"] == "300.0"


def test_movements(case):
    case("movement_class")
    for name, right in ("truck", [0, 0, 10]), ("car", [10, 10, 0]):
        assert (
            traffic.assign(".", [traffic.TrafficClass(name, {(1, 3): 10})]).flow.tolist() == right
        )
    case("movement_lanes_note")
    assert "lanes" in (notes := assign()[1]) and "whole link" not in notes


def test_a_table_a_layer_and_a_graph_say_the_same(case):
    case("gis_length_and_speed", nodes="node_id,is_centroid\n1,1\n2,0\n3,yes\n")
    assert traffic.read_network("net.geojson").free_flow_time.tolist() == [2, 2]
    rows = [(1, 2, 500, 60, 2, "car;bus"), (2, 3, 1500, 30, 1, "bus")]
    names = "length", "speed", "lanes", "allowed_uses"
    Path("t.csv").write_text(
        "\n".join(",".join(map(str, row)) for row in [("from", "to", *names), *rows])
    )
    graph = nx.DiGraph([(u, v, dict(zip(names, rest, strict=True))) for u, v, *rest in rows])
    for source in "t.csv", graph:
        n = traffic.read_network(
            source, length_unit="m", speed_unit="kph", lane_capacity=900, nodes="nodes.csv"
        )
        assert n.free_flow_time == pytest.approx([0.5, 3]) and n.capacity.tolist() == [1800, 900]
        assert n.no_through == {1, 3} and n.uses == ["car;bus", "bus"]


def test_changes_add_a_road(case):
    case(
        "a_b_headers",
        new="from,to,free_flow_time,capacity,directed\n1,4,2,9000,false\n1,2,,5,\n",
        typo="from,to,capacity\n1,4,5\n",
    )
    flows, notes = assign(f"{NET} --changes new.csv")
    assert flows == [0, 0, 0, 0, 0, 1000, 300] and "adds 2 links: 1>4, 4>1" in notes
    with pytest.raises(InputError, match="line 2.*to add it, give"):
        traffic.read_network("net.csv", changes="typo.csv")
    case(
        "movement_lanes_note",
        new="link_id,from_node_id,to_node_id,length,free_speed,lanes,capacity\n7,1,3,1,60,3,500\n",
    )
    n = traffic.read_network(".", changes="new.csv")
    assert (n.link_ids[-1], n.free_flow_time[-1], n.capacity[-1], n.alpha[-1]) == (7, 1, 1500, 0.15)


def two_ways(road=(), **tags):
    g = nx.MultiDiGraph(crs="epsg:4326")
    g.add_edge(1, 2, osmid=1, highway="primary", length=2000.0, oneway=True, **dict(road))
    g.add_edge(1, 2, osmid=2, length=300.0, oneway=True, **dict(road) | tags)
    return g


@pytest.mark.parametrize(
    "added",
    [{}, {"capacity": 900}, {"capacity": 900, "travel_time": 120.0}, {"cap": 9e3, "time": 2}],
)
@pytest.mark.parametrize(
    "tags",
    [
        {},
        {"highway": np.nan},
        {"highway": "proposed", "maxspeed": "50"},
        {"highway": "construction"},
        {"highway": "platform"},
        {"highway": "service", "access": "no"},
        {"highway": "['service', 'footway']"},
        {"highway": "residential", "motor_vehicle": "private"},
    ],
)
def test_osm_closes_what_cars_may_not_use(added, tags):
    result = traffic.assign(two_ways(added, **tags), {(1, 2): 100})
    assert result.flow.tolist() == [100, 0] and result.network.free_flow_time[0] == 2
    assert "1 links are closed" in result.notes[0]


def test_osm_in_its_other_forms(tmp_path):
    g = two_ways({"toll": "yes", "lanes": "3"}, highway="footway")
    nx.write_graphml(
        nx.MultiDiGraph(
            [(u, v, {k: str(x) for k, x in d.items()}) for u, v, d in g.edges(data=True)]
        ),
        tmp_path / "g",
    )
    turned = nx.MultiGraph([(2, 1, data | {"from": 1, "to": 2}) for *_, data in g.edges(data=True)])
    line = shapely.LineString([(0, 0), (0.01, 0)])
    write(
        tmp_path / "g.gpkg",
        [line] * 2,
        u=[1, 1],
        v=[2, 2],
        osmid=[1, 2],
        highway=["primary", "footway"],
        length=[2e3, 3e2],
        oneway=["True"] * 2,
        lanes=["3"] * 2,
        toll=["yes"] * 2,
    )
    for form in g, nx.read_graphml(tmp_path / "g"), turned, tmp_path / "g.gpkg":
        result = traffic.assign(form, {(1, 2): 100})
        assert result.flow.tolist() == [100, 0] and result.network.capacity[0] == 3600
        assert "holds no amount" in result.notes[0]


def write(path, shapes, crs="EPSG:4326", driver=None, **fields):
    arrays = [np.array(own, object if isinstance(own[0], str) else None) for own in fields.values()]
    pyogrio.raw.write(
        path,
        shapely.to_wkb(shapes),
        arrays,
        list(fields),
        geometry_type=shapes[0].geom_type,
        crs=crs,
        driver=driver,
    )


def test_lines_and_zones_alone(case):
    case("gis_no_node_columns")
    write("points.geojson", list(shapely.points([(0, 0.001), (0.01, 0.001)])), TAZ=[1, 4])
    assert assign("net.geojson od.csv --zones points.geojson")[0] == [
        1000,
        300,
        1000,
        300,
        300,
        1000,
    ]
    x = 500000
    lines = [
        [(x, 0), (x + 1000, 0)],
        [(x + 1000.5, 0), (x + 2000, 0)],
        [(x + 1500, 0), (x + 1500, 900)],
    ]
    write(
        "roads.shp",
        list(map(shapely.LineString, lines)),
        "EPSG:32631",
        length=[1, 1, 0.9],
        speed=[60, 30, 30],
        lanes=[2, 1, 1],
    )
    write(
        "zones.gpkg",
        [shapely.box(2.999, -0.01, 3.005, 0.01), shapely.box(3.005, -0.01, 3.04, 0.005)],
        name=[1, 4],
    )
    command = "roads.shp od.csv --zones zones.gpkg --column zones.zone_id=name --lane-capacity 900 --two-way"
    ratios, notes = assign(command, "volume_capacity")
    assert ratios[:6] == pytest.approx([1000 / 1800, 300 / 1800, 1000 / 900, 300 / 900, 0, 0])
    assert "within 1 m" in notes and "end on the middle of features 2" in notes


def test_other_gis_files(case, capsys):
    case("other_gis_files")
    cells = {"tail": [1, 4], "head": [4, 1], "time": [2.0, 2.0], "capacity": [900.0, 900.0]}
    points = [[(0.0, 0.0), (0.5, 0.2), (1.0, 0.0)], [(1.0, 0.0), (0.0, 0.0)]]
    for name, driver in ("net.shp", None), ("net.fgb", None), ("net.gdb", "OpenFileGDB"):
        write(
            name,
            list(map(shapely.LineString, points)),
            driver=driver,
            **{k: np.array(v, float) for k, v in cells.items()},
        )
    geo = {"primary_column": "geometry", "columns": {"geometry": {"encoding": "linestring"}}}
    arrow = cells | {
        "geometry": [[{"x": x, "y": y} for x, y in own] for own in points],
        "tags": [[1, 2], []],
    }
    pq.write_table(pa.table(arrow, metadata={"geo": json.dumps(geo)}), "net.parquet")
    features = [
        {
            "type": "Feature",
            "geometry": None,
            "properties": {k: v[i] for k, v in cells.items()} | {"tags": [1, 2]},
        }
        for i in (0, 1)
    ]
    Path("net.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    for kind in "dbf", "fgb", "gdb", "parquet", "geojson":
        assert sorted(assign(f"net.{kind} od.csv")[0]) == [300, 1000]
    assert traffic.read_network("net.parquet").data.shapes[0].tolist() == list(map(list, points[0]))
    Path("net.kml").write_text("<kml/>")
    assert main(["assign", "net.kml", "od.csv"]) == 2 and "is KML" in capsys.readouterr().err


def test_declared_sizes_are_refused(case, capsys, monkeypatch):
    case("oversized_compressed")
    monkeypatch.setitem(traffic.data.ids.LIMITS, "pairs", 10**6)
    with h5py.File("big.omx", "w") as file:
        file.create_dataset("data/m", (90000, 90000), "f4", chunks=(256, 4096), fillvalue=1.0)
    pq.write_table(pa.table({"from": np.ones(25_000_000, "i1")}), "big.parquet")
    for files in ["big.parquet", "od.csv"], ["net.csv", "big.omx"]:
        assert main(["assign", *files]) == 2 and "past the limit" in capsys.readouterr().err
