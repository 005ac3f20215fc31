"""Checkpoints: the iterate in a file that a later solve of the same problem resumes from.

Files are NumPy archives, which docs/architecture.md describes. None depends on the method, the subsolver
or the number of workers.
"""

import math
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_splt.core import archives
from pyomo_splt.core.arrays import Floats, Sparse
from pyomo_splt.core.budget import Budget
from pyomo_splt.core.errors import InputError
from pyomo_splt.core.problem import Problem
from pyomo_splt.engine.fingerprints import fingerprint
from pyomo_splt.solvers.protocol import Snapshot, Task

_ARRAYS = ("ptr", "idx", "value", "multiplier", "rho", "margin")
BY_BLOCK = archives.ArchiveLayout("pyomo_splt checkpoint", 4, ("problem", "iterations"), _ARRAYS)
# The earlier versions differ only in their digests.
EARLIER_BY_BLOCK = BY_BLOCK._replace(version=3), BY_BLOCK._replace(version=1)
BY_NAME = archives.ArchiveLayout(
    BY_BLOCK.format,
    2,
    ("model", "objective", "iterations"),
    ("variables", "values", "rows", "multiplier", "rho", "margin"),
)
BY_KEY = archives.ArchiveLayout(
    BY_BLOCK.format,
    5,
    (*BY_NAME.header, "blocks", "origins"),
    (*BY_NAME.arrays, "ptr", "idx", "value"),
)


def load_any(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header and the arrays of a checkpoint in any layout. A reader refuses those of other problems."""
    return archives.load(path, BY_BLOCK, *EARLIER_BY_BLOCK, BY_NAME, BY_KEY)


class Saved(NamedTuple):
    """What a checkpoint holds, in the engine's terms."""

    point: Sparse
    multiplier: Floats
    rho: Floats  # The penalties' weights; zero where they are not known.
    margin: Floats  # The poles' margins; zero where they are not known.
    iterations: int


class Format(Protocol):
    """A way to put a `Saved` into a file, and to get it back."""

    def read(self, path: Path) -> Saved: ...

    def write(self, path: Path, saved: Saved) -> None: ...


def of_another_problem(path: Path) -> InputError:
    """Return the error for a checkpoint that does not belong to the problem being solved."""
    return InputError(
        f"{path} is a checkpoint of another problem; delete it or choose another path"
    )


class ByBlock:
    """The format that stores the blocks' own vectors. It suits a problem that no reductions have shaped."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def _digest(self) -> str:
        return fingerprint(self.problem, BY_BLOCK.version)

    def read(self, path: Path) -> Saved:
        """Read a checkpoint of any version, and refuse one of another problem."""
        header, arrays = load_any(path)
        if header.get("problem") != fingerprint(self.problem, header["version"]):
            raise of_another_problem(path)
        return Saved(
            point=Sparse.of(arrays["ptr"], arrays["idx"], arrays["value"]),
            multiplier=arrays["multiplier"],
            rho=arrays["rho"],
            margin=arrays["margin"],
            iterations=int(header["iterations"]),
        )

    def write(self, path: Path, saved: Saved) -> None:
        contents = saved._asdict() | saved.point._asdict()
        contents["problem"] = self._digest
        archives.save(path, BY_BLOCK, contents)


class Saver:
    """Reads the checkpoint that the options name, and writes it at their interval."""

    def __init__(self, layout: Format | None, task: Task, budget: Budget) -> None:
        options = task.options
        self.problem = task.problem
        self.budget = budget
        self.layout = layout or ByBlock(task.problem)
        self.path = Path(options.checkpoint) if options.checkpoint else None
        self.interval = options.checkpoint_interval
        self._time_of_last_save = -math.inf

    def load(self) -> Saved | None:
        """Return what the checkpoint holds, or None if there is no checkpoint yet."""
        if self.path is None or not self.path.exists():
            return None
        return self.layout.read(self.path)

    def save(self, gather: Callable[[], Snapshot], iterations: int, final: bool = False) -> None:
        """Write the checkpoint if a save is due. Only then is the iterate fetched by `gather`."""
        is_due = final or self.budget.elapsed - self._time_of_last_save >= self.interval
        if self.path is None or not is_due:
            return
        snapshot = gather()
        point = snapshot.iterate
        if point is None and not snapshot.is_domain_point:
            point = snapshot.point
        if point is None:
            return
        rows = len(self.problem.coupling)
        saved = Saved(
            point=point,
            multiplier=_or_zeros(snapshot.multiplier, rows),
            rho=_or_zeros(snapshot.rho, rows),
            margin=_or_zeros(snapshot.margin, len(self.problem.poles)),
            iterations=iterations,
        )
        try:
            self.layout.write(self.path, saved)
        except OSError as error:
            # Windows cannot replace a file that a reader holds open. A later save will try again.
            is_held_open = isinstance(error, PermissionError) and self.path.exists()
            if final or not is_held_open:
                why = f"cannot write the checkpoint {self.path}: {error.strerror}"
                raise InputError(why) from None
        # The interval counts from the end of a save, so that slow saves leave time for the solve.
        self._time_of_last_save = self.budget.elapsed


def _or_zeros(known: Floats | None, size: int) -> Floats:
    return np.zeros(size) if known is None else known
