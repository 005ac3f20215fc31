"""A demand in Parquet, with a row for each pair."""

from pathlib import Path
from typing import Any

import numpy as np

from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data import demand as demands
from pyomo_splt.traffic.data.demand import Demand, DemandProvenance
from pyomo_splt.traffic.data.ids import Id, stored_id
from pyomo_splt.traffic.formats import columns, gis
from pyomo_splt.traffic.formats.table import Features
from pyomo_splt.traffic.formats.tables import Choices

_SAMPLE = 10_000  # Rows, which show whether an unread column could matter.


def read_demand(path: Path, choices: Choices) -> Demand:
    whole = gis.read_arrow(path, "pairs")
    sample = Features(path, whole.slice(0, _SAMPLE).to_pydict())
    sample.names = choices.names
    found = []
    for name, flag in zip(
        sample.names, ("--origin-column", "--destination-column", "--matrix"), strict=True
    ):
        if (at := sample.place(name)) is None:
            raise InputError(
                f"{path}: no column is named {sample.names[name][0]}; name one with {flag}"
            )
        sample.used[at] = name
        found.append(whole.column(at))
    place: dict[Id, int] = {}
    ends = [
        _zones(path, name, ids, place) for name, ids in zip(sample.names, found[:2], strict=False)
    ]
    try:
        trips = np.array(found[2].cast("float64").to_numpy(zero_copy_only=False))
    except (ValueError, NotImplementedError) as error:
        raise InputError(f"{path}: the trips are no numbers: {error}") from None
    demand = Demand(
        list(place), ends[0], ends[1], trips, DemandProvenance(str(path), columns=sample.meanings())
    )
    if choices.blank_as_zero and (blank := np.isnan(trips)).any():
        trips[blank] = 0.0
        demand.provenance.notes.append(f"{path}: {blank.sum():,} blank cells were taken as zero")
    demand.provenance.notes += [] if choices.matrix else columns.unread_columns(sample)
    return demands.validate(demand)


def _zones(path: Path, name: str, column: Any, place: dict[Id, int]) -> Any:
    """Each row's zone, as its place among the zones, to which this adds."""
    column = column.cast(getattr(column.type, "value_type", column.type))
    coded = column.combine_chunks().dictionary_encode(null_encoding="encode")
    ids = coded.dictionary.to_pylist()
    codes = coded.indices.to_numpy()
    for blank in (i for i, zone in enumerate(ids) if zone in (None, "") or zone != zone):
        raise InputError(f"{path}, row {(codes == blank).argmax() + 1}: {name} is blank")
    return np.array([place.setdefault(stored_id(zone), len(place)) for zone in ids], np.int32)[
        codes
    ]
