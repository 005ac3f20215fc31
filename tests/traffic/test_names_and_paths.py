"""Names in any alphabet, encodings, stored indexes, long cells and odd paths."""

import csv
import os
import re
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_networks import saved

from pyomo_splt import InputError, traffic
from pyomo_splt.traffic.data.matrices import write_omx
from pyomo_splt.traffic.formats.table import simplify

BOTH_WAYS = [(1, 2), (2, 1)]
TOWNS = {"from": ["Zürich", "Bern"], "to": ["Bern", "Zürich"]}
ODD_NAMES = ["am;pm", "a!b #1 50%25 [x] утро"] + ([] if os.name == "nt" else ["why?"])


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def decomposed(text):
    return unicodedata.normalize("NFD", text)


def roads(**more):
    geopandas = pytest.importorskip("geopandas")
    line = pytest.importorskip("shapely").LineString([(8, 47), (6, 46)])
    cells = {"from": [1, 2], "to": [2, 1], "time": [10.0, 10.0], "capacity": [1e3, 1e3]} | more
    return geopandas.GeoDataFrame(cells, geometry=[line, line.reverse()], crs=4326)


def ranged(frame, name, start=0, step=1):
    index = pytest.importorskip("pandas").RangeIndex(start, start + step * len(frame), step)
    return frame.set_axis(index.rename(name))


@settings(derandomize=True, max_examples=50, database=None)
@given(st.text(st.characters(max_codepoint=127)))
def test_a_latin_name_is_matched_by_its_letters_and_digits(text):
    assert simplify(f"a{text}") == "a" + re.sub("[^a-z0-9]", "", text.lower())


@pytest.mark.parametrize(
    ("one", "other"),
    [("утро", "вечер"), ("朝", "夕"), ("दिन", "दान"), ("früh", "fräh"), ("€", "$")],
)
def test_a_matrix_is_found_by_its_own_name_alone(one, other):
    saved("one.csv", f"origin,destination,{other}\n1,2,7\n")
    with pytest.raises(InputError):
        traffic.read_demand("one.csv", matrix=one)
    saved("both.csv", f"origin,destination,{other},{one}\n1,2,7,5\n")
    write_omx("both.omx", [1, 2], {other: np.diag([7.0], 1), one: np.diag([5.0], 1)})
    for file in ("both.csv", "both.omx"):
        assert traffic.read_demand(file, matrix=decomposed(one.upper())).trips.tolist() == [5]


def test_columns_formulas_and_class_tolls_in_another_alphabet():
    header = "от,до,time (мин),capacity (авт/ч),delay,уклон,шум,toll_такси,toll_фура"
    saved("links.csv", f"{header}\n1,2,10,1000,Подъём,3,50,1,2\n")
    network = traffic.read_network(
        "links.csv", columns={"from": "ОТ", "to": "до"}, delays={"подъём": "free_flow_time + уклон"}
    )
    classes = [traffic.TrafficClass(name, {(1, 2): 1}, toll_weight=1) for name in ("Такси", "Фура")]
    result = traffic.assign(network, classes)
    assert network.capacity.tolist() == [1000]
    assert result.class_cost["Такси"] == pytest.approx([14])
    assert result.class_cost["Фура"] == pytest.approx([15])


def test_fields_in_another_alphabet_are_all_written():
    result = traffic.assign(roads(улица=["а", "б"], район=["в", "г"]), {(1, 2): 1})
    result.write("out", geopackage=True)
    written = pytest.importorskip("geopandas").read_file("out/links.gpkg")
    assert written[["улица", "район"]].to_numpy().tolist() == [["а", "в"], ["б", "г"]]


def test_parquet_keeps_link_ids_that_pandas_stored_as_a_range():
    ranged(roads(), "link_id").to_parquet("links.parquet")
    assert traffic.read_network("links.parquet").link_ids == [0, 1]


def test_parquet_keeps_origins_that_pandas_stored_as_a_range():
    trips = pytest.importorskip("pandas").DataFrame({"destination": [20, 10], "trips": [3, 4]})
    ranged(trips, "origin", 10, 10).to_parquet("trips.parquet")
    demand = traffic.read_demand("trips.parquet")
    assert [demand.zones[i] for i in demand.origin] == [10, 20]


@pytest.mark.parametrize("suffix", ["gpkg", "fgb", "geojson", "shp"])
def test_an_encoding_does_not_garble_a_unicode_layer(suffix):
    roads(**TOWNS).to_file(f"links.{suffix}")
    network = traffic.read_network(f"links.{suffix}", encoding="cp1252")
    assert set(network.nodes) == {"Zürich", "Bern"}


@pytest.mark.parametrize(("field", "encoding"), [("Höhe", "cp1252"), ("высота", "cp1251")])
def test_a_shapefile_in_a_code_page_with_a_blank_integer(field, encoding):
    cells = pytest.importorskip("pandas").array([1, None], "Int64")
    roads(**{field: cells}).to_file("links.shp", encoding=encoding)
    os.remove("links.cpg")
    network = traffic.read_network("links.shp", encoding=encoding, columns={"toll": field})
    assert network.toll.tolist() == [1, 0]


@pytest.mark.parametrize("name", ODD_NAMES)
def test_odd_characters_in_a_path(name):
    roads().to_file("links.shp")
    traffic.assign(roads(), {(1, 2): 1}).write(name, geopackage=True, parquet=True)
    for part in [*Path().glob("links.*"), *Path(name).glob("links.*")]:
        part.rename(Path(name, name + part.suffix))
    for suffix in ("gpkg", "parquet", "shp"):
        assert traffic.read_network(Path(name, f"{name}.{suffix}")).links == BOTH_WAYS
    write_omx(Path(name, f"{name}.omx"), [1, 2], {name: np.diag([5.0], 1)})
    assert traffic.read_demand(Path(name, f"{name}.omx"), matrix=name).trips.tolist() == [5]


def test_a_long_shape_in_a_csv_file():
    limit = csv.field_size_limit()
    points = ", ".join(f"{8 + i / 3e5!r} {47 + i / 7e5!r}" for i in range(5000))
    saved("long.csv", f'from,to,time,capacity,geometry\n1,2,1,9,"LINESTRING ({points})"\n')
    assert len(traffic.read_network("long.csv").data.shapes[0]) == 5000
    assert csv.field_size_limit() == limit


def test_a_row_of_totals_under_the_link_ids_gets_a_note():
    saved("links.csv", "link_id,from,to,time,capacity\n1,1,2,1,9\n2,2,3,1,9\nTotal,3,5,2,18\n")
    notes = traffic.read_network("links.csv").provenance.notes
    assert any("looks like a row of totals" in note for note in notes)
