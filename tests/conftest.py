import logging
import os
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import settings
from small_networks import LINKS

PACKAGE = Path(__file__).parent.parent / "pyomo_splt"

# Each dask process asks the system for its load twice a second. Under Wine that takes a whole core.
if sys.platform == "win32":
    os.environ.setdefault("DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL", "60s")
    os.environ.setdefault("DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__DISK", "False")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


class _OurDeprecations(logging.Handler):
    """Pyomo logs its deprecations, so the filters of `pyproject.toml` cannot see them."""

    def emit(self, record):
        message = "".join(record.getMessage().split())
        caller = message.partition("calledfrom")[2]
        if "DEPRECATED" in message and str(PACKAGE).replace(" ", "") in caller:
            raise DeprecationWarning(record.getMessage())


@pytest.fixture(scope="session", autouse=True)
def deprecations_of_pyomo_are_errors():
    handler = _OurDeprecations()
    logging.getLogger("pyomo").addHandler(handler)
    yield
    logging.getLogger("pyomo").removeHandler(handler)


@pytest.fixture(scope="session")
def networks():
    folder = os.environ.get("SPLT_NETWORKS")
    if not folder:
        pytest.skip("SPLT_NETWORKS does not name a folder of public networks")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def tntp(networks):
    return lambda name: [networks / name / f"{name}_{kind}.tntp" for kind in ("net", "trips")]


@pytest.fixture(scope="module")
def browser():
    """Headless Chromium, which takes a second to start. Playwright's event loop ends with the module."""
    path = (
        os.environ.get("SPLT_BROWSER") or shutil.which("chromium") or shutil.which("google-chrome")
    )
    if not path:
        pytest.skip("no Chromium on PATH or in SPLT_BROWSER")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=path, args=["--disable-quic"])
        yield chromium
        chromium.close()


@pytest.fixture
def page(browser):
    """A page with a profile of its own. A script error fails the test."""
    context = browser.new_context(viewport={"width": 1280, "height": 720})
    tab = context.new_page()
    errors = []
    tab.on("pageerror", lambda error: errors.append(error))
    yield tab
    context.close()
    assert not errors


@pytest.fixture
def case(tmp_path, monkeypatch):
    def enter(name, **files):
        shutil.copytree(Path(__file__).parent / "cases" / name, tmp_path, dirs_exist_ok=True)
        monkeypatch.chdir(tmp_path)
        for stem, text in files.items():
            Path(f"{stem}.csv").write_text(text)

    return enter


@pytest.fixture
def save_table(tmp_path):
    """Return a function that writes a table to a new file, and gives its path."""

    def save(text, name=None):
        (path := tmp_path / (name or f"{len(list(tmp_path.iterdir()))}.csv")).write_text(text)
        return path

    return save


@pytest.fixture
def two_roads(tmp_path, monkeypatch):
    """Two roads, whose times are 10 + flow and 20 + flow."""
    monkeypatch.chdir(tmp_path)
    Path("links.csv").write_text(LINKS)
    Path("od.csv").write_text("origin,destination,trips\n1,2,30\n")
