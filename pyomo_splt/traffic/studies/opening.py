"""`read_study`: a finished study's results, from its folder alone."""

import json
from typing import Any

from pyomo_splt.core import values
from pyomo_splt.core.errors import InputError
from pyomo_splt.core.files import PathLike
from pyomo_splt.traffic.studies import records
from pyomo_splt.traffic.studies.ledger import Ledger
from pyomo_splt.traffic.studies.outline import Key, Outline
from pyomo_splt.traffic.studies.results import StudyResults
from pyomo_splt.traffic.studies.stored_run import StoredRun
from pyomo_splt.traffic.studies.writing import FORMAT_VERSION, SUMMARY

# If a run's summary has these as study.json does, then it is the run that study.json describes.
_TELLING = ("status", "iterations", "solve_seconds", "total_time")


def read_study(folder: PathLike) -> StudyResults[StoredRun]:
    """Open the folder of a finished study. None of the study's inputs is needed.

    Parameters
    ----------
    folder : path
        A folder that ``Study.run`` or ``pyomo-splt study`` wrote, in this release or an earlier one.

    Returns
    -------
    StudyResults
        The days and comparisons. Each run opens as a `StoredRun`, which has its flows and totals.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
    >>> periods = {"am": {("home", "work"): 1000}, "pm": {("home", "work"): 500}}
    >>> _ = traffic.Study(roads, periods).run("study")
    >>> traffic.read_study("study").daily("base").flow.round().tolist()
    [1500.0]
    """
    place = values.path(folder, "folder").absolute()
    file = place / SUMMARY
    if not file.is_file():
        raise InputError(f"{folder} has no {SUMMARY}, so it holds no finished study")
    try:
        summary = json.loads(file.read_bytes())
        version = summary["format_version"]
        if version != FORMAT_VERSION:
            raise InputError(f"{file} has format version {version}, which needs a newer pyomo_splt")
        ledger = Ledger(_outline(summary), place)
        entries = {(run["scenario"], run["period"]): run for run in summary["runs"]}
        for key in ledger.keys:
            _enter(ledger, key, entries[key])
        if all(ledger.status(key) == entries[key]["status"] for key in ledger.keys):
            ledger.conclusions = [str(line) for line in summary.get("conclusions", [])]
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{file} is truncated, damaged, or not a study's") from None
    return StudyResults(ledger, ledger.stored_run)


def _outline(summary: dict[str, Any]) -> Outline:
    """Release 0.5.1 had no weights, and set every scenario against the base."""
    weights = summary.get("weights", dict.fromkeys(summary["periods"], 1.0))
    against = summary.get("against", dict.fromkeys(summary["scenarios"], summary["base"]))
    if not (weights and against and set(against.values()) <= set(against)):
        raise ValueError
    return Outline({name: values.amount(w, "a weight") for name, w in weights.items()}, against)


def _enter(ledger: Ledger, key: Key, entry: dict[str, Any]) -> None:
    """Enter a run as study.json describes it. One whose folder has changed since then counts as failed."""
    if entry["status"] == "not_run":
        return
    if entry["status"] == "failed":
        ledger.failed[key] = str(entry["error"])
        return
    folder = ledger.folder_of(key)
    try:
        record = records.load(folder, None)
    except InputError as error:
        ledger.failed[key] = str(error)
        return
    if all(record.summary[name] == entry[name] for name in _TELLING):
        ledger.enter(key, record.header["digest"], record.summary)
    else:
        ledger.failed[key] = f"{folder} holds a later run than {SUMMARY}; run the study again"
