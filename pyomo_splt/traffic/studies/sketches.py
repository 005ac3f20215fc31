"""A run's network as far as its folder tells: the links, with their ids, lines, preloads and other columns.

Days and maps need no more than that. The figures that the folder lacks, such as the capacities, are NaN, so
a sketch cannot be assigned.
"""

import ast
from contextlib import suppress

import numpy as np

from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.ids import Id, numbered
from pyomo_splt.traffic.data.names import caseless
from pyomo_splt.traffic.data.network import COLUMNS, Network
from pyomo_splt.traffic.data.network_data import NetworkData, Provenance
from pyomo_splt.traffic.formats.pairs import as_typed
from pyomo_splt.traffic.formats.written import read_written
from pyomo_splt.traffic.outputs import stored
from pyomo_splt.traffic.studies.records import FinishedRun

_SOURCE = "a study's folder"
_NO_PRELOADS = (
    "release 0.5.1 stored neither preloads nor which links run against their rows, "
    "so any preloads are left out, and AB is the direction of a road's first link"
)


def network_of(run: FinishedRun) -> Network:
    """Sketch the network of a finished run."""
    record = run.record()
    state = stored.load(run.folder)
    ends = [(as_typed(tail), as_typed(head)) for tail, head in state.ends]
    place = numbered(node for pair in ends for node in pair)
    count = len(ends)
    figures = {name: np.full(count, np.nan) for name in COLUMNS}
    figures["preload"] = record.arrays.get("preload", np.zeros(count))
    data = NetworkData(
        backward=record.arrays.get("backward", np.zeros(count, bool)),
        labels=state.labels or {},
        shapes=state.shapes.lines() if state.shapes else None,
        has_ids=state.link_ids is not None,
        crs=state.crs or "",
    )
    notes = [] if "preload" in record.arrays else [_NO_PRELOADS]
    return Network(
        record.summary["network"],
        nodes=list(place),
        tail=np.array([place[tail] for tail, _ in ends]),
        head=np.array([place[head] for _, head in ends]),
        link_ids=_link_ids(run, state),
        delay=np.full(count, "", object),
        data=data,
        provenance=Provenance(_SOURCE, notes=notes),
        **figures,  # type: ignore[arg-type]
    )


def _link_ids(run: FinishedRun, state: stored.Stored) -> list[Id]:
    """Return the links' ids. Where those are row numbers, only links.csv has them."""
    if state.link_ids is None:
        return [int(number) for number in read_written(run.folder / "links.csv")["link_id"]]
    return [_from_repr(text) for text in state.link_ids]


def _from_repr(text: str) -> Id:
    with suppress(ValueError, SyntaxError):
        return as_typed(ast.literal_eval(text))
    return text


def caveats_for_counts(network: Network, by: str | None) -> list[str]:
    """Return what a comparison with counts must say if the network is a sketch. Refuse a column that it lacks."""
    if network.provenance.source != _SOURCE:
        return []
    if by is not None and caseless(by) in (*COLUMNS, "delay"):
        raise InputError(f"a study's folder does not keep the links' {by}; use Study.run's results")
    return network.provenance.notes
