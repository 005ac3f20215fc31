"""A study's tasks, and the three ways in which one is carried out.

A job's function writes its files into a bench (see `scratch.py`), and returns a small reply. It runs in the
master's process, on a worker that shares the master's folder, or on a worker that is apart from it. In that
last case the job's inputs and files travel through dask.
"""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_splt.cluster.executor import Supplies
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.studies import records
from pyomo_splt.traffic.studies.records import FinishedRun
from pyomo_splt.traffic.studies.scratch import Scratch


@dataclass(frozen=True, eq=False)
class Job:
    """The call `function(supplies, bench, *arguments)`."""

    name: str  # As the dashboard shows it.
    function: Callable[..., object]
    arguments: tuple[object, ...] = ()
    needs: tuple[str, ...] = ()  # The names of the inputs that it finds in `supplies.inputs`.
    reference: FinishedRun | None = None  # The run whose state it finds in `supplies.file`.


class Done(NamedTuple):
    """A job's reply, and the bench that holds its files."""

    reply: Any
    bench: Path


class SentBack(NamedTuple):
    """A job's reply and its files, from a worker that is apart."""

    reply: Any
    files: dict[str, bytes]

    def on_bench(self, bench: Path) -> Done:
        """Write the files into an empty bench."""
        for name, content in self.files.items():
            (bench / name).parent.mkdir(exist_ok=True)
            (bench / name).write_bytes(content)
        return Done(self.reply, bench)


def in_master(supplies: Supplies, job: Job, scratch: Scratch) -> Done:
    """Carry out a job in the master's process."""
    bench = scratch.new_bench()
    return Done(job.function(supplies, bench, *job.arguments), bench)


def apart(supplies: Supplies, job: Job) -> SentBack:
    """Carry out a job on a worker that has been sent all that the job reads."""
    with tempfile.TemporaryDirectory(prefix="splt-") as folder:
        bench = Path(folder)
        reply = job.function(supplies, bench, *job.arguments)
        files = {name: (bench / name).read_bytes() for name in records.files_in(bench)}
        return SentBack(reply, files)


def in_shared_folder(_: Supplies, job: Job, scratch: Scratch) -> Done | None:
    """Carry out a job on a worker that reads and writes the master's folder. None means that it cannot."""
    if not scratch.is_seen():
        return None
    try:
        supplies = _from_folder(job, scratch)
        bench = _movable_bench(scratch)
    except (OSError, InputError):
        return None

    try:
        reply = job.function(supplies, bench, *job.arguments)
    except (KeyboardInterrupt, Exception):  # A run that is told to stop raises the former.
        if scratch.is_seen():
            raise
        reply = None
    if scratch.is_seen():
        return Done(reply, bench)
    scratch.discard(bench)  # The master has gone, and nobody else would remove these files.
    return None


def _from_folder(job: Job, scratch: Scratch) -> Supplies:
    """Read a job's inputs from the shared folder."""
    inputs = {name: scratch.file_of(name).read_bytes() for name in job.needs}
    state = None
    if job.reference:
        job.reference.record()  # A network's file system may still show an earlier run's files.
        state = job.reference.state
    return Supplies(inputs, state, None, must_stop=lambda: not scratch.is_seen())


def _movable_bench(scratch: Scratch) -> Path:
    """Make a bench, and raise if it belongs to another user, since the master could not empty it."""
    bench = scratch.new_bench()
    if bench.stat().st_uid != scratch.marker.stat().st_uid:
        scratch.discard(bench)
        raise PermissionError(f"{scratch.folder} is another user's")
    return bench
