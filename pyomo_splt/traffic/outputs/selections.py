"""Select links on a page: the roads that carry each selection's traffic, and a table of the selections."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.traffic.data.network import LinkIndex, Network
from pyomo_splt.traffic.outputs.maps import BLUE, GREY, ORANGE, View
from pyomo_splt.traffic.outputs.page import LinkRow, heading, number, table

_KEY = {"none of its traffic": GREY, "carries its traffic": BLUE, "selected": ORANGE}
_ROUNDING = 1e-9  # A selected flow below this share of the largest is rounding error.
_LEAST_SIZE = 0.1  # Of a road that carries any of the traffic, so that it shows.


class Selection(NamedTuple):
    """The traffic that uses some links."""

    name: str  # As in select_link.csv.
    links: list[int]
    flow: Floats  # On every link, in passenger-car equivalents.
    trips: float

    @staticmethod
    def of(
        network: Network, name: object, links: Sequence[Hashable], found: Mapping[str, Any]
    ) -> "Selection":
        """Gather what `select_link` has found for the links with these names."""
        index = LinkIndex(network)
        positions = [position for link in links for position in index.find(link)]
        return Selection(str(name), positions, found["flow"], sum(found["pairs"].values()))

    @property
    def title(self) -> str:
        return f"Select link {self.name}"

    def view(self, unit: str) -> View:
        """Return the view that draws the traffic. `unit` is what the page calls a flow."""
        most = float(self.flow.max())
        kinds = (self.flow > _ROUNDING * most).astype(int)
        kinds[self.links] = 2
        size = np.where(kinds > 0, np.maximum(self.flow / (most or 1.0), _LEAST_SIZE), 0.0)
        caption = f"Width shows the selected {unit}, up to {most:,.0f}."
        return View(self.title, size, kinds, _KEY, caption if most else "No traffic is selected.")


def section(selections: Sequence[Selection]) -> str:
    """Return the table of the selections, whose rows lead to their views."""
    rows = [LinkRow(each.links, (each.name, number(each.trips)), each.title) for each in selections]
    return heading("Select links") + table("selections", ("Selection", "Trips"), *rows)
