"""Finding the pages and files that an earlier command left in a folder, beside new results."""

import json
from contextlib import suppress
from pathlib import Path

_PAGES = ("report.html", "comparison.html", "study.html")


class EarlierOutputs:
    """The outputs that a folder holds before a command writes into it."""

    def __init__(self, folder: Path) -> None:
        paths = [folder / name for name in (*_PAGES, *_listed_files(folder))]
        if (folder / "run.npz").is_file():  # The folder is that of a study's run.
            paths.append(folder.resolve().parent.parent / "study.html")
        self._stamps = {path: stamp for path in paths if (stamp := _stamp(path))}

    def notes(self) -> list[str]:
        """Name the outputs that are still as they were."""
        left = [str(path) for path, stamp in self._stamps.items() if _stamp(path) == stamp]
        if not left:
            return []
        return [f"left from an earlier run, and not about these results: {', '.join(left)}"]


def _listed_files(folder: Path) -> list[str]:
    """Return the files that the folder's summary.json lists. A missing or damaged summary lists none."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        names = json.loads((folder / "summary.json").read_text("utf-8"))["files"]
        return [name for name in names if (folder / name).is_file()]
    return []


def _stamp(path: Path) -> tuple[int, int] | None:
    """Return what changes when a file is replaced, or None if there is no such file."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_mtime_ns
