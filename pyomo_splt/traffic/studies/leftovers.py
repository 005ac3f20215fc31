"""Removing what an earlier definition of a study wrote, and nothing else.

A file is removed only on evidence that a study wrote it there: a run's files are those that its
`run.npz` vouches for, and the day's files are those that the last `study.json` describes.
"""

import json
import shutil
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pyomo_splt.core.files import SCRATCH_PATTERN
from pyomo_splt.traffic.studies import records
from pyomo_splt.traffic.studies.names import folder_in


class LastReport(NamedTuple):
    """What a folder's `study.json` describes. Paths are relative to that folder."""

    run_folders: list[str]
    day_files: dict[str, list[str]]  # By scenario.

    @staticmethod
    def read(folder: Path) -> "LastReport":
        """A report that is missing or damaged describes nothing."""
        try:
            summary = json.loads((folder / "study.json").read_text("utf-8"))
            day_files = {}
            for scenario, totals in summary["scenarios"].items():
                # Release 0.5.1 did not list a day's files.
                names = ["daily.csv"] if totals else []
                if scenario == summary["base"] and summary["counts"]:
                    names += ["counts.csv", "counts.svg"]
                names = summary.get("day_files", {}).get(scenario, names)
                names = [name for name in names if name == Path(name).name]
                day_files[scenario] = [f"{folder_in(folder, scenario)}/{name}" for name in names]
            return LastReport([run["folder"] for run in summary["runs"]], day_files)
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return LastReport([], {})


def remove_files(folder: Path, names: Iterable[str], kept: Collection[str] = ()) -> None:
    """Remove the named files but those `kept`, and any folder in this one that they leave empty."""
    # Where a system ignores case, two names may be one file.
    kept_files = [folder / name for name in kept]
    for name in names:
        path = folder / name
        if not path.is_file() or any(map(path.samefile, kept_files)):
            continue
        path.unlink()
        with suppress(OSError):  # A folder that still holds something stays.
            for parent in Path(name).parents[:-1]:
                (folder / parent).rmdir()


def remove_dropped_runs(folder: Path, wanted: Iterable[Path], last: LastReport) -> list[str]:
    """Remove the study's runs whose folders are not `wanted`, and return those folders' names.

    A copy that the user made of a run, under another name, is not the study's.
    """
    wanted_folders = [path for path in wanted if path.exists()]
    removed = []
    for record in sorted(folder.glob(f"*/*/{records.FILE}")):
        place = record.parent
        name = place.relative_to(folder).as_posix()
        is_linked = place.is_symlink() or place.parent.is_symlink()
        if is_linked or any(map(place.samefile, wanted_folders)):
            continue
        key = records.key_of(place)
        if name in last.run_folders or (key and folder_in(folder, *key) == name):
            remove_scratch(place)
            remove_files(folder, [f"{name}/{file}" for file in records.own_files(place)])
            removed.append(name)
    return removed


def remove_scratch(folder: Path) -> None:
    """A master that is killed while it writes leaves a scratch folder."""
    for scratch in folder.glob(SCRATCH_PATTERN):
        shutil.rmtree(scratch, ignore_errors=True)
