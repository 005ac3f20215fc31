"""Having a cluster's workers read a study's files of trips, and try its tables of changes.

A worker leaves what it has read in the scratch folder, for the runs. So each file is read once, and a later
change to it cannot reach a run. Whatever the workers leave undone, the master does, and it reports any fault.
"""

import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pyomo_splt.cluster.executor import Supplies
from pyomo_splt.traffic.studies.definitions import Definition
from pyomo_splt.traffic.studies.jobs import Done, Job
from pyomo_splt.traffic.studies.placing import Site
from pyomo_splt.traffic.studies.plan import changed_networks, demand_files
from pyomo_splt.traffic.studies.reading import DemandFile, InputReader, pickled_demand
from pyomo_splt.traffic.studies.runs import ChangedNetwork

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


def read_on_workers(site: Site, reader: InputReader, study: Definition) -> None:
    """Give the reader the demands that the workers can read, and the changes that they find sound."""
    if not site.executor.workers:  # The master has nothing better to do until some come.
        return
    site.inputs = reader.inputs
    networks = dict.fromkeys(changed_networks(study, reader))
    files = dict.fromkeys(demand_files(study))
    network_of = {_trying_job(roads): roads for roads in networks}
    file_of = {_reading_job(file): file for file in files if os.path.isfile(file.path)}
    for job, done, _ in site.carry_out_all([*network_of, *file_of]):
        if done is None or done.reply is None:
            continue
        if job in network_of:
            reader.sound_networks.add(network_of[job])
        else:
            _adopt(site, reader, file_of[job], done)


def _adopt(site: Site, reader: InputReader, file: DemandFile, done: Done) -> None:
    """Keep a demand that a worker has read, both for the runs and for the reader."""
    with suppress(OSError):
        kept = site.scratch.file_of(done.reply)
        (done.bench / _PICKLE).replace(kept)
        # The results open their runs from this copy, whatever becomes of the file.
        reader.adopt(file, done.reply, kept.read_bytes())


def _trying_job(roads: ChangedNetwork) -> Job:
    return Job("try changes", _try_changes, (roads,), tuple(roads.needs))


def _try_changes(supplies: Supplies, _: Path, roads: ChangedNetwork) -> bool:
    """Apply a network's changes, which raises if they have a fault."""
    roads.load(supplies.inputs)
    return True


def _reading_job(file: DemandFile) -> Job:
    arguments = (file, file.path.absolute(), _Stamp.of(file.path))
    return Job(f"read {file.path.name}", _read, arguments)


def _read(_: Supplies, bench: Path, file: DemandFile, absolute: Path, stamp: _Stamp) -> str | None:
    """Read a demand into the bench, and return its name. None means that the master's file is not here."""
    if _Stamp.of(absolute) != stamp:
        return None
    name, content = pickled_demand(file._replace(path=absolute), known_as=file.path)
    (bench / _PICKLE).write_bytes(content)
    return name
