"""What skims cost beside their solve, and how quickly a region's report opens and pans. Prints Markdown.

It needs Playwright, and Chromium on the PATH.
"""

import shutil
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from common import files, machine, parser, table, verdict
from playwright.sync_api import sync_playwright

from pyomo_splt import traffic

REGION = {"toll_weight": 0.1, "distance_weight": 0.25}
# The milliseconds between frames while the map moves a little in each.
PANNING = """async () => {
  const map = document.getElementById("map"), gaps = [];
  let last = await new Promise(requestAnimationFrame);
  for (let i = 0; i < 60; i++) {
    map.dispatchEvent(new KeyboardEvent("keydown", { key: i % 20 < 10 ? "ArrowLeft" : "ArrowRight" }));
    const now = await new Promise(requestAnimationFrame);
    gaps.push(now - last);
    last = now;
  }
  return gaps;
}"""


def skims() -> Iterator[tuple[Any, ...]]:
    inputs = {name: files(given.networks, name) for name in ("Winnipeg", "ChicagoSketch", "Austin")}
    traffic.assign(*inputs["Winnipeg"]).skims()  # It loads the kernels.
    for name, (network, trips) in (inputs | {"The region": given.region}).items():
        runs, read = [], (traffic.read_network(network), traffic.read_demand(trips))
        for _ in range(given.repeats):
            result, began = traffic.assign(*read, gap=1e-6, **REGION), time.perf_counter()
            result.skims(of=["toll"])
            runs.append((result.solve_seconds, time.perf_counter() - began))
        solve, skim = map(statistics.median, zip(*runs, strict=True))
        yield name, solve, skim, skim / solve, verdict(skim <= solve)


def report() -> Iterator[tuple[Any, ...]]:
    network = traffic.read_network(given.region[0], nodes=given.nodes)
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        traffic.assign(network, given.region[1], gap=1e-4, **REGION).write(folder, report=True)
        browser, runs = playwright.chromium.launch(executable_path=shutil.which("chromium")), []
        for _ in range(given.repeats):
            tab, began = browser.new_page(), time.perf_counter()
            tab.goto((page := Path(folder, "report.html")).as_uri())
            tab.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")
            opened, gaps = time.perf_counter() - began, tab.evaluate(PANNING)
            runs.append((opened, statistics.median(gaps), max(gaps)))
        opened, usual, longest = map(statistics.median, zip(*runs, strict=True))
        yield page.stat().st_size / 1e6, opened, usual, longest, verdict(opened <= 3 and usual < 34)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("region", type=Path, nargs=2, help="its network and its trips")
    arguments.add_argument("nodes", type=Path, help="its nodes' coordinates")
    arguments.add_argument("--repeats", type=int, default=3)
    given = arguments.parse_args()
    print(machine())
    table("Skims after a solve to 1e-6", ["network", "solve, s", "skims, s", "ratio", ""], skims())
    table("The region's report", ["MB", "opens in, s", "frame, ms", "longest, ms", ""], report())
