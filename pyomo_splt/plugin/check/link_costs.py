"""The cost of a `Flows` and its slopes, straight from the delays and not from the engine's terms."""

from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.traffic.data.delays import Delays

_GAUSS_POINTS = 16  # For the integral of a delay formula.
_GAUSS_DOUBT = 0.02  # A kink in a formula can put its integral out by this share.
_STEP = 1e-6  # The step for a formula's slope, as a share of the link's load.


class LinkCosts(NamedTuple):
    """The links' part of a Flows' cost, at some flows."""

    value: float
    doubt: float  # How far the value may be out.
    slope: Floats  # By link.
    bend: float  # About Σ f″·flow².


def link_costs(d: Delays, flow: Floats, system: bool) -> LinkCosts:
    """Return Beckmann's function, or for the `system` optimum the total time. Closed links count for nothing."""

    def time(at: Floats) -> Floats:
        return np.where(d.closed, 0.0, d.time(at))

    formula = np.isin(np.arange(len(flow)), list(d.tapes))
    now = time(flow)
    load = flow + d.preload
    v = (flow + d.preload) / d.capacity
    u = v + d.offset
    with np.errstate(invalid="ignore", divide="ignore"):
        cone = v * (1 + u / np.sqrt(u * u + d.k))
    # The delay that one more vehicle causes all others is load × d(time)/d(flow).
    external = d.rise * np.where(d.hyperbolic, cone, d.power * v**d.power)
    if formula.any():
        low = np.maximum(flow - _STEP * load, 0.0)
        high = flow + _STEP * load
        by_differences = load * (time(high) - time(low)) / (high - low + 1e-300)
        external[formula] = by_differences[formula]
    bend = float((external * flow / (load + 1e-300)).sum())
    if system:
        value = float((load * now - d.preload * time(0 * flow)).sum())
        return LinkCosts(value, 0.0, now + external, bend * (1 + float(d.power.max())))
    area = _area(d, flow) - _area(d, 0 * flow)
    doubt = 0.0
    if formula.any():
        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        times = np.array([time(0.5 * (s + 1) * flow) for s in nodes])
        area[formula] = (flow * (0.5 * weights @ times))[formula]
        doubt = _GAUSS_DOUBT * float(np.abs(area[formula]).sum())
    doubt += 1e-14 * float(np.abs(_area(d, flow)).sum())
    return LinkCosts(float(area.sum()), doubt, now, bend)


def _area(d: Delays, flow: Floats) -> Floats:
    """Return an antiderivative of each link's built-in delay, at these flows."""
    v = (flow + d.preload) / d.capacity
    growth = v ** (d.power + 1) / (d.power + 1)
    u = (v + d.offset)[d.hyperbolic]
    k = d.k[d.hyperbolic]
    root = np.sqrt(u * u + k)
    # Both forms equal u + root, and each is used where it suffers no cancellation.
    logarithm = np.log(np.where(u > 0, u + root, k / (root - u)))
    growth[d.hyperbolic] = 0.5 * (u * u + u * root + k * logarithm)
    return d.base * flow + d.rise * d.capacity * growth
