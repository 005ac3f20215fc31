"""A search over designs resumes from the checkpoints that releases wrote."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from stored_searches import SEARCHES, TRIALS_DONE

from pyomo_splt.traffic.projects.record import Record

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize("name", SEARCHES)
def test_a_released_checkpoint_is_resumed_and_its_trials_are_not_repeated(
    name, tmp_path, monkeypatch
):
    search = SEARCHES[name]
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
    assert rows[0].iteration > TRIALS_DONE
    assert done
    assert [recorded.count(design) for design in done] == [1] * len(done)  # As the file is read.
