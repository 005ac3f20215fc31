"""Link delays, and the objective terms that they give.

With v = (flow + preload)/capacity and t₀ the free-flow time,

    bpr      t₀·(1 + α·v^β)
    conical  t₀·(2 + √(α²(1 − v)² + b²) − α(1 − v) − b),  b = (2α − 1)/(2α − 2)
    akcelik  t₀ + (β/4)·(v − 1 + √((v − 1)² + 8αv/capacity))

The last two are both base + rise·(u + √(u² + k)) with u = v + offset. A user's formula that is one power
of the flow takes BPR's place in the arrays. Any other stays a tape, which the kernel integrates.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.traffic.data.formula_delays import FormulaDelay, reads_capacity
from pyomo_splt.traffic.data.network import Network


@dataclass(eq=False)
class Delays:
    """time = base + rise·v^power on BPR links, and the hyperbola on the others."""

    closed: Ints  # The time is infinite at any flow.
    hyperbolic: Ints
    capacity: Floats
    preload: Floats
    base: Floats
    rise: Floats
    power: Floats
    offset: Floats
    k: Floats
    taped: list[FormulaDelay] = field(default_factory=list)

    @staticmethod
    def of(n: Network) -> "Delays":
        delays = Delays._built_in(n)
        for name, formula in n.data.formulas.items():
            chosen = n.delay == name
            closed = np.isinf(n.free_flow_time) | ((n.capacity == 0) & reads_capacity(formula))
            delays.closed[chosen] = closed[chosen]
            delays.hyperbolic[chosen] = False
            delays.base[chosen] = delays.rise[chosen] = 0.0
            if (chosen & ~closed).any():
                delays._adopt(
                    FormulaDelay.of(formula, n, np.flatnonzero(chosen & ~closed)), n.preload
                )
        return delays

    def _adopt(self, delay: FormulaDelay, preload: Floats) -> None:
        fits, *parts = delay.as_power()
        for array, part in zip(
            (self.base, self.rise, self.capacity, self.power), parts, strict=True
        ):
            array[delay.links[fits]] = part[fits]
        varies = ~fits | (self.rise[delay.links] > 0)
        self.preload[delay.links] = np.where(varies, preload[delay.links], 0.0)
        self.taped += [] if fits.all() else [delay.only(~fits)]

    @cached_property
    def tapes(self) -> dict[int, list[Any]]:
        """The time of each link that has a tape."""
        return {link: tape for delay in self.taped for link, tape in delay.tapes().items()}

    @property
    def congestible(self) -> Ints:
        flags = self.rise > 0
        for delay in self.taped:
            flags[delay.links] = True
        return flags

    def rising(self, most: float) -> Ints:
        """Flags for the links whose time is longer with the flow `most` than with none."""
        empty = np.zeros(len(self.base))
        return self.congestible & (self.time(empty + most) > self.time(empty))

    @staticmethod
    def _built_in(n: Network) -> "Delays":
        conical = n.delay == "conical"
        akcelik = n.delay == "akcelik"
        bpr = n.delay == "bpr"
        t0 = np.where(np.isfinite(n.free_flow_time), n.free_flow_time, 0.0)
        rise = np.where(akcelik, n.beta / 4, t0 * n.alpha)
        flat = bpr & (n.beta == 0)
        closed = np.isinf(n.free_flow_time) | ((n.capacity == 0) & (rise > 0) & ~flat)
        curved = ~(closed | flat | np.isinf(n.capacity)) & (rise > 0)
        capacity = np.where(curved, n.capacity, 1.0)
        b = (2 * n.alpha - 1) / np.where(conical, 2 * n.alpha - 2, 1.0)
        lean = 4 * n.alpha / capacity
        base = np.select(
            [flat, curved & conical, curved & akcelik],
            [t0 + rise, t0 * (2 - b), t0 - rise * lean],
            t0,
        )
        k = np.where(conical, (b / np.maximum(n.alpha, 1.0)) ** 2, lean * (2 - lean))
        offset = np.where(conical, -1.0, lean - 1)
        power = np.where(curved & bpr, n.beta, 1.0)
        return Delays(
            closed,
            curved & ~bpr,
            capacity,
            n.preload * curved,
            base,
            rise * curved,
            power,
            offset,
            k,
        )

    def time(self, flow: Floats) -> Floats:
        v = (flow + self.preload) / self.capacity
        growth = v**self.power
        u = (v + self.offset)[self.hyperbolic]
        k = self.k[self.hyperbolic]
        growth[self.hyperbolic] = u + np.sqrt(u * u + k)
        time = self.base + self.rise * growth
        for delay in self.taped:
            time[delay.links] = delay.time(flow)
        return np.where(self.closed, np.inf, time)

    def terms(self, system: bool) -> T.Terms:
        """∫ time d(flow), or for the system optimum (flow + preload)·time, each up to a constant."""
        exponent = np.where(self.hyperbolic, 2.0, self.power + 1)
        coef = self.rise * self.capacity / (1.0 if system else exponent)
        tapes: dict[int, Any] = {}
        for j, time in self.tapes.items():
            total = [(T.AFFINE, 1, self.preload[j], 0, 0), (T.MULTIPLY, 0, 0, 0, 0)]
            tapes[j] = [*time, *total] if system else [(T.INTEGRATE, 0, 0, 0, 0), *time]
        for j in np.flatnonzero(self.hyperbolic).tolist():
            c = self.capacity[j]
            size = self.rise[j] * self.capacity[j]
            u = (T.AFFINE, 1 / c, self.preload[j] + self.offset[j] * c, 0, 0)
            if system:
                load = T.AFFINE, size / c, self.preload[j], 0, 0
                tapes[j] = [*T.hypotenuse(u, self.k[j]), load, (T.MULTIPLY, 0, 0, 0, 0)]
            else:
                tapes[j] = [u, (T.HYPERBOLA, self.k[j], 0, 0, 0), (T.TIMES, size, 0, 0, 0)]
        linear = self.base + self.hyperbolic * self.rise * self.offset
        return T.power_terms(
            linear, coef, exponent, 1 / self.capacity, self.preload, 0.0, tapes=tapes
        )
