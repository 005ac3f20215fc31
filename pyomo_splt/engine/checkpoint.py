"""Checkpoints: the iterate in a file that a later solve of the same problem resumes from.

Version 1 is a NumPy .npz archive, read without pickle. `header` is JSON with the keys `format`,
`version`, `problem` (a SHA-256 digest) and `iterations`. `ptr`, `idx` and `value` hold x, one
sparse vector for each block. `multiplier` and `rho` belong to the coupling rows, and `margin`
to the poles. It does not depend on the method, the subsolver or the number of workers.
"""

import hashlib
import math
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_splt.core import archives
from pyomo_splt.core.arrays import Sparse
from pyomo_splt.core.errors import InputError
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import NetworkBlock, Problem
from pyomo_splt.engine.walls import Coupling, Poles
from pyomo_splt.methods.state import State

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


class Saver:
    def __init__(self, state: State, coupling: Coupling, poles: Poles, options: Options) -> None:
        self.state, self.coupling, self.poles = state, coupling, poles
        self.path = Path(options.checkpoint) if options.checkpoint else None
        self.interval, self._last = options.checkpoint_interval, -math.inf

    @cached_property
    def _digest(self) -> str:
        return fingerprint(self.state.problem)

    def resume(self) -> int:
        """Load the file, if there is one. Returns the iterations that it had taken."""
        if self.path is None or not self.path.exists():
            return 0
        header, arrays = archives.load(self.path, _LAYOUT)
        if header["problem"] != self._digest:
            raise InputError(
                f"{self.path} is a checkpoint of another problem; delete it or choose another path"
            )
        point = Sparse.of(arrays["ptr"], arrays["idx"], arrays["value"])
        self.state.points = self.state.by_batch(point)
        self.coupling.set(arrays["multiplier"], arrays["rho"])
        self.poles.set(arrays["margin"])
        return int(header["iterations"])

    def save(self, iterations: int, final: bool = False) -> None:
        elapsed = self.state.budget.elapsed
        if self.path is None or not (final or elapsed - self._last >= self.interval):
            return
        arrays = Sparse.join(self.state.points)._asdict()
        arrays.update(
            multiplier=self.coupling.multiplier, rho=self.coupling.rho, margin=self.poles.margin
        )
        try:
            archives.save(
                self.path, _LAYOUT, {"problem": self._digest, "iterations": iterations}, arrays
            )
        except OSError as error:
            raise InputError(f"cannot write the checkpoint {self.path}: {error.strerror}") from None
        self._last = elapsed
