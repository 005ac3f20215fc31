"""The scratch folder of one call of `Study.run`, which lies in the study's own folder.

Every task writes its files into a new *bench* in that folder, and only the master moves them into place.
So a lost worker, a task that ran twice, or one that outlives its master cannot touch a finished run.

The master leaves a marker file there. A worker that can read the marker shares the folder with the master.
"""

import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from pyomo_splt.core.files import new_scratch_name, reporting_failure
from pyomo_splt.traffic.studies import leftovers


class Scratch(NamedTuple):
    """A scratch folder, with the name of its marker, which no other folder has."""

    folder: Path
    token: str

    @property
    def marker(self) -> Path:
        return self.folder / self.token

    def is_seen(self) -> bool:
        """Whether this process can read the marker. The master removes it once it waits for no task."""
        try:
            return self.marker.read_text("utf-8") == self.token
        except (OSError, ValueError):
            return False

    def new_bench(self) -> Path:
        """Make an empty folder for one task's files."""
        bench = self.folder / uuid.uuid4().hex[:12]
        bench.mkdir(parents=True)
        return bench

    def discard(self, bench: Path) -> None:
        """Remove a bench, and the scratch folder too if a late task has made that anew."""
        shutil.rmtree(bench, ignore_errors=True)
        with suppress(OSError):  # A folder that holds something stays.
            self.folder.rmdir()

    def file_of(self, name: str) -> Path:
        """Return the file that holds the input with this name."""
        return self.folder / f"{name}.input"


@contextmanager
def opened(study: Path) -> Iterator[Scratch]:
    """Yield a new scratch folder, in the place of any that a killed master has left."""
    scratch = Scratch(study / new_scratch_name(), uuid.uuid4().hex)
    new_folders = [path for path in (study, *study.parents) if not path.exists()]
    try:
        with reporting_failure(study):
            leftovers.remove_scratch(study)
            scratch.folder.mkdir(parents=True)
            scratch.marker.write_text(scratch.token, "utf-8")
        yield scratch
    finally:
        shutil.rmtree(scratch.folder, ignore_errors=True)
        with suppress(OSError):  # These are still empty only if the study was refused.
            for path in new_folders:
                path.rmdir()
