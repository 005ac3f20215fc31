"""What the pages say of a scenario, its counts and its select links, and how they work on a phone."""

import re
from datetime import UTC, datetime, timedelta

import pytest
from roads import read_csv

from pyomo_splt import traffic

# Each road is two-way. Roads 10 and 12 are parallel, and road 16 is closed.
LINKS = """link_id,from,to,name,kind,free_flow_time,capacity
10,1,2,High Street,main,2,600
12,1,2,Service Road,minor,2.2,300
13,2,3,Bridge,main,2,900
14,3,4,Mill Lane,minor,2,900
15,2,5,Church Lane,minor,2,900
16,4,5,Ford,minor,2,0
"""
NODES = "node_id,x,y\n1,0,0\n2,1000,0\n3,2000,0\n4,2000,1000\n5,1000,1000\n"
COUNTS = """link_id,direction,class,count,screenline
13,AB,car,1500,river
13,AB,lorry,50,river
14,both,,700,
15,AB,,210,north
"""
CARS = {(1, 4): 600, (1, 5): 200, (4, 1): 100, (2, 3): 30}


def solve(folder, links="links.csv", changes=None, **options):
    network = traffic.read_network(
        folder / links, nodes=folder / "nodes.csv", changes=changes, two_way=True
    )
    cars = traffic.TrafficClass("car", CARS)
    lorries = traffic.TrafficClass("lorry", {(1, 4): 50}, pce=2, closed=[15])
    return traffic.assign(network, [cars, lorries], gap=1e-10, **options)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """A folder with the pages of two runs and of their comparison."""
    folder = tmp_path_factory.mktemp("town")
    tables = {
        "links": LINKS,
        "nodes": NODES + "6,-3000,-2000\n",
        "counts": COUNTS,
        "works": "link_id,capacity\n12,0\n13,1200\n",
    }
    for name, text in tables.items():
        (folder / f"{name}.csv").write_text(text)
    outputs = {"report": True, "counts": folder / "counts.csv", "by": "kind"}
    solve(folder).write(folder / "base", select_link=[(3, 4)], **outputs)
    works = solve(folder, changes=folder / "works.csv", demand_multiplier=1.1)
    works.write(folder / "works", **outputs)
    comparison = traffic.compare(folder / "base", folder / "works", by="kind")
    comparison.report(folder / "comparison.html", ["base", "works"])
    return folder


def show(page, path, address=""):
    page.goto("about:blank")
    page.goto(path.as_uri() + address)


def pick(page, text, place=0):
    """Choose a result of a search, and return its panel's text."""
    page.fill("#search", text)
    page.locator("#found button").nth(place).click()
    return page.inner_text("#picked")


def picked_name(page):
    return page.inner_text("#picked p").splitlines()[0]


def address(page):
    return "#" + page.url.partition("#")[2]


def rows(page, table):
    return [row.split("\t") for row in page.locator(f"#{table} tr").all_inner_texts()[1:]]


def links_by_colour(page, title):
    """Return the links of each colour of a view, as "from>to", by the colour's meaning."""
    data = page.evaluate("JSON.parse(links.textContent)")
    view = next(view for view in data["views"] if view["title"] == title)
    found = {}
    for tail, head, colour in zip(data["tails"], data["heads"], view["colour"], strict=True):
        found.setdefault(view["key"][colour][0], set()).add(f"{tail}>{head}")
    return found


def test_a_page_names_its_scenario_its_changes_and_when_it_was_made(page, town, tmp_path):
    for name in ("works/report.html", "comparison.html"):
        show(page, town / name)
        assert "works" in page.inner_text("h1")
        made = re.search("made on (.*) UTC", page.inner_text("#byline"))[1]
        age = datetime.now(UTC) - datetime.strptime(made + "Z", "%Y-%m-%d at %H:%M%z")
        assert timedelta(0) <= age < timedelta(hours=1)
        page.get_by_text("The other changes").click()
        changes = page.locator(".changes").last.inner_text()
        assert "link 13 (2>3): capacity 900 becomes 1200" in changes
        assert "the trips of class car are multiplied by 1.1" in changes
    assert "becomes" not in page.locator(".changes").first.inner_text()

    network = traffic.read_network(town / "links.csv", two_way=True)
    traffic.assign(network, CARS).write(tmp_path / "plain", report=True)
    show(page, tmp_path / "plain/report.html")
    assert "No table of changes" in page.inner_text(".changes")

    network.capacity *= 2
    network.toll[network.find((2, 3))] = 4
    traffic.assign(network, CARS).write(tmp_path / "edited", report=True)
    show(page, tmp_path / "edited/report.html")
    assert page.locator(".changes li").all_inner_texts() == [
        "capacity is multiplied by 2 on 10 links",
        "link 13 (2>3): toll 0 becomes 4",
    ]


