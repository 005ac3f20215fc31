"""Run the tutorial, and photograph the maps that it writes. It needs Playwright, and Chromium on the PATH."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

DOCS = Path(__file__).resolve().parent
PAGES = {
    "base": "base/report.html",
    **{name: f"{name}.html" for name in ("widened", "school", "tolls")},
    "study": "study/study.html#view=Change in both ways",
}


def main() -> None:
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


if __name__ == "__main__":
    main()
