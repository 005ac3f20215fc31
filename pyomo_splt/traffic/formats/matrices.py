"""Writing trips as OMX or CSV."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from pyomo_splt.core.errors import OptionError
from pyomo_splt.core.files import reporting_failure
from pyomo_splt.traffic.demand import Demand
from pyomo_splt.traffic.formats.table import write_table


def write_trips(path: Path, demands: Mapping[str, Demand]) -> None:
    """The demands share their zones. Each is a matrix of an OMX file, or a column of a CSV file."""
    if (kind := path.suffix.lower()) not in (".omx", ".csv"):
        raise OptionError(f"trips are written as .omx or .csv, not as {path.name!r}")
    zones = next(iter(demands.values())).zones
    keys = {
        name: own.origin.astype(np.int64) * len(zones) + own.destination
        for name, own in demands.items()
    }
    with reporting_failure(path):
        if kind == ".omx":
            from pyomo_splt.traffic.formats import omx  # h5py loads only if needed.

            flat = {
                name: np.bincount(keys[name], own.trips, len(zones) ** 2)
                for name, own in demands.items()
            }
            omx.write(
                path, zones, {name: own.reshape(len(zones), -1) for name, own in flat.items()}
            )
            return
        pairs = np.unique(np.concatenate(list(keys.values())))
        ends = ([zones[i] for i in end.tolist()] for end in np.divmod(pairs, max(len(zones), 1)))
        columns = (
            np.bincount(np.searchsorted(pairs, keys[name]), own.trips, len(pairs)).tolist()
            for name, own in demands.items()
        )
        write_table(path, ["origin", "destination", *demands], zip(*ends, *columns, strict=True))
