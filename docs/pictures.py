"""Photograph the maps that the tutorial writes, and the dashboard after a solve with `Blocks`.

Name `maps`, `study` or `dashboard` to make only those pictures. It needs Playwright, and Chromium on the PATH.
"""

import contextlib
import re
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

import pyomo.environ as pyo
from distributed import Client
from playwright.sync_api import sync_playwright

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


def photograph_dashboard() -> None:
    """Solve the multicommodity example on two workers, while a browser shows dask's status page."""
    example = runpy.run_path(str(DOCS.parent / "examples" / "multicommodity.py"))
    model = example["by_blocks"](example["grid"](17))
    with (
        Client(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as client,
        sync_playwright() as playwright,
    ):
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


if __name__ == "__main__":
    subjects = {
        "maps": photograph_maps,
        "study": photograph_study,
        "dashboard": photograph_dashboard,
    }
    for subject in sys.argv[1:] or subjects:
        subjects[subject]()
