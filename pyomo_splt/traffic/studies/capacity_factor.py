"""Stretching a network's hourly figures to a period of several hours.

With the factor f, a flow of f·x in the period should congest a link as x does in an hour. So
`capacity` and `max_flow` are multiplied by f. Akcelik's β is the time that the capacity is for, so
it is multiplied too. A preload is a flow, and like the demand it is given for the whole period.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pyomo_splt.traffic.data.delays import Delays
from pyomo_splt.traffic.data.formulas import parse_all
from pyomo_splt.traffic.data.network import Network

_SAMPLE_LOADS = (0.5, 1.0, 1.5)  # Flows at which a formula is tried, as shares of the capacity.
_SAMPLE_CAPACITY = 1000.0  # Stands for the capacity of a link that has no limit.


def akcelik_links(network: Network, delays: object) -> NDArray[np.bool_]:
    """Flags for the links with the built-in Akcelik delay, which a formula may replace."""
    if "akcelik" in network.data.formulas or "akcelik" in parse_all(delays):
        return np.zeros(len(network.tail), bool)
    return np.asarray(network.delay) == "akcelik"


def apply(network: Network, factor: float, delays: object) -> None:
    """Stretch the network in place. `delays` has the formulas among the run's settings."""
    network.capacity = network.capacity * factor
    network.max_flow = network.max_flow * factor
    network.beta = np.where(akcelik_links(network, delays), network.beta * factor, network.beta)


def notes(stretched: Network, factor: float) -> list[str]:
    """Name what the factor has not stretched, in a network that has all its formulas."""
    if factor == 1:
        return []
    found = []
    if stretched.preload.any():
        found.append(
            f"the capacity factor of {factor:g} does not multiply the preloads, "
            "which count as flows of the whole period"
        )
    for name in _unstretched_formulas(stretched, factor):
        found.append(
            f"the delay {name!r} depends on more than flow / capacity, and the capacity factor of "
            f"{factor:g} multiplies only the capacity; the formula must be written for the period"
        )
    return found


def _unstretched_formulas(stretched: Network, factor: float) -> list[str]:
    """The formulas whose time changes when flow and capacity grow by the factor together."""
    if not stretched.data.formulas:
        return []
    period = Delays.of(stretched)
    hour = Delays.of(
        replace(stretched, capacity=stretched.capacity / factor, preload=stretched.preload / factor)
    )
    capacity = np.where(np.isfinite(stretched.capacity), stretched.capacity, _SAMPLE_CAPACITY)
    differs = np.zeros(len(capacity), bool)
    for load in _SAMPLE_LOADS:
        flow = load * capacity
        with np.errstate(all="ignore"):  # A formula need not have a value beyond the demand.
            differs |= ~np.isclose(period.time(flow), hour.time(flow / factor), equal_nan=True)
    return [name for name in stretched.data.formulas if differs[stretched.delay == name].any()]
