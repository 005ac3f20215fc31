"""Lower bounds on an equilibrium's total time: from the system optimum for all designs, and from a gap for one.

No routes take less time than min Σ f(v), with f(v) = v·time(v). For any link prices p, that is at least

    Σ trips × shortest path(p)  −  Σ f*(p),    where  f*(p) = max p·v − f(v),

and f* is zero on a closed link. Only f* depends on the design. So any prices give a cut that holds for every design,
however rough the solve that they came from. Nothing here assumes that building helps.

With classes, v is in cars' equivalents, but a vehicle's time counts once. Each class then has prices of its own for a
vehicle, and a link takes off the most of f*(p)/pce over the classes. On a link with the free-flow time t₀, whose
largest vehicles equal P cars, a class gets the price

    t₀ + (pce/P)·(f′(v) − t₀).

So every vehicle pays its free-flow time in full, and only the delay is shared as if all vehicles were the largest.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, dot, stacked
from pyomo_splt.core.evaluate import totals_at
from pyomo_splt.core.terms import Terms
from pyomo_splt.traffic.data.delays import Delays
from pyomo_splt.traffic.data.extension import take_links
from pyomo_splt.traffic.data.network import COLUMNS
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.layers import Layer
from pyomo_splt.traffic.projects.alternatives import Alternatives

_HALVINGS = 16
_ROUNDING = 1e-11  # Of a cut's parts.


class Cut(NamedTuple):
    """Every design y has a value of at least constant + slopes·y."""

    constant: float
    slopes: Floats


def has_cuts(alternatives: Alternatives) -> bool:
    """They need fixed trips on their cheapest routes, and v·time(v) to be convex."""
    base = alternatives.base
    if base.has_choice_terms:
        return False
    terms = base.delays.terms(False)
    links = base.layout.links
    flows = np.geomspace(1e-6, 1.0, 200) * base.most_flow if base.delays.taped else ()
    prices = np.array([_marginal(terms, np.full(links, v))[1] for v in flows])
    return not len(prices) or bool((np.diff(prices, axis=0) >= -1e-9 * np.abs(prices[1:])).all())


def _marginal(terms: Terms, flow: Floats) -> tuple[Floats, Floats]:
    """The time, and f′."""
    _, time, steepness = totals_at(terms, flow)
    return time, time + flow * steepness


def _least_cost(
    base: Instance, layer: Layer, prices: Floats, watched: Ints
) -> tuple[float, Floats]:
    """A class's Σ trips × shortest path; and the most that one of its origins gains along each watched link."""
    layout = base.layout
    total = 0.0
    rise = np.zeros(len(watched))
    for origins, distance in base.distances(layer, layout.by_arc(prices, layer.penalty)):
        for origin, to_zones in zip(origins.values(), distance[layout.sink].T, strict=True):
            total += float(origin.trips @ to_zones[origin.destinations])
        with np.errstate(invalid="ignore"):
            gains = distance[layout.head[watched]] - distance[layout.tail[watched]]
        rise = np.fmax(rise, np.fmax.reduce(gains, axis=1))
    return total, rise


def _travelling(instance: Instance) -> list[Layer]:
    """The classes that have trips."""
    return [layer for layer in instance.layers if instance.origins_of(layer)]


def _largest_pce(instance: Instance) -> Floats:
    """For each link, that of the largest vehicles that may use it."""
    largest = np.full(instance.layout.links, min(layer.pce for layer in instance.layers))
    for layer in _travelling(instance):
        largest[~layer.shut] = np.maximum(largest[~layer.shut], layer.pce)
    return largest