def test_a_link_that_a_table_removes_is_among_the_changes(save_table):
    links = save_table("link_id,from,to,time,capacity,dir\n1,1,2,10,1000,0\n")
    one_way = save_table("link_id,dir\n1,1\n")
    network = traffic.read_network(links, changes=one_way, columns={"direction": "dir"})
    changes = traffic.assign(network, {(1, 2): 100}).summary()["changes"]
    assert any(line.endswith("removes 1 links: 2>1") for line in changes)


def test_a_select_link_is_drawn_and_is_in_each_panel(page, town):
    show(page, town / "base/report.html")
    assert rows(page, "selections") == [["3>4", "650"]]
    page.click("#selections button")
    assert page.get_by_label("Select link 3>4").is_checked()
    colours = links_by_colour(page, "Select link 3>4")
    assert colours["selected"] == {"3>4"}
    assert colours["carries its traffic"] == {"1>2", "2>3"}
    # 600 cars and 50 lorries go on to node 4, and 30 cars do not.
    panel = pick(page, "2>3")
    assert "flow (PCE) 730" in panel
    assert "selected flow (PCE), via 3>4: 700" in panel
    assert "via 3>4: 0" in pick(page, "2>5")


def test_every_count_is_shown_and_the_worst_colours_the_link(page, town):
    show(page, town / "base/report.html")
    pick(page, "2>3")
    assert page.locator("#picked li").all_inner_texts() == [
        "Count of car: 1,500, assigned 630, GEH 26.7",
        "Count of lorry: 50, assigned 50, GEH 0.0",
    ]
    # The link's dot is just below the map's middle. A white dot would have only a thin black rim.
    is_black = """() => {
        const pixels = map.getContext("2d").getImageData(map.width / 2, map.height / 2, 1, 20).data;
        return pixels.filter((red, k) => k % 4 === 0 && red === 0 && pixels[k + 3] === 255).length > 4;
    }"""
    page.wait_for_function(is_black)
    page.get_by_role("button", name="Close").click()
    page.wait_for_function(is_black)
    data = page.evaluate("JSON.parse(links.textContent)")
    dots = [(data["tails"][i] + ">" + data["heads"][i], fits) for i, fits in data["counted"]]
    assert dots == [("3>4", True), ("4>3", True), ("2>5", True), ("2>3", False)]
    for way in ("3>4", "4>3"):
        assert "Count of all vehicles (both directions): 700, assigned 750" in pick(page, way)
    assert rows(page, "screenlines") == [
        ["river", "1,550", "680", "-870", "0.439"],
        ["north", "210", "200", "-10", "0.952"],
    ]


def test_totals_by_a_column_and_the_benefit_by_origin(page, town):
    def main_road_time(run):
        links = [
            row for row in read_csv(town / run / "links.csv") if row["link_id"] in ("10", "13")
        ]
        vehicles = [float(row["flow_car"]) + float(row["flow_lorry"]) for row in links]
        return sum(count * float(row["time"]) for count, row in zip(vehicles, links, strict=True))

    before = main_road_time("base")
    after = main_road_time("works")
    show(page, town / "base/report.html")
    assert rows(page, "travel")[0][::2] == ["main", f"{before:,.0f}"]
    show(page, town / "comparison.html")
    assert "Travel by kind" in page.inner_text("main")
    expected = ["main: time", f"{before:,.0f}", f"{after:,.0f}", f"{after - before:+,.0f}"]
    assert expected in rows(page, "travel")
    origins = {zone: float(gain.replace(",", "")) for zone, gain in rows(page, "origins")}
    benefits = traffic.compare(town / "base", town / "works").benefit_by_origin
    assert origins == pytest.approx({str(zone): gain for zone, gain in benefits.items()}, abs=0.5)
    assert next(iter(origins)) == "1"


def test_a_closed_link_says_so(page, town):
    show(page, town / "base/report.html")
    assert "Closed to all traffic" in pick(page, "4>5")
    assert "Closed to lorry" in pick(page, "2>5")
    assert "Closed" not in pick(page, "2>3")
    assert links_by_colour(page, "Volume/capacity")["closed"] == {"4>5", "5>4"}
    assert links_by_colour(page, "Class lorry")["closed"] == {"4>5", "5>4", "2>5", "5>2"}
    show(page, town / "comparison.html")
    assert "Closed after" in pick(page, "12")
    assert "Closed before and after" in pick(page, "16")


