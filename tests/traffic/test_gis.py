"""GeoPackage, shapefiles, GeoJSON, Parquet, OSMnx graphs and GMNS's geometry."""

import json
import struct
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pytest
from roads import read_csv

from pyomo_splt import InputError, traffic
from pyomo_splt.cli import main

pytestmark = pytest.mark.usefixtures("town")
# In UTM zone 31N, where (500000, 0) is 3°E on the equator.
BEND = [[500000, 0], [500400, 300], [501000, 0]]


@pytest.fixture
def town(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {
        "config": "long_length,speed,crs\nkm,kph,32631",
        "node": "node_id,x_coord,y_coord,zone_id\n1,500000,0,1\n2,501000,0,2\n3,502000,0,3\n4,501000,-900,",
        "geometry": 'geometry_id,geometry\n7,"LINESTRING Z (501000 0 5, 500400 300 5, 500000 0 5)"',
        "link": "link_id,from_node_id,to_node_id,directed,length,free_speed,capacity,geometry_id,allowed_uses,grade\n"
        "a,1,2,false,1,60,100,7,,1\nb,2,3,true,1,60,100,,,2\nc,1,4,true,2,60,100,,,3\n"
        "d,4,3,true,2,60,100,,,4\ne,4,3,true,2.1,60,300,,,5\nf,1,3,true,1,60,900,,bus,6",
        "demand": "o_zone_id,d_zone_id,volume\n1,3,250\n2,1,10",
    }
    Path("town").mkdir()
    for name, text in files.items():
        Path("town", f"{name}.csv").write_text(text + "\n")


def flows(folder):
    return [float(row["flow"]) for row in read_csv(f"{folder}/links.csv")]


def lines(folder):
    features = json.loads(Path(folder, "links.geojson").read_text("utf-8"))["features"]
    return [np.array(feature["geometry"]["coordinates"]) for feature in features]


@pytest.mark.parametrize("name", ["links.gpkg", "links.parquet"])
def test_a_projected_network_goes_there_and_back(name):
    assert (
        main(
            [
                "assign",
                "town",
                "--geopackage",
                "--parquet",
                "--geojson",
                "--gap",
                "1e-13",
                "--out",
                "first",
            ]
        )
        == 0
    )
    assert pyogrio.read_info("first/links.gpkg")["crs"] == "EPSG:32631"
    assert (
        main(f"assign first/{name} town/demand.csv --geojson --gap 1e-13 --out second".split()) == 0
    )
    assert (
        flows("second") == pytest.approx(flows("first"))
        and flows("first")[2] == flows("first")[6] == 0
    )
    assert not any(
        "flow" in note or "open_to" in note
        for note in json.loads(Path("second/summary.json").read_text("utf-8"))["notes"]
    )
    for folder in ("first", "second"):
        there, back = lines(folder)[:2]
        assert there[0] == pytest.approx([3, 0], abs=1e-9) and there[1, 1] == pytest.approx(
            0.002714, abs=1e-6
        )
        assert back.tolist() == there[::-1].tolist()
    assert traffic.read_network(f"first/{name}").data.attributes["grade"].tolist() == [
        1,
        1,
        2,
        3,
        4,
        5,
        6,
    ]


def test_geojson_says_when_the_system_is_unknown(capsys):
    Path("town/config.csv").write_text("long_length,speed\nkm,kph\n")
    assert main(["assign", "town", "--geojson"]) == 0
    assert "not as WGS 84" in capsys.readouterr().err and lines("results")[0].tolist() == BEND
    assert main(["assign", "town", "--geojson", "--crs", "32631"]) == 0
    assert "WGS 84" not in capsys.readouterr().err and lines("results")[0][0, 0] == pytest.approx(3)


def write_layer(path, layer=None, **fields):
    line = struct.pack("<BII6d", 1, 2, 3, *np.ravel(BEND))
    several = struct.pack(">BII", 0, 5, 1) + line
    arrays = [
        np.array(values, object if isinstance(values[0], str) else None)
        for values in fields.values()
    ]
    pyogrio.raw.write(
        path,
        np.array([several] * len(arrays[0]), object),
        arrays,
        list(fields),
        layer=layer,
        geometry_type="MultiLineString",
        crs="EPSG:32631",
        append=Path(path).exists(),
    )


@pytest.mark.parametrize("name", ["roads.shp", "roads.geojson", "roads.gpkg"])
def test_columns_are_mapped_and_directions_read(name, capsys):
    write_layer(
        name, A=[1, 1], B=[2, 2], MINUTES=[5.0, 4.0], AB_CAP=[100, 70], BA_CAP=[50, 80], DIR=[0, -1]
    )
    assert (
        main(["check", name]) == 2
        and "give --column from=NAME, with one of A, B" in capsys.readouterr().out
    )
    columns = {"from": "A", "to": "B", "free_flow_time": "MINUTES", "capacity": "AB_CAP"}
    assert "BA_CAP, DIR" in traffic.read_network(name, columns=columns).provenance.notes[0]
    network = traffic.read_network(
        name, columns=columns | {"direction": "DIR", "capacity_ba": "BA_CAP"}
    )
    assert network.links == [(1, 2), (2, 1), (2, 1)] and network.capacity.tolist() == [100, 50, 80]
    assert network.coordinates == {1: (500000, 0), 2: (501000, 0)} and not network.provenance.notes
    with pytest.raises(InputError, match="no column 'AB_CAPS'"):
        traffic.read_network(name, columns=columns | {"capacity": "AB_CAPS"})


def test_layers_and_faults_are_named():
    for layer, capacity in (("am", 5.0), ("pm", -1.0)):
        write_layer("roads.gpkg", layer, tail=[1], head=[2], time=[1.0], capacity=[capacity])
    with pytest.raises(InputError, match="give --layer, with one of am, pm"):
        traffic.read_network("roads.gpkg")
    assert traffic.read_network("roads.gpkg", layer="am").capacity.tolist() == [5]
    with pytest.raises(InputError, match="feature 1: link 1>2 has capacity -1"):
        traffic.read_network("roads.gpkg", layer="pm")
    for name in ("cut.gpkg", "cut.parquet", "cut.shp", "cut.geojson"):
        Path(name).write_bytes(Path("roads.gpkg").read_bytes()[:300])
        with pytest.raises(InputError, match=name):
            traffic.read_network(name)


def test_demand_from_parquet():
    origins = pa.array(["1", "2", "1"]).dictionary_encode()
    pq.write_table(
        pa.table({"otaz": origins, "dtaz": [3.0, 1.0, 2.0], "am": [250, 10, None]}), "od.parquet"
    )
    with pytest.raises(InputError, match="name one with --matrix"):
        traffic.read_demand("od.parquet")
    with pytest.raises(InputError, match="from 1 to 2 is blank"):
        traffic.read_demand("od.parquet", matrix="am")
    found = traffic.read_demand("od.parquet", matrix="am", blank_as_zero=True)
    assert found.to_dict() == {(1, 3): 250, (2, 1): 10, (1, 2): 0}
    pq.write_table(pa.table({"o": [1, None], "d": [2, 2], "trips": [1, 1]}), "od.parquet")
    with pytest.raises(InputError, match="row 2: origin is blank"):
        traffic.read_demand("od.parquet")


def test_an_osmnx_graph():
    class Line:
        coords = [(3.0, 0.0), (3.001, 0.001), (3.002, 0.0)]

    roads = nx.MultiDiGraph(crs="epsg:4326")
    roads.add_nodes_from([(1, {"x": 3.0, "y": 0.0}), (2, {"x": 3.002, "y": 0.0})])
    for tags in (
        {
            "highway": "primary",
            "lanes": "6",
            "maxspeed": "30 mph",
            "oneway": False,
            "geometry": Line,
        },
        {"highway": ["motorway_link", "residential"], "oneway": True},
        {"highway": "motorway", "lanes": ["3", "4"], "oneway": True, "travel_time": 90.0},
        {"highway": "footway"},
    ):
        roads.add_edge(1, 2, osmid=1, length=1609.344, **tags)
    result = traffic.assign(roads, {(1, 2): 10})
    assert result.network.capacity[:3].tolist() == [3600, 600, 6000]
    assert result.network.free_flow_time == pytest.approx([2, 1.609344 * 2, 1.5, np.inf])
    assert "by road class" in result.notes[0]
    result.write("out", geojson=True)
    assert [len(line) for line in lines("out")] == [3, 2, 2, 2]


def test_without_the_extra_the_error_says_what_to_install(monkeypatch, capsys):
    Path("roads.gpkg").touch(), Path("od.parquet").touch()
    for module in ("pyogrio", "pyproj", "pyarrow", "pyarrow.parquet"):
        monkeypatch.setitem(sys.modules, module, None)
    for command in ("roads.gpkg town", "town od.parquet", "town --geopackage", "town --parquet"):
        assert main(["assign", *command.split()]) == 2
        assert "pip install 'pyomo_splt[gis]'" in capsys.readouterr().err
    assert (
        main(["assign", "town", "--geojson"]) == 0 and "pyomo_splt[gis]" in capsys.readouterr().err
    )
