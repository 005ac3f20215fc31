"""How far a solution's totals and flows may be from those of the exact equilibrium.

The objective exceeds its least value by at most the absolute gap G. Let e be the error of the links' flows, and s
the slope of each link's time. The objective's curvature is at least s, so to first order

    Σ s·e² ≤ 2G,    and by Cauchy and Schwarz    |Σ w·e| ≤ √(2G · Σ w²/s)    for any weights w.

An error e changes a link's time by s·e, and so the cost to its v vehicles by v·s·e. With w = v·s, the error of the
users' total cost is at most √(2G · Σ v²·s). That falls only as the square root of the gap. The bound is reached if the
whole error lies in the worst direction, so on a large network the true error is usually far smaller.

A sum such as the distance also counts links whose time hardly rises. The gap says nothing about their flows, so
a rule of thumb stands in for them. Such a sum's error is an estimate, and so is a single link's.
"""

import math

import numpy as np

from pyomo_splt.core.arrays import EPSILON, Floats
from pyomo_splt.traffic.analysis.record import SolutionRecord

_WORST_OVER_TYPICAL = 10  # Flow is least settled on the links whose time hardly rises.
_RISK = 0.01  # That some link's error exceeds its estimate, if the errors were normal.
_STEP = 1e-6  # The relative step of a difference quotient.
LEAST_GAP = 16 * EPSILON  # A smaller relative gap is lost in the rounding of the objective.


def error_on_flat_links(flow: Floats, relative_gap: float | None) -> float:
    """Estimate the error of the flow on a link whose time hardly rises.

    The objective is nearly quadratic at its least, so a typical link's relative error is the square root of the gap.
    """
    gap = max(relative_gap or 0.0, LEAST_GAP)
    return _WORST_OVER_TYPICAL * math.sqrt(gap * float(np.mean(flow**2)))


def flow_errors(record: SolutionRecord) -> Floats:
    """Estimate the error of each link's flow, in passenger-car equivalents."""
    ellipsoid = _Ellipsoid(record)
    return ellipsoid.worst_share * ellipsoid.reach


def total_errors(record: SolutionRecord, vehicles: Floats) -> dict[str, float]:
    """Return how far each total may be from its exact value. One of which the gap tells nothing is left out.

    `vehicles` has the vehicles on each link. The total "users_cost" is Σ trips × cost, over the pairs.
    """
    if record.relative_gap is None or record.pricing.steered:
        return {}
    instance = record.instance
    layers = instance.layers
    ellipsoid = _Ellipsoid(record)
    per_pce = 1 / min(layer.pce for layer in layers)  # The most vehicles in a unit of flow.

    def of_sum(weights: Floats) -> float:
        """Bound the error of a sum over the vehicles, with a weight for each link."""
        return per_pce * ellipsoid.of_sum(weights)

    # The objective's own slope times e is at most 2G, which is what vehicles lose on routes that are too dear.
    of_costs = ellipsoid.of_times(vehicles) + per_pce * 2 * ellipsoid.gap
    of_time = of_costs + of_sum(_time_that_is_no_cost(record))
    errors = {"trips": _error_of_trips(record, ellipsoid.gap)}
    errors["total_time"] = of_time
    errors["vehicle_time"] = of_time
    if len(instance.junctions):  # Time on links can then be traded for time in turns.
        errors["vehicle_time"] = of_costs + of_sum(record.time)
    delay = _finite(record.time) - _finite(record.network.free_flow_time)
    errors["vehicle_delay"] = of_costs + of_sum(delay)
    errors["vehicle_distance"] = of_sum(record.network.length)
    errors["toll_revenue"] = of_sum(np.max([np.abs(layer.toll) for layer in layers], axis=0))
    if _costs_follow_flows(record):
        errors["users_cost"] = of_costs
    return {total: error for total, error in errors.items() if math.isfinite(error)}


