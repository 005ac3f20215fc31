"""A Pyomo model's checkpoint, in the model's own names, so that it outlasts any change of the reductions.

docs/architecture.md describes the arrays. A file of version 1 holds the blocks of the problem as 0.1.2
reduced it, and is read by reducing the model that way once more.
"""

import hashlib
import json
import math
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core import archives
from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.engine.checkpoint import (
    BY_BLOCK,
    BY_NAME,
    EARLIER_BY_BLOCK,
    ByBlock,
    Saved,
    of_another_problem,
)
from pyomo_splt.plugin.objective.gradient import Differentiator
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.structure import Structure


class _Named(NamedTuple):
    variables: list[str]  # Those that are not zero.
    values: Floats
    rows: list[str]  # The coupling rows that have a multiplier.
    multiplier: Floats
    rho: Floats
    margin: Floats
    iterations: int


class ByName:
    def __init__(
        self, found: Structure, as_read: FlatModel, as_0_1_2: Callable[[], Structure]
    ) -> None:
        self.found = found
        self._as_read = as_read
        self._as_0_1_2 = as_0_1_2

    def read(self, path: Path) -> Saved:
        header, arrays = archives.load(path, BY_NAME, BY_BLOCK, *EARLIER_BY_BLOCK)
        if header["version"] != BY_NAME.version:
            earlier = ByName(self._as_0_1_2(), self._as_read, self._as_0_1_2)
            return self._placed(earlier._named(ByBlock(earlier.found.problem).read(path)))
        arrays |= {key: json.loads(arrays[key].tobytes()) for key in ("variables", "rows")}
        named = _Named(**arrays, iterations=int(header["iterations"]))
        if header["model"] != self._digest or not set(named.variables) <= set(self._names):
            raise of_another_problem(path)
        then = header["objective"]
        now = self._objective(named)
        if then != now and not (then and now and math.isclose(then, now, rel_tol=1e-10)):
            raise of_another_problem(path)
        return self._placed(named)

    def write(self, path: Path, saved: Saved) -> None:
        named = self._named(saved)
        arrays = named._asdict()
        header = {
            "model": self._digest,
            "objective": self._objective(named),
            "iterations": arrays.pop("iterations"),
        }
        arrays |= {
            key: np.frombuffer(json.dumps(arrays[key]).encode(), np.uint8)
            for key in ("variables", "rows")
        }
        archives.save(path, BY_NAME, header | arrays)

    @cached_property
    def _names(self) -> list[str]:
        return [variable.name for variable in self.found.flat.variables]

    @cached_property
    def _digest(self) -> str:
        """Of the numbers in the rows and bounds, in whatever order they were read.

        Two models may share a digest. That does no harm: the file gives only a start, which is repaired and
        measured anew.
        """
        p = self._as_read.polyhedron
        digest = hashlib.sha256()
        for numbers in (
            p.matrix.data,
            np.append(p.row_lower, p.row_upper),
            np.append(p.lower, p.upper),
        ):
            numbers = np.sort(np.abs(numbers[np.isfinite(numbers) & (numbers != 0)]))
            digest.update(numbers.astype("<f8").tobytes() + b"|")
        return digest.hexdigest()

    @cached_property
    def _row_size(self) -> Floats:
        return np.append(self.found.row_size, np.ones(len(self.found.cut.capped)))

    def _values(self, named: _Named) -> Floats:
        value = dict(zip(named.variables, named.values.tolist(), strict=True))
        return np.array([value.get(name, 0.0) for name in self._names])

    def _objective(self, named: _Named) -> float | None:
        typed = self.found.chain.typed
        try:
            with np.errstate(all="ignore"):
                value = typed.sense * float(
                    Differentiator(typed.column, self._values(named)).value(typed.tree)
                )
        except (ArithmeticError, ValueError, TypeError):  # The point is outside its domain.
            return None
        return value if math.isfinite(value) else None

    def _named(self, saved: Saved) -> _Named:
        x = self.found.chain.point(self.found.point(saved.point.apart()))
        kept = np.flatnonzero(x)
        rows = np.flatnonzero(saved.multiplier)
        size = self._row_size[rows]
        return _Named(
            _picked(self._names, kept),
            x[kept],
            _picked(self.found.problem.coupling, rows),
            saved.multiplier[rows] / size,
            saved.rho[rows] / size**2,
            saved.margin,
            saved.iterations,
        )

    def _placed(self, named: _Named) -> Saved:
        problem = self.found.problem
        size = self._row_size
        multiplier, rho = np.zeros((2, len(size)))
        place = {name: i for i, name in enumerate(problem.coupling if named.rows else ())}
        for name, stored_multiplier, weight in zip(
            named.rows, named.multiplier, named.rho, strict=True
        ):
            if name in place:
                multiplier[place[name]] = stored_multiplier
                rho[place[name]] = weight
        margin = (
            named.margin
            if len(named.margin) == len(problem.poles)
            else np.zeros(len(problem.poles))
        )
        point = self.found.guess(np.nan_to_num(self._values(named)))
        return Saved(point, multiplier * size, rho * size**2, margin, named.iterations)


def _picked(names: Any, which: Ints) -> list[str]:
    return [names[i] for i in which.tolist()]
