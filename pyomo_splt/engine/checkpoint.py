"""Checkpoints: the iterate in a file that a later solve of the same problem resumes from.

Version 1 is a NumPy .npz archive, read without pickle. `header` is JSON with the keys `format`,
`version`, `problem` (a SHA-256 digest) and `iterations`. `ptr`, `idx` and `value` hold x, one
sparse vector for each block. `multiplier` and `rho` belong to the coupling rows, and `margin`
to the poles. It does not depend on the method, the subsolver or the number of workers.
"""

import hashlib
import math
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core import archives
from pyomo_splt.core.arrays import Floats, Sparse
from pyomo_splt.core.budget import Budget
from pyomo_splt.core.errors import InputError
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import NetworkBlock, Problem

_LAYOUT = archives.Layout(
    "pyomo_splt checkpoint",
    1,
    ("problem", "iterations"),
    ("ptr", "idx", "value", "multiplier", "rho", "margin"),
)


def fingerprint(problem: Problem) -> str:
    digest = hashlib.sha256()

    def add(*arrays: Any) -> None:
        for array in arrays:
            digest.update(np.asarray([np.size(array)], "<f8").tobytes())
            digest.update((np.asarray(array, "<f8") + 0.0).tobytes())

    add(*problem.terms, problem.constant)
    if problem.joint is not None:
        digest.update(repr(problem.joint).encode())
    graph = None
    for block in problem.blocks:
        if not isinstance(block, NetworkBlock):
            add(*block.matrix, block.rhs, block.lower, block.upper, block.cost, *block.totals)
            continue
        if block.graph is not graph:
            graph = block.graph
            add(graph.tail, graph.head, graph.cost, *graph.totals)
        add(block.source, block.sinks, block.demand)
    return digest.hexdigest()


class Saved(NamedTuple):
    point: Sparse
    multiplier: Floats
    rho: Floats  # Zeros if the Newton route wrote the file, as are the margins.
    margin: Floats
    iterations: int


class Saver:
    def __init__(self, problem: Problem, options: Options, budget: Budget) -> None:
        self.problem, self.budget = problem, budget
        self.path = Path(options.checkpoint) if options.checkpoint else None
        self.interval, self._last = options.checkpoint_interval, -math.inf

    @cached_property
    def _digest(self) -> str:
        return fingerprint(self.problem)

    def load(self) -> Saved | None:
        if self.path is None or not self.path.exists():
            return None
        header, arrays = archives.load(self.path, _LAYOUT)
        if header["problem"] != self._digest:
            raise InputError(
                f"{self.path} is a checkpoint of another problem; delete it or choose another path"
            )
        point = Sparse.of(*(arrays.pop(name) for name in Sparse._fields))
        return Saved(point, **arrays, iterations=int(header["iterations"]))

    def save(self, gather: Callable[[], Saved], final: bool = False) -> None:
        """`gather` is called only if a save is due."""
        elapsed = self.budget.elapsed
        if self.path is None or not (final or elapsed - self._last >= self.interval):
            return
        arrays = gather()._asdict()
        header = {"problem": self._digest, "iterations": arrays.pop("iterations")}
        try:
            archives.save(self.path, _LAYOUT, header, arrays.pop("point")._asdict() | arrays)
        except OSError as error:
            raise InputError(f"cannot write the checkpoint {self.path}: {error.strerror}") from None
        self._last = elapsed