class _Ellipsoid:
    """The errors of the links' flows that a solution's gap allows: Σ s·e² ≤ 2G."""

    def __init__(self, record: SolutionRecord) -> None:
        self.gap = _absolute_gap(record)
        self._slope = _slopes(record)
        # The n used links share the 2G. The largest of n normal errors exceeds √(2·log(n/risk)/n) of their
        # norm with at most that risk.
        used = max(int(np.count_nonzero(record.flow * self._slope)), 1)
        self.worst_share = min(math.sqrt(2 * math.log(used / _RISK) / used), 1.0)
        on_flat_links = error_on_flat_links(record.flow, record.relative_gap) / self.worst_share
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            by_curvature = np.sqrt(2 * self.gap / self._slope)
        # The error of each link's flow, if that link had all the error.
        self.reach: Floats = np.fmin(by_curvature, on_flat_links)
        self.reach[record.instance.delays.closed] = 0.0

    def of_times(self, vehicles: Floats) -> float:
        """Bound Σ vehicles × the error of the link's time."""
        return math.sqrt(2 * self.gap * float(vehicles**2 @ self._slope))

    def of_sum(self, weights: Floats) -> float:
        """Bound Σ weights × the error of the link's flow. A link with no finite weight has no flow."""
        return float(np.linalg.norm(_finite(weights) * self.reach))


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def _absolute_gap(record: SolutionRecord) -> float:
    """Return G, in units of cost. A Pyomo model may have scaled its objective down, so the relative gap counts too."""
    total_cost = float(record.flow @ _finite(record.cost))
    gap = max(record.relative_gap or 0.0, LEAST_GAP) * abs(total_cost)
    if record.objective is None or record.lower_bound is None:
        return gap
    excess = abs(record.objective - record.lower_bound)
    return max(gap, excess) if math.isfinite(excess) else gap


def _slopes(record: SolutionRecord) -> Floats:
    """Return the slope of each link's time in its flow."""
    step = _STEP * (record.flow + (record.flow.mean() or 1.0))
    with np.errstate(invalid="ignore"):  # A closed link has no finite time.
        rise = record.instance.delays.time(record.flow + step) - record.time
    return np.maximum(_finite(rise / step), 0.0)


def _time_that_is_no_cost(record: SolutionRecord) -> Floats:
    """Return how far a vehicle's time on each link may differ from a cost that rerouting leaves unchanged.

    Between equally cheap routes, vehicles trade time only against their other costs. That argument fails if
    dearer routes are used, if trips vary, if links have prices, or if vehicles differ in size.
    """
    instance = record.instance
    layers = instance.layers
    if instance.has_choice_terms or record.pricing.capacity.any() or not instance.has_one_pce:
        return record.time + np.max([layer.extra_time for layer in layers], axis=0)
    other_costs = [np.abs(_finite(layer.fixed_cost) - layer.extra_time) for layer in layers]
    return np.max(other_costs, axis=0)


def _costs_follow_flows(record: SolutionRecord) -> bool:
    """Whether the pairs' costs are settled once the flows are.

    The gap does not bound the price of a hard capacity. At the system optimum, equally good routes cost their
    users different amounts, and the least error decides which of them a pair is given.
    """
    is_directed = record.instance.is_system_optimum or np.any(
        np.abs(record.pricing.external) > _STEP * _finite(record.time)
    )
    return not (is_directed or record.pricing.capacity.any())


def _error_of_trips(record: SolutionRecord, gap: float) -> float:
    """Bound Σ |error of a pair's trips|. A demand model's term has the curvature φ″, so Σ φ″·e² ≤ 2G."""
    give = 0.0  # Σ 1/φ″, in vehicles.
    for origin in record.instance.origins:
        if origin.terms is None:
            continue
        pce = origin.layer.pce
        trips = pce * origin.trips
        rise = origin.terms.slope(trips) - origin.terms.slope(trips * (1 - _STEP))
        is_curved = rise > 0
        give += float((_STEP * trips[is_curved] / rise[is_curved]).sum()) / pce**2
    return math.sqrt(2 * gap * give)
