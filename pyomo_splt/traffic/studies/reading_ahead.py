"""Having a cluster's workers read a study's files of trips, which are its largest inputs.

A worker leaves what it has read in the scratch folder, for the runs. So each file is read once, and a later
change to it cannot reach a run. Whatever the workers leave unread, the master reads, and it reports any fault.
"""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pyomo_splt.cluster.executor import Supplies
from pyomo_splt.traffic.studies.jobs import Job
from pyomo_splt.traffic.studies.placing import Site
from pyomo_splt.traffic.studies.reading import DemandFile, InputReader, pickled_demand

_PICKLE = "demand"  # The name of a job's one file.


class _Stamp(NamedTuple):
    """Tells a file from another at the same path on another host."""

    size: int
    modified: int
    inode: int

    @staticmethod
    def of(path: Path) -> "_Stamp | None":
        try:
            found = os.stat(path)
        except (OSError, ValueError):
            return None
        return _Stamp(found.st_size, found.st_mtime_ns, found.st_ino)


def read_on_workers(site: Site, reader: InputReader, files: Iterable[DemandFile]) -> None:
    """Give the reader the demands that the workers can read."""
    if not site.executor.workers:  # The master has nothing better to do until some come.
        return
    file_of = {_job(file): file for file in dict.fromkeys(files) if os.path.isfile(file.path)}
    for job, done, _ in site.carry_out_all(list(file_of)):
        if done is None or done.reply is None:
            continue
        with suppress(OSError):
            kept = site.scratch.file_of(done.reply)
            (done.bench / _PICKLE).replace(kept)
            # The results open their runs from this copy, whatever becomes of the file.
            reader.adopt(file_of[job], done.reply, kept.read_bytes())


def _job(file: DemandFile) -> Job:
    arguments = (file, file.path.absolute(), _Stamp.of(file.path))
    return Job(f"read {file.path.name}", _read, arguments)


def _read(_: Supplies, bench: Path, file: DemandFile, absolute: Path, stamp: _Stamp) -> str | None:
    """Read a demand into the bench, and return its name. None means that the master's file is not here."""
    if _Stamp.of(absolute) != stamp:
        return None
    name, content = pickled_demand(file._replace(path=absolute), known_as=file.path)
    (bench / _PICKLE).write_bytes(content)
    return name
