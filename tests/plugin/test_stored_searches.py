"""A search over designs resumes from the checkpoints that releases wrote."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from stored_searches import JUDGED_OTHERWISE, SEARCHES, SEARCHES_2, TRIALS_DONE

from pyomo_splt import InputError
from pyomo_splt.traffic.projects.record import Record

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize("name", SEARCHES | SEARCHES_2)
def test_a_released_checkpoint_is_resumed_and_its_trials_are_not_repeated(
    name, tmp_path, monkeypatch
):
    search = (SEARCHES | SEARCHES_2)[name]
    best = search(tmp_path, threads=1)
    with np.load(STORED / name) as stored:
        done = stored["designs"][stored["is_exact"]].tolist()
    recorded = []
    add = Record.add

    def watched(record, design, tried):
        recorded.append(design.tolist())
        add(record, design, tried)

    monkeypatch.setattr(Record, "add", watched)
    path = shutil.copy(STORED / name, tmp_path)
    rows = []
    resumed = search(tmp_path, threads=1, checkpoint=path, callback=rows.append)
    assert resumed == pytest.approx(best, rel=1e-6)
    # Two widths of one road are no variants of links, so their search has no use for the stored cuts.
    assert rows[0].iteration > (len(done) if "two-widths" in name else TRIALS_DONE)
    assert done
    assert [recorded.count(design) for design in done] == [1] * len(done)  # As the file is read.


@pytest.mark.parametrize("name", SEARCHES)
def test_a_released_checkpoint_of_another_search_is_refused(name, tmp_path):
    other = next(other for other in SEARCHES if other != name)
    with pytest.raises(InputError, match="another problem"):
        SEARCHES[name](tmp_path, checkpoint=shutil.copy(STORED / other, tmp_path))


@pytest.mark.parametrize("name", JUDGED_OTHERWISE)
def test_released_trials_that_were_judged_by_another_rule_do_not_count(name, tmp_path):
    search = JUDGED_OTHERWISE[name]
    path = shutil.copy(STORED / name, tmp_path)
    lines = []
    resumed = search(tmp_path, threads=1, checkpoint=path, tee=lines.append)
    assert resumed == pytest.approx(search(tmp_path, threads=1), rel=1e-6)
    assert any("do not count" in line for line in lines)
