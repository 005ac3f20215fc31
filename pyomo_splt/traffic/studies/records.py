"""`run.npz`: what a study keeps of a run beside the usual files, to know it again and to open it as a Result.

Version 1 is a NumPy archive. Its `header` has the `digest` of the run's inputs, the solver's `message`, `history`
and demand `balance` (residual and gap), and the names of the `classes`. The arrays are the solver's `totals` and
`prices` (empty if it had none), `class_flow`, with a row of vehicles for each class, and `travel` as in
`state.npz`.
"""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core import archives
from pyomo_splt.core.arrays import Floats, Sparse, places_of
from pyomo_splt.core.errors import InputError
from pyomo_splt.core.solution import Balance, Iteration, Solution, Status
from pyomo_splt.traffic.outputs import stored, summaries
from pyomo_splt.traffic.result import Result
from pyomo_splt.traffic.scenario.instance import Instance

FILE = "run.npz"
_LAYOUT = archives.ArchiveLayout(
    "pyomo_splt run",
    1,
    ("digest", "message", "history", "balance", "classes"),
    ("totals", "prices", "class_flow", "travel"),
)


class RunRecord(NamedTuple):
    summary: dict[str, Any]
    header: dict[str, Any]
    arrays: dict[str, Any]

    @property
    def class_flow(self) -> dict[str, Floats]:
        return dict(zip(self.header["classes"], self.arrays["class_flow"], strict=True))


def save(path: Path, digest: str, result: Result) -> None:
    solution = result._solution
    header = {
        "digest": digest,
        "message": solution.message,
        "history": [asdict(row) for row in solution.history],
        "balance": solution.balance and solution.balance[2:],
        "classes": list(result.class_flow),
    }
    vectors = {name: getattr(solution, name) for name in ("totals", "prices")}
    arrays = {name: np.zeros(0) if vector is None else vector for name, vector in vectors.items()}
    arrays |= {
        "class_flow": np.array(list(result.class_flow.values())),
        "travel": summaries.travel_on_links(result),
    }
    archives.save(path, _LAYOUT, header | arrays)


def load(folder: Path, digest: str) -> RunRecord:
    """Raises unless the folder holds the whole of the run with this digest."""
    header, arrays = archives.load(folder / FILE, _LAYOUT)
    if header["digest"] != digest:
        raise InputError(f"{folder} now holds a run with other inputs; run the study again")
    try:
        summary = json.loads((folder / "summary.json").read_text("utf-8"))
        for name in summary["files"]:
            (folder / name).stat()
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{folder} is not whole ({error}); run the study again") from None
    return RunRecord(summary, header, arrays)


def as_result(record: RunRecord, state: stored.Stored, instance: Instance) -> Result:
    summary, header = record.summary, record.header
    totals, prices = (
        array if len(array := record.arrays[name]) else None for name in ("totals", "prices")
    )
    solution = Solution(
        Status(summary["status"]),
        header["message"],
        point=None if totals is None else _point(state, instance),
        totals=totals,
        prices=prices,
        balance=header["balance"] and Balance(np.zeros(0), {}, *header["balance"]),
        bound=summary["lower_bound"],
        gap=summary["relative_gap"],
        seconds=summary["solve_seconds"],
        history=[Iteration(**row) for row in header["history"]],
        **{
            name: summary[name]
            for name in ("objective", "iterations", "algorithm", "subsolver", "workers", "feasible")
        },
    )
    result = Result(instance.with_trips(solution.point or ()), solution)
    result.notes, result.class_flow = list(summary["notes"]), record.class_flow
    return result


def _point(state: stored.Stored, instance: Instance) -> list[Sparse]:
    """Each origin's flows on the arcs of its class, and after them any trips that vary."""
    assert state.pairs is not None
    arcs = len(instance.layout.tail)
    places = {layer.name: places_of(layer.arc, arcs) for layer in instance.layers}
    point, by_origin = [], np.split(state.pairs.trips, state.pairs.pair_ptr[1:-1])
    for origin, flows, trips in zip(instance.origins, state.by_origin(), by_origin, strict=False):
        layer, varying = origin.layer, trips[: len(trips) if origin.terms else 0]
        flows = Sparse.single(places[layer.name][flows.idx], flows.value)
        point.append(flows.followed_by(len(layer.arc), layer.pce * varying))
    return point
