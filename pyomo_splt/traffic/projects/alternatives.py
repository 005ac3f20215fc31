"""An instance whose links depend on yes-or-no choices. A design is an array of flags, one for each choice."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats, Ints
from pyomo_splt.traffic.instances.instance import Instance

MOST_CHOICES_A_LINK = 10  # A link's figures are listed for every state of its choices.


class Variants(NamedTuple):
    """One link. Bit i of a state is the flag of `choices[i]`, and the arrays are by state."""

    link: int
    choices: Ints
    is_open: Flags
    figures: dict[str, Floats]  # Columns of the network, or "extra_cost".

    def state(self, design: Flags) -> int:
        return sum(1 << i for i, k in enumerate(self.choices.tolist()) if design[k])


def states(choices: Sequence[int], count: int) -> Iterator[Flags]:
    """For each state of these choices, the design that has no other flag."""
    for state in range(2 ** len(choices)):
        design = np.zeros(count, bool)
        design[list(choices)] = [state >> i & 1 for i in range(len(choices))]
        yield design


@dataclass(eq=False)
class Alternatives:
    base: Instance  # With every link open that any design opens.
    variants: list[Variants]
    weight: float = 1.0  # Of its total time in the objective.

    def instance(self, design: Flags, for_least_time: bool = False) -> Instance:
        network = self.base.network
        figures = dict[str, Floats]()
        closed = np.zeros(len(network.tail), bool)
        for variant in self.variants:
            state = variant.state(design)
            closed[variant.link] = not variant.is_open[state]
            if variant.is_open[state]:
                for name, values in variant.figures.items():
                    if name not in figures:
                        figures[name] = np.array(getattr(network, name, np.zeros(len(closed))))
                    figures[name][variant.link] = values[state]
        if for_least_time:
            of_delays = {name: values for name, values in figures.items() if name != "extra_cost"}
            return self.base.varied(None, of_delays, None, closed, for_least_time)
        extra_cost = figures.pop("extra_cost", None)
        return self.base.varied(extra_cost, figures, None, closed).with_own_routes()

    def deciding(self, links: Ints) -> list[int]:
        """The choices that any of these flagged links depends on."""
        return sorted(
            {
                k
                for variant in self.variants
                if links[variant.link]
                for k in variant.choices.tolist()
            }
        )
