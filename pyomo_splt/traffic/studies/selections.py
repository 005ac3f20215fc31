"""A scenario's select links, added over the periods from the files of its runs."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.formats.table import write_table
from pyomo_splt.traffic.formats.written import read_written
from pyomo_splt.traffic.studies import records
from pyomo_splt.traffic.studies.records import FinishedRun, RunRecord

LINKS = "select_link.csv"
PAIRS = "select_link_pairs.csv"
_NAMING_A_LINK = ("from", "to", "link_id")
_NAMING_A_PAIR = ("selected", "class", "origin", "destination")

# For each selection's name, its flows on the links by column: "flow", and any "flow_CLASS".
Selected = dict[str, dict[str, Floats]]


def _table(run: FinishedRun, record: RunRecord, name: str) -> dict[str, list[str]] | None:
    """Read one of a run's two files of selections. None means that the run selects nothing."""
    if name not in record.summary["files"]:
        return None
    records.check_files(run.folder, record, record.files.keys() & {name})
    return read_written(run.folder / name)


def of_run(run: FinishedRun, record: RunRecord, network: Network) -> Selected:
    """Return the flows of a run's selections. One that carries no traffic is left out."""
    table = _table(run, record, LINKS)
    if table is None:
        return {}
    links = zip(network.links, network.link_ids, strict=True)
    place = {(str(tail), str(head), str(name)): i for i, ((tail, head), name) in enumerate(links)}
    rows = zip(*(table[name] for name in _NAMING_A_LINK), strict=True)
    link = np.array([place[row] for row in rows], int)
    selected = np.array(table["selected"], object)
    flows = {
        name: np.array(cells, float) for name, cells in table.items() if name.startswith("flow")
    }
    found: Selected = {}
    for name in dict.fromkeys(table["selected"]):
        own = selected == name
        found[name] = {
            column: np.bincount(link[own], flow[own], len(network.tail))
            for column, flow in flows.items()
        }
    return found


def write_links(path: Path, selected: Selected, links: Mapping[str, list[object]]) -> None:
    """Write a day's selections in the form of a run's. `links` has the columns that name the day's links."""
    of_classes = [name for columns in selected.values() for name in columns if name != "flow"]
    class_columns = list(dict.fromkeys(of_classes))
    rows = []
    for name, columns in selected.items():
        for i in np.flatnonzero(columns["flow"] > 0).tolist():
            tail, head, link_id = (links[column][i] for column in _NAMING_A_LINK)
            by_class = [float(columns[c][i]) if c in columns else None for c in class_columns]
            rows.append((name, tail, head, float(columns["flow"][i]), link_id, *by_class))
    write_table(path, ["selected", "from", "to", "flow", "link_id", *class_columns], rows)


def write_pairs(path: Path, weighted_runs: Iterable[tuple[FinishedRun, float]]) -> None:
    """Write each selection's trips by class and pair, added over these runs with their weights."""
    trips: dict[tuple[str, ...], float] = defaultdict(float)
    for run, weight in weighted_runs:
        if table := _table(run, run.record(with_state=False), PAIRS):
            pairs = zip(*(table[name] for name in _NAMING_A_PAIR), strict=True)
            for pair, flow in zip(pairs, table["flow"], strict=True):
                trips[pair] += weight * float(flow)
    write_table(path, [*_NAMING_A_PAIR, "flow"], ((*pair, flow) for pair, flow in trips.items()))
