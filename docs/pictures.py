"""Photograph the maps that the tutorial writes, dask's status page, and the page /splt.

Name `maps`, `study`, `dashboard` or `jobs` to make only those pictures. It needs Playwright, and Chromium on the PATH.
"""

import contextlib
import re
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

import networkx as nx
import pandas as pd
import pyomo.environ as pyo
from distributed import Client
from playwright.sync_api import sync_playwright

from pyomo_splt import traffic

DOCS = Path(__file__).resolve().parent
PAGES = {
    "base": "base/report.html",
    **{name: f"{name}.html" for name in ("widened", "school", "tolls")},
    "study": "study/study.html#view=Change in both ways",
}


def photograph_maps() -> None:
    """Run the tutorial, and photograph its maps."""
    blocks = re.findall(
        r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text("utf-8"), re.DOTALL
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        sync_playwright() as playwright,
    ):
        exec("\n".join(blocks), {})
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 760, "height": 620})
        for name, page in PAGES.items():
            file, _, view = page.partition("#")
            tab.goto(f"{Path(file).resolve().as_uri()}#{view}")
            key, frame = (tab.locator(part).first.bounding_box() for part in (".key", "#frame"))
            both = key | {"height": frame["y"] + frame["height"] - key["y"]}
            tab.screenshot(path=DOCS / "pictures" / f"{name}.png", clip=both, full_page=True)


def photograph_study() -> None:
    """Run the tutorial's study with a further scenario that has fewer trips, and photograph its page's top."""
    tutorial = (DOCS / "tutorial.md").read_text("utf-8")
    script = "\n".join(re.findall(r"```python\n(.*?)```", tutorial, re.DOTALL))
    last = '"both ways": "both_ways.csv"'
    script = script.replace(last, f'{last}, "recession": traffic.Scenario(demand_multiplier=0.8)')
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        sync_playwright() as playwright,
    ):
        exec(script, {})
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 900, "height": 620})
        tab.goto(Path("study/study.html").resolve().as_uri())
        changes = tab.locator("#scenario-changes").bounding_box()
        top = {"x": 0, "y": 0, "width": 900, "height": changes["y"] + changes["height"] + 12}
        tab.screenshot(path=DOCS / "pictures" / "study_page.png", clip=top, full_page=True)


def two_workers() -> Client:
    """Start a cluster on this machine."""
    return Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )


def photograph_dashboard() -> None:
    """Solve the multicommodity example on two workers, while a browser shows dask's status page."""
    example = runpy.run_path(str(DOCS.parent / "examples" / "multicommodity.py"))
    model = example["by_blocks"](example["grid"](17))
    with two_workers() as client, sync_playwright() as playwright:
        solver = pyo.SolverFactory("splt")
        # A first solve has the workers import the package, which would otherwise fill the picture.
        solver.solve(example["by_blocks"](example["grid"](5)), options={"scheduler": client})
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 1200, "height": 640})
        tab.goto(client.dashboard_link)
        tab.locator("canvas").first.wait_for()
        solver.solve(model, options={"scheduler": client})
        tab.wait_for_timeout(1500)  # The page is updated at intervals.
        tab.mouse.move(500, 150, steps=5)  # A task shows its name while the pointer is over it.
        tab.get_by_text("splt-build").first.wait_for()
        top_half = {"x": 0, "y": 0, "width": 1200, "height": 424}
        tab.screenshot(path=DOCS / "pictures" / "blocks.png", clip=top_half)


def run_three_jobs(client: Client) -> None:
    """Run a solve, a choice of projects and a study, on a grid of roads."""
    roads = nx.convert_node_labels_to_integers(nx.grid_2d_graph(6, 6))
    nx.set_edge_attributes(roads, 1, "free_flow_time")
    nx.set_edge_attributes(roads, 50, "capacity")
    demand = {(origin, 35 - origin): 60 for origin in range(6)}
    traffic.assign(roads, demand, algorithm="pbj", scheduler=client)

    projects = pd.DataFrame(
        {"project": f"bridge {k + 1}", "cost": 1, "from": 12 + k, "to": 18 + k, "capacity": 100}
        for k in range(6)
    )
    traffic.choose_projects(roads, demand, projects, 2, scheduler=client)

    periods = {"peak": demand, "off-peak": traffic.Period(demand, capacity_factor=3)}
    scenarios = {"today": None, "growth": traffic.Scenario(demand_multiplier=1.2)}
    with tempfile.TemporaryDirectory() as folder:
        traffic.Study(roads, periods, scenarios).run(Path(folder, "forecast"), scheduler=client)


def photograph_jobs() -> None:
    """Photograph the page /splt after a job of each kind."""
    with two_workers() as client, sync_playwright() as playwright:
        run_three_jobs(client)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 1000, "height": 640})
        tab.goto(client.dashboard_link.replace("/status", "/splt"))
        tab.locator("section.study").wait_for()
        tab.screenshot(path=DOCS / "pictures" / "dashboard.png", full_page=True)


if __name__ == "__main__":
    subjects = {
        "maps": photograph_maps,
        "study": photograph_study,
        "dashboard": photograph_dashboard,
        "jobs": photograph_jobs,
    }
    for subject in sys.argv[1:] or subjects:
        subjects[subject]()
