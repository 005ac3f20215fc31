"""A result's derivatives in the form that the user gets: by link, and as a matrix for each class."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_splt.core import values
from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import OptionError
from pyomo_splt.traffic.analysis.record import SolutionRecord
from pyomo_splt.traffic.analysis.skims import skims

if TYPE_CHECKING:
    from pyomo_splt.traffic.analysis.sensitivity.response import Adjoint


def gradient(record: SolutionRecord, of: str | ArrayLike) -> dict[str, Any]:
    """Return the derivatives of the total time, or of a weighted sum of flows, as `Result.gradient` does."""
    sensitivity = record.sensitivity
    links = len(record.flow)
    if isinstance(of, str) and of == "total_time":
        by_total, by_time = sensitivity.of_total_time()
    elif isinstance(of, str) or not _are_weights(of, links):
        raise OptionError(f"of must be 'total_time', or {links} finite weights, one for each link")
    else:
        by_total = np.append(of, 0.0)  # The last total is the time spent in turns.
        by_time = np.zeros(links)
    found = sensitivity.adjoint(by_total, by_time)
    for note in sensitivity.notes():
        record.add_note(note)
    names = "capacity", "free_flow_time"
    columns = {name: sensitivity.in_column(name, found, by_time) for name in names}
    return {"cost": found.flows[:-1], **columns, "trips": _by_trips(record, found)}


def _are_weights(given: object, links: int) -> bool:
    try:
        weights = values.vector(given, "of")
    except OptionError:
        return False
    return len(weights) == links and bool(np.isfinite(weights).all())


def _by_trips(record: SolutionRecord, found: "Adjoint") -> dict[str, Floats]:
    """Return each class's matrix of derivatives in its listed trips.

    A demand model has no trips for a pair that is not listed, so such a pair gets NaN.
    """
    s = record.instance
    matrices = {}
    number = record.instance.zone_numbers
    for layer, costs in zip(s.layers, found.by_class(len(s.layers)), strict=True):
        along = skims(s, layer, record.pricing.measure(layer), [(costs[:-1], costs[-1])])[0]
        has_model = any(origin.terms for origin in s.origins_of(layer).values())
        matrices[layer.name] = along * (np.nan if has_model else layer.pce)
    if s.has_models:
        for o, slopes in zip(s.origins, record.sensitivity.in_trips(found), strict=True):
            matrices[o.layer.name][number[o.zone], number[o.destinations]] = slopes
    return {layer.name: layer.multiplier * matrices[layer.name] for layer in s.layers}
