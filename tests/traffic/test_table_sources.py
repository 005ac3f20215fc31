"""A frame, Parquet, a .dbf or a GIS layer serves wherever a CSV table does."""

import io

import numpy as np
import pandas as pd
import pytest

from pyomo_splt import InputError, traffic
from pyomo_splt.traffic.formats.reading import read_classes

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")

LINKS = pd.DataFrame(
    {"link_id": [1, 2, 3], "from": [1, 1, 3], "to": [2, 3, 2], "time": [10, 6, 6], "capacity": 1000}
)
NODES = {"node_id": [1, 2, 3], "x": [0, 2, 1], "y": [0, 0, 1]}
TRIPS = {(1, 2): 100}


@pytest.fixture(params=["frame", "csv", "parquet", "dbf", "gpkg"])
def source(request, tmp_path):
    """A function that gives columns as a table of each kind in turn."""

    def make(columns):
        frame = pd.DataFrame(columns)
        path = tmp_path / f"table.{request.param}"
        if request.param == "frame":
            return frame
        if request.param == "csv":
            frame.to_csv(path, index=False)
        elif request.param == "parquet":
            frame.to_parquet(path)
        else:
            pytest.importorskip("pyogrio").write_dataframe(frame, path)
        return path

    return make


def subarea_links(area, folder):
    network = traffic.read_network(LINKS, nodes=pd.DataFrame(NODES))
    traffic.assign(network, {(1, 2): 3000}).write(folder, subarea=area)
    return pd.read_csv(folder / "subarea" / "links.csv")["link_id"].tolist()


def test_nodes_in_a_frame_or_any_table_are_read(source):
    network = traffic.read_network(LINKS, nodes=source(NODES))
    assert network.coordinates == {1: (0, 0), 2: (2, 0), 3: (1, 1)}


def test_counts_in_any_table_are_read(source):
    fit = traffic.assign(LINKS, TRIPS).compare_counts(source({"link_id": [1], "count": [90]}))
    assert fit.flow == pytest.approx([100])


def test_counts_in_a_dbf_of_a_shapefile_are_read(tmp_path):
    table = {"link_id": [1], "count": [90]}
    points = geopandas.points_from_xy([0], [0])
    geopandas.GeoDataFrame(table, geometry=points, crs=4326).to_file(tmp_path / "k.shp")
    fit = traffic.assign(LINKS, TRIPS).compare_counts(tmp_path / "k.dbf")
    assert fit.flow == pytest.approx([100])


def test_the_layer_named_counts_is_chosen_among_several(tmp_path):
    write = pytest.importorskip("pyogrio").write_dataframe
    write(LINKS, tmp_path / "model.gpkg", layer="links")
    write(pd.DataFrame({"link_id": [1], "count": [90]}), tmp_path / "model.gpkg", layer="counts")
    fit = traffic.assign(LINKS, TRIPS).compare_counts(tmp_path / "model.gpkg")
    assert fit.flow == pytest.approx([100])


def test_turns_in_any_table_are_read(source):
    turns = source({"from": [1], "via": [3], "to": [2], "penalty": ["ban"]})
    assert traffic.assign(LINKS, {(1, 2): 3000}, turns=turns).flow == pytest.approx([3000, 0, 0])


def test_trips_in_any_table_are_read(source):
    trips = source({"origin": [1, 3], "dest": [2, 2], "trips": [1.234, 7]})
    assert traffic.read_demand(trips).to_dict() == {(1, 2): 1.234, (3, 2): 7}


def test_classes_in_any_table_are_read(source, tmp_path):
    traffic.read_demand(TRIPS).write(tmp_path / "trips.csv")
    (lorries,) = read_classes(
        source({"name": ["lorry"], "demand": [str(tmp_path / "trips.csv")], "pce": [2]})
    )
    assert lorries.pce == 2
    assert lorries.demand.to_dict() == TRIPS


def test_a_subarea_in_any_table_is_read(source, tmp_path):
    assert subarea_links(source({"link_id": [2, 3]}), tmp_path) == [2, 3]


def test_a_subarea_may_be_a_frame_of_polygons_or_of_links_with_their_lines(tmp_path):
    around_node_3 = geopandas.GeoDataFrame({"id": [1]}, geometry=[shapely.box(0.9, 0.9, 1.1, 1.1)])
    assert subarea_links(around_node_3, tmp_path) == [2, 3]
    line = shapely.LineString([(0, 0), (1, 1)])
    assert subarea_links(geopandas.GeoDataFrame({"link_id": [2]}, geometry=[line]), tmp_path) == [2]


def test_nodes_and_zones_may_be_frames_of_points():
    points = geopandas.points_from_xy(NODES["x"], NODES["y"])
    nodes = geopandas.GeoDataFrame({"node_id": [1, 2, 3]}, geometry=points, crs=32617)
    zones = geopandas.GeoDataFrame({"name": ["west", "east"]}, geometry=points[:2], crs=32617)
    network = traffic.read_network(
        LINKS, nodes=nodes, zones=zones, columns={"zones.zone_id": "name"}
    )
    assert network.zones == {"west": [1], "east": [2]}


def test_a_table_that_lacks_a_column_is_refused_by_name(source):
    with pytest.raises(InputError, match="link_id, count"):
        traffic.assign(LINKS, TRIPS).compare_counts(source({"link_id": [1], "cars": [90]}))


def test_a_pivot_table_keeps_its_destinations():
    long = pd.DataFrame({"o": [1, 2], "d": [2, 3], "t": [5, 7]})
    frame = long.pivot_table(index="o", columns="d", values="t")
    assert traffic.read_demand(frame.fillna(0)).to_dict() == {(1, 2): 5, (2, 3): 7}
    assert traffic.read_demand(frame, blank_as_zero=True).to_dict() == {(1, 2): 5, (2, 3): 7}
    with pytest.raises(InputError, match="from 1 to 3 is blank"):
        traffic.read_demand(frame)


@pytest.mark.parametrize("index_col", [0, None])
@pytest.mark.parametrize("a, b", [(1, 2), ("home", "work")])
def test_a_square_frame_is_read_by_its_labels(index_col, a, b):
    frame = pd.read_csv(io.StringIO(f"zone,{b},{a}\n{a},5,0\n{b},0,7\n"), index_col=index_col)
    assert traffic.read_demand(frame).to_dict() == {(a, b): 5, (b, a): 7}


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"start": [1, 2], "end": [2, 1], "cars": [5, 7]}),
        pd.DataFrame({"start": [1, 2], "end": [2, 1], "cars": [5, 7]}, index=[3, 8]),
        pd.DataFrame([[1, 2, 5], [2, 1, 7]]),
        pd.DataFrame(np.ones((2, 2)), columns=[1, 2]),
        pd.DataFrame(np.ones((2, 2)), index=[1, 2]),
    ],
)
def test_a_frame_whose_labels_are_not_zones_is_refused(frame):
    with pytest.raises(InputError, match="no column origin"):
        traffic.read_demand(frame)
