"""A planner at the report, in a real browser: on a desktop's screen, and on a phone's."""

from pathlib import Path

import pytest
from roads import grid

from pyomo_splt import traffic
from pyomo_splt.cli import main

EVIL = "<img src=x onerror=alert(1)>"
LINKS = f"""link_id,from,to,name,free_flow_time,capacity,preload,alpha
10,1,2,High Street,2,100,30,1
11,2,1,High Street,2,100,0,1
12,1,2,Service Road,3,100,0,1
{EVIL},2,3,{EVIL},2,100,0,1
14,3,4,{EVIL},2,100,0,1
15,4,5,Ferry,9,1,0,0
"""


@pytest.fixture(autouse=True)
def town(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("links.csv").write_text(LINKS)
    Path("nodes.csv").write_text(
        "node_id,x,y\n1,0,0\n2,1000,0\n3,1000,3000\n4,5000,3000\n5,5000,6000\n"
    )
    solve().write("base", report=True, counts={10: 500})


def solve(changes=None, **options):
    cars = traffic.TrafficClass("car", {(1, 5): 200, (2, 1): 50})
    classes = [cars, traffic.TrafficClass("lorry", {(1, 5): 20}, pce=2.5)]
    return traffic.assign(
        traffic.read_network("links.csv", nodes="nodes.csv", changes=changes), classes, **options
    )


def show(page, name="base/report.html"):
    page.goto(Path(name).absolute().as_uri())


def find(page, text):
    page.fill("#search", text)
    return page.locator("#found button").all_inner_texts()


def picked(page):
    """The link's name, and its figures."""
    name, *lines = page.inner_text("#picked p").splitlines()
    return name, {line.rpartition(" ")[0].strip(): line.rpartition(" ")[2] for line in lines}


def middle(page):
    page.locator("#map").scroll_into_view_if_needed()
    box = page.locator("#map").bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def zoom(page):
    return float(page.get_attribute("#map", "data-zoom"))


def test_a_link_is_found_by_id_nodes_or_name_and_markup_stays_text(page):
    show(page)
    assert find(page, "12") == ["Service Road: 1 → 2, link 12"]
    assert (
        find(page, "2>1")
        == find(page, "2 1")
        == find(page, "2 → 1")
        == ["High Street: 2 → 1, link 11"]
    )
    assert len(find(page, "high st")) == 2 and len(find(page, "4")) == 2
    assert find(page, "<b>none</b>") == [] and "<b>none</b>" in page.inner_text("#found")
    assert find(page, EVIL)[0] == f"{EVIL}: 2 → 3, link {EVIL}"
    page.press("#search", "Enter")
    assert picked(page)[0].endswith(EVIL) and page.locator("img, b").count() == 0


def test_a_row_zooms_to_its_link_whose_figures_add_up(page):
    show(page)
    page.locator("#worst tr").nth(1).click()
    name, figures = picked(page)
    own = {label: float(value) for label, value in figures.items()}
    assert name.endswith("link 10") and zoom(page) > 1.2
    assert own["car (vehicles)"] + 2.5 * own["lorry (vehicles, at 2.5 PCE each)"] == pytest.approx(
        own["flow (PCE)"], abs=1
    )
    assert own["flow (PCE)"] + own["preload"] == own["volume (flow + preload)"]
    listed = page.inner_text("#congested")
    assert "Ferry" not in listed and "2 → 3 → 4 (2 links)" in listed


def test_parallel_and_opposite_links_are_each_picked(page):
    show(page)
    find(page, "10")
    page.press("#search", "Enter")
    (x, y), seen = middle(page), []
    for down in range(-12, 36, 4):
        page.mouse.click(x + 3 * down, y + down)
        seen += [picked(page)[0][-2:]] if page.is_visible("#picked") else []
    assert list(dict.fromkeys(seen)) == ["11", "10", "12"]


@pytest.mark.slow
def test_the_view_survives_a_resize_and_travels_in_the_address(page):
    show(page)
    pictures = set()
    for title in ("Volume/capacity", "Flow", "Delay", "Class lorry"):
        page.get_by_label(title, exact=True).check()
        pictures.add(page.locator("#map").evaluate("own => own.toDataURL()"))
    find(page, "11")
    page.press("#search", "Enter")
    before = zoom(page), picked(page)
    page.set_viewport_size({"width": 1000, "height": 600})
    other = page.context.browser.new_page()
    other.goto(page.url)
    for tab in (page, other):
        assert (zoom(tab), picked(tab)) == before and tab.get_by_label("Class lorry").is_checked()
        tab.mouse.move(middle(tab)[0], middle(tab)[1] - 4)
        assert "link 11" in tab.inner_text("#tip")
    assert len(pictures) == 4


def test_the_keyboard_does_everything(page):
    show(page)
    for key in ("Tab", "1", "2", "ArrowDown", "Enter"):
        page.keyboard.press(key)
    assert picked(page)[0].endswith("link 12")
    before = zoom(page)
    for key in ("Escape", "+", "ArrowUp", "ArrowUp", "Enter"):
        page.keyboard.press(key)
    assert zoom(page) == pytest.approx(2 * before, abs=0.02) and not page.is_visible("#picked")
    for key in ("ArrowDown", "ArrowDown", "Enter", "Tab", "Enter", "0", "Shift+Tab", "ArrowRight"):
        page.keyboard.press(key)
    assert "link 1" in picked(page)[0] and zoom(page) == 1 and "view=Flow" in page.url
    page.locator("#congested button").first.press("Enter")
    assert picked(page)[0].startswith(EVIL)


def test_on_a_phone(page):
    phone = page.context.browser.new_page(
        viewport={"width": 360, "height": 700}, has_touch=True, is_mobile=True
    )
    traffic.compare("base", "base").report("same.html", ["a" * 90, "b"])
    for name in ("same.html", "base/report.html"):
        show(phone, name)
        assert phone.evaluate("document.documentElement.scrollWidth") <= 360
    phone.fill("#search", "11")
    phone.locator("#found button").tap()
    before, (x, y), touch = zoom(phone), middle(phone), phone.context.new_cdp_session(phone)
    for kind, reach in (("touchStart", 30), ("touchMove", 60), ("touchMove", 90), ("touchEnd", 0)):
        points = [
            {"x": x + side * reach, "y": y, "id": k} for k, side in enumerate((-1, 1)) if reach
        ]
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    assert zoom(phone) == pytest.approx(3 * before, rel=0.02) and picked(phone)[0].endswith(
        "link 11"
    )
    phone.touchscreen.tap(x, y + 7)
    assert (
        picked(phone)[0].endswith("link 10")
        and phone.evaluate("document.documentElement.scrollWidth") <= 360
    )


def test_a_comparison_says_how_far_to_trust_it(page):
    Path("new.csv").write_text("link_id,from,to,free_flow_time,capacity\n99,1,4,5,100\n")
    after = solve("new.csv")
    after.write("bypass")
    assert main(["compare", "bypass", "base", "--report"]) == 0
    show(page, "comparison.html")
    assert page.inner_text("h1") == "From bypass to base" and page.locator(".warning").count() == 0
    assert "1 → 4\t99\tremoved" in page.inner_text(
        "#altered"
    ) and "After\tbase\tconverged" in page.inner_text("#runs")
    assert f"{traffic.compare('bypass', 'base').users_benefit:,.0f}" in page.inner_text("dl")
    assert "Before: new.csv adds 1 links" in page.inner_text("ul")
    page.locator("#changes button").first.click()
    assert abs(float(picked(page)[1]["change"])) > 100
    traffic.compare(after, solve("new.csv", iteration_limit=0)).report("early.html")
    show(page, "early.html")
    assert "stopped early (iteration limit)" in page.inner_text(".warning")


def test_a_change_within_the_accuracy_is_drawn_as_none(page):
    rough, exact = (traffic.assign(*grid(0), gap=gap) for gap in (1e-3, 1e-12))
    assert abs(rough.flow - exact.flow).max() > 1e-3
    traffic.compare(rough, exact).report("noise.html")
    show(page, "noise.html")
    assert set(page.evaluate("JSON.parse(links.textContent).views[0].colour")) == {0}
    assert "No link changes by more than" in page.inner_text("main")


def test_the_chart_of_an_early_stop_ends_at_its_last_point(page):
    result = traffic.assign(*grid(0), iteration_limit=2)
    result.write("early", report=True)
    show(page, "early/report.html")
    assert (
        page.locator("#convergence circle").count() == 3
        and page.locator("#convergence text").last.text_content() == "2"
    )
    assert "stopped early" in page.inner_text(".warning")


@pytest.mark.parametrize(
    "address", ["127.0.0.1:port", "127.0.0.1:99999", "no where", "bad://127.0.0.1:-1"]
)
def test_a_bad_dashboard_address_is_an_error_of_usage(address, capsys):
    Path("od.csv").write_text("origin,destination,trips\n1,5,1\n")
    assert (
        main(["assign", "links.csv", "od.csv", "--workers", "1", "--dashboard-address", address])
        == 2
    )
    assert "dashboard_address" in (said := capsys.readouterr().err) and "Traceback" not in said
