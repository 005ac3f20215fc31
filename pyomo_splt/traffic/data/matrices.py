"""Writing matrices as OMX, and trips as OMX or CSV."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import OptionError
from pyomo_splt.core.files import PathLike, reporting_failure, write_bytes
from pyomo_splt.traffic.data.csv_writing import write_table
from pyomo_splt.traffic.data.ids import Id, printable


class TripTable(Protocol):
    zones: list[Id]
    origin: Ints
    destination: Ints
    trips: Floats


def write_omx(path: PathLike, zones: Sequence[Id], matrices: Mapping[str, Floats]) -> None:
    import h5py  # It is slow to import.

    whole = all(isinstance(zone, int) and abs(zone) < 2**63 for zone in zones)
    content = io.BytesIO()  # HDF5 can crash the process if the disk fills under it.
    with h5py.File(content, "w") as file:
        file.attrs["OMX_VERSION"] = np.bytes_("0.2")
        file.attrs["SHAPE"] = np.array([len(zones)] * 2, np.int32)
        data = file.create_group("data")
        lookup = file.create_group("lookup")
        lookup["zone"] = (
            np.array(zones, np.int64)
            if whole
            else np.array([printable(zone).encode() for zone in zones])
        )
        for name, matrix in matrices.items():
            # PyTables, which the reference reader uses, lists only chunked arrays as matrices.
            # Compression would save a fifth of the space, and take longer than the skims did.
            name = printable(name).replace("/", "_")
            while name in data or name in ("", "."):
                name += "_"
            data.create_dataset(name, data=matrix, chunks=True)
    write_bytes(path, content.getbuffer())


def write_trips(path: Path, demands: Mapping[str, TripTable]) -> None:
    """The demands share their zones. Each is a matrix of an OMX file, or a column of a CSV file."""
    if (kind := path.suffix.lower()) not in (".omx", ".csv"):
        raise OptionError(f"trips are written as .omx or .csv, not as {path.name!r}")
    zones = next(iter(demands.values())).zones
    keys = {
        name: demand.origin.astype(np.int64) * len(zones) + demand.destination
        for name, demand in demands.items()
    }
    with reporting_failure(path):
        if kind == ".omx":
            if not zones:
                raise OptionError(f"{path.name!r} cannot be written, as a matrix needs some zones")
            flat = {
                name: np.bincount(keys[name], demand.trips, len(zones) ** 2)
                for name, demand in demands.items()
            }
            write_omx(
                path, zones, {name: cells.reshape(len(zones), -1) for name, cells in flat.items()}
            )
            return
        pairs = np.unique(np.concatenate(list(keys.values())))
        ends = ([zones[i] for i in end.tolist()] for end in np.divmod(pairs, max(len(zones), 1)))
        columns = (
            np.bincount(np.searchsorted(pairs, keys[name]), demand.trips, len(pairs)).tolist()
            for name, demand in demands.items()
        )
        write_table(path, ["origin", "destination", *demands], zip(*ends, *columns, strict=True))
