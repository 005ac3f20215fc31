"""Checkpoints: the iterate in a file that a later solve of the same problem resumes from.

Files are NumPy archives, which docs/architecture.md describes. None depends on the method, the subsolver
or the number of workers.
"""

import math
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Protocol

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


class Saved(NamedTuple):
    point: Sparse
    multiplier: Floats
    rho: Floats  # Zero where it is not known, as are the margins.
    margin: Floats
    iterations: int


class Format(Protocol):
    def read(self, path: Path) -> Saved: ...

    def write(self, path: Path, saved: Saved) -> None: ...


def of_another_problem(path: Path) -> InputError:
    return InputError(
        f"{path} is a checkpoint of another problem; delete it or choose another path"
    )


class ByBlock:
    """The blocks' own vectors, which suit a problem that no reductions have shaped."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def _digest(self) -> str:
        return fingerprint(self.problem, BY_BLOCK.version)

    def read(self, path: Path) -> Saved:
        header, arrays = archives.load(path, BY_BLOCK, *EARLIER_BY_BLOCK, BY_NAME)
        if header.get("problem") != fingerprint(self.problem, header["version"]):
            raise of_another_problem(path)
        point = Sparse.of(*(arrays.pop(name) for name in Sparse._fields))
        return Saved(point, **arrays, iterations=int(header["iterations"]))

    def write(self, path: Path, saved: Saved) -> None:
        archives.save(
            path, BY_BLOCK, saved._asdict() | saved.point._asdict() | {"problem": self._digest}
        )


class Saver:
    def __init__(self, layout: Format | None, task: Task, budget: Budget) -> None:
        self.problem = task.problem
        self.budget = budget
        options = task.options
        self.layout = layout or ByBlock(task.problem)
        self.path = Path(options.checkpoint) if options.checkpoint else None
        self.interval = options.checkpoint_interval
        self._last = -math.inf

    def load(self) -> Saved | None:
        return self.layout.read(self.path) if self.path and self.path.exists() else None

    def save(self, gather: Callable[[], Snapshot], iterations: int, final: bool = False) -> None:
        """`gather` is called only if a save is due."""
        elapsed = self.budget.elapsed
        if self.path is None or not (final or elapsed - self._last >= self.interval):
            return
        point, *others = gather()
        if point is None:
            return
        sizes = len(self.problem.coupling), len(self.problem.coupling), len(self.problem.poles)
        multiplier, rho, margin = (
            np.zeros(n) if known is None else known for known, n in zip(others, sizes, strict=True)
        )
        saved = Saved(point, multiplier, rho, margin, iterations)
        try:
            self.layout.write(self.path, saved)
        except OSError as error:
            # On Windows, a reader that holds the last one open only delays the next.
            if final or not (isinstance(error, PermissionError) and self.path.exists()):
                why = f"cannot write the checkpoint {self.path}: {error.strerror}"
                raise InputError(why) from None
        self._last = elapsed
