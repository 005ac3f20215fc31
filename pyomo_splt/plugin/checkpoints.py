"""A Pyomo model's checkpoint, in the model's own names, so that it outlasts any change of the reductions.

docs/architecture.md describes the arrays. A file of version 1 holds the blocks of the problem as 0.1.2
reduced it, and is read by reducing the model that way once more.
"""

import hashlib
import json
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core import archives
from pyomo_splt.core.arrays import Floats, Ints, Sparse
from pyomo_splt.engine.checkpoint import BY_NAME, ByBlock, Saved, load_any, of_another_problem
from pyomo_splt.plugin.objective.gradient import Differentiator
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.polyhedron import Polyhedron
from pyomo_splt.plugin.structure import Structure

_NAME_LISTS = ("variables", "rows")  # The fields that are stored as JSON.


class _Named(NamedTuple):
    """Holds a saved point by the names of variables and rows, with multipliers for the unscaled rows."""

    variables: list[str]  # The variables that are not zero.
    values: Floats
    rows: list[str]  # The coupling rows that have a multiplier.
    multiplier: Floats
    rho: Floats
    margin: Floats
    iterations: int


class ByName:
    """Reads and writes the checkpoints of a model whose reduced form is `found`.

    `as_0_1_2` reduces the model as that release did. It is None for a model that the release could not take.
    """

    layout = BY_NAME

    def __init__(
        self, found: Structure, as_read: FlatModel, as_0_1_2: Callable[[], Structure] | None = None
    ) -> None:
        self.found = found
        self._as_read = as_read
        self._as_0_1_2 = as_0_1_2

    def read(self, path: Path) -> Saved:
        """Return the point in a checkpoint of any version, and refuse one of another model."""
        header, arrays = load_any(path)
        if header["version"] == self.layout.version:
            named = self._recognised(path, header, arrays)
        elif "problem" in header and self._as_0_1_2 is not None:
            earlier = ByName(self._as_0_1_2(), self._as_read)
            named = earlier._named(ByBlock(earlier.found.problem).read(path))
        else:
            raise of_another_problem(path)
        point = self.restored_point(np.nan_to_num(self._values(named)), arrays)
        return self._placed(named, point)

    def write(self, path: Path, saved: Saved) -> None:
        """Store a point, with the digests and the objective by which its model is recognised."""
        named = self._named(saved)
        contents = named._asdict() | self.digests | self.further_arrays(saved.point)
        contents["objective"] = self._objective(named)
        for key in _NAME_LISTS:
            contents[key] = np.frombuffer(json.dumps(contents[key]).encode(), np.uint8)
        archives.save(path, self.layout, contents)

    # A model with variables that have no names extends these three.

    @cached_property
    def digests(self) -> dict[str, str]:
        """The header's fields that identify the model."""
        return {"model": digest_of_numbers(self._as_read.polyhedron)}

    def further_arrays(self, point: Sparse) -> dict[str, Any]:
        """Return what must be stored of the engine's point beside the named variables."""
        return {}

    def restored_point(self, x: Floats, arrays: dict[str, Any]) -> Sparse:
        """Return the engine's point, given the named variables' values and the file's arrays."""
        return self.found.guess(x)

    def _recognised(self, path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> _Named:
        """Return the named point of a file in this layout, and refuse one of another model."""
        fields = {key: arrays[key] for key in BY_NAME.arrays}
        for key in _NAME_LISTS:
            fields[key] = json.loads(fields[key].tobytes())
        named = _Named(**fields, iterations=int(header["iterations"]))
        digests_agree = all(header[key] == digest for key, digest in self.digests.items())
        if not digests_agree or not set(named.variables) <= set(self._names):
            raise of_another_problem(path)
        if not _objectives_agree(header["objective"], self._objective(named)):
            raise of_another_problem(path)
        return named

    @cached_property
    def _names(self) -> list[str]:
        return [variable.name for variable in self.found.flat.variables]

    @cached_property
    def _row_size(self) -> Floats:
        """The factor by which each coupling row was scaled down."""
        scaled = self.found.row_size
        return np.append(scaled, np.ones(len(self.found.problem.coupling) - len(scaled)))

    def _values(self, named: _Named) -> Floats:
        """Return the stored point over the model's variables."""
        value = dict(zip(named.variables, named.values.tolist(), strict=True))
        return np.array([value.get(name, 0.0) for name in self._names])

    def _objective(self, named: _Named) -> float | None:
        """Return the objective at the stored point, or None where it is undefined."""
        typed = self.found.chain.typed
        try:
            with np.errstate(all="ignore"):
                values = Differentiator(typed.column, self._values(named))
                value = typed.sense * float(values.value(typed.tree))
        except (ArithmeticError, ValueError, TypeError):  # The point is outside its domain.
            return None
        return value if math.isfinite(value) else None

    def _named(self, saved: Saved) -> _Named:
        """Put the engine's saved point into the model's names."""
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

    def _placed(self, named: _Named, point: Sparse) -> Saved:
        """Put the named multipliers in the engine's order. A row that couples no longer loses its multiplier."""
        problem = self.found.problem
        size = self._row_size
        multiplier = np.zeros(len(size))
        rho = np.zeros(len(size))
        place = {name: i for i, name in enumerate(problem.coupling if named.rows else ())}
        for name, stored_multiplier, weight in zip(
            named.rows, named.multiplier, named.rho, strict=True
        ):
            if name in place:
                multiplier[place[name]] = stored_multiplier
                rho[place[name]] = weight
        margin = named.margin
        if len(margin) != len(problem.poles):
            margin = np.zeros(len(problem.poles))
        return Saved(point, multiplier * size, rho * size**2, margin, named.iterations)


def digest_of_numbers(p: Polyhedron) -> str:
    """Return a digest of the numbers in the rows and bounds, in whatever order they were read.

    Two models may share a digest. That does no harm: the file gives only a start, which is repaired and
    measured anew.
    """
    digest = hashlib.sha256()
    for numbers in (
        p.matrix.data,
        np.append(p.row_lower, p.row_upper),
        np.append(p.lower, p.upper),
    ):
        numbers = np.sort(np.abs(numbers[np.isfinite(numbers) & (numbers != 0)]))
        digest.update(numbers.astype("<f8").tobytes() + b"|")
    return digest.hexdigest()


def _objectives_agree(stored: float | None, now: float | None) -> bool:
    """Tell whether two values of the objective are equal to rounding. None stands for an undefined one."""
    if stored is None or now is None:
        return stored == now
    return math.isclose(stored, now, rel_tol=1e-10)


def _picked(names: Sequence[str], which: Ints) -> list[str]:
    return [names[i] for i in which.tolist()]
