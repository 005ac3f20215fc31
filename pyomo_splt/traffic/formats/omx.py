"""Open Matrix files: HDF5 with matrices under /data and zone numbers under /lookup."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data import demand as demands
from pyomo_splt.traffic.data.demand import Demand
from pyomo_splt.traffic.data.ids import LIMITS, as_id, check_size, stored_id
from pyomo_splt.traffic.data.names import spelling_among

_ROWS = 256  # Read at a time.


def _choose(file: Any, group: str, wanted: str | None, flag: str, path: Path) -> Any:
    names = list(file[group]) if group in file else []
    if wanted is None and len(names) == 1:
        wanted = names[0]
    elif wanted is not None:
        wanted = spelling_among(wanted, names)
    if wanted not in names:
        problem = (
            f"has no {flag} {wanted!r}" if wanted else f"needs one {flag} to be named with --{flag}"
        )
        raise InputError(f"{path}: the file {problem}; it has {', '.join(names) or 'none'}")
    return file[group][wanted]


def _lookups(file: Any, wanted: str | None, path: Path) -> list[Any]:
    """Those of the rows and of the columns. One whose DIM is 0 serves only the rows, and 1 only the columns."""

    def serves(lookup: Any, side: int) -> bool:
        dim = next(
            (attribute for name, attribute in lookup.attrs.items() if name.lower() == "dim"), side
        )
        return str(as_id(np.ravel(dim)[0])) == str(side)

    every = dict(file.get("lookup", {}))
    found = []
    if wanted is not None:
        wanted = spelling_among(wanted, every)
    for side, word in enumerate(("rows", "columns")):
        fitting = {name: lookup for name, lookup in every.items() if serves(lookup, side)}
        if every and not fitting:
            raise InputError(f"{path}: by their DIM, no lookup gives the zones of the {word}")
        is_other_side = wanted in every and wanted not in fitting
        found.append(
            _choose(
                {"lookup": fitting}, "lookup", None if is_other_side else wanted, "lookup", path
            )
        )
    return found


def _missing_value(data: Any, path: Path) -> Any:
    """The matrix's NA attribute, at the matrix's precision. Zero serves where there is none."""
    try:
        marker = np.ravel(data.attrs.get("NA", 0))[0]
        return (data.dtype.type if data.dtype.kind == "f" else float)(float(marker))
    except (ValueError, IndexError):
        raise InputError(f"{path}: the NA attribute of {data.name} is not a number") from None


def _check_pairs(data: Any, path: Path) -> None:
    """A few compressed bytes can declare more trips than memory holds, so count them before keeping any."""
    count = 0
    marker = _missing_value(data, path)
    if data.size > LIMITS["pairs"]:
        for i in range(0, len(data), _ROWS):
            cells = data[i : i + _ROWS]
            count += int(np.count_nonzero((cells > 0) & (cells != marker)))
            check_size("pairs", count, f"{path}, in its first {i + len(cells):,} rows")


def count_matrices(path: Path) -> int:
    """Return the number of matrices in a file. One that cannot be read has none."""
    try:
        with h5py.File(path, "r") as file:
            return len(file["data"])
    except (OSError, KeyError, TypeError, ValueError):
        return 0


def read_demand(path: Path, matrix: str | None, lookup: str | None, blank_as_zero: bool) -> Demand:
    try:
        with h5py.File(path, "r") as file:
            data = _choose(file, "data", matrix, "matrix", path)
            if (
                len(data.shape) != 2
                or data.shape[0] != data.shape[1]
                or data.dtype.kind not in "fiu"
            ):
                raise InputError(f"{path}: {data.name} is not a square matrix of numbers")
            check_size("zones", data.shape[0], str(path))
            _check_pairs(data, path)
            numbered = lookup is None and not len(file.get("lookup", ()))
            sides = [np.arange(1, len(data) + 1)] * 2 if numbered else _lookups(file, lookup, path)
            for ids in (side for side in sides if len(side) != len(data)):
                raise InputError(
                    f"{path}: the lookup has {len(ids)} zones and the matrix {len(data)}"
                )
            zones, across = ([stored_id(zone) for zone in side[:]] for side in sides)
            chunk: list[Floats] = []
            marker = _missing_value(data, path)
            blanks = list[int]()

            def row(i: int) -> Floats:
                if i % _ROWS == 0:
                    cells = data[i : i + _ROWS]
                    blank = (cells == marker) & (cells != 0)
                    blank |= np.isnan(cells) & (blank_as_zero or bool(np.isnan(marker).any()))
                    blanks.append(int(blank.sum()))
                    chunk[:] = np.where(blank, 0.0, cells.astype(float))
                return chunk[i % _ROWS]

            demand = demands.from_rows(
                zones, across, row, f"{path}, matrix {data.name.split('/')[-1]}"
            )
    except (OSError, KeyError, AttributeError, TypeError) as error:
        raise InputError(f"{path}: this is no readable OMX file ({error})") from None
    if sum(blanks):
        demand.provenance.notes.append(
            f"{path}: {sum(blanks):,} missing (NA) cells were taken as no trips"
        )
    if numbered:
        demand.provenance.notes.append(
            f"{path} has no lookup, so its zones are taken as 1 to {len(zones)}"
        )
    return demand
