"""Counts, and the pages in a browser."""

import json
import math
from pathlib import Path

import pytest
from roads import graph, read_csv

from pyomo_splt import InputError, traffic
from pyomo_splt.cli import main

CHAIN = graph(*((i, i + 1, 1, 0.001) for i in range(4)))
TRIPS = {(0, 4): 100, (1, 4): 300, (2, 4): 600, (3, 4): 1000}  # The flows are 100, 400, 1000, 2000.


def test_the_fit_to_counts(tmp_path):
    (tmp_path / "counts.csv").write_text(
        "from,to,count\n0,1,200\n1,2,400\n2,3,\n2,3,1200\n3,4,2200\n"
    )
    traffic.assign(CHAIN, TRIPS).write(
        tmp_path / "out", counts=tmp_path / "counts.csv", report=True
    )
    summary = json.loads((tmp_path / "out/summary.json").read_text("utf-8"))
    fit = summary["counts"]
    assert fit["percent_rmse"] == pytest.approx(100 * math.sqrt(90_000 / 4) / 1000)
    assert fit["r_squared"] == pytest.approx(2_280_000**2 / (2_480_000 * 2_107_500))
    assert [(g["from"], g["counts"]) for g in fit["groups"]] == [(0, 2), (1000, 2)]
    assert fit["groups"][1]["percent_rmse"] == pytest.approx(100 * 200 / 1700)
    geh = [float(row["geh"]) for row in read_csv(tmp_path / "out/counts.csv")]
    assert geh == pytest.approx(
        [math.sqrt(2e4 / 300), 0, math.sqrt(8e4 / 2200), math.sqrt(8e4 / 4200)]
    )
    assert fit["share_geh_under_5"] == 0.5 and "1 rows have no count" in summary["notes"][-1]
    assert (tmp_path / "out/counts.svg").read_text("utf-8").count("<circle") == 4


def test_counts_are_of_vehicles(tmp_path):
    classes = [traffic.TrafficClass("car", TRIPS), traffic.TrafficClass("truck", TRIPS, pce=3)]
    (tmp_path / "counts.csv").write_text("link_id,class,count\n1,,200\n2,truck,400\n")
    result = traffic.assign(CHAIN, classes)
    assert result.compare_counts(tmp_path / "counts.csv").flow == pytest.approx([200, 400])
    assert result.compare_counts({(0, 1): 0}).summary()["percent_rmse"] is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("link_id,count\n9,1", "line 2: network graph has no link 9"),
        ("link_id,count\n1,-1", "line 2: the count is -1"),
        ("link_id,count,class\n1,1,tram", "line 2: there is no class 'tram'"),
        ("link_id,from,to,count\n1,1,2,5", "line 2: link 1 does not run from 1 to 2"),
        ("link_id,count\n", "no counts"),
    ],
)
def test_bad_counts_stop_before_anything_is_written(tmp_path, text, message):
    (tmp_path / "counts.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        traffic.assign(CHAIN, TRIPS).write(tmp_path / "out", counts=tmp_path / "counts.csv")
    assert not (tmp_path / "out").exists()


def point_at(page, across, down):
    box = page.locator("#map").bounding_box()
    page.mouse.move(box["x"] + across * box["width"], box["y"] + down * box["height"])
    return page.inner_text("#tip") if page.is_visible("#tip") else ""


def test_the_maps_follow_the_geometry_and_zoom_pan_and_hover(tmp_path, monkeypatch, page):
    """The link is a long shallow arch, whose top is at the middle of the map's width."""
    monkeypatch.chdir(tmp_path)
    header, arch = "from,to,time,capacity,geometry\n", '"LINESTRING (0 0, 0 400, 1000 400, 1000 0)"'
    Path("before.csv").write_text(f"{header}</script>,b,1,100,{arch}\n")
    Path("after.csv").write_text(Path("before.csv").read_text("utf-8") + "</script>,b,1,100,\n")
    Path("od.csv").write_text("origin,destination,trips\n</script>,b,1234\n")
    for name in ("before", "after"):
        assert main(f"assign {name}.csv od.csv --report --out {name}".split()) == 0
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.set_viewport_size({"width": 1280, "height": 1200})
    page.goto((tmp_path / "before/report.html").as_uri())
    box = page.locator("#map").bounding_box()
    top = 0.5 + (7 - 0.2 * (box["width"] - 32)) / box["height"]
    assert point_at(page, 0.5, 0.5) == point_at(page, 0.5, 1 - top) == ""
    assert "</script> → b, link 1\nflow 1,234" in point_at(page, 0.5, top)
    point_at(page, 0.5, 0.5)
    page.mouse.wheel(0, -350)
    page.wait_for_selector("#map[data-zoom='2.01']")
    assert point_at(page, 0.5, top) == ""
    page.mouse.down()
    point_at(page, 0.5, 0.5)
    page.mouse.up()
    assert "flow 1,234" in point_at(page, 0.4, top)
    assert main(["compare", "before", "after", "--report"]) == 0
    page.goto((tmp_path / "comparison.html").as_uri())
    box = page.locator("#map").bounding_box()
    assert "flow before 1,234\nflow after 617\nchange -617" in point_at(page, 0.5, top)
    assert len(requests) == 2