class Cuts:
    def __init__(self, alternatives: Alternatives, choices: int) -> None:
        self.alternatives = alternatives
        self._choices = choices
        network = alternatives.base.network
        self._first = np.cumsum([0, *(len(v.is_open) for v in alternatives.variants)])
        self._links = np.array([v.link for v in alternatives.variants], int)
        # The link of each variant's each state.
        each = np.repeat(self._links, np.diff(self._first))
        by_state = take_links(network, each)
        for variants, first in zip(alternatives.variants, self._first, strict=False):
            for name in variants.figures.keys() & {*COLUMNS, "delay"}:
                at = np.flatnonzero(variants.is_open)
                getattr(by_state, name)[first + at] = variants.figures[name][at]
        self._terms = Delays.of(by_state).terms(False)
        self._each = each
        self._most = alternatives.base.most_flow
        self._open = stacked((v.is_open for v in alternatives.variants), bool)
        self._largest_pce = _largest_pce(alternatives.base)

    def _conjugates(self, prices: Floats) -> Floats:
        """For each variant's each state, at least f*(p). No link carries more than all trips."""
        p = prices[self._each]
        low = np.zeros(len(self._each))
        high = np.full(len(self._each), self._most)
        for _ in range(_HALVINGS):
            is_short = _marginal(self._terms, middle := 0.5 * (low + high))[1] < p
            low = np.where(is_short, middle, low)
            high = np.where(is_short, high, middle)
        time, slope = _marginal(self._terms, low)
        gain = low * (p - time) + np.maximum(p - slope, 0.0) * (high - low)
        return np.where(self._open, gain, 0.0)

    def helps(self) -> Floats:
        """For each choice, a figure that is positive if its flag tends to add room for traffic."""
        base = self.alternatives.base
        free_time = base.delays.time(np.zeros(base.layout.links))
        gains = self._conjugates(2 * (free_time + np.median(free_time[np.isfinite(free_time)])))
        return -self._linear(gains, np.zeros(self._choices, bool)).slopes

    def at(self, design: Ints, instance: Instance, flow: Floats) -> Cut:
        """From flows of that design, the nearer its system optimum the better."""
        terms = instance.delays.terms(False)
        time, marginal = _marginal(terms, flow)
        free_time = _marginal(terms, np.zeros(len(flow)))[0]
        closed = self._closed(design)
        total = 0.0
        gains = np.zeros(len(self._each))
        for layer in _travelling(self.alternatives.base):
            prices = free_time + layer.pce / self._largest_pce * (marginal - free_time)
            paid, prices = self._paid(layer, prices, closed, time)
            total += paid
            gains = np.maximum(gains, self._conjugates(prices) / layer.pce)
        # On a link that no design changes, the largest vehicles have the greatest f*(p)/pce.
        fixed_gain = flow * (marginal - time) / self._largest_pce
        fixed_gain[self._links] = 0.0
        constant, slopes = self._linear(gains, design)
        constant += total - float(fixed_gain.sum())
        constant -= _ROUNDING * (total + float(np.abs(slopes).sum()))
        weight = self.alternatives.weight
        return Cut(weight * constant, weight * slopes)

    def _closed(self, design: Ints) -> Ints:
        """The links that the design closes, but for those that are the only way into their node."""
        head = self.alternatives.base.layout.head
        closed = np.array(
            [v.link for v in self.alternatives.variants if not v.is_open[v.state(design)]], int
        )
        return closed[np.isin(head[closed], np.delete(head, closed))]

    def _paid(
        self, layer: Layer, prices: Floats, closed: Ints, time: Floats
    ) -> tuple[float, Floats]:
        """What a class pays on its cheapest routes, and its prices with those of the `closed` links settled.

        A closed link gets the least price at which the class does not want it, or its `time` if no price is so high.
        """
        base = self.alternatives.base
        # The time that a top speed adds is known only on the links that no design changes.
        slowing = layer.extra_time.copy()
        slowing[self._links] = 0.0
        prices = prices.copy()
        prices[closed] = np.inf
        paid, rise = _least_cost(base, layer, prices + slowing, closed)
        prices[closed] = np.where(np.isinf(rise), time[closed], rise)
        if np.isinf(rise).any():
            paid = _least_cost(base, layer, prices + slowing, closed)[0]
        return paid, np.where(layer.shut, 0.0, prices)

    def _linear(self, gains: Floats, design: Ints) -> Cut:
        """At most −Σ gain for every design, and exact for this one."""
        constant = 0.0
        by_change = np.zeros(self._choices)
        by_variant = np.split(gains, self._first[1:-1])
        for variant, gain in zip(self.alternatives.variants, by_variant, strict=False):
            state = variant.state(design)
            every = np.arange(len(gain))
            constant -= gain[state]
            for i, k in enumerate(variant.choices.tolist()):
                unchanged = every[(every ^ state) >> i & 1 == 0]
                by_change[k] -= (gain[unchanged ^ 1 << i] - gain[unchanged]).max()
        return Cut(
            constant + float(by_change[design].sum()), np.where(design, -by_change, by_change)
        )


def has_error_bound(instance: Instance) -> bool:
    """Whether drivers weigh nothing but a time that is a power or a hyperbola, and all count alike."""
    is_plain = not (instance.has_choice_terms or instance.delays.taped or len(instance.capped))
    is_timed = not (instance.is_system_optimum or any(c.fixed_cost.any() for c in instance.layers))
    return is_plain and is_timed and instance.has_one_pce


def error_bound(
    instance: Instance, flow: Floats, in_turns: float, gap: float
) -> tuple[float, float]:
    """The total time of these flows, and how far the exact equilibrium's can be below it.

    With G the gap, Σ Δtime·Δv ≤ G. By Cauchy's inequality the fall is at most G + √(G·Σ time′·v²).
    """
    _, time, steepness = totals_at(instance.delays.terms(False), flow)
    paid = dot(time, flow) + in_turns
    pce = instance.layers[0].pce
    gap = max(gap, 0.0) + 1e-14 * paid
    return paid / pce, (gap + float(np.sqrt(gap * dot(steepness, flow**2)))) / pce


def ways_out(alternatives: Alternatives, instance: Instance) -> list[int] | None:
    """If the design cuts a pair off, the choices of which one must change to mend that."""
    layout = instance.layout
    for layer in instance.layers:
        for _, origin, distance in instance.trees(layer, np.ones(len(layout.tail))):
            if not (reached := np.isfinite(distance))[layout.sink[origin.destinations]].all():
                return alternatives.deciding(reached[layout.tail] & ~reached[layout.head])
    return None
