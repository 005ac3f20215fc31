"""A study's folders have names that NTFS and APFS accept."""

import json
import sys
from pathlib import Path
from urllib.parse import unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_splt.traffic import Study
from pyomo_splt.traffic.studies import names

TRIPS = {(1, 2): 900}
DEVICES = ["nul", "AUX", "con", "prn", "com1", "LPT9", "com²", "conin$"]


@pytest.fixture(autouse=True)
def in_a_folder_with_links(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("links.csv").write_text("from,to,free_flow_time,capacity\n1,2,10,1000\n", "utf-8")


def folders():
    return {path.relative_to("out").as_posix() for path in Path("out").glob("*/*") if path.is_dir()}


@given(st.sampled_from(["", *DEVICES]), st.text(' .%6Ea:*"/\\\té', min_size=1, max_size=4))
def test_a_folders_name_is_safe_and_tells_its_own_name(start, rest):
    for name in filter(None, [start, start + rest]):
        folder = names.folder_name(name)
        assert unquote(folder) == name
        assert folder.split(".")[0].rstrip().casefold() not in map(str.casefold, DEVICES)
        assert folder[-1] not in ". " and not set(folder) & set(':*"/\\\t')


def test_a_studys_folders_avoid_the_names_that_windows_reserves():
    study = Study("links.csv", {"con": TRIPS}, {"nul": None, "aux.1": None, "null": None})
    assert study.run("out").ok
    assert folders() == {"%6Eul/%63on", "%61ux.1/%63on", "null/%63on"}
    assert study.run("out").solved == []


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot hold a folder named nul")
def test_a_released_folder_with_a_devices_name_is_kept(monkeypatch):
    study = Study("links.csv", {"aux": TRIPS}, {"nul": None})
    with monkeypatch.context() as patch:
        patch.setattr(names, "folder_name", lambda name: name)
        study.run("out")
    results = study.run("out")
    assert results.solved == [] and results["nul", "aux"].flow.tolist() == [900]
    assert folders() == {"nul/aux"} and Path("out/nul/daily.csv").exists()
    assert json.loads(Path("out/study.json").read_bytes())["runs"][0]["folder"] == "nul/aux"
    Study("links.csv", {"am": TRIPS}).run("out")
    assert not Path("out/nul").exists()
