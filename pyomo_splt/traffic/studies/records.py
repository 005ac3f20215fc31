"""`run.npz`: what a study keeps of a run beside the usual files, to know it again and to open it as a Result.

It is a NumPy archive. Its `header` has the `digest` of the run's inputs, the solver's `message`, `history`
and demand `balance` (residual and gap), and the names of the `classes`. The arrays are the solver's `totals` and
`prices` (empty if it had none), `class_flow`, with a row of vehicles for each class, and `travel` as in
`state.npz`.

In version 2 the header also has the `run`'s scenario and period, and `files`, the SHA-256 of each other file of the
run. Its further arrays are the links' `preload` and `backward`, which counts need, and `listed`. That has the listed
trips of the pairs of `state.npz` if a demand model has changed them, and is otherwise empty.

Version 1 is tied to its folder only by `travel`, and its digest is that of `released.py`.
"""

import hashlib
import json
from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core import archives
from pyomo_splt.core.arrays import Floats, Sparse, places_of, stacked
from pyomo_splt.core.errors import InputError
from pyomo_splt.core.solution import Balance, Iteration, Solution, Status
from pyomo_splt.traffic.formats import pairs
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.outputs import stored, summaries
from pyomo_splt.traffic.result import Result, record_of

FILE = "run.npz"
_SUMMARY = "summary.json"
_VERSION_1 = archives.ArchiveLayout(
    "pyomo_splt run",
    1,
    ("digest", "message", "history", "balance", "classes"),
    ("totals", "prices", "class_flow", "travel"),
)
_LAYOUT = _VERSION_1._replace(
    version=2,
    header=(*_VERSION_1.header, "run", "files"),
    arrays=(*_VERSION_1.arrays, "preload", "backward", "listed"),
)
_OF_A_SUBAREA = ("links.csv", "trips.csv", "classes.csv", "turns.csv")  # In version 1.
_TRAVEL_OF_STATE = archives.ArchiveLayout(pairs.FORMAT, 5, (), ("travel",))


class RunRecord(NamedTuple):
    summary: dict[str, Any]
    header: dict[str, Any]
    arrays: dict[str, Any]

    @property
    def class_flow(self) -> dict[str, Floats]:
        return dict(zip(self.header["classes"], self.arrays["class_flow"], strict=True))

    @property
    def files(self) -> dict[str, str]:
        """The SHA-256 of each of the run's other files, by name. Version 1 has no such sums."""
        return dict(self.header.get("files", {}))


class FinishedRun(NamedTuple):
    """A run's folder, and the digest by which the run is known there."""

    folder: Path
    digest: str

    @property
    def state(self) -> Path:
        return self.folder / stored.FILE

    def record(self, with_state: bool = True) -> RunRecord:
        """Read the run's record. Raise if the folder no longer holds this run.

        A caller that will not read `state.npz` may save checking that file, which is by far the largest.
        """
        return load(self.folder, lambda version: self.digest, with_state)


def files_in(folder: Path) -> list[str]:
    """The names of the files in the folder and in its folders, relative to it."""
    paths = (path for path in folder.rglob("*") if path.is_file())
    return sorted(path.relative_to(folder).as_posix() for path in paths)


def _checksum(path: Path) -> str | None:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def save(folder: Path, key: tuple[str, str], digest: str, result: Result) -> None:
    """Add the record to a folder that holds the run's other files, and nothing else."""
    solution = record_of(result).solution
    instance = record_of(result).instance
    header = {
        "run": key,
        "files": {name: _checksum(folder / name) for name in files_in(folder)},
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
        "travel": summaries.travel_on_links(record_of(result)),
        "preload": instance.network.preload,
        "backward": instance.network.data.backward,
        "listed": stacked(origin.listed for origin in instance.origins if instance.has_models),
    }
    archives.save(folder / FILE, _LAYOUT, header | arrays)


def load(
    folder: Path, digest_of: Callable[[int], str | None] | None, with_state: bool = True
) -> RunRecord:
    """Raises unless the folder holds a whole run, with the digest that any `digest_of` gives for its version."""
    header, arrays = archives.load(folder / FILE, _LAYOUT, _VERSION_1)
    if digest_of and header["digest"] != digest_of(header["version"]):
        raise InputError(f"{folder} now holds a run with other inputs; run the study again")
    record = RunRecord(read_summary(folder), header, arrays)
    if header["version"] > 1:
        check_files(folder, record, [_SUMMARY, stored.FILE] if with_state else [_SUMMARY])
    elif not _has_travel(folder, arrays["travel"]):
        raise _written_over(folder / stored.FILE)
    return record


def check_files(folder: Path, record: RunRecord, names: Iterable[str]) -> None:
    """Raises unless these files are as the run wrote them."""
    for name in names:
        if _checksum(folder / name) != record.files[name]:
            raise _written_over(folder / name)


def key_of(folder: Path) -> list[str] | None:
    """The scenario and the period for which the folder was written, if its record has them."""
    try:
        header, _ = archives.load(folder / FILE, _LAYOUT, _VERSION_1)
    except InputError:
        return None
    return header.get("run")


def own_files(folder: Path) -> list[str]:
    """The files that a study wrote into a run's folder, less those that have been written over."""
    try:
        header, arrays = archives.load(folder / FILE, _LAYOUT, _VERSION_1)
        if header["version"] > 1:
            sums = header["files"]
            present = [name for name in files_in(folder) if name in sums]
            return [*(name for name in present if _checksum(folder / name) == sums[name]), FILE]
        if not _has_travel(folder, arrays["travel"]):
            return [FILE]
        listed = [_SUMMARY, *read_summary(folder)["files"]]
    except InputError:
        return []
    if "subarea" in listed:
        listed += [f"subarea/{name}" for name in _OF_A_SUBAREA]
    return [*(name for name in files_in(folder) if name in listed), FILE]


def _written_over(path: Path) -> InputError:
    return InputError(f"{path} is no longer the file that the study wrote; run the study again")


def read_summary(folder: Path) -> dict[str, Any]:
    """Read a run's summary.json. Raises unless all the files that it lists are there."""
    try:
        summary: dict[str, Any] = json.loads((folder / _SUMMARY).read_text("utf-8"))
        for name in summary["files"]:
            (folder / name).stat()
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder} is not whole ({error}); run the study again") from None
    return summary


def _has_travel(folder: Path, travel: Floats) -> bool:
    """Whether the folder's state is the one that was written beside a record of version 1."""
    _, arrays = archives.load(
        folder / stored.FILE, _TRAVEL_OF_STATE._replace(version=6), _TRAVEL_OF_STATE
    )
    return np.array_equal(arrays["travel"], travel, equal_nan=True)


def as_result(record: RunRecord, state: stored.Stored, instance: Instance) -> Result:
    summary = record.summary
    header = record.header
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
    result.notes = list(summary["notes"])
    result.class_flow = record.class_flow
    return result


def _point(state: stored.Stored, instance: Instance) -> list[Sparse]:
    """Each origin's flows on the arcs of its class, and after them any trips that vary."""
    assert state.pairs is not None
    arcs = len(instance.layout.tail)
    places = {layer.name: places_of(layer.arc, arcs) for layer in instance.layers}
    point = []
    by_origin = np.split(state.pairs.trips, state.pairs.pair_ptr[1:-1])
    for origin, flows, trips in zip(instance.origins, state.by_origin(), by_origin, strict=False):
        layer = origin.layer
        varying = trips[: len(trips) if origin.terms else 0]
        flows = Sparse.single(places[layer.name][flows.idx], flows.value)
        point.append(flows.followed_by(len(layer.arc), layer.pce * varying))
    return point