def test_an_address_survives_a_changed_network(page, town, tmp_path):
    """The new network has its rows in another order, reaches much further, and lacks road 10."""
    header, _, *others = LINKS.splitlines()
    new_rows = [header, "9,6,1,New Road,main,2,900", *reversed(others)]
    (tmp_path / "new.csv").write_text("\n".join(new_rows))
    solve(town, tmp_path / "new.csv").write(tmp_path, report=True)
    show(page, town / "base/report.html")
    addresses = {}
    for road in ("10", "12"):
        for direction in (0, 1):
            pick(page, road, direction)
            addresses[picked_name(page)] = address(page)
    assert len(set(addresses.values())) == 4

    for name, saved in addresses.items():
        show(page, town / "comparison.html", saved)
        assert picked_name(page) == name
        show(page, tmp_path / "report.html", saved)
        if name.endswith("link 10"):
            assert not page.is_visible("#picked")
            assert "link 10" in page.inner_text("#notice")
            continue
        assert picked_name(page) == name
        # The place is still the road's middle, so Enter picks the road.
        page.press("#map", "Escape")
        page.press("#map", "Enter")
        assert picked_name(page).endswith("link 12")

    show(page, town / "base/report.html", "#link=13")
    assert picked_name(page) == "Bridge: 2 → 3, link 13"
    show(page, town / "base/report.html", "#links=0")
    assert picked_name(page).endswith("link 10")
    assert "older address" in page.inner_text("#notice")


def test_an_address_does_not_take_a_row_number_for_an_id(page, tmp_path):
    parallel = "a,b,1,100\na,b,1.1,200\n"
    for name, text in (("old", parallel), ("new", "c,a,1,100\n" + parallel)):
        (tmp_path / f"{name}.csv").write_text("from,to,time,capacity\n" + text)
        result = traffic.assign(tmp_path / f"{name}.csv", {("a", "b"): 300})
        result.write(tmp_path / name, report=True)
    for place, capacity in enumerate((100, 200)):
        show(page, tmp_path / "old/report.html")
        pick(page, "a>b", place)
        show(page, tmp_path / "new/report.html", address(page))
        assert picked_name(page).startswith("a → b")
        assert f"\ncapacity {capacity}" in page.inner_text("#picked")


def test_a_study_names_its_runs_and_takes_their_addresses(page, town, tmp_path):
    network = traffic.read_network(town / "links.csv", nodes=town / "nodes.csv", two_way=True)
    scenarios = {"base": None, "works": traffic.Scenario(changes=town / "works.csv")}
    traffic.Study(network, {"am": CARS}, scenarios, outputs={"report": True}).run(tmp_path)
    show(page, tmp_path / "works/am/report.html")
    assert page.inner_text("h1").startswith("works / am")
    assert "capacity 900 becomes 1200" in page.inner_text(".changes")
    pick(page, "12", 1)
    show(page, tmp_path / "study.html", address(page))
    assert picked_name(page) == "Service Road: 2 → 1, link 12"


def test_a_saved_place_is_sharp_as_soon_as_the_page_has_loaded(page, town):
    """With timers stopped, the picture must already be the one that a later redrawing gives."""
    page.add_init_script("window.setTimeout = () => 0")
    show(page, town / "base/report.html", "#link=14")
    at_first = page.evaluate("map.toDataURL()")
    page.evaluate("dispatchEvent(new Event('resize'))")
    assert page.evaluate("map.toDataURL()") == at_first


def test_the_arrow_keys_move_through_the_results(page, town):
    show(page, town / "base/report.html")
    page.fill("#search", "lane")
    names = page.locator("#found button").all_inner_texts()
    keys = ("ArrowDown", "ArrowDown", "ArrowDown", "ArrowUp", "End", "ArrowDown", "Home")
    for key, place in zip(keys, (0, 1, 2, 1, 3, 3, 0), strict=True):
        page.keyboard.press(key)
        assert page.inner_text(":focus") == names[place]
    page.keyboard.press("ArrowUp")
    assert page.get_attribute(":focus", "id") == "search"
    for key in ("ArrowDown", "ArrowDown", "Enter"):
        page.keyboard.press(key)
    assert picked_name(page) == names[1]


@pytest.mark.parametrize(("width", "height"), [(390, 720), (667, 340)])
def test_a_tapped_roads_figures_are_in_view_on_a_phone(page, town, width, height):
    phone = page.context.browser.new_page(
        viewport={"width": width, "height": height}, has_touch=True, is_mobile=True
    )
    show(phone, town / "base/report.html")
    pick(phone, "2>3")
    phone.get_by_role("button", name="Close").tap()
    # The map's lower edge is at the foot of the screen, so there is no room below it.
    phone.evaluate("map.scrollIntoView({block: 'end'})")
    box = phone.locator("#map").bounding_box()
    phone.touchscreen.tap(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2 + 8)
    assert picked_name(phone) == "Bridge: 2 → 3, link 13"

    boxes = [phone.locator(part).bounding_box() for part in ("#map", "#picked p", "#picked ul")]
    for box in boxes:
        assert 0 <= box["x"] <= width - box["width"]
        assert -1 <= box["y"] <= height - box["height"] + 1
    assert min(boxes[0]["width"], boxes[0]["height"]) > 200
    assert phone.evaluate("picked.scrollHeight <= picked.clientHeight")
    assert phone.evaluate("document.documentElement.scrollWidth") <= width
