"""A long job shows a bar in a terminal, and nowhere else."""

import sys

import pytest

from pyomo_splt.core import progress


def shown_by_a_job(capsys, delay=0.0):
    with progress.Bar("runs", 2, delay) as bar:
        bar.show(1)
        bar.above(print)("a line of the log")
        bar.show(2, "gap 1e-3")
    captured = capsys.readouterr()
    assert captured.out == "a line of the log\n"
    return captured.err


def test_a_terminal_shows_the_bar_and_is_left_clean(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    shown = shown_by_a_job(capsys)
    assert "] 1/2 runs" in shown
    assert "] 2/2 runs, gap 1e-3" in shown
    assert shown.endswith(" \r")


@pytest.mark.parametrize(
    ("is_terminal", "is_quiet", "delay"), [(False, False, 0), (True, True, 0), (True, False, 600)]
)
def test_no_bar_in_a_file_or_for_a_quiet_or_short_job(
    capsys, monkeypatch, is_terminal, is_quiet, delay
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    with progress.quiet(is_quiet), progress.quiet(False):
        assert shown_by_a_job(capsys, delay) == ""
